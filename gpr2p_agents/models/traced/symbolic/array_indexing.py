"""Reading and writing parts of an array."""

import itertools
import math
import operator
from functools import partial
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import (
    MAX_ELEMENTS,
    fitted,
    grid_of,
    is_known,
    known,
    nested_grid,
    new_array,
    pack,
    store,
)
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.masks import Selection, read_selected, write_selected
from gpr2p_agents.models.traced.symbolic.merging import merge
from gpr2p_agents.models.traced.symbolic.picking import pick
from gpr2p_agents.models.traced.symbolic.scalars import call_real, cast, index_node, node_of
from gpr2p_agents.models.traced.symbolic.sequences import part_of, truth

_MAX_SLICED_LENGTH = 100  # A slice of n items with two unknown ends has n² cases.


def position_in(machine: Machine, index: Any, size: int) -> Node:
    """The position from 0 that an index means; a negative one counts from the end."""
    node = index_node(machine, index)
    if size == 0:
        machine.fail()
    machine.fail_if(~((node >= -size) & (node < size)))
    return (node < 0).select(node + size, node)


def get_part(machine: Machine, array: sym.Array, key: Any) -> Any:
    parts = _parts(machine, key)
    # NumPy lays out `table[:, [0, 2]]` column by column.
    machine.has_transposed |= any(isinstance(x, sym.Array | sym.List | tuple) for x in parts[1:])
    if (k := _unknown_array(machine, parts)) is not None:
        if parts[k].dtype == bool:
            return read_selected(machine, array, _selection(machine, array, parts, k))
        return _gathered(machine, array, parts)
    index, selections = _selections(machine, array, parts)
    values = [_read(machine, array, positions) for positions in selections]
    return values[0] if index is None else pick(machine, index, values)


def set_part(machine: Machine, array: sym.Array, key: Any, value: Any) -> None:
    parts = _parts(machine, key)
    if (k := _unknown_array(machine, parts)) is not None:
        if parts[k].dtype == bool:
            selection = _selection(machine, array, parts, k)
            machine.split_all([value], partial(write_selected, machine, array, selection))
        else:
            machine.split_all([value], partial(_scatter, machine, array, parts))
        return
    index, selections = _selections(machine, array, parts)
    if index is None:
        store(machine, array, selections[0], value)
        return
    conditions = [index.equals(case) for case in range(len(selections))]
    items = list(machine.read(array.cell))
    for condition, positions in zip(conditions, selections, strict=True):
        machine.spend(0)
        for position, item in fitted(machine, array, np.asarray(positions), value):
            items[position] = merge(condition, item, items[position])
    machine.write(array.cell, tuple(items))


def _parts(machine: Machine, key: Any) -> list[Any]:
    """One index for each axis: sequences as arrays, and arrays without dimensions as scalars."""
    parts = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, tuple | sym.List) and not is_known(machine, part):
            part = pack(machine, nested_grid(machine, part), as_array=True)
        if type(part) is sym.Array and not part.positions.ndim:
            part = grid_of(machine, part)[()]
        parts.append(sym.plain_number(part))
    return parts


def _unknown_array(machine: Machine, parts: list[Any]) -> int | None:
    unknown = (k for k, x in enumerate(parts) if type(x) is sym.Array and not is_known(machine, x))
    return next(unknown, None)


def _selection(machine: Machine, array: sym.Array, parts: list[Any], k: int) -> Selection:
    """The elements that the boolean mask at place `k` of the key selects."""
    before, after = known(machine, (tuple(parts[:k]), tuple(parts[k + 1 :])))
    if any(isinstance(part, np.ndarray | list | tuple) for part in before + after):
        raise UntraceableError("A mask that depends on the state is mixed with other arrays")

    def selected(flag: bool) -> np.ndarray:
        key = (*before, np.full(parts[k].positions.shape, flag), *after)
        return call_real(machine, operator.getitem, array.positions, key)

    every = selected(True)
    axis = int(np.argmax(np.not_equal(every.shape, selected(False).shape)))
    flags = [truth(machine, flag) for flag in grid_of(machine, parts[k]).flat]
    return Selection(flags, every, axis)


def _single_keys(machine: Machine, parts: list[Any]) -> Any:
    """Arrays of integers, as one key of scalars after another."""
    while isinstance(parts[-1], slice) and parts[-1] == slice(None):
        parts = parts[:-1]
    if not all(type(part) in (sym.Array, sym.Number, int) for part in parts):
        raise UntraceableError("An array of unknown indices is mixed with slices")
    if any(type(part) is sym.Array and part.dtype == bool for part in parts):
        raise UntraceableError("An array of unknown indices is mixed with a mask")
    return call_real(machine, np.broadcast, *(grid_of(machine, part) for part in parts))


def _gathered(machine: Machine, array: sym.Array, parts: list[Any]) -> sym.Array:
    keys = _single_keys(machine, parts)
    rows = [grid_of(machine, get_part(machine, array, key)) for key in keys]
    items = [item for row in rows for item in row.flat]
    return new_array(items, keys.shape + rows[0].shape, array.dtype)


def _scatter(machine: Machine, array: sym.Array, parts: list[Any], value: Any) -> None:
    keys = _single_keys(machine, parts)
    row_shape = array.positions.shape[keys.numiter :]
    spread = call_real(
        machine, np.broadcast_to, nested_grid(machine, value), keys.shape + row_shape
    )
    for key, row in zip(keys, spread.reshape(keys.size, -1), strict=True):
        items = [cast(machine, item, array.dtype.type) for item in row]
        set_part(machine, array, key, new_array(items, row_shape, array.dtype))


def _selections(
    machine: Machine, array: sym.Array, parts: list[Any]
) -> tuple[Node | None, list[Any]]:
    """For a key that depends on the state: which case holds, and the positions in each case."""
    index, choices = None, []
    for k, part in enumerate(parts):
        if type(part) is sym.Number:
            size = _axis_size(machine, array, parts, k)
            position, options = position_in(machine, part, size), list(range(size))
        elif isinstance(part, slice) and not is_known(machine, (part.start, part.stop)):
            position, options = slice_cases(machine, part, _axis_size(machine, array, parts, k))
        else:
            choices.append([known(machine, part)])
            continue
        index = position if index is None else index * len(options) + position
        choices.append(options)
    if math.prod(map(len, choices)) > MAX_ELEMENTS:
        raise UntraceableError(
            f"A subscript may mean any of over {MAX_ELEMENTS:,} parts of an array",
            "Write each slice as `t : t + width`",
        )
    keys = itertools.product(*choices)
    return index, [call_real(machine, operator.getitem, array.positions, key) for key in keys]


def slice_cases(machine: Machine, part: slice, size: int) -> tuple[Node, list[Any]]:
    """For a slice with unknown ends, as `prices[t : t + 4]`: which case holds, and all cases."""
    if part.step is not None:
        raise UntraceableError("A slice with a step has ends that depend on the state")
    start = node_of(machine, 0 if part.start is None else sym.plain_number(part.start))
    stop = node_of(machine, size if part.stop is None else sym.plain_number(part.stop))
    for ahead, behind, sign in ((stop, start, "add"), (start, stop, "subtract")):
        is_offset = ahead.operation == sign and ahead.arguments[0] is behind
        if is_offset and ahead.arguments[1].value is not None:
            width = int(machine.guard(ahead.arguments[1]))
            starts = range(-size - abs(width), size + abs(width) + 1)
            cases = [slice(first, first + width) for first in starts]
            return _clipped(start, starts[0], starts[-1]) - starts[0], cases
    ends = range(size + 1)
    first, last = (_clipped((x < 0).select(x + size, x), 0, size) for x in (start, stop))
    if start.value is not None:
        return last, [slice(int(machine.guard(first)), end) for end in ends]
    if stop.value is not None:
        return first, [slice(end, int(machine.guard(last))) for end in ends]
    if size > _MAX_SLICED_LENGTH:
        raise UntraceableError(
            "Both ends of a slice depend on the state", "Write it as `table[t : t + width]`"
        )
    return first * len(ends) + last, [slice(a, b) for a in ends for b in ends]


def _clipped(node: Node, low: int, high: int) -> Node:
    return (node < low).select(low, (node > high).select(high, node))


def _axis_size(machine: Machine, array: sym.Array, parts: list[Any], k: int) -> int:
    """The length of the axis that part `k` of the key indexes."""

    def axes(part: Any) -> int:
        is_mask = type(part) is sym.Array and part.dtype == bool
        return part.positions.ndim if is_mask else int(part is not None)

    if any(part is Ellipsis for part in parts[:k]):
        axis = -sum(map(axes, parts[k:]))
    else:
        axis = sum(map(axes, parts[:k]))
    return call_real(machine, operator.getitem, array.positions.shape, axis)


def _read(machine: Machine, array: sym.Array, positions: Any) -> Any:
    """A scalar, a view or a copy, as NumPy gave for the positions."""
    if isinstance(positions, np.ndarray):
        return arranged(machine, array, positions)
    return part_of(machine, array, positions)


def arranged(machine: Machine, array: sym.Array, positions: np.ndarray) -> sym.Array:
    """The elements of `array` at rearranged positions; a view if NumPy made a view of those."""
    view = sym.Array(array.cell, positions, array.dtype)
    if positions.size == 0 or np.may_share_memory(positions, array.positions):
        return view
    return new_array(grid_of(machine, view).flat, positions.shape, array.dtype)
