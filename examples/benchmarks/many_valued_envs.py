"""Tens of amounts a step, at costs that are no plain sums of squares. Each has a one-line rule."""

import numpy as np
from gymnasium import spaces
from scipy.stats import norm
from small_envs import Timed


class Stores(Timed):
    """Order for 20 stores. A unit left over costs 1 a day, and one that is owed 5."""

    length, demands = 40, np.linspace(4, 10, 20)
    observation_space = spaces.Box(-np.inf, np.inf, (20,), np.float64)
    action_space = spaces.Box(0, 20, (20,), np.float64)

    def start(self) -> np.ndarray:
        return np.zeros(20)

    def move(self, action: np.ndarray) -> float:
        self.x = self.x + action - self.demands - self.np_random.normal(0, 2, 20)
        return -float(np.maximum(self.x, -5 * self.x).sum())

    def reference(self, x: np.ndarray) -> np.ndarray:
        """The best base stock."""
        return np.clip(self.demands + 2 * norm.ppf(5 / 6) - x, 0, 20)


class Vats(Timed):
    """Fill 30 vats that drain by Torricelli's law. A level costs its distance from its target."""

    length, targets = 50, np.linspace(0.5, 2, 30)
    observation_space = spaces.Box(0, np.inf, (30,), np.float64)
    action_space = spaces.Box(0, 1, (30,), np.float64)

    def start(self) -> np.ndarray:
        return self.np_random.uniform(0, 2.5, 30)

    def move(self, action: np.ndarray) -> float:
        inflow = action + self.np_random.normal(0, 0.02, 30)
        self.x = np.maximum(self.x + inflow - 0.4 * np.sqrt(self.x), 0)
        return -float(np.abs(self.x - self.targets).sum())

    def reference(self, x: np.ndarray) -> np.ndarray:
        return np.clip(self.targets - x + 0.4 * np.sqrt(x), 0, 1)


class SetPoints(Timed):
    """15 levels follow set points that wander. The observation holds the levels, and then those."""

    length = 60
    observation_space = spaces.Box(-np.inf, np.inf, (30,), np.float64)
    action_space = spaces.Box(-2, 2, (15,), np.float64)

    def start(self) -> np.ndarray:
        return np.append(np.zeros(15), self.np_random.normal(0, 0.5, 15))

    def move(self, action: np.ndarray) -> float:
        levels = 0.8 * self.x[:15] + 0.5 * action + self.np_random.normal(0, 0.05, 15)
        wanted = self.x[15:]
        self.x = np.concatenate([levels, 0.95 * wanted + self.np_random.normal(0, 0.15, 15)])
        return -float(np.sum((levels - wanted) ** 2))

    def reference(self, x: np.ndarray) -> np.ndarray:
        return np.clip(2 * (x[15:] - 0.8 * x[:15]), -2, 2)
