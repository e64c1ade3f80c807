"""The actor's gradient against torch, the parts that it rests on, and the whole on a small env."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from playing import agent_for
from small_envs import Timed

from gpr2p_agents import RootParallelMCTSAgent, evaluate, training
from gpr2p_agents.search.adaptive.guides.critics import Critics, CriticSettings, loss_gradient
from gpr2p_agents.search.adaptive.guides.dynamics import Dynamics
from gpr2p_agents.search.adaptive.guides.replay_buffer import ReplayBuffer, Steps
from gpr2p_agents.search.adaptive.guides.svg import Samples, value_gradients
from gpr2p_agents.search.adaptive.networks.network import Network
from gpr2p_agents.search.protocols import RUNNING, TERMINATED


def some_steps(rng, noise=0.0):
    """Inputs of two features and two clocks. The action moves the first feature, and costs."""
    states, actions = rng.standard_normal((128, 4), np.float32), rng.uniform(-1, 1, (128, 1))
    second = noise * (rng.normal(size=(128, 1)) - states[:, 1:2]) + 0.1 * actions
    outcomes = np.hstack([0.5 * actions, second, -(actions**2)])
    return states, np.float32(actions), np.float32(outcomes)


def fitted_model(rng, noise):
    model = Dynamics(4, 1, 2, 32, rng)
    for _ in range(600):
        model.rescale(*(steps := some_steps(rng, noise)))
        model.fit(*steps, rate=3e-3)
    return model


def test_the_model_tells_an_actions_effects_and_plays_down_those_on_noise():
    rng = np.random.default_rng(0)
    states, tried, _ = some_steps(rng)
    effects = fitted_model(rng, noise=1.0).effects(states, tried, np.full_like(tried, 0.5))
    expected = np.hstack([0.5 * (0.5 - tried), 0 * tried, tried**2 - 0.25])
    assert (np.abs(effects - expected).mean(axis=0) < 0.04).all()


def test_the_gradient_in_the_actions_is_torchs():
    rng = np.random.default_rng(0)
    model, critic = fitted_model(rng, noise=0.0), Network(4, 32, 1, rng)
    critic.weights[-1][:] = rng.normal(size=critic.weights[-1].shape)
    (states, tried, outcomes), (following, actions, residuals) = some_steps(rng), some_steps(rng)
    discounts = np.float32(0.9 * (rng.random(128) < 0.8))
    batch = Samples(states, following, tried, outcomes, discounts, targets=None)

    def forward(network, x):
        *hidden, last = map(torch.tensor, network.weights)
        for layer in hidden:
            x = torch.relu(x @ layer[:-1] + layer[-1])
        return x @ last[:-1] + last[-1]

    a, x = torch.tensor(actions, requires_grad=True), torch.tensor(states)
    predicted = forward(model.network, torch.hstack([x, a]))[:, :3] * torch.tensor(model._spread)
    predicted = predicted + torch.tensor(model._mean + residuals)
    after = torch.hstack([x[:, :2] + predicted[:, :2], torch.tensor(following[:, 2:])])
    (predicted[:, 2] / 7 + torch.tensor(discounts) * forward(critic, after)[:, 0]).sum().backward()
    ours = value_gradients(model, critic, 7.0, batch, residuals, actions)
    np.testing.assert_allclose(ours, a.grad.numpy(), atol=1e-4 * a.grad.abs().max().item())


@pytest.mark.parametrize("power", [1.0, 1.4, 2.0])
def test_the_gradient_of_the_critics_loss_is_torchs(power):
    rng = np.random.default_rng(0)
    outputs, targets = rng.standard_normal((65, 16), np.float32), rng.standard_cauchy(65)
    values = torch.tensor(outputs, requires_grad=True)
    misses = (values[:, 0] - torch.tensor(targets)).abs()
    bend = 2 * misses.median().item()
    beyond = bend**2 * (misses / bend) ** power / power
    torch.where(misses < bend, misses**2 / 2, beyond).sum().backward()
    np.testing.assert_allclose(loss_gradient(outputs, targets, power), values.grad, rtol=1e-5)


def test_a_trace_stops_where_an_episode_ends_or_another_rollout_begins():
    features = np.array([0.0, 1, 2, 7, 8, 9])[:, None]
    ends = np.array([RUNNING] * 3 + [TERMINATED] + [RUNNING] * 2)
    steps = Steps(features, None, None, None, features + 1, ends)
    critics = Critics([], CriticSettings(6, trace_decay=0.5))
    sums = critics.later_errors(steps, 2.0 ** np.arange(6), discount=1.0)
    assert sums.tolist() == [2, 2, 0, 0, 16, 0]


@pytest.mark.parametrize(("recent", "oldest"), [(99, 6), (10, 6), (7, 9)])
def test_the_replay_buffer_gives_runs_of_its_newest_steps(recent, oldest):
    replay = ReplayBuffer(10, 1, 1)
    for first in 0, 8:
        numbers = np.arange(first, first + 8.0)
        column = numbers[:, None]
        replay.add(Steps(column, numbers, column, numbers, column, numbers))
    runs = replay.sample(200, 2, recent, np.random.default_rng(0)).rewards.reshape(-1, 2)
    assert set(runs.ravel()) == set(range(oldest, 16))
    assert set(np.diff(runs).ravel()) == {1, oldest - 15}


class Wander(Timed):
    """Steer toward a point that bends with the first number. Six more numbers are noise."""

    length = 20
    observation_space = spaces.Box(-np.inf, np.inf, (8,), np.float64)
    action_space = spaces.Box(-1, 1, (1,), np.float64)

    def start(self):
        return self.np_random.uniform(-1, 1, 8)

    def move(self, action):
        cost = abs(self.x[1] - 2 * abs(self.x[0]))
        self.x = np.r_[self.x[0], self.x[1] + 0.5 * action, self.np_random.uniform(-1, 1, 6)]
        return -cost


class Stumble(Wander):
    """Now and then it ends early, which calls for the other learner."""

    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, self.t >= 14 and self.x[2] > 0.4, truncated, info


class Lasting(Wander):
    """It can end early, but only at its first step. Each step earns 1."""

    length = 1000

    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, 1 + reward / 1000, self.t == 1 and self.x[2] > 0, truncated, info


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Wander, Stumble])
def test_it_learns_among_noisy_features_and_goes_on_from_a_file(kind, any_seed, tmp_path):
    env = gym.wrappers.TimeLimit(kind(), 20)
    agent = agent_for(env, any_seed, model="clone").learn(30_000)
    assert agent.policy.learned.guide.value.takes_actions == (kind is Wander)
    learned = evaluate(agent.policy, env, 20).mean_reward
    assert learned > -12  # Idling costs about 22.
    agent.save(tmp_path / "agent.zip")
    other = gym.wrappers.TimeLimit(Wander() if kind is Stumble else Stumble(), 20)
    loaded = RootParallelMCTSAgent.load(tmp_path / "agent.zip", other, backend="serial")
    newest = loaded.learn(3000)._trainer.newest
    assert np.array_equal(newest.policy.weights[0], agent.policy.learned.guide.policy.weights[0])


@pytest.mark.parametrize(("limit", "reads_clock"), [(20, True), (520, False)])
def test_only_a_short_episodes_policy_reads_the_steps_left(limit, reads_clock, monkeypatch):
    monkeypatch.setattr(training, "regulators_guide", lambda _: None)  # which would test best
    agent = agent_for(gym.wrappers.TimeLimit(Lasting(), limit), model="clone").learn(6000)
    clock_weights = agent._trainer._learner._newest.policy.weights[0][8]
    assert np.abs(clock_weights).max() > 1e-4  # Its training has come near the limit.
    options = {"episode_start": [False], "deterministic": True}
    first, last = (agent.policy.predict(np.ones(8), np.array([t]), **options) for t in (0, limit))
    assert (first[0] != last[0]) == reads_clock


def test_a_search_from_its_guide_knows_that_an_ending_is_a_risk():
    env = gym.wrappers.TimeLimit(Lasting(), 520)
    agent = agent_for(env, model="clone", step_budget=50).learn(3000)
    agent.predict(env.reset(seed=0)[0])
    assert agent._planner.memory.searches[0]._sim.risk >= agent.policy.learned.guide.risk > 0
