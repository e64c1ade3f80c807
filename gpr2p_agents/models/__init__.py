"""What a tree simulates: compiled models, clones of the env, and the user's own models."""
