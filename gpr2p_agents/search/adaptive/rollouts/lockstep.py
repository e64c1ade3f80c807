"""Plays all rollouts together, step by step, so that the user's network gets whole batches."""

import copy
from typing import Any

import numpy as np

from gpr2p_agents.actions import flat_action
from gpr2p_agents.jit import Entry
from gpr2p_agents.search.adaptive.rollouts.batch import (
    Rollouts,
    States,
    Trajectories,
    feature_stride,
)
from gpr2p_agents.search.adaptive.rollouts.control import Scratch, steer
from gpr2p_agents.search.adaptive.rollouts.stepwise import (
    member_maker,
    read_features,
    read_mask,
)
from gpr2p_agents.search.hooks import BatchedHook, checked_value
from gpr2p_agents.search.layout import conform_rows, make_layout
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED, BatchedSimulators
from gpr2p_agents.spaces import numbers_in


class LockstepEngine:
    drew = False  # each step of a rollout is restored anew, so the model must know beforehand

    def __init__(self, recipe: Recipe) -> None:
        self._space, self._policy, self._value = recipe.action_space, recipe.policy, recipe.value
        factory = recipe.factory
        self._model: _ArrayRows | _SimulatedRows = (
            _ArrayRows(factory)
            if isinstance(factory, BatchedSimulators)
            else _SimulatedRows(recipe)
        )
        self.starts, self._steer = self._model.starts, Entry(steer)

    def play(self, rollouts: Rollouts) -> Trajectories:
        played, control, size = Trajectories.blank(rollouts), rollouts.control, len(rollouts.seeds)
        scratch = Scratch.of(control, size, has_advice=self._policy is not None)
        last, observations = played.last, self._model.observations
        running = np.arange(size)
        rows: Any = slice(None)  # the same, but a slice for as long as all are running
        for t in range(rollouts.depth):
            if self._policy is not None and t >= control.handover:
                scratch.advice[rows] = self._advice(observations(last.data[rows]))
            self._steer(control, scratch, played, running, t)
            actions, seeds = played.actions[rows, t], rollouts.seeds[rows]
            if rollouts.pushes.size:
                actions = conform_rows(
                    control.layout, actions + rollouts.pushes[rows, t], last.masks[rows]
                )
            rewards, ends = self._model.step(last, rows, actions, seeds, t)
            played.rewards[rows, t], played.lengths[rows] = rewards, t + 1
            if ends.any() or rewards.min() == -np.inf:
                played.ends[rows] = np.where(rewards == -np.inf, TERMINATED, ends)
                rows = running = np.flatnonzero(played.ends == RUNNING)
                if not len(rows):
                    break
        if rollouts.record:
            played.features[np.arange(size), played.lengths] = last.features
        valued = np.flatnonzero(played.ends != TERMINATED)
        if self._value is not None and len(valued):
            played.tails[valued] = self._values(observations(last.data[valued]))
        return played

    def _advice(self, observations: Any) -> Any:
        policy: Any = self._policy
        if isinstance(policy, BatchedHook):
            return policy.batch(observations)
        return [flat_action(policy(x), self._space, "rollout_policy") for x in observations]

    def _values(self, observations: Any) -> Any:
        value: Any = self._value
        if isinstance(value, BatchedHook):
            return value.batch(observations)
        return [checked_value(value(x)) for x in observations]


class _ArrayRows:
    """The rows of a model that steps whole batches itself. Its states are their own features."""

    def __init__(self, model: BatchedSimulators) -> None:
        self._model, self.observations = model, model.observations

    def starts(self, state: Any, observation: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        return state, np.array(state, float), np.zeros(0)

    def step(
        self, states: States, rows: Any, actions: np.ndarray, seeds: np.ndarray, t: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance these rows of `states` in place. Gives their rewards and ends."""
        if t == 0:
            self._rng, states.masks[:] = self._model.new_rng(int(seeds[0])), True
        following, rewards, ends = self._model.step_batch(
            states.data[rows].copy(), actions, seeds, self._rng
        )
        states.data[rows] = following
        states.features[rows] = following[:, :: feature_stride(following.shape[1])]
        return rewards, ends


class _SimulatedRows:
    """One simulator that visits each row in turn. A state's data is (snapshot, observation)."""

    def __init__(self, recipe: Recipe) -> None:
        self._simulator: Any = recipe.factory()
        self._member = member_maker(recipe.action_space)
        self._layout = make_layout(recipe.action_space)

    def starts(self, state: Any, observation: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        return (state, observation), numbers_in(observation), np.zeros(0)

    def step(
        self, states: States, rows: Any, actions: np.ndarray, seeds: np.ndarray, t: int
    ) -> tuple[np.ndarray, np.ndarray]:
        simulator, rewards, ends = self._simulator, np.empty(len(seeds)), np.empty(len(seeds), int)
        try:
            for k, b in enumerate(np.arange(len(states.data))[rows]):
                simulator.restore(states.data[b][0], (int(seeds[k]) >> 2) + t)
                seen, rewards[k], terminated, truncated = simulator.step(self._member(actions[k]))
                seen = seen.copy() if type(seen) is np.ndarray else copy.deepcopy(seen)
                states.data[b] = simulator.snapshot(), seen
                read_features(seen, states.features[b])
                if states.masks.shape[1] and not (terminated or truncated):
                    terminated = not read_mask(simulator, self._layout, states.masks[b])
                ends[k] = TERMINATED if terminated else TRUNCATED if truncated else RUNNING
        finally:
            getattr(simulator, "release", lambda: None)()
        return rewards, ends

    def observations(self, data: np.ndarray) -> list[Any]:
        return [observation for _, observation in data]
