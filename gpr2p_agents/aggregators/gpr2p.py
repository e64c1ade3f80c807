"""The paper's aggregator: a Gaussian process over the root values, maximised over the box."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from gpr2p_agents.actions import to_action
from gpr2p_agents.aggregators import kernels
from gpr2p_agents.aggregators.arithmetic import dot
from gpr2p_agents.aggregators.counting import MostVisited
from gpr2p_agents.aggregators.statistics import RootStatistics, finite_box, require_box
from gpr2p_agents.aggregators.surface import Surface, spread_points
from gpr2p_agents.errors import InputError
from gpr2p_agents.limits import check_number

MAX_DENSE_ROWS = 10_000
_EXACT = 1e-12  # a residual of the kernel matrix that rounding would hide anyway


def standardize(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    """(scores, mean, deviation). Differences that are only rounding give zeros."""
    largest = np.abs(values).max()
    scaled = values / (largest or 1.0)  # so that squares neither overflow nor vanish
    mean = scaled.sum() / len(values)
    gaps = scaled - mean
    deviation = np.sqrt(dot(gaps, gaps) / len(values))
    if deviation < 1e-13:
        return np.zeros(len(values)), mean * largest, 0.0
    return gaps / deviation, mean * largest, deviation * largest


@dataclass(frozen=True)
class GPR2P:
    """argmax over the box of μ(a) = k(a, X)·(K + σₙ²I)⁻¹·y, for standardised values y.

    Args:
        signal_variance: σ_f² of the kernel σ_f²·exp(−‖a − b‖² / 2l²).
        length_scale: l, in action units.
        noise_variance: σₙ².
        min_visits: τ. Only actions with N ≥ τ are fitted; if none has, the most visited are.
        ucb: maximise μ + ucb·σ instead, where σ is the posterior's standard deviation.
        existing_actions: GPR2P-EA: return the sampled action nearest to the maximum.
    """

    signal_variance: float = 1.0
    length_scale: float = 0.5
    noise_variance: float = 0.5
    min_visits: int = 1
    _: KW_ONLY
    ucb: float = 0.0
    existing_actions: bool = False

    check = require_box

    def __post_init__(self) -> None:
        check_number("signal_variance", self.signal_variance, above=0)
        check_number("length_scale", self.length_scale, at_least=1e-30, at_most=1e30)
        check_number("noise_variance", self.noise_variance, at_least=0)
        check_number("min_visits", self.min_visits, whole=True, at_least=0)
        check_number("ucb", self.ucb, at_least=0)

    def __call__(self, statistics: RootStatistics, action_space: spaces.Space) -> Any:
        self.check(action_space)
        actions, values = self._kept(statistics)
        scores, _, deviation = standardize(values)
        if deviation == 0 and not self.ucb:
            return MostVisited()(statistics, action_space)
        box, surface = finite_box(statistics, action_space), self._fit(actions, scores)
        best = surface.maximum(actions, box, n_starts=max(8, min(len(surface.beta) // 2, 32)))
        if self.ucb:
            best = self._highest_bound(surface, actions, best, box)
        if self.existing_actions:
            nearness = -np.square(statistics.actions - best).sum(axis=1)
            best = statistics.actions[statistics.best(nearness)]
        return to_action(best, action_space)

    def predict(
        self, statistics: RootStatistics, action_space: spaces.Space, actions: np.ndarray
    ) -> np.ndarray:
        """The posterior mean plus any `ucb`, in the values' units, at `actions` (P, D)."""
        fitted, values = self._kept(statistics)
        scores, mean, deviation = standardize(values)
        surface = self._fit(fitted, scores)
        return mean + deviation * (self._bound(surface, fitted) if self.ucb else surface)(actions)

    @property
    def _ridge(self) -> float:
        return max(self.noise_variance / self.signal_variance, 1e-10)

    def _kept(self, statistics: RootStatistics) -> tuple[np.ndarray, np.ndarray]:
        """The rows that pass the threshold, sorted so that their order cannot matter."""
        rows = statistics.in_order()
        rows = rows[statistics.visits[rows] >= min(self.min_visits, statistics.visits.max())]
        return statistics.actions[rows], statistics.values[rows]

    def _fit(self, actions: np.ndarray, scores: np.ndarray) -> Surface:
        """Through a low-rank factor where that is exact to rounding, else by the dense solve."""
        phi, max_rank = 0.5 / self.length_scale**2, max(200, min(len(actions) // 4, 1000))
        factor, pivots, error = kernels.factorize(actions, phi, _EXACT, max_rank)
        if error > _EXACT:
            from scipy.linalg import cho_solve

            beta = cho_solve((self._cholesky(actions, phi), True), scores, check_finite=False)
            return Surface(actions.T.copy(), beta, phi)
        gram, moments = kernels.normal_equations(factor, np.ones(len(scores)), scores)
        x, _ = kernels.solve(gram, moments, self._ridge)
        return Surface(actions[pivots].T.copy(), kernels.pivot_weights(factor, pivots, x), phi)

    def _cholesky(self, actions: np.ndarray, phi: float) -> np.ndarray:
        from scipy.linalg import cholesky

        if len(actions) > MAX_DENSE_ROWS:
            raise InputError(
                f"{len(actions):,} root actions need a dense GP, whose limit is "
                f"{MAX_DENSE_ROWS:,}. Raise min_visits, widen less or use 'gpr2p_auto'."
            )
        matrix = _kernel_matrix(actions, actions, phi)
        matrix.flat[:: len(actions) + 1] += self._ridge
        return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def _bound(self, surface: Surface, fitted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.linalg import solve_triangular

        lower = self._cholesky(fitted, surface.phi)

        def bound(actions: np.ndarray) -> np.ndarray:
            known = solve_triangular(
                lower, _kernel_matrix(actions, fitted, surface.phi).T, lower=True
            )
            variance = self.signal_variance * np.maximum(1 - np.square(known).sum(axis=0), 0)
            return surface(actions) + self.ucb * np.sqrt(variance)

        return bound

    def _highest_bound(
        self, surface: Surface, fitted: np.ndarray, peak: np.ndarray, box: np.ndarray
    ) -> np.ndarray:
        from scipy.optimize import minimize

        bound = self._bound(surface, fitted)
        starts = np.vstack([peak, box[0] + (box[1] - box[0]) * spread_points(len(peak))])
        starts = np.unique(starts, axis=0)
        climbs = (
            minimize(lambda a: -bound(a[None])[0], start, method="L-BFGS-B", bounds=box.T)
            for start in starts[np.argsort(-bound(starts))[:8]]
        )
        return min(climbs, key=lambda climb: climb.fun).x


def _kernel_matrix(rows: np.ndarray, columns: np.ndarray, phi: float) -> np.ndarray:
    points, matrix = columns.T.copy(), np.empty((len(rows), len(columns)))
    for row, out in zip(np.ascontiguousarray(rows, float), matrix, strict=True):
        kernels.kernel_row(points, row, phi, out)
    return matrix
