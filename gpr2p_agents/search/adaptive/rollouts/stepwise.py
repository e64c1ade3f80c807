"""Plays rollouts one after another on a simulator in Python: a clone, or the user's model."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import flat_action, to_action
from gpr2p_agents.jit import Entry
from gpr2p_agents.search.adaptive.rollouts.batch import Rollouts, Trajectories, feature_stride
from gpr2p_agents.search.adaptive.rollouts.control import Scratch, rule_out, steer
from gpr2p_agents.search.hooks import checked_value
from gpr2p_agents.search.layout import (
    HIGH,
    INTEGER,
    KIND,
    LOW,
    conform,
    leaves_a_choice,
    make_layout,
)
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.protocols import RUNNING, TERMINATED, TRUNCATED
from gpr2p_agents.spaces import numbers_in


class StepwiseEngine:
    """A state's data is (the simulator's snapshot, the observation if a hook needs it)."""

    def __init__(self, recipe: Recipe) -> None:
        self.drew, self._steer = False, Entry(steer)
        self._simulator: Any = recipe.factory()
        self._space: Any = recipe.action_space
        self._policy, self._value = recipe.policy, recipe.value
        self._layout, self._member = make_layout(self._space), member_maker(self._space)
        self._is_float_box = isinstance(self._space, spaces.Box) and self._space.shape != ()
        self._is_float_box &= bool((self._layout[KIND] < INTEGER).all())

    def starts(self, state: Any, observation: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        return (state, observation), numbers_in(observation), np.zeros(0)

    def play(self, rollouts: Rollouts) -> Trajectories:
        played, simulator = Trajectories.blank(rollouts), self._simulator
        scratch = Scratch.of(rollouts.control, 1, has_advice=self._policy is not None)
        states = played.last.data
        try:
            for b, seed in enumerate(rollouts.seeds.tolist()):
                (state, self._observation), states[b] = states[b], None
                simulator.restore(state, seed >> 1)
                self._play_one(self._actions(rollouts, scratch, played, b), played, b)
                if not self.drew and hasattr(simulator, "drew"):
                    self.drew = simulator.drew()
                if rollouts.keep and played.ends[b] == RUNNING:
                    seen = copy.deepcopy(self._observation) if self._policy else None
                    states[b] = simulator.snapshot(), seen
        finally:
            getattr(simulator, "release", lambda: None)()
        if rollouts.record:
            played.features[np.arange(len(states)), played.lengths] = played.last.features
        return played

    def _play_one(self, actions: Iterable[Any], played: Trajectories, b: int) -> None:
        step, mask = self._simulator.step, played.last.masks[b]
        rewards, end = [], RUNNING
        for action in actions:
            self._observation, reward, terminated, truncated = step(action)
            rewards.append(reward)
            if terminated or truncated or reward == -math.inf:
                end = TRUNCATED if truncated and not terminated else TERMINATED
                break
            if len(mask) and not read_mask(self._simulator, self._layout, mask):
                end = TERMINATED
                break
        read_features(self._observation, played.last.features[b])
        played.rewards[b, : len(rewards)] = rewards
        played.lengths[b], played.ends[b] = len(rewards), end
        if self._value is not None and end != TERMINATED:
            played.tails[b] = checked_value(self._value(self._observation))

    def _actions(
        self, rollouts: Rollouts, scratch: Scratch, played: Trajectories, b: int
    ) -> Iterator[Any]:
        """Yields each action once the step before it has been taken."""
        actions, features = played.actions[b], played.last.features[b]
        control, pushes, rows = rollouts.control, rollouts.pushes[b], np.array([b])
        is_blind = self._is_float_box and not (control.gains.size or rollouts.record or len(pushes))
        n_blind = min(control.handover, control.actions.shape[1], len(actions)) * is_blind
        if n_blind:  # These do not depend on what is observed, so they need no call each.
            wanted = control.actions[control.members[b], :n_blind]
            fixed = np.clip(wanted, *self._layout[[LOW, HIGH]]).astype(self._space.dtype)
            actions[:n_blind] = fixed
            yield from fixed.reshape(-1, *self._space.shape)
        for t in range(n_blind, len(actions)):
            if t:
                read_features(self._observation, features)
            if self._policy is not None and t >= control.handover:
                advice = self._policy(self._observation)
                scratch.advice[b] = flat_action(advice, self._space, "rollout_policy")
            self._steer(control, scratch, played, rows, t)
            if control.shield > -math.inf and t >= control.handover:
                self._shield(rollouts, scratch, played, b, t)
            action = actions[t]
            if len(pushes):
                action = conform(self._layout, action + pushes[t], played.last.masks[b])
            yield self._member(action)

    def _shield(
        self, rollouts: Rollouts, scratch: Scratch, played: Trajectories, b: int, t: int
    ) -> None:
        """Try the action under other noise, and choose again for as long as it is ruled out."""
        simulator, control = self._simulator, rollouts.control
        state, seed = simulator.snapshot(), (int(rollouts.seeds[b]) >> 2) + 2 * t
        while True:
            simulator.restore(state, seed)
            _, reward, terminated, _ = simulator.step(self._member(played.actions[b, t]))
            played.previews[b] += 1
            if not (terminated and reward < control.shield and rule_out(control, played, b, t)):
                break
            self._steer(control, scratch, played, np.array([b]), t)
        simulator.restore(state, seed + 1)


def read_mask(simulator: Any, layout: np.ndarray, mask: np.ndarray) -> bool:
    """Update `mask` for the simulator's new state. Returns whether any action is left."""
    found = getattr(simulator, "action_mask", lambda: None)()
    mask[:] = True if found is None else found
    return found is None or leaves_a_choice(layout, mask)


def read_features(observation: Any, features: np.ndarray) -> None:
    """Zero for an observation of another size than the root's, such as a text or a graph."""
    if type(observation) is not np.ndarray or observation.shape != features.shape:
        numbers = (
            observation.ravel() if type(observation) is np.ndarray else numbers_in(observation)
        )
        numbers = numbers[:: feature_stride(len(numbers))]
        observation = numbers if numbers.shape == features.shape else 0.0
    features[:] = observation


def member_maker(space: Any) -> Callable[[np.ndarray], Any]:
    """`to_action` for a flat action that needs no clipping, and so faster."""
    if isinstance(space, spaces.Discrete):
        return lambda flat: int(flat[0])
    if isinstance(space, spaces.Box) and len(space.shape) == 1:
        dtype = space.dtype
        return lambda flat: flat.astype(dtype)
    return lambda flat: to_action(flat, space)
