"""Conversions between numbers, rounding, and the module `math`."""

import math
import operator
from functools import partial, reduce
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.rules.registry import numpy_rule, rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.formulas import FORMULAS
from gpr2p_agents.models.traced.symbolic.grids import (
    converted,
    data_of,
    known,
    mapped,
    nested_grid,
    pack,
    scalar_of,
)
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.operators import Operator, operate
from gpr2p_agents.models.traced.symbolic.scalars import call_real, cast, compute, family, node_of
from gpr2p_agents.models.traced.symbolic.sequences import iterate

_SAME_NAMES = "sqrt exp expm1 exp2 log1p log2 log10 sin cos tan sinh cosh tanh fabs fmod cbrt"
_UFUNCS = {name: name for name in (_SAME_NAMES + " copysign degrees radians").split()}
_UFUNCS |= {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_UFUNCS["pow"] = "power"
_ALWAYS_DEFINED = (np.fabs, np.tanh, np.arctan, np.arctan2, np.copysign, np.degrees, np.radians)


def _convert(kind: type, machine: Machine, value: Any = 0) -> Any:
    if kind not in sym.PYTHON_KINDS and isinstance(value, tuple | sym.List | sym.Array):
        if type(value) is sym.Array and value.positions.ndim and value.dtype == kind:
            return value  # NumPy makes no copy.
        grid = nested_grid(machine, value)
        if grid.ndim:
            return converted(machine, grid, kind)
    value = scalar_of(machine, value)
    return cast(machine, value if sym.is_number(value) else known(machine, value), kind)


for _kind in sym.NUMBER_KINDS - {bool}:
    rule(_kind)(partial(_convert, _kind))


def _real(machine: Machine, value: Any) -> Node:
    value = scalar_of(machine, value)
    if sym.is_constant(value):
        machine.fail()
    return node_of(machine, value)


def _math(ufunc: Any, machine: Machine, *arguments: Any) -> Any:
    """Where NumPy gives NaN or overflows, `math` raises."""
    nodes = [_real(machine, argument) for argument in arguments]
    result = FORMULAS[ufunc](*nodes)
    if ufunc in (np.sin, np.cos):
        machine.fail_if(abs(nodes[0]).equals(np.inf))
    elif ufunc is np.sqrt:
        machine.fail_if(nodes[0] < 0)
    elif ufunc not in _ALWAYS_DEFINED:
        machine.fail_if(~result.is_finite() & machine.graph.all(x.is_finite() for x in nodes))
    return sym.number(result, float)


for _name, _ufunc in _UFUNCS.items():
    rule(getattr(math, _name))(partial(_math, getattr(np, _ufunc)))


def _test(ufunc: Any, machine: Machine, value: Any) -> Any:
    return sym.number(FORMULAS[ufunc](_real(machine, value)), bool)


def _to_integer(operation: str, machine: Machine, value: Any) -> Any:
    return cast(machine, sym.number(_real(machine, value).apply(operation), float), int)


for _name in ("isnan", "isinf", "isfinite"):
    rule(getattr(math, _name))(partial(_test, getattr(np, _name)))
for _name in ("floor", "ceil", "trunc"):
    rule(getattr(math, _name))(partial(_to_integer, _name))


@rule(math.log)
def _log(machine: Machine, value: Any, base: Any = None) -> Any:
    result = _math(np.log, machine, value)
    if base is None:
        return result
    return compute(machine, np.divide, result, _log(machine, base), in_python=operator.truediv)


@rule(math.erf)
def _erf(machine: Machine, value: Any) -> Any:
    return sym.number(_real(machine, value).apply("erf"), float)


@rule(math.hypot)
def _hypot(machine: Machine, *sides: Any) -> Any:
    nodes = [abs(_real(machine, side)) for side in sides]
    return sym.number(reduce(FORMULAS[np.hypot], nodes), float)


@rule(math.dist)
def _dist(machine: Machine, p: Any, q: Any) -> Any:
    pairs = zip(iterate(machine, p), iterate(machine, q), strict=True)
    gaps = [sym.number(_real(machine, a) - _real(machine, b), float) for a, b in pairs]
    return _hypot(machine, *gaps)


@rule(math.prod)
def _prod(machine: Machine, items: Any, *, start: Any = 1) -> Any:
    times = Operator(operator.mul, np.multiply)
    return reduce(partial(operate, machine, times), iterate(machine, items), start)


@rule(math.isclose)
def _isclose(machine: Machine, a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    x, y, relative, absolute = (_real(machine, value) for value in (a, b, rel_tol, abs_tol))
    gap = abs(x - y)
    is_near = (gap <= relative * abs(x)) | (gap <= relative * abs(y)) | (gap <= absolute)
    return sym.number(x.equals(y) | (is_near & gap.is_finite()), bool)


@rule(round)
def _round(machine: Machine, value: Any, ndigits: Any = None) -> Any:
    if ndigits is None:
        return _to_integer("rint", machine, value)
    return _rounded(machine, known(machine, ndigits), value)


@numpy_rule("round", "around")
def _round_array(machine: Machine, a: Any, decimals: Any = 0) -> Any:
    digits = known(machine, decimals)
    return pack(machine, mapped(partial(_rounded, machine, digits), data_of(machine, a)))


def _rounded(machine: Machine, digits: int, value: Any) -> Any:
    if type(value) is not sym.Number:
        return call_real(machine, round, known(machine, value), digits)
    cases = []
    for kind, when in value.kinds.items():
        result = sym.number(value.node, kind)
        if kind is float and digits > 0:
            result = sym.number(_decimal_rounding(value.node, 10.0**digits), float)
        elif family(kind) == "f" or digits < 0:
            there, back = (np.multiply, np.divide) if digits >= 0 else (np.divide, np.multiply)
            scale = 10.0 ** abs(digits)
            integer = compute(machine, np.rint, compute(machine, there, result, scale))
            result = cast(machine, compute(machine, back, integer, scale), kind)
        cases.append((when, result))
    return merge_all(cases)


def _decimal_rounding(x: Node, scale: float) -> Node:
    """Python rounds the exact product, and NumPy the rounded one: 2.675 gives 2.67 and 2.68."""
    scaled = x * scale
    spread = x * (2.0**27 + 1)  # Dekker's split into halves whose products with `scale` are exact
    high = spread - (spread - x)
    error = (high * scale - scaled) + (x - high) * scale
    below = scaled.apply("floor")
    seems_tied = (scaled - below).equals(0.5) & (abs(error) > 0)
    integer = seems_tied.select((error > 0).select(below + 1, below), scaled.apply("rint"))
    return (abs(scaled) < 2.0**52).select(integer / scale, x)
