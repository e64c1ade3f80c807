"""Compiles an env's own `step`, by symbolic execution.

`inputs` reads a clone of the env, `python` interprets the step's source on `symbolic` values with
the help of `rules` for library functions, and `graph` compiles the arithmetic that is left. Start
reading at `trace.py`.

The *state* is the numbers that a step reads and changes; *params* are those that it only reads. A
value is *known* if it depends on params alone. Where a trace uses a known value, say as a size, it
keeps a *guard*, and holds only while that value stays the same. Compiled code steps a *block*,
which has a row for each number and a column for each rollout.
"""
