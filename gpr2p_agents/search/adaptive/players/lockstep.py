"""Plays all trials together, step by step, so that a network is called on whole batches."""

import copy
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.actions import flat_action
from gpr2p_agents.search.adaptive.players.steering import steer_rows
from gpr2p_agents.search.adaptive.players.stepwise import features_of, member_maker, root_spot
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials, feature_stride
from gpr2p_agents.search.hooks import BatchedHook, checked_value
from gpr2p_agents.search.layout import leaves_a_choice, make_layout, mask_size
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED, BatchedSimulators


class _Stepped(NamedTuple):
    states: np.ndarray
    features: np.ndarray
    rewards: np.ndarray
    ends: np.ndarray


class LockstepPlayer:
    drew = False  # each step of a trial is restored anew, so the model must know beforehand

    def __init__(self, recipe: Recipe) -> None:
        self._space, self._policy, self._value = recipe.action_space, recipe.policy, recipe.value
        self._layout = make_layout(self._space)
        factory = recipe.factory
        self._rows: _ArrayRows | _SimulatedRows = (
            _ArrayRows(factory)
            if isinstance(factory, BatchedSimulators)
            else _SimulatedRows(recipe)
        )

    def root(self, state: Any, observation: Any, mask: np.ndarray | None) -> Spots:
        spot = root_spot((state, observation), observation, mask, mask_size(self._layout))
        return self._rows.root(spot, state)

    def play(self, trials: Trials) -> tuple[Played, Spots | None]:
        played = Played.blank(trials)
        actions, features = played.actions, played.features
        actions[:] = 0.0
        last_states, masks = trials.spots.states[trials.origins], trials.spots.masks[trials.origins]
        rows, states, seeds = np.arange(len(last_states)), last_states.copy(), trials.seeds
        running: Any = slice(None)  # `rows`, as a slice for as long as that is all of them
        controls = self._layout, trials.offsets, trials.gains, trials.actor
        for t in range(trials.offsets.shape[1]):
            if self._policy is not None:
                actions[running, t] = self._policy_actions(self._rows.observations(states))
            steer_rows(*controls, features, actions, masks, rows, t)
            stepped = self._rows.step(states, actions[running, t], seeds, t, features)
            states, ends = stepped.states, stepped.ends
            played.rewards[running, t], features[running, t + 1] = stepped.rewards, stepped.features
            if masks.shape[1]:
                masks[running] = self._rows.masks(states)
                stuck = [not leaves_a_choice(self._layout, mask) for mask in masks[running]]
                ends = np.where(stuck & (ends == RUNNING), TERMINATED, ends)
            if ends.any() or stepped.rewards.min() == -np.inf:
                ends = np.where(stepped.rewards == -np.inf, TERMINATED, ends)
                last_states[rows], played.ends[rows], played.lengths[rows] = states, ends, t + 1
                going = ends == RUNNING
                rows, states, seeds = rows[going], states[going], seeds[going]
                running = rows
                if not len(rows):
                    break
        last_states[rows], played.lengths[rows] = states, trials.offsets.shape[1]
        valued = np.flatnonzero(played.ends != TERMINATED)
        if self._value is not None and len(valued):
            played.tails[valued] = self._values(self._rows.observations(last_states[valued]))
        return played, Spots(last_states, features[:, -1], masks) if trials.keep_ends else None

    def _policy_actions(self, observations: Any) -> np.ndarray:
        policy: Any = self._policy
        if isinstance(policy, BatchedHook):
            return policy.batch(observations)
        return np.array(
            [flat_action(policy(x), self._space, "rollout_policy") for x in observations]
        )

    def _values(self, observations: Any) -> Any:
        value: Any = self._value
        if isinstance(value, BatchedHook):
            return value.batch(observations)
        return [checked_value(value(x)) for x in observations]


class _ArrayRows:
    """The rows of a model that steps whole batches itself. Its states are their own features."""

    def __init__(self, model: BatchedSimulators) -> None:
        self._model = model

    def root(self, spot: Spots, state: np.ndarray) -> Spots:
        features = np.array(state[None, :: feature_stride(len(state))], float)
        return spot._replace(states=state[None], features=features)

    def step(
        self, states: np.ndarray, actions: np.ndarray, seeds: np.ndarray, t: int, like: np.ndarray
    ) -> _Stepped:
        if t == 0:
            self._rng = self._model.new_rng(int(seeds[0]))
        states, rewards, terminated = self._model.step_batch(states, actions, seeds, self._rng)
        return _Stepped(states, states[:, :: feature_stride(states.shape[1])], rewards, terminated)

    def observations(self, states: np.ndarray) -> Any:
        return self._model.observations(states)

    def masks(self, states: np.ndarray) -> Any:
        return True


class _SimulatedRows:
    """One simulator that visits each row in turn. A state is (snapshot, observation)."""

    def __init__(self, recipe: Recipe) -> None:
        self._simulator: Any = recipe.factory()
        self._member = member_maker(recipe.action_space)
        self._mask_size = mask_size(make_layout(recipe.action_space))

    def root(self, spot: Spots, state: Any) -> Spots:
        return spot

    def step(
        self, states: np.ndarray, actions: np.ndarray, seeds: np.ndarray, t: int, like: np.ndarray
    ) -> _Stepped:
        size, simulator = len(states), self._simulator
        out = _Stepped(
            states=np.empty(size, object),
            features=np.empty((size, like.shape[2])),
            rewards=np.empty(size),
            ends=np.empty(size, int),
        )
        self._masks = np.ones((size, self._mask_size), np.bool_)
        read_mask = getattr(simulator, "action_mask", None) if self._mask_size else None
        try:
            for row, seed in enumerate(seeds.tolist()):
                simulator.restore(states[row][0], (seed >> 2) + t)
                seen, out.rewards[row], terminated, truncated = simulator.step(
                    self._member(actions[row])
                )
                seen = seen.copy() if type(seen) is np.ndarray else copy.deepcopy(seen)
                out.states[row] = simulator.snapshot(), seen
                out.features[row] = features_of(seen, like)
                out.ends[row] = TERMINATED if terminated else TRUNCATED if truncated else RUNNING
                if read_mask and (mask := read_mask()) is not None:
                    self._masks[row] = mask
        finally:
            getattr(simulator, "release", lambda: None)()
        return out

    def observations(self, states: np.ndarray) -> list[Any]:
        return [observation for _, observation in states]

    def masks(self, states: np.ndarray) -> np.ndarray:
        """Those of the last step."""
        return self._masks
