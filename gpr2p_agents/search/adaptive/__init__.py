"""The default search: it measures the env, and lets its strategies race for it."""
