"""Many-valued actions, a late reward, a rare penalty, and an env without a `TimeLimit`."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.linalg import solve_discrete_are
from scipy.special import ndtr

TRUCKS = 20
DRIFT = np.eye(2 * TRUCKS)
DRIFT[:TRUCKS, TRUCKS:] = 0.2 * (np.eye(TRUCKS, k=-1) - np.eye(TRUCKS))
PUSH = np.vstack([np.zeros((TRUCKS, TRUCKS)), 0.2 * np.eye(TRUCKS)])


class Platoon(gym.Env):
    """Twenty trucks keep their gaps in gusts. `reference` is LQR."""

    observation_space = spaces.Box(-np.inf, np.inf, (2 * TRUCKS,), np.float64)
    action_space = spaces.Box(-5, 5, (TRUCKS,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.errors, self.t = self.np_random.uniform(-1, 1, 2 * TRUCKS), 0
        return self.errors.copy(), {}

    def step(self, action: np.ndarray) -> Any:
        cost = self.errors @ self.errors + 0.5 * action @ action
        self.errors = DRIFT @ self.errors + PUSH @ (action + self.np_random.normal(0, 0.2, TRUCKS))
        self.t += 1
        return self.errors.copy(), -float(cost), False, self.t >= 50, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        return -platoon_gain() @ observation


@functools.cache
def platoon_gain() -> np.ndarray:
    effort = 0.5 * np.eye(TRUCKS)
    to_go = solve_discrete_are(DRIFT, PUSH, np.eye(2 * TRUCKS), effort)
    return np.linalg.solve(effort + PUSH.T @ to_go @ PUSH, PUSH.T @ to_go @ DRIFT)


class Tanks(gym.Env):
    """Independent tanks that leak, each with a valve and a level to hold against noise."""

    def __init__(self, tanks: int) -> None:
        self.targets = np.linspace(0.5, 1.5, tanks)
        self.observation_space = spaces.Box(-np.inf, np.inf, (tanks,), np.float64)
        self.action_space = spaces.Box(0, 1, (tanks,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.levels = self.targets + self.np_random.uniform(-0.3, 0.3, len(self.targets))
        self.t = 0
        return self.levels.copy(), {}

    def step(self, action: np.ndarray) -> Any:
        noise = self.np_random.normal(0, 0.05, len(self.levels))
        self.levels = 0.8 * self.levels + 0.5 * action + noise
        self.t += 1
        cost = np.sum((self.levels - self.targets) ** 2)
        return self.levels.copy(), -float(cost), False, self.t >= 40, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        """Aim each tank at its target."""
        return np.clip((self.targets - 0.8 * observation) / 0.5, 0, 1)


class Batch(gym.Env):
    """Pays once, at its last step: minus the miss of a target, and the effort spent on the way."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, length: int) -> None:
        self.length = length

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.x, self.t, self.effort = 0.0, 0, 0.0
        return np.zeros(3), {}

    def step(self, action: np.ndarray) -> Any:
        self.t += 1
        self.x += 2 * float(action[0]) / self.length
        self.effort += float(action[0]) ** 2 / self.length
        end = self.t >= self.length
        reward = -(10 * (self.x - 1) ** 2 + self.effort) if end else 0.0
        return np.array([self.x, self.t / self.length, self.effort]), reward, end, False, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        """The constant u that minimises 10·(x + 2·u·left - 1)² + u²·left."""
        x, left = observation[0], 1 - observation[1]
        return np.float32([np.clip(20 * (1 - x) / (40 * left + 1), -1, 1)])


NOISE, PENALTY = 0.05, 1000.0


class Heater(gym.Env):
    """Earns its level, and pays 1,000 whenever noise takes the level over 1.

    The best aim is in reach from any level below 1.5, so the best step is also the best policy.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.level = 0.0
        return np.zeros(1), {}

    def step(self, action: np.ndarray) -> Any:
        self.level = 0.5 * self.level + float(action[0]) + NOISE * self.np_random.normal()
        cost = float(self.level > 1)
        return np.array([self.level]), self.level - PENALTY * cost, False, False, {"cost": cost}

    def expected_reward(self, observation: np.ndarray, action: np.ndarray) -> float:
        aim = 0.5 * observation[0] + float(action[0])
        return float(aim - PENALTY * ndtr((aim - 1) / NOISE))

    def reference(self, observation: np.ndarray) -> np.ndarray:
        """Aim where the expected penalty grows as fast as the level."""
        deviations = np.sqrt(2 * np.log(PENALTY / (NOISE * np.sqrt(2 * np.pi))))
        return np.float32(np.clip(1 - deviations * NOISE - 0.5 * observation, 0, 1))

    def regret(self, observation: np.ndarray, action: np.ndarray) -> float:
        best = self.expected_reward(observation, self.reference(observation))
        return best - self.expected_reward(observation, action)


class Market(gym.Env):
    """Go short, flat or long for 30 days. It ends its own episodes, and has no `TimeLimit`."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Discrete(3)
    days = 30

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.prices = 100 + np.cumsum(self.np_random.normal(size=self.days + 1))
        self.day = 0
        return np.array([self.prices[0]]), {}

    def step(self, action: int) -> Any:
        self.day += 1
        profit = (int(action) - 1) * (self.prices[self.day] - self.prices[self.day - 1])
        return np.array([self.prices[self.day]]), float(profit), self.day == self.days, False, {}

    def reference(self, observation: np.ndarray) -> int:
        """Reads tomorrow's price, as a simulator can: `reset` draws them all."""
        return 2 if self.prices[self.day + 1] > self.prices[self.day] else 0
