"""Lists, deques, sets, tuples and dicts."""

import itertools
import operator
from collections import OrderedDict, deque
from functools import partial
from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.rules.builtin import shallow_copy, sort
from gpr2p_agents.models.traced.rules.registry import rule
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.array_indexing import position_in
from gpr2p_agents.models.traced.symbolic.grids import is_known, known
from gpr2p_agents.models.traced.symbolic.indexing import look_up, set_item
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge
from gpr2p_agents.models.traced.symbolic.operators import contains, equal
from gpr2p_agents.models.traced.symbolic.picking import pick
from gpr2p_agents.models.traced.symbolic.scalars import call_real, node_of
from gpr2p_agents.models.traced.symbolic.sequences import (
    contents_of,
    iterate,
    keys_of,
    or_else,
    present,
    put,
    truth,
)

_EDITS = "appendleft clear extend extendleft insert pop popleft reverse rotate"

rule(list.copy, deque.copy, dict.copy)(shallow_copy)
rule(dict.keys)(keys_of)
rule(list)(lambda machine, items=(): sym.new_list(iterate(machine, items)))
rule(tuple)(lambda machine, items=(): tuple(iterate(machine, items)))
rule(slice)(lambda machine, *ends: slice(*ends))


@rule(set, frozenset)
def _set(machine: Machine, items: Any = ()) -> frozenset[Any]:
    return frozenset(known(machine, tuple(iterate(machine, items))))


@rule(deque)
def _deque(machine: Machine, iterable: Any = (), maxlen: Any = None) -> sym.List:
    items = deque(iterate(machine, iterable), known(machine, maxlen))
    return sym.List(sym.Cell(tuple(items)), deque, items.maxlen)


def _edit(name: str, machine: Machine, target: sym.List, *arguments: Any) -> Any:
    """Apply a method that never looks into the items to a real container of them."""
    items = contents_of(machine, target)
    if name == "pop" and not is_known(machine, arguments):
        position = position_in(machine, arguments[0], len(items))
        _drop(machine, target, position)
        return pick(machine, position, items)
    real = list(items) if target.cls is list else deque(items, target.maxlen)
    if name in ("pop", "rotate", "insert"):
        arguments = (*known(machine, arguments[:1]), *arguments[1:])
    elif name in ("extend", "extendleft"):
        arguments = (list(iterate(machine, *arguments)),)
    result = call_real(machine, getattr(real, name), *arguments)
    machine.write(target.cell, tuple(real))
    return result


for _name in _EDITS.split():
    rule(*(getattr(x, _name) for x in (list, deque) if hasattr(x, _name)))(partial(_edit, _name))


@rule(list.append, deque.append, takes_choices=True)
def _append(machine: Machine, target: sym.List, item: Any) -> None:
    if target.cell.role is sym.Role.PARAM:
        # A log that no step reads stays out of the state. If one does, it is traced again as state.
        machine.note_change(target.cell)
    else:
        machine.split_all([target], lambda _: _edit("append", machine, target, item))


@rule(list.sort)
def _sort(machine: Machine, target: sym.List, **keywords: Any) -> None:
    machine.write(target.cell, sort(machine, target, **keywords).cell.initial)


@rule(list.count, tuple.count, deque.count)
def _count(machine: Machine, items: Any, wanted: Any) -> Any:
    matches = (equal(machine, item, wanted) for item in iterate(machine, items))
    return sym.number(sum(matches, machine.graph.false), int)


@rule(list.index, tuple.index, deque.index)
def _index(machine: Machine, items: Any, wanted: Any) -> Any:
    matches = [equal(machine, item, wanted) for item in iterate(machine, items)]
    machine.fail_if(~machine.graph.any(matches))
    index = machine.graph.false
    for position in reversed(range(len(matches))):
        index = matches[position].select(position, index)
    return sym.number(index, int)


def _drop(machine: Machine, target: sym.List, position: Node) -> None:
    pairs = enumerate(itertools.pairwise(contents_of(machine, target)))
    machine.write(target.cell, tuple(merge(position > k, own, after) for k, (own, after) in pairs))


@rule(list.remove, deque.remove, set.remove)
def _remove(machine: Machine, target: sym.List, item: Any) -> None:
    if not contents_of(machine, target):
        machine.fail()
    _drop(machine, target, node_of(machine, _index(machine, target, item)))


@rule(set.discard)
def _discard(machine: Machine, target: sym.List, item: Any) -> None:
    is_there = truth(machine, contains(machine, target, item))
    machine.branch(is_there, partial(_remove, machine, target, item), lambda: None)


@rule(set.add)
def _add(machine: Machine, target: sym.List, item: Any) -> None:
    if target.cell.role is not sym.Role.PARAM:
        raise UntraceableError("A set that the step reads grows", "Use an array of booleans")
    machine.note_change(target.cell)


@rule(operator.delitem)
def _delete(machine: Machine, target: Any, key: Any) -> None:
    if type(target) is sym.Dict:
        _pop(machine, target, key)
    elif type(key) is sym.Number:
        _edit("pop", machine, target, key)
    else:
        items = list(contents_of(machine, target))
        call_real(machine, operator.delitem, items, known(machine, key))
        machine.write(target.cell, tuple(items))


def _new_dict(cls: type, machine: Machine, *source: Any, **keywords: Any) -> sym.Dict:
    result = sym.Dict(sym.Cell({}), cls)
    update(machine, result, *source, **keywords)
    return result


rule(dict)(partial(_new_dict, dict))
rule(OrderedDict)(partial(_new_dict, OrderedDict))


@rule(dict.update)
def update(machine: Machine, target: sym.Dict, source: Any = (), /, **keywords: Any) -> None:
    entries = dict(contents_of(machine, target))
    if type(source) is sym.Dict:
        for key, value in contents_of(machine, source).items():
            put(machine, entries, key, or_else(machine, value, entries.get(key, sym.ABSENT)))
    else:
        pairs = [tuple(iterate(machine, pair)) for pair in iterate(machine, source)]
        for key, value in pairs:
            put(machine, entries, known(machine, key), value)
    for key, value in keywords.items():
        put(machine, entries, key, value)
    machine.write(target.cell, entries)


@rule(dict.get)
def _get(machine: Machine, mapping: sym.Dict, key: Any, default: Any = None) -> Any:
    return or_else(machine, look_up(machine, mapping, key), default)


@rule(dict.pop)
def _pop(machine: Machine, mapping: sym.Dict, key: Any, default: Any = sym.ABSENT) -> Any:
    value = present(machine, _get(machine, mapping, key, default))
    entries = dict(contents_of(machine, mapping))
    entries.pop(known(machine, key), None)
    machine.write(mapping.cell, entries)
    return value


@rule(dict.setdefault)
def _set_default(machine: Machine, mapping: sym.Dict, key: Any, default: Any = None) -> Any:
    value = _get(machine, mapping, key, default)
    set_item(machine, mapping, key, value)
    return value


@rule(dict.items)
def _items(machine: Machine, mapping: sym.Dict) -> sym.Stream:
    def pairs() -> Any:
        for key in keys_of(machine, mapping):
            yield key, present(machine, look_up(machine, mapping, key))

    return sym.Stream(pairs())


@rule(dict.values)
def _values(machine: Machine, mapping: sym.Dict) -> sym.Stream:
    return sym.Stream(value for _, value in iterate(machine, _items(machine, mapping)))
