"""Where a noisy env has few states: sample a table of its transitions, and solve it."""
