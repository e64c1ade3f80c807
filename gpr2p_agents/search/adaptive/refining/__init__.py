"""Improves one plan over the next steps, by variations that are tested under fresh noise."""
