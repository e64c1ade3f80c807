"""The search's loop, and what it remembers within one episode.

proposers -> candidates -> comparison -> root statistics, with the guide learning alongside.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from gpr2p_agents.search.adaptive.allocation import Allocation
from gpr2p_agents.search.adaptive.budget import Budget, OutOfBudgetError
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.comparison import Comparison
from gpr2p_agents.search.adaptive.disturbances import Disturbances, Forecast
from gpr2p_agents.search.adaptive.guides.guide import Guide
from gpr2p_agents.search.adaptive.guides.learners import learner_for
from gpr2p_agents.search.adaptive.lengths import Lengths
from gpr2p_agents.search.adaptive.proposers import Proposer
from gpr2p_agents.search.adaptive.simulation import CALL, Simulation


@dataclass
class EpisodeSettings:
    first_share: float = 0.5
    """Of the episode's budget, for its first decision: what is learned then serves all others."""
    extra_share: float = 0.35
    most_extra: float = 16.0
    """Without noise it takes that much more, up to so many ordinary decisions' budgets: later
    decisions then learn nothing new, and in a short episode early choices are often final."""
    least_first: float = 3.0
    least_first_compiled: float = 6.0
    most_first: float = 160.0
    """That decision's limits, in ordinary decisions' budgets."""
    free_first: float = 3.0
    """What later decisions do not repay of it, or a short episode would starve them."""
    most_later: float = 40.0
    """Any other's."""
    n_opening: int = 8
    """Under a deadline and without a head start, the decisions that count as a first one."""
    comparison_share: float = 0.15
    """Of a decision's budget, at most, under noise; and what a deadline keeps back for it."""
    risk_decay: float = 0.9
    """From one decision to the next."""
    n_probes: int = 4
    probe_depth: int = 1024
    """Of the random rollouts that measure how long the episode lasts."""


SETTINGS = EpisodeSettings()


class Episode:
    def __init__(
        self,
        proposers: list[Proposer],
        guide: Guide | None,
        lengths: Lengths,
        learns: bool,
        invests: bool,
    ) -> None:
        self._guide, self._learns = guide, learns
        self._invests = invests  # whether the next decision may borrow from those that follow
        self.allocation = Allocation(proposers, trusts_guide=guide is not None)
        self.comparison = Comparison([proposer.name for proposer in proposers])
        self.disturbances, self._lengths = Disturbances(), lengths
        self._history_key, self._rewards_met = np.uint64(0), set[float]()
        self.history: list[np.ndarray] = []
        self.idle_rounds = 0  # the last ones in a row in which no proposer played anything
        self._later_share, self._comparison_steps, self._risk = 1.0, 0.0, 0.0
        self._n_opening = SETTINGS.n_opening * learns

    def go_on_from(self, head_start: "Episode", with_guide: bool) -> None:
        """In place of a long first decision, take over one that was made from another start."""
        self.allocation.go_on_from(head_start.allocation, with_guide)
        self.comparison.best, self._risk = head_start.comparison.best, head_start._risk
        self._n_opening = 0
        lengths = head_start._lengths
        if with_guide and self._learns and lengths.limit < lengths.declared:
            self._lengths = Lengths(lengths.limit)  # The guide's values count the steps to it.

    def decide(self, sim: Simulation, steps_left: int) -> None:
        self._resume(sim, steps_left)
        if self._invests and sim.is_faithful and sim.budget.deadline == math.inf:
            self._invest(sim)
        else:
            # A deadline spreads the first decision's work over several.
            is_first = sim.budget.is_by_clock and sim.time < self._n_opening
            self._round(sim, self._later_share * sim.budget.steps, is_first)
        # A user's model gets one step in which to show that it can be believed far ahead.
        self._invests &= not (sim.is_faithful or self.history)
        self._risk = sim.risk

    def follow_policy(self, sim: Simulation, steps_left: int) -> None:
        """In place of `decide`: one step of the guide's policy, and no rival."""
        self._resume(sim, steps_left)
        self.comparison.play_policy(sim)

    def move_on(self, forecast: Forecast) -> None:
        """The env has taken the forecast's action."""
        self.history.append(forecast.action)
        self._history_key = forecast.history_key
        self.comparison.move_on()

    def restart(self, budget: Budget) -> None:
        """The model has changed, so the plan that the first decision borrowed for may be void."""
        self.allocation.restart(budget)
        self._later_share = max(self._later_share, 1 - SETTINGS.first_share)

    def _resume(self, sim: Simulation, steps_left: int) -> None:
        sim.resume(self.history, self._lengths, steps_left)
        sim.history_key, sim.disturbance = self._history_key, self.disturbances.estimate
        sim.rewards_met = self._rewards_met
        sim.guide, sim.risk = self._guide, SETTINGS.risk_decay * self._risk
        if self._guide and sim.noisy:
            sim.risk = max(sim.risk, self._guide.risk)
        if not self._lengths.longest and sim.settings.look_ahead:
            measure_length(sim)
        if self._learns and self.allocation.learner is None and sim.is_faithful:
            self.allocation.learner = learner_for(sim)
        if learner := self.allocation.learner:
            sim.guide = learner.guide

    def _invest(self, sim: Simulation) -> None:
        """Rounds that double, so that the allocation adapts, and later decisions repay them."""
        budget, steps = sim.budget, sim.budget.steps / 4
        budget.expected = self._first_budgets(sim) * budget.steps
        while steps >= budget.steps / 4:
            self._round(sim, steps, is_first=True)
            budget.expected = self._first_budgets(sim) * budget.steps
            left, steps = budget.expected - budget.spent, max(budget.spent, 2 * steps)
            steps = left if left < 2 * steps else steps  # the last round is the largest
        borrowed = budget.spent / budget.steps - SETTINGS.free_first
        owed = borrowed / max(self._expected_length(sim) - 1, 1)
        self._later_share = min(max(1 - owed, 1 - self._first_share(sim)), 1.0)

    def _first_budgets(self, sim: Simulation) -> float:
        """The first decision's budget, in those of ordinary ones."""
        least = SETTINGS.least_first_compiled if sim.compiled else SETTINGS.least_first
        # After `learn` a user expects no wait, but a second or two may make up for a poor guide.
        if self._guide and (self.allocation.trusts_guide or not sim.compiled):
            return least
        share = self._first_share(sim) * self._expected_length(sim)
        return min(max(share, least), SETTINGS.most_first)

    def _first_share(self, sim: Simulation) -> float:
        extra = min(SETTINGS.extra_share, SETTINGS.most_extra / self._expected_length(sim))
        return SETTINGS.first_share + (0.0 if sim.noisy else extra)

    def _round(self, sim: Simulation, steps: float, is_first: bool) -> None:
        """Give out so many steps, and compare the candidates that come of them."""
        budget, comparison = sim.budget, self.comparison
        if best := comparison.best:
            sim.best, sim.plan, sim.ends_well = best.candidate, best.actions, comparison.ends_well
        # Rollouts that a deadline cuts short are worthless without the value that `learn` gave.
        sim.trusts_guide = self.allocation.trusts_guide or bool(self._guide and budget.is_by_clock)
        before = sim.trials
        candidates = self._propose(sim, max(steps - self._comparison_steps, steps / 4), is_first)
        trials, spent = sim.trials, budget.spent
        self.idle_rounds = 0 if trials > before else self.idle_rounds + 1
        steps = budget.most if budget.is_by_clock else SETTINGS.comparison_share * steps
        comparison.compare(sim, candidates, steps)
        # The next round keeps as much back, but a first decision's comparisons are no measure.
        self._comparison_steps = 0.0 if is_first else budget.spent - spent
        if sim.settings.n_trials:  # It counts the trees' trials alone.
            sim.trials = trials
        winners = comparison.winners(sim)
        self.allocation.note_winners(winners, comparison.policy_tree in winners, is_first)

    def _propose(self, sim: Simulation, steps: float, is_first: bool) -> dict[int, Candidate]:
        """One turn for all; more for as long as time or a given number of trials is left."""
        budget, candidates = sim.budget, dict[int, Candidate]()
        depth = max(sim.horizon, sim.best.length, min(self.comparison.depth, sim.reach))
        shortest = 4 * (depth + budget.nominal_steps(2 * CALL))  # the least that a comparison takes
        most = math.inf if is_first else SETTINGS.most_later * budget.steps
        with budget.limited(most, kept_steps=shortest, kept_share=SETTINGS.comparison_share):
            idle_turns = 0
            while idle_turns < 8:  # Credits may have to be saved up first.
                spent, amount = budget.spent, budget.deadline - budget.used
                amount = amount if budget.is_by_clock else steps
                candidates |= self.allocation.share_out(sim, amount, is_first)
                idle_turns += budget.spent == spent
                has_more = budget.is_by_clock or 0 < budget.trials_left < math.inf
                if not has_more or budget.most <= 0:
                    break
        return candidates

    def _expected_length(self, sim: Simulation) -> int:
        if self.comparison.best and self.comparison.ends_well:
            return max(len(self.comparison.best.actions), 1)
        return sim.expected_steps if sim.lengths.is_open else max(sim.lengths.longest - sim.time, 1)


def measure_length(sim: Simulation) -> None:
    """Random rollouts show whether the env ends its episodes itself, and when."""
    depth = int(min(SETTINGS.probe_depth, sim.reach, sim.budget.most / SETTINGS.n_probes / 4))
    with contextlib.suppress(OutOfBudgetError):
        scenarios, policy = sim.scenarios(SETTINGS.n_probes), Candidate(sim.plan[:0])
        sim.play(policy, max(depth, 1), scenarios, noise=0.5, guided=False).returns(sim.gamma)
