"""Improves a linear feedback law by LQR on a model that it fits around the law's own rollouts.

This is iLQG with a fitted model and a trust region (Levine and Abbeel, 2014), here with one model
for all steps. Costs need not be quadratic: the fit then smooths them, and a few rounds find the
best linear law. The fit is only a guess, so its laws are played before they count.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.lqr import (
    Objective,
    Transitions,
    fitted_laws,
    has_all_products,
    n_terms,
)
from gpr2p_agents.search.adaptive.racing import compare_family
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation
from gpr2p_agents.search.layout import CHOICE, INTEGER, KIND, half_widths_of


@dataclass
class Regulator:
    name = "regulator"

    first_effort: float = 32.0
    most_fits: int = 12
    """Of one slice, which also ends once a careful one gains nothing."""
    probe_depths: tuple[int, int] = (12, 60)
    """Of the rollouts that are fitted: without feedback, and at most."""
    samples: float = 3.0
    fewest_steps: int = 200
    """Steps for each number that is fitted, and in all."""
    most_care: int = 4
    """They double after each fit that gains nothing, up to so many times as many. Such careful
    fits also have deep rollouts, and look for the products that a large reward holds."""
    n_alike: int = 4
    """Rollouts that share a scenario, so that its noise cancels. One for all biases the offset."""
    noises: tuple[float, float] = (0.3, 0.03)
    """Of those rollouts, in half widths of the box: at first, and the least that is drawn later."""
    dampings: tuple[Objective, ...] = (Objective(actions=0.5), Objective(features=1, actions=1))
    """Of the laws beside the undamped one. The first lets the state move far; the second gives
    feedback even where the cost shows no curvature."""
    step_sizes: tuple[float, ...] = (0.3, 1.0, 3.0)
    """From the last law toward each damped one."""
    horizon: int = 128
    """That a law is solved for, at most."""

    def __post_init__(self) -> None:
        self._law: np.ndarray | None = None  # (D, 1 + F)
        self._care, self._noise = 1, self.noises[0]

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        # Several choices are often amounts, or switches that a threshold sets. One is just tried.
        if sim.layout[KIND].tolist() == [CHOICE] or not len(sim.features):
            return
        if self._law is None:
            constants = np.zeros((2, len(sim.centre), 1 + len(sim.features)))
            constants[:, :, 0] = sim.idle_action, sim.centre
            self._law = constants[_best(sim, constants) if np.ptp(constants, axis=0).any() else 0]
        for _ in range(self.most_fits):
            laws = self._rivals(sim, self._law)
            best = _best(sim, laws)
            self._law = laws[best]
            has_given_up = not best and self._care >= min(2, self.most_care)
            if not best:
                self._care = min(2 * self._care, self.most_care)
                self._noise = np.exp(sim.rng.uniform(*np.log(self.noises[::-1])))
            yield _family(laws).member(best)
            if has_given_up:
                return

    def _rivals(self, sim: Simulation, law: np.ndarray) -> np.ndarray:
        """(C, D, 1 + F): the law, and those that a new fit suggests."""
        size, terms = len(sim.features) + len(law), n_terms(len(sim.features), len(law))
        price = 0.03 * terms**2 + 30 * terms  # of fitting one step, in nanoseconds
        seeks_products = self._care > 1 and not has_all_products(size)
        price *= 3 if seeks_products else 1
        fewest = max(self.samples * terms, self.fewest_steps)
        affordable = sim.budget.most / (1 + sim.budget.steps_for(price)) / 4
        steps = self._probe(sim, law, max(min(self._care * fewest, affordable), fewest))
        sim.budget.charge(12 * CALL + price * len(steps.rewards) + 3 * size**3)
        objectives, horizon = [Objective(), *self.dampings], min(self.horizon, sim.reach)
        laws = fitted_laws(steps, objectives, sim.gamma, horizon, seeks_products=seeks_products)
        damped = [law + factor * (new - law) for new in laws[1:] for factor in self.step_sizes]
        return np.array([law, *laws[:1], *damped])

    def _probe(self, sim: Simulation, law: np.ndarray, n_steps: float) -> Transitions:
        """Play the law with noise, of a size that the bounds or else the plan's actions suggest."""
        shortest, longest = self.probe_depths
        depth = np.clip(
            n_steps / (2 * self.n_alike) * (law[:, 1:].any() or self._care > 1), shortest, longest
        )
        depth = min(int(depth), sim.reach)
        in_use = np.abs(sim.plan - sim.idle_action).max(axis=0, initial=0.0)
        spread = self._noise * half_widths_of(sim.layout, in_use)
        spread = np.maximum(spread, 0.5 * (sim.layout[KIND] >= INTEGER))  # or it would round away
        noise = sim.rng.normal(size=(int(n_steps / depth) + 2, depth, len(spread)))
        probes = Candidate(law[:, 0] + spread * noise, law[:, 1:], FOREVER)
        n_alike = self.n_alike if sim.noisy else len(noise)
        seeds = sim.scenarios(len(noise) // n_alike + 1).repeat(n_alike)[: len(noise)]
        played = sim.extend(sim.roots, sim.roots_of(seeds), probes, depth, seeds, record=True)
        return Transitions.of(played, n_alike)


def _family(laws: np.ndarray) -> Candidate:
    return Candidate(laws[:, None, :, 0], laws[:, :, 1:], FOREVER)


def _best(sim: Simulation, laws: np.ndarray) -> int:
    effort = min(sim.budget.left, 32 * sim.horizon)
    return compare_family(sim, _family(laws), sim.horizon, effort, valued=False).winner(1.0)
