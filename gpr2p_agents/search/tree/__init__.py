"""UCT with progressive widening: the paper's search, and its tuned forms."""
