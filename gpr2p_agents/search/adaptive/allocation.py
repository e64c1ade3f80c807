"""Shares the budget out. Whoever has lately made the best candidates gets most, and all get some."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpr2p_agents.search.adaptive.budget import OutOfBudgetError
from gpr2p_agents.search.adaptive.simulation import Simulation


@dataclass(frozen=True)
class AllocationSettings:
    floors: tuple[float, float] = (0.04, 0.2)
    """A proposer's weight if it never wins, later and at first. One that always wins has 1 more."""
    learning_rate: float = 0.25
    """How fast the rates of winning follow the comparisons."""
    learner_shares: tuple[float, float] = (0.15, 0.6)
    """If the guide's policy never wins, and if it always does or the episode is new."""
    smallest_slice: float = 0.1
    """Of a decision's budget. Smaller credits are saved up, since each slice has fixed costs."""
    most_credit: float = 16.0
    """In decisions' budgets."""


ALLOCATION = AllocationSettings()


@dataclass
class Account:
    """Of one proposer, or of the learner."""

    win_rate: float = 0.0
    credit: float = 0.0  # in steps; below zero after a slice that was overdrawn
    is_idle: bool = False  # whether it had nothing to do at its last turn

    def note(self, has_won: bool) -> None:
        self.win_rate += ALLOCATION.learning_rate * (has_won - self.win_rate)

    def earn(self, steps: float, sim: Simulation) -> None:
        self.credit = min(
            self.credit + steps, max(ALLOCATION.most_credit * sim.budget.steps, steps)
        )

    def work(self, sim: Simulation, slices: Callable[[Simulation], Iterator[Any]]) -> Any:
        """Run `slices` until the credit is spent. Gives the last thing that it yielded, if any."""
        budget, result = sim.budget, None
        began, budget.slice_end = budget.spent, budget.spent + self.credit
        with contextlib.suppress(OutOfBudgetError):
            paid = began
            for result in slices(sim):  # noqa: B007
                if budget.spent == paid or not budget.left:  # Without work, nothing will change.
                    break
                paid = budget.spent
        self.credit -= budget.spent - began
        self.is_idle = result is None and budget.spent == began
        return result


def proposer_shares(accounts: list[Account], is_first: bool) -> np.ndarray:
    weights = ALLOCATION.floors[is_first] + np.array([account.win_rate for account in accounts])
    is_busy = np.array([not account.is_idle for account in accounts])
    return weights / (weights[is_busy].sum() or 1.0)


def learner_share(win_rate: float) -> float:
    low, high = ALLOCATION.learner_shares
    return low + (high - low) * win_rate
