"""From the trials of a decision to its root statistics."""

import numpy as np

from gpr2p_agents.aggregators import RootStatistics


def root_statistics(
    actions: np.ndarray,
    values: np.ndarray,
    trees: np.ndarray,
    confirmed: np.ndarray,
    trials: np.ndarray,
    exact: bool,
) -> RootStatistics:
    """One row for each first action of each tree, valued by its best confirmed or else best trial.

    `trials` counts each tree's trials of the whole decision. Those that are not listed here served
    to find the tree's best action, and count as its visits.
    """
    order = np.lexsort((-values, ~confirmed, *actions.T, trees))
    actions, values, trees, confirmed = (x[order] for x in (actions, values, trees, confirmed))
    is_new = np.ones(len(values), np.bool_)
    is_new[1:] = (trees[1:] != trees[:-1]) | (actions[1:] != actions[:-1]).any(axis=1)
    rows = np.flatnonzero(is_new)
    visits = np.diff(rows, append=len(values))
    unlisted = trials - np.bincount(trees, minlength=len(trials))
    actions, values, trees, confirmed = (x[rows] for x in (actions, values, trees, confirmed))
    ranked = np.lexsort((-values, ~confirmed, trees))
    present, firsts = np.unique(trees[ranked], return_index=True)
    visits[ranked[firsts]] += np.maximum(unlisted[present], 0)
    return RootStatistics._unchecked(
        actions, values, visits, trees, exact=exact, confirmed=confirmed
    )
