"""Shares the budget out. Whoever has lately made the best candidates gets most; all get some."""

import contextlib
import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.search.adaptive.budget import Budget, OutOfBudgetError
from gpr2p_agents.search.adaptive.candidates import Candidate
from gpr2p_agents.search.adaptive.guides.learners import Learner
from gpr2p_agents.search.adaptive.proposers import Proposer
from gpr2p_agents.search.adaptive.simulation import Simulation


@dataclass
class AllocationSettings:
    floor: float = 0.04
    """A proposer's weight if it never wins. One that always wins has 1 more."""
    first_floor: float = 0.2
    """The same in an episode's first decision, when a slow starter may yet be the best."""
    learning_rate: float = 0.25
    """How fast the rates of winning follow the comparisons."""
    learner_shares: tuple[float, float] = (0.15, 0.6)
    """If the guide's policy never wins, and if it always does or the episode is new."""
    trusted_win_rate: float = 0.3
    """From which on the guide's value counts in comparisons."""
    smallest_slice: float = 0.1
    """Of a decision's budget. Smaller credits are saved up, since each slice has fixed costs."""
    most_credit: float = 16.0
    """In decisions' budgets."""


SETTINGS = AllocationSettings()


@dataclass
class Account:
    """Of one proposer, or of the learner."""

    win_rate: float = 0.0
    credit: float = 0.0  # in steps; below zero after a slice that was overdrawn
    is_idle: bool = False  # whether it had nothing to do at its last turn

    def note(self, has_won: bool) -> None:
        self.win_rate += SETTINGS.learning_rate * (has_won - self.win_rate)

    def work(
        self, sim: Simulation, batches: Callable[[Simulation], Iterator[Any]], earned: float
    ) -> Any:
        """Run `batches` until the credit is spent. Gives the last thing that it yielded, if any."""
        budget, result = sim.budget, None
        self.credit = min(self.credit + earned, max(SETTINGS.most_credit * budget.steps, earned))
        if self.credit < SETTINGS.smallest_slice * min(budget.steps, budget.round_steps):
            return None
        began = paid = budget.spent
        budget.slice_end = began + self.credit
        with contextlib.suppress(OutOfBudgetError):
            for result in batches(sim):  # noqa: B007
                if budget.spent == paid or not budget.left:  # Without work, nothing will change.
                    break
                paid = budget.spent
        self.credit -= budget.spent - began
        self.is_idle = result is None and budget.spent == began
        return result


class Allocation:
    """Of one episode. A tree is known by its proposer's place in the list."""

    def __init__(self, proposers: list[Proposer]) -> None:
        self._prototypes, self._proposers = proposers, copy.deepcopy(proposers)
        self._accounts, self._learner_account = [Account() for _ in proposers], Account()
        self.learner: Learner | None = None

    @property
    def trusts_guide(self) -> bool:
        return self._learner_account.win_rate > SETTINGS.trusted_win_rate

    def share_out(self, sim: Simulation, steps: float, is_first: bool) -> dict[int, Candidate]:
        """Give everyone a turn. Returns the candidates that came of it, by tree."""
        sim.budget.round_steps = steps
        if self.learner is not None:
            # A guide is needed to react to noise, or to see beyond the horizon.
            is_promising = is_first and (sim.noisy or sim.reach > sim.horizon)
            low, high = SETTINGS.learner_shares
            share = high if is_promising else low + (high - low) * self._learner_account.win_rate
            self._learner_account.work(sim, self.learner.train, share * steps)
            steps *= 1 - share
        floor = SETTINGS.first_floor if is_first else SETTINGS.floor
        weights = floor + np.array([account.win_rate for account in self._accounts])
        total = weights[[not account.is_idle for account in self._accounts]].sum() or 1.0
        candidates = {}
        for tree in np.argsort(-weights, kind="stable").tolist():
            proposer, earned = self._proposers[tree], steps * weights[tree] / total
            candidate = self._accounts[tree].work(sim, proposer.propose, earned)
            if candidate is not None:
                candidates[tree] = sim.checked(candidate, f"The proposer {proposer.name}")
        return candidates

    def note_winners(self, trees: Collection[int], has_policy_won: bool) -> None:
        for tree, account in enumerate(self._accounts):
            account.note(tree in trees)
        self._learner_account.note(has_policy_won)

    def restart(self, budget: Budget) -> None:
        """The model has changed, so what proposers have saved is of no use. The guide adapts."""
        self._proposers = copy.deepcopy(self._prototypes)
        for account in self._accounts:
            account.credit += SETTINGS.smallest_slice * budget.steps
        if self.learner is not None:
            self.learner.forget_states()
