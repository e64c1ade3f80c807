"""`container[key]`, for reading and for writing."""

import enum
import operator
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.symbolic import logs
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.array_indexing import (
    get_part,
    position_in,
    set_part,
    slice_cases,
)
from gpr2p_agents.models.traced.symbolic.grids import is_known, known, scalar_of
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge
from gpr2p_agents.models.traced.symbolic.operators import equal
from gpr2p_agents.models.traced.symbolic.picking import pick
from gpr2p_agents.models.traced.symbolic.scalars import call_real
from gpr2p_agents.models.traced.symbolic.sequences import (
    call_special,
    contents_of,
    iterate,
    presence,
    present,
    put,
)


def get_item(machine: Machine, container: Any, key: Any) -> Any:
    return split_subscript(machine, container, key, partial(_get_item, machine))


def set_item(machine: Machine, container: Any, key: Any, value: Any) -> None:
    split_subscript(machine, container, key, partial(_set_item, machine, value=value))


def split_subscript(machine: Machine, container: Any, key: Any, use: Callable[..., Any]) -> Any:
    """The parts of an array's key may be choices too, as those of `np.nonzero` are."""

    def split_parts(container: Any, key: Any) -> Any:
        if type(container) is sym.Array and isinstance(key, tuple):
            return machine.split_all(key, lambda *parts: use(container, parts))
        return use(container, key)

    return machine.split_all([container, key], split_parts)


def look_up(machine: Machine, mapping: sym.Dict, key: Any) -> Any:
    """The dict's value, which is ABSENT where it lacks the key."""
    entries = contents_of(machine, mapping)
    if type(key) in (sym.Array, sym.List):
        machine.fail()
    if is_known(machine, key) and not _varies(key):
        return entries.get(known(machine, key), sym.ABSENT)
    keys, values = list(entries), list(entries.values())
    if not keys:
        return sym.ABSENT
    if type(key) is sym.Number and keys == list(range(len(keys))):
        index = key.node
        found = (index >= 0) & (index < len(keys)) & index.equals(index.apply("floor"))
    else:
        matches = [equal(machine, candidate, key) for candidate in keys]
        index, found = machine.graph.false, machine.graph.any(matches)
        for position, match in enumerate(matches):
            index = match.select(position, index)
    return merge(found, pick(machine, index, values), sym.ABSENT)


def _varies(key: Any) -> bool:
    if isinstance(key, tuple):
        return any(map(_varies, key))
    return type(key) is sym.Number and key.node.varies


def _get_item(machine: Machine, container: Any, key: Any) -> Any:
    if type(container) is sym.Array:
        return get_part(machine, container, key)
    if type(container) is sym.Dict:
        return present(machine, look_up(machine, container, key))
    if type(container) is sym.List:
        part = _get_item(machine, contents_of(machine, container), key)
        return machine.split(part, sym.new_list) if isinstance(key, slice) else part
    if isinstance(container, tuple | range | str | bytes):
        return _get_from_sequence(machine, container, key)
    if type(container) is sym.Log:
        return logs.untracked_part(machine, container, key)
    if logs.is_tail(container):
        return logs.part_of_tail(machine, container, key)
    if type(container) is sym.Tally:
        return logs.entry_of(container)
    if type(container) is sym.Stream and container.array:
        return machine.split(get_part(machine, container.array, key), partial(machine.call, copy))
    if isinstance(container, enum.EnumMeta):
        return call_real(machine, operator.getitem, container, known(machine, key))
    if container is None or (sym.is_number(container) and type(key) is int):
        machine.fail()
    return call_special(machine, container, "__getitem__", key)


def _get_from_sequence(machine: Machine, items: Any, key: Any) -> Any:
    if type(key) is sym.Array:
        key = scalar_of(machine, key)
    if type(key) is sym.Number:
        return pick(machine, position_in(machine, key, len(items)), list(items))
    if isinstance(key, slice) and not is_known(machine, (key.start, key.stop)):
        index, cases = slice_cases(machine, key, len(items))
        return pick(machine, index, [items[case] for case in cases])
    return call_real(machine, operator.getitem, items, known(machine, key))


def _set_item(machine: Machine, container: Any, key: Any, value: Any) -> None:
    if type(container) is sym.Array:
        set_part(machine, container, key, value)
    elif type(container) is sym.List:
        _set_in_list(machine, container, key, value)
    elif type(container) is sym.Dict:
        _set_in_dict(machine, container, key, value)
    elif type(container) is sym.Tally:
        logs.set_entry(machine, container, value)
    elif type(container) is sym.Stream and container.array and sym.is_number(key):
        set_part(machine, container.array, key, value)
    else:
        call_special(machine, container, "__setitem__", key, value)


def _set_in_list(machine: Machine, target: sym.List, key: Any, value: Any) -> None:
    items = list(contents_of(machine, target))
    if type(key) is sym.Number:
        position = position_in(machine, key, len(items))
        items = [merge(position.equals(k), value, item) for k, item in enumerate(items)]
    else:
        value = list(iterate(machine, value)) if isinstance(key, slice) else value
        call_real(machine, operator.setitem, items, known(machine, key), value)
    machine.write(target.cell, tuple(items))


def _set_in_dict(machine: Machine, target: sym.Dict, key: Any, value: Any) -> None:
    entries = dict(contents_of(machine, target))
    if is_known(machine, key):
        put(machine, entries, known(machine, key), value)
    elif _has_been_read(machine, target, key):
        entries = {k: merge(equal(machine, k, key), value, x) for k, x in entries.items()}
    else:
        raise UntraceableError("A dict's keys depend on the state", "Use an array as the table")
    machine.write(target.cell, entries)


def _has_been_read(machine: Machine, target: sym.Dict, key: Any) -> bool:
    """Whether this path has read the key already, as `counts[key] += 1` does."""
    return machine.decide(presence(machine, look_up(machine, target, key))) is True
