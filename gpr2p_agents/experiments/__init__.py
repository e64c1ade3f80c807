"""Sweeps, tuning, reports and baselines. They use the agent as a user would."""
