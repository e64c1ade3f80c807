"""Picks states that lie far apart. Each feature counts by its own spread."""

import numpy as np

from gpr2p_agents.jit import kernel


def first_of_each_cell(features: np.ndarray, count: int) -> np.ndarray:
    """Share the rows out among so many cells around distant centres; give each cell's first."""
    _, cells = farthest_apart(features, 1, count)
    return np.sort(np.unique(cells, return_index=True)[1])


@kernel
def farthest_apart(features: np.ndarray, n_first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `n_first` rows, then again and again the row farthest from all chosen so far.

    Also gives, for every row, the nearest of the chosen. A number that is not finite counts as 0.
    """
    size, n_features = features.shape
    points = np.where(np.isfinite(features), features, 0.0).T.copy()  # the loops run along rows
    for f in range(n_features):
        points[f] /= points[f].std() + 1e-150
    chosen, nearest = np.empty(min(count, size), np.int64), np.full(size, np.inf)
    cells, distances = np.zeros(size, np.int64), np.empty(size)
    for k in range(len(chosen)):
        chosen[k] = row = k if k < n_first else np.argmax(nearest)
        distances[:] = 0.0
        for f in range(n_features):
            centre = points[f, row]
            for b in range(size):
                distances[b] += (points[f, b] - centre) ** 2
        for b in range(size):
            cells[b] = row if distances[b] < nearest[b] else cells[b]
            nearest[b] = min(nearest[b], distances[b])
        nearest[row] = -1.0
    return chosen, cells
