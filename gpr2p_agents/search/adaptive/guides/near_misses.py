"""Many envs end an episode once a feature leaves its range, as when a robot's torso is too low.

Falls are too rare to teach a critic where they begin. Steps that come close to such a limit are
not, so they count as a part of a fall: a barrier function, on limits that the endings reveal.
"""

from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.protocols import RUNNING, TERMINATED


@dataclass
class NearMisses:
    n_features: int
    width: float = 3.0
    """Of the margin before a limit, in the feature's usual changes in one step."""
    n_falls: int = 128
    n_beyond: int = 7
    """The last falls that are kept, and those of them that must lie beyond a limit."""

    def __post_init__(self) -> None:
        # There is a column for each feature and for its negative, so that all limits are upper.
        self._highest = np.full(2 * self.n_features, -np.inf)  # at which an episode has gone on
        self._falls = np.zeros((0, 2 * self.n_features))

    def note(self, batch: Steps) -> None:
        goes_on = batch.ends == RUNNING
        if goes_on.any():
            running = batch.following[goes_on]
            extremes = np.r_[running.max(axis=0), -running.min(axis=0)]
            self._highest = np.maximum(self._highest, extremes)
            is_goal = batch.rewards > batch.rewards[goes_on].max()
            fallen = batch.following[(batch.ends == TERMINATED) & ~is_goal]
            self._falls = np.vstack([self._falls, np.hstack([fallen, -fallen])])[-self.n_falls :]

    def closeness(self, batch: Steps) -> np.ndarray:
        """(B,) from 0 outside all margins to 1 at a limit; 0 for an ending."""
        goes_on, closeness = batch.ends == RUNNING, np.zeros(len(batch.ends))
        has_limit = (self._falls > self._highest).sum(axis=0) >= self.n_beyond
        for limit in np.flatnonzero(has_limit & goes_on.any()):
            is_lower, column = divmod(limit, self.n_features)
            before, after = batch.features[:, column], batch.following[:, column]
            changes = (after - before)[goes_on].astype(float)
            if np.median(np.abs(changes)) > 0:  # A count of lives has no near misses.
                margin = self.width * np.sqrt(np.square(changes).mean())
                distances = self._highest[limit] - (-after if is_lower else after)
                closeness = np.maximum(closeness, np.maximum(1 - distances / margin, 0) ** 2)
        return closeness * goes_on
