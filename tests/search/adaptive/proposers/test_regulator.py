import numpy as np
import pytest
from playing import ENVS, agent_for, episode_return, reference_return
from scipy.linalg import block_diag, solve_discrete_are

from gpr2p_agents.search.adaptive.proposers.regulator import Transitions, fitted_law, riccati

RNG = np.random.default_rng(0)
A, B = np.eye(4) + 0.2 * RNG.normal(size=(4, 4)), RNG.normal(size=(4, 2))
Q, R = np.diag([1.0, 2.0, 0.5, 3.0]) + 0.2, np.diag([0.3, 1.0])


def scipys_gains(gamma, q=Q):
    a, b = np.sqrt(gamma) * A, np.sqrt(gamma) * B
    to_go = solve_discrete_are(a, b, q, R)
    return -np.linalg.solve(R + b.T @ to_go @ b, b.T @ to_go @ a)


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_riccatis_recursion_gives_scipys_gains(gamma):
    law = riccati(np.vstack([np.zeros(4), A.T, B.T]), -block_diag(0, Q, R), gamma, 500)
    np.testing.assert_allclose(law, np.c_[np.zeros(2), scipys_gains(gamma)], atol=2e-3)


@pytest.mark.parametrize(("q", "has_products"), [(Q, True), (np.diag(Q.diagonal()), False)])
def test_a_law_fitted_to_samples_is_scipys_around_the_resting_point(q, has_products):
    rng, rest, effort = np.random.default_rng(1), np.array([5, -3, 0, 100]), np.array([1, -2])
    x, u = rng.normal(size=(400, 4)) + 0.5, rng.normal(size=(400, 2))
    rewards = -(x @ q * x).sum(axis=1) - (u @ R * u).sum(axis=1)
    inputs, following = np.c_[x + rest, u + effort], x @ A.T + u @ B.T + rest
    steps = Transitions(inputs, rewards, following, np.arange(400) // 40)
    offset, gains = fitted_law(steps, 0.95, 500, has_products=has_products)
    np.testing.assert_allclose(gains, scipys_gains(0.95, q), atol=5e-3)
    np.testing.assert_allclose(offset + gains @ rest, effort, atol=5e-3)


def test_too_few_samples_give_no_law():
    steps = Transitions(np.eye(3), np.ones(3), np.eye(3)[:, :2], np.arange(3))
    assert fitted_law(steps, 0.99, 10) is None


@pytest.mark.parametrize("name", ["linear-unstable", "integrator-1e6", "tanks-10"])
def test_alone_it_costs_little_more_than_the_best_linear_rule(name, any_seed):
    agent = agent_for(ENVS[name](), any_seed, proposers=["regulator"], look_ahead=False)
    assert episode_return(agent) > 1.1 * reference_return(ENVS[name](), any_seed)
