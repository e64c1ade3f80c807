"""A beam search that teaches a learner: the policy with noise makes children, the value ranks them.

It reaches states that the policy alone would not yet, as the searches of POLO (Lowrey et al., 2019)
and TD-MPC (Hansen, Wang and Su, 2022) do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.frontier import Frontier, farthest_apart
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import NUMBER, Simulation


@dataclass(frozen=True)
class Beam:
    width: int = 128
    n_kept: int = 16
    """The children of a level, and those of them that go on."""
    segment: int = 4
    """The steps of a child."""
    correlation: float = 0.6
    """Of the noise, from one step to the next."""
    quietest: float = 0.35
    """A child's noise, as a share of the loudest."""
    n_loud_numbers: int = 3
    """Where an episode can end early, the noise of all numbers adds up to that of so many."""

    def grow(
        self, sim: Simulation, frontier: Frontier, observe: Callable[[Trajectories], None]
    ) -> Frontier | None:
        """By a level, unless all its children end."""
        is_risky = sim.lengths.can_end_early

        def select(played: Trajectories, rows: np.ndarray, returns: np.ndarray) -> np.ndarray:
            values = returns + frontier.discount * sim.gamma**self.segment * sim.outlooks(played)
            rows = rows[np.argsort(-values[rows], kind="stable")]
            if is_risky:  # Similar states fail together, so keep only the best of each region.
                sim.budget.overdraw(NUMBER * self.n_kept * played.last.features.size)
                _, regions = farthest_apart(played.last.features[rows], 1, self.n_kept)
                rows = rows[np.sort(np.unique(regions, return_index=True)[1])]
            return rows[: self.n_kept]

        parents = np.arange(self.width) % len(frontier.returns)
        children = Candidate(self._noise(sim, is_risky), handover=0)
        return frontier.grow(sim, parents, children, select, observe)[0]

    def _noise(self, sim: Simulation, is_risky: bool) -> np.ndarray:
        n_action, rng = len(sim.half_widths), sim.rng
        sim.budget.charge(20 * NUMBER * self.width * self.segment * n_action)
        noise = rng.standard_normal((self.width, self.segment, n_action))
        fresh = math.sqrt(1 - self.correlation**2)
        for t in range(1, self.segment):
            noise[:, t] = self.correlation * noise[:, t - 1] + fresh * noise[:, t]
        loudest = min(self.n_loud_numbers / n_action, 1.0) if is_risky else 1.0
        return noise * sim.half_widths * loudest * self.quietest ** rng.random((self.width, 1, 1))
