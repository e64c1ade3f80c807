"""Without noise, tries every discrete action in every state, level by level.

Of the paths to one state only the best is kept, so it is exact where states are few. Where they are
many it keeps those that the guide values most: restricted dynamic programming (Malandraki and Dial,
1996).
"""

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
    improvements,
)
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import CALL, NUMBER, Simulation
from gpr2p_agents.search.layout import CHOICE, KIND, LOW, MASK_START


@dataclass
class DynamicProgramming:
    name = "dynamic_programming"

    most_actions: int = 1024
    depth: int = 128
    """It rests while the episode may last longer."""
    growth: float = 1.5
    """Of the width, from one search to the next. Until it can afford that, it saves up."""
    first_efforts: tuple[float, float] = (2.5, 0.0)
    most_effort: float = 6.0
    """Of one search, in decisions' budgets."""
    slack: float = 3.0
    """It narrows so that the levels left fit so many times into what a deadline or the decision's
    cap leaves: the env is unlikely to follow a search that was left unfinished."""
    most_numbers: int = 2**22
    """In the states of one level's children, to bound the memory."""

    def __post_init__(self) -> None:
        self._frontier: Frontier | None = None
        self._ending: Path | None = None  # the best of this search, or else of the last
        self._width, self._is_exact = 1.0, False

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        options = sim.all_actions(self.most_actions)
        if options is None or sim.noisy or sim.reach > self.depth:
            return
        self._frontier = self._frontier and self._frontier.since(sim)
        self._ending = self._ending and self._ending.since(sim)
        if self._frontier is None and not (self._is_exact and self._ending):
            self._begin(sim, options)
        while self._frontier and self._frontier.length < self.depth:
            parents, choices = np.nonzero(_are_allowed(sim, options, self._frontier.states.masks))
            children = Candidate(options[choices, None])
            select = self._selection(sim, self._frontier)
            self._frontier, ending = self._frontier.grow(sim, parents, children, select)
            self._ending = best_of(self._ending, ending)
        self._frontier = None
        if self._ending:
            yield Candidate(self._ending.actions)

    def _begin(self, sim: Simulation, options: np.ndarray) -> None:
        n_children = _are_allowed(sim, options, sim.roots.masks).sum()
        widest = self.most_numbers / (n_children * (sim.roots.data.size + len(sim.features)))
        steps = min(sim.budget.left, self.most_effort * sim.budget.steps)
        depth = min(max(sim.lengths.longest - sim.time, 1), sim.reach)
        width = min(steps / (n_children * depth), widest)
        if width >= self.growth * self._width:
            self._frontier, self._ending = Frontier.at_root(sim), None
            self._width, self._is_exact = width, True

    def _selection(self, sim: Simulation, frontier: Frontier) -> Selection:
        def select(played: Trajectories, rows: np.ndarray, returns: np.ndarray) -> np.ndarray:
            sim.budget.overdraw(len(rows) * (60 + 4 * NUMBER * len(sim.features)))
            rows = rows[np.argsort(-returns[rows])]
            visited = Visited.empty(8 * len(rows))
            rows = rows[improvements(played.last.features[rows], returns[rows], *visited)]
            levels = max(sim.lengths.longest - sim.time - frontier.length - 1, 1)
            steps = sim.budget.most / levels / self.slack - sim.budget.steps_for(CALL)
            fitting = steps * len(frontier.returns) / len(returns)
            if len(rows) <= (width := int(min(self._width, max(fitting, 1)))):
                return rows
            self._is_exact = False
            later = frontier.discount * sim.gamma * sim.outlooks_of(played.last.take(rows))
            return rows[np.argsort(-(returns[rows] + later))[:width]]

        return select


def _are_allowed(sim: Simulation, options: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """(n, A) for the masks of n states."""
    flags = (sim.layout[MASK_START] + options - sim.layout[LOW])[:, sim.layout[KIND] == CHOICE]
    return np.logical_and.reduce(masks[:, flags.astype(np.int64)], axis=2)
