import numpy as np
import pytest
from playing import ENVS, agent_for, episode_return, reference_return
from scipy.linalg import block_diag, solve_discrete_are

from gpr2p_agents.search.adaptive import lqr
from gpr2p_agents.search.adaptive.lqr import Objective, Transitions, fitted_laws, riccati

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


@pytest.mark.parametrize(("q", "most"), [(Q, 14), (np.diag(Q.diagonal()), 0)])
def test_a_law_fitted_to_samples_is_scipys_around_the_resting_point(q, most, monkeypatch):
    monkeypatch.setattr(lqr, "_MOST_MULTIPLIED", [most])
    rng, rest, effort = np.random.default_rng(1), np.array([5, -3, 0, 100]), np.array([1, -2])
    x, u = rng.normal(size=(400, 4)) + 0.5, rng.normal(size=(400, 2))
    rewards = -(x @ q * x).sum(axis=1) - (u @ R * u).sum(axis=1)
    inputs, following = np.c_[x + rest, u + effort], x @ A.T + u @ B.T + rest
    steps = Transitions(inputs, rewards, following, np.arange(400) // 40)
    (law,) = fitted_laws(steps, [Objective()], 0.95, 500)
    offset, gains = law[:, 0], law[:, 1:]
    np.testing.assert_allclose(gains, scipys_gains(0.95, q), atol=5e-3)
    np.testing.assert_allclose(offset + gains @ rest, effort, atol=5e-3)


def test_an_amount_follows_a_price_that_no_action_moves():
    """The reward bends upward in the price, so making all of it concave would halve the gain."""
    rng, groups = np.random.default_rng(2), np.arange(400) // 4
    prices, following = rng.normal(size=(2, 100, 1))[:, groups]
    amounts = rng.normal(size=(400, 1))
    rewards = (3 * prices * amounts - amounts**2)[:, 0]
    steps = Transitions(np.c_[prices, amounts], rewards, following, groups)
    np.testing.assert_allclose(fitted_laws(steps, [Objective()], 1.0, 30), [[[0, 1.5]]], atol=0.01)


def test_the_few_products_of_a_large_reward_are_found():
    rng, partners = np.random.default_rng(3), np.random.default_rng(4).permutation(np.eye(25))
    x, u = rng.normal(size=(2, 1000, 25))
    rewards = -np.square(u - x @ partners.T).sum(axis=1)
    steps = Transitions(np.c_[x, u], rewards, 0.5 * x, np.arange(1000) // 50)
    (law,) = fitted_laws(steps, [Objective()], 1.0, 30, care=1)
    np.testing.assert_allclose(law[:, 1:], partners, atol=0.01)


def test_a_damped_law_moves_a_few_spreads_up_a_reward_without_a_peak():
    x, noise = np.random.default_rng(5).normal(size=(2, 400, 1))
    u = 7 - 2 * x + 0.1 * noise
    steps = Transitions(np.c_[x, u], (u + 2 * x)[:, 0], 0.5 * x, np.arange(400) // 40)
    (law,) = fitted_laws(steps, [Objective(actions=0.25)], 1.0, 30)
    np.testing.assert_allclose(law, [[7.2, -2]], atol=0.03)


def test_too_few_samples_give_no_law():
    steps = Transitions(np.eye(3), np.ones(3), np.eye(3)[:, :2], np.arange(3))
    assert fitted_laws(steps, [Objective()], 0.99, 10) == []


@pytest.mark.parametrize("name", ["linear-unstable", "integrator-1e6", "tanks-10"])
def test_alone_it_costs_little_more_than_the_best_linear_rule(name, any_seed):
    agent = agent_for(ENVS[name](), any_seed, proposers=["regulator"], look_ahead=False)
    assert episode_return(agent) > 1.1 * reference_return(ENVS[name](), any_seed)


@pytest.mark.parametrize("name", ["stores", "vats"])
def test_costs_that_are_not_quadratic_end_near_those_of_the_best_rule(name, any_seed):
    make, seeds = ENVS[name], range(any_seed, any_seed + 30, 10)
    costs = [episode_return(agent_for(make(), x)) / reference_return(make(), x) for x in seeds]
    assert np.median(costs) < 1.25
