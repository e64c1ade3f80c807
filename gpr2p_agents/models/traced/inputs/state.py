"""Converts between symbolic values and the flat numbers in which a schema lays them out."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.inputs.schemas import Category, Layout, Schema, is_record
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import grid_of
from gpr2p_agents.models.traced.symbolic.lengths import can_hold
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.scalars import node_of


class Case(NamedTuple):
    """One layout that a symbolic value may have."""

    condition: Node
    layout: Layout
    numbers: Sequence[Node] = ()
    parts: Sequence[Any] = ()
    mutable: sym.Cell | sym.Instance | None = None  # the mutable object, which may have aliases


def load(schema: Schema, nodes: Sequence[Node], location: sym.Location) -> Any:
    """The symbolic value whose numbers are the first of `nodes`."""
    if not schema.has_tag:
        return _built(schema, next(iter(schema.layouts)), nodes, location)
    tag, rest = nodes[0], nodes[1:]
    if any(layout.category is Category.LIST for layout in schema.layouts):
        tag.graph.length_tags[tag] = len(schema.layouts)
    cases = [
        (tag.equals(k), _built(schema, x, rest, location)) for k, x in enumerate(schema.layouts)
    ]
    return merge_all(cases)


def widen(machine: Machine, schema: Schema, value: Any) -> None:
    """Widen the schema until it holds the value."""
    for case in _cases(machine, value):
        for part_schema, part in zip(schema.widen(case.layout), case.parts, strict=True):
            widen(machine, part_schema, part)


def flatten(machine: Machine, schema: Schema, value: Any) -> list[Node]:
    graph, options = machine.graph, []
    for case in _cases(machine, value):
        nodes = [graph.constant(schema.tag_of(case.layout))] * schema.has_tag + list(case.numbers)
        for part_schema, part in zip(schema.layouts[case.layout], case.parts, strict=True):
            nodes += flatten(machine, part_schema, part)
        options.append((case.condition, nodes + [graph.false] * (schema.size - len(nodes))))
    result = options[-1][1]
    for condition, nodes in reversed(options[:-1]):
        result = [condition.select(a, b) for a, b in zip(nodes, result, strict=True)]
    return result


def mutables_in(machine: Machine, value: Any) -> Counter[sym.Cell | sym.Instance]:
    """Counts the references in the value to each array, list, dict and object."""
    found: Counter[sym.Cell | sym.Instance] = Counter()
    for case in _cases(machine, value):
        own = Counter([case.mutable] if case.mutable else [])
        found |= sum((mutables_in(machine, part) for part in case.parts), own)
    return found


def _built(schema: Schema, layout: Layout, nodes: Sequence[Node], location: sym.Location) -> Any:
    def cell(contents: Any) -> sym.Cell:
        return sym.Cell(contents, role=sym.Role.STATE, location=location)

    parts = tuple(load(part, share, location) for part, share in schema.slices(layout, nodes))
    if layout.category is Category.NUMBER:
        return sym.number(nodes[0], layout.cls)
    if layout.category is Category.ARRAY:
        items = tuple(sym.number(node, layout.cls) for node in nodes[: layout.n_numbers])
        positions = np.arange(len(items)).reshape(layout.detail)
        return sym.Array(cell(items), positions, np.dtype(layout.cls))
    if layout.category is Category.CONSTANT:
        return layout.detail
    if layout.category is Category.TUPLE:
        return tuple.__new__(layout.cls, parts)
    if layout.category is Category.LIST:
        return sym.List(cell(parts), layout.cls, layout.detail)
    entries = dict(zip(layout.detail, parts, strict=True))
    if layout.category is Category.DICT:
        return sym.Dict(cell(entries), layout.cls)
    cells = {name: cell(part) for name, part in entries.items()}
    return sym.Instance(layout.cls, lambda _: cell(sym.ABSENT), cells, location=location)


def _cases(machine: Machine, value: Any) -> list[Case]:
    cases = [
        case._replace(condition=when & case.condition)
        for when, option in sym.options_of(machine.graph, value)
        for case in _cases_of_option(machine, option)
    ]
    if len(cases) > 1 and any(case.layout.category is Category.LIST for case in cases):
        possible = can_hold(machine, [case.condition for case in cases])
        return list(itertools.compress(cases, possible)) or cases
    return cases


def _cases_of_option(machine: Machine, value: Any) -> list[Case]:
    graph, always = machine.graph, machine.graph.true
    if sym.is_number(value):
        scalar = sym.as_number(graph, value)
        kinds = scalar.kinds.items()
        return [Case(when, Layout(Category.NUMBER, kind), [scalar.node]) for kind, when in kinds]
    if sym.is_constant(value):
        return [Case(always, Layout(Category.CONSTANT, type(value), value))]
    if isinstance(value, tuple):
        return [Case(always, Layout(Category.TUPLE, type(value), None, len(value)), parts=value)]
    if type(value) is sym.Array and value.dtype.type in sym.NUMBER_KINDS:
        nodes = [node_of(machine, item) for item in grid_of(machine, value).flat]
        layout = Layout(Category.ARRAY, value.dtype.type, value.positions.shape)
        return [Case(always, layout, nodes, mutable=value.cell)]
    if type(value) is sym.List:
        cases = []
        for when, items in sym.options_of(graph, machine.read(value.cell)):
            layout = Layout(Category.LIST, value.cls, value.maxlen, len(items))
            cases.append(Case(when, layout, parts=items, mutable=value.cell))
        return cases
    if type(value) is sym.Dict:
        entries = machine.read(value.cell)
        return [_named_case(machine, Category.DICT, value.cls, entries, value.cell)]
    if type(value) is sym.Instance and not value.in_env and is_record(value.cls):
        entries = {name: machine.read(value.cells[name]) for name in sorted(value.cells)}
        return [_named_case(machine, Category.OBJECT, value.cls, entries, value)]
    raise UntraceableError(
        f"{sym.describe(value)} is carried from one step to the next", "Carry a number or an index"
    )


def _named_case(
    machine: Machine, category: Category, cls: type, entries: Any, mutable: Any
) -> Case:
    if sym.UNORDERED in entries:
        raise UntraceableError("A dict's order depends on the state", "Set its keys in one order")
    entries = {name: part for name, part in entries.items() if part is not sym.ABSENT}
    layout = Layout(category, cls, tuple(entries), len(entries))
    return Case(machine.graph.true, layout, parts=list(entries.values()), mutable=mutable)
