"""The check for state that no observation has shown, and all that reports its finding."""

import copy
import csv
import json
import random
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest

from gpr2p_agents import RootParallelMCTSAgent, check_model
from gpr2p_agents.cli import main
from gpr2p_agents.models.unknowns.hidden import find_hidden

QUICK = {"model": "clone", "n_trials": 4, "n_trees": 2, "horizon": 3, "backend": "serial"}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs a fork")


class Toy(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gym.spaces.Discrete(3)


class Market(Toy):
    def __init__(self, days=10, source=lambda env, seed: env.np_random):
        self.days, self.source = days, source

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        rng = self.source(self, seed)
        normal = rng.gauss if rng is random else rng.normal
        self.prices, self.day = np.cumsum([normal(0, 1) for _ in range(self.days + 1)]), 0
        self.colour = normal(0, 1)  # unseen too, but it shapes nothing
        return np.float32([self.prices[0]]), {}

    def step(self, action):
        self.day += 1
        profit = (int(action) - 1) * (self.prices[self.day] - self.prices[self.day - 1])
        return np.float32([self.prices[self.day]]), profit, self.day == self.days, False, {}


class Patient(Toy):
    """The sensitivity shows in the very next observation, but not in the first."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.glucose = self.np_random.uniform(5, 9)
        self.body = {"sensitivity": self.np_random.uniform(0.5, 1.5)}
        return np.float32([self.glucose]), {}

    def step(self, action):
        self.glucose += 1 - self.body["sensitivity"] * action
        return np.float32([self.glucose]), -abs(self.glucose - 6), False, False, {}


class Mines(Toy):
    action_space = gym.spaces.Discrete(25)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.mines = set(self.np_random.choice(25, 3, replace=False).tolist())
        return np.float32([0]), {}

    def step(self, action):
        return np.float32([0]), float(action not in self.mines), action in self.mines, False, {}


class Shop(Toy):
    """Each step draws the next day's demand ahead."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.demand = 1.0
        return np.float32([0]), {}

    def step(self, action):
        reward, self.demand = min(action, self.demand), self.np_random.uniform(0, 2)
        return np.float32([0]), reward, False, False, {}


class Cue(Toy):
    """The first observation alone shows the goal, and through a local variable."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.goal = goal = self.np_random.uniform(0, 2)
        return np.float32([np.exp(goal)]), {}

    def step(self, action):
        noise = self.np_random.normal()
        return np.float32([0]), noise - abs(action - self.goal), False, False, {}


class Year(Toy):
    """What is shown is drawn after a call that reads very many numbers."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.demand, self.hour = self.np_random.poisson(5, 1000), 0
        self.stock = self.np_random.random()
        return np.float32([self.stock]), {}

    def step(self, action):
        self.hour += 1
        reward = min(action + self.stock, self.demand[self.hour])
        return np.float32([self.stock]), reward, self.hour == 999, False, {}


class Chaos(Toy):
    """The digits that float32 drops soon decide everything, but they are no secret."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = {"x": self.np_random.random()}
        return np.float32([self.state["x"]]), {}

    def step(self, action):
        x = self.state["x"] = 3.99 * self.state["x"] * (1 - self.state["x"])
        return np.float32([x]), x, False, False, {}


SHARED = np.random.default_rng(0)


class SharedGenerator(Patient):
    n_resets = 0

    def reset(self, *, seed=None, options=None):
        SharedGenerator.n_resets += 1
        self.glucose, self.body = SHARED.uniform(5, 9), {"sensitivity": SHARED.uniform(0.5, 1.5)}
        return np.float32([self.glucose]), {}


def seeded_numpy(env, seed):
    np.random.seed(seed)
    return np.random


@pytest.mark.parametrize(
    ("env", "hidden"),
    [
        (Market(), ("prices",)),
        (Market(days=400), ("prices",)),
        (Market(source=lambda *_: np.random), ("prices",)),
        (Market(source=lambda *_: random), ("prices",)),
        pytest.param(Market(source=seeded_numpy), ("prices",), marks=linux_only),
        pytest.param(
            Market(source=lambda _, seed: np.random.default_rng(seed)),
            ("prices",),
            marks=linux_only,
        ),
        (Patient(), ("body",)),
        (Mines(), ("mines",)),
        (Shop(), ("demand",)),
        (Year(), ("demand",)),
        pytest.param(SharedGenerator(), ("body",), marks=linux_only),
        (Cue(), ()),
        (Chaos(), ()),
        (gym.make("Blackjack-v1"), ("dealer",)),
        (gym.wrappers.NormalizeObservation(Patient()), ("body",)),
    ],
)
def test_exactly_the_hidden_attributes_are_named(env, hidden):
    assert {find_hidden(env, seed=seed) for seed in range(3)} == {(hidden, None)}


@pytest.mark.parametrize(
    "name",
    [
        *("CartPole-v1", "Acrobot-v1", "Pendulum-v1", "FrozenLake-v1", "CliffWalking-v1"),
        *("GPR2P/NarrowCorridor-v0", "LunarLander-v3", "BipedalWalker-v3", "Ant-v5", "Reacher-v5"),
    ],
)
def test_an_env_that_shows_its_state_raises_no_alarm(name):
    if name.endswith("v5"):
        pytest.importorskip("mujoco")
    assert find_hidden(gym.make(name)) == ((), None)


@pytest.mark.parametrize("platform", [sys.platform, "darwin"])
def test_the_check_changes_nothing(platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    env = Market(source=lambda *_: np.random)
    env.reset(seed=0)

    def everything():
        generators = env.np_random.bit_generator.state, np.random.get_state(), random.getstate()
        shared = SHARED.bit_generator.state, SharedGenerator.n_resets
        return copy.deepcopy([env.prices, env.day, generators, shared])

    before = everything()
    assert find_hidden(env).hidden == ("prices",)
    find_hidden(SharedGenerator())
    np.testing.assert_equal(everything(), before)


def test_a_check_that_cannot_run_says_so():
    report = check_model(Market(source=lambda _, seed: np.random.RandomState(seed)), n_steps=5)
    assert report.hidden == () and "not checked: reset makes a generator" in str(report)


def test_the_report_names_it_unless_it_is_known():
    env = Market()
    assert "hidden      prices" in str(report := check_model(env, n_steps=5))
    assert report.hidden == ("prices",) and report.faithful
    assert check_model(env, n_steps=5, known="prices").hidden == ()
    env.plan_known = ("prices",)
    assert "none found" in str(check_model(env, n_steps=5))


def test_the_agent_warns_once_and_its_score_is_marked():
    agent = RootParallelMCTSAgent(Market(days=3), **QUICK)
    with pytest.warns(UserWarning, match=r"hidden state: prices.*resample=.*known=") as caught:
        result = agent.evaluate(2)
    assert len(caught) == 1 and agent.hidden == result.hidden == ("prices",)
    assert "plans read prices" in str(result)


def test_a_known_attribute_is_neither_warned_of_nor_marked(tmp_path):
    RootParallelMCTSAgent(Market(), known=["prices"], **QUICK).save(tmp_path / "agent.json")
    agent = RootParallelMCTSAgent.load(tmp_path / "agent.json", Market(days=3))
    with warnings.catch_warnings(action="error"):
        assert "hidden" not in str(agent.evaluate(1))


def test_a_wrong_name_is_refused():
    with pytest.raises(ValueError, match=r"known names 'price'.*prices"):
        RootParallelMCTSAgent(Market(), known="price", **QUICK).evaluate(1)
    with pytest.raises(TypeError, match="names of attributes"):
        RootParallelMCTSAgent(Market(), known=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Plans read hidden state")
def test_the_commands_mark_the_score(tmp_path, capsys):
    RootParallelMCTSAgent("Blackjack-v1", **QUICK).save(saved := tmp_path / "agent.json")
    main(["check", "Blackjack-v1", "--steps", "5"])
    assert "hidden      dealer" in capsys.readouterr().out
    common = ["Blackjack-v1", "--episodes", "2", "--load", str(saved)]
    main(["evaluate", *common])
    assert "plans read dealer" in capsys.readouterr().out
    main(["evaluate", *common, "--known", "dealer"])
    assert "dealer" not in capsys.readouterr().out
    main(["compare", *common, "--out", str(out := tmp_path / "compare"), "--baselines"])
    assert "Planner *" in capsys.readouterr().out
    assert "read hidden state (dealer)" in (out / "comparison.md").read_text("utf-8")
    stored = json.loads((out / "comparison.json").read_text("utf-8"))
    assert stored["planner"]["episodes"][0]["hidden"] == ["dealer"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Plans read hidden state")
def test_a_sweep_marks_only_the_methods_that_peek(tmp_path):
    (sweep := tmp_path / "sweep.toml").write_text(
        'version = 1\nbudgets = [4]\nseeds = 2\n[agent]\nmodel = "clone"\nhorizon = 3\n'
        '[tasks.cards]\nenv = "Blackjack-v1"\n[methods.peeks]\naggregator = "max"\n'
        '[methods.knows]\naggregator = "max"\nknown = ["dealer"]\n'
    )
    out = tmp_path / "out"
    assert main(["sweep", str(sweep), "--out", str(out), "--workers", "1"]) == 0
    page = (out / "report.md").read_text("utf-8")
    marked = [line.split()[1] for line in page.splitlines() if line.endswith("\\* |")]
    assert marked == ["peeks"] and "(dealer on cards)" in page
    with (out / "episodes.csv").open(newline="", encoding="utf-8") as file:
        found = {(row["method"], row["hidden"]) for row in csv.DictReader(file)}
    assert found == {("peeks", "dealer"), ("knows", "")}
