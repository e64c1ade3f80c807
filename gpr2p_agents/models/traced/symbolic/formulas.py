"""NumPy's ufuncs as graphs, before any rounding to the result's type."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.graph.operations import OPERATIONS

_LONGEST_PRODUCT = 8  # the largest whole exponent that is multiplied out


def _power(base: Node, exponent: Node) -> Node:
    if not exponent.is_constant:
        return base.apply("power", exponent)
    if exponent.value == 0.5:
        return base.apply("sqrt")
    if exponent.value not in range(-_LONGEST_PRODUCT, _LONGEST_PRODUCT + 1):
        return base.apply("power", exponent)
    one = base.graph.true
    product = math.prod([base] * abs(int(exponent.value)), start=one)
    return one / product if exponent.value < 0 else product


def _maximum(a: Node, b: Node) -> Node:
    return (a.is_nan() | (a > b)).select(a, b)


def _minimum(a: Node, b: Node) -> Node:
    return (a.is_nan() | (a < b)).select(a, b)


def _and(a: Node, b: Node) -> Node:
    return a & b if a.is_condition and b.is_condition else a.apply("bitwise_and", b)


def _or(a: Node, b: Node) -> Node:
    return a | b if a.is_condition and b.is_condition else (a - _and(a, b)) + b


def _xor(a: Node, b: Node) -> Node:
    return ~a.equals(b) if a.is_condition and b.is_condition else _or(a, b) - _and(a, b)


def _two_to_the(exponent: Node) -> Node:
    return exponent.graph.apply("power", 2.0, exponent)


def _log_add_exp(a: Node, b: Node) -> Node:
    gap = a.equals(b).select(0.0, -abs(a - b))
    return _maximum(a, b) + gap.apply("exp").apply("log1p")


def _direct(name: str) -> Callable[..., Node]:
    return lambda first, *others: first.apply(name, *others)


COMPARISONS: dict[Any, Callable[..., Node]] = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: Node.equals,
    np.not_equal: lambda a, b: ~a.equals(b),
}

FORMULAS: dict[Any, Callable[..., Node]] = {
    **{
        function: _direct(name)
        for name in OPERATIONS
        if isinstance(function := vars(np).get(name), np.ufunc)
    },
    **COMPARISONS,
    np.power: _power,
    np.float_power: _power,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: a.graph.true / a,
    np.positive: lambda a: a,
    np.fabs: abs,
    np.exp2: _two_to_the,
    np.maximum: _maximum,
    np.minimum: _minimum,
    np.fmax: lambda a, b: (b.is_nan() | (a > b)).select(a, b),
    np.fmin: lambda a, b: (b.is_nan() | (a < b)).select(a, b),
    np.sign: lambda a: (a > 0).select(1.0, (a < 0).select(-1.0, abs(a))),
    np.heaviside: lambda a, b: a.equals(0).select(b, a.is_nan().select(a, a > 0)),
    np.logaddexp: _log_add_exp,
    np.isnan: Node.is_nan,
    np.isfinite: Node.is_finite,
    np.isinf: lambda a: abs(a).equals(np.inf),
    np.logical_and: lambda a, b: a.is_nonzero() & b.is_nonzero(),
    np.logical_or: lambda a, b: a.is_nonzero() | b.is_nonzero(),
    np.logical_xor: lambda a, b: _xor(a.is_nonzero(), b.is_nonzero()),
    np.logical_not: lambda a: ~a.is_nonzero(),
    np.bitwise_and: _and,
    np.bitwise_or: _or,
    np.bitwise_xor: _xor,
    np.invert: lambda a: -a - 1,
    np.left_shift: lambda a, b: a * _two_to_the(b),
    np.right_shift: lambda a, b: (a / _two_to_the(b)).apply("floor"),
    **dict.fromkeys((np.radians, np.deg2rad), lambda a: a * (math.pi / 180)),
    **dict.fromkeys((np.degrees, np.rad2deg), lambda a: a * (180 / math.pi)),
}
