"""The three navigation tasks."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import gpr2p_envs  # noqa: F401

TASKS = [env_id for env_id in gym.registry if env_id.startswith("GPR2P/")]


def still_step(env_id, position, action=(0, 0), **keywords):
    env = gym.make(env_id, turn_std=0, gain_std=0, **keywords).unwrapped
    env.reset(seed=0)
    env.position = np.array(position, np.float32)
    return env.step(np.array(action, np.float32))


@pytest.mark.filterwarnings("error", "ignore:.*pkg_resources")
@pytest.mark.parametrize("env_id", TASKS)
def test_both_checkers_pass_without_warnings(env_id, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    check_env(gym.make(env_id).unwrapped)
    sb3_check_env(gym.make(env_id, render_mode="rgb_array"), skip_render_check=False)


@pytest.mark.parametrize(
    ("env_id", "position", "after"),
    [
        ("GPR2P/RandomTeleporter-v0", (4, 1), (4, 1)),
        ("GPR2P/NarrowCorridor-v0", (4, 1.25), (4.5, 1.25)),
        ("GPR2P/NarrowCorridor-v0", (9, 1), (9, 1.5)),
        ("GPR2P/NarrowCorridor-v0", (5, 4), (4.6, 3.7)),
        ("GPR2P/WideCorridor-v0", (4, 1.9), (4.5, 1.9)),
        ("GPR2P/WideCorridor-v0", (0.1, 7), (0, 7)),
    ],
)
def test_the_force_helps_inside_the_corridor_only(env_id, position, after):
    observation, reward, *_ = still_step(env_id, position)
    assert observation == pytest.approx(after, abs=1e-6)
    assert reward == pytest.approx(-np.hypot(after[0] - 9, after[1] - 7))


def test_a_long_action_is_shortened_and_the_goal_ends_the_episode():
    observation, _, terminated, _, info = still_step("GPR2P/RandomTeleporter-v0", (8, 6), (1, 1))
    assert observation == pytest.approx([8 + 0.5**0.5, 6 + 0.5**0.5])
    assert terminated and info["is_success"]


@pytest.mark.parametrize(("env_id", "steps"), list(zip(TASKS, (10.3, 16.3, 20.3), strict=True)))
def test_heading_straight_takes_the_documented_steps(env_id, steps):
    env, lengths = gym.make(env_id), []
    for seed in range(300):
        (observation, _), done = env.reset(seed=seed), False
        lengths.append(0)
        while not done:
            gap = (9, 7) - observation
            observation, _, done, _, _ = env.step(gap / max(np.hypot(*gap), 1))
            lengths[-1] += 1
    assert np.mean(lengths) == pytest.approx(steps, rel=0.05)


def test_the_picture_shows_corridor_goal_and_path():
    env = gym.make("GPR2P/WideCorridor-v0", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.array([1, 0], np.float32))
    assert before[144, 432].tolist() == [0x22, 0xC5, 0x5E]
    assert before[420, 252].tolist() == [0xBF, 0xDB, 0xFE]
    assert (env.render() != before).any()


@pytest.mark.parametrize("keywords", [{"width": -1}, {"goal": (11, 0)}, {"force": np.nan}])
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        gym.make(TASKS[0], **keywords)


def test_the_tasks_need_no_import_and_do_not_load_the_planner():
    code = (
        "import sys, gymnasium; gymnasium.make('gpr2p_envs:GPR2P/NarrowCorridor-v0');"
        "assert not {'gpr2p_agents', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
