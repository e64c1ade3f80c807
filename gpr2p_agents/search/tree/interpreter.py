"""`simulate` for models that run in Python."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.errors import InputError
from gpr2p_agents.search.protocols import Hook, Simulator
from gpr2p_agents.search.tree.forest import Batch
from gpr2p_agents.spaces import flat_action, to_action


class Interpreter:
    """Runs a batch on one simulator. The trees store a state as its place in `self.states`."""

    def __init__(
        self, simulator: Simulator, space: Any, policy: Hook | None, value: Hook | None
    ) -> None:
        self.simulator, self._space, self._policy, self._value = simulator, space, policy, value
        self.states: list[tuple[Any, Any]] = []  # with its observation

    def __call__(self, batch: Batch, _: Any) -> None:
        rules, jobs = batch.rules[0], batch.lanes.tolist()
        hold, self._gamma = int(rules["hold"]), float(rules["gamma"])
        actions = self._clipped(batch)
        for lane, (steps, depth, seed, *_) in enumerate(jobs):
            if not steps:
                continue
            state, self._observation = self.states[int(batch.states[lane, 0])]
            self.simulator.restore(state, seed >> 1)
            own, rollout = actions[lane][: min(hold, steps)], actions[lane][hold:steps]
            if self._policy is not None:
                offsets = batch.offsets[:steps, :, lane]
                rollout = self._guided(offsets[hold:], batch.box)
                if rules["policy_in_tree"]:
                    own = self._guided(offsets[:hold], batch.box, batch.actions[lane])
            reward, taken, ended = self._play(own, final=steps <= hold)
            tail, more = 0.0, 0
            if not ended:
                batch.states[lane, 0] = len(self.states)
                seen = copy.deepcopy(self._observation) if self._policy else None
                self.states.append((self.simulator.snapshot(), seen))
                tail, more, _ = self._play(rollout, final=True)
            batch.lanes[lane] = steps, depth, seed, reward, tail, ended, taken + more

    def _play(self, actions: Any, final: bool) -> tuple[float, int, bool]:
        """(discounted return, steps, whether the trial is over); `final` actions end it."""
        step, gamma = self.simulator.step, self._gamma
        total, discount, taken = 0.0, 1.0, 0
        for action in actions:
            self._observation, reward, terminated, truncated = step(action)
            total += discount * float(reward)
            discount *= gamma
            taken += 1
            if terminated or truncated:
                final = True
                break
        if final and self._value is not None and not terminated:
            total += discount * self._estimate(self._value)
        return total, taken, final

    def _clipped(self, batch: Batch) -> Any:
        """The offsets as actions of the space, by lane and step."""
        offsets = batch.offsets.transpose(2, 0, 1)
        actions = np.minimum(np.maximum(offsets, batch.box[0], order="C"), batch.box[1])
        batch.actions[:] = actions[:, 0]
        if self._policy is None:
            offsets[:] = actions
        actions = actions.astype(self._space.dtype).reshape(*offsets.shape[:2], *self._space.shape)
        if isinstance(self._space, spaces.Discrete):
            return actions.tolist()
        return actions if self._space.shape else [list(map(np.asarray, row)) for row in actions]

    def _guided(self, offsets: np.ndarray, box: np.ndarray, first: Any = None) -> Any:
        """Yields the policy's action for the latest observation, plus each offset in turn."""
        assert self._policy is not None
        for t, offset in enumerate(offsets):
            base = flat_action(self._policy(self._observation), self._space, "rollout_policy")
            action = np.minimum(np.maximum(base + offset, box[0]), box[1])
            offset[:] = action - base
            if t == 0 and first is not None:
                first[:] = action
            yield to_action(action, self._space)

    def _estimate(self, value_fn: Hook) -> float:
        value = np.asarray(value_fn(self._observation), float)
        if value.size != 1 or not np.isfinite(value).all():
            raise InputError(f"value_fn returned {value}; it must return one finite number.")
        return value.item()
