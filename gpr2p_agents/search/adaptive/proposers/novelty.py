"""Finds far rewards, and ways to stay alive, by keeping the states that lie farthest apart.

This is a breadth-first search pruned by novelty, as in iterated width (Lipovetzky and Geffner,
2012) and Go-Explore (Ecoffet et al., 2021).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.frontier import (
    Frontier,
    Path,
    Selection,
    Visited,
    best_of,
    farthest_apart,
    improvements,
)
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import NUMBER, Simulation
from gpr2p_agents.search.layout import CHOICE, HIGH, KIND, LOW


@dataclass
class Novelty:
    name = "novelty"

    depth: int = 512
    holds: tuple[int, ...] = (4, 1, 8, 2, 6, 3)
    """The steps for which an action is held, search by search: no one time scale suits all envs."""
    widths: tuple[int, int] = (48, 192)
    """The children of a level: the fewest and the most."""
    n_children: int = 4
    """Of each state that is kept."""
    greedy_share: float = 0.25
    """Of the states, which are kept for their return. Of equal ones, those that differ from the
    root in most numbers: where all must be visited or collected, they have come furthest."""
    memory: int = 2**14
    """The states that are remembered, so as not to be visited again."""

    def __post_init__(self) -> None:
        self._frontier: Frontier | None = None
        self._ending: Path | None = None
        self._n_searches = self._head_start = 0

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        best: Path | None = None
        while True:
            unfinished = self._frontier
            self._frontier = unfinished and unfinished.since(sim)
            self._ending = self._ending and self._ending.since(sim)
            if self._frontier is None:
                # The env has left a search behind, so the next starts further along the plan.
                self._head_start = 2 * self._head_start + 2 if unfinished else 0
                self._n_searches -= bool(unfinished)
                self._begin(sim)
                self._frontier = _after(sim, sim.plan[: self._head_start])
            if (best := best_of(best, self._search(sim))) is None:
                return
            yield Candidate(best.actions)

    def _begin(self, sim: Simulation) -> None:
        self._ending = None
        self._hold = self.holds[self._n_searches % len(self.holds)]
        self._width = int(np.clip(sim.budget.steps / 80, *self.widths))
        self._visited = Visited.empty(self.memory)
        self._n_searches += 1

    def _search(self, sim: Simulation) -> Path | None:
        """Grow until an ending has been the best for a while, or to the full depth."""
        full = last = min(
            self.depth, sim.reach if sim.is_faithful else sim.lengths.limit - sim.time
        )
        while self._frontier and self._frontier.length < last:
            parents, actions = self._children(sim, self._frontier)
            held = Candidate(actions[:, None].repeat(self._hold, axis=1))
            grown, ending = self._frontier.grow(sim, parents, held, self._selection(sim))
            self._frontier, self._ending = grown, best_of(ending, self._ending)
            if grown and self._ending and self._ending.value > grown.returns.max():
                last = min(last, grown.length + grown.length // 4 + 4)
            else:  # it may have been a last gain before a fall
                last = full
        running, self._frontier = self._frontier and self._frontier.best, None
        # On a model that drifts, only a goal is worth a long path.
        is_credible = running and (len(running.actions) <= sim.reach or sim.is_faithful)
        return best_of(running if is_credible else None, self._ending)

    def _children(self, sim: Simulation, frontier: Frontier) -> tuple[np.ndarray, np.ndarray]:
        """Their parents (B,) and actions (B, D): often at a bound, which moves a system fastest."""
        layout, rng, n_parents = sim.layout, sim.rng, len(frontier.returns)
        options = sim.all_actions(2 * self.n_children)
        if options is not None:
            return np.arange(n_parents).repeat(len(options)), np.tile(options, (n_parents, 1))
        parents, shape = np.arange(self._width) % n_parents, (self._width, layout.shape[1])
        strengths = np.array([0.3, 1.0, 1.0, 3.0])[rng.integers(4, size=(self._width, 1))]
        actions = sim.centre + sim.half_widths * strengths * rng.uniform(-1, 1, shape)
        if (is_choice := layout[KIND] == CHOICE).any():
            low, high = layout[[LOW, HIGH]][:, is_choice]
            actions[:, is_choice] = rng.integers(low, high + 1, (self._width, len(low)))
        return parents, actions

    def _selection(self, sim: Simulation) -> Selection:
        def select(played: Trajectories, rows: np.ndarray, returns: np.ndarray) -> np.ndarray:
            features, count = played.last.features, self._width // self.n_children
            sim.budget.overdraw(NUMBER * count * features.size)
            changes = np.count_nonzero(features[rows] != sim.features, axis=1)
            rows = rows[np.lexsort((sim.rng.random(len(rows)), -changes, -returns[rows]))]
            is_fresh = improvements(features[rows], returns[rows], *self._visited)
            rows = rows[is_fresh] if is_fresh.any() else rows
            n_greedy = math.ceil(self.greedy_share * count)
            return rows[farthest_apart(features[rows], n_greedy, count)[0]]

        return select


def _after(sim: Simulation, actions: np.ndarray) -> Frontier:
    """One path of these actions (T, D); the root if they end the episode."""
    root, family, parents = Frontier.at_root(sim), Candidate(actions[None]), np.zeros(1, np.int64)
    grown = root.grow(sim, parents, family, lambda _, rows, __: rows)[0] if len(actions) else None
    return grown or root
