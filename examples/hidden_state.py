"""A plan that reads tomorrow's price, and one that draws it anew."""

import gymnasium as gym
import numpy as np

from gpr2p_agents import RootParallelMCTSAgent, check_model

DAYS = 10


class Market(gym.Env):
    """A fair random walk, drawn in `reset`. No honest trader can expect a profit."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(3)  # short, flat, long

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prices, self.day = 100 + np.cumsum(self.np_random.normal(size=DAYS + 1)), 0
        return np.array([self.prices[0]]), {}

    def step(self, action):
        self.day += 1
        profit = (int(action) - 1) * (self.prices[self.day] - self.prices[self.day - 1])
        return np.array([self.prices[self.day]]), float(profit), self.day == DAYS, False, {}


def new_future(env, rng):
    """Keeps the prices that have been seen, and draws the others anew."""
    moves = rng.normal(size=DAYS - env.day)
    env.prices[env.day + 1 :] = env.prices[env.day] + np.cumsum(moves)


env = Market()
print("Hidden:", check_model(env).hidden)
for resample in (None, new_future):
    with RootParallelMCTSAgent(env, resample=resample, seed=0) as agent:
        print(f"\n{'With' if resample else 'Without'} resample\n{agent.evaluate(5)}")
