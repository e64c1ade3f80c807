"""Tells a repeated call from an env that has moved on, and gives the same observation again.

With `deterministic=True` the first must give the same action. The second must not, or an agent at
a wall would repeat one failed search for ever.
"""

import enum
from collections.abc import Hashable
from typing import Any, NamedTuple

import gymnasium as gym

_REMEMBERED = 1024  # observations of one episode


class Step(NamedTuple):
    """The `state` that `predict` hands to a caller who tracks episodes, as SB3's loops do."""

    number: int


class Clock(NamedTuple):
    """All signs that an env has moved on. Each is None where it cannot be read."""

    elapsed: int | None  # by its TimeLimit
    step: int | None  # by the caller
    fingerprint: Hashable  # by the model


class Motion(enum.Enum):
    """What has become of the env since the last call."""

    NONE = enum.auto()
    ONWARD = enum.auto()  # within the episode
    RESET = enum.auto()
    UNKNOWN = enum.auto()  # it has changed, and no clock says how


class Sighting(NamedTuple):
    motion: Motion
    is_repeat: bool  # of the last call
    earlier: int  # steps of this episode that gave the same observation


class Sightings:
    """The observations that one env has given in its running episode."""

    def __init__(self) -> None:
        self._earlier: dict[bytes, tuple[int, Clock]] = {}
        self._last: tuple[bytes, Clock] | None = None

    def add(self, observation: bytes, clock: Clock, episode_start: bool) -> Sighting:
        last, self._last = self._last, (observation, clock)
        motion = Motion.RESET if episode_start or last is None else _motion(last, self._last)
        if motion is Motion.RESET:
            self._earlier.clear()
        count, then = self._earlier.pop(observation, (0, clock))
        count += then != clock
        self._earlier[observation] = count, clock
        if len(self._earlier) > _REMEMBERED:
            del self._earlier[next(iter(self._earlier))]
        return Sighting(motion, is_repeat=last == self._last, earlier=count)


def _motion(before: tuple[bytes, Clock], now: tuple[bytes, Clock]) -> Motion:
    old, new = before[1], now[1]
    pairs = (old.elapsed, new.elapsed), (old.step, new.step)
    ticks = [b - a for a, b in pairs if a is not None and b is not None]
    if any(tick < 0 for tick in ticks):
        return Motion.RESET
    if any(ticks):
        return Motion.ONWARD
    return Motion.NONE if before == now else Motion.UNKNOWN


def member_of(env: Any, index: int) -> gym.Env | None:
    """The env itself, or row `index` of a vector env whose members are within reach."""
    if isinstance(env, gym.Env):
        return env
    members = vars(getattr(env, "unwrapped", env)).get("envs", ())
    return members[index] if index < len(members) else None


def time_limit_of(env: Any, index: int) -> gym.wrappers.TimeLimit | None:
    env = member_of(env, index)
    while isinstance(env, gym.Wrapper) and not isinstance(env, gym.wrappers.TimeLimit):
        env = env.env
    return env if isinstance(env, gym.wrappers.TimeLimit) else None
