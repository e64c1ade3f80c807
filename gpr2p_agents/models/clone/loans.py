"""Decides which of the real env's large values are lent to its clones instead of copied."""

from typing import Any

import numpy as np

from gpr2p_agents.models.clone.members import ATOMS
from gpr2p_agents.models.clone.rows import RowIndex, Rows
from gpr2p_agents.models.clone.tables import Table

Loan = Table | Rows


class Lender:
    """Remembers, for as long as one env holds a value, whether lending it has worked."""

    def __init__(self) -> None:
        self.lends_arrays = True
        self._now: dict[int, tuple[Any, Any]] = {}  # by id: the value, and its Table or RowIndex
        self._before: dict[int, tuple[Any, Any]] = {}

    def begin_capture(self) -> None:
        self._before, self._now = self._now, {}

    def table(self, array: np.ndarray) -> Table | None:
        if (table := self._record(array)) is None:
            table = Table(array)
            # A read-only view does not protect the objects in it, so those must be immutable.
            table.withdrawn = array.dtype.hasobject and not ATOMS.issuperset(map(type, array.flat))
        self._now[id(array)] = array, table
        can_be_viewed = np.asarray(table).dtype == array.dtype  # false for a padded record type
        return table if self.lends_arrays and can_be_viewed and not table.withdrawn else None

    def rows(self, source: Any) -> Rows | None:
        index = self._record(source) or RowIndex()
        self._now[id(source)] = source, index
        if not index.withdrawn:
            index.update(source)
        return None if index.withdrawn else Rows(source, index)

    def _record(self, value: Any) -> Any:
        _, record = self._now.get(id(value)) or self._before.get(id(value), (None, None))
        return record
