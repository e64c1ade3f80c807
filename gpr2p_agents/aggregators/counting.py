"""Aggregators that treat actions as unrelated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.aggregators.statistics import RootStatistics
from gpr2p_agents.errors import InputError
from gpr2p_agents.spaces import to_action


@dataclass(frozen=True)
class Max:
    """The action with the highest value in any tree."""

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        row = statistics.best(statistics.values, statistics.visits)
        return to_action(statistics.actions[row], action_space)


@dataclass(frozen=True)
class MostVisited:
    """The action with the most visits in any tree; the value breaks ties."""

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        row = statistics.best(statistics.visits, statistics.values)
        return to_action(statistics.actions[row], action_space)


@dataclass(frozen=True)
class MajorityVote:
    """Each tree votes for its best discrete action; the mean value over all trees breaks ties."""

    def check(self, action_space: spaces.Space) -> None:
        if not isinstance(action_space, spaces.Discrete):
            raise InputError(
                f"MajorityVote needs discrete actions: in {action_space} no two trees try the "
                "same one. Use 'gpr2p_auto' or 'similarity_vote'."
            )

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        _, choice = np.unique(statistics.actions[:, 0], return_inverse=True)
        voters = statistics.best_of_each_tree(statistics.values, statistics.visits)
        votes = np.bincount(choice[voters], minlength=len(choice))
        totals = np.bincount(choice, statistics.visits * statistics.values)
        means = totals / np.bincount(choice, statistics.visits)
        row = statistics.best(votes[choice], means[choice])
        return to_action(statistics.actions[row], action_space)
