"""Reads again all that a trace has read from its env, and checks that the trace still holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.symbolic.values import Location

Spot = tuple[Location, bool]
"""The arrays within an attribute, or else its other containers."""


@dataclass
class Reading:
    inputs: np.ndarray  # the numbers that no step changes
    state: np.ndarray
    objects: list[Any] = field(default_factory=list)  # one for each read
    mutables: list[tuple[Location | None, Any]] = field(default_factory=list)


Accept = Callable[[Any, Reading], bool]
"""Says whether a value is as the trace assumes, and notes its numbers."""


class Read(NamedTuple):
    parent: int  # the place of an earlier read; 0 is the env
    fetch: Callable[[Any, Any], Any]  # of the parent's object and the key
    key: Any
    accept: Accept


@dataclass(frozen=True)
class Reader:
    reads: list[Read]
    n_inputs: int
    state_size: int
    changed_in_place: frozenset[Spot]

    def read(self, env: Any) -> Reading | None:
        """None if the env is no longer built as it was when it was traced."""
        reading = Reading(np.empty(self.n_inputs), np.zeros(self.state_size), [env])
        objects = reading.objects
        for parent, fetch, key, accept in self.reads:
            value = fetch(objects[parent], key)
            if not accept(value, reading):
                return None
            objects.append(value)
        return None if self._has_aliases(reading) else reading

    def _has_aliases(self, reading: Reading) -> bool:
        """Whether a change in place would reach something that the trace holds to be separate."""
        instances = [id(x) for location, x in reading.mutables if location is None]
        if len(set(instances)) < len(instances):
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
