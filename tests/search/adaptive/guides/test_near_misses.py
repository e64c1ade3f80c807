"""The limits that endings reveal, against those in an env's own definition."""

import gymnasium as gym
import numpy as np
import pytest
from playing import agent_for

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.search.adaptive.guides import svg
from gpr2p_agents.search.adaptive.guides.near_misses import NearMisses
from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.protocols import RUNNING, TERMINATED


def closeness(steps):
    near_misses = NearMisses(steps.features.shape[1])
    near_misses.note(steps)
    return near_misses.closeness(steps)


@pytest.fixture
def steps(any_seed):
    """Of random pushes on CartPole, whose pole falls long before the cart leaves its rail."""
    env = gym.make("CartPole-v1")
    env.action_space.seed(any_seed)
    rows, (seen, _) = [], env.reset(seed=any_seed)
    for _ in range(4000):
        following, reward, terminated, _, _ = env.step(env.action_space.sample())
        rows.append((seen, 500, 0, reward, following, TERMINATED if terminated else RUNNING))
        seen = env.reset()[0] if terminated else following
    return Steps._make(map(np.array, zip(*rows, strict=True)))


def test_it_finds_both_limits_of_the_poles_angle_and_no_other(steps):
    limit = gym.make("CartPole-v1").unwrapped.theta_threshold_radians
    angles, goes_on = steps.following[:, 2], steps.ends == RUNNING
    margin = 3 * np.sqrt(np.square(angles - steps.features[:, 2])[goes_on].mean())
    expected = np.maximum(1 - (limit - np.abs(angles)) / margin, 0) ** 2 * goes_on
    np.testing.assert_allclose(closeness(steps), expected, atol=0.1)


def test_an_ending_that_pays_most_is_a_goal_and_has_no_margin(steps):
    steps.rewards[steps.ends == TERMINATED] = 100.0
    assert not closeness(steps).any()


def test_neither_chance_nor_a_count_of_lives_makes_a_margin(any_seed):
    rng = np.random.default_rng(any_seed)
    features, following = rng.normal(size=(2, 4000, 50))
    features[:, 0] = rng.integers(1, 4, 4000)
    following[:, 0] = features[:, 0] - (rng.random(4000) < 0.15)
    ends = np.where(following[:, 0] == 0, TERMINATED, RUNNING)
    steps = Steps(features, None, None, np.ones(4000), following, ends)
    assert not closeness(steps).any()


def test_near_misses_change_learning_only_after_the_daring_steps(monkeypatch):
    def weights(**settings):
        for name, value in settings.items():
            monkeypatch.setattr(svg.LASTING, name, value)
        policy = agent_for(gym.make("InvertedPendulum-v5")).learn(3000).policy
        return policy.learned.guide.value.networks[0][0]

    assert np.array_equal(weights(), weights(near_miss_cost=1.0))
    assert not np.array_equal(weights(daring_steps=0), weights(near_miss_cost=0.0))


def test_a_loaded_guide_does_not_dare_again(monkeypatch, tmp_path):
    monkeypatch.setattr(svg.LASTING, "calming_steps", 1000)
    monkeypatch.setattr(svg.LASTING, "steps_a_horizon", 1)
    monkeypatch.setattr(svg.LASTING, "recent_steps", (1000, 4000))
    monkeypatch.setattr(svg, "CATCHING_UP", 1)
    env = gym.make("InvertedPendulum-v5", max_episode_steps=40)
    earlier = agent_for(env).learn(4000)
    earlier._keep(earlier._trainer.newest)  # A linear law may have tested better.
    earlier.save(tmp_path / "agent.zip")

    def weights(daring_steps):
        monkeypatch.setattr(svg.LASTING, "daring_steps", daring_steps)
        agent = RootParallelMCTSAgent.load(tmp_path / "agent.zip", env).learn(3000)
        return agent._trainer.newest.value.networks[0][0]

    assert np.array_equal(weights(3900), weights(0))
    assert not np.array_equal(weights(10_000), weights(0))
