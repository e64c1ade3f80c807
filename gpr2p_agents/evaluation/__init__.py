"""Episodes, metrics, logs and pictures, for anything with `predict`."""
