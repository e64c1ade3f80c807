"""Models that step whole batches."""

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
