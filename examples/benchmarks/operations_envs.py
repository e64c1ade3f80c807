"""Noisy problems with discrete actions, each solved exactly by backward induction."""

import functools
import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class ExactValues(gym.Env):
    """Subclasses give `action_values(observation)`: optimal expected returns, indexed by action."""

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def reference(self, observation: np.ndarray) -> Any:
        values = self.action_values(observation)
        best = np.unravel_index(values.argmax(), values.shape)
        return int(best[0]) if values.ndim == 1 else np.array(best)

    def regret(self, observation: np.ndarray, action: Any) -> float:
        values = self.action_values(observation)
        return float(values.max() - values[tuple(np.ravel(action))])


def grid(size: int, dimensions: int) -> np.ndarray:
    return np.array(list(itertools.product(range(size), repeat=dimensions)))


SHELF, WANTED = 7, np.array([0.6, 0.45, 0.3])


def sell(stock: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, Any]:
    """What is left, and the cost of holding it and of the sales that were missed."""
    left = np.maximum(stock - demand, 0)
    return left, 0.1 * left.sum(axis=-1) + 3.0 * np.maximum(demand - stock, 0).sum(axis=-1)


class JointOrders(ExactValues):
    """Three products share one delivery fee, and demand is random."""

    action_space = spaces.MultiDiscrete([5, 5, 5])

    def __init__(self, days: int = 40) -> None:
        self.days = days
        self.observation_space = spaces.Box(0, max(days, SHELF), (4,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.stock, self.day = np.full(3, 2), 0
        return np.append(self.stock, 0.0), {}

    def step(self, action: np.ndarray) -> Any:
        demand = (self.np_random.random((2, 3)) < WANTED).sum(axis=0)
        self.stock, cost = sell(np.minimum(self.stock + action, SHELF), demand)
        self.day += 1
        reward = -float(cost + 3.0 * np.any(action))
        return np.append(self.stock, float(self.day)), reward, False, self.day >= self.days, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        *stock, day = observation.astype(int)
        return order_values(self.days)[day][tuple(stock)]


@functools.cache
def order_values(days: int) -> list[np.ndarray]:
    """By day, the three stocks and the three orders."""
    stocks, orders, demands = grid(SHELF + 1, 3), grid(5, 3), grid(3, 3)
    strides = [(SHELF + 1) ** 2, SHELF + 1, 1]
    binomials = np.where(demands == 1, 2, 1) * WANTED**demands * (1 - WANTED) ** (2 - demands)
    left, costs = sell(stocks[:, None], demands)
    filled = np.minimum(stocks[:, None] + orders, SHELF) @ strides
    value, tables = np.zeros(len(stocks)), []
    for _ in range(days):
        after_delivery = (value[left @ strides] - costs) @ binomials.prod(axis=1)
        table = after_delivery[filled] - 3.0 * orders.any(axis=1)
        value = table.max(axis=1)
        tables.append(table.reshape((SHELF + 1,) * 3 + (5,) * 3))
    return tables[::-1]


ROOM, SPEED, FEES = 12, np.array([0.35, 0.15]), np.array([2.0, 5.0, 12.0])


class TwoDesks(ExactValues):
    """Send each caller to one of two desks, or turn them away. Waiting costs."""

    action_space = spaces.Discrete(3)

    def __init__(self, length: int = 100) -> None:
        self.length = length
        self.observation_space = spaces.Box(0, max(length, ROOM), (4,), np.float64)

    def next_caller(self) -> np.ndarray:
        self.caller = int(self.np_random.integers(3))
        return np.array([*self.waiting, self.caller, self.t], float)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.waiting, self.t = np.zeros(2, int), 0
        return self.next_caller(), {}

    def step(self, action: int) -> Any:
        reward = 0.0
        if action < 2 and self.waiting[action] < ROOM:
            self.waiting[action] += 1
            reward = FEES[self.caller]
        reward -= 0.5 * self.waiting.sum()
        self.waiting = np.maximum(self.waiting - (self.np_random.random(2) < SPEED), 0)
        self.t += 1
        return self.next_caller(), float(reward), False, self.t >= self.length, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        first, second, caller, t = observation.astype(int)
        return desk_values(self.length)[t][caller, :, first, second]


@functools.cache
def desk_values(length: int) -> list[np.ndarray]:
    """By step, caller, action and the two queues."""
    sizes = np.arange(ROOM + 1)
    shorter, longer = np.maximum(sizes - 1, 0), np.minimum(sizes + 1, ROOM)
    has_room = sizes < ROOM  # a full desk turns the caller away
    value, tables = np.zeros((ROOM + 1, ROOM + 1)), []
    for _ in range(length):
        served = value + SPEED[0] * (value[shorter] - value)
        served = served + SPEED[1] * (served[:, shorter] - served)
        kept = served - 0.5 * (sizes[:, None] + sizes)
        table = np.array(
            [
                [kept[longer] + fee * has_room[:, None], kept[:, longer] + fee * has_room, kept]
                for fee in FEES
            ]
        )
        value = table.max(axis=1).mean(axis=0)
        tables.append(table)
    return tables[::-1]


PRICES = np.linspace(20, 160, 8)
SELLS = 0.9 * np.exp(-PRICES / 70)


class SeatPrices(ExactValues):
    """Price a flight's seats each day. A higher price sells less often."""

    action_space = spaces.Discrete(len(PRICES))

    def __init__(self, capacity: int = 12, days: int = 60) -> None:
        self.capacity, self.days = capacity, days
        self.observation_space = spaces.Box(0, max(days, capacity), (2,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.seats, self.day = self.capacity, 0
        return np.array([self.seats, self.day], float), {}

    def step(self, action: int) -> Any:
        sold = self.np_random.random() < SELLS[action] and self.seats > 0
        self.seats, self.day = self.seats - int(sold), self.day + 1
        observation = np.array([self.seats, self.day], float)
        return observation, float(PRICES[action] * sold), False, self.day >= self.days, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        seats, day = observation.astype(int)
        return price_values(self.capacity, self.days)[day][seats]


@functools.cache
def price_values(capacity: int, days: int) -> list[np.ndarray]:
    """By day, seats left and price."""
    value, tables = np.zeros(capacity + 1), []
    for _ in range(days):
        table = np.zeros((capacity + 1, len(PRICES)))
        table[1:] = value[1:, None] + SELLS * (PRICES - np.diff(value)[:, None])
        value = table.max(axis=1)
        tables.append(table)
    return tables[::-1]


OUTPUT = np.array([1.0, 0.9, 0.7, 0.4, 0.0])  # by wear
REPAIR_COST = np.array([1.0, 1.0, 1.5, 2.0, 4.0])
BROKEN = len(OUTPUT) - 1


class MachineRepair(ExactValues):
    """Machines wear at random and yield less. A crew can renew one a day; the last action rests."""

    def __init__(self, rates: tuple[float, ...] = (0.1, 0.15, 0.2, 0.3), days: int = 50) -> None:
        self.rates, self.days = np.array(rates), days
        self.observation_space = spaces.Box(0, max(days, BROKEN), (len(rates) + 1,), np.float64)
        self.action_space = spaces.Discrete(len(rates) + 1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.wear, self.day = np.zeros(len(self.rates), int), 0
        return np.append(self.wear, 0.0), {}

    def step(self, action: int) -> Any:
        reward = 0.0
        if action < len(self.wear):
            reward -= REPAIR_COST[self.wear[action]]
            self.wear[action] = 0
        reward += OUTPUT[self.wear].sum()
        wears = self.np_random.random(len(self.wear)) < self.rates
        self.wear = np.minimum(self.wear + wears, BROKEN)
        self.day += 1
        observation = np.append(self.wear, float(self.day))
        return observation, float(reward), False, self.day >= self.days, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        *wear, day = observation.astype(int)
        return repair_values(tuple(self.rates), self.days)[day][tuple(wear)]


@functools.cache
def repair_values(rates: tuple[float, ...], days: int) -> list[np.ndarray]:
    """By day, each machine's wear and action."""
    wear = np.indices((BROKEN + 1,) * len(rates))
    worse = np.minimum(np.arange(BROKEN + 1) + 1, BROKEN)
    value, tables = np.zeros(wear.shape[1:]), []
    for _ in range(days):
        for machine, rate in enumerate(rates):
            value = (1 - rate) * value + rate * value.take(worse, axis=machine)
        rested = value + OUTPUT[wear].sum(axis=0)
        repaired = [rested.take([0], axis=i) - REPAIR_COST[wear[i]] for i in range(len(rates))]
        table = np.stack([*repaired, rested], axis=-1)
        value = table.max(axis=-1)
        tables.append(table)
    return tables[::-1]


LARGEST, DEAREST = 10, 20


class OnlineKnapsack(ExactValues):
    """Random items come one at a time. Pack each (action 1) or let it go for good."""

    action_space = spaces.Discrete(2)

    def __init__(self, room: int = 60, offers: int = 40) -> None:
        self.room, self.offers = room, offers
        self.observation_space = spaces.Box(0, max(room, offers, DEAREST), (4,), np.float64)

    def next_item(self) -> np.ndarray:
        self.size = int(self.np_random.integers(1, LARGEST + 1))
        self.price = int(self.np_random.integers(1, DEAREST + 1))
        return np.array([self.free, self.size, self.price, self.t], float)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.free, self.t = self.room, 0
        return self.next_item(), {}

    def step(self, action: int) -> Any:
        reward = 0.0
        if action == 1 and self.size <= self.free:
            self.free -= self.size
            reward = float(self.price)
        self.t += 1
        return self.next_item(), reward, False, self.t >= self.offers, {}

    def action_values(self, observation: np.ndarray) -> np.ndarray:
        free, size, price, t = observation.astype(int)
        later = room_values(self.room, self.offers - t - 1)
        return np.array([later[free], price + later[free - size] if size <= free else later[free]])


@functools.cache
def room_values(room: int, offers: int) -> np.ndarray:
    """What each amount of free room is worth, with so many offers to come."""
    if offers == 0:
        return np.zeros(room + 1)
    later = room_values(room, offers - 1)
    free, size, price = np.ogrid[: room + 1, 1 : LARGEST + 1, 1 : DEAREST + 1]
    packed = np.where(size <= free, price + later[np.maximum(free - size, 0)], -np.inf)
    return np.maximum(packed, later[free]).mean(axis=(1, 2))
