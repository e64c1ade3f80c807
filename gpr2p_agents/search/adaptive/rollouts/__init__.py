"""Plays rollouts on each kind of model: compiled, one by one, or in lockstep."""
