"""Evolves a linear feedback law by CMA-ES, on trials that are far longer than the horizon.

A law has few numbers however long it runs, so it finds gaits and landings that no sequence of
actions of that length could be varied into. It also reacts to noise.
"""

from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.aggregators import RootStatistics
from gpr2p_agents.search.adaptive.bench import Bench
from gpr2p_agents.search.adaptive.engine import AdaptiveEngine
from gpr2p_agents.search.adaptive.roots import root_statistics
from gpr2p_agents.search.adaptive.routes import Route
from gpr2p_agents.search.adaptive.trials import Played, Spots, Trials, joined

HORIZON = 240
_POPULATION = 20
_SPREADS = 1e-3, 30.0  # of the laws' numbers: it neither freezes nor runs away along a plateau
_PROBES, _PROBE_HOLD = 8, 8
_SAMPLES = 7  # scenarios, of which the median shows a law
_LEAST_EFFORT = 1 / 8


class _Generation(NamedTuple):
    """All laws meet the same noise. They are dealt out to the trees in order."""

    start: Spots
    offsets: np.ndarray  # (B, D)
    gains: np.ndarray  # (B, D, F)
    trees: np.ndarray  # (B,)
    horizon: int
    scenario: np.uint64

    def run(self, engine: AdaptiveEngine, trees: np.ndarray) -> Played:
        rows = np.flatnonzero(np.isin(self.trees, trees))
        trials = Trials(
            spots=self.start,
            origins=np.zeros(len(rows), np.int64),
            offsets=np.repeat(self.offsets[rows, None], self.horizon, axis=1),
            gains=self.gains[rows],
            seeds=np.full(len(rows), self.scenario),
        )
        played, _ = engine.play(trials)
        return played._replace(features=played.features[:, :0])


class Evolver:
    """A law is a row of (1 + F) numbers for each action number, on standardised features."""

    def __init__(self, bench: Bench, box: np.ndarray) -> None:
        self._centre, self._half = box.mean(axis=0), np.ptp(box, axis=0) / 2
        self._mean, self._spread = self._survey(bench)
        self._law = np.zeros(len(self._half) * (1 + len(self._mean)))
        self._cma = _optimiser(bench, self._law.copy(), spread=1.0)
        self._savings, self._effort = 0.0, 1.0
        self.route: Route

    def evolve(self, bench: Bench, steps: float) -> None:
        """Spend about so many steps from the root, and then look where the best law leads."""
        limit = bench.steps + steps
        try:
            while bench.steps < limit:
                self._generation(bench)
        finally:
            count = _SAMPLES if bench.noisy else 1
            samples = []
            for _ in range(count):
                self._play(bench, self._law[None])
                samples.append(self.route)
            self.route = sorted(samples, key=lambda x: x.value(bench.gamma))[count // 2]

    def move_on(self, bench: Bench, steps: int) -> None:
        """Go on evolving whenever enough is saved up; less often while that gains nothing."""
        self._savings += min(self._effort * bench.purse.routine(), _POPULATION * HORIZON)
        began, fits = bench.steps, bench.stopwatch.steps_left() > (_POPULATION + 2) * HORIZON
        if self._savings > 0 and fits:
            gained = self._generation(bench)
            self._effort = 1.0 if gained else max(self._effort / 2, _LEAST_EFFORT)
        if self._savings <= 0 or not fits or bench.noisy:
            self._play(bench, self._law[None])
        self._savings -= bench.steps - began

    def statistics(self, bench: Bench) -> RootStatistics:
        return self._statistics

    def _generation(self, bench: Bench) -> bool:
        """Returns whether it may have improved the law."""
        bench.require_time((_POPULATION + 2) * HORIZON)
        laws = np.array([self._cma.ask() for _ in range(_POPULATION)])
        rivals = np.vstack([self._law, self._cma.mean, laws])
        values = self._play(bench, rivals)
        self._cma.tell(list(zip(laws, -values[2:], strict=True)))
        if not _SPREADS[0] < np.abs(laws - laws.mean(axis=0)).mean() < _SPREADS[1]:
            self._cma = _optimiser(bench, self._cma.mean, spread=0.3)
        if bench.noisy:  # the best of a generation has been lucky, and their mean has not
            self._law = self._cma.mean.copy()
            return True
        self._law = rivals[np.argmax(values)]
        return bool(values.max() - values[0] > 0.02 * abs(values[0]))

    def _play(self, bench: Bench, laws: np.ndarray) -> np.ndarray:
        """Their values. The best becomes the route, and all become the root statistics."""
        numbers = laws.reshape(len(laws), len(self._half), -1) * self._half[:, None]
        gains = numbers[:, :, 1:] / self._spread
        offsets = self._centre + numbers[:, :, 0] - gains @ self._mean
        n_trees = min(bench.settings.n_trees, len(laws))
        trees = np.arange(len(laws)) * n_trees // len(laws)
        work = _Generation(bench.root, offsets, gains, trees, HORIZON, bench.scenarios(1)[0])
        played = joined(bench.grow(work, n_trees, len(laws) * HORIZON))
        bench.trials += len(laws)
        values = played.values(bench.gamma)
        best = int(np.argmax(values))
        self.route = Route.of(played, best)
        self._statistics = root_statistics(
            actions=played.actions[:, 0],
            values=values,
            trees=trees,
            confirmed=np.arange(len(laws)) == best,
            trials=np.bincount(trees),
            exact=not bench.random,
        )
        return values

    def _survey(self, bench: Bench) -> tuple[np.ndarray, np.ndarray]:
        """The features' means and spreads under random actions."""
        bench.require_time(_PROBES * HORIZON)
        seen = []
        for _ in range(_PROBES):
            pushes = bench.rng.uniform(-1, 1, (HORIZON // _PROBE_HOLD, len(self._half)))
            played, _ = bench.play(self._centre + self._half * pushes.repeat(_PROBE_HOLD, axis=0))
            seen.append(played.features[0, : played.lengths[0] + 1])
        features = np.nan_to_num(np.concatenate(seen), posinf=0.0, neginf=0.0)
        mean, spread = features.mean(axis=0), features.std(axis=0)
        return mean, np.where(spread > 1e-9 * np.abs(mean), spread, 1.0)


def _optimiser(bench: Bench, mean: np.ndarray, spread: float) -> Any:
    from cmaes import CMA  # takes a second to import, and most episodes do without it

    return CMA(mean, spread, seed=bench.new_seed() % 2**32, population_size=_POPULATION)
