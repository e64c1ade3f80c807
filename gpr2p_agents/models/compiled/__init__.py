"""Models that Numba compiles into the search."""
