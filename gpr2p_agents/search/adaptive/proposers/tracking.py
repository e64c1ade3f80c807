"""Under noise, finds a path in one scenario, and keeps to it with feedback (tube MPC).

No sequence of actions holds for long under loud noise, and a narrow way is hard to learn. But the
states of a good path can be steered back to, by LQR on fitted dynamics (Mayne et al., 2005).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.frontier import Frontier
from gpr2p_agents.search.adaptive.lqr import Objective, Transitions, fitted_laws
from gpr2p_agents.search.adaptive.proposers.novelty import Novelty
from gpr2p_agents.search.adaptive.proposers.perturbation import Perturbation
from gpr2p_agents.search.adaptive.racing import compare_family
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation
from gpr2p_agents.search.layout import CHOICE, KIND


@dataclass
class Tracking(Novelty):
    name = "tracking"

    depth: int = 30
    holds: tuple[int, ...] = (1,)
    widths: tuple[int, int] = (128, 384)
    effort_costs: tuple[float, ...] = (0.01, 0.2)
    """Of an action's deviation, relative to a feature's: stiff and soft feedback."""
    smoothings: tuple[int, ...] = (1, 3, 8)
    """Passes of a moving average. A path's wiggles answer one scenario's noise alone."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._perturbation = Perturbation()
        self._best: tuple[int, Candidate] | None = None  # and its time

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        if not sim.noisy or (sim.layout[KIND] == CHOICE).any():
            return
        depth = min(sim.horizon, sim.reach)
        best = self._best[1] if self._best and self._best[0] == sim.time else self._new(sim, depth)
        if best is None:
            return
        for candidate in itertools.chain([best], self._perturbation.improve(sim, best, depth)):
            self._best = sim.time, candidate
            yield candidate

    def _new(self, sim: Simulation, depth: int) -> Candidate | None:
        self._begin(sim)
        self._frontier = Frontier.at_root(sim, with_features=True)
        laws, path = self._laws(sim), self._search(sim)
        if path is None or not laws:
            return None
        members = [
            (_smoothed(path.actions, passes) - _smoothed(path.features, passes) @ gains.T, gains)
            for gains in laws
            for passes in self.smoothings
        ]
        offsets, all_gains = map(np.array, zip(*members, strict=True))
        family = Candidate(offsets, all_gains, FOREVER)
        standings = compare_family(sim, family, depth, 16 * len(members) * depth, valued=False)
        return family.member(standings.winner(confidence=0.0))

    def _laws(self, sim: Simulation, depth: int = 10) -> list[np.ndarray]:
        """Gains (D, F) that steer back to a path, whatever the reward."""
        size = len(sim.features) + sim.layout.shape[1]
        pushes = sim.rng.uniform(-1, 1, (size + 32, depth, sim.layout.shape[1]))
        probes = Candidate(sim.centre + sim.half_widths * pushes)
        steps = Transitions.of(sim.play(probes, depth, sim.scenarios(1), record=True), len(pushes))
        sim.budget.charge(len(self.effort_costs) * (4 * CALL + size**3))
        objectives = [Objective(reward=0, features=1, actions=cost) for cost in self.effort_costs]
        return [law[:, 1:] for law in fitted_laws(steps, objectives, 1.0, 32)]


def _smoothed(rows: np.ndarray, passes: int) -> np.ndarray:
    """The first and the last row stay."""
    rows = rows.copy()
    for _ in range(passes):
        rows[1:-1] = (rows[:-2] + 2 * rows[1:-1] + rows[2:]) / 4
    return rows
