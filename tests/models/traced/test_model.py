"""The traced model: what compiles, what reaches a plan, and what is refused."""

import copy
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from gpr2p_agents import RootParallelMCTSAgent, WrongObservationError, check_model
from gpr2p_agents.models.traced.model import TracedModel
from gpr2p_agents.models.traced.python import interpreter
from gpr2p_agents.models.traced.rules import RULES
from gpr2p_agents.spaces import numbers_in

ACTION = np.array([0.5, -1.0], np.float32)


@pytest.fixture
def first_step(interpret):
    """What a plan expects of one step."""

    def step(model, observation=(0.0,), action=ACTION):
        state = model.root(np.asarray(observation))
        if model.trace:
            return interpret(model.factory, state, action)[1]
        simulator = model.factory()
        simulator.restore(state, 0)
        return simulator.step(action)

    return step


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=12)


ENVS = {
    **{
        env_id: lambda env_id=env_id: gym.Wrapper(gym.make(env_id, max_episode_steps=12))
        for env_id in [
            *("Pendulum-v1", "CartPole-v1", "Acrobot-v1", "CliffWalking-v1", "FrozenLake8x8-v1"),
            *("MountainCar-v0", "MountainCarContinuous-v0", "GPR2P/NarrowCorridor-v0"),
        ]
    },
    "rescaled": lambda: wrappers.RescaleAction(pendulum(), np.float32(0), np.float32(1)),
    "clipped": lambda: wrappers.ClipReward(wrappers.ClipAction(pendulum()), -5, 0),
    "transformed": lambda: wrappers.TransformReward(pendulum(), lambda reward: reward / 3 + 1),
    "normalised": lambda: wrappers.NormalizeReward(wrappers.NormalizeObservation(pendulum())),
    "flattened": lambda: wrappers.FlattenObservation(wrappers.TimeAwareObservation(pendulum())),
    "stacked": lambda: wrappers.FrameStackObservation(pendulum(), 3),
    "sticky": lambda: wrappers.StickyAction(gym.make("CartPole-v1"), 0.3),
}


@pytest.mark.parametrize("name", ENVS)
def test_gymnasium_is_traced_over_several_episodes(first_step, name):
    env = ENVS[name]()
    model, factories = TracedModel(env), set()
    observation, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(26):
        action = env.action_space.sample()
        expected = first_step(model, observation, action)
        assert model.name == "traced", model.refusal
        factories.add(model.factory)
        observation, *outcome, _ = env.step(action)
        if not model.stochastic:
            assert numbers_in(expected[0]) == pytest.approx(numbers_in(observation), abs=1e-6)
            assert list(expected[1:]) == [pytest.approx(outcome[0]), *outcome[1:]]
        if any(outcome[1:]):
            observation, _ = env.reset()
    assert len(factories) == 1
    assert model.stochastic == any(word in name for word in ("Lake", "Corridor", "sticky"))


CHANGING = {
    "body": """
        reward = self.gain * a + self.x[1] + self.helper.mass + SCALE + self.shared + self.f2(1)
        reward += sum(range(self.n)) + self.prices[self.t] + self.nested[self.t][k] + self.bonus()
        reward += 100 if self.style == "bold" else 0
    """,
    "setup": """
        self.helper, self.n, self.style, self.f2 = Helper(), 2, "plain", adder(1.0)
        self.prices, self.nested = [1.0] * 90, [[0.0] * 4 for _ in range(90)]
        type(self).shared, type(self).bonus = 1.0, lambda self, extra=0.0: extra
    """,
    "prelude": """
        SCALE = 1.0
        class Helper:
            mass = 2.0
        def adder(amount):
            return lambda value: value + amount
        def seven(*_):
            return 7.0
    """,
}


@pytest.mark.parametrize(
    ("change", "keeps_code"),
    [
        ("env.gain = 4.0", True),
        ("env.x[1] = 3.0", True),
        ("env.prices[0] = 3.0", True),
        ("module.SCALE = 5.0", True),
        ("module.Helper.mass = 5.0", True),
        ("type(env).shared = 5.0", True),
        ("env.f2 = module.adder(6.0)", True),
        ("type(env).bonus.__defaults__ = (2.0,)", True),
        ("env.gain = 4", False),
        ("env.helper.mass = 5.0", False),
        ("env.n = 4", False),
        ("env.nested[0][0] = 8.0", False),
        ("env.style = 'bold'", False),
        ("env.bonus = module.seven", False),
        ("type(env).bonus = module.seven", False),
    ],
)
def test_a_change_between_decisions_reaches_the_next_plan(first_step, snippet, change, keeps_code):
    env = snippet(**CHANGING)
    model = TracedModel(env)
    before, factory = first_step(model)[1], model.factory
    exec(change, {"env": env, "module": sys.modules[type(env).__module__]})
    after = first_step(model)[1]
    assert model.name == "traced", model.refusal
    assert before != after == pytest.approx(env.step(ACTION)[1])
    assert (model.factory is factory) == keeps_code


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("if a > 5: out = np.unique(self.x * a)", "`unique` has no symbolic form"),
        ("if a > 5: global COUNT; COUNT = 1", "outside the env"),
        ("if a > 5: LOG.append(1)", "belongs to a module"),
        ("if a > 5: type(self).seen = 1", "attribute `seen`"),
        ("if a > 5: open('never', 'w')", "`open`"),
        ("if a > 5: self.np_random.zipf(2)", "`zipf`"),
        ("self.log.append(a)\nout = self.log[0]", "grows without limit"),
        ("if a > 5: c = copy.deepcopy(self.rows); c[0][0] = a; out = c[1][0]", "another name"),
        ("if a > 5: self.columns.ravel()[0] = a\nout = self.columns[0, 0]", "C's order"),
        ("self.old = self.x if a > 5 else self.old\nself.x += self.old", "another name"),
        ("try: out = 1 / float(a)\nexcept ZeroDivisionError: out = 0", "inside `try`"),
        ("out = any(self.x.fill(v) or v > 0 for v in action)", "generator expression"),
        ("n = 0\nwhile n < 300 + a: n += 1", "over 64 rounds"),
        ("self.seed = (self.seed * 6364136223846793 + 1) % 1009\nout = self.seed", "2**53"),
        ("self.big += a", "The state has 2,001 numbers"),
    ],
)
def test_what_cannot_be_traced_gets_the_clone(first_step, snippet, body, cause):
    setup = "self.log, self.old, self.seed, self.big = [], self.x + 1, 77, np.zeros(2000)"
    setup += "\nself.rows, self.columns = [[0.0, 0.0]] * 2, np.zeros((2, 3), order='F')"
    env = snippet(body, setup, prelude="LOG = []")
    model = TracedModel(env)
    expected = first_step(model)
    assert model.name.startswith("clone")
    assert cause in model.refusal
    assert expected[0] == pytest.approx(env.step(ACTION)[0])
    assert sys.modules[type(env).__module__].LOG == []


def test_an_edited_file_is_not_trusted(snippet):
    env = snippet("reward = 1.0 if a < 5 else 2.0")
    path = Path(type(env).step.__code__.co_filename)
    path.write_text(path.read_text().replace("else 2.0", "else 3.0"))
    model = TracedModel(env)
    model.root(np.zeros(1))
    assert "is not the code that runs" in model.refusal


def test_a_function_without_source_gets_the_clone(first_step, snippet):
    model = TracedModel(snippet("reward = twice(a)", prelude="twice = eval('lambda x: 2 * x')"))
    assert first_step(model)[1] == 1.0
    assert "has no source" in model.refusal


def test_the_clone_catches_a_wrong_rule_later_in_the_episode(first_step, snippet, monkeypatch):
    monkeypatch.setitem(RULES, np.tanh, RULES[np.sin])
    env = snippet("reward = np.tanh(a + 3) if self.t > 100 else 0.0")
    model = TracedModel(env)
    model.root(np.zeros(1))
    assert model.name == "traced"
    env.t = 101
    model.root(np.zeros(1))
    assert not model.confirm([ACTION[None]], 0, False)
    assert first_step(model)[1] == pytest.approx(np.tanh(3.5))
    assert "differs from the clone" in model.refusal


def test_a_long_loop_is_unrolled_further(first_step, snippet):
    model = TracedModel(snippet("for _ in range(int(abs(a) * 20)): reward += 1"))
    assert first_step(model, action=np.float32([2, 0]))[1] == 40
    assert model.name == "traced"


def test_falling_back_brings_the_envs_own_exception(first_step, snippet):
    model = TracedModel(snippet("if a == 0.5: raise KeyError('mine')"))
    assert np.isnan(first_step(model)[1])
    assert model.fall_back()
    with pytest.raises(KeyError, match="mine"):
        first_step(model)
    assert not model.fall_back()


def test_tracing_leaves_the_env_and_its_random_numbers_alone(snippet):
    env = snippet("self.x += self.np_random.normal(size=3) + np.random.rand()\nself.new = 1")
    before = pickle.dumps((env, np.random.get_state())), dict(vars(type(env)))
    model = TracedModel(env)
    state = model.root(np.zeros(1))
    assert model.name == "traced"
    assert (pickle.dumps((env, np.random.get_state())), dict(vars(type(env)))) == before
    other = copy.deepcopy(env)
    other.np_random = np.random.default_rng(5)
    assert np.array_equal(
        np.concatenate(TracedModel(other).root(np.zeros(1))), np.concatenate(state)
    )


def test_an_observation_of_another_env_is_refused():
    env, other = gym.make("CartPole-v1"), gym.make("CartPole-v1")
    model = TracedModel(env)
    model.root(env.reset(seed=0)[0])
    with pytest.raises(WrongObservationError):
        model.root(other.reset(seed=1)[0])


@pytest.mark.parametrize("env_id", ["LunarLander-v3", "InvertedPendulum-v5"])
def test_a_native_simulator_is_turned_down_untraced(env_id):
    env = gym.make(env_id)
    model = TracedModel(env)
    model.root(env.reset(seed=0)[0])
    assert "native simulator" in model.refusal


def test_the_check_names_the_line_and_the_remedy(snippet):
    report = check_model(snippet("out = 1\nself.np_random.zipf(2)"), n_steps=5)
    assert report.faithful and not report.traced and report.model.startswith("clone")
    assert "`self.np_random.zipf(2)`. Use one of beta" in str(report)
    env = snippet(
        "self.old = self.x if a > 5 else self.old\nself.x += self.old", "self.old = self.x + 1"
    )
    assert "`self.x += self.old`. Store a copy" in str(check_model(env, n_steps=5))
    report = check_model("Acrobot-v1", n_steps=5)
    assert report.traced and report.model == "traced"


def test_a_draw_that_only_the_search_of_a_clone_reaches_is_noted(snippet):
    env = snippet("if self.t > 40: reward = self.np_random.zipf(2) * a")
    with RootParallelMCTSAgent(env, horizon=50, n_trials=2, n_trees=1, seed=0) as agent:
        agent.predict(np.zeros(1))
        assert agent.model_name.startswith("clone") and agent.stochastic


@pytest.mark.parametrize(
    ("body", "change"),
    [
        ("for w in self.x: reward += w * a if w > 0 else 1", "env.x = rng.normal(size=3)"),
        ("reward = {n: n * a for n in range(9)}[self.n]", "env.n = int(rng.integers(9))"),
        ("reward = self.maze[k][3] * a", "env.maze = rng.random((20, 20)).tolist()"),
    ],
)
def test_what_changes_at_every_reset_needs_only_one_more_trace(first_step, snippet, body, change):
    env = snippet(body, "self.n, self.maze = 0, np.ones((20, 20)).tolist()")
    model, rng, factories = TracedModel(env), np.random.default_rng(0), set()
    for _ in range(12):
        exec(change, {"env": env, "rng": rng})
        assert first_step(model)[1] == pytest.approx(env.step(ACTION)[1])
        factories.add(model.factory)
    assert model.name == "traced" and len(factories) == 2


def test_a_changed_flag_that_guards_untraceable_code_is_still_followed(first_step, snippet):
    env = snippet("if self.gain > 9: open('never')\nreward = a if self.gain > 2 else b")
    model = TracedModel(env)
    first_step(model)
    env.gain = 3.0
    assert first_step(model)[1] == ACTION[0] and model.name == "traced"


def test_a_long_log_is_read_from_its_end(first_step, snippet):
    env = snippet("reward = self.log[-2] + len(self.log)\nself.log.append(a)", "self.log = [1, 2]")
    model = TracedModel(env)
    env.log *= 3000
    for _ in range(4):
        assert first_step(model)[1] == pytest.approx(env.step(ACTION)[1])
    assert model.name == "traced"


def test_falling_back_first_unrolls_a_rare_long_loop(first_step, snippet):
    model = TracedModel(snippet("for _ in range(40 if a == 0.5 else 1): reward += 1"))
    assert np.isnan(first_step(model)[1])
    assert model.fall_back()
    assert first_step(model)[1] == 40 and model.name == "traced"


@pytest.mark.parametrize(
    "huge",
    [
        "np.ones((300, 300)) @ np.ones((300, 300))",
        "sum(range(10**9))",
        "np.eye(999, 1) + np.ones(999)",
        "np.ones((15, 15))[k : int(a), int(a) : k * k]",
        "np.ones((90, 90))[k : int(a), int(a) : k * k]",
    ],
)
def test_one_huge_expression_cannot_outlast_the_limits(snippet, monkeypatch, huge):
    monkeypatch.setattr(interpreter, "MAX_SECONDS", 0.3)
    model = TracedModel(snippet(f"if a > 5: self.note = {huge}"))
    model.root(np.zeros(1))
    reasons = "too long to trace", "over 100,000 elements", "over 100,000 parts"
    assert any(reason in model.refusal for reason in reasons)
