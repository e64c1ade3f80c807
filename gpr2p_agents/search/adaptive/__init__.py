"""The default search: proposers make candidates, a comparison plays them, a guide learns."""
