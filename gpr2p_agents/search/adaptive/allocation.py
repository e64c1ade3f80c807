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
    floor: float = 0.04
    """A proposer's weight if it never wins; one that always wins has 1 more."""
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
            for result in slices(sim):  # noqa: B007
                if not budget.left:
                    break
        self.credit -= budget.spent - began
        return result


def proposer_shares(accounts: list[Account]) -> np.ndarray:
    weights = ALLOCATION.floor + np.array([account.win_rate for account in accounts])
    return weights / weights.sum()


def learner_share(win_rate: float) -> float:
    low, high = ALLOCATION.learner_shares
    return low + (high - low) * win_rate
