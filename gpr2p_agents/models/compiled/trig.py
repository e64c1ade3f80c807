"""Sine and cosine as polynomials: a call to the C library stops a loop from being vectorised."""

import math

import numpy as np

from gpr2p_agents.jit import inline

_C3, _C5, _C7, _C9, _C11, _C13, _C15 = ((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8))


@inline
def sin(angle: float) -> float:
    """Within 1e-11 of the sine, for angles up to 1e4."""
    half_turns = np.rint(angle * (1 / math.pi))
    x = angle - half_turns * math.pi
    x2 = x * x
    x4 = x2 * x2
    low = (1.0 + _C3 * x2) + x4 * (_C5 + _C7 * x2)
    high = (_C9 + _C11 * x2) + x4 * (_C13 + _C15 * x2)
    sign = 1.0 - 2.0 * (half_turns - 2.0 * np.floor(0.5 * half_turns))
    return (sign * x) * (low + (x4 * x4) * high)


@inline
def cos(angle: float) -> float:
    """Within 1e-11 of the cosine, for angles up to 1e4."""
    return sin(angle + 0.5 * math.pi)
