"""`simulate` for models that run in Python."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.models.hooks import Hook
from gpr2p_agents.models.protocols import Simulator
from gpr2p_agents.search.forest import Batch
from gpr2p_agents.spaces import flat_action, to_action


class Interpreter:
    """Runs a batch on one simulator. The trees store a state as its place in `self.states`."""

    def __init__(
        self, simulator: Simulator, space: Any, policy: Hook | None, value: Hook | None
    ) -> None:
        self.simulator, self._space, self._policy, self._value = simulator, space, policy, value
        self.states: list[tuple[Any, Any]] = []  # with its observation

    def __call__(self, batch: Batch, _: Any) -> None:
        for lane, (steps, _, seed, *_) in enumerate(batch.lanes.tolist()):
            if steps:
                self._run(batch, lane, steps, seed >> 1)

    def _run(self, batch: Batch, lane: int, steps: int, seed: int) -> None:
        rules, job = batch.rules[0], batch.lanes[lane]
        hold, gamma = min(int(rules["hold"]), steps), float(rules["gamma"])
        offsets = batch.offsets[:steps, :, lane]
        state, observation = self.states[int(batch.states[lane, 0])]
        self.simulator.restore(state, seed)

        free = steps if self._policy is None else 0 if rules["refine"] else hold
        actions = self._as_actions(offsets[:free], batch.box)
        step = self.simulator.step
        total, discount, in_tree = 0.0, 1.0, True
        for t in range(steps):
            action = actions[t] if t < free else self._guided(observation, offsets[t], batch.box)
            if t == 0:
                batch.actions[lane] = np.ravel(action)
            observation, reward, terminated, truncated = step(action)
            total += discount * float(reward)
            discount *= gamma
            last = terminated or truncated or t + 1 == steps
            if last and self._value is not None and not terminated:
                total += discount * self._estimate(observation)
            if in_tree and (last or t + 1 == hold):
                job["reward"], job["terminal"] = total, last
                total, discount, in_tree = 0.0, 1.0, False
                if not last:
                    batch.states[lane, 0] = len(self.states)
                    seen = copy.deepcopy(observation) if self._policy else None
                    self.states.append((self.simulator.snapshot(), seen))
            if last:
                break
        job["tail"], job["simulated"] = total, t + 1

    def _as_actions(self, offsets: np.ndarray, box: np.ndarray) -> Any:
        np.minimum(np.maximum(offsets, box[0], out=offsets), box[1], out=offsets)
        actions = offsets.astype(self._space.dtype).reshape(len(offsets), *self._space.shape)
        return actions.tolist() if isinstance(self._space, spaces.Discrete) else actions

    def _guided(self, observation: Any, offset: np.ndarray, box: np.ndarray) -> Any:
        assert self._policy is not None
        base = flat_action(self._policy(observation), self._space, "rollout_policy")
        action = np.minimum(np.maximum(base + offset, box[0]), box[1])
        offset[:] = action - base
        return to_action(action, self._space)

    def _estimate(self, observation: Any) -> float:
        assert self._value is not None
        value = np.asarray(self._value(observation), float)
        if value.size != 1 or not np.isfinite(value).all():
            raise ValueError(f"value_fn returned {value}; it must return one finite number.")
        return value.item()
