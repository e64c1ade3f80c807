"""Between symbolic values and the nodes of their numbers, as a form lays them out."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.inputs.forms import Form, Layout, Sort, is_record
from gpr2p_agents.models.traced.symbolic.grids import grid_of
from gpr2p_agents.models.traced.symbolic.lengths import can_hold
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.scalars import node_of
from gpr2p_agents.models.traced.symbolic.values import (
    ABSENT,
    NUMBER_KINDS,
    UNORDERED,
    Array,
    Cell,
    Dict,
    Instance,
    List,
    Location,
    Role,
    as_number,
    describe,
    is_constant,
    is_number,
    number,
    options_of,
)


class Case(NamedTuple):
    """One layout that a symbolic value may have."""

    condition: Node
    layout: Layout
    numbers: Sequence[Node] = ()
    parts: Sequence[Any] = ()
    mutable: Cell | Instance | None = None  # the mutable object, which may have aliases


def load(form: Form, nodes: Sequence[Node], location: Location) -> Any:
    """The symbolic value whose numbers are the first of `nodes`."""
    if not form.has_tag:
        return _built(form, next(iter(form.layouts)), nodes, location)
    tag, rest = nodes[0], nodes[1:]
    if any(layout.sort is Sort.LIST for layout in form.layouts):
        tag.graph.length_tags[tag] = len(form.layouts)
    cases = [(tag.equals(k), _built(form, x, rest, location)) for k, x in enumerate(form.layouts)]
    return merge_all(cases)


def admit(machine: Machine, form: Form, value: Any) -> None:
    """Widen the form until it holds the value."""
    for case in _cases(machine, value):
        for part_form, part in zip(form.admit(case.layout), case.parts, strict=True):
            admit(machine, part_form, part)


def flatten(machine: Machine, form: Form, value: Any) -> list[Node]:
    graph, options = machine.graph, []
    for case in _cases(machine, value):
        nodes = [graph.constant(form.tag_of(case.layout))] * form.has_tag + list(case.numbers)
        for part_form, part in zip(form.layouts[case.layout], case.parts, strict=True):
            nodes += flatten(machine, part_form, part)
        options.append((case.condition, nodes + [graph.false] * (form.size - len(nodes))))
    result = options[-1][1]
    for condition, nodes in reversed(options[:-1]):
        result = [condition.select(a, b) for a, b in zip(nodes, result, strict=True)]
    return result


def mutables_in(machine: Machine, value: Any) -> Counter[Cell | Instance]:
    """Counts the references in the value to each array, list, dict and object."""
    found: Counter[Cell | Instance] = Counter()
    for case in _cases(machine, value):
        own = Counter([case.mutable] if case.mutable else [])
        found |= sum((mutables_in(machine, part) for part in case.parts), own)
    return found


def _built(form: Form, layout: Layout, nodes: Sequence[Node], location: Location) -> Any:
    def cell(contents: Any) -> Cell:
        return Cell(contents, role=Role.STATE, location=location)

    parts = tuple(load(part, share, location) for part, share in form.shares(layout, nodes))
    if layout.sort is Sort.NUMBER:
        return number(nodes[0], layout.cls)
    if layout.sort is Sort.ARRAY:
        items = tuple(number(node, layout.cls) for node in nodes[: layout.n_numbers])
        positions = np.arange(len(items)).reshape(layout.detail)
        return Array(cell(items), positions, np.dtype(layout.cls))
    if layout.sort is Sort.CONSTANT:
        return layout.detail
    if layout.sort is Sort.TUPLE:
        return tuple.__new__(layout.cls, parts)
    if layout.sort is Sort.LIST:
        return List(cell(parts), layout.cls, layout.detail)
    entries = dict(zip(layout.detail, parts, strict=True))
    if layout.sort is Sort.DICT:
        return Dict(cell(entries), layout.cls)
    cells = {name: cell(part) for name, part in entries.items()}
    return Instance(layout.cls, lambda _: cell(ABSENT), cells, location=location)


def _cases(machine: Machine, value: Any) -> list[Case]:
    cases = [
        case._replace(condition=when & case.condition)
        for when, option in options_of(machine.graph, value)
        for case in _cases_of_option(machine, option)
    ]
    if len(cases) > 1 and any(case.layout.sort is Sort.LIST for case in cases):
        possible = can_hold(machine, [case.condition for case in cases])
        return list(itertools.compress(cases, possible)) or cases
    return cases


def _cases_of_option(machine: Machine, value: Any) -> list[Case]:
    graph, always = machine.graph, machine.graph.true
    if is_number(value):
        scalar = as_number(graph, value)
        kinds = scalar.kinds.items()
        return [Case(when, Layout(Sort.NUMBER, kind), [scalar.node]) for kind, when in kinds]
    if is_constant(value):
        return [Case(always, Layout(Sort.CONSTANT, type(value), value))]
    if isinstance(value, tuple):
        return [Case(always, Layout(Sort.TUPLE, type(value), None, len(value)), parts=value)]
    if type(value) is Array and value.dtype.type in NUMBER_KINDS:
        nodes = [node_of(machine, item) for item in grid_of(machine, value).flat]
        layout = Layout(Sort.ARRAY, value.dtype.type, value.positions.shape)
        return [Case(always, layout, nodes, mutable=value.cell)]
    if type(value) is List:
        options = options_of(graph, machine.read(value.cell))
        return [
            Case(
                when, Layout(Sort.LIST, value.cls, value.maxlen, len(items)), (), items, value.cell
            )
            for when, items in options
        ]
    if type(value) is Dict:
        return [_named_case(machine, Sort.DICT, value.cls, machine.read(value.cell), value.cell)]
    if type(value) is Instance and not value.in_env and is_record(value.cls):
        entries = {name: machine.read(value.cells[name]) for name in sorted(value.cells)}
        return [_named_case(machine, Sort.OBJECT, value.cls, entries, value)]
    raise UntraceableError(
        f"{describe(value)} is carried from one step to the next", "Carry a number or an index"
    )


def _named_case(machine: Machine, sort: Sort, cls: type, entries: Any, mutable: Any) -> Case:
    if UNORDERED in entries:
        raise UntraceableError("A dict's order depends on the state", "Set its keys in one order")
    entries = {name: part for name, part in entries.items() if part is not ABSENT}
    layout = Layout(sort, cls, tuple(entries), len(entries))
    return Case(machine.graph.true, layout, parts=list(entries.values()), mutable=mutable)
