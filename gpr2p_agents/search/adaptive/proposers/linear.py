"""Evolves a linear feedback law by CMA-ES, on rollouts far longer than the horizon.

A law has few numbers however long it runs, so it finds gaits and landings that no sequence of that
length could be varied into, and it reacts to noise (Mania, Guy and Recht, 2018).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.search.adaptive.blas import one_blas_thread
from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.guides.guide import Standardiser
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation


@dataclass
class Linear:
    name = "linear"

    depth: int = 240
    populations: tuple[int, int] = (20, 30)
    """In Python, and on a compiled model, where a generation's update costs more than its steps."""
    most_numbers: int = 128
    """Of a law. With more, CMA-ES needs more generations than an episode's budget holds."""
    spreads: tuple[float, float] = (1e-3, 30.0)
    """Outside them the search has frozen, or run away along a plateau, and starts again."""

    def __post_init__(self) -> None:
        self._cma: Any = None

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        size = sim.layout.shape[1] * (1 + len(sim.features))
        if not 1 < size <= self.most_numbers:
            return
        depth = min(self.depth, sim.reach)
        if self._cma is None:
            self._measure_features(sim, depth)
            self._best = np.zeros(size)
            self._restart(sim, self._best.copy(), spread=1.0)
        while True:
            sim.budget.charge(5 * CALL + 100 * size**2)
            with one_blas_thread():
                laws = np.array([self._cma.ask() for _ in range(self._cma.population_size)])
            rivals = np.vstack([self._best, self._cma.mean, laws])
            family = self._candidate(sim, rivals, 1)
            returns = sim.play(family, depth, sim.scenarios(1)).returns(sim.gamma)
            spread = np.abs(laws - laws.mean(axis=0)).mean()
            if not (self._tell(laws, returns[2:]) and self.spreads[0] < spread < self.spreads[1]):
                self._restart(sim, self._cma.mean, spread=0.3)
            # Under noise the best of a generation has been lucky, and their mean has not.
            self._best = self._cma.mean.copy() if sim.noisy else rivals[np.argmax(returns)]
            yield self._candidate(sim, self._best[None], depth).member(0)

    def _tell(self, laws: np.ndarray, returns: np.ndarray) -> bool:
        """False if the covariance has collapsed along one direction, as it does at a sharp peak."""
        try:
            with one_blas_thread(), np.errstate(divide="raise", invalid="raise"):
                self._cma.tell(list(zip(laws, -returns, strict=True)))
        except FloatingPointError:
            return False
        return True

    def _candidate(self, sim: Simulation, laws: np.ndarray, depth: int) -> Candidate:
        """A law has a row of 1 + F numbers for each action number, on standardised features."""
        numbers = laws.reshape(len(laws), sim.layout.shape[1], -1) * sim.half_widths[:, None]
        gains = numbers[:, :, 1:] * self._scaling.factor
        offsets = sim.centre + numbers[:, :, 0] - gains @ self._scaling.mean
        return Candidate(offsets[:, None].repeat(depth, axis=1), gains, FOREVER)

    def _measure_features(self, sim: Simulation, depth: int, hold: int = 8) -> None:
        pushes = sim.rng.uniform(-1, 1, (8, depth // hold + 1, sim.layout.shape[1]))
        actions = sim.centre + sim.half_widths * pushes.repeat(hold, axis=1)
        played = sim.play(Candidate(actions), depth, sim.scenarios(1), record=True)
        standardiser = Standardiser(len(sim.features), span=1)
        standardiser.add(played.features[np.arange(depth + 1) <= played.lengths[:, None]])
        self._scaling = standardiser.scaling

    def _restart(self, sim: Simulation, mean: np.ndarray, spread: float) -> None:
        from cmaes import CMA  # slow to import, and the tree search does without it

        population = self.populations[sim.compiled]
        self._cma = CMA(mean, spread, seed=sim.new_seed() % 2**32, population_size=population)
