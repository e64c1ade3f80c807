"""The last simulated steps, for a learner that fits each many times."""

from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.guides.guide import Scaling, encoded
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import Simulation
from gpr2p_agents.search.protocols import RULED_OUT, RUNNING

_MOST_FEATURES = 400_000 * 128  # of all steps together. Each is held twice, which takes 410 MB.


class Steps(NamedTuple):
    """A row for each simulated step."""

    features: np.ndarray
    left: np.ndarray  # the steps until the episode's limit
    actions: np.ndarray
    rewards: np.ndarray
    following: np.ndarray  # the next features
    ends: np.ndarray  # RUNNING, TERMINATED or TRUNCATED

    @classmethod
    def of(cls, sim: Simulation, played: Trajectories) -> "Steps":
        lengths = played.lengths
        b, t = np.nonzero(np.arange(played.rewards.shape[1]) < lengths[:, None])
        return cls(
            features=played.features[b, t],
            left=sim.steps_left((played.last.times - lengths)[b] + t),
            actions=played.actions[b, t],
            rewards=np.maximum(played.rewards[b, t], RULED_OUT),
            following=played.features[b, t + 1],
            ends=np.where(t + 1 == lengths[b], played.ends[b], RUNNING),
        )

    def encoded(self, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        """The networks' inputs before and after each step."""
        after = encoded(scaling, self.following, np.maximum(self.left - 1, 1))
        return encoded(scaling, self.features, self.left), after


class ReplayBuffer:
    """It holds finite float32 numbers. It grows as it fills, so a young one is quickly copied."""

    def __init__(self, capacity: int, n_features: int, n_action: int) -> None:
        self._capacity = min(capacity, _MOST_FEATURES // max(n_features, 1))
        shapes = (n_features,), (), (n_action,), (), (n_features,), ()
        self._columns = [np.zeros((0, *shape), np.float32) for shape in shapes]
        self._n_added = 0

    def add(self, steps: Steps) -> None:
        rows = (self._n_added + np.arange(len(steps.ends))) % self._capacity
        if rows.max() >= len(self._columns[0]):
            size = min(2 * (rows.max() + 1), self._capacity)
            self._columns = [np.resize(x, (size, *x.shape[1:])) for x in self._columns]
        for column, new in zip(self._columns, steps, strict=True):
            column[rows] = np.clip(np.nan_to_num(new), -1e30, 1e30)
        self._n_added += len(rows)

    def sample(self, count: int, length: int, recent: int, rng: np.random.Generator) -> Steps:
        """So many runs of rows that were added one after another, from the `recent` newest."""
        size = min(self._n_added, self._capacity)
        first, span = (self._n_added - recent, recent) if recent < size else (0, size)
        places = (rng.integers(span, size=(count, 1)) + np.arange(length)).ravel() % span
        rows = (first + places) % size
        return Steps._make(column[rows] for column in self._columns)
