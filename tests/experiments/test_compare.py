import json
import tomllib
from importlib.resources import files

import gymnasium as gym
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.cli.compare import Compare

ZOO = tomllib.loads((files("gpr2p_agents.experiments.baselines") / "zoo.toml").read_text())


def returns(folder, run):
    events = EventAccumulator(str(folder / "tensorboard" / run)).Reload()
    return {point.step: point.value for point in events.Scalars("eval/mean_reward")}


@pytest.mark.slow
def test_the_planner_is_a_level_line_across_the_curves(tmp_path, capsys):
    from stable_baselines3 import SAC
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    short = {"max_episode_steps": 10}
    options = {"episodes": 2, "checkpoints": 2, "env_kwargs": json.dumps(short), "out": tmp_path}
    assert Compare("Pendulum-v1", ("sac", "td3"), timesteps=120, **options).run() == 0
    planner = returns(tmp_path, "planner")
    assert set(planner) == {0, 60, 120}
    assert set(returns(tmp_path, "sac")) == set(returns(tmp_path, "td3")) == {60, 120}
    with RootParallelMCTSAgent(gym.make("Pendulum-v1", **short), seed=0) as agent:
        assert list(planner.values()) == pytest.approx([agent.evaluate(2).mean_reward] * 3)

    class Seeded(gym.Wrapper):
        def reset(self, **_):
            return self.env.reset(seed=1)

    env = Monitor(Seeded(gym.make("Pendulum-v1", **short)))
    expected, _ = evaluate_policy(SAC.load(tmp_path / "sac.zip"), env, 1)
    curves = json.loads((tmp_path / "comparison.json").read_text())["curves"]
    last = curves["SAC (Zoo settings)"][-1]["episodes"][1]
    assert last["total_reward"] == pytest.approx(expected, abs=1e-3)
    assert "Planner" in capsys.readouterr().out and (tmp_path / "comparison.png").exists()
    assert "quoted" in (tmp_path / "comparison.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_ppo_is_evaluated_with_its_normalisation(tmp_path):
    options = {"episodes": 2, "env_kwargs": '{"max_episode_steps": 5}', "out": tmp_path}
    assert Compare("MountainCarContinuous-v0", ("ppo",), timesteps=16, **options).run() == 0
    assert max(returns(tmp_path, "ppo")) == 16
    assert (tmp_path / "ppo.vecnormalize.pkl").exists()


@pytest.mark.slow
def test_stable_baselines_accepts_every_zoo_entry():
    from stable_baselines3.common.env_util import make_vec_env

    from gpr2p_agents.experiments.baselines.training import _build

    for entry in ZOO["hyperparameters"].values():
        for algorithm, keywords in entry.items():
            keywords = {k: v for k, v in keywords.items() if k not in ("timesteps", "n_envs")}
            _build(algorithm, make_vec_env(lambda: gym.make("Pendulum-v1")), keywords, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "not empty"),
        ({"env_id": "CartPole-v1"}, "--baselines ppo"),
        ({"episodes": 1}, "--episodes is 1"),
        ({"timesteps": 0}, "--timesteps is 0"),
    ],
)
def test_bad_options_are_refused_before_any_training(tmp_path, options, message):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match=message):
        Compare(**{"env_id": "Pendulum-v1", "out": tmp_path} | options).run()
    assert len(list(tmp_path.iterdir())) == 1
