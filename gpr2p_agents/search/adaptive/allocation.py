"""Shares the budget out. Whoever has lately made the best candidates gets most; all get some."""

import copy
import math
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
    floor: float = 0.03
    """A proposer's weight if it never wins. One that always wins has 1 more."""
    first_floor: float = 0.15
    """The same in an episode's first decision, when a slow starter may yet be the best."""
    rate: float = 0.25
    first_rate: float = 0.5
    """How fast the rates of winning follow the comparisons: later, and in that decision."""
    learner_shares: tuple[float, float] = (0.15, 0.6)
    """If the guide's policy never wins, and if it always does or the episode is new."""
    learning_pays_from: int = 24
    """Steps left. With fewer, those shares shrink, since rollouts soon reach the end anyway."""
    trusted_win_rate: float = 0.3
    """From which on the guide's value counts in comparisons."""
    smallest_slice: float = 0.1
    """Of a decision's budget. Smaller credits are saved up, since each slice has fixed costs."""
    most_credit: float = 16.0
    most_timed_credit: float = 2.0
    """In decisions' budgets. Under a deadline, one long slice would keep all others out."""
    free_restarts: int = 4
    """Of an episode, after which all get a turn at once, whatever they owe."""
    most_debt: float = 4.0
    """In decisions' budgets, up to which a proposer that a deadline has cut off goes on first."""


SETTINGS = AllocationSettings()
_NO_EFFORTS = 0.0, 0.0


@dataclass
class Account:
    """Of one proposer, or of the learner."""

    first_efforts: tuple[float, float] = _NO_EFFORTS  # the proposer's, until one has been granted
    win_rate: float = 0.0
    credit: float = 0.0  # in steps, or by the clock in seconds; below zero once overdrawn
    is_idle: bool = False  # whether it had nothing to do at its last turn
    is_interrupted: bool = False  # whether a deadline ended that turn before it had anything

    def earn(self, amount: float, budget: Budget) -> None:
        most = SETTINGS.most_timed_credit if budget.is_by_clock else SETTINGS.most_credit
        self.credit = min(self.credit + amount, max(most * budget.ordinary, amount))

    def work(
        self, sim: Simulation, batches: Callable[[Simulation], Iterator[Any]], spare: float = 0.0
    ) -> Any:
        """Run `batches` until the credit is spent. Gives the last thing that it yielded, if any.

        A first effort may take up to `spare` steps more.
        """
        budget, result = sim.budget, None
        least = -SETTINGS.most_debt if self.is_interrupted else SETTINGS.smallest_slice
        self.is_interrupted = False
        if self.credit < least * budget.ordinary:
            return None
        grant = max(min(self.first_efforts[sim.noisy] * budget.steps, spare), 0.0)
        if grant:
            self.first_efforts = _NO_EFFORTS
        began = paid = budget.spent
        budget.slice_end = budget.used + self.credit + grant
        try:
            for result in batches(sim):  # noqa: B007
                if budget.spent == paid or not budget.left:  # Without work, nothing will change.
                    break
                paid = budget.spent
            self.is_idle = result is None and budget.spent == began
        except OutOfBudgetError:
            self.is_interrupted = bool(paid == began < budget.spent and budget.deadline < math.inf)
        self.credit = min(self.credit, budget.slice_end - budget.used)
        return result


class Allocation:
    """Of one episode. A tree is known by its proposer's place in the list."""

    def __init__(self, proposers: list[Proposer], trusts_guide: bool) -> None:
        self._prototypes, self._proposers = proposers, copy.deepcopy(proposers)
        self._accounts = [Account(getattr(x, "first_efforts", _NO_EFFORTS)) for x in proposers]
        self._learner_account = Account(win_rate=float(trusts_guide))
        self._all_accounts = [*self._accounts, self._learner_account]
        self.learner: Learner | None = None
        self._n_restarts = 0

    @property
    def trusts_guide(self) -> bool:
        return self._learner_account.win_rate > SETTINGS.trusted_win_rate

    def share_out(self, sim: Simulation, amount: float, is_first: bool) -> dict[int, Candidate]:
        """Give everyone a turn, in order of waiting. Returns the candidates that came, by tree."""
        accounts, shares = self._all_accounts, self._shares(sim, is_first)
        # Under a deadline nobody can wait for a first turn.
        is_opening = sim.budget.is_by_clock and is_first and not sim.time
        advance = SETTINGS.smallest_slice * sim.budget.ordinary if is_opening else 0.0
        ranks = []
        for account, share in zip(accounts, shares, strict=True):
            ranks.append((not account.is_interrupted, -account.credit / (share or 1.0)))
            account.earn(share * amount + advance, sim.budget)
        may_invest = is_first and not sim.budget.is_by_clock
        candidates, spare = {}, may_invest * (sim.budget.expected - sim.budget.spent)
        for tree in sorted(range(len(accounts)), key=ranks.__getitem__):
            if tree < len(self._proposers):
                proposer = self._proposers[tree]
                if (candidate := accounts[tree].work(sim, proposer.propose, spare)) is not None:
                    candidates[tree] = sim.checked(candidate, f"The proposer {proposer.name}")
            elif self.learner is not None:
                accounts[tree].work(sim, self.learner.train)
        return candidates

    def _shares(self, sim: Simulation, is_first: bool) -> list[float]:
        """Each proposer's, and then the learner's."""
        # A guide is needed to react to noise, or to see further than plans can be varied.
        is_long = sim.reach > sim.budget.longest_plan and not sim.budget.is_by_clock
        is_promising = is_first and (sim.noisy or is_long)
        low, high = SETTINGS.learner_shares
        rate = 1.0 if is_promising else self._learner_account.win_rate
        learners = 0.0 if self.learner is None else low + (high - low) * rate
        steps_left = len(sim.plan) if sim.ends_well else sim.expected_steps
        learners *= min(steps_left / SETTINGS.learning_pays_from, 1.0)
        floor = SETTINGS.first_floor if is_first else SETTINGS.floor
        weights = floor + np.array([account.win_rate for account in self._accounts])
        total = weights[[not account.is_idle for account in self._accounts]].sum() or 1.0
        return [*((1 - learners) * weights / total).tolist(), learners]

    def note_winners(self, trees: Collection[int], has_policy_won: bool, is_first: bool) -> None:
        wins = [tree in trees for tree in range(len(self._accounts))] + [has_policy_won]
        rate = SETTINGS.first_rate if is_first else SETTINGS.rate
        for account, has_won in zip(self._all_accounts, wins, strict=True):
            account.win_rate += rate * (has_won - account.win_rate)

    def go_on_from(self, other: "Allocation", with_guide: bool) -> None:
        """Take over what holds from any start: who wins, and a copy of the learner."""
        for own, theirs in zip(self._accounts, other._accounts, strict=True):
            own.win_rate = theirs.win_rate
        if with_guide:
            self._learner_account.win_rate = other._learner_account.win_rate
        if with_guide and other.learner is not None:
            other.learner.forget_states()
            self.learner = copy.deepcopy(other.learner)

    def restart(self, budget: Budget) -> None:
        """Drop what the proposers have saved, and the learner's states. The guide adapts."""
        self._proposers = copy.deepcopy(self._prototypes)
        self._n_restarts += 1
        for account in self._accounts if self._n_restarts <= SETTINGS.free_restarts else ():
            account.credit = max(account.credit, 0.0) + SETTINGS.smallest_slice * budget.ordinary
        if self.learner is not None:
            self.learner.forget_states()
