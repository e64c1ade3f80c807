"""Play trials on each kind of model: in Python one by one, compiled, or in batches."""
