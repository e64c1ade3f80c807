"""The tables that the files of this package fill."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

RULES: dict[Any, Callable[..., Any]] = {}
"""Each library function's symbolic version, which takes the machine and then the same arguments."""

TAKES_CHOICES: set[Callable[..., Any]] = set()
"""Rules that take choices as they are. The others are called once for each option."""

PURE: set[Any] = set()
"""Functions with neither a rule nor side effects. They are called if all arguments are known."""


def rule(*functions: Any, takes_choices: bool = False) -> Callable[[Function], Function]:
    def register(implementation: Function) -> Function:
        RULES.update(dict.fromkeys(functions, implementation))
        if takes_choices:
            TAKES_CHOICES.add(implementation)
        return implementation

    return register


def numpy_rule(*names: str) -> Callable[[Function], Function]:
    """For NumPy's functions of these names, and for the array methods of the same names."""
    owners = (np, np.ndarray)
    return rule(*(getattr(x, name) for name in names for x in owners if hasattr(x, name)))
