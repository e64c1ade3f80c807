"""The truth, the length and the items of any value."""

import enum
from collections.abc import Iterator
from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import scalar_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import node_of

PLAIN_SEQUENCES = (tuple, range, str, bytes, frozenset)


def truth(machine: Machine, value: Any) -> Node:
    graph = machine.graph
    if sym.is_number(value):
        return node_of(machine, value).is_nonzero()
    if type(value) is sym.Choice:
        flag = machine.split(value, lambda option: sym.number(truth(machine, option), bool))
        return truth(machine, flag)
    if type(value) is sym.Array:
        return truth(machine, scalar_of(machine, value))
    if type(value) in (sym.List, sym.Dict, sym.Log):
        return truth(machine, length(machine, value))
    if type(value) is sym.Instance:
        for name in ("__bool__", "__len__"):
            if (method := machine.class_attribute(value.cls, name)) is not sym.ABSENT:
                return truth(machine, machine.call(method, value))
        return graph.true
    if sym.is_constant(value) or isinstance(value, PLAIN_SEQUENCES):
        return graph.constant(bool(value))
    if type(value) in (sym.Function, sym.Bound, sym.Random) or callable(value):
        return graph.true
    raise UntraceableError(f"{sym.describe(value)} is used as a condition")


def length(machine: Machine, value: Any) -> Any:
    if type(value) in (sym.List, sym.Dict):
        return length(machine, machine.read(value.cell))
    if type(value) is sym.Choice:
        return machine.split(value, lambda option: length(machine, option))
    if isinstance(value, sym.Untracked):
        if type(value) is sym.Log and value.cell.role is sym.Role.PARAM and value.cell.location:
            machine.ask_for_tail(value.cell.location, 0)
        return sym.Untracked(value.description, sym.Cell())
    if type(value) is dict:
        flags = (presence(machine, item) for item in value.values())
        return sym.number(sum(flags, machine.graph.false), int)
    if type(value) is sym.Array and value.positions.ndim:
        return len(value.positions)
    if isinstance(value, (*PLAIN_SEQUENCES, enum.EnumMeta)):
        return len(value)
    if type(value) is sym.Array or sym.is_number(value) or value is None:
        machine.fail()
    return call_special(machine, value, "__len__")


def presence(machine: Machine, value: Any) -> Node:
    """The condition under which a variable, attribute or key exists."""
    options = sym.options_of(machine.graph, value)
    return ~machine.graph.any(when for when, option in options if option is sym.ABSENT)


def present(machine: Machine, value: Any) -> Any:
    """The value of a variable, attribute or key. The step fails where there is none."""
    if value is sym.ABSENT:
        machine.fail()
    if type(value) is sym.Choice and any(option is sym.ABSENT for _, option in value.options):
        return machine.split(value, lambda option: present(machine, option))
    return value


def or_else(machine: Machine, value: Any, default: Any) -> Any:
    """The value, with the default wherever it is ABSENT."""
    return machine.split(value, lambda option: default if option is sym.ABSENT else option)


def contents_of(machine: Machine, container: sym.List | sym.Dict) -> Any:
    contents = machine.read(container.cell)
    if type(contents) is sym.Choice:
        raise UntraceableError("A list's length depends on the state", "Use an array of one size")
    return contents


def entries_of(machine: Machine, mapping: sym.Dict) -> dict[Any, Any]:
    entries = {}
    for key, value in contents_of(machine, mapping).items():
        if (is_there := machine.decide(presence(machine, value))) is None:
            raise UntraceableError("A dict's keys depend on the state", "Always set every key")
        if is_there:
            entries[key] = present(machine, value)
    return entries


def keys_of(machine: Machine, mapping: sym.Dict) -> tuple[Any, ...]:
    keys = tuple(entries_of(machine, mapping))
    if sym.UNORDERED in contents_of(machine, mapping):
        raise UntraceableError("A dict's order depends on the state", "Set its keys in one order")
    return keys


def put(machine: Machine, entries: dict[Any, Any], key: Any, value: Any) -> None:
    """`entries[key] = value`. Where the key was ABSENT, a real dict would put it last."""
    is_before_others = key in entries and key != next(reversed(entries))
    if is_before_others and not machine.decide(presence(machine, entries[key])):
        entries[sym.UNORDERED] = sym.ABSENT
    entries[key] = value


def iterate(machine: Machine, value: Any) -> Iterator[Any]:
    """Reads each item only when its turn comes, since a loop may change the later ones."""
    if type(value) is sym.List:
        size = len(contents_of(machine, value))
        for position in range(size + 1):
            if len(items := contents_of(machine, value)) != size:
                raise UntraceableError("A list changes its length in a loop over it", "Copy it")
            yield from items[position : position + 1]
    elif type(value) is sym.Array and value.positions.ndim:
        for positions in value.positions:
            yield part_of(machine, value, positions)
    elif type(value) is sym.Dict:
        yield from keys_of(machine, value)
    elif type(value) is sym.Stream:
        stream, value.items = value.items, None
        if stream is None:
            raise UntraceableError("An iterator is used twice", "Make a list of it")
        yield from stream
    elif isinstance(value, (*PLAIN_SEQUENCES, enum.EnumMeta)):
        for item in value:
            machine.spend(0)
            yield item
    elif type(value) is sym.Array or sym.is_number(value) or value is None:
        machine.fail()
    elif type(value) is sym.OpenRange:
        raise UntraceableError("A function is given a `range` of varying length", "Loop over it")
    else:
        raise UntraceableError(f"{sym.describe(value)} is iterated over", "Use a list or an array")


def part_of(machine: Machine, array: sym.Array, positions: Any) -> Any:
    """The scalar at one position, or the view of several."""
    if hasattr(positions, "__len__"):
        return sym.Array(array.cell, positions, array.dtype)
    return machine.read(array.cell)[positions]


def call_special(machine: Machine, value: Any, name: str, *arguments: Any) -> Any:
    """Call a method such as `__len__`, which the class of one of the user's objects defines."""
    if type(value) is sym.Instance:
        method = machine.class_attribute(value.cls, name)
        if method is not sym.ABSENT:
            return machine.call(method, value, *arguments)
    raise UntraceableError(f"{sym.describe(value)} does not support `{name}` in a trace")
