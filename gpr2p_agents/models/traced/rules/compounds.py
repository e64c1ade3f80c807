"""Which library functions have stand-ins."""

import bisect
import functools
import math
import statistics
import sys
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.rules import stand_ins
from gpr2p_agents.models.traced.rules.registry import PURE, numpy_rule, rule
from gpr2p_agents.models.traced.symbolic.grids import is_known, known, symbolic
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import native
from gpr2p_agents.models.traced.symbolic.values import Bound, Rule

_OF_NUMPY = (
    "average ptp median argsort gradient select sinc isin flatnonzero argwhere nonzero "
    "unravel_index ravel_multi_index fill_diagonal insert pad convolve trapezoid"
)
_REDUCTIONS: dict[Any, Any] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
    np.logical_and: np.all,
    np.logical_or: np.any,
}


def _stand_in(name: str, machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    """It is settled, so that each of its lines need not tell the arguments' shapes apart anew."""
    return machine.call(machine.module_attribute(stand_ins, name), *arguments, **keywords)


for _name in _OF_NUMPY.split():
    numpy_rule(_name)(functools.partial(_stand_in, _name))
for _function in (
    math.fsum,
    functools.reduce,
    bisect.bisect_left,
    bisect.bisect_right,
    statistics.fmean,
):
    rule(_function)(functools.partial(_stand_in, _function.__name__))
rule(filter)(functools.partial(_stand_in, "filtered"))


@rule(np.linspace)
def _linspace(machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    if not is_known(machine, (*arguments, *keywords.values())):
        return _stand_in("linspace", machine, *arguments, **keywords)
    named = {name: known(machine, value) for name, value in keywords.items()}
    return symbolic(native(machine, np.linspace, *known(machine, arguments), **named))


def cover_scipy() -> None:
    """Only as far as the user has imported it, which takes a while."""
    if special := sys.modules.get("scipy.special"):
        for name in ("expit", "softmax"):
            rule(getattr(special, name))(functools.partial(_stand_in, name))
    if distance := sys.modules.get("scipy.spatial.distance"):
        rule(distance.cdist)(functools.partial(_stand_in, "cdist"))
    if linalg := sys.modules.get("scipy.linalg"):
        names = ("expm", "solve_discrete_are", "solve_continuous_are", "block_diag")
        PURE.update(getattr(linalg, name) for name in names)


def ufunc_method(ufunc: np.ufunc, name: str) -> Any:
    def reduce(machine: Machine, array: Any, axis: Any = 0) -> Any:
        return machine.call(_REDUCTIONS[ufunc], array, axis)

    if name == "outer":
        return Bound(Rule(functools.partial(_stand_in, name)), (ufunc,))
    if name == "reduce" and ufunc in _REDUCTIONS:
        return Rule(reduce)
    raise UntraceableError(f"`{ufunc.__name__}.{name}` has no symbolic form")
