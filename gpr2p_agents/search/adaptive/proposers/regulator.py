"""Fits linear dynamics and a quadratic reward around its own rollouts, and solves them (LQR).

Refitting around the result is iLQG with a fitted model (Levine and Abbeel, 2014), here with one
model for all steps. The fit is only a guess, so its laws are played before they count. Where the
guess is good, they beat any number of random variations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpr2p_agents.search.adaptive.blas import one_blas_thread
from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.racing import compare_family
from gpr2p_agents.search.adaptive.rollouts.batch import Trajectories
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation
from gpr2p_agents.search.layout import CHOICE, KIND, half_widths_of
from gpr2p_agents.search.protocols import TERMINATED

_FLOP = 0.05  # nanoseconds
_SHARED = 0.995  # of what the rollouts of one scenario have in common at a step: mostly its noise


class Transitions(NamedTuple):
    """A row for each simulated step."""

    inputs: np.ndarray  # features, then the action
    rewards: np.ndarray
    following: np.ndarray  # the next features
    groups: np.ndarray  # ascending from 0; the steps of a group met the same noise

    @classmethod
    def of(cls, played: Trajectories, n_alike: int) -> "Transitions":
        """Each `n_alike` rollouts in a row share a scenario."""
        ordinary = played.lengths - (played.ends == TERMINATED)  # a last step may hold a bonus
        t, b = np.nonzero(np.arange(played.rewards.shape[1])[:, None] < ordinary)
        inputs = np.concatenate([played.features[b, t], played.actions[b, t]], axis=1)
        _, groups = np.unique(t * len(ordinary) + b // n_alike, return_inverse=True)
        return cls(inputs, played.rewards[b, t], played.features[b, t + 1], groups)


@dataclass
class Regulator:
    name = "regulator"

    probe_depth: int = 12
    """The steps of the rollouts that are fitted."""
    samples: float = 3.0
    fewest_steps: int = 200
    """Steps for each number that is fitted, and in all."""
    n_alike: int = 4
    """Rollouts that share a scenario, so that its noise cancels. One for all biases the offset."""
    most_terms: int = 800
    """Of a reward with all products of two numbers. A larger one gets the squares alone."""
    most_iterations: int = 100
    """Of Riccati's recursion."""

    def __post_init__(self) -> None:
        self._law: Candidate | None = None

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        n_features, n_action = len(sim.features), sim.layout.shape[1]
        if (sim.layout[KIND] == CHOICE).any() or not n_features:
            return
        size = n_features + n_action
        has_products = size * (size + 3) / 2 <= self.most_terms
        n_terms = 2 * n_features + (size * (size + 3) // 2 if has_products else 2 * size)
        if self._law is None:
            self._law = Candidate(sim.idle_action[None], np.zeros((n_action, n_features)), FOREVER)
        while True:
            steps = self._probe(sim, self._law, max(self.samples * n_terms, self.fewest_steps))
            iterations = min(self.most_iterations, sim.reach)
            flops = len(steps.rewards) * (n_terms**2 + 4 * size**2) + 2 * iterations * size**3
            sim.budget.charge(4 * CALL + 15e3 * iterations + _FLOP * flops)
            fitted = fitted_law(steps, sim.gamma, iterations, has_products=has_products)
            if fitted is None:
                return
            offset, gains = fitted
            both = Candidate(
                actions=np.array([self._law.actions, offset[None]]),
                gains=np.array([self._law.gains, gains]),
                handover=FOREVER,
            )
            effort = min(sim.budget.left, 32 * sim.horizon)
            best = compare_family(sim, both, sim.horizon, effort, valued=False).winner(confidence=1)
            self._law = both.member(best)
            yield self._law
            if not best:
                return

    def _probe(self, sim: Simulation, law: Candidate, n_steps: float) -> Transitions:
        """Play the law with noise, of a size that the bounds or else the plan's actions suggest."""
        depth = min(self.probe_depth, sim.reach)
        in_use = np.abs(sim.plan - sim.idle_action).max(axis=0, initial=0.0)
        spread = half_widths_of(sim.layout, in_use) * 0.1 ** sim.rng.uniform(0.5, 1.5)
        noise = sim.rng.normal(size=(int(n_steps / depth) + 2, depth, len(spread)))
        probes = law._replace(actions=law.actions + spread * noise)
        n_alike = self.n_alike if sim.noisy else len(noise)
        seeds = sim.scenarios(len(noise) // n_alike + 1).repeat(n_alike)[: len(noise)]
        played = sim.extend(sim.roots, sim.roots_of(seeds), probes, depth, seeds, record=True)
        return Transitions.of(played, n_alike)


def fitted_law(
    steps: Transitions,
    gamma: float,
    iterations: int,
    *,
    has_products: bool = True,
    effort_cost: float | None = None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """(offset (D,), gains (D, F)), unless the fit fails.

    With an `effort_cost`, any deviation is a cost, in place of the reward.
    """
    inputs, rewards, following, groups = steps
    n_features = following.shape[1]
    if len(rewards) < 2 * inputs.shape[1] + 2:
        return None
    with np.errstate(all="ignore"), one_blas_thread():
        centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
        spread = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0) + 1e-300
        scores = (inputs - centre) / spread
        following = (following - centre[:n_features]) / spread[:n_features]
        try:
            dynamics = _regress(scores, following, groups)
            if effort_cost is None:
                reward = _quadratic(scores, following, dynamics, rewards, groups, has_products)
            else:
                n_action = scores.shape[1] - n_features
                reward = -np.diag([0.0] + [1.0] * n_features + [effort_cost] * n_action)
            law = riccati(dynamics, reward, gamma, iterations)
        except np.linalg.LinAlgError:
            return None
        gains = spread[n_features:, None] * law[:, 1:] / spread[:n_features]
        offset = centre[n_features:] + spread[n_features:] * law[:, 0] - gains @ centre[:n_features]
    return (offset, gains) if np.isfinite(gains).all() and np.isfinite(offset).all() else None


def riccati(dynamics: np.ndarray, reward: np.ndarray, gamma: float, iterations: int) -> np.ndarray:
    """K with action = K · (1, features).

    For z = (1, features, action), the next features are z · dynamics and the reward z · reward · z.
    """
    n = dynamics.shape[1] + 1
    step = np.vstack([np.eye(1, len(dynamics)), dynamics.T])
    value, law = np.zeros((n, n)), np.zeros((len(dynamics) - n, n))
    for iteration in range(iterations):
        total = reward + gamma * step.T @ value @ step
        earlier, law = law, -np.linalg.solve(total[n:, n:], total[n:, :n])
        value = total[:n, :n] + total[:n, n:] @ law
        value = (value + value.T) / 2
        if iteration > 8 and np.abs(law - earlier).max() <= 1e-4 * np.abs(law).max():
            break
    return law


def _regress(inputs: np.ndarray, outputs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Least squares; the result's first row is the constant."""
    both = np.concatenate([inputs, outputs], axis=1)
    mean = both.mean(axis=0)
    both -= mean
    counts = np.bincount(groups)
    shared = np.add.reduceat(both, np.cumsum(counts) - counts) / counts[:, None]
    both -= _SHARED * shared[groups]
    n = inputs.shape[1]
    moments = both[:, :n].T @ both
    gram = moments[:, :n]
    slopes = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-12), moments[:, n:])
    return np.vstack([mean[n:] - mean[:n] @ slopes, slopes])


def _quadratic(
    scores: np.ndarray,
    following: np.ndarray,
    dynamics: np.ndarray,
    rewards: np.ndarray,
    groups: np.ndarray,
    has_products: bool,
) -> np.ndarray:
    """R with reward ≈ zᵀRz for z = (1, scores), made concave so that it has a maximum.

    Many envs pay for the state that a step leads to, so that is fitted too, and then substituted.
    """
    size, n_features = scores.shape[1], following.shape[1]
    left, right = np.triu_indices(size) if has_products else np.diag_indices(size)
    terms = following, np.square(following), scores, scores[:, left] * scores[:, right]
    fit = _regress(np.concatenate(terms, axis=1), rewards[:, None], groups)[1:, 0]
    next_slopes, next_bends, slopes, products = np.split(fit, np.cumsum([n_features] * 2 + [size]))
    form = dynamics * next_bends @ dynamics.T
    form[0, 1:] += slopes + dynamics[1:] @ next_slopes
    form[1 + left, 1 + right] += products
    form = (form + form.T) / 2
    bends, axes = np.linalg.eigh(form[1:, 1:])
    form[1:, 1:] = axes * np.minimum(bends, -1e-6 * np.abs(bends).max()) @ axes.T
    return form
