"""`options[index]` for an index that is not known: tables that the state or the action indexes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import grid_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all


def pick(machine: Machine, index: Node, options: Sequence[Any]) -> Any:
    """`options[index]`. The caller has made the step fail for an index that is out of range."""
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
        machine.spend(0)
        filled = [options[positions[0]]] * len(options)
        for position in positions:
            filled[position] = options[position]
        cases.append((chosen.equals(label), _pick_alike(machine, index, filled)))
    return merge_all(cases)


def _group_of(value: Any) -> Any:
    """Values of one group can be picked part by part."""
    if sym.is_number(value):
        return sym.Number
    if sym.is_constant(value):
        return type(value), value
    if isinstance(value, tuple):
        return type(value), len(value)
    if type(value) is dict:
        return dict, tuple(value)
    # No step changes a param, so a copy serves. If one does, the next pass traces it as state.
    if type(value) in (sym.Array, sym.List, sym.Dict) and value.cell.role is sym.Role.PARAM:
        outline = (value.positions.shape, value.dtype) if type(value) is sym.Array else None
        return type(value), value.cell.location, getattr(value, "cls", None), outline
    return id(value)


def _pick_alike(machine: Machine, index: Node, options: Sequence[Any]) -> Any:
    first = options[0]
    if all(option is first for option in options) or sym.is_constant(first):
        return first
    if sym.is_number(first):
        return _pick_number(machine, index, options)
    if isinstance(first, tuple):
        return sym.tuple_like(first, [pick(machine, index, x) for x in zip(*options, strict=True)])
    if type(first) is dict:
        return {key: pick(machine, index, [x[key] for x in options]) for key in first}
    if type(first) is sym.Array:
        columns = zip(*(grid_of(machine, option).flat for option in options), strict=True)
        items = tuple(pick(machine, index, column) for column in columns)
        cell = sym.Cell(items, role=sym.Role.PARAM, location=first.cell.location)
        return sym.Array(cell, np.arange(len(items)).reshape(first.positions.shape), first.dtype)
    return _pick_container(machine, index, list(options))


def _pick_number(machine: Machine, index: Node, options: Sequence[Any]) -> Any:
    graph = machine.graph
    numbers = [sym.as_number(graph, option) for option in options]
    node = graph.lookup(index, [x.node for x in numbers])
    kinds = {kind: None for x in numbers for kind in x.kinds}
    if len(kinds) == 1:
        return sym.number(node, *kinds)
    flags = {kind: [x.kinds.get(kind, graph.false) for x in numbers] for kind in kinds}
    return sym.Number(node, {kind: graph.lookup(index, flags[kind]).is_nonzero() for kind in kinds})


def _pick_container(machine: Machine, index: Node, options: list[Any]) -> sym.List | sym.Dict:
    """Reads the contents only when they are needed, so that `table[i][j]` is one look-up."""
    first = options[0]
    if first.row_of and all(x.row_of and x.row_of[0] is first.row_of[0] for x in options):
        tables = [option.row_of[1] for option in options]
        if len(set(map(len, tables))) == 1:
            index = first.row_of[0] * len(options) + index
            options = [entry for row in zip(*tables, strict=True) for entry in row]

    def load() -> Any:
        return pick(machine, index, [machine.read(option.cell) for option in options])

    cell = sym.Cell(load=load, role=sym.Role.PARAM, location=first.cell.location)
    if type(first) is sym.Dict:
        return sym.Dict(cell, first.cls, row_of=(index, options))
    return sym.List(cell, first.cls, first.maxlen, row_of=(index, options))
