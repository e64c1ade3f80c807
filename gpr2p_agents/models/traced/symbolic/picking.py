"""`options[index]` for an index that is not known: tables that the state or the action indexes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic.grids import grid_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.values import (
    Array,
    Cell,
    Dict,
    List,
    Number,
    Role,
    as_number,
    is_constant,
    is_number,
    number,
    tuple_like,
)


def pick(machine: Machine, index: Node, options: Sequence[Any]) -> Any:
    """The index is within range, or else the step has failed already."""
    graph = machine.graph
    groups: dict[Any, list[int]] = defaultdict(list)
    for position, option in enumerate(options):
        groups[_group_of(option)].append(position)
    if len(groups) == 1:
        return _pick_alike(machine, index, options)
    labels = [graph.false] * len(options)
    for label, positions in enumerate(groups.values()):
        for position in positions:
            labels[position] = graph.constant(label)
    chosen = index if len(groups) == len(options) else graph.lookup(index, labels)
    cases = []
    for label, positions in enumerate(groups.values()):
        filled = [options[positions[0]]] * len(options)
        for position in positions:
            filled[position] = options[position]
        cases.append((chosen.equals(label), _pick_alike(machine, index, filled)))
    return merge_all(cases)


def _group_of(value: Any) -> Any:
    """Values of one group can be picked part by part."""
    if is_number(value):
        return Number
    if is_constant(value):
        return type(value), value
    if isinstance(value, tuple):
        return type(value), len(value)
    if type(value) is dict:
        return dict, tuple(value)
    # Such a container can be copied, as it never changes: if it does, it is traced again as state.
    if type(value) in (Array, List, Dict) and value.cell.role is Role.PARAM:
        form = (value.positions.shape, value.dtype) if type(value) is Array else None
        return type(value), value.cell.location, getattr(value, "cls", None), form
    return id(value)


def _pick_alike(machine: Machine, index: Node, options: Sequence[Any]) -> Any:
    first = options[0]
    if all(option is first for option in options) or is_constant(first):
        return first
    if is_number(first):
        return _pick_number(machine, index, options)
    if isinstance(first, tuple):
        return tuple_like(first, [pick(machine, index, x) for x in zip(*options, strict=True)])
    if type(first) is dict:
        return {key: pick(machine, index, [x[key] for x in options]) for key in first}
    if type(first) is Array:
        columns = zip(*(grid_of(machine, option).flat for option in options), strict=True)
        items = tuple(pick(machine, index, column) for column in columns)
        cell = Cell(items, role=Role.PARAM, location=first.cell.location)
        return Array(cell, np.arange(len(items)).reshape(first.positions.shape), first.dtype)
    return _pick_container(machine, index, list(options))


def _pick_number(machine: Machine, index: Node, options: Sequence[Any]) -> Any:
    graph = machine.graph
    numbers = [as_number(graph, option) for option in options]
    node = graph.lookup(index, [x.node for x in numbers])
    kinds = {kind: None for x in numbers for kind in x.kinds}
    if len(kinds) == 1:
        return number(node, *kinds)
    flags = {kind: [x.kinds.get(kind, graph.false) for x in numbers] for kind in kinds}
    return Number(node, {kind: graph.lookup(index, flags[kind]).is_nonzero() for kind in kinds})


def _pick_container(machine: Machine, index: Node, options: list[Any]) -> List | Dict:
    """Reads the contents only when they are needed, so that `table[i][j]` is one look-up."""
    first = options[0]
    if first.row_of and all(x.row_of and x.row_of[0] is first.row_of[0] for x in options):
        tables = [option.row_of[1] for option in options]
        if len(set(map(len, tables))) == 1:
            index = first.row_of[0] * len(options) + index
            options = [entry for row in zip(*tables, strict=True) for entry in row]

    def load() -> Any:
        return pick(machine, index, [machine.read(option.cell) for option in options])

    cell = Cell(load=load, role=Role.PARAM, location=first.cell.location)
    if type(first) is Dict:
        return Dict(cell, first.cls, row_of=(index, options))
    return List(cell, first.cls, first.maxlen, row_of=(index, options))
