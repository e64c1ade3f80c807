"""Trained Stable-Baselines3 agents beside the planner."""
