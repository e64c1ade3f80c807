"""The paper's tuning procedure, for any env."""
