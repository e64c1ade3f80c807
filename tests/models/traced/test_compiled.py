"""The machine code of a trace: blocks, random draws, masks, trees, other processes."""

import subprocess
import sys

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from gpr2p_agents import RootParallelMCTSAgent
from gpr2p_agents.models.clone import CloneModel
from gpr2p_agents.models.traced.graph.stages import stages_of
from gpr2p_agents.models.traced.model import TracedModel
from gpr2p_agents.search.protocols import WIDTH


def traced(env):
    model = TracedModel(env)
    root = model.root(np.zeros(1))
    assert model.name == "traced", model.refusal
    return model.factory, root


def advanced(factory, root, actions, seed=0):
    """The block after one step, with a column for each action."""
    stepper, (state, params) = factory.stepper(root), root
    n, size = actions.shape
    results = 2 + stepper.observation_size + stepper.mask_size
    block = np.zeros((stepper.state_size + size + results, WIDTH))
    block[: len(state)], block[len(state) :][:size, :n] = state[:, None], actions.T
    stepper.advance(block.ravel(), np.full(n, seed, np.uint64), params)
    return block


def test_machine_code_equals_the_env_for_every_operation(snippet):
    env = snippet(
        """
        u, v = np.float64(a), np.float64(b)
        self.y *= action
        out = [u // v, u % v, u // 0.1, u % -0.1, np.fmod(u, v), k & 1, -u, abs(u), np.sqrt(u)]
        out += [np.floor(u), np.ceil(u), np.trunc(u), np.rint(u), np.copysign(u, v), u**v]
        out += [np.sin(u * 1e3), np.cos(u * np.pi), int(np.cos(u * np.pi)), math.erf(u), *self.y]
        out += [f(u) for f in (np.exp, np.expm1, np.log, np.log1p, np.log2, np.log10, np.tan)]
        out += [f(u) for f in (np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh, np.cbrt)]
        out += [np.arcsinh(u), np.arccosh(u), np.arctanh(u), np.hypot(u, v), np.arctan2(u, v)]
        out += [self.table[k + 1], u <= v or not u == 1, np.maximum(np.sqrt(u), v)]
        """,
        setup="self.table = np.arange(6.0) ** 2",
    )
    actions = np.random.default_rng(0).uniform(-2, 2, (WIDTH - 1, 2)).astype("f")
    actions[:6] = [(1, 0.1), (0, 0), (-1, 0), (2, -1), (-2, 0.5), (0.5, 2)]
    with np.errstate(all="ignore"):
        factory, root = traced(env)
        block = advanced(factory, root, actions)
        for column, action in zip(block.T, actions, strict=False):
            env.reset()
            real = env.step(action)[0]
            np.testing.assert_allclose(column[-len(real) :], real, rtol=1e-13, atol=1e-15)
    assert not block[-1, -1], "the column past n is left alone"
    advanced(factory, root, np.array([[np.nan, np.inf], [1e300, -1e300], [-np.inf, 0]]))


@pytest.mark.parametrize("rounds", [12, 60])
def test_a_long_step_is_compiled_in_stages(snippet, rounds):
    env = snippet(
        f"""
        x, out = np.float64(action), []
        for _ in range({rounds}):
            is_ahead = x[0] > x[1]
            x = 0.5 * x + np.cos(x[::-1]) + self.f
            out.append(x[0] * x[1] if is_ahead else self.gain)
            if len(out) % 3 == 0: x = x + out.pop(0) / 9
        self.f += 1
        """
    )
    actions = np.random.default_rng(0).uniform(-2, 2, (7, 2)).astype("f")
    factory, root = traced(env)
    assert len(stages_of(factory.program)) > 2
    for column, action in zip(advanced(factory, root, actions).T, actions, strict=False):
        env.reset()
        real = env.step(action)[0]
        np.testing.assert_allclose(column[-len(real) :], real, rtol=1e-9)


def test_each_column_draws_from_its_own_seed(snippet):
    env = snippet(
        """
        r = self.np_random
        gust = r.normal()
        out = [r.poisson(3 + np.cos(gust)), r.poisson(3 + a), np.exp(r.random()), a * np.sin(gust)]
        """
    )
    factory, root = traced(env)
    seeds = np.array([7, 7, 7, 8, 7, 9, 9], np.uint64)
    actions = np.random.default_rng(0).uniform(-2, 2, (len(seeds), 2)).astype("f")
    together = advanced(factory, root, actions, seeds)[-4:].T
    for column, action, seed in zip(together, actions, seeds, strict=False):
        alone = factory.program.run(np.append(root[0], action), root[1], seed)
        np.testing.assert_allclose(column, alone[-4:])
    assert len(set(together[: len(seeds), 2])) == 3


DRAWS = {
    "r.random()": stats.uniform(),
    "r.uniform(-1, a)": stats.uniform(-1, 2),
    "r.normal(a, 2, size=2)[1]": stats.norm(1, 2),
    "r.multivariate_normal([0, a], [[1, 1], [1, 3]]).sum()": stats.norm(1, 6**0.5),
    "r.exponential(2)": stats.expon(0, 2),
    "r.lognormal(0, 0.5)": stats.lognorm(0.5),
    "r.gamma(0.5, 2)": stats.gamma(0.5, 0, 2),
    "r.beta(2, 3)": stats.beta(2, 3),
    "float(r.beta(0.001, 0.003) > 0.5)": stats.binom(1, 0.25),
    "float(r.dirichlet([0.001, 0.001, 0.002])[2] > 0.5)": stats.binom(1, 0.5),
    "r.triangular(0, 1, 4)": stats.triang(0.25, 0, 4),
    "r.negative_binomial(3, 0.4)": stats.nbinom(3, 0.4),
    "r.dirichlet([1, 2, 3])[1]": stats.beta(2, 4),
    "r.multinomial(9, [0.2, 0.5, 0.3])[1]": stats.binom(9, 0.5),
    "r.permutation(4)[2]": stats.randint(0, 4),
    "r.choice([1, 1, 0, 0, 0], 3, replace=False).sum()": stats.hypergeom(5, 2, 3),
    "r.poisson(3 + a)": stats.poisson(4),
    "r.poisson(2000)": stats.poisson(2000),
    "r.binomial(20, 0.3)": stats.binom(20, 0.3),
    "r.binomial(1, 0.3)": stats.binom(1, 0.3),
    "r.geometric(0.3)": stats.geom(0.3),
    "r.integers(2, 5, endpoint=True)": stats.randint(2, 6),
    "r.choice([0, 1, 2], p=[0.49, 0.42, 0.09])": stats.binom(2, 0.3),
    "r.choice(4)": stats.randint(0, 4),
    "np.random.randn()": stats.norm(),
    "np.random.randint(3)": stats.randint(0, 3),
    "random.randint(1, 6)": stats.randint(1, 7),
    "random.gauss(1, 2)": stats.norm(1, 2),
}


def test_draws_have_their_distributions_and_are_shared_by_the_columns(snippet):
    factory, root = traced(snippet(f"r, a = self.np_random, abs(a)\nout = {', '.join(DRAWS)}"))
    blocks = [advanced(factory, root, np.ones((2, 2)), seed) for seed in range(4000)]
    samples = np.array([block[-len(DRAWS) :, :2] for block in blocks])
    assert np.array_equal(samples[..., 0], samples[..., 1])
    for (call, distribution), sample in zip(DRAWS.items(), samples[..., 0].T, strict=True):
        levels = distribution.ppf(np.linspace(0.01, 0.99, 40))
        below = (sample[:, None] <= levels).mean(axis=0)
        assert below == pytest.approx(distribution.cdf(levels), abs=0.03), call
    assert np.abs(np.corrcoef(samples[..., 0].T) - np.eye(len(DRAWS))).max() < 0.07


class Jobs(gym.Env):
    observation_space, action_space = gym.spaces.MultiBinary(3), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.done = np.zeros(3, np.int8)
        return self.done.copy(), {"action_mask": self.done == 0}

    def step(self, action):
        self.done[action] += 1
        return self.done.copy(), -1.0, self.done.all(), False, {"action_mask": self.done == 0}


class AskedJobs(Jobs):
    def action_masks(self):
        return [True, *(self.done[1:] == 0)]


class ObservedJobs(Jobs):
    n_flags, info = 3, ()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"action_mask": 1.0 - self.done[: self.n_flags]}, dict(self.info)

    def step(self, action):
        _, *outcome, _ = super().step(action)
        return {"action_mask": 1.0 - self.done[: self.n_flags]}, *outcome, dict(self.info)


@pytest.mark.parametrize("model_class", [CloneModel, TracedModel])
@pytest.mark.parametrize(
    ("changes", "masks"),
    [
        ({}, [[0, 1, 1], [0, 0, 1]]),
        ({"info": (("action_mask", (1, 1, 0)),)}, [[1, 1, 0]] * 2),
        ({"n_flags": 2}, [None, None]),
    ],
)
def test_an_observation_gives_the_mask_if_it_fits_and_info_has_none(model_class, changes, masks):
    env = ObservedJobs()
    vars(env).update(changes)
    model = model_class(env)
    model.root(env.reset(seed=0)[0])
    model.note_action(0)
    root, simulator = model.root(env.step(0)[0]), model.factory()
    assert (model.name == "traced") == (model_class is TracedModel)
    simulator.restore(root, 0)
    np.testing.assert_equal(simulator.action_mask(), masks[0])
    simulator.step(1)
    simulator.restore(simulator.snapshot(), 0)
    np.testing.assert_equal(simulator.action_mask(), masks[1])


@pytest.mark.parametrize(
    ("jobs", "mask"), [(Jobs, 1 - np.eye(3)), (AskedJobs, 1 - np.diag([0, 1, 1]))]
)
def test_masks_reach_the_block(jobs, mask):
    env = gym.Wrapper(jobs())
    model = TracedModel(env)
    root = model.root(env.reset(seed=0)[0])
    block = advanced(model.factory, root, np.arange(3.0)[:, None])
    assert block[-3:, :3].tolist() == mask.tolist()


@pytest.mark.slow
def test_the_tree_search_is_the_same_traced_and_on_a_clone():
    env = gym.make("CartPole-v1", max_episode_steps=11)
    observation, _ = env.reset(seed=0)
    options = {"preset": "paper", "n_trees": 5, "n_trials": 12, "horizon": 14, "hold": 2, "seed": 0}
    agents = [RootParallelMCTSAgent(env, model=x, gamma=0.9, **options) for x in ("auto", "clone")]
    fast, slow = (agent.plan(observation) for agent in agents)
    assert agents[0].model_name == "traced"
    assert fast.statistics.visits.tolist() == slow.statistics.visits.tolist()
    assert fast.statistics.values == pytest.approx(slow.statistics.values)
    assert fast.n_steps == slow.n_steps


WORKER = """
import pickle, sys, numpy as np
factory, root, block = pickle.load(sys.stdin.buffer)
factory.stepper(root).advance(block, np.zeros(1, np.uint64), root[1])
pickle.dump(block, sys.stdout.buffer)
"""


@pytest.mark.slow
def test_another_process_loads_the_code_from_disk(snippet):
    factory, root = traced(snippet("reward = self.gain * a + self.np_random.normal()"))
    expected = advanced(factory, root, np.zeros((1, 2)))
    block = np.zeros_like(expected)
    block[: len(root[0])] = root[0][:, None]
    message = cloudpickle.dumps((factory, root, block.ravel()))
    worker = subprocess.run([sys.executable, "-c", WORKER], input=message, capture_output=True)
    assert worker.stderr == b"", "it has not had to compile"
    assert cloudpickle.loads(worker.stdout).tolist() == expected.ravel().tolist()


def test_the_tree_search_gives_each_trial_its_own_noise(snippet):
    env = snippet("reward = self.np_random.normal(3, 2) + self.np_random.uniform(0, 12)")
    options = {"preset": "paper", "n_trees": 400, "n_trials": 1, "horizon": 4, "gamma": 1.0}
    with RootParallelMCTSAgent(env, aggregator="max", seed=0, **options) as agent:
        returns = agent.plan(np.zeros(1)).statistics.values
        assert agent.model_name == "traced"
    assert returns.mean() == pytest.approx(4 * 9, abs=1.5)
    assert returns.std() == pytest.approx((4 * (4 + 12)) ** 0.5, rel=0.15)
