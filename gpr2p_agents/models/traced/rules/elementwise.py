"""NumPy's functions that treat each element alone."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.rules.registry import numpy_rule, rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.formulas import FORMULAS
from gpr2p_agents.models.traced.symbolic.grids import (
    data_of,
    elementwise,
    grid_of,
    known,
    mapped,
    pack,
)
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge, merge_all
from gpr2p_agents.models.traced.symbolic.operators import assign
from gpr2p_agents.models.traced.symbolic.scalars import call_real, cast, for_each_kind, node_of
from gpr2p_agents.models.traced.symbolic.sequences import truth


def into(machine: Machine, out: sym.Array | None, result: Any) -> Any:
    """The result, or else the array `out` with the result stored in it."""
    if out is None:
        return result
    machine.split_all([out, result], partial(assign, machine))
    return out


def _ufunc(ufunc: Any, machine: Machine, *operands: Any, out: Any = None, where: Any = True) -> Any:
    if len(operands) > ufunc.nin:
        *operands, out = operands  # type: ignore[assignment]
    result = elementwise(machine, ufunc, *operands)
    if where is not True:
        if out is None:
            raise UntraceableError(f"`{ufunc.__name__}` is given `where` alone", "Give `out` too")
        result = machine.call(np.where, where, result, out)
    return into(machine, out, result)


for _function in FORMULAS:
    rule(_function)(partial(_ufunc, _function))


@numpy_rule("clip")
def _clip(
    machine: Machine, a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any
) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    result = pack(machine, data_of(machine, a), **named)
    if low is not None:
        result = elementwise(machine, np.maximum, result, low)
    if high is not None:
        result = elementwise(machine, np.minimum, result, high)
    return into(machine, out, result)


@rule(np.where)
def _where(machine: Machine, condition: Any, *sides: Any) -> Any:
    if not sides:
        return machine.call(np.nonzero, condition)

    def choose(flag: Any, a: Any, b: Any) -> Any:
        cases = []
        for kind, when in sym.as_number(machine.graph, a).kinds.items():
            for other_kind, other_when in sym.as_number(machine.graph, b).kinds.items():
                common = np.result_type(kind(1), other_kind(1)).type
                x = cast(machine, sym.number(node_of(machine, a), kind), common)
                y = cast(machine, sym.number(node_of(machine, b), other_kind), common)
                cases.append((when & other_when, merge(truth(machine, flag), x, y)))
        return merge_all(cases)

    grids = [grid_of(machine, value) for value in (condition, *sides)]
    call_real(machine, np.broadcast, *grids)
    return pack(machine, mapped(choose, *grids), as_array=True)


@rule(np.isclose)
def _is_close(machine: Machine, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    each = partial(elementwise, machine)
    allowed = each(np.add, atol, each(np.multiply, rtol, each(np.absolute, b)))
    is_near = each(np.less_equal, each(np.absolute, each(np.subtract, a, b)), allowed)
    is_near = each(np.logical_and, is_near, each(np.isfinite, b))
    return each(np.logical_or, is_near, each(np.equal, a, b))


@rule(np.allclose)
def _all_close(machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    flags = grid_of(machine, _is_close(machine, *arguments, **keywords))
    return machine.call(all, tuple(flags.flat))


@rule(np.array_equal)
def _array_equal(machine: Machine, a1: Any, a2: Any) -> Any:
    if grid_of(machine, a1).shape != grid_of(machine, a2).shape:
        return False
    arrays = [machine.call(np.asarray, value) for value in (a1, a2)]
    return machine.call(all, tuple(grid_of(machine, elementwise(machine, np.equal, *arrays)).flat))


@rule(np.nan_to_num)
def _nan_to_num(
    machine: Machine, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    def replace(node: Node, kind: type) -> Any:
        specials: Any = np.array([np.nan, np.inf, -np.inf]).astype(kind)
        given = known(machine, (nan, posinf, neginf))
        for_nan, highest, lowest = np.nan_to_num(specials, True, *given).tolist()
        finite = node.equals(np.inf).select(highest, node.equals(-np.inf).select(lowest, node))
        return sym.number(node.is_nan().select(for_nan, finite), kind)

    grid = mapped(lambda item: for_each_kind(machine, item, replace), data_of(machine, x))
    return pack(machine, grid)


@rule(np.interp)
def _interpolate(machine: Machine, x: Any, xp: Any, fp: Any) -> Any:
    knots, heights = ([node_of(machine, item) for item in data_of(machine, v)] for v in (xp, fp))
    if len(knots) != len(heights):
        machine.fail()
    machine.fail_if(machine.graph.any(b < a for a, b in pairwise(knots)))

    def height_at(item: Any) -> Any:
        node, result = node_of(machine, item), heights[0]
        for k in range(len(knots) - 1):
            slope = (heights[k + 1] - heights[k]) / (knots[k + 1] - knots[k])
            result = (node < knots[k]).select(result, slope * (node - knots[k]) + heights[k])
        return sym.number((node >= knots[-1]).select(heights[-1], result), np.float64)

    return pack(machine, mapped(height_at, data_of(machine, x)))


@numpy_rule("searchsorted")
def _search_sorted(machine: Machine, a: Any, v: Any, side: Any = "left") -> Any:
    edges = [node_of(machine, item) for item in data_of(machine, a)]
    machine.fail_if(machine.graph.any(b < a for a, b in pairwise(edges)))

    def position_of(item: Any) -> Any:
        node = node_of(machine, item)
        passed = (~(node <= x) if known(machine, side) == "left" else ~(node < x) for x in edges)
        return sym.number(sum(passed, machine.graph.false), np.intp)

    return pack(machine, mapped(position_of, data_of(machine, v)))


@rule(np.digitize)
def _digitize(machine: Machine, x: Any, bins: Any, right: Any = False) -> Any:
    return _search_sorted(machine, bins, x, "left" if known(machine, right) else "right")
