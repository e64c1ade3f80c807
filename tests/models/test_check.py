import dataclasses
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gpr2p_agents.models.check import check_model


class Drift(gym.Env):
    action_space = observation_space = gym.spaces.Box(-9, 9, (1,))

    def reset(self, *, seed=None, options=None):
        self.x = np.float32([random.random()])
        return self.x, {}

    def step(self, action):
        self.x = 0.5 * (self.x + action)
        return self.x, 0.0, False, False, {}


@pytest.mark.parametrize(
    ("env_id", "model", "stochastic"),
    [
        ("CartPole-v1", "clone (attributes)", False),
        ("FrozenLake-v1", "clone (attributes)", True),
        ("Hopper-v5", "clone (MuJoCo)", False),
        ("LunarLander-v3", "clone (Box2D)", True),
        ("BipedalWalker-v3", "clone (Box2D)", False),
    ],
)
@pytest.mark.parametrize("given", [str, gym.make])
def test_report_gives_fidelity_randomness_costs_and_model(env_id, model, stochastic, given):
    report = check_model(given(env_id), n_steps=60)
    assert (report.faithful, report.max_error) == (True, 0)
    assert (report.env, report.model, report.stochastic) == (env_id, model, stochastic)
    assert 1e-7 < report.step_seconds < 0.05
    assert 1e-7 < report.restore_seconds < 0.05
    assert "exact over 60 steps" in str(report)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.problem = "none"


def test_report_names_the_compiled_model_where_one_matches():
    assert "compiled" in check_model("Pendulum-v1", n_steps=5).model


def test_the_env_is_left_untouched(tmp_path):
    env = Monitor(gym.make("LunarLander-v3"), str(tmp_path / "log"))
    twin = gym.make("LunarLander-v3")
    assert check_model(env, n_steps=20).faithful
    assert env.needs_reset and env.unwrapped.lander is None
    env.reset(seed=0)
    twin.reset(seed=0)
    assert check_model(env).faithful
    for _ in range(20):
        np.testing.assert_equal(env.step(2), twin.step(2))
    assert env.total_steps == 20


def test_global_random_state_is_left_untouched():
    before = random.getstate()
    assert check_model(Drift(), n_steps=5).faithful
    assert random.getstate() == before


def test_a_vec_env_is_checked_before_and_after_its_reset():
    env = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")] * 2))
    assert check_model(env, n_steps=20).max_error == 0
    env.reset()
    assert check_model(env, n_steps=20).max_error == 0


def test_an_unfaithful_clone_is_reported_with_its_error():
    class Counting(Drift):
        calls = 0

        def step(self, action):
            Counting.calls += 1
            return self.x, Counting.calls, False, False, {}

    report = check_model(Counting(), n_steps=1)
    assert (report.faithful, report.max_error) == (False, 1)
    assert "get_state" in str(report)


def test_an_env_that_cannot_be_copied_is_reported_with_the_attribute():
    env = Drift()
    env.lock = threading.Lock()
    report = check_model(env)
    assert (report.faithful, report.max_error) == (False, None)
    assert "Drift.lock" in str(report)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="n_steps"):
        check_model("CartPole-v1", n_steps=0)
    with pytest.raises(ValueError, match="Pendlum"):
        check_model("Pendlum-v1")
