"""The operations of a graph. Each takes and gives float64; a condition is 0 or 1."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.graph import functions

_NO, _YES = np.float64(0.0), np.float64(1.0)
CONDITIONS = frozenset({"less", "at_most", "equal", "both", "either", "negation"})


class Operation(NamedTuple):
    python: Callable[..., Any]
    nanoseconds: float  # for one column of a vectorised loop
    compiled: Callable[..., Any] | None = None  # what Numba compiles, if not `python`
    size: int = 1  # in machine instructions, roughly


_LIBRARY_CALLS = (
    "exp expm1 log log1p log2 log10 tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh "
    "arccosh arctanh hypot power fmod cbrt"
)

OPERATIONS = {
    "add": Operation(operator.add, 0.07),
    "subtract": Operation(operator.sub, 0.07),
    "multiply": Operation(operator.mul, 0.07),
    "divide": Operation(operator.truediv, 0.35),
    "negative": Operation(operator.neg, 0.05),
    "less": Operation(lambda a, b: _YES if a < b else _NO, 0.07),
    "at_most": Operation(lambda a, b: _YES if a <= b else _NO, 0.07),
    "equal": Operation(lambda a, b: _YES if a == b else _NO, 0.07),
    "both": Operation(lambda a, b: a and b, 0.05),
    "either": Operation(lambda a, b: a or b, 0.05),
    "negation": Operation(lambda a: _NO if a else _YES, 0.02),
    "select": Operation(lambda condition, a, b: a if condition else b, 0.1),
    "single": Operation(lambda a: np.float64(np.float32(a)), 0.25),  # rounds to float32
    "absolute": Operation(abs, 0.05),
    "sqrt": Operation(np.sqrt, 0.6),
    "floor": Operation(np.floor, 0.1),
    "ceil": Operation(np.ceil, 0.1),
    "trunc": Operation(np.trunc, 0.1),
    "rint": Operation(np.rint, 0.1),
    "copysign": Operation(np.copysign, 0.1),
    "sin": Operation(np.sin, 2.0, functions.sin, 50),
    "cos": Operation(np.cos, 2.0, functions.cos, 50),
    "library_sin": Operation(np.sin, 8.0, size=6),
    "library_cos": Operation(np.cos, 8.0, size=6),
    "floor_divide": Operation(operator.floordiv, 1.0, functions.floor_divide, 15),
    "remainder": Operation(operator.mod, 1.0, functions.remainder, 15),
    "bitwise_and": Operation(functions.bitwise_and, 1.5, size=10),
    "erf": Operation(lambda a: np.float64(math.erf(a)), 10.0, math.erf),
    "poisson": Operation(functions.poisson, 40.0, size=60),
    "binomial": Operation(functions.binomial, 90.0, size=80),
    "gamma": Operation(functions.gamma, 30.0, size=150),
    **{name: Operation(getattr(np, name), 8.0, size=6) for name in _LIBRARY_CALLS.split()},
}
