"""The GP's kernel by maximum marginal likelihood, on root statistics from real episodes."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from threadpoolctl import threadpool_limits

from gpr2p_agents.aggregators import RootStatistics

_MAX_POINTS = 200  # of one decision; the fit is cubic in them


@threadpool_limits.wrap(1)
def fit_kernel(decisions: Sequence[RootStatistics], action_scale: float) -> dict[str, float]:
    """The one kernel under which all decisions are most likely, as the agent's keywords.

    Each decision is its own draw from the GP, standardised as the aggregator does it, so their
    log likelihoods add. scikit-learn fits one data set at a time; this gives the sum of its
    likelihoods to the same optimiser, L-BFGS-B. Empty if no decision has values that differ.
    """
    kernel = ConstantKernel(1.0, (1e-3, 1e2)) * RBF(
        action_scale, (0.02 * action_scale, 20 * action_scale)
    ) + WhiteKernel(0.5, (1e-4, 10))
    regressors = []
    for decision in decisions:
        rows = slice(None, None, -(-len(decision.values) // _MAX_POINTS))
        if len(values := decision.values[rows]) > 2 and np.ptp(values) > 0:
            regressor = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True)
            regressors.append(regressor.fit(decision.actions[rows], values))
    if not regressors:
        return {}

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        terms = [r.log_marginal_likelihood(theta, eval_gradient=True) for r in regressors]
        values, gradients = zip(*terms, strict=True)
        return -np.mean(values), -np.mean(gradients, axis=0)

    # "All noise" is a local optimum, so start from a short and from a long length scale.
    starts = [np.log([0.5, length * action_scale, 0.5]) for length in (0.3, 2.0)]
    fits = [minimize(loss, x, jac=True, method="L-BFGS-B", bounds=kernel.bounds) for x in starts]
    best = np.exp(min(fits, key=lambda fit: fit.fun).x)
    return dict(zip(("signal_variance", "length_scale", "noise_variance"), best, strict=True))
