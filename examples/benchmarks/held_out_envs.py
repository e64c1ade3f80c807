"""Decision problems that nothing is tuned on, each with an exact reference.

They show whether gains on `decision_envs` carry over, so play them only to report a result. Once
one has been looked into, move it there and write another.
"""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from operations_envs import ExactValues, grid
from scipy.stats import binom

BEDS, FEES, CALLS, LEAVES = 10, np.array([0.0, 1.0, 3.0, 8.0]), [0.1, 0.4, 0.3, 0.2], 0.04


class Admission(ExactValues):
    """Admit or turn away callers of three fees. Each guest leaves with a small chance a step."""

    observation_space = spaces.Box(0, 80, (3,), np.float64)
    action_space = spaces.Discrete(2)
    length = 80

    def call(self) -> np.ndarray:
        self.caller = int((self.np_random.random() > np.cumsum(CALLS)[:-1]).sum())
        return np.array([self.guests, self.caller, self.t], float)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.guests, self.t = 5, 0
        return self.call(), {}

    def step(self, action: int) -> Any:
        admits = int(action == 1 and self.guests < BEDS)
        fee, guests = admits * FEES[self.caller], self.guests + admits
        leaving = (self.np_random.random(BEDS) < LEAVES) & (np.arange(BEDS) < guests)
        self.guests, self.t = guests - int(leaving.sum()), self.t + 1
        return self.call(), float(fee), False, self.t >= self.length, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        guests, caller, t = observation.astype(int)
        return admission_values(self.length - t)[guests, caller]


@functools.cache
def admission_values(steps: int) -> np.ndarray:
    """By the guests, the caller and the action, with so many steps to go."""
    table, counts = np.zeros((BEDS + 1, len(FEES), 2)), np.arange(BEDS + 1)
    if steps:
        later = admission_values(steps - 1).max(axis=-1) @ CALLS
        staying = binom.pmf(counts, counts[:, None], 1 - LEAVES) @ later
        table += staying[:, None, None]
        table[:-1, :, 1] = FEES + staying[1:, None]
    return table


FULL, MOST_RELEASED, SHOWERS = 30, 7, 8


def rain_chance(month: Any) -> Any:
    return 0.4 + 0.3 * np.sin(2 * np.pi * month / 12)


def power_price(month: Any) -> Any:
    return 2.0 - np.sin(2 * np.pi * month / 12)


class Reservoir(ExactValues):
    """Release water for power, with falling returns. Prices are high when rain is scarce."""

    observation_space = spaces.Box(0, 36, (2,), np.float64)
    action_space = spaces.Discrete(MOST_RELEASED + 1)
    months = 36

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.water, self.month = 10, 0
        return np.array([self.water, self.month], float), {}

    def step(self, action: int) -> Any:
        released = min(int(action), self.water)
        income = power_price(self.month) * released**0.7
        rain = int((self.np_random.random(SHOWERS) < rain_chance(self.month)).sum())
        self.water, self.month = min(self.water - released + rain, FULL), self.month + 1
        observation = np.array([self.water, self.month], float)
        return observation, float(income), False, self.month >= self.months, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        return reservoir_values(int(observation[1]))[int(observation[0])]


@functools.cache
def reservoir_values(month: int) -> np.ndarray:
    """By the water and the release."""
    water, rains = np.arange(FULL + 1)[:, None], np.arange(SHOWERS + 1)
    released = np.minimum(np.arange(MOST_RELEASED + 1), water)
    if month == Reservoir.months:
        return 0.0 * released
    following = np.minimum((water - released)[..., None] + rains, FULL)
    later = reservoir_values(month + 1).max(axis=-1)[following]
    chances = binom.pmf(rains, SHOWERS, rain_chance(month))
    return power_price(month) * released**0.7 + later @ chances


class Pig(ExactValues):
    """Bank the turn's points, or roll a die for more, where a 1 loses them. Each takes a move."""

    observation_space = spaces.Box(0, 240, (2,), np.float64)
    action_space = spaces.Discrete(2)
    moves = 40

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.points, self.move = 0, 0
        return np.zeros(2), {}

    def step(self, action: int) -> Any:
        die, banked = int(self.np_random.integers(1, 7)), self.points * (action == 0)
        self.points = 0 if action == 0 or die == 1 else self.points + die
        self.move += 1
        observation = np.array([self.points, self.move], float)
        return observation, float(banked), self.move >= self.moves, False, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        return np.array(pig_values(int(observation[0]), self.moves - int(observation[1])))


@functools.cache
def pig_values(points: int, moves: int) -> tuple[float, float]:
    if moves == 0:
        return 0.0, 0.0
    afresh = max(pig_values(0, moves - 1))
    rolls = [max(pig_values(points + die, moves - 1)) for die in range(2, 7)]
    return points + afresh, (afresh + sum(rolls)) / 6


class MaxCut(gym.Env):
    """Put each of 18 nodes on one side or the other. An edge across pays its signed weight."""

    nodes = 18
    observation_space = spaces.Box(-1, 1, (nodes,), np.float64)
    action_space = spaces.Discrete(2)
    plan_known = ("weights",)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.weights = np.tril(self.np_random.normal(size=(self.nodes, self.nodes)), -1)
        self.sides, self.node = np.zeros(self.nodes), 0
        return self.sides.copy(), {}

    def step(self, action: int) -> Any:
        side = 2.0 * action - 1
        gain = (self.weights[self.node] * (self.sides == -side)).sum()
        self.sides[self.node] = side
        self.node += 1
        return self.sides.copy(), float(gain), self.node == self.nodes, False, {}

    def reference(self, observation: np.ndarray) -> int:
        """By trying all cuts."""
        rests = 2.0 * grid(2, self.nodes - self.node) - 1
        sides = np.hstack([np.tile(self.sides[: self.node], (len(rests), 1)), rests])
        return int(rests[(sides @ self.weights * sides).sum(axis=1).argmin(), 0] > 0)


class LotSizing(gym.Env):
    """Meet 24 known demands. A batch costs 30 to set up, a unit 1 to hold and 12 to miss."""

    periods, most = 24, 40
    observation_space = spaces.Box(0, most, (2,), np.float64)
    action_space = spaces.Discrete(most + 1)
    plan_known = ("demands",)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.demands, self.stock, self.t = self.np_random.integers(2, 13, self.periods), 0, 0
        return np.zeros(2), {}

    def outcome(self, stock: Any, batch: Any, t: int) -> tuple[Any, Any]:
        """What is left, and the cost."""
        surplus = np.minimum(stock + batch, self.most) - self.demands[t]
        left = np.maximum(surplus, 0)
        return left, 30.0 * (batch > 0) + left + 12.0 * (left - surplus)

    def step(self, action: int) -> Any:
        left, cost = self.outcome(self.stock, action, self.t)
        self.stock, self.t = int(left), self.t + 1
        observation = np.array([self.stock, self.t], float)
        return observation, -float(cost), self.t >= self.periods, False, {}

    def reference(self, observation: np.ndarray) -> int:
        sizes, later = np.arange(self.most + 1), np.zeros(self.most + 1)
        for t in reversed(range(self.t, self.periods)):
            left, costs = self.outcome(sizes[:, None], sizes, t)
            totals = costs + later[left]
            later = totals.min(axis=1)
        return int(totals[self.stock].argmin())


class Liquidation(gym.Env):
    """Sell six holdings in 20 steps. Haste costs, and so does holding, most at the end."""

    impacts, risks, length = np.linspace(1, 6, 6), np.array([0.3, 0.02, 0.1, 0.5, 0.05, 0.2]), 20
    observation_space = spaces.Box(-np.inf, np.inf, (7,), np.float64)
    action_space = spaces.Box(0, 2, (6,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.holdings, self.t = self.np_random.uniform(2, 4, 6), 0
        return np.append(self.holdings, 0.0), {}

    def step(self, action: np.ndarray) -> Any:
        self.holdings, self.t = self.holdings - action, self.t + 1
        weights = self.risks + 10.0 * (self.t >= self.length)
        cost = (self.impacts * action**2 + weights * self.holdings**2).sum()
        return np.append(self.holdings, self.t), -float(cost), self.t >= self.length, False, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        """By Riccati's recursion for each holding. It never meets a bound."""
        weights = self.risks + 10.0
        for _ in range(self.length - self.t - 1):
            weights = self.risks + self.impacts * weights / (self.impacts + weights)
        return self.holdings * weights / (self.impacts + weights)


ENVS: dict[str, Callable[[], gym.Env]] = {
    "admission": Admission,
    "reservoir": Reservoir,
    "pig": Pig,
    "max-cut": MaxCut,
    "lot-sizing": LotSizing,
    "liquidation": Liquidation,
}
