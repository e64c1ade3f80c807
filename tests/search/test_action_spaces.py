"""Every kind of action space, action masks, and rewards that rule a trial out."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from gpr2p_agents import RootParallelMCTSAgent

BOX = spaces.Box(-1, 1, (2,))


def agent_for(env, **options):
    return RootParallelMCTSAgent(env, model="clone", backend="serial", seed=0, **options)


class Guess(gym.Env):
    """Pays for coming close to one action, and refuses whatever is not in the space."""

    observation_space = spaces.Discrete(5)

    def __init__(self, space, target):
        self.action_space, self.target = space, spaces.flatten(space, target).astype(float)

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.t += 1
        miss = np.abs(spaces.flatten(self.action_space, action) - self.target).sum()
        return self.t, -miss, False, self.t == 4, {}


@pytest.mark.parametrize(
    ("space", "target"),
    [
        (spaces.Discrete(200, start=-7), 131),
        (spaces.MultiDiscrete([3, 5, 4], start=[1, 0, -2]), [3, 1, -1]),
        (spaces.MultiBinary(5), np.int8([1, 0, 1, 1, 0])),
        (spaces.Box(-50, 50, (2,), np.int64), [17, -4]),
        (spaces.Box(-np.inf, np.inf, (2,)), [25.0, -0.5]),
        (spaces.Box(0, np.inf, (1,)), [3.0]),
        (spaces.Dict(gear=spaces.Discrete(3), push=BOX), {"gear": 2, "push": [0.3, -0.8]}),
        (spaces.Tuple([BOX, spaces.Tuple([spaces.Discrete(4)])]), ([0.5, 0.1], (1,))),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_best_action_is_found(space, target):
    env = Guess(space, target)
    idling = 4 * np.abs(env.target).sum()
    assert agent_for(env).evaluate(1).mean_reward > -max(0.2, 0.02 * idling)


class Shop(gym.Env):
    """Each of five items can be had once, and the later it is taken the more it pays."""

    observation_space, action_space = spaces.MultiBinary(5), spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        self.left = np.ones(5, np.int8)
        return self.left.copy(), self.info()

    def step(self, action):
        assert self.left[action], "a masked action was simulated"
        self.left[action] = 0
        reward = float(action * (5 - self.left.sum()))
        return self.left.copy(), reward, not self.left.any(), False, self.info()

    def info(self):
        return {"action_mask": self.left.copy()}


class ShopWithMethod(Shop):
    def info(self):
        return {}

    def action_masks(self):
        return self.left.astype(bool)


@pytest.mark.parametrize("shop", [Shop, ShopWithMethod])
@pytest.mark.parametrize("search", ["adaptive", "tree"])
def test_masks_hold_in_every_simulated_step(shop, search):
    result = agent_for(shop(), search=search, n_trials=200).evaluate(1)
    assert result.mean_reward == sum(item * (item + 1) for item in range(5))


def test_the_callers_mask_holds_at_the_root():
    env = Guess(spaces.Discrete(4), 2)
    agent, (observation, _) = agent_for(env), env.reset()
    assert agent.predict(observation, action_masks=[0, 0, 0, 1])[0] == 3
    with pytest.raises(ValueError, match="allows no action"):
        agent.predict(observation, action_masks=[0, 0, 0, 0])
    with pytest.raises(ValueError, match="give 4"):
        agent.predict(observation, action_masks=[1, 1])


class Fence(Guess):
    def __init__(self, penalty):
        super().__init__(spaces.Box(-1, 1, (1,)), [1.0])
        self.penalty = penalty

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward if action[0] < 0.5 else self.penalty, *rest


def test_minus_infinity_rules_out_a_trial_and_nan_is_an_error():
    assert -2.1 < agent_for(Fence(-np.inf)).evaluate(1).mean_reward <= -2
    with pytest.raises(ValueError, match=r"(?i)nan"):
        agent_for(Fence(np.nan)).evaluate(1)
