"""GPR2P with nothing to tune: the kernel is chosen from each decision's own statistics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.aggregators import kernels
from gpr2p_agents.aggregators.counting import MostVisited
from gpr2p_agents.aggregators.gpr2p import standardize
from gpr2p_agents.aggregators.statistics import RootStatistics, require_box
from gpr2p_agents.aggregators.surface import Surface
from gpr2p_agents.jit import kernel
from gpr2p_agents.spaces import action_box, to_action

LENGTHS = np.array([2.0, 1.0, 0.5, 0.25])
RIDGES = np.array([0.03, 0.3, 3.0])
X = np.array([1.0, 0.0, 0.0, 0.0])


@dataclass(frozen=True)
class GPR2PAuto:
    """A GP on actions scaled to [−1, 1], where a value with N visits has noise variance σₙ² / N.

    The length scale and the noise are those with the highest marginal likelihood on a small grid.
    """

    check = require_box

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        rows = statistics.in_order()
        scores, _, deviation = standardize(statistics.values[rows])
        if deviation == 0:
            return MostVisited()(statistics, action_space)
        box = action_box(action_space)
        centre, radius = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
        actions = (statistics.actions[rows] - centre) / np.where(radius > 0, radius, 1)
        weights = statistics.visits[rows] ** X[0]
        surface = Surface(*_fit(actions, scores, weights, LENGTHS, RIDGES, X))
        unit = np.array([-1.0 * (radius > 0), radius > 0])
        return to_action(centre + radius * surface.maximum(actions, unit, 3), action_space)


@kernel
def _fit(actions, scores, weights, lengths, ridges, x):
    size, dimensions = actions.shape
    total = kernels.dot(weights * scores, scores)
    best = -math.inf
    for length in lengths:
        phi = 0.5 / (length * length * dimensions ** x[2])
        factor, pivots, _ = kernels.factorize(actions, phi, 1e-3, 24 * dimensions)
        gram, moments = kernels.normal_equations(factor, weights, scores)
        for ridge in ridges:
            w, log_determinant = kernels.solve(gram, moments, ridge)
            misfit = max(total - kernels.dot(w, moments), 1e-9 * total)
            evidence = -0.5 * (size * math.log(misfit) + log_determinant) + x[1] * math.log(length)
            if evidence > best:
                best, chosen = evidence, (factor, pivots, w, phi)
    factor, pivots, w, phi = chosen
    return actions[pivots].T.copy(), kernels.pivot_weights(factor, pivots, w), phi
