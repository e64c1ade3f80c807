"""NumPy's functions along an axis."""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.rules.builtin import sort
from gpr2p_agents.models.traced.rules.registry import numpy_rule, rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import data_of, known, objects, pack, store
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge
from gpr2p_agents.models.traced.symbolic.scalars import (
    call_real,
    cast,
    compute,
    for_each_kind,
    node_of,
)
from gpr2p_agents.models.traced.symbolic.sequences import truth

Fold = Callable[[Machine, list[Any]], Any]


class _Column(list[Any]):
    """Items that are not neighbours in memory, which NumPy adds up one by one."""


def _reduce(
    fold: Fold, machine: Machine, a: Any, axis: Any = None, *, keepdims: Any = False
) -> Any:
    grid, axis = data_of(machine, a), known(machine, axis)
    axes = tuple(range(grid.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    moved = call_real(machine, np.moveaxis, grid, axes, range(-len(axes), 0))
    shape = moved.shape[: grid.ndim - len(axes)]
    is_along_rows = math.prod(grid.shape[max(np.mod(axes, grid.ndim or 1), default=0) + 1 :]) == 1
    rows = [
        (list if is_along_rows else _Column)(moved[(*index, ...)].flat)
        for index in np.ndindex(shape)
    ]
    result = objects([fold(machine, row) for row in rows], shape)
    return pack(machine, np.expand_dims(result, axes) if known(machine, keepdims) else result)


def _widened(machine: Machine, item: Any, sum_kind: type | None = None) -> Any:
    """NumPy adds up booleans and small integers in a wider type."""
    wider = {"b": sum_kind or np.int64, "i": sum_kind or np.int64, "u": sum_kind or np.uint64}
    return for_each_kind(
        machine, item, lambda node, kind: sym.number(node, wider.get(np.dtype(kind).kind, kind))
    )


def _total(ufunc: Any, machine: Machine, row: list[Any]) -> Any:
    if not row:
        return np.float64(ufunc.identity)
    terms, combine = [_widened(machine, item) for item in row], partial(compute, machine, ufunc)
    is_pairwise = ufunc is np.add and type(row) is not _Column
    return _pairwise(combine, terms) if is_pairwise else reduce(combine, terms)


def _pairwise(add: Callable[[Any, Any], Any], terms: list[Any]) -> Any:
    """In the order of NumPy's pairwise summation, which decides how the sum is rounded."""
    if len(terms) < 8:
        return reduce(add, terms)
    if len(terms) > 128:
        half = len(terms) // 16 * 8
        return add(_pairwise(add, terms[:half]), _pairwise(add, terms[half:]))
    end = len(terms) // 8 * 8
    sums = [reduce(add, terms[k:end:8]) for k in range(8)]
    while len(sums) > 1:
        sums = list(map(add, sums[::2], sums[1::2]))
    return reduce(add, terms[end:], sums[0])


def _mean(machine: Machine, row: list[Any]) -> Any:
    return compute(machine, np.divide, _total(np.add, machine, row), len(row))


def _variance(machine: Machine, row: list[Any], ddof: Any) -> Any:
    mean = _mean(machine, row)
    squares = [compute(machine, np.square, compute(machine, np.subtract, x, mean)) for x in row]
    total = _total(np.add, machine, type(row)(squares))
    return compute(machine, np.divide, total, max(len(row) - ddof, 0))


def _extreme(ufunc: Any, machine: Machine, row: list[Any]) -> Any:
    if not row:
        machine.fail()
    return reduce(partial(compute, machine, ufunc), row)


def _place_of_extreme(sign: float, machine: Machine, row: list[Any]) -> Any:
    """The first of equal items wins, and NaN beats every number, as in NumPy."""
    if not row:
        machine.fail()
    nodes = [node_of(machine, item) * sign for item in row]
    best, place = nodes[0], machine.graph.false
    for position, node in enumerate(nodes[1:], start=1):
        is_better = ~(node <= best) & ~best.is_nan()
        best, place = is_better.select(node, best), is_better.select(position, place)
    return sym.number(place, np.intp)


def _count(machine: Machine, row: list[Any]) -> Any:
    return sym.number(sum((truth(machine, item) for item in row), machine.graph.false), np.intp)


_FOLDS: dict[str, Fold] = {
    "max amax": partial(_extreme, np.maximum),
    "min amin": partial(_extreme, np.minimum),
    "argmax": partial(_place_of_extreme, 1.0),
    "argmin": partial(_place_of_extreme, -1.0),
    "any": lambda machine, row: cast(machine, machine.call(any, tuple(row)), np.bool_),
    "all": lambda machine, row: cast(machine, machine.call(all, tuple(row)), np.bool_),
    "count_nonzero": _count,
}
for _names, _fold in _FOLDS.items():
    numpy_rule(*_names.split())(partial(_reduce, _fold))


def _in_type(
    fold: Fold, machine: Machine, a: Any, axis: Any = None, dtype: Any = None, **keywords: Any
) -> Any:
    """A sum, product or mean. `dtype` is the type that it is worked out in."""
    if dtype is not None:
        a = machine.call(np.asarray, a, dtype)
    result = machine.split(a, lambda option: _reduce(fold, machine, option, axis, **keywords))
    if dtype is None and type(a) is sym.Array and not a.positions.size and fold is not _mean:
        dtype = np.zeros(0, a.dtype).sum().dtype  # No element could tell it.
    return result if dtype is None else machine.call(np.ndarray.astype, result, dtype)


numpy_rule("sum")(partial(_in_type, partial(_total, np.add)))
numpy_rule("prod")(partial(_in_type, partial(_total, np.multiply)))
numpy_rule("mean")(partial(_in_type, _mean))


@numpy_rule("var")
def _var(machine: Machine, a: Any, axis: Any = None, *, ddof: Any = 0, **keywords: Any) -> Any:
    return _reduce(partial(_variance, ddof=known(machine, ddof)), machine, a, axis, **keywords)


@numpy_rule("std")
def _std(machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    return machine.call(np.sqrt, _var(machine, *arguments, **keywords))


@rule(np.linalg.norm)
def _norm(
    machine: Machine, x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False
) -> Any:
    order = known(machine, ord)
    of_matrix = isinstance(axis, tuple) or (axis is None and data_of(machine, x).ndim > 1)
    if order not in (None, "fro") and (of_matrix or order < 1):
        raise UntraceableError(f"The norm of order {order} is not covered", "Write out its formula")

    def fold(machine: Machine, row: list[Any]) -> Any:
        row = [_widened(machine, item, np.float64) for item in row]
        if order in (None, "fro", 2):
            squares = [compute(machine, np.square, item) for item in row]
            return compute(machine, np.sqrt, _total(np.add, machine, squares))
        sizes = [compute(machine, np.absolute, item) for item in row]
        if order == np.inf:
            return _extreme(np.maximum, machine, sizes)
        powers = sizes if order == 1 else [compute(machine, np.power, x, order) for x in sizes]
        total = _total(np.add, machine, powers)
        return total if order == 1 else compute(machine, np.power, total, 1 / order)

    return _reduce(fold, machine, x, axis, keepdims=keepdims)


def _scan(scan: Fold, machine: Machine, a: Any, axis: Any) -> Any:
    """Apply a function that gives as many items as it takes."""
    grid, axis = data_of(machine, a), known(machine, axis)
    grid, axis = (grid.ravel(), 0) if axis is None else (grid, axis)
    return pack(
        machine, np.apply_along_axis(lambda row: objects(scan(machine, list(row))), axis, grid)
    )


def _running(ufunc: Any, machine: Machine, a: Any, axis: Any = None) -> Any:
    def scan(machine: Machine, row: list[Any]) -> Any:
        widened = [_widened(machine, item) for item in row]
        return list(itertools.accumulate(widened, partial(compute, machine, ufunc)))

    return _scan(scan, machine, a, axis)


numpy_rule("cumsum")(partial(_running, np.add))
numpy_rule("cumprod")(partial(_running, np.multiply))


@rule(np.sort)
def _sorted(machine: Machine, a: Any, axis: Any = -1) -> Any:
    def nan_last(machine: Machine, item: Any) -> Any:
        return merge(node_of(machine, item).is_nan(), np.inf, item)

    def scan(machine: Machine, row: list[Any]) -> Any:
        return sort(machine, tuple(row), key=sym.Rule(nan_last)).cell.initial

    return _scan(scan, machine, a, axis)


@rule(np.ndarray.sort)
def _sort_in_place(machine: Machine, a: Any, axis: Any = -1) -> None:
    store(machine, a, a.positions, _sorted(machine, a, axis))
