"""Plays trials one after another on a simulator in Python: a clone, or the user's model."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import flat_action, to_action
from gpr2p_agents.search.adaptive.players.steering import steer
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials, feature_stride
from gpr2p_agents.search.hooks import checked_value
from gpr2p_agents.search.layout import (
    CHOICE,
    INTEGER,
    KIND,
    leaves_a_choice,
    make_layout,
    mask_size,
)
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED
from gpr2p_agents.spaces import numbers_in


class StepwisePlayer:
    """A spot's state is (the simulator's snapshot, the observation if a hook needs it)."""

    def __init__(self, recipe: Recipe) -> None:
        self.drew = False
        self._simulator: Any = recipe.factory()
        self._space, self._policy, self._value = recipe.action_space, recipe.policy, recipe.value
        self._layout = make_layout(self._space)
        self._mask_size = mask_size(self._layout)
        self._member = member_maker(self._space)
        self._is_float_box = isinstance(self._space, spaces.Box) and self._space.shape != ()
        self._is_float_box &= not np.isin(self._layout[KIND], (INTEGER, CHOICE)).any()

    def root(self, state: Any, observation: Any, mask: np.ndarray | None) -> Spots:
        return root_spot((state, observation), observation, mask, self._mask_size)

    def play(self, trials: Trials) -> tuple[Played, Spots | None]:
        played = Played.blank(trials)
        played.actions[:] = 0.0
        size = len(trials.origins)
        states, masks = np.empty(size, object), trials.spots.masks[trials.origins]
        simulator = self._simulator
        try:
            for b, (origin, seed) in enumerate(
                zip(trials.origins, trials.seeds.tolist(), strict=True)
            ):
                state, self._observation = trials.spots.states[origin]
                simulator.restore(state, seed >> 1)
                self._play_one(trials, played, masks[b], b)
                if trials.keep_ends and played.ends[b] == RUNNING:
                    seen = copy.deepcopy(self._observation) if self._policy else None
                    states[b] = simulator.snapshot(), seen
                if not (self.drew or trials.keep_ends) and hasattr(simulator, "drew"):
                    self.drew = simulator.drew()
        finally:
            getattr(simulator, "release", lambda: None)()
        ends = Spots(states, played.features[:, -1], masks) if trials.keep_ends else None
        return played, ends

    def _play_one(self, trials: Trials, played: Played, mask: np.ndarray, b: int) -> None:
        step, features, rewards = self._simulator.step, played.features[b], []
        is_flat, end = _is_flat(self._observation, features.shape[1]), RUNNING
        for action in self._actions(trials, played, mask, b):
            observation, reward, terminated, truncated = step(action)
            self._observation = observation
            rewards.append(reward)
            if is_flat is None:
                is_flat = _is_flat(observation, features.shape[1])
            features[len(rewards)] = observation if is_flat else features_of(observation, features)
            if terminated or truncated or reward == -math.inf:
                end = TRUNCATED if truncated and not terminated else TERMINATED
                break
            if self._mask_size and not self._read_mask(mask):
                end = TERMINATED
                break
        played.rewards[b, : len(rewards)] = rewards
        played.lengths[b], played.ends[b] = len(rewards), end
        if self._value is not None and end != TERMINATED:
            played.tails[b] = checked_value(self._value(self._observation))

    def _actions(self, trials: Trials, played: Played, mask: np.ndarray, b: int) -> Iterable[Any]:
        reacts = self._policy is not None or len(trials.actor) or trials.gains[b].any()
        if reacts or not self._is_float_box:
            return self._steered(trials, played, mask, b)
        space: Any = self._space
        actions = np.clip(trials.offsets[b], *self._layout[:2]).astype(space.dtype)
        trials.offsets[b] = played.actions[b] = actions
        return actions.reshape(-1, *space.shape)

    def _steered(self, trials: Trials, played: Played, mask: np.ndarray, b: int) -> Iterator[Any]:
        """Yields each action once the step before it has been taken."""
        layout, offsets, gains, actor = self._layout, trials.offsets, trials.gains, trials.actor
        features, actions, member = played.features, played.actions, self._member
        for t, action in enumerate(actions[b]):
            if self._policy is not None:
                action[:] = flat_action(
                    self._policy(self._observation), self._space, "rollout_policy"
                )
            steer(layout, offsets, gains, actor, features, actions, mask, b, t)
            yield member(action)

    def _read_mask(self, mask: np.ndarray) -> bool:
        """Update `mask` for the new state. Returns whether any action is left."""
        found = getattr(self._simulator, "action_mask", lambda: None)()
        mask[:] = True if found is None else found
        return found is None or leaves_a_choice(self._layout, mask)


def root_spot(state: Any, observation: Any, mask: np.ndarray | None, n_flags: int) -> Spots:
    states = np.empty(1, object)
    states[0] = state
    numbers = numbers_in(observation)
    flags = np.ones(n_flags, np.bool_) if mask is None else mask
    return Spots(states, numbers[None, :: feature_stride(len(numbers))], flags[None])


def features_of(observation: Any, like: np.ndarray) -> np.ndarray | float:
    """Zero for an observation of another size than the root's, such as a text or a graph."""
    is_array = type(observation) is np.ndarray
    numbers = observation.reshape(-1) if is_array else numbers_in(observation)
    features = numbers[:: feature_stride(len(numbers))]
    return features if len(features) == like.shape[-1] else 0.0


def member_maker(space: Any) -> Callable[[np.ndarray], Any]:
    """`to_action` for a flat action that needs no clipping, and so faster."""
    if isinstance(space, spaces.Discrete):
        return lambda flat: int(flat[0])
    if isinstance(space, spaces.Box) and len(space.shape) == 1:
        dtype = space.dtype
        return lambda flat: flat.astype(dtype)
    return lambda flat: to_action(flat, space)


def _is_flat(observation: Any, n_features: int) -> bool | None:
    """Whether observations like this one are their own features; None if there is none yet."""
    if observation is None:
        return None
    return isinstance(observation, np.ndarray | int | np.integer) and np.shape(observation) in (
        (n_features,),
        (),
    )
