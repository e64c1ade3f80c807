"""Improves a linear feedback law by LQR on a model that it fits around the law's own rollouts.

This is iLQG with a fitted model and a trust region (Levine and Abbeel, 2014), here with one model
for all steps. Costs need not be quadratic: the fit then smooths them, and a few rounds find the
best linear law. The fit is only a guess, so its laws are played before they count.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive import lqr
from gpr2p_agents.search.adaptive.candidates import FOREVER, Candidate
from gpr2p_agents.search.adaptive.lqr import Objective, Transitions
from gpr2p_agents.search.adaptive.racing import compare_family
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation
from gpr2p_agents.search.layout import CHOICE, INTEGER, KIND, half_widths_of


@dataclass
class Regulator:
    name = "regulator"

    first_efforts: tuple[float, float] = (32.0, 32.0)
    most_fits: int = 12
    """Of one slice, or 2 for each number of an action: with few, other proposers do as well. It
    also ends once a careful fit gains nothing."""
    probe_depths: tuple[int, int] = (12, 60)
    """Of the rollouts that are fitted: at first, when the system may run away, and at most."""
    samples: float = 3.0
    fewest_steps: int = 200
    """Steps for each number that is fitted, and in all. A fit that gains nothing adds one to the
    care of the next, which doubles them."""
    most_effort: float = 8.0
    """Of a careful fit, in decisions' budgets. It saves up for one."""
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
        self._care, self._noise = 0, self.noises[0]

    def propose(self, sim: Simulation) -> Iterator[Candidate]:
        # Several choices are often amounts, or switches that a threshold sets. One is just tried.
        if sim.layout[KIND].tolist() == [CHOICE] or not len(sim.features):
            return
        if self._law is None:
            constants = np.zeros((2, len(sim.centre), 1 + len(sim.features)))
            constants[:, :, 0] = sim.idle_action, sim.centre
            self._law = constants[_best(sim, constants) if np.ptp(constants, axis=0).any() else 0]
        for _ in range(min(self.most_fits, 2 * len(sim.centre))):
            if (laws := self._rivals(sim, self._law)) is None:
                return
            best, was_careful = _best(sim, laws), self._care > 0
            self._law = laws[best]
            if not best:
                self._care = min(self._care + 1, lqr.MOST_CARE)
                self._noise = np.exp(sim.rng.uniform(*np.log(self.noises[::-1])))
            yield _family(laws).member(best)
            if was_careful and not best:
                return

    def _rivals(self, sim: Simulation, law: np.ndarray) -> np.ndarray | None:
        """(C, D, 1 + F): the law, and those that a new fit suggests. None while it saves up."""
        budget, sizes = sim.budget, (len(sim.features), len(law))
        usual = max(self.samples * lqr.cost_of_fit(*sizes, care=0)[0], self.fewest_steps)
        for care in range(self._care, -1, -1):
            terms, price = lqr.cost_of_fit(*sizes, care)
            n_steps = max(2**care * usual, self.samples * terms)
            cost = n_steps * (1 + budget.steps_for(price))
            if cost < min(self.most_effort * budget.steps, budget.most / 2):
                break
        self._care = care
        if care and cost > budget.left:
            return None
        steps = self._probe(sim, law, n_steps)
        budget.charge(12 * CALL + price * len(steps.rewards) + 3 * sum(sizes) ** 3)
        objectives, horizon = [Objective(), *self.dampings], min(self.horizon, sim.reach)
        laws = lqr.fitted_laws(steps, objectives, sim.gamma, horizon, care=care)
        damped = [law + factor * (new - law) for new in laws[1:] for factor in self.step_sizes]
        return np.array([law, *laws[:1], *damped])

    def _probe(self, sim: Simulation, law: np.ndarray, n_steps: float) -> Transitions:
        """Play the law with noise, of a size that the bounds or else the plan's actions suggest."""
        shortest, longest = self.probe_depths
        may_be_deep = self._care or law[:, 1:].any()
        fitting = int(n_steps / (2 * self.n_alike)) if may_be_deep else 0  # two scenarios' worth
        depth = min(max(fitting, shortest), longest, sim.reach)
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
    """The first has no lead if it has no feedback: where it diverges, no gain on it is proven."""
    effort, has_lead = min(sim.budget.left, 32 * sim.horizon), laws[0, :, 1:].any()
    standings = compare_family(sim, _family(laws), sim.horizon, effort, valued=False)
    return standings.winner(confidence=float(has_lead))
