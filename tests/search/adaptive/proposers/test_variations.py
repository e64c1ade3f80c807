"""A transfer keeps the total, which lets a plan come near the optimum of a linear program."""

import numpy as np
from gymnasium import spaces
from playing import agent_for, episode_return
from scipy.optimize import linprog
from small_envs import Timed

from gpr2p_agents.search.adaptive.proposers.variations import TRANSFER, Sizes, vary
from gpr2p_agents.search.layout import make_layout


def test_a_transfer_keeps_the_total_and_the_bounds(any_seed):
    layout = make_layout(spaces.Box(-1, np.array([1.0, 3.0]), dtype=np.float64))
    plan = np.random.default_rng(any_seed).uniform(-1, [1, 3], (10, 2))
    plans, ones = plan[None].repeat(200, axis=0), np.ones(2)
    vary(plans, np.full(200, TRANSFER), layout, Sizes(ones, ones, ones, 10), any_seed)
    np.testing.assert_allclose(plans.sum(axis=(1, 2)), plan.sum())
    assert (plans > -1 - 1e-9).all() and (plans < np.array([1, 3]) + 1e-9).all()
    assert (np.abs(plans - plan) > 1e-9).any(axis=(1, 2)).mean() > 0.7


PRICES, NEEDS = 0.55 + 0.45 * np.sin(np.arange(24) ** 2), np.array([9.0, 14, 17, 21])


class Charging(Timed):
    """Four cars need their charge by the end, and a unit that is missing costs 3."""

    length = 24
    action_space = spaces.Box(0, 4, (4,), np.float64)
    observation_space = spaces.Box(0, 30, (4,), np.float64)

    def start(self):
        return NEEDS.copy()

    def move(self, action):
        self.x = np.maximum(self.x - action, 0)
        return -PRICES[self.t] * action.sum() - 3 * (self.t == 23) * self.x.sum()


def test_cars_are_charged_at_the_cheapest_hours(any_seed):
    best = linprog(PRICES.repeat(4), A_eq=np.tile(np.eye(4), 24), b_eq=NEEDS, bounds=(0, 4)).fun
    costs = [-episode_return(agent_for(Charging(), 5 * any_seed + k)) for k in range(5)]
    assert np.median(costs) < 1.1 * best  # One episode in ten misses that.
