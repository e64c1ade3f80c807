"""The tree search's task for a worker, and its result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Planting(NamedTuple):
    """Trees `first` to `first + n_trees` of one decision."""

    state: Any
    observation: Any
    mask: np.ndarray | None
    plans: np.ndarray  # (P, horizon, D) which the trees start from, in turn
    surviving: bool  # whether only survival counts, so that the plans are longer
    seed: int
    first: int
    n_trees: int
    seconds: float | None
    size: int = 1


class Harvest(NamedTuple):
    """The fields of `RootStatistics`, each tree's plan and its value, and the work done."""

    actions: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    trees: np.ndarray
    plans: np.ndarray  # (n_trees, horizon, D)
    plan_values: np.ndarray  # (n_trees,)
    steps: int
    drew: bool


def combine(harvests: Sequence[Harvest]) -> Harvest:
    if len(harvests) == 1:
        return harvests[0]
    *columns, steps, drew = zip(*harvests, strict=True)
    return Harvest._make([*map(np.concatenate, columns), sum(steps), any(drew)])
