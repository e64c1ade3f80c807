"""`simulate` for models that run in Python."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import flat_action, to_action, to_actions
from gpr2p_agents.search.hooks import checked_value
from gpr2p_agents.search.layout import (
    INTEGER,
    KIND,
    NO_MASK,
    conform,
    leaves_a_choice,
    make_layout,
)
from gpr2p_agents.search.messages import Recipe
from gpr2p_agents.search.tree.forest import Batch


class Interpreter:
    """Runs a batch on one simulator. The trees store a state as its place in `self.states`."""

    def __init__(self, recipe: Recipe) -> None:
        self.simulator: Any = recipe.factory()
        self._space, self._policy, self._value = recipe.action_space, recipe.policy, recipe.value
        self._layout = make_layout(self._space)
        self._is_continuous = self._layout[KIND].max() < INTEGER
        self._is_float_box = self._is_continuous and isinstance(self._space, spaces.Box)
        self._watches = not recipe.random and hasattr(self.simulator, "drew")
        self.states: list[tuple[Any, Any, Any]] = []  # with its observation and its mask
        self.drew = False

    def __call__(self, batch: Batch, _: Any) -> None:
        rules, jobs = batch.rules[0], batch.lanes.tolist()
        hold, self._gamma = int(rules["hold"]), float(rules["gamma"])
        ready = self._clipped(batch) if self._is_float_box else None
        for lane, (steps, depth, seed, *_) in enumerate(jobs):
            if not steps:
                continue
            state, self._observation, self._mask = self.states[int(batch.states[lane, 0])]
            self.simulator.restore(state, seed >> 1)
            if ready is not None:
                own, rollout = ready[lane][: min(hold, steps)], ready[lane][hold:steps]
            if ready is None or self._policy is not None:
                offsets = batch.offsets[:steps, :, lane]
                rollout = self._steered(offsets[hold:], guided=True)
                if ready is None or rules["policy_in_tree"]:
                    own = self._steered(
                        offsets[:hold], rules["policy_in_tree"], batch.actions[lane]
                    )
            reward, taken, ended = self._play(own, final=steps <= hold)
            tail, more = 0.0, 0
            if not ended:
                batch.states[lane, 0] = len(self.states)
                seen = copy.deepcopy(self._observation) if self._policy else None
                self.states.append((self.simulator.snapshot(), seen, self._mask))
                tail, more, _ = self._play(rollout, final=True)
            batch.lanes[lane] = steps, depth, seed, reward, tail, ended, taken + more
            if self._watches and not self.drew:
                self.drew = self.simulator.drew()

    def _play(self, actions: Any, final: bool) -> tuple[float, int, bool]:
        """(discounted return, steps, whether the trial is over); `final` actions end it."""
        step, gamma = self.simulator.step if self._is_continuous else self._masked_step, self._gamma
        total, discount, taken = 0.0, 1.0, 0
        for action in actions:
            self._observation, reward, terminated, truncated = step(action)
            taken += 1
            if reward == -math.inf:
                return -math.inf, taken, True
            total += discount * float(reward)
            discount *= gamma
            if terminated or truncated:
                final = True
                break
        if final and self._value is not None and not terminated:
            total += discount * checked_value(self._value(self._observation))
        return total, taken, final

    def _masked_step(self, action: Any) -> tuple[Any, float, bool, bool]:
        """A state that allows no action is as good as terminal."""
        observation, reward, terminated, truncated = self.simulator.step(action)
        mask = getattr(self.simulator, "action_mask", lambda: None)()
        self._mask = None if mask is None else np.array(mask, np.bool_)
        is_stuck = self._mask is not None and not leaves_a_choice(self._layout, self._mask)
        return observation, reward, terminated or is_stuck, truncated

    def _clipped(self, batch: Batch) -> Any:
        """The offsets as actions of a float box, by lane and step: all at once, for speed."""
        offsets = batch.offsets.transpose(2, 0, 1)
        actions = np.minimum(np.maximum(offsets, batch.box[0], order="C"), batch.box[1])
        batch.actions[:] = actions[:, 0]
        if self._policy is None:
            offsets[:] = actions
        rows = [to_actions(row, self._space) for row in actions]
        return rows if self._space.shape else [list(map(np.asarray, row)) for row in rows]

    def _steered(self, offsets: np.ndarray, guided: bool, first: Any = None) -> Iterator[Any]:
        """Yields the allowed action nearest to each offset, plus the policy's if `guided`."""
        low, high = self._layout[:2]
        base = np.zeros(len(low))
        for t, offset in enumerate(offsets):
            if guided and self._policy is not None:
                base = flat_action(self._policy(self._observation), self._space, "rollout_policy")
            if self._is_continuous:
                action = np.minimum(np.maximum(base + offset, low), high)
            else:
                mask = NO_MASK if self._mask is None else self._mask
                action = conform(self._layout, base + offset, mask)
            offset[:] = action - base
            if t == 0 and first is not None:
                first[:] = action
            is_discrete = isinstance(self._space, spaces.Discrete)
            yield int(action[0]) if is_discrete else to_action(action, self._space)
