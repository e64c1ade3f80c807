"""The limits that endings reveal, against those in the envs' own definitions."""

import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents.search.adaptive.guides.critics import Critics, CriticSettings
from gpr2p_agents.search.adaptive.guides.near_misses import NearMisses
from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.protocols import RUNNING, TERMINATED


def random_steps(env, seed, count=4000):
    env.action_space.seed(seed)
    rows, (seen, _) = [], env.reset(seed=seed)
    for _ in range(count):
        following, reward, terminated, _, _ = env.step(env.action_space.sample())
        rows.append((seen, 500, 0, reward, following, TERMINATED if terminated else RUNNING))
        seen = env.reset()[0] if terminated else following
    return Steps._make(map(np.array, zip(*rows, strict=True)))


def test_it_finds_both_limits_of_the_poles_angle_and_none_of_the_cart(any_seed):
    env, near_misses = gym.make("CartPole-v1").unwrapped, NearMisses(4)
    near_misses.add(steps := random_steps(env, any_seed))
    limit, change = env.theta_threshold_radians, steps.following[:, 2] - steps.features[:, 2]
    usual = np.sqrt(np.square(change[steps.ends == RUNNING]).mean())
    states = np.zeros((5, 4))
    states[:, 2] = limit, -limit, limit - usual, 0, 0
    states[4, 0] = steps.following[:, 0].max()
    np.testing.assert_allclose(near_misses.closeness(states), [1, 1, 1 / np.e, 0, 0], atol=0.08)


@pytest.mark.parametrize(("last_reward", "cost"), [(1.0, 5.0), (100.0, 0.0)])
def test_a_step_at_a_limit_costs_a_share_of_a_fall_unless_it_is_a_goal(last_reward, cost, any_seed):
    steps = random_steps(gym.make("CartPole-v1").unwrapped, any_seed)
    steps.rewards[steps.ends == TERMINATED] = last_reward
    critics = Critics([], 4, CriticSettings(ending_cost=20.0, near_miss_cost=0.25))
    critics.near_misses.add(steps)
    rewards, _ = critics.rewards(steps, discount=0.9)
    assert rewards[steps.ends == RUNNING].min() == pytest.approx(1 - cost)


def test_endings_by_chance_reveal_no_limit(any_seed):
    rng, near_misses = np.random.default_rng(any_seed), NearMisses(50)
    features, following = rng.normal(size=(2, 4000, 50))
    ends = np.where(rng.random(4000) < 0.05, TERMINATED, RUNNING)
    near_misses.add(Steps(features, None, None, np.ones(4000), following, ends))
    assert not near_misses.closeness(following).any()
