"""Envs whose step is a snippet of code, and the comparison of their traces with the real thing."""

import copy
import importlib.util
import itertools
import sys
import textwrap

import numpy as np
import pytest

from gpr2p_agents.actions import flatten
from gpr2p_agents.models.traced.trace import trace
from gpr2p_agents.spaces import numbers_in

TEMPLATE = """
import collections, copy, dataclasses, enum, functools, math, random, typing
import gymnasium as gym
import numpy as np

{prelude}

class Snippet(gym.Env):
    action_space = gym.spaces.Box(-2, 2, (2,), np.float32)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.y = np.array([0.3, -1.2, 0.7]), np.array([0.1, 0.9], np.float32)
        self.f, self.t, self.gain = 0.25, 0, 1.5
{setup}
        return np.zeros(1), {{}}

    def step(self, action):
        a, b = action
        k, out, reward = int(abs(a) * 1.99), 0.0, 0.0
        terminated = truncated = False
{body}
        self.t += 1
        return np.array(out, np.float64).ravel(), reward, terminated, truncated, {{}}
"""
_numbers = itertools.count()


@pytest.fixture(scope="session")
def snippet(tmp_path_factory):
    """Gives an env that has been reset. Its code sets `out`; `k` is 0 to 3, by the action."""
    folder = tmp_path_factory.mktemp("snippets")

    def make(body, setup="", prelude=""):
        name = f"snippet_{next(_numbers)}"
        body, setup = (textwrap.indent(textwrap.dedent(x), " " * 8) for x in (body, setup))
        path = folder / f"{name}.py"
        path.write_text(TEMPLATE.format(body=body, setup=setup, prelude=textwrap.dedent(prelude)))
        spec = importlib.util.spec_from_file_location(name, path)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        env = module.Snippet()
        env.reset(seed=0)
        return env

    return make


@pytest.fixture(scope="session")
def interpret():
    """One step of a trace without compiling it. Gives the next state and the outcome."""

    def step(factory, root, action):
        (state, params), size = root, factory.state_size
        rows = np.append(state, flatten(action, factory.action_space))
        results = factory.with_observation.run(rows, params, 0)
        return (results[:size], params), factory.outcome(results[size:].tolist())

    return step


@pytest.fixture(scope="session")
def follow(interpret):
    """Steps an env beside its trace, which carries its own state and has not been checked."""

    def run(env, n_steps=40, tolerance=0.0):
        traced = trace(env, env.action_space, max_rounds=16)
        reading, params = traced.read(env)
        state, rng = (reading.state, params), np.random.default_rng(0)
        for _ in range(n_steps):
            special = rng.choice([-2, -1, 0, 0.1, 0.5, 0.9, 1, 2], 2)
            action = np.where(rng.random(2) < 0.4, special, rng.uniform(-2, 2, 2)).astype("f")
            before, saved = state, copy.deepcopy(vars(env))
            state, (observation, reward, *ends) = interpret(traced.factory, state, action)
            try:
                with np.errstate(all="ignore"):
                    real_observation, real_reward, *real_ends, _ = env.step(action)
            except (ArithmeticError, LookupError, ValueError, TypeError, AssertionError):
                assert np.isnan(reward), f"the env raises for {action}, and the trace does not"
                state, env.__dict__ = before, saved
                continue
            np.testing.assert_allclose(reward, real_reward, tolerance, tolerance)
            terminated, truncated = map(bool, real_ends)
            assert ends == [terminated, truncated and not terminated]
            real = numbers_in(real_observation)
            np.testing.assert_allclose(numbers_in(observation), real, tolerance, tolerance)

    return run
