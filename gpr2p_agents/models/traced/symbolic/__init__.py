"""Python and NumPy values whose numbers are not known yet, and the operations on them."""
