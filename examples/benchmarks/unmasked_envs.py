"""Noisy problems without a mask, in which a wrong choice ends the episode at a penalty.

Acting at random soon earns that penalty anyway, so giving up at once is a local optimum.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Cabs(gym.Env):
    """Send one of 20 cabs to each of 60 calls along a road, and pay for its way there."""

    action_space = spaces.Discrete(20)
    observation_space = spaces.Box(0, 15, (41,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.places, self.busy_for = self.np_random.random(20), np.zeros(20)
        self.call, self.t = 0.5, 0
        return self.observe(), {}

    def observe(self) -> np.ndarray:
        return np.concatenate([self.places, self.busy_for, [self.call]])

    def step(self, action: int) -> Any:
        if self.busy_for[action] > 0:
            return self.observe(), -20.0, True, False, {}
        reward = -abs(self.places[action] - self.call)
        self.busy_for = np.maximum(self.busy_for - 1, 0)
        self.busy_for[action] = self.np_random.integers(5, 16)
        self.places[action], self.call = self.np_random.random(), self.np_random.random()
        self.t += 1
        return self.observe(), reward, False, self.t >= 60, {}

    def reference(self, observation: np.ndarray) -> int:
        """The nearest idle cab."""
        distances = np.abs(observation[:20] - observation[-1])
        return int(np.argmin(np.where(observation[20:40] > 0, np.inf, distances)))


class Bins(gym.Env):
    """Put each of 100 items into one of 10 bins that hold 20.

    The last action sends the fullest bin off, pays for its empty room, and takes a new one.
    """

    action_space = spaces.Discrete(11)
    observation_space = spaces.Box(0, 20, (11,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.levels, self.item, self.t = np.zeros(10), 5.0, 0
        return np.append(self.levels, self.item), {}

    def step(self, action: int) -> Any:
        reward = 0.0
        if action == 10:
            action = self.levels.argmax()
            reward, self.levels[action] = self.levels[action] - 20, 0.0
        if self.levels[action] + self.item > 20:
            return np.append(self.levels, self.item), -100.0, True, False, {}
        self.levels[action] += self.item
        self.item, self.t = float(self.np_random.integers(3, 14)), self.t + 1
        return np.append(self.levels, self.item), reward, False, self.t >= 100, {}

    def reference(self, observation: np.ndarray) -> int:
        """Best fit."""
        fitting = np.where(observation[:10] + observation[10] <= 20, observation[:10], -1)
        return int(fitting.argmax()) if fitting.max() >= 0 else 10
