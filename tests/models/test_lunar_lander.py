import copy

import gymnasium as gym
import numba
import numpy as np
import pytest
from scipy.special import erf, ndtri

from gpr2p_agents.models.tasks import lunar_lander as model

SI = np.array([10, 20 / 3, 5, 7.5, 1, 2.5, 1, 1])  # observation to m, m/s, rad and rad/s
EARTH, OFF, CALM = (-10.0,), (-1.0, 0.0), (0.0, 0.0)


def make(**kwargs):
    return gym.make("LunarLanderContinuous-v3", **kwargs).unwrapped


def next_noise(env):
    """The normals that stand for the engine noise of the env's next step."""
    return tuple(ndtri(copy.deepcopy(env.np_random).random(2)).tolist())


def state_at(x=0.0, y=0.0, vx=0.0, vy=0.0, angle=0.0, down=0.0):
    return model.state_from(np.array([x, y, vx, vy, angle, 0.0, down, down]) / SI)


def coast(state):
    """The model's last state, reward and step count with the engines off."""
    for steps in range(1, 500):
        state, reward, terminated = model.step(state, OFF, CALM, EARTH)
        if terminated:
            return state, reward, steps
    pytest.fail("the model neither crashed nor came to rest")


def fly(env, seed, cut_height=-np.inf):
    """Observations and rewards of the rollout policy, with the engines off below `cut_height`."""
    observations, rewards, cut = [env.reset(seed=seed)[0]], [], False
    for _ in range(1000):
        cut = cut or observations[-1][1] * SI[1] < cut_height
        action = model.policy(model.state_from(observations[-1]), model.parameters(env))
        observation, reward, terminated, _, _ = env.step(np.array(OFF if cut else action))
        observations.append(observation)
        rewards.append(reward)
        if terminated:
            break
    return np.array(observations), rewards


def touchdown(observations):
    return observations[:, 6:].any(axis=1).argmax()


@pytest.fixture(scope="module")
def landings():
    env = make()
    return [fly(env, seed) for seed in range(20)]


def test_observe_inverts_state_from(landings):
    for observation in landings[0][0]:
        state = model.state_from(observation)
        assert len(state) == model.STATE_SIZE
        assert all(type(value) is float for value in state)
        assert model.observe(state).dtype == np.float32
        np.testing.assert_allclose(model.observe(state), observation, atol=1e-7)


def test_normals_become_uniform():
    normals = np.linspace(-6, 6, 241)
    mapped = [model._uniform(z) for z in normals]
    np.testing.assert_allclose(mapped, erf(normals / np.sqrt(2)), atol=0.003)


@pytest.mark.parametrize("gravity", [-10.0, -11.5, -3.0])
@pytest.mark.parametrize("seed", range(4))
def test_flight_follows_the_env_under_its_own_noise(gravity, seed):
    env = make(gravity=gravity)
    params = model.parameters(env)
    observation, _ = env.reset(seed=seed)
    state, return_error = model.state_from(observation), 0.0
    for action in np.random.default_rng(seed).uniform(-1, 1, (50, 2)):
        inputs = tuple(action), next_noise(env), params
        fresh, predicted, terminated = model.step(model.state_from(observation), *inputs)
        state, carried, _ = model.step(state, *inputs)
        observation, reward, _, _, _ = env.step(action)
        error = SI * abs(model.observe(fresh) - observation)
        assert (error <= [3e-4, 3e-4, 0.01, 0.01, 3e-4, 0.01, 0, 0]).all()
        assert predicted == pytest.approx(reward, abs=0.15)
        assert not terminated
        return_error += carried - reward
    np.testing.assert_allclose(SI * model.observe(state), SI * observation, atol=0.02)
    assert abs(return_error) < 1.0


def test_policy_lands_the_real_lander_between_the_flags(landings):
    for observations, rewards in landings:
        assert rewards[-1] == 100
        assert abs(observations[-1, 0]) < 0.2
    assert np.mean([sum(rewards) for _, rewards in landings]) > 280


@pytest.mark.parametrize("delay", [0, 3, 10])
def test_settles_where_and_when_the_env_does(landings, delay):
    for observations, rewards in landings:
        start = touchdown(observations) + delay
        state, reward, steps = coast(model.state_from(observations[start]))
        assert reward == 100
        assert steps == pytest.approx(len(rewards) - start, abs=25)
        np.testing.assert_allclose(SI * model.observe(state), SI * observations[-1], atol=0.06)


def test_a_standing_lander_sleeps_and_gains_nothing_by_firing(landings):
    for observations, _ in landings:
        state = model.state_from(observations[-2])
        assert model.policy(state, EARTH) == OFF
        rested, reward, steps = coast(state)
        assert reward == 100
        assert 25 <= steps <= 28
        for action in [(-1.0, 0.6), (-1.0, -0.6), (0.1, 0.0)]:
            nudged = coast(model.step(state, action, CALM, EARTH)[0])[0]
            assert nudged[-1] - rested[-1] < 0.6 * model.SIDE_FUEL


def test_firing_restarts_the_wait_for_sleep():
    state = state_at(y=-0.01, down=1.0)
    for _ in range(20):
        state, _, _ = model.step(state, OFF, CALM, EARTH)
    assert coast(state)[2] == 5
    assert coast(model.step(state, (0.01, 0.0), CALM, EARTH)[0])[2] >= 25


def test_hard_landings_crash_no_later_than_in_the_env():
    env, outcomes = make(), []
    for seed, height in enumerate(np.linspace(0.0, 0.3, 40)):
        observations, rewards = fly(env, seed, cut_height=height)
        start = model.state_from(observations[touchdown(observations) - 1])
        outcomes.append((rewards[-1], coast(start)[1]))
    assert outcomes.count((-100, 100)) == 0
    assert outcomes.count((100, -100)) <= 6
    assert min(outcomes.count((100, 100)), outcomes.count((-100, -100))) >= 10


@pytest.mark.parametrize(
    ("start", "reward"),
    [
        ({"vy": -1.0}, 100),
        ({"vy": -2.5}, -100),
        ({"y": 0.4, "angle": 0.5}, -100),
        ({"y": 1.0, "angle": 3.0}, -100),
        ({"x": 1.0, "y": 0.02}, 100),
        ({"x": 1.0, "y": 0.02, "vx": 1.5}, -100),  # slides off the pad
    ],
)
def test_outcome_of_a_drop(start, reward):
    assert coast(state_at(**start))[1] == reward


def test_leaving_the_screen_is_a_crash():
    assert coast(state_at(x=-9.99, y=8.0, vx=-1.0))[1:] == (-100, 1)


def test_terrain_beyond_the_pad_is_taken_at_its_highest():
    state, reward, _ = coast(state_at(x=5.0, y=2.5))
    assert reward == -100
    assert model.observe(state)[1] * SI[1] > 2.0


def test_a_lander_seen_low_beyond_the_pad_is_not_doomed():
    assert not model.step(state_at(x=5.0, y=0.5), OFF, CALM, EARTH)[2]


def test_parameters_follow_the_env():
    env = make(gravity=-4.0)
    assert model.parameters(env) == (-4.0,)
    env.enable_wind = True
    assert model.parameters(env) is None
    assert model.parameters(gym.make("LunarLander-v3").unwrapped) is None
    assert model.parameters(gym.make("LunarLander-v3", continuous=True).unwrapped) == EARTH


def test_compiled_code_matches_python(landings):
    def advance(state, noise):
        return model.step(state, model.policy(state, EARTH), noise, EARTH)

    compiled, rng = numba.njit(advance), np.random.default_rng(0)
    for observation in landings[0][0]:
        inputs = model.state_from(observation), tuple(rng.standard_normal(model.NOISE_SIZE))
        np.testing.assert_allclose(np.hstack(compiled(*inputs)), np.hstack(advance(*inputs)))
