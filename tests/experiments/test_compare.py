import json
import tomllib
from importlib.resources import files

import gymnasium as gym
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpr2p_agents import RootParallelMCTSAgent, evaluate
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
    assert (
        Compare("Pendulum-v1", ("sac", "td3"), timesteps=120, learn_timesteps=0, **options).run()
        == 0
    )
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
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecNormalize

    env_id, short = "MountainCarContinuous-v0", {"max_episode_steps": 5}
    options = {"episodes": 2, "checkpoints": 1, "env_kwargs": json.dumps(short), "out": tmp_path}
    assert Compare(env_id, ("ppo",), timesteps=16, learn_timesteps=0, **options).run() == 0
    assert max(returns(tmp_path, "ppo")) == 16

    def return_by_stable_baselines(normalised):
        env = make_vec_env(lambda: gym.make(env_id, **short))
        if normalised:
            env = VecNormalize.load(tmp_path / "ppo.vecnormalize.pkl", env)
            env.training = False
        model = PPO.load(tmp_path / "ppo.zip")
        env.seed(0)
        return evaluate_policy(model, env, 1)[0]

    curves = json.loads((tmp_path / "comparison.json").read_text())["curves"]
    reported = curves["PPO (Zoo settings)"][-1]["episodes"][0]["total_reward"]
    assert reported == pytest.approx(return_by_stable_baselines(normalised=True), abs=2e-6)
    assert reported != pytest.approx(return_by_stable_baselines(normalised=False), abs=1e-4)


def test_the_learning_curve_counts_every_simulated_step(tmp_path):
    short = {"max_episode_steps": 5}
    options = {"episodes": 2, "checkpoints": 2, "env_kwargs": json.dumps(short), "out": tmp_path}
    assert Compare("Pendulum-v1", (), learn_timesteps=20_000, **options).run() == 0
    data = json.loads((tmp_path / "comparison.json").read_text())
    first, last = data["curves"]["Learned policy alone"]
    agent = RootParallelMCTSAgent.load(tmp_path / "planner.zip", gym.make("Pendulum-v1", **short))
    assert 10_000 <= first["steps"] < 20_000 <= last["steps"] == agent.num_timesteps
    assert 0 < first["training_time"] < last["training_time"]
    expected = evaluate(agent.policy, agent.env, 2).mean_reward
    assert returns(tmp_path, "policy")[last["steps"]] == pytest.approx(expected)
    guided = [episode["total_reward"] for episode in data["planner_after_learn"]["episodes"]]
    assert guided == pytest.approx(agent.evaluate(2).returns)
    plain = RootParallelMCTSAgent(agent.env, seed=0)
    steps = plain.plan(agent.env.reset(seed=0)[0]).n_steps
    assert data["planner"]["planning_steps"] == pytest.approx(10 * steps, rel=0.1)


def test_the_zoos_best_figure_and_the_date_of_its_settings_are_printed(tmp_path, capsys):
    options = {"episodes": 2, "env_kwargs": '{"max_episode_steps": 2}', "out": tmp_path}
    assert Compare("MountainCarContinuous-v0", (), **options).run() == 0
    for text in capsys.readouterr().out, (tmp_path / "comparison.md").read_text(encoding="utf-8"):
        (best,) = (line for line in text.splitlines() if "Zoo's best" in line)
        assert "ARS" in best and "96.7" in best
        assert "SAC of autumn 2022" in text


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
