"""Rules that trace a function of `stand_ins` in place of the library's."""

import bisect
import functools
import math
import sys
from typing import Any

from gpr2p_agents.models.traced.rules import stand_ins
from gpr2p_agents.models.traced.rules.registry import PURE, numpy_rule, rule
from gpr2p_agents.models.traced.symbolic.machine import Machine

_OF_NUMPY = (
    "average ptp median argsort select isin flatnonzero argwhere nonzero unravel_index "
    "ravel_multi_index pad convolve fill_diagonal insert"
)


def _stand_in(name: str, machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    """Being a rule, it splits on `Choice` arguments once, and not again on each of its lines."""
    return machine.call(machine.module_attribute(stand_ins, name), *arguments, **keywords)


for _name in _OF_NUMPY.split():
    numpy_rule(_name)(functools.partial(_stand_in, _name))
for _function in (math.fsum, functools.reduce, bisect.bisect_left, bisect.bisect_right):
    rule(_function)(functools.partial(_stand_in, _function.__name__))
rule(filter)(functools.partial(_stand_in, "filtered"))


def cover_scipy() -> None:
    """Add rules for the SciPy modules that are loaded already. Importing others would be slow."""
    if special := sys.modules.get("scipy.special"):
        for name in ("expit", "softmax"):
            rule(getattr(special, name))(functools.partial(_stand_in, name))
    if distance := sys.modules.get("scipy.spatial.distance"):
        rule(distance.cdist)(functools.partial(_stand_in, "cdist"))
    if linalg := sys.modules.get("scipy.linalg"):
        names = ("expm", "solve_discrete_are", "solve_continuous_are", "block_diag")
        PURE.update(getattr(linalg, name) for name in names)
