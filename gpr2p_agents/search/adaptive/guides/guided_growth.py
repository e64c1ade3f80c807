"""Grows a frontier by the guide: its policy plus noise makes children, and its value ranks them."""

import math
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.frontier import Frontier, Path, farthest_apart
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import NUMBER, Simulation


@dataclass(frozen=True)
class GuidedGrowth:
    segment: int = 4
    """The steps of a child."""
    n_children: int = 8
    """For each one that is kept."""
    correlation: float = 0.6
    """Of the noise, from one step to the next."""
    quietest: float = 0.35
    """A child's noise, as a share of the loudest."""
    n_loud_numbers: int = 3
    """Where an episode can end early, the noise of all numbers adds up to that of so many."""

    def grow(
        self, sim: Simulation, frontier: Frontier, width: int
    ) -> tuple[Frontier | None, Path | None]:
        count, is_risky = max(width // self.n_children, 2), sim.lengths.can_end_early

        def select(played: Trajectories, rows: np.ndarray, returns: np.ndarray) -> np.ndarray:
            discount = frontier.discount * sim.gamma**self.segment
            rows = rows[
                np.argsort(-(returns + discount * sim.outlooks(played))[rows], kind="stable")
            ]
            if is_risky:  # Similar states fail together, so keep only the best of each region.
                sim.budget.overdraw(NUMBER * count * played.last.features.size)
                _, regions = farthest_apart(played.last.features[rows], 1, count)
                rows = rows[np.sort(np.unique(regions, return_index=True)[1])]
            return rows[:count]

        parents = np.arange(width) % len(frontier.returns)
        children = Candidate(self._noise(sim, width, is_risky), handover=0)
        return frontier.grow(sim, parents, children, select, record=True)

    def _noise(self, sim: Simulation, width: int, is_risky: bool) -> np.ndarray:
        n_action, rng = len(sim.half_widths), sim.rng
        sim.budget.charge(20 * NUMBER * width * self.segment * n_action)
        noise = rng.standard_normal((width, self.segment, n_action))
        fresh = math.sqrt(1 - self.correlation**2)
        for t in range(1, self.segment):
            noise[:, t] = self.correlation * noise[:, t - 1] + fresh * noise[:, t]
        loudest = min(self.n_loud_numbers / n_action, 1.0) if is_risky else 1.0
        return noise * sim.half_widths * loudest * self.quietest ** rng.random((width, 1, 1))
