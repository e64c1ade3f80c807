"""Episodes of a private copy of an env, each decided by a tape of random numbers."""

import copy
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.masks import allowed, count_flags, sample_actions
from gpr2p_agents.models.clone.members import mutables_in
from gpr2p_agents.models.copies import PrivateCopy, reset
from gpr2p_agents.models.unknowns.tapes import SEED, SOURCES, TapePlayer
from gpr2p_agents.spaces import numbers_in

Attributes = dict[tuple[int, str], Any]
"""Values by the number of their layer and their name."""

N_ACTIONS = 64  # sampled once; an action is named by its place among them
_WAITING_FACTOR = 4  # A busy machine should not end the check, but an env that sleeps must.


class World(NamedTuple):
    """The start of an episode: the random numbers of its reset and steps, and its actions."""

    tape: np.ndarray
    actions: tuple[int, ...]


class OutOfTime(BaseException):
    """It is no `Exception`, so that it is not taken for one of the env's."""


class Worlds:
    def __init__(self, env: gym.Env, seconds: float) -> None:
        self._copy = PrivateCopy(env)
        self._simulator, self.is_native = self._copy.simulator, self._copy.is_native
        self.surroundings = self._copy.surroundings
        self._actions = sample_actions(env.action_space, N_ACTIONS)
        self._n_flags = count_flags(env.action_space)
        self._mask: np.ndarray | None = None
        self.player = TapePlayer()
        self.sources: Iterable[int] = SOURCES  # those that have to be loaded
        self.passes_seed = False  # for a reset that makes generators which take no tape
        self.has_ended = False
        self._deadline = time.thread_time() + seconds
        self._waiting_deadline = time.monotonic() + _WAITING_FACTOR * seconds

    def play(self, world: World) -> list[bytes]:
        """Play it. Gives all that the agent would have been shown."""
        self._check_deadline()
        seed = int(world.tape[SEED])
        self._copy.rewind(seed)
        for layer in self._simulator.layers:
            self.player.connect(vars(layer))
        self.player.load(world.tape, self.sources)
        given_seed = seed if self.passes_seed else None
        observation, self._mask = reset(self._copy.env, given_seed, self._n_flags)
        shown, self.has_ended = [self._shown(observation)], False
        for action in world.actions:
            if not self.has_ended:
                observation, reward = self._step(action)
                shown += [self._shown(observation), repr((reward, self.has_ended)).encode()]
        return shown

    def used(self, world: World) -> np.ndarray:
        """The places of the tape that the world just played has read."""
        places = self.player.used(world.tape)
        return np.append(places, SEED) if self.passes_seed or self._simulator.drew() else places

    def attributes(self) -> Attributes:
        """Those of the present state. They stay as they are when another world is played."""
        found = {
            (number, name): value
            for number, layer in enumerate(self._simulator.layers)
            for name, value in vars(layer).items()
            if name != "_np_random_seed"
        }
        if not self.is_native:
            return found
        plain = {key: value for key, value in found.items() if _is_plain(value)}
        return copy.deepcopy(plain)

    def assign(self, attributes: Attributes) -> None:
        for (number, name), value in attributes.items():
            vars(self._simulator.layers[number])[name] = value

    def rewards(self, actions: Iterable[int], noise: np.ndarray) -> list[float]:
        """Go on from the present state, with another tape."""
        self._simulator.reseed(int(noise[SEED]))
        self.player.load(noise)
        rewards = []
        for action in actions:
            if self.has_ended:
                break
            rewards.append(self._step(action)[1])
        return rewards

    def _step(self, number: int) -> tuple[Any, float]:
        self._check_deadline()
        action = allowed(self._actions[number], self._copy.env.action_space, self._mask, number)
        if action is None:
            self.has_ended = True
            return None, 0.0
        observation, reward, terminated, truncated = self._simulator.step(action)
        self._mask, self.has_ended = self._simulator.action_mask(), terminated or truncated
        return observation, reward

    def _check_deadline(self) -> None:
        if time.thread_time() > self._deadline or time.monotonic() > self._waiting_deadline:
            raise OutOfTime

    def _shown(self, observation: Any) -> bytes:
        return observation_key(observation) + (b"" if self._mask is None else self._mask.tobytes())


def _is_plain(value: Any) -> bool:
    """Whether it is only data. A handle on a physics engine means nothing in another world."""
    try:
        return mutables_in(value) is not None
    except AttributeError:  # SWIG's pointers have a class without a module.
        return False


def observation_key(observation: Any) -> bytes:
    """Equal for equal observations, whatever the types of their numbers."""
    return numbers_in(observation).tobytes() + "\0".join(_texts_in(observation)).encode()


def _texts_in(observation: Any) -> list[str]:
    if isinstance(observation, dict):
        observation = tuple(observation[key] for key in sorted(observation, key=str))
    if isinstance(observation, tuple):
        return [text for part in observation for text in _texts_in(part)]
    if isinstance(observation, np.ndarray) and observation.dtype.kind == "U":
        return observation.ravel().tolist()
    return [observation] if isinstance(observation, str) else []
