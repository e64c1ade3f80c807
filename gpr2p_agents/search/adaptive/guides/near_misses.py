"""Many envs end an episode once a feature leaves its range, as when a robot's torso is too low.

Falls are too rare to teach a critic where they begin. Steps that come close to such a limit are
not, so they count as a part of a fall: a barrier function, on limits that the endings reveal.
"""

import numpy as np

from gpr2p_agents.search.adaptive.guides.replay_buffer import Steps
from gpr2p_agents.search.protocols import RUNNING, TERMINATED

_REMEMBERED_FALLS = 128
_LEAST_SHARE = 0.05  # of those, that lie beyond a limit. Any feature is extreme in one by chance.
_REMEMBERED_STEPS = 50_000  # roughly, in the mean change of a feature


class NearMisses:
    """Its arrays have a column for each feature and for its negative, so all limits are upper."""

    def __init__(self, n_features: int) -> None:
        self._highest = np.full(2 * n_features, -np.inf)  # at which an episode has gone on
        self._highest_reward = -np.inf  # likewise. An ending that pays more is a goal.
        self._falls = np.zeros((0, 2 * n_features))
        self._squared_changes, self._n_steps = np.zeros(n_features), 0

    def add(self, steps: Steps) -> None:
        goes_on = steps.ends == RUNNING
        if goes_on.any():
            following = steps.following[goes_on]
            extremes = np.concatenate([following.max(axis=0), -following.min(axis=0)])
            self._highest = np.fmax(self._highest, extremes)
            self._highest_reward = max(self._highest_reward, steps.rewards[goes_on].max())
            self._n_steps = min(self._n_steps, _REMEMBERED_STEPS) + len(following)
            squares = np.square(following - steps.features[goes_on]).mean(axis=0)
            self._squared_changes += (
                len(following) / self._n_steps * (squares - self._squared_changes)
            )
        fallen = steps.following[
            (steps.ends == TERMINATED) & (steps.rewards <= self._highest_reward)
        ]
        self._falls = np.vstack([self._falls, np.hstack([fallen, -fallen])])[-_REMEMBERED_FALLS:]

    def closeness(self, features: np.ndarray) -> np.ndarray:
        """(B,) of states (B, F): 1 at a limit, and e times less for each usual step from it."""
        changes = np.tile(np.sqrt(self._squared_changes), 2)
        n_beyond = (self._falls > self._highest).sum(axis=0)
        limits = np.flatnonzero((n_beyond > _LEAST_SHARE * _REMEMBERED_FALLS) & (changes > 0))
        signs, columns = np.divmod(limits, features.shape[1])
        distances = self._highest[limits] - features[:, columns] * (1 - 2 * signs)
        return np.exp(-np.maximum(distances, 0) / changes[limits]).max(axis=1, initial=0.0)
