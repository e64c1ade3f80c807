"""What the functions of Python, NumPy and Gymnasium do to symbolic values."""

import math

import numpy as np

from gpr2p_agents.models.traced.rules import (  # noqa: F401 (each registers its rules)
    algebra,
    arrays,
    builtin,
    containers,
    elementwise,
    numbers,
    reductions,
    spaces,
)
from gpr2p_agents.models.traced.rules.registry import RULES, UNSETTLED

_NUMPY = (
    "zeros ones eye identity arange linspace logspace geomspace meshgrid indices dtype finfo iinfo "
    "issubdtype can_cast result_type nonzero flatnonzero argwhere argsort unique median pad "
    "unravel_index ravel_multi_index"
)
PURE = frozenset(
    [getattr(np, name) for name in _NUMPY.split()]
    + [getattr(np.linalg, name) for name in ("cholesky", "matrix_power", "pinv", "eigvalsh")]
    + [math.factorial, math.comb, math.gcd, math.gamma, math.lgamma, issubclass, ord]
    + [str.lower, str.upper, str.startswith, str.endswith, str.split, str.strip, str.encode]
)
"""Functions with neither a rule nor side effects. They are called if all arguments are known."""

__all__ = ["PURE", "RULES", "UNSETTLED"]
