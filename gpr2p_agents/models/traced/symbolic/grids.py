"""Converts between symbolic arrays and *grids*: NumPy arrays of objects, each a scalar.

NumPy itself can then work out shapes, broadcasting and indexing.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.scalars import call_real, cast, compute

MAX_ELEMENTS = 100_000


def objects(items: Iterable[Any], shape: Any = -1) -> np.ndarray:
    return np.fromiter(items, object).reshape(shape)


def mapped(function: Callable[..., Any], *grids: np.ndarray) -> np.ndarray:
    """The function of each element, with broadcasting."""
    together = np.broadcast(*grids)
    _check_size(together.size)
    return objects([function(*items) for items in together], together.shape)


def new_array(items: Iterable[Any], shape: tuple[int, ...], dtype: Any) -> sym.Array:
    cell = sym.Cell(tuple(items))
    return sym.Array(cell, np.arange(len(cell.initial)).reshape(shape), np.dtype(dtype))


def grid_of(machine: Machine, value: Any) -> np.ndarray:
    """The elements of a value. A Python number stays one, as it does not promote a float32."""
    if type(value) is sym.Array:
        items = machine.read(value.cell)
        return objects([items[k] for k in value.positions.flat], value.positions.shape)
    if type(value) is sym.Choice:
        conditions = [when for when, _ in value.options]
        grids = [grid_of(machine, option) for _, option in value.options]
        if len({grid.shape for grid in grids}) > 1:
            raise UntraceableError("An array's shape depends on the state", "Keep shapes fixed")
        return mapped(lambda *items: merge_all(list(zip(conditions, items, strict=True))), *grids)
    if isinstance(value, tuple | range | sym.List):
        return grid_of(machine, pack(machine, nested_grid(machine, value), as_array=True))
    value = sym.plain_number(value)
    if sym.is_number(value) or sym.is_constant(value):
        return objects([value], ())
    raise UntraceableError(f"{sym.describe(value)} is used as an array")


def nested_grid(machine: Machine, value: Any) -> np.ndarray:
    """The elements of nested sequences, before they are given a common type."""
    items = machine.read(value.cell) if type(value) is sym.List else value
    if not isinstance(items, tuple | range):
        return grid_of(machine, items)
    rows = [nested_grid(machine, item) for item in items]
    if len({row.shape for row in rows}) > 1:
        machine.fail()
    return np.stack(rows) if rows else objects([])


def data_of(machine: Machine, value: Any) -> np.ndarray:
    """The grid of `np.asarray(value)`."""
    grid = grid_of(machine, value)
    return grid if grid.ndim else grid_of(machine, pack(machine, grid, as_array=True))


def pack(machine: Machine, grid: Any, *, as_array: bool = False) -> Any:
    """A new array of the elements' common type; or a choice of them, if that depends on a branch.

    With `as_array` it is `np.array`'s result. Otherwise it is a ufunc's: Python numbers take the
    type of their neighbours, and a grid without dimensions gives a scalar.
    """
    if not isinstance(grid, np.ndarray):
        return grid
    if grid.ndim == 0 and not as_array:
        return grid[()]
    if all(map(sym.is_constant, grid.flat)) and grid.size:
        return symbolic(np.array(grid.tolist()))
    dtypes = _common_dtypes(machine, grid, weak=not as_array)
    return merge_all([(when, _typed(machine, grid, dtype, when)) for dtype, when in dtypes.items()])


def converted(machine: Machine, grid: np.ndarray, dtype: Any) -> sym.Array:
    dtype = np.dtype(dtype)
    if dtype.type not in sym.NUMBER_KINDS:
        raise UntraceableError(f"Arrays of type {dtype} are not covered", "Use float32 or float64")
    return new_array([cast(machine, x, dtype.type) for x in grid.flat], grid.shape, dtype)


def elementwise(machine: Machine, ufunc: Any, *operands: Any) -> Any:
    grids = [grid_of(machine, operand) for operand in operands]
    if not call_real(machine, np.broadcast, *grids).size:  # No element can tell the result's type.
        samples = [_sample_of(machine, operand) for operand in operands]
        return symbolic(call_real(machine, ufunc, *samples))
    return pack(machine, mapped(lambda *items: _apply(machine, ufunc, items), *grids))


def store(machine: Machine, array: sym.Array, positions: Any, value: Any) -> None:
    """Assign to some positions of an array's cell."""
    items = list(machine.read(array.cell))
    for position, item in fitted(machine, array, np.asarray(positions), value):
        items[position] = item
    machine.write(array.cell, tuple(items))


def fitted(machine: Machine, array: sym.Array, positions: np.ndarray, value: Any) -> Any:
    """Pairs of a position and its share of the value, broadcast and cast."""
    grid = nested_grid(machine, value)
    if not array.positions.flags.writeable or array.dtype.type not in sym.NUMBER_KINDS:
        raise UntraceableError("The step writes to an array of text, or to a read-only one")
    while grid.ndim > positions.ndim and len(grid) == 1:
        grid = grid.reshape(grid.shape[1:])
    grid = mapped(lambda item: cast(machine, item, array.dtype.type), grid)
    spread = call_real(machine, np.broadcast_to, grid, positions.shape)
    return zip(positions.flat, spread.flat, strict=True)


def scalar_of(machine: Machine, value: Any) -> Any:
    """What `float()` and the like accept: a number, or an array of one."""
    if type(value) is sym.Array:
        if value.positions.size != 1:
            machine.fail()
        return grid_of(machine, value).flat[0]
    if type(value) is sym.Choice:
        return machine.split(value, lambda option: scalar_of(machine, option))
    if value is None:
        machine.fail()
    return sym.plain_number(value)


def known(machine: Machine, value: Any) -> Any:
    """The concrete value, with a guard on the params in it. Refused if it depends on the state."""
    if type(value) is sym.Number:
        kinds = [kind for kind, when in value.kinds.items() if machine.guard(when)]
        return kinds[0](machine.guard(value.node))
    if type(value) is sym.Array:
        items = [known(machine, item) for item in grid_of(machine, value).flat]
        return np.array(items, value.dtype).reshape(value.positions.shape)
    if type(value) is sym.List:
        items = known(machine, machine.read(value.cell))
        return frozenset(items) if value.cls is set else list(items)
    if type(value) is sym.Choice:
        return known(machine, next(x for when, x in value.options if machine.guard(when)))
    if isinstance(value, tuple):
        return tuple(known(machine, item) for item in value)
    if isinstance(value, slice):
        return slice(*known(machine, (value.start, value.stop, value.step)))
    is_plain = isinstance(value, type | np.dtype | range | frozenset) or value is Ellipsis
    if is_plain or sym.is_number(value) or sym.is_constant(value):
        return value
    raise UntraceableError(f"{sym.describe(value)} is passed where a plain value is needed")


def is_known(machine: Machine, value: Any) -> bool:
    """Whether it depends on params alone."""
    if type(value) is sym.Number:
        return all(node.value is not None for node in (value.node, *value.kinds.values()))
    if type(value) is sym.Array:
        return all(is_known(machine, item) for item in grid_of(machine, value).flat)
    if type(value) is sym.List:
        return is_known(machine, machine.read(value.cell))
    if isinstance(value, tuple):
        return all(is_known(machine, item) for item in value)
    return type(value) is not sym.Choice


def symbolic(value: Any) -> Any:
    """What a library function gave, as a value of the trace."""
    if isinstance(value, np.ndarray):
        _check_size(value.size)
        return new_array(value.flat, value.shape, value.dtype)
    if isinstance(value, list):
        return sym.new_list(map(symbolic, value))
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(symbolic, value))
    return value


def _check_size(size: int) -> None:
    if size > MAX_ELEMENTS:
        raise UntraceableError(f"An array has over {MAX_ELEMENTS:,} elements", "Use fewer")


def _sample_of(machine: Machine, value: Any) -> Any:
    """A real value of the same type and shape."""
    if type(value) is sym.Choice:
        return _sample_of(machine, value.options[0][1])
    if type(value) is sym.Array:
        return np.ones(value.positions.shape, value.dtype)
    return next(iter(value.kinds))(1) if type(value) is sym.Number else known(machine, value)


def _apply(machine: Machine, ufunc: Any, items: tuple[Any, ...]) -> Any:
    if all(map(sym.is_number, items)):
        return compute(machine, ufunc, *items)
    return machine.split_all(items, lambda *options: compute(machine, ufunc, *options))


def _common_dtypes(machine: Machine, grid: np.ndarray, weak: bool) -> dict[np.dtype, Node]:
    """Each possible type with its condition. If `weak`, Python numbers promote as in NEP 50."""
    graph = machine.graph
    distinct = {tuple(sym.as_number(graph, item).kinds.items()): None for item in grid.flat}
    found: dict[frozenset[type], Node] = {frozenset(): graph.true}
    for kinds in distinct:
        before, found = found, {}
        for present, when in before.items():
            for kind, condition in kinds:
                key = present | {kind}
                found[key] = found.get(key, graph.false) | (when & condition)
    dtypes: dict[np.dtype, Node] = {}
    for present, when in found.items():
        samples = [
            kind(1) if weak and kind in sym.PYTHON_KINDS else np.dtype(kind) for kind in present
        ]
        dtype = np.result_type(*samples) if samples else np.dtype(float)
        if when is not graph.false:
            dtypes[dtype] = dtypes.get(dtype, graph.false) | when
    return dtypes


def _typed(machine: Machine, grid: np.ndarray, dtype: np.dtype, when: Node) -> sym.Array:
    """The array on the branch where the elements' common type is `dtype`."""

    def element(item: Any) -> Any:
        if type(item) is sym.Number and len(item.kinds) > 1:
            fitting = {
                kind: condition
                for kind, condition in item.kinds.items()
                if np.result_type(kind(1), dtype) == dtype
            }
            item = sym.Number(item.node, fitting or {dtype.type: when})
        return item

    return converted(machine, mapped(element, grid), dtype)
