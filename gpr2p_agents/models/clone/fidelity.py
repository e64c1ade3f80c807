"""Tests a clone by replaying actions in it."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.errors import Gpr2pError
from gpr2p_agents.models.clone.engines.base import Engine, blind_spots, caveat_of
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError
from gpr2p_agents.models.clone.simulator import CloneSimulator, State


@dataclass(frozen=True)
class Replay:
    error: float  # the largest difference in an observation, a reward or an end flag
    stochastic: bool
    visited: list[tuple[State, Any]]  # each step's state, with its observation
    caveat: str | None  # an engine's known limit, if that explains every difference


def difference(a: Any, b: Any) -> float:
    """The largest absolute difference between two nested values; infinite if their forms differ."""
    if isinstance(a, Mapping) or isinstance(b, Mapping):
        if not (isinstance(a, Mapping) and isinstance(b, Mapping) and a.keys() == b.keys()):
            return np.inf
        return max((difference(a[key], b[key]) for key in a), default=0.0)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return max(map(difference, a, b), default=0.0) if len(a) == len(b) else np.inf
    try:
        x, y = np.asarray(a, np.float64), np.asarray(b, np.float64)
    except (TypeError, ValueError):
        if dataclasses.is_dataclass(a) or type(a).__eq__ is object.__eq__:
            return difference(getattr(a, "__dict__", {}), getattr(b, "__dict__", {}))
        return 0.0 if np.array_equal(a, b) else np.inf
    if x.shape != y.shape:
        return np.inf
    differs = (x != y) & ~(np.isnan(x) & np.isnan(y))
    if not differs.any():
        return 0.0
    return float(np.nan_to_num(np.abs(x[differs] - y[differs]), nan=np.inf, posinf=np.inf).max())


def replay(simulator: CloneSimulator, root: State, actions: list[Any]) -> Replay:
    """Step straight through `actions`, then take each step again from its snapshot, last first.

    State that a snapshot misses is then left over from a later step, and shows as a difference.
    An episode that ends starts again from the root.
    """
    steps, visited, stochastic = [], [], False
    try:
        state, ended = root, True
        for seed, action in enumerate(actions):
            if ended:
                simulator.restore(state := root, seed)
            else:
                simulator.reseed(seed)
            action = simulator.allowed(action, seed)
            if ended := action is None:
                continue
            outcome = copy.deepcopy(simulator.step(action))
            stochastic = stochastic or simulator.drew()
            steps.append((state, seed, action, outcome))
            state, ended = simulator.snapshot(), outcome[2] or outcome[3]
            visited.append((state, outcome[0]))
        error, caveats = 0.0, []
        for state, seed, action, outcome in reversed(steps):
            simulator.restore(state, seed)
            if gap := difference(simulator.step(action), outcome):
                error = max(error, gap)
                caveats.append(caveat_of(simulator.engines))
            elif not stochastic:  # It may have a generator that only its `reseed` hook knows.
                simulator.restore(state, seed + len(steps))
                stochastic = difference(simulator.step(action), outcome) > 0
    except (AttributeError, TypeError, AssertionError) as cause:
        if steps or isinstance(cause, Gpr2pError):
            raise
        # A missing or None attribute raises these three. Any other error is the env's own.
        raise CloneError(
            f"The first step in a copy of the env failed with {cause!r}. Reset the env before "
            "planning, or bind the one you are stepping with `agent.set_env(env)`. If the env "
            f"itself steps well, it cannot be copied: {USE_HOOKS}."
        ) from cause
    finally:
        simulator.release()
    return Replay(error, stochastic, visited, caveats[0] if caveats and all(caveats) else None)


def replay_error(error: float, engines: list[Engine]) -> CloneError:
    return CloneError(
        "The env cannot be cloned faithfully: the same step from the same restored state differs "
        f"by {error:.3g}. It depends on something outside its attributes, such as a global or "
        "class variable, a clock, a native simulator or a random generator of its own. Keep its "
        f"state in attributes and draw from `self.np_random`, or {USE_HOOKS}."
        + blind_spots(engines)
    )
