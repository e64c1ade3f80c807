"""GPR2P with nothing to tune: the kernel is chosen from each decision's own statistics."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import to_action
from gpr2p_agents.aggregators import kernels
from gpr2p_agents.aggregators.arithmetic import dot
from gpr2p_agents.aggregators.counting import MostVisited
from gpr2p_agents.aggregators.gpr2p import standardize
from gpr2p_agents.aggregators.statistics import RootStatistics, finite_box, require_box
from gpr2p_agents.aggregators.surface import Surface
from gpr2p_agents.jit import kernel

_LENGTH_SCALES = (1.42, 0.92, 0.6, 0.39)  # for two dimensions, each from −1 to 1
_NOISE_RATIOS = (1.0, 3.0)  # σₙ² / σ_f²
_LENGTH_PRIOR = 2.0  # p(l) ∝ l²: detail must earn its place


@dataclass(frozen=True)
class GPR2PAuto:
    """A GP on actions scaled to [−1, 1], where a value with N visits has noise variance σₙ² / N.

    The length scale and the noise are the most probable on a small grid, by marginal likelihood.
    Exact or confirmed values need no smoothing, so there the GP only chooses among the best. The
    adaptive search asks it for its peak beforehand, and plays that before trusting it.
    """

    check = require_box

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        if statistics.exact or statistics.confirmed is not None:
            return self._best_tried(statistics, action_space)
        low, high = box = finite_box(statistics, action_space)
        surface, tried, _, deviation = _fit(statistics, box)
        if deviation == 0:
            return MostVisited()(statistics, action_space)
        peak = surface.maximum(tried, _scaled(box, box), n_starts=3)
        return to_action((low + high + (high - low) * peak) / 2, action_space)

    def predict(
        self, statistics: RootStatistics, action_space: spaces.Space, actions: np.ndarray
    ) -> np.ndarray:
        """The posterior mean, in the values' units, at `actions` (P, D)."""
        box = finite_box(statistics, action_space)
        surface, _, mean, deviation = _fit(statistics, box)
        return mean + deviation * surface(_scaled(np.ascontiguousarray(actions, float), box))

    def _best_tried(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        _load()
        rows = statistics.contenders()
        rows = rows[statistics.values[rows] == statistics.values[rows].max()]
        actions = statistics.actions[rows]
        if len(rows) == 1 or (actions == actions[0]).all():
            return to_action(actions[0], action_space)
        heights = np.zeros(len(statistics.values))
        heights[rows] = self.predict(statistics, action_space, actions)
        row = statistics.best(heights, statistics.visits, among=rows)
        return to_action(statistics.actions[row], action_space)


@functools.cache
def _load() -> None:
    """Load the GP's compiled code now, and not at the first tie, which may be under a deadline."""
    line = np.array([[0.0], [1.0]])
    statistics = RootStatistics(line, np.arange(2.0), np.ones(2, int), np.zeros(2, int))
    GPR2PAuto().predict(statistics, spaces.Box(0, 1, (1,)), line)
    GPR2PAuto()(statistics, spaces.Box(0, 1, (1,)))


@kernel
def _scaled(actions: np.ndarray, box: np.ndarray) -> np.ndarray:
    scaled = np.zeros(actions.shape)
    for d in range(box.shape[1]):
        low, high = box[0, d], box[1, d]
        for m in range(len(actions) if high > low else 0):
            scaled[m, d] = (2 * actions[m, d] - (low + high)) / (high - low)
    return scaled


def _fit(statistics: RootStatistics, box: np.ndarray) -> tuple[Surface, np.ndarray, float, float]:
    """The posterior of the standardised values, its scaled actions, the mean and the deviation."""
    rows = statistics.in_order()
    scores, mean, deviation = standardize(statistics.values[rows])
    actions, weights = _scaled(statistics.actions[rows], box), statistics.visits[rows].astype(float)
    return Surface(*_most_probable(actions, scores, weights)), actions, mean, deviation


@kernel
def _most_probable(
    actions: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The fields of a `Surface`. σ_f² is set to its own best value, so it needs no grid."""
    size, dimensions = actions.shape
    # Distances grow as √D. On a line, where there are no corners to err into, more smoothing pays.
    stretch = max(dimensions / 2, 2 / dimensions)
    total, best = dot(weights * scores, scores), -math.inf
    for length in _LENGTH_SCALES:
        phi = 0.5 / (length * length * stretch)
        factor, pivots, _ = kernels.factorize(actions, phi, 1e-3, min(24 * dimensions, 400))
        gram, moments = kernels.normal_equations(factor, weights, scores)
        for ratio in _NOISE_RATIOS:
            x, log_determinant = kernels.solve(gram, moments, ratio)
            misfit = max(total - dot(x, moments), 1e-9)
            evidence = -0.5 * (size * math.log(misfit) + log_determinant)
            posterior = evidence + _LENGTH_PRIOR * math.log(length)
            if posterior > best:
                best, chosen = posterior, (factor, pivots, x, phi)
    factor, pivots, x, phi = chosen
    return actions[pivots].T.copy(), kernels.pivot_weights(factor, pivots, x), phi
