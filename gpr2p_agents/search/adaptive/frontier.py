"""A tree grown breadth first, for the proposers that keep many states at one depth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.rollouts.batch import States, Trajectories
from gpr2p_agents.search.adaptive.rollouts.control import key_of
from gpr2p_agents.search.adaptive.simulation import CALL, NUMBER, Simulation
from gpr2p_agents.search.protocols import RUNNING

Selection = Callable[[Trajectories, np.ndarray, np.ndarray], np.ndarray]
"""(children, the rows that are running, all returns so far) -> the rows to keep, best first."""


class Path(NamedTuple):
    """Actions (L, D) from the time `start` on, and their return since the frontier began."""

    start: int
    actions: np.ndarray
    value: float
    features: np.ndarray  # (L, F) before each action; F is 0 unless they were asked for

    def since(self, sim: Simulation) -> "Path | None":
        """What is left of it, if the real env has followed it."""
        taken = sim.taken_since(self.start)
        if len(taken) >= len(self.actions) or (self.actions[: len(taken)] != taken).any():
            return None
        return Path(sim.time, self.actions[len(taken) :], self.value, self.features[len(taken) :])


def best_of(*paths: Path | None) -> Path | None:
    """Of equals, the first."""
    return max(filter(None, paths), key=lambda path: path.value, default=None)


class Frontier(NamedTuple):
    """The ends of n paths of one length, best first. It lasts from one decision to the next."""

    start: int
    states: States
    actions: np.ndarray  # (n, L, D)
    features: np.ndarray  # (n, L, F or 0)
    returns: np.ndarray  # (n,)
    discount: float  # of the next reward

    @classmethod
    def at_root(cls, sim: Simulation, with_features: bool = False) -> "Frontier":
        actions = np.zeros((1, 0, sim.layout.shape[1]))
        features = np.zeros((1, 0, len(sim.features) * with_features))
        return cls(sim.time, sim.random_roots(1), actions, features, np.zeros(1), 1.0)

    @property
    def length(self) -> int:
        return self.actions.shape[1]

    @property
    def best(self) -> Path:
        return Path(self.start, self.actions[0], self.returns[0], self.features[0])

    def since(self, sim: Simulation) -> "Frontier | None":
        """The paths that the real env has followed, if any."""
        taken = sim.taken_since(self.start)
        if not len(taken):
            return self
        if len(taken) > self.length:
            return None
        rows = np.flatnonzero((self.actions[:, : len(taken)] == taken).all(axis=(1, 2)))
        if not len(rows):
            return None
        paths = self.actions[rows, len(taken) :], self.features[rows, len(taken) :]
        return Frontier(sim.time, self.states.take(rows), *paths, self.returns[rows], self.discount)

    def grow(
        self,
        sim: Simulation,
        parents: np.ndarray,
        children: Candidate,
        select: Selection,
        observe: Callable[[Trajectories], None] | None = None,
    ) -> tuple["Frontier | None", Path | None]:
        """Play a family from these rows, a member each, in one scenario; `observe` sees all steps.

        Gives the next frontier, unless all have ended, and the best child that has ended.
        """
        depth, seeds = children.length, sim.scenarios(1).repeat(len(parents))
        sim.budget.charge(2 * CALL + 5 * NUMBER * self.actions.size)
        options = {"record": bool(observe or self.features.shape[2]), "keep": sim.compiled}
        played = sim.extend(self.states, parents, children, depth, seeds, **options)
        if observe:
            observe(played)
        returns = self.returns[parents] + self.discount * played.returns(sim.gamma)
        ending, ended = None, np.flatnonzero(played.ends != RUNNING)
        if len(ended):
            b = ended[np.lexsort((played.lengths[ended], returns[ended]))[-1]]
            actions, features = self._paths(played, parents, np.array([b]), played.lengths[b])
            ending = Path(self.start, actions[0], returns[b], features[0])
        if len(ended) == len(parents):
            return None, ending
        kept = select(played, np.flatnonzero(played.ends == RUNNING), returns)
        states = played.last.take(kept)
        if not sim.compiled:  # Saving a state costs more than its steps, so only these are saved.
            again = Candidate(played.actions[kept])
            replay = sim.extend(self.states, parents[kept], again, depth, seeds[kept], keep=True)
            is_running = replay.ends == RUNNING
            kept, states = kept[is_running], replay.last.take(np.flatnonzero(is_running))
        paths = self._paths(played, parents, kept, depth)
        discount = self.discount * sim.gamma**depth
        grown = Frontier(self.start, states, *paths, returns[kept], discount)
        return grown if len(kept) else None, ending

    def _paths(
        self, played: Trajectories, parents: np.ndarray, rows: np.ndarray, length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The actions and features from the start to these children."""
        actions = np.concatenate([self.actions[parents[rows]], played.actions[rows, :length]], 1)
        if not self.features.shape[2]:
            return actions, actions[:, :, :0]
        features = self.features[parents[rows]], played.features[rows, :length]
        return actions, np.concatenate(features, axis=1)


class Visited(NamedTuple):
    """Each state's best return: a hash table, in which a state replaces any other of its slot."""

    keys: np.ndarray
    bests: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Visited":
        return cls(np.zeros(size, np.uint64), np.zeros(size))


@kernel
def improvements(
    features: np.ndarray, returns: np.ndarray, keys: np.ndarray, bests: np.ndarray
) -> np.ndarray:
    """Which rows beat all that have `Visited` their state before. It notes them."""
    is_better = np.zeros(len(features), np.bool_)
    for b in range(len(features)):
        key = key_of(np.uint64(0), features[b])
        slot = key % np.uint64(len(keys))
        if keys[slot] != key or returns[b] > bests[slot]:
            is_better[b], keys[slot], bests[slot] = True, key, returns[b]
    return is_better


@kernel
def farthest_apart(features: np.ndarray, n_first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `n_first` rows, then again and again the row farthest from all chosen so far.

    Also gives, for every row, the nearest of the chosen. Each feature counts by its own spread, and
    a number that is not finite counts as 0.
    """
    size, n_features = features.shape
    points = np.empty((n_features, size))  # the loops run along rows
    for f, point in enumerate(points):
        for b in range(size):
            point[b] = features[b, f] if math.isfinite(features[b, f]) else 0.0
        point /= point.std() + 1e-150
    chosen, nearest = np.empty(min(count, size), np.int64), np.full(size, np.inf)
    cells, distances = np.zeros(size, np.int64), np.empty(size)
    for k in range(len(chosen)):
        chosen[k] = row = k if k < n_first else np.argmax(nearest)
        distances[:] = 0.0
        for f in range(n_features):
            centre = points[f, row]
            for b in range(size):
                distances[b] += (points[f, b] - centre) ** 2
        for b in range(size):
            cells[b] = row if distances[b] < nearest[b] else cells[b]
            nearest[b] = min(nearest[b], distances[b])
        nearest[row] = -1.0
    return chosen, cells
