"""Decision problems that nothing is tuned on, each with an exact reference.

They show whether gains on `decision_envs` carry over, so play them only to report a result. Once
one has been looked into, move it there and write another.
"""

import functools
import itertools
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


class Depots(gym.Env):
    """Open 5 of 24 depots. Each pays for what it cuts off the ways of 40 customers."""

    sites, to_open = 24, 5
    observation_space = spaces.Box(0, 1, (sites,), np.float64)
    action_space = spaces.Discrete(sites)
    plan_known = ("distances", "ways")

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        places = self.np_random.random((self.sites + 40, 2))
        self.distances = np.linalg.norm(places[: self.sites, None] - places[self.sites :], axis=-1)
        self.ways, self.opened = np.full(40, 0.5), np.zeros(self.sites)
        return self.opened.copy(), {}

    def action_masks(self) -> np.ndarray:
        return self.opened == 0

    def step(self, action: int) -> Any:
        shorter = np.minimum(self.ways, self.distances[action])
        saved, self.ways = (self.ways - shorter).sum(), shorter
        self.opened[action] = 1.0
        return self.opened.copy(), float(saved), self.opened.sum() >= self.to_open, False, {}

    def reference(self, observation: np.ndarray) -> int:
        """By trying all choices."""
        left = self.to_open - int(self.opened.sum())
        choices = np.array(list(itertools.combinations(np.flatnonzero(self.opened == 0), left)))
        totals = np.minimum(self.distances[choices].min(axis=1), self.ways).sum(axis=1)
        return int(choices[totals.argmin(), 0])


class Savings(gym.Env):
    """Spend a share of a fortune each year, for its logarithm. The rest grows at random."""

    years = 25
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(0.01, 0.99, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.log_fortune, self.year = 4.0, 0
        return np.array([self.log_fortune, 0.0]), {}

    def step(self, action: np.ndarray) -> Any:
        utility = self.log_fortune + np.log(action[0])
        self.log_fortune += np.log(1 - action[0]) + self.np_random.normal(0.03, 0.15)
        self.year += 1
        observation = np.array([self.log_fortune, self.year])
        return observation, float(utility), self.year >= self.years, False, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        return np.array([min(1 / (self.years - observation[1]), 0.99)])

    def regret(self, observation: np.ndarray, action: np.ndarray) -> float:
        shares = np.array([self.reference(observation)[0], action[0]])
        best, taken = np.log(shares) + (self.years - observation[1] - 1) * np.log(1 - shares)
        return float(best - taken)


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
    "depots": Depots,
    "savings": Savings,
    "liquidation": Liquidation,
}
