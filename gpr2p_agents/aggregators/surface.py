"""A GP's posterior mean, and its maximum over the action box by multi-start gradient ascent."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpr2p_agents.aggregators.arithmetic import add_scaled, dot
from gpr2p_agents.aggregators.kernels import kernel_row
from gpr2p_agents.jit import kernel

_MAX_ASCENT_STEPS = 200


class Surface(NamedTuple):
    """μ(a) = Σⱼ βⱼ·exp(−φ‖a − centreⱼ‖²)."""

    centres: np.ndarray  # (D, R)
    beta: np.ndarray  # (R,)
    phi: float

    def __call__(self, actions: np.ndarray) -> np.ndarray:
        return _heights(*self, np.ascontiguousarray(actions, float))

    def maximum(self, tried: np.ndarray, box: np.ndarray, n_starts: int) -> np.ndarray:
        """The highest point of the box. `tried` (M, D) are the actions that were fitted."""
        return _maximize(*self, tried, box, spread_points(box.shape[1]), n_starts)


@functools.lru_cache(maxsize=8)
def spread_points(size: int) -> np.ndarray:
    """Fixed points of the unit cube, many on its faces and corners, where maxima often lie."""
    count = min(32 * size, 128)
    ratio = 2.0
    for _ in range(30):  # Roberts' low-discrepancy sequence steps by powers of this root
        ratio = (1 + ratio) ** (1 / (size + 1))
    points = np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1)) % 1
    return np.clip(1.4 * points - 0.2, 0, 1)


@kernel
def _heights(centres: np.ndarray, beta: np.ndarray, phi: float, points: np.ndarray) -> np.ndarray:
    columns, row, heights = points.T.copy(), np.empty(len(points)), np.zeros(len(points))
    for j in range(len(beta)):
        kernel_row(columns, centres[:, j].copy(), phi, row)
        add_scaled(heights, beta[j], row)
    return heights


@kernel
def _maximize(
    centres: np.ndarray,
    beta: np.ndarray,
    phi: float,
    tried: np.ndarray,
    box: np.ndarray,
    spread: np.ndarray,
    n_starts: int,
) -> np.ndarray:
    """Climb from the highest candidates, skipping those that sit beside an earlier start."""
    points = np.empty((len(tried) + len(spread), box.shape[1]))
    for m in range(len(points)):
        for d in range(box.shape[1]):
            low, high = box[0, d], box[1, d]
            x = tried[m, d] if m < len(tried) else low + (high - low) * spread[m - len(tried), d]
            points[m, d] = min(max(x, low), high)
    heights = _heights(centres, beta, phi, points)
    diagonal = 0.0
    for d in range(box.shape[1]):
        diagonal += (box[1, d] - box[0, d]) ** 2
    beside = min(0.125 / phi, diagonal / 64)  # squared: half a length scale, at most
    best, best_height = points[0], -math.inf
    for _ in range(n_starts):
        start = 0
        for m in range(len(points)):
            if heights[m] > heights[start]:
                start = m
        if heights[start] == -math.inf:
            break
        for m in range(len(points)):
            distance = 0.0
            for d in range(box.shape[1]):
                distance += (points[m, d] - points[start, d]) ** 2
            if distance <= beside:
                heights[m] = -math.inf
        point, height = _ascend(centres, beta, phi, points[start].copy(), box)
        if height > best_height:
            best, best_height = point, height
    return best


@kernel
def _ascend(
    centres: np.ndarray, beta: np.ndarray, phi: float, point: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, float]:
    """Projected gradient ascent with Barzilai–Borwein steps, shortened until they gain."""
    size = len(point)
    row, slope, trial_slope, trial = (
        np.empty(len(beta)),
        np.empty(size),
        np.empty(size),
        point.copy(),
    )
    height = _height_and_slope(centres, beta, phi, point, row, slope)
    rate = 0.1 / math.sqrt(phi * dot(slope, slope) + 1e-300)
    for _ in range(_MAX_ASCENT_STEPS):
        moved = promised = 0.0
        for d in range(size):
            trial[d] = min(max(point[d] + rate * slope[d], box[0, d]), box[1, d])
            moved += (trial[d] - point[d]) ** 2
            promised += (trial[d] - point[d]) * slope[d]
        if phi * moved < 1e-14 or promised < 1e-13 * abs(height):
            break
        trial_height = _height_and_slope(centres, beta, phi, trial, row, trial_slope)
        if trial_height <= height:
            rate *= 0.25
            continue
        curvature = 0.0
        for d in range(size):
            curvature += (trial[d] - point[d]) * (slope[d] - trial_slope[d])
            point[d], slope[d] = trial[d], trial_slope[d]
        height, rate = trial_height, (moved / curvature if curvature > 0 else 3.0 * rate)
    return point, height


@kernel
def _height_and_slope(
    centres: np.ndarray,
    beta: np.ndarray,
    phi: float,
    point: np.ndarray,
    row: np.ndarray,
    slope: np.ndarray,
) -> float:
    kernel_row(centres, point, phi, row)
    for d in range(len(point)):
        total = 0.0
        for j in range(len(row)):
            total += beta[j] * row[j] * (centres[d, j] - point[d])
        slope[d] = 2.0 * phi * total
    return dot(row, beta)
