"""Sweeps: from a TOML file to stored episodes."""
