"""Compiled models against the real envs, which model is picked, and the user's own models."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.classic_control import PendulumEnv
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gpr2p_agents import CompiledModel, RootParallelMCTSAgent
from gpr2p_agents.models.tasks.matching import match
from gpr2p_agents.search.protocols import WIDTH
from gpr2p_agents.search.streams import normals

POINTS = st.tuples(st.floats(0, 10), st.floats(0, 10))
LAYOUTS = st.fixed_dictionaries(
    {},
    optional={"goal": POINTS, "entry": POINTS, "size": st.floats(10, 20)}
    | dict.fromkeys(["width", "force", "goal_radius", "turn_std", "gain_std"], st.floats(0, 2)),
)
ENVS = {
    "Pendulum-v1": st.fixed_dictionaries({"g": st.floats(0, 20)}),
    "MountainCarContinuous-v0": st.fixed_dictionaries({"goal_velocity": st.floats(0, 0.05)}),
    "GPR2P/RandomTeleporter-v0": LAYOUTS,
    "GPR2P/WideCorridor-v0": LAYOUTS,
    "GPR2P/NarrowCorridor-v0": LAYOUTS,
}


@pytest.mark.parametrize("env_id", ENVS)
@given(data=st.data(), seed=st.integers(0, 999))
def test_a_compiled_model_follows_its_env_step_for_step(env_id, data, seed):
    env = gym.make(env_id, **data.draw(ENVS[env_id]))
    bound = match(env)
    model, guide = bound.factory.model, bound.rollout_policy()
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(150):
        action = env.action_space.sample()
        if guide:  # it reaches the wall and the goal
            action = np.abs(action) ** 0.2 * np.float32(guide(observation))
        noise = copy.deepcopy(env.np_random).standard_normal(model.noise_size)
        state, params = root = bound.root(observation)
        step = bound.factory.kernels(root).step
        after, reward, ended = step(state, tuple(action.tolist()), tuple(noise.tolist()), params)
        observation, real_reward, terminated, truncated, _ = env.step(action)
        assert (model.observe or tuple)(after) == pytest.approx(observation, abs=1e-5)
        assert (reward, ended) == (pytest.approx(real_reward, abs=1e-5), terminated)
        if terminated or truncated:
            break


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "GPR2P/NarrowCorridor-v0"])
def test_a_block_steps_as_the_simulator_does(env_id):
    env = gym.make(env_id)
    bound = match(env)
    root = bound.root(env.reset(seed=0)[0])
    stepper, simulator = bound.factory.stepper(root), bound.factory()
    actions = np.random.default_rng(0).uniform(-1, 1, (env.action_space.shape[0], WIDTH))
    block = np.zeros((2 + len(actions) + 2 + 2, WIDTH))
    block[:2], block[2:-4] = np.array(root[0])[:, None], actions
    stepper.advance(block.ravel(), np.full(WIDTH - 1, 5, np.uint64), np.array(root[1]))
    for column, action in zip(block.T[:-1], actions.T, strict=False):
        simulator.restore(root, 5)
        _, reward, terminated, _ = simulator.step(action)
        state = simulator.snapshot()[0]
        assert column.tolist() == pytest.approx([*state, *action, reward, int(terminated), *state])
    assert block[:2, -1].tolist() == list(root[0])


def test_model_noise_is_standard_normal():
    from scipy.stats import kstest

    sample = normals(7, 0, 200_000)
    assert kstest(sample, "norm").pvalue > 0.01
    assert np.mean(np.abs(sample) > 3) == pytest.approx(0.0027, rel=0.15)


class Subclass(PendulumEnv):
    pass


def pendulum():
    return gym.make("Pendulum-v1")


def patched():
    env = pendulum()
    env.unwrapped.step = lambda action: PendulumEnv.step(env.unwrapped, -action)
    return env


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (pendulum, "compiled pendulum"),
        (lambda: Monitor(wrappers.RecordEpisodeStatistics(pendulum())), "compiled pendulum"),
        (lambda: DummyVecEnv([pendulum] * 2), "compiled pendulum"),
        (lambda: gym.make("LunarLander-v3", continuous=True), "compiled lunar_lander"),
        (lambda: gym.make("LunarLanderContinuous-v3", enable_wind=True), "clone"),
        (lambda: gym.make("LunarLander-v3"), "clone"),
        (Subclass, "clone"),
        (patched, "clone"),
        (lambda: wrappers.RescaleAction(pendulum(), np.float32(0), np.float32(1)), "clone"),
        (lambda: wrappers.TransformReward(pendulum(), abs), "clone"),
        (lambda: wrappers.NormalizeObservation(pendulum()), "clone"),
        (lambda: VecNormalize(DummyVecEnv([pendulum])), "clone"),
    ],
)
def test_auto_compiles_only_what_really_matches(make, name):
    assert RootParallelMCTSAgent(make()).model_name == name


def test_a_changed_parameter_reaches_the_next_plan():
    env, observation = pendulum(), np.array([0, 1, 0], np.float32)
    agent = RootParallelMCTSAgent(env, seed=0)
    env.unwrapped.g = 2.0
    other = RootParallelMCTSAgent(gym.make("Pendulum-v1", g=2.0), seed=0)
    usual = RootParallelMCTSAgent(pendulum(), seed=0)
    best = [a.plan(observation).statistics.values.max() for a in (agent, other, usual)]
    assert best[0] == best[1] != best[2]


@pytest.mark.parametrize("preset", ["tuned", "paper"])
@pytest.mark.parametrize("env_id", ["Pendulum-v1", "MountainCarContinuous-v0"])
def test_the_search_is_the_same_compiled_and_on_a_clone(env_id, preset):
    env = gym.make(env_id)
    observation, _ = env.reset(seed=0)
    options = {"preset": preset, "n_trees": 3, "n_trials": 12, "horizon": 6, "hold": 2, "seed": 0}
    fast, slow = (
        RootParallelMCTSAgent(env, model=model, **options).plan(observation).statistics
        for model in ("auto", "clone")
    )
    assert fast.visits.tolist() == slow.visits.tolist()
    assert fast.actions == pytest.approx(slow.actions, abs=1e-5)
    assert fast.values == pytest.approx(slow.values, abs=1e-4)


class InPlace:
    stochastic = False

    def step(self, state, action, rng):
        state += action
        return state, -np.abs(state - (2.0, 1.0)).sum(), False


def compiled_step(state, action, noise, params):
    x, y = state[0] + action[0], state[1] + action[1]
    return (x, y), -abs(x - params[0]) - abs(y - params[1]), False


@pytest.mark.parametrize("model", [InPlace(), CompiledModel(compiled_step, params=(2, 1))])
def test_the_users_model_decides_the_action(model):
    observation = np.array([1.5, 1.5], np.float32)
    agent = RootParallelMCTSAgent(
        "GPR2P/WideCorridor-v0", model=model, horizon=1, n_trials=99, seed=0
    )
    assert agent.predict(observation)[0] == pytest.approx([0.5, -0.5], abs=0.15)
    assert observation.tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("model", "message"),
    [(InPlace, "Pass 'auto'"), (CompiledModel(lambda s, a, n, p: ((0.0,), 0, False)), "2 floats")],
)
def test_a_wrong_model_is_explained(model, message):
    with pytest.raises(TypeError, match=message):
        RootParallelMCTSAgent("GPR2P/WideCorridor-v0", model=model).predict(np.ones(2))
