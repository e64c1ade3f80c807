"""Compiled algebra on the kernel k(a, b) = exp(−φ‖a − b‖²), where φ = 1 / (2·length_scale²).

Sets of points have shape (D, M), so that the loops over M use vector instructions.
"""

import math

import numpy as np

from gpr2p_agents.aggregators.arithmetic import add_scaled, dot, multiply_add
from gpr2p_agents.jit import inline, kernel

_TAYLOR = tuple(1 / math.factorial(k) for k in range(14, -1, -1))


@inline
def _decay(x: float) -> float:
    """exp(−x) for x ≥ 0, to 1e-14, without a library call: a series at x / 64, squared 6 times."""
    small = min(x, 40.0) * (-1 / 64)
    result = 0.0
    for k in range(15):
        result = multiply_add(result, small, _TAYLOR[k])
    for _ in range(6):
        result *= result
    return result if x < 40.0 else 0.0


@kernel
def kernel_row(points: np.ndarray, point: np.ndarray, phi: float, out: np.ndarray) -> None:
    """k(point, points[:, m]) for every m."""
    for m in range(len(out)):
        out[m] = 0.0
    for d in range(len(point)):
        centre = point[d]
        for m in range(len(out)):
            out[m] += (points[d, m] - centre) * (points[d, m] - centre)
    for m in range(len(out)):
        out[m] = _decay(phi * out[m])


@kernel
def kernel_sums(actions: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
    """weights · K for actions (M, D) and weights (W, M), without storing K."""
    points, row, sums = actions.T.copy(), np.empty(len(actions)), np.empty(weights.shape)
    for m in range(len(actions)):
        kernel_row(points, actions[m], phi, row)
        for w in range(len(weights)):
            sums[w, m] = dot(row, weights[w])
    return sums


@kernel
def factorize(
    actions: np.ndarray, phi: float, tolerance: float, max_rank: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Pivoted Cholesky: F of shape (rank, M) with K ≈ FᵀF, its pivots, and the largest error."""
    size = len(actions)
    points, residual = actions.T.copy(), np.ones(size)
    factor, pivots = np.empty((min(max_rank, size), size)), np.empty(size, np.int64)
    rank, pivot, error = 0, 0, 1.0
    while rank < len(factor) and error > tolerance:
        row, scale = factor[rank], 1.0 / math.sqrt(error)
        kernel_row(points, actions[pivot], phi, row)
        for j in range(0, rank - 3, 4):  # four rows a pass: loads and stores are the limit
            a, b, c, d = factor[j], factor[j + 1], factor[j + 2], factor[j + 3]
            p, q, r, s = a[pivot], b[pivot], c[pivot], d[pivot]
            for m in range(size):
                row[m] -= multiply_add(p, a[m], q * b[m]) + multiply_add(r, c[m], s * d[m])
        for earlier in range(rank - rank % 4, rank):
            add_scaled(row, -factor[earlier, pivot], factor[earlier])
        for m in range(size):
            row[m] *= scale
            residual[m] -= row[m] * row[m]
        pivots[rank], residual[pivot] = pivot, 0.0
        rank, error = rank + 1, 0.0
        for m in range(size):
            if residual[m] > error:
                pivot, error = m, residual[m]
    return factor[:rank], pivots[:rank], error


@kernel
def normal_equations(
    factor: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle of F·W·Fᵀ, and F·W·y."""
    rank = len(factor)
    gram, moments, row = np.empty((rank, rank)), np.empty(rank), np.empty(len(values))
    for i in range(rank):
        for m in range(len(row)):
            row[m] = factor[i, m] * weights[m]
        moments[i] = dot(row, values)
        for j in range(i + 1):
            gram[i, j] = dot(row, factor[j])
    return gram, moments


@kernel
def solve(gram: np.ndarray, moments: np.ndarray, ridge: float) -> tuple[np.ndarray, float]:
    """(gram + ridge·I)⁻¹·moments, and the log determinant of that matrix over ridge."""
    rank = len(moments)
    lower, x, log_determinant = np.zeros((rank, rank)), moments.copy(), 0.0
    for j in range(rank):  # by columns, so that each update is one vector operation
        column = lower[j, j:]
        for i in range(j, rank):
            lower[j, i] = gram[i, j]
        for k in range(j):
            add_scaled(column, -lower[k, j], lower[k, j:])
        pivot = max(column[0] + ridge, ridge)
        log_determinant += math.log(pivot / ridge)
        column[0], scale = pivot, 1.0 / math.sqrt(pivot)
        for i in range(len(column)):
            column[i] *= scale
        x[j] *= scale
        add_scaled(x[j + 1 :], -x[j], column[1:])
    for j in range(rank - 1, -1, -1):
        x[j] = (x[j] - dot(lower[j, j + 1 :], x[j + 1 :])) / lower[j, j]
    return x, log_determinant


@kernel
def pivot_weights(factor: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The β with xᵀ·F(a) = Σⱼ βⱼ·k(a, pivotⱼ), which extends a fit to untried actions."""
    beta = x.copy()
    for i in range(len(x) - 1, -1, -1):
        for j in range(i + 1, len(x)):
            beta[i] -= factor[i, pivots[j]] * beta[j]
        beta[i] /= factor[i, pivots[i]]
    return beta
