"""`gpr2p evaluate` and `gpr2p check`."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from PIL import Image

from gpr2p_agents import RootParallelMCTSAgent, evaluate
from gpr2p_agents.cli import main
from gpr2p_agents.evaluation.replays import FirstEpisode

NARROW = "GPR2P/NarrowCorridor-v0"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "restores the path afterwards")


def test_evaluate_prints_the_agents_result_and_films_its_first_episode(tmp_path, capsys):
    options = "--episodes 1 --seed 4 --n-trials 30 --aggregator gpr2p --gif a/b.GIF --plot c.png"
    assert main(["evaluate", NARROW, *options.split(), "--tensorboard-log", "logs"]) == 0
    result = RootParallelMCTSAgent(NARROW, n_trials=30, aggregator="gpr2p", seed=4).evaluate(1, 4)
    assert f"return     {result.mean_reward:.2f}" in capsys.readouterr().out
    with Image.open("a/b.GIF") as gif, Image.open("c.png") as plot:
        assert (gif.n_frames, plot.size) == (result.lengths[0] + 1, (600, 480))
    assert list(tmp_path.glob("logs/gpr2p_1/*tfevents*"))


def test_pictures_reuse_the_decisions_of_the_evaluation():
    asked = []

    def idle(statistics, action_space):
        asked.append(statistics)
        return [0.0]

    env = gym.make("Pendulum-v1", max_episode_steps=3)
    first = FirstEpisode(RootParallelMCTSAgent(env, aggregator=idle, n_trials=5), seed=4)
    evaluate(first, env, 2, seed=4)
    assert first.decision_at(1).statistics is asked[1] and len(asked) == 6


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "CartPole-v1", "Hopper-v5"])
def test_a_decision_is_plotted_in_any_action_space(tmp_path, env_id):
    options = '--episodes 1 --n-trials 5 --horizon 2 --env-kwargs {"max_episode_steps":2}'
    assert main(["evaluate", env_id, *options.split(), "--plot", "p.svg", "--plot-step", "9"]) == 0
    assert "chosen action" in (tmp_path / "p.svg").read_text(encoding="utf-8")


def test_saved_settings_and_the_users_aggregator_are_loaded(tmp_path, capsys):
    RootParallelMCTSAgent(NARROW, n_trials=2).save("saved.json")
    (tmp_path / "idle_module.py").write_text("def idle(statistics, space): return [-1, -1]")
    options = "--episodes 1 --load saved.json --aggregator idle_module:idle"
    assert main(["evaluate", NARROW, *options.split()]) == 0
    assert "steps      100.00" in capsys.readouterr().out


def test_check_reports_the_model(capsys):
    assert main(["check", "Pendulum-v1", "--steps", "20"]) == 0
    assert "compiled pendulum" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate Pendulm-v1", "Did you mean"),
        ("evaluate Pendulum-v1 --n-trials 0", "n_trials is 0"),
        ("evaluate Pendulum-v1 --gif a.mp4", ".gif file"),
        ("evaluate Pendulum-v1 --load missing.json", "missing.json"),
        ('evaluate Pendulum-v1 --env-kwargs {"gravity":1}', "gravity"),
        ("check Pendulum-v1 --env-kwargs g=1", "JSON object"),
    ],
)
def test_bad_options_get_a_message_and_no_traceback(capsys, arguments, message):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_output_survives_an_encoding_without_greek():
    command = [Path(sys.executable).with_name("gpr2p"), "evaluate", "--help"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"\u03b1" in printed


def test_learn_saves_an_agent_that_evaluate_loads_and_learn_goes_on_from(capsys):
    env = ["Pendulum-v1", "--env-kwargs", '{"max_episode_steps": 5}']
    learn = ["learn", *env, "--timesteps", "12000", "--save", "runs/a.zip"]
    assert main(learn) == 0
    agent = RootParallelMCTSAgent.load("runs/a.zip", gym.make("Pendulum-v1", max_episode_steps=5))
    for flags, policy in ([], agent), (["--policy-only"], agent.policy):
        assert main(["evaluate", *env, "--load", "runs/a.zip", "--episodes", "1", *flags]) == 0
        expected = evaluate(policy, agent.env, 1).mean_reward
        assert f"return     {expected:.2f}" in capsys.readouterr().out
    assert main(learn) == 2 and "exists" in capsys.readouterr().err
    assert main([*learn, "--load", "runs/a.zip"]) == 0
    assert RootParallelMCTSAgent.load("runs/a.zip", agent.env).num_timesteps >= 24_000


def test_proposers_are_named_on_the_command_line_and_in_a_sweep_file(capsys):
    Path("mine.py").write_text("from gpr2p_agents.proposers import Rollout\nown = Rollout()")
    env = ["Pendulum-v1", "--env-kwargs", '{"max_episode_steps": 2}', "--episodes", "1"]
    assert main(["evaluate", *env, "--step-budget", "500", "--proposers", "uct", "mine:own"]) == 0
    assert main(["evaluate", *env, "--proposers", "ucd"]) == 2
    assert "Did you mean 'uct'" in capsys.readouterr().err
    Path("s.toml").write_text(
        'seeds = 1\nbudgets = [4]\nagent.aggregator = "max"\n'
        'tasks.a = { env = "Pendulum-v1", env_kwargs = { max_episode_steps = 2 } }\n'
        'methods.named.proposers = "perturbation"\nmethods.own.proposers = ["uct", "mine:own"]\n'
    )
    for _ in range(2):
        assert main(["sweep", "s.toml", "--out", "out", "--workers", "1"]) == 0
    assert len(Path("out/episodes.jsonl").read_text().splitlines()) == 2
