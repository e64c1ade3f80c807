"""Feedback from a round's own trials: fit linear dynamics and a quadratic reward, and solve them.

The fit is only a guess, so its plans are candidates like any other, and are played before they
count. Where the guess is good they beat any number of random variations.
"""

from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.refining.plans import Plan
from gpr2p_agents.search.adaptive.refining.rounds import Result
from gpr2p_agents.search.adaptive.trials import Played

_SAMPLES = 1500  # steps, at most
_SOLVED_STEPS = 30
_EFFORT_COSTS = 0.01, 0.2  # of an action's deviation, relative to a feature's
_SHARED = 0.9  # of what the trials of one scenario have in common at a step: mostly its noise


class Transitions(NamedTuple):
    """A row for each simulated step."""

    inputs: np.ndarray  # features, then the action
    rewards: np.ndarray
    following: np.ndarray  # the next features
    groups: np.ndarray  # equal where scenario and step are

    @classmethod
    def of(cls, played: Played, scenarios: np.ndarray, rows: np.ndarray) -> "Transitions":
        rows = rows[np.cumsum(played.lengths[rows]) <= _SAMPLES]
        horizon = played.rewards.shape[1]
        ordinary = played.lengths[rows] - (played.ends[rows] != 0)  # a last step may hold a bonus
        which, t = np.nonzero(np.arange(horizon) < ordinary[:, None])
        b = rows[which]
        return cls(
            inputs=np.concatenate([played.features[b, t], played.actions[b, t]], axis=1),
            rewards=played.rewards[b, t],
            following=played.features[b, t + 1],
            groups=scenarios[b] * horizon + t,
        )


def regulated(plan: Plan, result: Result, advantages: np.ndarray, gamma: float) -> list[Plan]:
    """The policy for what the better trials have shown, and the plan with its feedback."""
    better = np.flatnonzero(advantages >= np.quantile(advantages, 0.3))
    steps = Transitions.of(result.played, result.roster.scenarios, better)
    policy = _fitted_policy(steps, gamma, effort_cost=None)
    if policy is None:
        return []
    offset, gains = policy
    tracking = plan.with_gains(gains)
    return [tracking.moved(offset - tracking.offsets), tracking]


def path_keeping_gains(steps: Transitions) -> list[np.ndarray]:
    """Stiff and soft feedback that steers back to a path, whatever the reward."""
    policies = (_fitted_policy(steps, 1.0, cost) for cost in _EFFORT_COSTS)
    return [policy[1] for policy in policies if policy is not None]


def _fitted_policy(
    steps: Transitions, gamma: float, effort_cost: float | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """(offset, gains). With an `effort_cost`, any deviation is a cost, in place of the reward."""
    inputs, rewards, following, groups = steps
    size, n_features = inputs.shape[1], following.shape[1]
    if not n_features or len(rewards) < (size + 1) * (size + 2):
        return None
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0) + 1e-300
    with np.errstate(all="ignore"):
        scores = (inputs - centre) / spread
        following = (following - centre[:n_features]) / spread[:n_features]
        try:
            if effort_cost is None:
                reward = _quadratic(scores, rewards, groups)
            else:
                reward = -np.diag([0.0] + [1.0] * n_features + [effort_cost] * (size - n_features))
            policy = _solve(_regress(scores, following, groups), reward, n_features, gamma)
        except np.linalg.LinAlgError:
            return None
        gains = spread[n_features:, None] * policy[:, 1:] / spread[:n_features]
        offset = centre[n_features:] + spread[n_features:] * policy[:, 0]
        offset -= gains @ centre[:n_features]
    return (offset, gains) if np.isfinite(gains).all() and np.isfinite(offset).all() else None


def _regress(inputs: np.ndarray, outputs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Least squares; the result's first row is the constant."""
    both = np.concatenate([inputs, outputs], axis=1)
    mean = both.mean(axis=0)
    order = np.argsort(groups, kind="stable")
    both = both[order] - mean
    _, starts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    both -= _SHARED * np.repeat(np.add.reduceat(both, starts) / counts[:, None], counts, axis=0)
    n = inputs.shape[1]
    moments = both[:, :n].T @ both
    gram = moments[:, :n]
    slopes = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-12), moments[:, n:])
    return np.vstack([mean[n:] - mean[:n] @ slopes, slopes])


def _quadratic(scores: np.ndarray, rewards: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """R with reward ≈ zᵀRz for z = (1, scores), made concave so that it has a maximum."""
    size = scores.shape[1]
    left, right = np.triu_indices(size)
    terms = np.concatenate([scores, scores[:, left] * scores[:, right]], axis=1)
    fit = _regress(terms, rewards[:, None], groups)[1:, 0]
    curvature = np.zeros((size, size))
    curvature[left, right] = fit[size:] / 2
    bends, axes = np.linalg.eigh(curvature + curvature.T)
    form = np.zeros((size + 1, size + 1))
    form[1:, 1:] = axes * np.minimum(bends, -1e-6 * np.abs(bends).max()) @ axes.T
    form[0, 1:] = form[1:, 0] = fit[:size] / 2
    return form


def _solve(dynamics: np.ndarray, reward: np.ndarray, n_features: int, gamma: float) -> np.ndarray:
    """Riccati's recursion. Gives P with action = P · (1, features)."""
    n = n_features + 1
    step = np.vstack([np.eye(1, len(dynamics)), dynamics.T])
    value = np.zeros((n, n))
    for _ in range(_SOLVED_STEPS):
        total = reward + gamma * step.T @ value @ step
        policy = -np.linalg.solve(total[n:, n:], total[n:, :n])
        value = total[:n, :n] + total[:n, n:] @ policy
        value = (value + value.T) / 2
    return policy
