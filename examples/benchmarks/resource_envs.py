"""Decision problems about sharing out something scarce, each with an exact reference."""

import functools
import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from operations_envs import ExactValues, grid
from scipy.optimize import brentq, linear_sum_assignment
from scipy.stats import binom

MOST_ORDERED, CUSTOMERS, BUYS = 6, 8, 0.4


def trade(stock: np.ndarray, demand: Any) -> tuple[np.ndarray, Any]:
    """Sell the oldest first. Gives what keeps until tomorrow, and the takings less the waste."""
    old = np.minimum(stock[..., 0], demand)
    middle = np.minimum(stock[..., 1], demand - old)
    fresh = np.minimum(stock[..., 2], demand - old - middle)
    kept = np.stack([stock[..., 1] - middle, stock[..., 2] - fresh], axis=-1)
    return kept, 5.0 * (old + middle + fresh) - 1.0 * (stock[..., 0] - old)


class Perishables(ExactValues):
    """Order at 3 for tomorrow and sell at 5. What is unsold after three days costs 1 to dump."""

    observation_space = spaces.Box(0, 30, (4,), np.float64)
    action_space = spaces.Discrete(MOST_ORDERED + 1)
    days = 30

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.stock, self.day = np.array([0, 0, 3]), 0
        return np.append(self.stock, 0.0), {}

    def step(self, action: int) -> Any:
        kept, takings = trade(self.stock, (self.np_random.random(CUSTOMERS) < BUYS).sum())
        self.stock, self.day = np.append(kept, action), self.day + 1
        observation = np.append(self.stock, float(self.day))
        return observation, float(takings - 3.0 * action), False, self.day >= self.days, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        *stock, day = observation.astype(int)
        return perishable_values(self.days - day)[tuple(stock)]


@functools.cache
def perishable_values(days: int) -> np.ndarray:
    """By the stock of each age and the order, with so many days to go."""
    size = MOST_ORDERED + 1
    if days == 0:
        return np.zeros((size,) * 4)
    later, table = perishable_values(days - 1).max(axis=-1), -3.0 * np.arange(size)
    for demand in range(CUSTOMERS + 1):
        kept, takings = trade(grid(size, 3), demand)
        chance = binom.pmf(demand, CUSTOMERS, BUYS)
        table = table + chance * (takings[:, None] + later[kept[:, 0], kept[:, 1]])
    return table.reshape((size,) * 4)


class Assignment(gym.Env):
    """Give each of 20 tasks in turn to a worker who is still free, at the least total cost."""

    size = 20
    observation_space = spaces.Box(0, 100, (2 * size,), np.float64)
    action_space = spaces.Discrete(size)
    plan_known = ("costs",)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.costs = self.np_random.uniform(10, 100, (self.size, self.size))
        self.free, self.task = np.ones(self.size, bool), 0
        return self.observe(), {}

    def observe(self) -> np.ndarray:
        return np.concatenate([self.free, self.costs[self.task % self.size]])

    def action_masks(self) -> np.ndarray:
        return self.free.copy()

    def step(self, action: int) -> Any:
        cost = self.costs[self.task, action]
        self.free[action] = False
        self.task += 1
        return self.observe(), -float(cost), self.task == self.size, False, {}

    def reference(self, observation: np.ndarray) -> int:
        workers = np.flatnonzero(self.free)
        return int(workers[linear_sum_assignment(self.costs[self.task :, workers])[1][0]])


class Orienteering(gym.Env):
    """Collect prizes on a limited tank. Returning to site 0 ends the trip."""

    sites = 18
    observation_space = spaces.Box(0, sites, (sites + 2,), np.float64)
    action_space = spaces.Discrete(sites)
    plan_known = ("distances",)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        places = self.np_random.random((self.sites, 2))
        self.distances = np.linalg.norm(places[:, None] - places, axis=-1)
        self.prizes = np.append(0.0, self.np_random.integers(1, 10, self.sites - 1))
        self.here, self.fuel = 0, 2.0
        return self.observe(), {}

    def observe(self) -> np.ndarray:
        return np.append(self.prizes, [self.here, self.fuel])

    def action_masks(self) -> np.ndarray:
        in_reach = self.distances[self.here] + self.distances[0] <= self.fuel
        return (in_reach & (self.prizes > 0)) | (np.arange(self.sites) == 0)

    def step(self, action: int) -> Any:
        prize = float(self.prizes[action])
        self.fuel = max(self.fuel - self.distances[self.here, action], 0.0)
        self.here = int(action)
        self.prizes[action] = 0.0
        return self.observe(), prize, self.here == 0, False, {}

    def reference(self, observation: np.ndarray) -> int:
        """Grow all routes, keeping the shortest for each set of sites and last site."""
        distances, sites = self.distances.tolist(), np.flatnonzero(self.prizes).tolist()
        routes, best = {(0, self.here): (self.fuel, 0.0, 0)}, (0.0, 0)
        while routes:
            longer: dict[tuple[int, int], tuple[float, float, int]] = {}
            for ((seen, last), (fuel, total, first)), site in itertools.product(
                routes.items(), sites
            ):
                if seen >> site & 1 or distances[last][site] + distances[0][site] > fuel:
                    continue
                route = fuel - distances[last][site], total + self.prizes[site], first or site
                key = seen | 1 << site, site
                longer[key], best = max(longer.get(key, route), route), max(best, route[1:])
            routes = longer
        return best[1]


LONGEST, ARRIVES, HOLDING = 8, np.array([0.3, 0.2, 0.1]), np.array([1.0, 2.0, 4.0])
SERVES = 0.9


class Polling(ExactValues):
    """One server has three queues. It serves the one it is at, or loses a step moving."""

    observation_space = spaces.Box(0, 60, (5,), np.float64)
    action_space = spaces.Discrete(3)
    length = 60

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.queues, self.at, self.t = np.full(3, 2), 0, 0
        return np.array([*self.queues, self.at, self.t], float), {}

    def step(self, action: int) -> Any:
        works = self.np_random.random() < SERVES
        if works and action == self.at and self.queues[action] > 0:
            self.queues[action] -= 1
        self.at, self.t = int(action), self.t + 1
        self.queues = np.minimum(self.queues + (self.np_random.random(3) < ARRIVES), LONGEST)
        observation = np.array([*self.queues, self.at, self.t], float)
        return observation, -float(HOLDING @ self.queues), False, self.t >= self.length, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        *state, t = observation.astype(int)
        return polling_values(self.length - t)[tuple(state)]


@functools.cache
def polling_values(steps: int) -> np.ndarray:
    """By the three queues, the server's place and the action, with so many steps to go."""
    sizes = np.arange(LONGEST + 1)
    if steps == 0:
        return np.zeros((len(sizes),) * 3 + (3, 3))
    costs = (grid(len(sizes), 3) @ HOLDING).reshape((len(sizes),) * 3 + (1,))
    value = polling_values(steps - 1).max(axis=-1) - costs
    for queue, chance in enumerate(ARRIVES):
        value = value + chance * (value.take(np.minimum(sizes + 1, LONGEST), queue) - value)
    table = np.repeat(value[..., None, :], 3, axis=-2)
    for queue in range(3):
        served = value[..., queue].take(np.maximum(sizes - 1, 0), queue)
        table[..., queue, queue] += SERVES * (served - value[..., queue])
    return table


TILES = np.arange(1, 10)
MOVES = np.array([move for move in grid(2, 9) if move @ TILES <= 12])  # the first shuts nothing
MOVE_SUMS = MOVES @ TILES


def legal_moves(standing: np.ndarray, roll: int) -> np.ndarray:
    return ((roll == MOVE_SUMS) & (MOVES @ (1 - standing) == 0)) | (MOVE_SUMS == 0)


class ShutTheBox(ExactValues):
    """Shut tiles that add up to two dice, and earn their sum. Shutting none ends the game."""

    observation_space = spaces.Box(0, 12, (10,), np.int64)
    action_space = spaces.Discrete(len(MOVES))

    def throw(self) -> np.ndarray:
        self.roll = int(self.np_random.integers(1, 7) + self.np_random.integers(1, 7))
        return np.append(self.standing, self.roll)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.standing = np.ones(9, int)
        return self.throw(), {}

    def action_masks(self) -> np.ndarray:
        return legal_moves(self.standing, self.roll)

    def step(self, action: int) -> Any:
        self.standing = self.standing - MOVES[action]
        return self.throw(), float(MOVE_SUMS[action]), bool(action == 0), False, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        return shut_values(observation[:9], observation[9])


def shut_values(standing: np.ndarray, roll: int) -> np.ndarray:
    values = np.where(legal_moves(standing, roll), 0.0, -np.inf)
    for move in np.flatnonzero(values == 0)[1:]:
        values[move] = roll + box_value(tuple(standing - MOVES[move]))
    return values


@functools.cache
def box_value(standing: tuple[int, ...]) -> float:
    best = [shut_values(np.array(standing), roll).max() for roll in range(2, 13)]
    return float(np.average(best, weights=[6 - abs(roll - 7) for roll in range(2, 13)]))


class PowerAllocation(gym.Env):
    """Spread one battery over 16 fading channels and 24 slots, for the most data sent."""

    channels, slots = 16, 24
    observation_space = spaces.Box(0, np.inf, (channels + 2,), np.float64)
    action_space = spaces.Box(0, 1, (channels,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.phases = self.np_random.uniform(0, 2 * np.pi, self.channels)
        self.strengths = self.np_random.uniform(0.5, 4, self.channels)
        self.energy, self.t = 60.0, 0
        return self.observe(), {}

    def gains(self, t: Any) -> np.ndarray:
        return self.strengths * np.exp(np.sin(0.3 * t + self.phases) + 0.5 * np.sin(0.2 * t - 2))

    def observe(self) -> np.ndarray:
        return np.append(self.gains(self.t), [self.energy, self.t])

    def step(self, action: np.ndarray) -> Any:
        power = action * min(1.0, self.energy / max(action.sum(), 1e-9))
        data = np.log(1 + self.gains(self.t) * power).sum()
        self.energy, self.t = max(self.energy - power.sum(), 0.0), self.t + 1
        return self.observe(), float(data), False, self.t >= self.slots, {}

    def reference(self, observation: np.ndarray) -> np.ndarray:
        """By water-filling over the slots that are left."""
        floors = 1 / self.gains(np.arange(self.t, self.slots)[:, None])
        energy = min(self.energy, floors.size)
        level = brentq(lambda x: np.clip(x - floors, 0, 1).sum() - energy, 0, floors.max() + 2)
        return np.clip(level - floors[0], 0, 1)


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
