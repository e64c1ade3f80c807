"""Reads again all that a trace has read from its env, and checks that the trace still holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.symbolic import values as sym

Contents = tuple[sym.Location, bool]
"""An attribute, and whether its arrays are meant (True) or its other containers (False)."""


@dataclass
class Reading:
    inputs: np.ndarray  # the numbers that no step changes
    state: np.ndarray
    objects: list[Any] = field(default_factory=list)  # one for each read
    mutables: list[tuple[sym.Location | None, Any]] = field(default_factory=list)
    logs: list[Any] = field(default_factory=list)  # lists that grow unseen by the trace


Accept = Callable[[Any, Reading], bool]
"""Says whether a value is as the trace assumes, and notes its numbers."""


class Read(NamedTuple):
    parent: int  # the place of an earlier read; 0 is the env
    fetch: Callable[[Any, Any], Any]  # of the parent's object and the key
    key: Any
    accept: Accept
    table: str | None = None  # the attribute, if it is a table that the trace takes to be constant


@dataclass(frozen=True)
class Reader:
    reads: list[Read]
    input_names: list[str]  # the attribute that holds each input; empty for a module or a class
    state_size: int
    changed_in_place: frozenset[Contents]
    needs_c_order: bool  # of arrays in memory, which decides whether `reshape` gives a view

    def read(self, env: Any) -> Reading | None:
        """None if the env is no longer built as it was when it was traced."""
        reading = Reading(np.empty(len(self.input_names)), np.zeros(self.state_size), [env])
        if self._first_mismatch(reading) or self._has_aliases(reading):
            return None
        arrays = (x for _, x in reading.mutables if type(x) is np.ndarray and x.ndim > 1)
        is_in_order = not self.needs_c_order or all(x.flags.c_contiguous for x in arrays)
        return reading if is_in_order else None

    def changes(self, env: Any, inputs: np.ndarray) -> set[str]:
        """The attributes whose numbers differ from `inputs`, up to the first read that fails."""
        reading = Reading(inputs.copy(), np.zeros(self.state_size), [env])
        mismatch = self._first_mismatch(reading)
        changed = np.flatnonzero(reading.inputs.view(np.int64) != inputs.view(np.int64))
        names = {self.input_names[k] for k in changed}
        return names | {mismatch.table} if mismatch and mismatch.table is not None else names

    def _first_mismatch(self, reading: Reading) -> Read | None:
        objects = reading.objects
        for read in self.reads:
            value = read.fetch(objects[read.parent], read.key)
            if not read.accept(value, reading):
                return read
            objects.append(value)
        return None

    def _has_aliases(self, reading: Reading) -> bool:
        """Whether a change in place would also reach an object that is traced separately."""
        instances = [id(x) for location, x in reading.mutables if location is None]
        if len(set(instances)) < len(instances):
            return True
        if reading.logs and {*map(id, reading.logs)} & {id(x) for _, x in reading.mutables}:
            return True
        for k, (location, changed) in enumerate(reading.mutables):
            if (location, type(changed) is np.ndarray) in self.changed_in_place:
                others = reading.mutables[:k] + reading.mutables[k + 1 :]
                if any(_overlap(changed, other) for _, other in others):
                    return True
        return False


def _overlap(a: Any, b: Any) -> bool:
    if type(a) is np.ndarray and type(b) is np.ndarray:
        return np.may_share_memory(a, b)
    return a is b
