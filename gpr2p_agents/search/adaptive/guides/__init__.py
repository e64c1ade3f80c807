"""A policy and a value, and the two ways of learning them from simulated steps."""
