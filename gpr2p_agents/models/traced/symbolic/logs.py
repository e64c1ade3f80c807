"""Records that an env keeps as it goes: lists that only grow, and tallies.

A trace leaves them out of the state. If it needs a list's length or its latest items, those alone
become state.
"""

from collections import deque
from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import is_known, known
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.sequences import call_special

KEEP_BOUNDED = "Keep it in an array of one size, or read only its length and its last few items"


class Tail:
    """Stands in for a growing list in the state. Its methods are traced like a user's."""

    def __init__(self, log: list[Any], size: int) -> None:
        self.n_items, self.latest = len(log), deque(log[max(len(log) - size, 0) :], size)

    def append(self, item: Any) -> None:
        self.n_items += 1
        self.latest.append(item)

    def __len__(self) -> int:
        return self.n_items

    def _part(self, key: Any) -> Any:
        return list(self.latest)[key]


def is_tail(value: Any) -> bool:
    return type(value) is sym.Instance and value.cls is Tail


def is_item_of_log(value: Any) -> bool:
    """Whether it was read from a log, so that it may be None or an alias of a state's array."""
    return type(value) is sym.Untracked and value.cell.role is sym.Role.PARAM


def as_log(tail: sym.Instance) -> sym.Log:
    """The whole list behind a tail. The trace does not know its earlier items."""
    assert tail.location is not None
    cell = sym.Cell(role=sym.Role.PARAM, location=tail.location)
    return sym.Log(f"The growing `{tail.location[1]}`", cell)


def part_of_tail(machine: Machine, tail: sym.Instance, key: Any) -> Any:
    depth = depth_of(machine, key)
    size = sym.options_of(machine.graph, machine.read(tail.cell("latest")))[0][1].maxlen
    if depth is None or depth > size:
        return untracked_part(machine, as_log(tail), key)
    return call_special(machine, tail, "_part", key)


def untracked_part(machine: Machine, log: sym.Log, key: Any) -> Any:
    """`log[key]`. Asks the next pass to keep as many last items as the key needs."""
    location = log.cell.location if log.cell.role is sym.Role.PARAM else None
    if location and (depth := depth_of(machine, key)) is not None:
        machine.ask_for_tail(location, depth)
    return sym.Untracked(log.description, log.cell)


def depth_of(machine: Machine, key: Any) -> int | None:
    """How many of a list's last items the key needs; None unless it counts from the end."""
    if not isinstance(key, slice):
        ends = [key]
    elif key.step is None:
        ends = [key.start] if key.stop is None else [key.start, key.stop]
    else:
        return None
    if not all(sym.is_number(end) and is_known(machine, end) for end in ends):
        return None
    ends = [known(machine, end) for end in ends]
    return -int(min(ends)) if max(ends) < 0 else None


def entry_of(tally: sym.Tally) -> sym.Untracked:
    """`tally[key]`, which makes the entry if there is none."""
    cls = sym.Log if tally.holds_lists else sym.Untracked
    return cls(tally.description, tally.cell)


def set_entry(machine: Machine, tally: sym.Tally, value: Any) -> None:
    is_plain = type(value) is sym.Untracked or sym.is_number(value) or sym.is_constant(value)
    if tally.holds_lists or not is_plain:
        raise UntraceableError(f"{tally.description} is given an object", "Use a plain dict")
    machine.note_change(tally.cell)


def holds_tallies(real: Any) -> bool:
    """Whether a `defaultdict` or `Counter` holds only numbers or only lists, as a tally must."""
    factory = getattr(real, "default_factory", int)
    if factory is list:
        return all(type(value) is list for value in real.values())
    return factory in (int, float) and all(map(sym.is_number, real.values()))
