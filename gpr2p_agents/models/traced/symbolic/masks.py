"""Selection by a mask that depends on the state: one case for each number of true flags."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import fitted, grid_of, nested_grid, new_array
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge, merge_all
from gpr2p_agents.models.traced.symbolic.picking import pick
from gpr2p_agents.models.traced.symbolic.scalars import call_real, cast

_MAX_FLAGS = 64  # Packing n flagged items together takes n² operations.


class Selection(NamedTuple):
    flags: list[Node]
    positions: np.ndarray  # that would be selected if all flags were true
    axis: int  # of `positions`, along which the flags lie


def read_selected(machine: Machine, array: sym.Array, selection: Selection) -> Any:
    flags, positions, axis = selection
    grid = np.moveaxis(grid_of(machine, sym.Array(array.cell, positions, array.dtype)), axis, 0)
    rows, counts = [tuple(row) for row in grid.reshape(len(flags), -1)], _counts(machine, flags)
    packed = [
        merge_all([(flags[k] & counts[k].equals(place), rows[k]) for k in range(place, len(rows))])
        for place in range(len(rows))
    ]
    cases = []
    for count in range(len(rows) + 1):
        items = np.fromiter(itertools.chain(*packed[:count]), object)
        result = np.moveaxis(items.reshape(count, *grid.shape[1:]), 0, axis)
        cases.append((counts[-1].equals(count), new_array(result.flat, result.shape, array.dtype)))
    return merge_all(cases)


def write_selected(machine: Machine, array: sym.Array, selection: Selection, value: Any) -> None:
    flags, positions, axis = selection
    grid = nested_grid(machine, value)
    count = ((1,) * positions.ndim + grid.shape)[axis - positions.ndim]
    targets = np.moveaxis(positions, axis, 0).reshape(len(flags), -1)
    if count == 1:  # The same is written at every flag.
        one = np.take(positions, [0], axis)
        rows = [tuple(item for _, item in fitted(machine, array, one, value))] * len(flags)
    else:
        counts = _counts(machine, flags)
        machine.fail_if(~counts[-1].equals(count))
        shape = (*positions.shape[:axis], count, *positions.shape[axis + 1 :])
        spread = np.moveaxis(call_real(machine, np.broadcast_to, grid, shape), axis, 0)
        given = [
            tuple(cast(machine, item, array.dtype.type) for item in spread[k, ...].flat)
            for k in range(count)
        ]
        if not given:
            return
        rows = [pick(machine, counts[k], given[: k + 1]) for k in range(len(flags))]
    items = list(machine.read(array.cell))
    for flag, places, row in zip(flags, targets, rows, strict=True):
        for place, item in zip(places, row, strict=True):
            items[place] = merge(flag, item, items[place])
    machine.write(array.cell, tuple(items))


def _counts(machine: Machine, flags: Sequence[Node]) -> list[Node]:
    """The running count of true flags: before each flag, and then the total."""
    if len(flags) > _MAX_FLAGS:
        raise UntraceableError(
            f"A mask of over {_MAX_FLAGS} elements depends on the state",
            "Use `np.where`, which keeps the shape",
        )
    return list(itertools.accumulate(flags, initial=machine.graph.false))
