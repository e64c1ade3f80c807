"""Kurzer, Hörtnagl and Zöllner's aggregators, on the similarity Kᵢⱼ = exp(−φ‖aᵢ − aⱼ‖²)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import to_action
from gpr2p_agents.aggregators.kernels import kernel_sums
from gpr2p_agents.aggregators.statistics import RootStatistics, require_box
from gpr2p_agents.limits import check_number


@dataclass(frozen=True)
class _Similarity:
    phi: float = 1.0

    check = require_box

    def __post_init__(self) -> None:
        check_number("phi", self.phi, at_least=0)


class SimilarityVote(_Similarity):
    """Among each tree's best action, the maximum of Σⱼ KᵢⱼQⱼ.

    If any value at the root is negative, all are shifted so that the lowest is zero; otherwise
    agreement between trees would be penalised.
    """

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        rows = statistics.best_of_each_tree(statistics.values, statistics.visits)
        values = statistics.values[rows] - min(statistics.values.min(), 0.0)
        votes = np.zeros(len(statistics.values))
        votes[rows] = kernel_sums(statistics.actions[rows], values[None], float(self.phi))[0]
        return to_action(statistics.actions[statistics.best(votes, among=rows)], action_space)


class SimilarityMerge(_Similarity):
    """Among all actions, the maximum of Σⱼ KᵢⱼNⱼQⱼ / Σⱼ KᵢⱼNⱼ."""

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        gaps = statistics.values - statistics.values.max()  # so that equal values tie exactly
        weights = np.array([statistics.visits * gaps, statistics.visits])
        totals, visits = kernel_sums(statistics.actions, weights, float(self.phi))
        row = statistics.best(totals / visits, statistics.visits)
        return to_action(statistics.actions[row], action_space)
