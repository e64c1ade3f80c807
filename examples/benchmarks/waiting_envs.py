"""Noisy problems in which an action's worth shows only after a wait."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from operations_envs import ExactValues
from scipy.stats import norm

EXPIRY, RISE, CHANCE_OF_RISE = 50, 1.03, 0.53


def payoff(price: float, day: float) -> float:
    return max(105.0 - price, 0.0) * 0.995**day


class AmericanPut(ExactValues):
    """Hold or exercise an option on a binomial tree. At once it pays 5, and at best 7.12."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(0, 500, (2,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.level, self.day = 0, 0
        return self.observe(), {}

    def observe(self) -> np.ndarray:
        return np.array([100 * RISE**self.level, self.day])

    def step(self, action: int) -> Any:
        if action == 1:
            return self.observe(), payoff(*self.observe()), True, False, {}
        self.level += 1 if self.np_random.random() < CHANCE_OF_RISE else -1
        self.day += 1
        return self.observe(), 0.0, self.day == EXPIRY, False, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        price, day = observation
        return put_values(round(np.log(price / 100) / np.log(RISE)), int(day))


@functools.cache
def put_values(level: int, day: int) -> np.ndarray:
    if day == EXPIRY:
        return np.zeros(2)
    up, down = (put_values(level + change, day + 1).max() for change in (1, -1))
    held = CHANCE_OF_RISE * up + (1 - CHANCE_OF_RISE) * down
    return np.array([held, payoff(100 * RISE**level, day)])


class LeadTime(gym.Env):
    """Orders take three days to arrive. A backlog costs nine times as much as stock does."""

    action_space = spaces.Box(0, 30, (1,), np.float64)
    observation_space = spaces.Box(-2000, 2000, (5,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.stock, self.ordered, self.day = 10.0, np.full(3, 10.0), 0
        return self.observe(), {}

    def observe(self) -> np.ndarray:
        return np.array([self.stock, *self.ordered, self.day])

    def step(self, action: np.ndarray) -> Any:
        self.stock += self.ordered[0] - self.np_random.normal(10, 3)
        self.ordered, self.day = np.append(self.ordered[1:], action), self.day + 1
        cost = max(self.stock, -9 * self.stock)
        return self.observe(), -float(cost), self.day == 60, False, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        """Order up to the 90th percentile of four days' demand, which is optimal."""
        return np.clip([norm.ppf(0.9, 40, 6) - observation[:4].sum()], 0, 30)


class Lift(gym.Env):
    """Serve this floor (action 0), or go up or down. Each waiting person costs 1 a step."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Box(0, 100, (9,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.waiting, self.floor, self.t = np.zeros(8), 0, 0
        return np.append(self.waiting, self.floor), {}

    def step(self, action: int) -> Any:
        if action == 0:
            self.waiting[self.floor] = 0
        self.floor = min(max(self.floor + (action == 1) - (action == 2), 0), 7)
        self.waiting += self.np_random.random(8) < 0.06
        self.t += 1
        return np.append(self.waiting, self.floor), -self.waiting.sum(), False, self.t >= 100, {}

    def reference(self, observation: np.ndarray) -> int:
        """Head for the most people for each step of the way."""
        waiting, floor = observation[:8], int(observation[8])
        target = np.argmax(waiting / (1 + np.abs(np.arange(8) - floor)))
        return 0 if waiting[floor] else 1 if target > floor else 2
