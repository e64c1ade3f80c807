"""The hand-written models of the six known tasks."""
