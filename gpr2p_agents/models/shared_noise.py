"""A NumPy generator that gives equal noise to the rows of a batch that are to be compared."""

from typing import Any

import numpy as np


class SharedNoise(np.random.Generator):
    """Rows of one scenario get equal normal and uniform draws, if a draw has a row for each.

    Each row's numbers are still exactly distributed. All other draws are independent.
    """

    scenarios = np.zeros(0, np.uint64)

    def standard_normal(self, size: Any = None, *args: Any, **kwargs: Any) -> Any:
        return self._shared(super().standard_normal(size, *args, **kwargs))

    def random(self, size: Any = None, *args: Any, **kwargs: Any) -> Any:
        return self._shared(super().random(size, *args, **kwargs))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast(loc, scale).shape if size is None else size
        return np.add(loc, np.multiply(scale, self.standard_normal(size)))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast(low, high).shape if size is None else size
        return np.add(low, np.subtract(high, low) * self.random(size))

    def _shared(self, draws: Any) -> Any:
        shape, n_rows = np.shape(draws), len(self.scenarios)
        # Of two axes of the same length, either could be the batch's.
        if n_rows < 2 or shape[:1] != (n_rows,) or n_rows in shape[1:]:
            return draws
        _, firsts, scenario = np.unique(self.scenarios, return_index=True, return_inverse=True)
        return draws[firsts[scenario]]
