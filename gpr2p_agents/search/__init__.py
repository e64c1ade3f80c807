"""UCT with progressive widening, on flat arrays."""
