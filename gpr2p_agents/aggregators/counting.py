"""Aggregators that treat actions as unrelated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import is_choice, leaves, to_action
from gpr2p_agents.aggregators.statistics import RootStatistics
from gpr2p_agents.errors import InputError


@dataclass(frozen=True)
class Max:
    """The action with the highest value in any tree; a confirmed one, if there are any."""

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        row = statistics.best(statistics.values, statistics.visits, among=statistics.contenders())
        return to_action(statistics.actions[row], action_space)


@dataclass(frozen=True)
class MostVisited:
    """The action with the most visits in any tree; the value breaks ties."""

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        row = statistics.best(statistics.visits, statistics.values)
        return to_action(statistics.actions[row], action_space)


@dataclass(frozen=True)
class MajorityVote:
    """Each tree votes for its best discrete action; the mean value over all trees breaks ties.

    A tree that saw no difference between its actions does not vote.
    """

    def check(self, action_space: spaces.Space) -> None:
        if not all(map(is_choice, leaves(action_space))):
            raise InputError(
                f"MajorityVote needs discrete actions: in {action_space} no two trees try the "
                "same one. Use 'gpr2p_auto' or 'similarity_vote'."
            )

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        _, choice = np.unique(statistics.actions, axis=0, return_inverse=True)
        is_contender = np.isin(np.arange(len(choice)), statistics.contenders())
        voters = statistics.best_of_each_tree(is_contender, statistics.values, statistics.visits)
        voters = voters[is_contender[voters]]
        voters = voters[np.array([_has_a_say(statistics, row) for row in voters], bool)]
        votes = np.bincount(choice[voters], minlength=len(choice))
        totals = np.bincount(choice, statistics.visits * statistics.values)
        means = totals / np.bincount(choice, statistics.visits)
        row = statistics.best(votes[choice], is_contender, means[choice])
        return to_action(statistics.actions[row], action_space)


def _has_a_say(statistics: RootStatistics, row: int) -> bool:
    values = statistics.values[statistics.trees == statistics.trees[row]]
    return len(values) == 1 or bool(values.min() < values.max())
