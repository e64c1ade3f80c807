"""What the agent has done and seen in the running episode of one env."""

import copy
import hashlib
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.capture import Capture
from gpr2p_agents.models.clone.forecasts import Checkpoint
from gpr2p_agents.models.clone.generators import save
from gpr2p_agents.models.clone.simulator import CloneSimulator
from gpr2p_agents.models.unknowns.worlds import observation_key

_MAX_CHOICES = 64  # discrete actions that are tried if the agent's own was not taken


class Move(NamedTuple):
    action: Any
    seen: bytes  # the `observation_key` of the observation that followed


class _Decision(NamedTuple):
    """The env at a decision. It serves only to tell a step from a reset, and no plan sees it."""

    checkpoint: Checkpoint
    seen: bytes
    clock: int | None


class History:
    """Many loops never say that an episode has begun, so this works it out from the env."""

    def __init__(self) -> None:
        self.first = b""  # the `observation_key` of the first observation
        self.moves: list[Move] = []
        self.digest = b""  # of `first` and `moves`
        self.is_complete = True  # False if a clock shows that steps were missed
        self.n_episodes = 0
        self._last: _Decision | None = None
        self._action: Any = None

    def note_action(self, action: Any) -> None:
        self._action = copy.deepcopy(action)

    def add(
        self, capture: Capture, simulator: CloneSimulator, observation: Any, clock: int | None
    ) -> None:
        """Record a decision. `clock` counts the episode's steps, where they are known."""
        checkpoint = Checkpoint(capture, simulator, capture.state)
        now = _Decision(checkpoint, observation_key(observation), clock)
        last, self._last = self._last, now
        if last is None or clock == 0:
            self._begin(now)
        elif clock is not None and last.clock is not None:
            if clock == last.clock + 1 and self._action is not None:
                taken = self._action_between(last, now, simulator)
                self._append(self._action if taken is None else taken, now)
            elif clock != last.clock or now.seen != last.seen:
                self._begin(now)
        elif _is_unmoved(last, now) and _same_state(last.checkpoint, now.checkpoint):
            pass
        elif (taken := self._action_between(last, now, simulator)) is not None:
            self._append(taken, now)
        elif not _is_unmoved(last, now):  # else the user has only edited the env
            self._begin(now)

    def _begin(self, now: _Decision) -> None:
        self.first, self.moves, self.is_complete = now.seen, [], not now.clock
        self.digest = hashlib.blake2b(now.seen, digest_size=16).digest()
        self.n_episodes += 1

    def _append(self, action: Any, now: _Decision) -> None:
        self.moves.append(Move(action, now.seen))
        content = self.digest + observation_key(action) + now.seen
        self.digest = hashlib.blake2b(content, digest_size=16).digest()

    def _action_between(self, last: _Decision, now: _Decision, simulator: CloneSimulator) -> Any:
        """An action whose step leads from `last` to `now`: the agent's if it does. Else None."""
        actions = [] if self._action is None else [self._action]
        space = simulator.layers[0].action_space
        if isinstance(space, gym.spaces.Discrete) and space.n <= _MAX_CHOICES:
            actions += range(int(space.start), int(space.start + space.n))
        return next((x for x in actions if _leads_to(last, x, now, simulator)), None)


def _equal(a: Any, b: Any) -> bool:
    """For the saved states of generators, which may hold arrays."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    return np.array_equal(a, b) if hasattr(a, "shape") else a == b


def _is_unmoved(last: _Decision, now: _Decision) -> bool:
    return last.seen == now.seen and _equal(last.checkpoint.generators, now.checkpoint.generators)


def _same_state(last: Checkpoint, now: Checkpoint) -> bool:
    is_global_same = _equal(last.global_generators, now.global_generators)
    return is_global_same and last.state.values.fingerprint() == now.state.values.fingerprint()


def _leads_to(last: _Decision, action: Any, now: _Decision, simulator: CloneSimulator) -> bool:
    """In hindsight, with the random numbers that the real step has used up by now."""
    try:
        last.checkpoint.restore(simulator)
        observation, _, terminated, truncated = simulator.step(action)
        generators = {slot: save(simulator.generators[slot]) for slot in last.checkpoint.generators}
    except Exception:  # an action that the env forbids
        return False
    finally:
        simulator.release()
    if terminated or truncated or observation_key(observation) != now.seen:
        return False
    return _equal(generators, now.checkpoint.generators)
