"""Clones as the agent uses them, on every backend.

Worker processes import this file, so Stable-Baselines3 is imported only where it is used.
"""

import random
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents import RootParallelMCTSAgent

SMALL = {"n_trees": 2, "n_trials": 8, "horizon": 4, "seed": 0, "backend": "serial"}
COINS = {
    "np_random": lambda env: env.np_random.integers(2),
    "np.random": lambda _: np.random.randint(2),
    "random": lambda _: random.randrange(2),
}


class Coin(gym.Env):
    """Pays 1 for calling the next flip."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Discrete(2)

    def __init__(self, flip):
        self.flip = flip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        side = int(self.flip(self))
        return side, float(side == (action[0] > 0)), False, False, {}


def play(env, n_steps, **options):
    actions, outcomes = [], []
    with RootParallelMCTSAgent(env, **SMALL | options) as agent:
        observation, _ = env.reset(seed=0)
        for _ in range(n_steps):
            actions.append(agent.predict(observation)[0])
            outcomes.append(env.step(actions[-1])[:4])
            observation = outcomes[-1][0]
    return actions, outcomes


@pytest.mark.parametrize("source", COINS)
def test_coin_flips_are_guessed_at_chance_and_fall_as_without_planning(source):
    np.random.seed(0)
    random.seed(0)
    actions, outcomes = play(Coin(COINS[source]), 100, horizon=1, aggregator="max")
    assert 35 <= sum(outcome[1] for outcome in outcomes) <= 65
    np.random.seed(0)
    random.seed(0)
    env = Coin(COINS[source])
    env.reset(seed=0)
    assert [env.step(action)[:4] for action in actions] == outcomes


def test_a_coin_that_always_falls_one_way_is_called_right():
    _, outcomes = play(Coin(lambda _: 1), 20, horizon=1, n_trials=64, aggregator="max")
    assert sum(outcome[1] for outcome in outcomes) == 20


def test_a_reward_wrapper_turns_the_plan_round():
    env = gym.wrappers.TransformReward(Coin(lambda _: 1), lambda reward: -reward)
    actions, _ = play(env, 10, horizon=1, aggregator="max")
    assert max(actions) <= 0


def test_the_real_episode_keeps_its_time_limit_and_log(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    env = Monitor(gym.make("Pendulum-v1", max_episode_steps=6), str(tmp_path / "log"))
    _, outcomes = play(env, 6, model="clone")
    assert [outcome[3] for outcome in outcomes] == [False] * 5 + [True]
    assert env.get_episode_lengths() == [6]
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 3


def test_evaluate_policy_on_another_env_is_refused_until_it_is_bound():
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env, other = (Monitor(gym.make("Acrobot-v1", max_episode_steps=5)) for _ in range(2))
    env.reset(seed=0)
    with RootParallelMCTSAgent(env, **SMALL) as agent:
        with pytest.raises(ValueError, match="set_env"):
            evaluate_policy(agent, other, n_eval_episodes=1)
        agent.set_env(other)
        assert evaluate_policy(agent, other, n_eval_episodes=2) == (-5, 0)


def test_each_env_of_a_normalized_vec_env_gets_its_own_plan():
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    makers = [lambda side=side: Coin(lambda _: side) for side in (0, 1, 0)]
    env = VecNormalize(DummyVecEnv(makers), norm_obs=False)
    with RootParallelMCTSAgent(env, **SMALL | {"horizon": 1, "aggregator": "max"}) as agent:
        observations = env.reset()
        for _ in range(3):
            observations, *_ = env.step(agent.predict(observations)[0])
            assert env.get_original_reward().tolist() == [1, 1, 1]


@pytest.mark.slow
def test_every_backend_gives_the_same_actions_also_after_a_change():
    def run(backend):
        envs = [
            gym.wrappers.TransformReward(gym.make("Hopper-v5"), lambda reward: 2 * reward),
            gym.make("LunarLanderContinuous-v3", enable_wind=True),
            gym.make("BipedalWalker-v3"),
            Coin(lambda _: np.random.randint(2)),
        ]
        actions = []
        options = SMALL | {"backend": backend, "n_workers": 2, "model": "clone"}
        with RootParallelMCTSAgent(envs[0], **options) as agent:
            for env in envs:
                np.random.seed(0)
                agent.set_env(env)
                observation, _ = env.reset(seed=0)
                for _ in range(3):
                    actions.append(agent.predict(observation)[0])
                    observation, *_ = env.step(actions[-1])
                    if env is envs[0]:
                        env.unwrapped.model.opt.gravity[0] += 3
        return actions

    serial = run("serial")
    np.testing.assert_equal(run("thread"), serial)
    np.testing.assert_equal(run("process"), serial)


@pytest.mark.slow
def test_processes_serve_an_unguarded_script_with_its_own_classes_after_torch(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import gymnasium as gym, numpy as np, torch
from gpr2p_agents import RootParallelMCTSAgent

torch.ones(300, 300) @ torch.ones(300, 300)
TARGET, SIGN = 0.5, 1

class Aim(gym.Env):
    action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), -abs(float(action[0]) - TARGET), False, False, {}

def register():
    class Local(Aim):
        pass

    gym.register("Local-v0", entry_point=Local)

register()
env = gym.wrappers.TransformReward(gym.make("Local-v0"), lambda reward: SIGN * reward)
observation, _ = env.reset(seed=0)
options = dict(n_trees=4, n_trials=60, horizon=1, aggregator="max", seed=0)
with RootParallelMCTSAgent(env, backend="process", n_workers=2, **options) as agent:
    print(agent.predict(observation)[0][0])
    TARGET = -0.5
    print(agent.predict(observation)[0][0])
    SIGN = -1
    print(agent.predict(observation)[0][0])
""")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([0.5, -0.5, 1], abs=0.2)
