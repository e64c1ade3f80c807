"""What an aggregator is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import action_box, has_distances
from gpr2p_agents.errors import InputError

_COLUMNS = {"actions": float, "values": float, "visits": int, "trees": int}


@dataclass(frozen=True, eq=False)
class RootStatistics:
    """One row for each action that some tree tried at the root."""

    actions: np.ndarray
    """(M, D) flat actions; a discrete action is its number."""
    values: np.ndarray
    """(M,) Q(s₀, a)."""
    visits: np.ndarray
    """(M,) N(s₀, a)."""
    trees: np.ndarray
    """(M,) the index of each row's tree."""
    exact: bool = field(default=False, kw_only=True)
    """Whether each value is the return of a plan that can be followed, and not a noisy mean."""
    confirmed: np.ndarray | None = field(default=None, kw_only=True)
    """(M,) the rows whose values can be compared as they stand, if the search says so: returns of
    its best plans, or means over the same fresh noise. Any other row may owe its value to luck."""

    def __post_init__(self) -> None:
        for name, kind in _COLUMNS.items():
            column = np.asarray(getattr(self, name))
            if column.dtype.kind == "f" and not np.isfinite(column).all():
                raise InputError(f"RootStatistics.{name} holds NaN or infinity; drop those rows.")
            object.__setattr__(self, name, np.ascontiguousarray(column, kind))
        shapes = self.actions.shape, self.values.shape, self.visits.shape, self.trees.shape
        if self.actions.ndim != 2 or not self.actions.size or set(shapes[1:]) != {shapes[0][:1]}:
            raise InputError(
                f"RootStatistics got shapes {shapes}; give (M, D), (M,), (M,) and (M,), M ≥ 1."
            )
        if self.visits.min() < 1:
            raise InputError("RootStatistics.visits holds a count below 1; drop untried actions.")
        if self.confirmed is not None:
            confirmed = np.asarray(self.confirmed, bool)
            if confirmed.shape != self.values.shape or not confirmed.any():
                raise InputError("RootStatistics.confirmed needs a flag a row, at least one True.")
            object.__setattr__(self, "confirmed", confirmed)

    @classmethod
    def _unchecked(
        cls, *columns: np.ndarray, exact: bool, confirmed: np.ndarray | None = None
    ) -> "RootStatistics":
        """For the search's own arrays, whose checks would cost a tenth of a small decision."""
        self = object.__new__(cls)
        vars(self).update(zip(_COLUMNS, columns, strict=True), exact=exact, confirmed=confirmed)
        return self

    def _only(self, kept: np.ndarray) -> "RootStatistics":
        columns = (getattr(self, name)[kept] for name in _COLUMNS)
        confirmed = None if self.confirmed is None else self.confirmed[kept]
        confirmed = confirmed if confirmed is not None and confirmed.any() else None
        return self._unchecked(*columns, exact=self.exact, confirmed=confirmed)

    def contenders(self) -> np.ndarray:
        """The confirmed rows; all rows if the search confirms none."""
        if self.confirmed is None:
            return np.arange(len(self.values))
        return np.flatnonzero(self.confirmed)

    def best(self, *scores: np.ndarray, among: np.ndarray | None = None) -> int:
        """The row with the highest first score. Later scores, then the action, break ties."""
        rows = np.arange(len(self.values)) if among is None else among
        for score in (*scores, *self.actions.T):
            rows = rows[score[rows] == score[rows].max()]
            if len(rows) == 1:
                break
        return int(rows[0])

    def in_order(self) -> np.ndarray:
        """The rows in an order that depends on their contents alone."""
        rows = np.argsort(self.values)
        ordered = self.values[rows]
        if (ordered[1:] == ordered[:-1]).any():
            rows = np.lexsort((self.visits, *self.actions.T, self.values))
        return rows[::-1]

    def best_of_each_tree(self, *scores: np.ndarray) -> np.ndarray:
        """One row a tree, as `best` picks it."""
        groups = (np.flatnonzero(self.trees == tree) for tree in np.unique(self.trees))
        return np.array([self.best(*scores, among=rows) for rows in groups])


Aggregator = Callable[[RootStatistics, Any], Any]


def finite_box(statistics: RootStatistics, space: spaces.Space) -> np.ndarray:
    """The action box (2, D); where it is unbounded, the range of the tried actions."""
    box = action_box(space)
    if np.isfinite(box).all():
        return box
    tried = statistics.actions.min(axis=0), statistics.actions.max(axis=0)
    return np.where(np.isfinite(box), box, tried)


def require_box(aggregator: object, space: spaces.Space) -> None:
    """Refuse an action space without distances."""
    if not has_distances(space):
        raise InputError(
            f"{type(aggregator).__name__} needs distances between actions, which {space} lacks. "
            "Use 'majority_vote', 'max' or 'most_visited'."
        )
