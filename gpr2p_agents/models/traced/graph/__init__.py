"""Arithmetic without branches or objects, and its translation into machine code."""
