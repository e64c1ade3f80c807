import gymnasium as gym
import numpy as np
from gymnasium import spaces
from playing import simulation_of

from gpr2p_agents.search.adaptive.guides.policy_iteration import (
    PolicyIteration,
    PolicyIterationSettings,
)


class Prize(gym.Env):
    """Each step ends the episode with a chance of a half, and then pays 10."""

    action_space = observation_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        has_won = self.np_random.random() < 0.5
        return 0, 10.0 * has_won, has_won, False, {}


def test_the_guides_value_is_right_while_the_discount_still_grows(any_seed):
    sim = simulation_of(Prize(), any_seed)
    batches = PolicyIteration(sim, PolicyIterationSettings()).train(sim)
    for _ in range(150):
        next(batches)
    np.testing.assert_allclose(sim.outlooks_of(sim.roots), 10, rtol=0.05)
