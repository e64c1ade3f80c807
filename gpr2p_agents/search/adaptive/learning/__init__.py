"""Runs ahead of the env, guided by a value and a policy that it learns during the episode."""
