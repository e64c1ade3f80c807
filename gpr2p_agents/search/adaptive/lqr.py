"""Fits linear dynamics and a quadratic reward to simulated steps, and solves them (LQR).

Quadratic forms are in z = (1, features, action), each number in its own standard deviations.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.blas import one_blas_thread
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.protocols import TERMINATED

MOST_CARE = 2
_SHARED = 0.995  # of what the rollouts of one scenario have in common at a step: mostly its noise
_MOST_MULTIPLIED = 14, 14, 38  # numbers, of which all products are fitted; by the fit's care
_MOST_ROUNDS = 7  # of seeking further products
_LEAST_GAIN = 0.25  # of such a round, as a share of the squared misses


class Transitions(NamedTuple):
    """A row for each simulated step."""

    inputs: np.ndarray  # features, then the action
    rewards: np.ndarray
    following: np.ndarray  # the next features
    groups: np.ndarray  # ascending from 0; the steps of a group met the same noise

    @classmethod
    def of(cls, played: Trajectories, n_alike: int) -> "Transitions":
        """Each `n_alike` rollouts in a row share a scenario."""
        ordinary = played.lengths - (played.ends == TERMINATED)  # a last step may hold a bonus
        t, b = np.nonzero(np.arange(played.rewards.shape[1])[:, None] < ordinary)
        inputs = np.concatenate([played.features[b, t], played.actions[b, t]], axis=1)
        _, groups = np.unique(t * len(ordinary) + b // n_alike, return_inverse=True)
        return cls(inputs, played.rewards[b, t], played.features[b, t + 1], groups)


class Objective(NamedTuple):
    """The weights of what a law is solved for. The last two keep it where the fit holds."""

    reward: float = 1.0
    features: float = 0.0  # of their squared distance from those of the steps
    actions: float = 0.0  # of theirs from what the law that took the steps would do


def cost_of_fit(n_features: int, n_action: int, care: int) -> tuple[int, float]:
    """The terms that are fitted to the rewards, and the nanoseconds that each step adds."""
    size = n_features + n_action
    pairs, seeks_more = _first_pairs(size, care)
    terms = 2 * n_features + size + int(pairs.sum())
    return terms, (0.03 * terms**2 + 30 * terms) * (5 if seeks_more else 1)


def fitted_laws(
    steps: Transitions,
    objectives: Sequence[Objective],
    gamma: float,
    horizon: int,
    *,
    care: int = 0,
) -> list[np.ndarray]:
    """K (D, 1 + F) with action = K · (1, features), for each objective until one cannot be solved.

    With more `care`, up to `MOST_CARE`, a large reward gets more of its products.
    """
    inputs, rewards, following, groups = steps
    n_features, laws = following.shape[1], list[np.ndarray]()
    if len(rewards) < 2 * inputs.shape[1] + 2:
        return laws
    with np.errstate(all="ignore"), one_blas_thread(), contextlib.suppress(np.linalg.LinAlgError):
        centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
        spread = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0) + 1e-300
        scores = (inputs - centre) / spread
        following = (following - centre[:n_features]) / spread[:n_features]
        dynamics = _regress(scores, following, groups)
        of_features, of_actions = _distances(scores, n_features)
        reward = np.zeros_like(of_actions)
        if any(objective.reward for objective in objectives):
            fit = _reward_fit(scores, following, rewards[:, None], groups, care)
            reward = _quadratic(*fit, dynamics, _unshared(scores, groups))
            # The unit is what the noise on one of the action's numbers does to a reward.
            effects = _unshared(rewards[:, None] - rewards.mean(), groups)
            reward *= math.sqrt(scores.shape[1] - n_features) / (effects.std() or 1.0)
        for weights in objectives:
            form = weights.reward * reward - weights.features * of_features
            law = riccati(dynamics, form - weights.actions * of_actions, gamma, horizon)
            law *= spread[n_features:, None] / np.append(1.0, spread[:n_features])
            law[:, 0] += centre[n_features:] - law[:, 1:] @ centre[:n_features]
            laws.append(law if np.isfinite(law).all() else np.zeros_like(law))
    return laws


def riccati(dynamics: np.ndarray, reward: np.ndarray, gamma: float, horizon: int) -> np.ndarray:
    """The best K for about so many steps, if z · dynamics follows z and z · reward · z is paid.

    Each round doubles the steps that the value covers (Anderson, 1978).
    """
    n = dynamics.shape[1] + 1
    step = math.sqrt(gamma) * np.vstack([np.eye(1, len(dynamics)), dynamics.T])
    greedy, pushes = np.hsplit(
        -np.linalg.solve(reward[n:, n:], np.hstack([reward[n:, :n], step[:, n:].T])), [n]
    )
    drift, reach = step[:, :n] + step[:, n:] @ greedy, step[:, n:] @ pushes
    value = reward[:n, :n] + reward[:n, n:] @ greedy
    for _ in range(round(math.log2(horizon))):
        both = np.linalg.solve(np.eye(n) - reach @ value, np.hstack([drift, reach]))
        value = value + drift.T @ value @ both[:, :n]
        reach = reach + drift @ both[:, n:] @ drift.T
        drift = drift @ both[:, :n]
    total = reward + step.T @ (value + value.T) @ step / 2
    return -np.linalg.solve(total[n:, n:], total[n:, :n])


def _regress(inputs: np.ndarray, outputs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Least squares; the result's first row is the constant."""
    both = np.concatenate([inputs, outputs], axis=1)
    mean = both.mean(axis=0)
    both -= mean
    both = _unshared(both, groups)
    n = inputs.shape[1]
    moments = (both.T @ both)[:n]  # BLAS does this product in half the time of any other
    gram = moments[:, :n]
    slopes = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-12), moments[:, n:])
    return np.vstack([mean[n:] - mean[:n] @ slopes, slopes])


def _unshared(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Without what the rows of a group have in common."""
    counts = np.bincount(groups)
    sums = np.add.reduceat(rows, np.cumsum(counts) - counts)
    return rows - (sums * (_SHARED / counts[:, None]))[groups]


def _distances(scores: np.ndarray, n_features: int) -> tuple[np.ndarray, np.ndarray]:
    """The forms of `Objective.features` and `Objective.actions`."""
    features, actions = np.hsplit(scores, [n_features])
    gains = _regress(features, actions, np.zeros(len(scores), np.int64))[1:]
    misses = np.vstack([np.zeros(len(gains.T)), -gains, np.eye(len(gains.T))])
    misses /= (actions - features @ gains).std(axis=0) + 1e-3
    return np.diag([0.0] + [1.0] * n_features + [0.0] * len(gains.T)), misses @ misses.T


def _first_pairs(size: int, care: int) -> tuple[np.ndarray, bool]:
    """Flags of the pairs whose products are always fitted, and whether more are to be sought."""
    if size <= _MOST_MULTIPLIED[care]:
        return np.tri(size, dtype=bool), False
    return np.eye(size, dtype=bool), care > 0


def _telling_pairs(scores: np.ndarray, misses: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Flags of as many pairs as there are numbers, whose products best explain misses (n, 1)."""
    changes = _unshared(scores, groups) * misses
    sums, variances = changes.T @ scores, np.square(changes).T @ np.square(scores)
    evidence = np.tril(np.abs(sums + sums.T) / np.sqrt(variances + variances.T + 1e-300), -1)
    return evidence > np.sort(evidence, axis=None)[-len(evidence)]


def _reward_fit(
    scores: np.ndarray,
    following: np.ndarray,
    rewards: np.ndarray,
    groups: np.ndarray,
    care: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the terms, and flags of the pairs whose products are among them.

    Many envs pay for the state that a step leads to, so that is fitted too. A large system gets the
    squares, and with `care` the few products that matching pursuit finds (Mallat and Zhang, 1993).
    """

    def fit(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = np.nonzero(pairs)
        terms = np.hstack([following, following**2, scores, scores[:, left] * scores[:, right]])
        weights = _regress(terms, rewards, groups)
        return weights[1:, 0], _unshared(rewards - weights[0] - terms @ weights[1:], groups)

    pairs, seeks_more = _first_pairs(scores.shape[1], care)
    weights, misses = fit(pairs)
    for _ in range(_MOST_ROUNDS if seeks_more else 0):
        more = pairs | _telling_pairs(scores, misses, groups)
        new_weights, new_misses = fit(more)
        if new_misses.var() >= (1 - _LEAST_GAIN) * misses.var():
            break
        pairs, weights, misses = more, new_weights, new_misses
    return weights, pairs


def _quadratic(
    weights: np.ndarray, pairs: np.ndarray, dynamics: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """R with reward ≈ z · R · z, made concave in all that the actions' noise `changes`.

    The rest, such as a price or a set point, may bend the reward either way.
    """
    sizes = dynamics.shape[1], dynamics.shape[1], len(pairs)
    next_slopes, next_bends, slopes, products = np.split(weights, np.cumsum(sizes))
    form = dynamics * next_bends @ dynamics.T
    form[0, 1:] += slopes + dynamics[1:] @ next_slopes
    form[1:, 1:][pairs] += products
    form = (form + form.T) / 2
    moved = np.ix_(*[1 + np.flatnonzero(changes.std(axis=0) > 2 * (1 - _SHARED))] * 2)
    bends, axes = np.linalg.eigh(form[moved])
    form[moved] = axes * np.minimum(bends, -1e-6 * np.abs(bends).max(initial=0)) @ axes.T
    return form
