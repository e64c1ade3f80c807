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
    stand_in_rules,
    stand_ins,
)
from gpr2p_agents.models.traced.rules.registry import PURE, RULES, TAKES_CHOICES

_NUMPY = (
    "zeros ones eye identity arange linspace logspace geomspace meshgrid indices dtype finfo iinfo "
    "issubdtype can_cast result_type unique tri triu_indices tril_indices diag_indices ix_"
)
PURE.update(
    [getattr(np, name) for name in _NUMPY.split()]
    + [getattr(np.linalg, name) for name in ("cholesky", "matrix_power", "pinv", "eigvalsh")]
    + [stand_ins.padded_places]
    + [math.factorial, math.comb, math.gcd, math.gamma, math.lgamma, issubclass, ord]
    + [str.lower, str.upper, str.startswith, str.endswith, str.split, str.strip, str.encode]
)

__all__ = ["PURE", "RULES", "TAKES_CHOICES"]
