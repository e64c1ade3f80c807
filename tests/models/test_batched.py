"""Models that step whole batches."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC

from gpr2p_agents import BatchedModel, RootParallelMCTSAgent

ENV, START = "GPR2P/WideCorridor-v0", np.float32([1.0, 1.0])


def toward(goal, sizes=None):
    def step(states, actions, rng):
        if sizes is not None:
            sizes.append(len(states))
        following = states + actions
        return following, -np.square(following - goal).sum(axis=1), np.zeros(len(states), bool)

    return step


def test_the_best_action_is_found_in_full_batches():
    sizes = []
    agent = RootParallelMCTSAgent(ENV, model=BatchedModel(toward([1.5, 0.7], sizes)), horizon=5)
    np.testing.assert_allclose(agent.predict(START)[0], [0.5, -0.3], atol=0.15)
    assert np.average(sizes, weights=sizes) > 100


def test_a_model_that_is_trained_between_calls_changes_the_plan():
    goal = np.array([9.0, 9.0])
    agent = RootParallelMCTSAgent(ENV, model=BatchedModel(toward(goal)), horizon=5, seed=0)
    assert (agent.predict(START, deterministic=True)[0] > 0.5).all()
    goal *= -1
    assert (agent.predict(START, deterministic=True)[0] < -0.5).all()


def test_tensors_that_track_gradients_and_noise_from_rng_repeat():
    weight = torch.ones(1, requires_grad=True)

    def step(states, actions, rng):
        noise = 0.1 * rng.standard_normal(states.shape)
        following = weight * torch.from_numpy(states + actions + noise)
        return following, following[:, :1], torch.zeros(len(states))

    model = BatchedModel(step, stochastic=True)
    first, second = (
        RootParallelMCTSAgent(ENV, model=model, horizon=5, seed=0, backend=name).plan(START)
        for name in ("serial", "thread")
    )
    assert first.action[0] > 0.8 and first.predicted_return == second.predicted_return


def test_wrong_shapes_are_named():
    model = BatchedModel(lambda states, actions, rng: (states, 0.0, False))
    with pytest.raises(ValueError, match="gave shapes"):
        RootParallelMCTSAgent(ENV, model=model).predict(START)


def test_an_sb3_policy_is_called_in_batches():
    sac, sizes = SAC("MlpPolicy", "Pendulum-v1", buffer_size=1, seed=0), []
    sac.actor.latent_pi.register_forward_hook(lambda _, x, y: sizes.append(len(y)))
    agent = RootParallelMCTSAgent(
        "Pendulum-v1", rollout_policy=sac, n_trees=8, n_trials=20, horizon=5, backend="serial"
    )
    agent.predict(agent.env.reset(seed=0)[0])
    assert np.average(sizes, weights=sizes) > 30


def pendulum(leak):
    """Gymnasium's, on observations. With a leak, their cosine and sine grow as a network's may."""

    def step(states, actions, rng):
        cos, sin, speed = states.T
        reward = -(np.arctan2(sin, cos) ** 2 + 0.1 * speed**2 + 0.001 * actions[:, 0] ** 2)
        speed = np.clip(speed + 0.75 * sin + 0.15 * actions[:, 0], -8, 8)
        turned = (1 + leak) * (cos + 1j * sin) * np.exp(0.05j * speed)
        mirage = 20 * np.maximum(np.abs(turned) - 1.1, 0) * np.abs(speed)
        following = np.column_stack([turned.real, turned.imag, speed])
        return following, reward + mirage, np.zeros(len(states), bool)

    return BatchedModel(step)


def test_rewards_that_a_drifting_model_sees_far_ahead_are_not_chased():
    env = gym.Wrapper(gym.make("Pendulum-v1", max_episode_steps=100))
    agent = RootParallelMCTSAgent(env, model=pendulum(leak=1.5e-3), seed=0)
    observation, _ = env.reset(seed=1009)
    for _ in range(100):
        observation, reward, *_ = env.step(agent.predict(observation)[0])
    assert reward > -0.2


def test_a_model_that_predicts_the_real_step_is_believed_far_ahead():
    env = gym.Wrapper(gym.make("Pendulum-v1"))
    steps, lengths = {}, {}
    for leak in (0.0, 1.5e-3):
        agent = RootParallelMCTSAgent(env, model=pendulum(leak), step_budget=400, seed=0)
        observation, _ = env.reset(seed=1001)
        observation, *_ = env.step(agent.predict(observation)[0])
        decision = agent.plan(observation)
        steps[leak], lengths[leak] = decision.n_steps, len(decision.planned_actions)
    assert steps[0.0] > 50 * 400 > steps[1.5e-3]  # only the exact one gets a long first search
    assert 4 / 3 * agent.settings.horizon >= lengths[1.5e-3]
