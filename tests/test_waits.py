"""Long decisions: their progress, and Ctrl-C."""

import contextlib
import io
import resource
import signal
import subprocess
import sys

import gymnasium as gym
import numpy as np
import psutil
import pytest

from gpr2p_agents import RootParallelMCTSAgent as Agent
from gpr2p_agents.evaluation import progress
from gpr2p_agents.models.clone import fidelity, rehearsal
from gpr2p_agents.search.adaptive.blas import one_blas_thread


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Pressing:
    """A model in whose step Ctrl-C meets what Numba does to it: another error, or none."""

    stochastic = False

    def __init__(self, error):
        self.error, self.presses = error, 1

    def step(self, state, action, rng):
        if self.presses:
            self.presses -= 1
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            if self.error:
                raise self.error
        return state, -abs(float(action[0])), False


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=3)


@pytest.fixture
def default_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("error", [TypeError, SystemError, None])
@pytest.mark.parametrize("method", ["predict", "plan", "warm_up", "learn"])
def test_ctrl_c_arrives_as_keyboard_interrupt(method, error, default_handler):
    options = {"step_budget": 50, "horizon": 3, "backend": "serial", "seed": 0}
    agent = Agent(pendulum(), model=Pressing(error), **options)
    observation, _ = agent.env.reset(seed=0)
    with pytest.raises(KeyboardInterrupt):
        getattr(agent, method)(10**9 if method == "learn" else observation)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert np.abs(agent.predict(observation)[0]) < 0.5


def test_the_users_own_handler_still_decides(default_handler):
    presses = []
    signal.signal(signal.SIGINT, handler := lambda *_: presses.append(1))
    agent = Agent(pendulum(), model=Pressing(None), step_budget=50, horizon=3, backend="serial")
    agent.predict(agent.env.reset(seed=0)[0])
    assert presses == [1] and signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("stream", "patience", "shows"),
    [(Terminal, 0, True), (Terminal, 600, False), (io.StringIO, 0, False)],
)
def test_a_long_decision_shows_progress_on_a_terminal(monkeypatch, stream, patience, shows):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", screen := stream())
    agent = Agent(pendulum(), step_budget=200, seed=0)
    for seed in range(2):
        agent.predict(agent.env.reset(seed=seed)[0])
    assert ("simulated steps" in screen.getvalue()) == shows
    agent.evaluate(1)
    assert screen.getvalue().count("agent.learn(") == shows


class Drift(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = self.np_random.uniform()
        return np.array([self.position]), {}

    def step(self, action):
        self.position += float(action[0])
        return np.array([self.position]), -abs(self.position), False, False, {}


def test_a_reset_after_warm_up_calls_for_no_slow_rehearsal(monkeypatch):
    env, calls, rehearse = gym.wrappers.TimeLimit(Drift(), 10), [], rehearsal.rehearse
    monkeypatch.setattr(rehearsal, "rehearse", lambda *x: calls.append(x) or rehearse(*x))
    with Agent(env, model="clone", step_budget=100, backend="serial", seed=0) as agent:
        agent.warm_up(env.reset(seed=0)[0])
        n_first = len(calls)
        agent.predict(env.reset(seed=1)[0])
    assert len(calls) == n_first > 0


@pytest.mark.filterwarnings("ignore:time_budget left no time")
def test_no_thread_starts_after_warm_up():
    """A fork stops BLAS's threads. New ones spin for 0.1 s, and make decisions late."""
    env = gym.wrappers.TimeLimit(Drift(), 10)
    with Agent(env, model="clone", time_budget=0.01, step_budget=100, backend="serial") as agent:
        agent.warm_up(env.reset(seed=0)[0])
        before = {thread.id for thread in psutil.Process().threads()}
        with one_blas_thread():
            agent.predict(env.reset(seed=1)[0])
        assert {thread.id for thread in psutil.Process().threads()} <= before


@pytest.mark.filterwarnings("ignore:The real steps keep missing")
def test_changed_actions_do_not_cost_a_replay_at_every_step_of_a_library_env(monkeypatch):
    env, calls, replay = gym.make("Pendulum-v1"), [], fidelity.replay
    monkeypatch.setattr(fidelity, "replay", lambda *x: calls.append(x) or replay(*x))
    with Agent(env, model="clone", n_trials=1, backend="serial", seed=0) as agent:
        observation, _ = env.reset(seed=0)
        for _ in range(40):
            observation, *_ = env.step(0.5 * agent.predict(observation)[0] + 0.1)
    assert 0 < len(calls) < 10


def test_no_depth_of_the_callers_stack_makes_each_simulated_step_map_memory():
    """Each mapping of a chunk of CPython's frames shows as a page fault."""

    def faults(depth):
        if depth:
            return faults(depth - 1)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        agent.predict(observation)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    sizes = {"n_trees": 1, "n_trials": 10, "horizon": 50}
    with Agent(Drift(), model="clone", search="tree", backend="serial", **sizes) as agent:
        observation, _ = agent.env.reset(seed=0)
        for _ in range(3):  # The first decisions load code, and fork to check the clone.
            faults(0)
        assert max(min(faults(depth), faults(depth)) for depth in range(200)) < 250


LATE_KERNELS = """
import sys
import gymnasium as gym
import pytest
from gpr2p_agents import RootParallelMCTSAgent, jit

env, kernels, load = gym.make("Pendulum-v1", g=9.0), [], jit._Cache.load_overload
options = {"model": sys.argv[1], "search": "adaptive", "backend": "serial", "step_budget": 500}
with RootParallelMCTSAgent(env, seed=0, **options) as agent:
    observation, _ = env.reset(seed=0)
    agent.warm_up(observation)
    jit._Cache.load_overload = lambda self, *x: kernels.append(self._py_func) or load(self, *x)
    with pytest.warns(UserWarning, match="keep missing"):
        for step in range(8):
            action, _ = agent.predict(observation)
            observation, *_ = env.step(0.5 * action + 0.3 * (-1) ** step)
assert kernels == [], kernels
"""


@pytest.mark.slow
@pytest.mark.parametrize("model", ["clone", "auto"])
def test_nothing_compiles_after_warm_up_even_if_the_actions_are_disturbed(model):
    """In a new process, since other tests have loaded the kernels into this one."""
    command = [sys.executable, "-c", LATE_KERNELS, model]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
