"""A plan: a sequence of offsets, and feedback that reacts when the env strays from its path."""

from typing import NamedTuple

import numpy as np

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
        alive = (np.arange(len(self.offsets)) < played.lengths[rows, None])[..., None]
        counts = alive.sum(axis=0)
        reached = np.minimum(np.arange(len(counts)), played.lengths[rows].max() - 1)

        def mean(columns: np.ndarray) -> np.ndarray:
            means = np.where(alive, columns, 0.0).sum(axis=0) / np.maximum(counts, 1)
            return np.nan_to_num(means[reached], posinf=0.0, neginf=0.0)

        # What every trial lost to a bound is dropped: a variation of that part would do nothing.
        cuts = offsets[rows] - self.offsets
        common = np.clip(0.0, cuts.min(axis=0), cuts.max(axis=0))
        actions = mean(played.actions[rows])
        actions[0] = played.actions[rows[0], 0]
        features = mean(played.features[rows, :-1, : self.gains.shape[1]])
        return Plan((self.offsets + common)[reached], self.gains, actions, features)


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
