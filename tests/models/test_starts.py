"""Start states from a private copy of the env."""

import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from gpr2p_agents.models.resolve import resolve_model
from gpr2p_agents.models.starts import Starts
from gpr2p_agents.models.unknowns.model import ResampledModel
from gpr2p_agents.search.protocols import CompiledSimulators


def fresh_starts(model, env, seeds):
    return list(map(Starts(model, env).draw, seeds))


class Still:
    stochastic = False

    def step(self, state, action, rng):
        return state, 0.0, False


@pytest.mark.parametrize("was_reset", [False, True])
@pytest.mark.parametrize(
    ("name", "model", "is_compiled"),
    [
        ("CartPole-v1", "auto", True),
        ("CartPole-v1", "clone", False),
        ("Pendulum-v1", "auto", True),
        ("Hopper-v5", "auto", False),
        ("BipedalWalker-v3", "auto", False),
    ],
)
def test_a_start_steps_as_the_env_does_after_that_reset(name, model, is_compiled, was_reset):
    if name.endswith("v5"):
        pytest.importorskip("mujoco")
    env, reference = gym.make(name), gym.make(name)
    # The walker keeps its world, so the order of its contacts depends on earlier episodes.
    atol = 0.02 if name.startswith("Bipedal") else 1e-5
    if was_reset:
        env.reset(seed=99)
    before = np.random.get_state(), random.getstate()
    starts = fresh_starts(resolve_model(env, model), env, [3, 4, 5])
    np.testing.assert_equal((np.random.get_state(), random.getstate()), before)
    env.action_space.seed(0)
    action = env.action_space.sample()
    for seed, start in zip([3, 4, 5], starts, strict=True):
        np.testing.assert_allclose(start.observation, reference.reset(seed=seed)[0], atol=atol)
        (simulator := start.factory()).restore(start.state, 0)
        np.testing.assert_allclose(simulator.step(action)[0], reference.step(action)[0], atol=atol)
        assert isinstance(start.factory, CompiledSimulators) == is_compiled
        assert start.step_limit == env.spec.max_episode_steps
    assert env.get_wrapper_attr("has_reset") == was_reset
    if was_reset:
        (reference := gym.make(name)).reset(seed=99)
        np.testing.assert_array_equal(env.step(action)[0], reference.step(action)[0])


def test_each_lander_has_its_own_ground():
    env = gym.make("LunarLander-v3")
    for seed, start in enumerate(fresh_starts(resolve_model(env, "clone"), env, range(3))):
        (simulator := start.factory()).restore(start.state, 0)
        env.reset(seed=seed)
        assert simulator.layers[-1].sky_polys == env.unwrapped.sky_polys
        np.testing.assert_allclose(simulator.step(0)[0], env.step(0)[0], atol=1e-6)


def test_a_start_has_the_mask_of_its_reset():
    env = gym.make(next(name for name in gym.registry if name.startswith("Taxi")))
    starts = fresh_starts(resolve_model(env, "clone"), env, range(4))
    for seed, start in enumerate(starts):
        (simulator := start.factory()).restore(start.state, 0)
        mask = env.reset(seed=seed)[1]["action_mask"]
        np.testing.assert_array_equal([start.mask, simulator.action_mask()], [mask, mask])
    assert len({id(start.factory) for start in starts}) == 1


def test_the_hook_is_applied_to_each_start():
    def heavier(env, rng):
        env.gravity *= rng.uniform(1, 2)

    env, found = gym.make("CartPole-v1"), set()
    for start in fresh_starts(ResampledModel(env, heavier, seed=0, traces=False), env, range(20)):
        (simulator := start.factory()).restore(start.state, 0)
        found.add(simulator.layers[-1].gravity)
    assert len(found) == 20 and 9.8 < min(found) < max(found) < 19.6


def test_a_users_model_starts_from_the_observation_also_for_a_vector_env():
    env = gym.make_vec("CartPole-v1", 2, vectorization_mode="sync")
    (start,) = fresh_starts(model := resolve_model(env, Still()), env, [3])
    np.testing.assert_array_equal(start.state, gym.make("CartPole-v1").reset(seed=3)[0])
    assert start.factory is model.factory and start.step_limit == 500


class Locked(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1000)

    def __init__(self):
        self.pipe = (x for x in ())  # cannot be copied

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return int(self.np_random.integers(1000)), {}


def test_an_env_that_cannot_be_copied_is_made_anew_or_refused():
    env = gym.make(EnvSpec("Locked-v0", Locked))
    (start,) = fresh_starts(resolve_model(env, Still()), env, [3])
    assert start.state == Locked().reset(seed=3)[0] and start.step_limit is None
    with pytest.raises(ValueError, match=r"gym\.make"):
        fresh_starts(resolve_model(env, Still()), Locked(), [3])
