"""A plan: a sequence of offsets, and feedback that reacts when the env strays from its path."""

import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.jit import inline, kernel
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Played
from gpr2p_agents.search.layout import HIGH, LOW

MAX_FEEDBACK_SIZE = 18
"""Features and action numbers together. Beyond it, a plan has no feedback."""


class Plan(NamedTuple):
    """Step t takes the action offsets[t] + gains · features. The other two are what it expects."""

    offsets: np.ndarray  # (H, D)
    gains: np.ndarray  # (D, F); F is 0 without feedback
    actions: np.ndarray  # (H, D)
    features: np.ndarray  # (H, F)

    @classmethod
    def of_actions(cls, actions: np.ndarray, n_features: int) -> "Plan":
        horizon, size = actions.shape
        n_features *= n_features + size <= MAX_FEEDBACK_SIZE
        return cls(actions, np.zeros((size, n_features)), actions, np.zeros((horizon, n_features)))

    def window(self, start: int, horizon: int) -> "Plan":
        """From step `start` on, with its last step repeated as needed."""
        steps = np.minimum(np.arange(start, start + horizon), len(self.offsets) - 1)
        return Plan(self.offsets[steps], self.gains, self.actions[steps], self.features[steps])

    def moved(self, change: np.ndarray) -> "Plan":
        return self._replace(offsets=self.offsets + change, actions=self.actions + change)

    def starting_with(self, action: np.ndarray) -> "Plan":
        change = np.zeros(self.offsets.shape)
        change[0] = action - self.actions[0]
        return self.moved(change)

    def with_gains(self, gains: np.ndarray) -> "Plan":
        """The same expected actions, with other feedback."""
        offsets = self.offsets + self.features @ (self.gains - gains).T
        return self._replace(offsets=offsets, gains=gains)

    def as_played(self, offsets: np.ndarray, played: Played, rows: np.ndarray) -> "Plan":
        """Expect the mean of the trials `rows`, whose `offsets` the space and masks have cut."""
        features = played.features[rows, :-1, : self.gains.shape[1]]
        columns = offsets[rows], played.actions[rows], features, played.lengths[rows]
        offsets, actions, features = _as_played(self.offsets, *columns)
        return Plan(offsets, self.gains, actions, features)


class Refined(NamedTuple):
    """A plan that has been played."""

    plan: Plan
    value: float
    route: Route  # one of its trials


def idle_action(layout: np.ndarray) -> np.ndarray:
    """Zero where the space holds it, else the middle: the first guess at doing nothing."""
    low, high = layout[LOW], layout[HIGH]
    nearest = np.clip(0.0, low, high)
    is_finite = np.isfinite(low) & np.isfinite(high)
    middle = (np.where(is_finite, low, 0.0) + np.where(is_finite, high, 0.0)) / 2
    return np.where(is_finite & (nearest != 0), middle, nearest)


def reach_of(layout: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Half the width of each number's range; if unbounded, a little more than the actions use."""
    half = (layout[HIGH] - layout[LOW]) / 2
    return np.where(np.isfinite(half), half, np.maximum(2 * np.abs(actions).max(axis=0), 2.0))


@kernel
def _as_played(
    planned: np.ndarray,
    offsets: np.ndarray,
    actions: np.ndarray,
    features: np.ndarray,
    lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One plan's offsets, actions and features. The last step that a trial reached is repeated."""
    kept, mean_actions = np.empty(planned.shape), np.empty(planned.shape)
    mean_features = np.empty(features.shape[1:])
    last = lengths.max() - 1
    for step in range(len(planned)):
        t = min(step, last)
        for d in range(planned.shape[1]):
            # What every trial lost to a bound is dropped: varying that part would do nothing.
            played = offsets[:, t, d]
            kept[step, d] = min(max(planned[t, d], played.min()), played.max())
            mean_actions[step, d] = _mean(actions, lengths, t, d) if t else actions[0, 0, d]
        for f in range(features.shape[2]):
            mean_features[step, f] = _mean(features, lengths, t, f)
    return kept, mean_actions, mean_features


@inline
def _mean(columns: np.ndarray, lengths: np.ndarray, t: int, k: int) -> float:
    """Of the trials that reached step `t`; 0 unless finite."""
    total, count = 0.0, 0
    for b in range(len(lengths)):
        if t < lengths[b]:
            total, count = total + columns[b, t, k], count + 1
    return total / count if math.isfinite(total) else 0.0
