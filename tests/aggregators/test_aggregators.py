"""One contract over all aggregators, and the GP against scikit-learn."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from gpr2p_agents.aggregators import (
    GPR2P,
    GPR2PAuto,
    MajorityVote,
    Max,
    MostVisited,
    RootStatistics,
    SimilarityMerge,
    SimilarityVote,
)

GPS = [GPR2P(0.5, 0.7, 0.3, 2), GPR2P(existing_actions=True), GPR2P(ucb=1.0), GPR2PAuto()]
ALL = [Max(), MostVisited(), SimilarityVote(2.0), SimilarityMerge(2.0), *GPS]
LINE = Box(-1, 1, (1,))


def box(size):
    return Box(-np.ones(size), 1 + np.arange(size) / 4, dtype=np.float64)


@st.composite
def problems(draw, sizes=(1, 2, 3, 17)):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    space, rows = box(draw(st.sampled_from(sizes))), draw(st.integers(3, 200))
    actions = rng.uniform(space.low, space.high, (rows, *space.shape))
    values = np.sin(3 * actions @ rng.normal(size=space.shape)) + rng.normal(size=rows) / 3
    return RootStatistics(
        actions, values, rng.integers(1, 9, rows), rng.integers(0, 4, rows)
    ), space


def on_line(actions, values, visits=None, trees=None, **keywords):
    rows = len(actions)
    return RootStatistics(
        np.reshape(actions, (-1, 1)), values, visits or [1] * rows, trees or range(rows), **keywords
    )


@pytest.mark.parametrize("aggregator", ALL, ids=repr)
@given(problems())
def test_the_action_is_in_the_space_whatever_the_order_of_rows(aggregator, problem):
    s, space = problem
    order = np.random.default_rng(0).permutation(len(s.values))
    shuffled = RootStatistics(s.actions[order], s.values[order], s.visits[order], s.trees[order])
    action = aggregator(s, space)
    assert space.contains(action)
    np.testing.assert_array_equal(aggregator(shuffled, space), action)


@pytest.mark.parametrize("aggregator", GPS, ids=repr)
@given(problems(sizes=(1, 2, 3)), st.floats(-1e3, 1e3), st.floats(1e-2, 1e6))
def test_a_gp_ignores_the_shift_and_scale_of_the_values(aggregator, problem, shift, scale):
    statistics, space = problem
    moved = replace(statistics, values=scale * statistics.values + shift)
    assert aggregator(moved, space) == pytest.approx(aggregator(statistics, space), abs=2e-3)


@given(
    problems(), st.floats(0.05, 3), st.floats(0.1, 3), st.floats(0.01, 1), st.sampled_from([0, 2])
)
def test_the_posterior_equals_scikit_learns(problem, signal, length, noise, ucb):
    statistics, space = problem
    kernel = ConstantKernel(signal) * RBF(length)
    oracle = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None, normalize_y=True)
    oracle.fit(statistics.actions, statistics.values)
    points = np.random.default_rng(0).uniform(space.low, space.high, (50, *space.shape))
    points = np.vstack([points, statistics.actions])
    mean, deviation = oracle.predict(points, return_std=True)
    ours = GPR2P(signal, length, noise, ucb=ucb).predict(statistics, space, points)
    assert ours == pytest.approx(mean + ucb * deviation, abs=1e-4)


@given(problems(sizes=(1, 2)), st.floats(0.15, 3), st.sampled_from([0, 0, 1]))
def test_the_maximum_is_no_lower_than_a_dense_grids(problem, length, ucb):
    statistics, space = problem
    gp = GPR2P(length_scale=length, ucb=ucb)
    grid = np.stack(np.meshgrid(*np.linspace(space.low, space.high, 60).T), -1)
    best = gp.predict(statistics, space, grid.reshape(-1, *space.shape)).max()
    assert gp.predict(statistics, space, gp(statistics, space)[None])[0] >= best - 1e-7


@given(problems())
def test_ea_returns_the_sampled_action_nearest_to_the_maximum(problem):
    statistics, space = problem
    distances = np.square(statistics.actions - GPR2P()(statistics, space)).sum(axis=1)
    action = GPR2P(existing_actions=True)(statistics, space)
    np.testing.assert_array_equal(action, statistics.actions[distances.argmin()])


@pytest.mark.parametrize("gp", [GPR2P(length_scale=3, noise_variance=0.01), GPR2PAuto()], ids=repr)
def test_a_gp_beats_every_sample_in_17_dimensions(gp):
    actions = np.random.default_rng(0).uniform(-1, 1, (400, 17))
    values = -np.square(actions - 0.5).sum(axis=1)
    action = gp(RootStatistics(actions, values, np.ones(400), np.zeros(400)), Box(-1, 1, (17,)))
    assert -np.square(action - 0.5).sum() > values.max()


@pytest.mark.parametrize("aggregator", [*ALL[:6], GPR2P(min_visits=99), GPR2PAuto()], ids=repr)
@pytest.mark.parametrize(
    "statistics",
    [
        on_line([0.25], [-3]),
        on_line([0.25] * 5, [1, 2, 3, 4, 5]),
        on_line([-1, 0.25, 1], [7, 7, 7], [1, 5, 1], [0, 0, 0]),
        on_line([-1, 0.25, 1], [7, 7 + 1e-15, 7], [1, 5, 1], [0, 0, 0]),
        on_line([-0.25, 0.25, 0.75], [-1e300, 1e300, -1e300], [1, 5, 1], [0, 0, 0]),
    ],
    ids=["one", "duplicates", "constant", "almost constant", "huge"],
)
def test_degenerate_statistics_give_the_obvious_action(aggregator, statistics):
    assert aggregator(statistics, LINE) == pytest.approx([0.25], abs=1e-3)


def test_max_and_most_visited_differ():
    statistics = on_line([-1, 1], [5, 1], [1, 9])
    assert (Max()(statistics, LINE), MostVisited()(statistics, LINE)) == ([-1], [1])


def test_the_vote_rewards_agreement_also_among_negative_values():
    statistics = on_line([-1, 0.5, 0.55, 0], [-1, -2, -2.1, -9], trees=[0, 1, 2, 2])
    assert SimilarityVote(5.0)(statistics, LINE) == [0.5]


@given(problems(sizes=(2,)), st.floats(0.1, 30))
def test_the_merge_follows_its_formula(problem, phi):
    s, space = problem
    similarity = np.exp(-phi * np.square(s.actions[:, None] - s.actions).sum(axis=2))
    merged = similarity @ (s.visits * s.values) / (similarity @ s.visits)
    np.testing.assert_array_equal(SimilarityMerge(phi)(s, space), s.actions[merged.argmax()])


def test_the_threshold_keeps_actions_with_just_enough_visits():
    statistics = on_line([-1, 0, 1], [9, 1, 0], [2, 3, 4])
    assert GPR2P(min_visits=2)(statistics, LINE) < -0.9
    assert GPR2P(min_visits=3)(statistics, LINE) > -0.5


def test_auto_trusts_visits_and_ignores_the_boxs_units():
    actions = np.linspace(-1, 1, 21)
    values, visits = -np.square(actions - 0.4), [50] * 21
    values[0], visits[0] = 1.0, 1
    action = GPR2PAuto()(on_line(actions, values, visits), LINE)
    wide = GPR2PAuto()(on_line(100 * actions + 100, values, visits), Box(0, 200, (1,)))
    assert action == pytest.approx([0.4], abs=0.15)
    assert wide == pytest.approx(100 * action + 100, abs=0.01)


def test_auto_takes_the_best_exact_value_and_the_middle_of_a_tie():
    actions = np.linspace(-1, 1, 9)
    assert GPR2PAuto()(on_line(actions, [9, 0, 0, 0, 8, 8, 8, 8, 8], exact=True), LINE) == [-1]
    assert GPR2PAuto()(on_line(actions, [0, 0, 1, 1, 1, 1, 1, 0, 0], exact=True), LINE) == [0]


def test_the_majority_outvotes_the_highest_value():
    statistics = on_line([0, 1] * 3, [99, 0, 1, 2, 1, 2], trees=[0, 0, 1, 1, 2, 2])
    assert MajorityVote()(statistics, Discrete(2)) == 1


@pytest.mark.parametrize("aggregator", ALL[2:], ids=repr)
def test_distances_refuse_discrete_actions(aggregator):
    with pytest.raises(ValueError, match="majority_vote"):
        aggregator(on_line([0, 1], [0, 1]), Discrete(2))


def test_nan_is_named():
    with pytest.raises(ValueError, match="values holds NaN"):
        on_line([0, 1], [0, np.nan])
    with pytest.raises(ValueError, match="actions holds NaN"):
        on_line([0, np.nan], [0, 1])


@pytest.mark.slow
def test_the_first_tie_of_exact_values_loads_no_compiled_code():
    script = """
import gc, gymnasium as gym, numpy as np
from numba.core.dispatcher import Dispatcher
from gpr2p_agents.aggregators import GPR2PAuto, RootStatistics

def decide(values):
    statistics = RootStatistics(np.eye(3), np.array(values), [1, 1, 1], [0, 1, 2], exact=True)
    GPR2PAuto()(statistics, gym.spaces.Box(-1, 1, (3,)))
    return sum(len(x.signatures) for x in gc.get_objects() if isinstance(x, Dispatcher))

print(decide([0.0, 1.0, 2.0]), decide([0.0, 2.0, 2.0]))
"""
    before, after = subprocess.check_output([sys.executable, "-c", script]).split()
    assert before == after != b"0"
