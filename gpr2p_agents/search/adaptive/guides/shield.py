"""Stands in for a mask where a wrong choice ends the episode at a loss.

A young policy soon makes such a choice, so that giving up at once seems the best that can be done.
A shielded one tries each action first under other noise, as the search does in the real episode,
and chooses again if that is fatal (Alshiekh et al., 2018). This file decides when that pays.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass
class Shield:
    floor: float = -math.inf
    """An ending with a lower reward is fatal. At −inf the shield is off."""
    quantile: float = 0.1
    """Of the states' values, for the floor. An ending above it may be the right way out."""
    least_peril: float = 0.2
    """The share of states with a fatal choice that turns it on, since it doubles the steps. It then
    stays on: a policy that errs once in 50 steps is still better off giving up."""
    weight: float = 0.1
    """Of an iteration, in that share."""
    margin: float = 3.0
    """By which a fatal action counts as worse than all others, in usual ranges of their values.
    Its whole penalty would drown their differences. With none, the policy would never avoid it."""
    patience: int = 300
    """The iterations until it counts in full. A young policy would only learn to be timid."""

    def __post_init__(self) -> None:
        self._peril, self._count = 0.0, 0

    def judge(self, values: np.ndarray, has_ended: np.ndarray) -> np.ndarray:
        """Set the floor by the `values` (n, K) of the tried actions; give those to learn from."""
        best = np.where(has_ended, -np.inf, values).max(axis=1)
        goes_on: np.ndarray = best > -np.inf
        if not has_ended[goes_on].any():
            self._note(peril=0.0)
            return values
        floor = min(float(np.quantile(best[goes_on], self.quantile)), 0.0)
        is_fatal = has_ended & (values < floor) & goes_on[:, None]
        self._note(peril=np.count_nonzero(is_fatal.any(axis=1)) / len(values))
        if self.floor == -math.inf and self._peril < self.least_peril:
            return values
        self.floor = floor
        worst = np.where(is_fatal, np.inf, values).min(axis=1, keepdims=True)
        tamed = np.where(is_fatal, worst, values)
        margin = self.margin * min(self._count / self.patience, 1.0) ** 2
        return tamed - margin * np.ptp(tamed, axis=1).mean() * is_fatal

    def _note(self, peril: float) -> None:
        self._count += 1
        self._peril += max(1 / self._count, self.weight) * (peril - self._peril)
