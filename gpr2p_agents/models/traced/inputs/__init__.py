"""What a step reads from its env, and how to read the same again at each decision."""
