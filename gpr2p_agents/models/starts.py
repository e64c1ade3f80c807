"""Fresh start states for episodes of the agent's own, from a private copy of the env."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpr2p_agents.errors import InputError
from gpr2p_agents.models.clone import CloneError, CloneModel, layers, vec_envs
from gpr2p_agents.models.clone.masks import count_flags
from gpr2p_agents.models.clone.shared import Code
from gpr2p_agents.models.copies import PrivateCopy, first_env, reset
from gpr2p_agents.models.roots import Roots
from gpr2p_agents.models.surroundings import Surroundings
from gpr2p_agents.models.unknowns.model import ResampledModel, draw
from gpr2p_agents.repeats import time_limit_of
from gpr2p_agents.search.protocols import SimulatedModel, Simulator


class Start(NamedTuple):
    state: Any  # an ordinary root state, never a `Belief`
    observation: Any
    mask: np.ndarray | None
    factory: Callable[[], Simulator]  # the same object for as long as resets build the env alike
    step_limit: int | None  # of the env's TimeLimit


class Starts:
    """Changes neither the env, which need not have been reset, nor the global generators.

    A model that reads the env gets states of a trace or a clone of the copy, after its resample
    hook if it has one. Any other model gets its root of the reset's observation.
    """

    def __init__(self, model: SimulatedModel, env: Any) -> None:
        limit = time_limit_of(env, 0)
        self._model, self.step_limit = model, limit._max_episode_steps if limit else None
        self._hook = model.hook if isinstance(model, ResampledModel) else None
        self._reads_env = hasattr(model, "fingerprint")
        self._copy: PrivateCopy | None = None
        try:
            _refuse_vector_wrappers(env)
            self._copy = PrivateCopy(first_env(env))
            self._env, self._surroundings = self._copy.env, self._copy.surroundings
        except CloneError as refusal:
            if self._reads_env:
                raise
            classes, none = tuple(map(type, layers.chain(env))), frozenset[str]()
            code = Code(classes, (), names=none, exempt=none, scratch=none, own_simulators=True)
            self._surroundings = Surroundings(code)
            with self._surroundings.borrowed():
                self._env = _made_anew(env, refusal)
        self._clone = CloneModel(self._env)
        traces = getattr(model, "traces", not isinstance(model, CloneModel))
        self._roots, self._is_checked = Roots(self._clone, traces), False

    @property
    def is_random(self) -> bool:
        """Whether a step from the last start is known to draw random numbers."""
        return self._roots.is_random if self._reads_env else self._model.stochastic

    def draw(self, seed: int) -> Start:
        """The start that `env.reset(seed=seed)` would give."""
        with self._surroundings.borrowed():
            self._surroundings.reseed(seed)
            if self._copy is not None:
                self._copy.rewind(seed)
            observation, mask = reset(self._env, seed, count_flags(self._env.action_space))
            if self._reads_env:
                state, factory = self._state(observation, mask, seed), self._roots.factory
            else:
                state, factory = self._model.root(observation), self._model.factory
        return Start(state, observation, mask, factory, self.step_limit)

    def fall_back(self) -> bool:
        """Give up the trace of the last start, whose step has failed. False if it had none."""
        return self._roots.fall_back()

    def confirm(self, seed: int, episodes: Sequence[np.ndarray]) -> bool:
        """Whether the clone agrees with the trace on these flat actions (T, D) from a start.

        If not, later starts are for the clone or a better trace.
        """
        if self._roots.trace is None:
            return True
        self.draw(seed)
        if self._roots.trace is None:
            return False
        with self._surroundings.borrowed():
            self._clone.capture(0)  # Undoing the reset may have changed what the env shares.
            return self._roots.confirm(episodes, 0, is_new_episode=True)

    def stepping(self, seed: int) -> AbstractContextManager[Any]:
        """Refuses an env whose step changes what it shares, since episodes would not be alike."""
        is_clone = self._reads_env and self._roots.trace is None
        return self._roots.surroundings.protected(seed) if is_clone else nullcontext()

    def protected(self) -> AbstractContextManager[Any]:
        """Around steps from these starts: undoes their changes to what the real env shares."""
        return self._surroundings.borrowed()

    def _state(self, observation: Any, mask: np.ndarray | None, seed: int) -> Any:
        is_first = not self._is_checked
        if is_first:
            self._clone.allow(mask)
            self._clone.root(observation)
        state = self._roots.capture(0).state
        if self._hook is not None:
            rng = np.random.default_rng([seed, 1])  # The reset has used the stream of `seed`.
            (state,) = draw(self._roots, state, self._hook, rng, 1, check_hook=is_first)
        self._is_checked = True
        return self._roots.convert([state._replace(mask=mask)], 0)[0]


def _refuse_vector_wrappers(env: Any) -> None:
    if vec_envs.is_vec_env(env) and (wrappers := vec_envs.unwrap(env)[1]):
        raise InputError(
            f"A copy of one env cannot be reset through {type(wrappers[0]).__name__}. Wrap each "
            "env in its Gymnasium equivalent instead."
        )


def _made_anew(env: Any, refusal: CloneError) -> gym.Env:
    """An env that cannot be copied is a common reason to bring one's own model."""
    if not isinstance(env, gym.Env) or env.spec is None:
        raise InputError(
            "Start states come from a private copy of the env. Make the env with gym.make, so "
            f"that another can be made, or let it be copied: {refusal}"
        ) from None
    return gym.make(env.spec)
