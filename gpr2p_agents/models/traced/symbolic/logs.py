"""Records that an env keeps as it goes: lists that only grow, and tallies.

A trace leaves them out of the state. If it needs a list's length or its latest items, those alone
become state.
"""

from collections import deque
from typing import Any

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.symbolic.grids import is_known, known
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.sequences import call_special
from gpr2p_agents.models.traced.symbolic.values import (
    Cell,
    Instance,
    Log,
    Role,
    Tally,
    Untracked,
    is_constant,
    is_number,
    options_of,
)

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
    return type(value) is Instance and value.cls is Tail


def is_item_of_log(value: Any) -> bool:
    """Whether it was read from a log, so that it may be None or an alias of a state's array."""
    return type(value) is Untracked and value.cell.role is Role.PARAM


def as_log(tail: Instance) -> Log:
    """The whole list behind a tail. The trace does not know its earlier items."""
    assert tail.location is not None
    return Log(f"The growing `{tail.location[1]}`", Cell(role=Role.PARAM, location=tail.location))


def part_of_tail(machine: Machine, tail: Instance, key: Any) -> Any:
    depth = depth_of(machine, key)
    size = options_of(machine.graph, machine.read(tail.cell("latest")))[0][1].maxlen
    if depth is None or depth > size:
        return untracked_part(machine, as_log(tail), key)
    return call_special(machine, tail, "_part", key)


def untracked_part(machine: Machine, log: Log, key: Any) -> Any:
    """`log[key]`. Notes how long a tail would have given its value."""
    location = log.cell.location if log.cell.role is Role.PARAM else None
    if location and (depth := depth_of(machine, key)) is not None:
        machine.ask_for_tail(location, depth)
    return Untracked(log.description, log.cell)


def depth_of(machine: Machine, key: Any) -> int | None:
    """How many of a list's last items the key needs; None unless it counts from the end."""
    if not isinstance(key, slice):
        ends = [key]
    elif key.step is None:
        ends = [key.start] if key.stop is None else [key.start, key.stop]
    else:
        return None
    if not all(is_number(end) and is_known(machine, end) for end in ends):
        return None
    ends = [known(machine, end) for end in ends]
    return -int(min(ends)) if max(ends) < 0 else None


def entry_of(tally: Tally) -> Untracked:
    """`tally[key]`, which makes the entry if there is none."""
    cls = Log if tally.holds_lists else Untracked
    return cls(tally.description, tally.cell)


def set_entry(machine: Machine, tally: Tally, value: Any) -> None:
    is_plain = type(value) is Untracked or is_number(value) or is_constant(value)
    if tally.holds_lists or not is_plain:
        raise UntraceableError(f"{tally.description} is given an object", "Use a plain dict")
    machine.note_change(tally.cell)


def holds_tallies(real: Any) -> bool:
    """Whether a `defaultdict` or `Counter` holds only numbers or only lists, as a tally must."""
    factory = getattr(real, "default_factory", int)
    if factory is list:
        return all(type(value) is list for value in real.values())
    return factory in (int, float) and all(map(is_number, real.values()))
