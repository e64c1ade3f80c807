"""The check on every number that a user sets."""

import math
from typing import Any

import numpy as np

from gpr2p_agents.errors import InputError, InputTypeError


def check_number(
    name: str,
    value: Any,
    *,
    whole: bool = False,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> Any:
    """`value` as a plain finite int or float, or an error that gives the valid range."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    is_number = isinstance(value, kinds) and not isinstance(value, bool)
    if is_number and above < value < 1e308 and at_least <= value <= at_most:
        return int(value) if whole else float(value)
    limits = {"above": above, "at least": at_least, "at most": at_most}
    wanted = " and ".join(f"{word} {x:,}" for word, x in limits.items() if math.isfinite(x))
    message = f"{name} is {value!r}; give a {'whole' if whole else 'finite'} number, {wanted}."
    raise InputError(message) if is_number else InputTypeError(message)
