"""Ordinary decision problems, each with a `reference` policy to compare with.

Where exact action values are known, `regret(observation, action)` is the expected return that the
action gives away. An episode's summed regret has the same mean as its loss against the optimum,
and far less noise. Solutions are cached outside the envs, so that a clone does not copy them.
"""

from collections.abc import Callable
from functools import partial

import gymnasium as gym
from combinatorial_envs import Knapsack, LateJobs, TicTacToe, Tour
from control_envs import Batch, Heater, Market, Platoon, Tanks
from gymnasium.wrappers import TimeLimit
from many_valued_envs import SetPoints, Stores, Vats
from operations_envs import JointOrders, MachineRepair, OnlineKnapsack, SeatPrices, TwoDesks
from resource_envs import (
    Assignment,
    LotSizing,
    Orienteering,
    Perishables,
    Polling,
    PowerAllocation,
    ShutTheBox,
)
from unmasked_envs import Bins, Cabs
from waiting_envs import AmericanPut, LeadTime, Lift

ENVS: dict[str, Callable[[], gym.Env]] = {
    "joint-orders": JointOrders,
    "late-jobs": LateJobs,
    "two-desks": TwoDesks,
    "seat-prices": SeatPrices,
    "platoon": Platoon,
    "tanks-10": partial(Tanks, 10),
    "tanks-30": partial(Tanks, 30),
    "tanks-100": partial(Tanks, 100),
    "tour-14": partial(Tour, 14),
    "knapsack-200": lambda: TimeLimit(Knapsack(items=200, room=200), 100),
    "tic-tac-toe": lambda: TimeLimit(TicTacToe(), 4),
    "reward-at-the-end": lambda: TimeLimit(Batch(400), 400),
    "safety-margin": lambda: TimeLimit(Heater(), 50),
    "own-ending": Market,
    "machine-repair": MachineRepair,
    "online-knapsack": OnlineKnapsack,
    "perishables": Perishables,
    "assignment": Assignment,
    "orienteering": Orienteering,
    "polling": Polling,
    "shut-the-box": ShutTheBox,
    "power-allocation": PowerAllocation,
    "lot-sizing": LotSizing,
    "american-put": AmericanPut,
    "lead-time": LeadTime,
    "stores": Stores,
    "vats": Vats,
    "set-points": SetPoints,
    "cabs": Cabs,
    "bins": Bins,
    "lift": Lift,
}
