"""Compiles an env's own `step`.

`inputs` reads a clone of the env, `python` interprets the step's source on `symbolic` values with
the help of `rules` for library functions, and `graph` compiles the arithmetic that is left.
"""
