"""What a decision may spend. Cost is counted in simulated steps, not timed, so that seeds repeat.

Other work is converted at rough prices in nanoseconds. Only a deadline reads the clock.
"""

import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator
from statistics import median

from gpr2p_agents.settings import Settings

STEP_BUDGET = 4000
"""The default for a model that runs in Python."""

_PYTHON_STEP_NANOSECONDS = 100e3
_DECISION_NANOSECONDS = 23e6  # the default on a compiled model
_BOOKKEEPING_NANOSECONDS = 8.0  # of a compiled step
_FEWEST_VARIATIONS = 48  # of a plan in one decision, for varying it to pay
_PACES = 9  # batches, whose median time a step is taken to need


class OutOfBudgetError(Exception):
    """The work asked for does not fit into what is left of this decision."""


class Budget:
    def __init__(self, settings: Settings, compiled_nanoseconds: float | None) -> None:
        price = _PYTHON_STEP_NANOSECONDS
        if compiled_nanoseconds is not None:
            price = compiled_nanoseconds + _BOOKKEEPING_NANOSECONDS
        self.steps = settings.step_budget or max(int(_DECISION_NANOSECONDS / price), STEP_BUDGET)
        """Of an ordinary decision."""
        if settings.n_trials:
            self.steps = settings.n_trees * settings.n_trials * settings.horizon
        self.longest_plan = self.steps / _FEWEST_VARIATIONS
        # Where the user allows few steps, they are what is scarce, and other work counts for less.
        self._price = max(price, _DECISION_NANOSECONDS / self.steps)
        self._paces = deque[float](maxlen=_PACES)
        self._n_trials = settings.n_trees * (settings.n_trials or math.inf)
        self._is_counted = bool(settings.step_budget or settings.n_trials)
        self.start(None)

    def start(self, seconds: float | None) -> None:
        """Begin a decision."""
        self.spent = self.slice_end = self.kept = 0.0
        self.limit = self.trials_left = math.inf
        self.expected = float(self.steps)  # by the decision's end
        self._seconds = math.inf if seconds is None else seconds
        self.deadline = time.perf_counter() + self._seconds
        self.scale = min(1e9 * self._seconds / _DECISION_NANOSECONDS, 1.0)
        """Of batches, which a short deadline makes smaller."""

    @property
    def is_by_clock(self) -> bool:
        """Whether a deadline alone ends the decision."""
        return self.deadline < math.inf and not self._is_counted

    @contextlib.contextmanager
    def limited(self, most: float, kept_steps: float, kept_share: float) -> Iterator[None]:
        """For the proposers. Under a deadline, so many steps or such a share are kept back."""
        deadline, seconds = self.deadline, self.deadline - time.perf_counter()
        self.limit, self.trials_left = math.inf if self.is_by_clock else most, self._n_trials
        if deadline < math.inf:
            kept = max(kept_share * self._seconds, min(kept_steps * self.pace, seconds / 2))
            self.deadline, self.kept = deadline - kept, kept / self.pace
        try:
            yield
        finally:
            self.deadline, self.limit, self.trials_left = deadline, math.inf, math.inf

    @contextlib.contextmanager
    def unhurried(self) -> Iterator[None]:
        """For the little work without which there would be no action."""
        deadline, self.deadline = self.deadline, math.inf
        try:
            yield
        finally:
            self.deadline = deadline

    @property
    def left(self) -> float:
        """The steps left in this slice. A proposer may overdraw them, and then waits longer."""
        left = (self.slice_end - self.used) / (self.pace if self.is_by_clock else 1)
        # Work that is sized to end at a deadline would miss it every other time.
        return max(min(left, self.most / (1 + (self.deadline < math.inf))), 0.0)

    @property
    def used(self) -> float:
        """A meter for the accounts, which are kept in steps, or by the clock in seconds."""
        return time.perf_counter() if self.is_by_clock else self.spent

    @property
    def ordinary(self) -> float:
        """A decision's budget on that meter. A long deadline gets more slices, not larger ones."""
        if not self.is_by_clock:
            return self.steps
        return min(self._seconds, 1e-9 * self._price * self.steps)

    @property
    def most(self) -> float:
        """The steps that cannot be overdrawn."""
        if self.deadline == math.inf or not self._paces:
            return self.limit - self.spent
        return min(self.limit - self.spent, (self.deadline - time.perf_counter()) / self.pace)

    @property
    def pace(self) -> float:
        """The seconds that a step has lately taken. The next batch is often like the last."""
        return max(median(self._paces), self._paces[-1]) if self._paces else 1e-9 * self._price

    def steps_for(self, nanoseconds: float) -> float:
        return nanoseconds / (self._price if self.deadline == math.inf else 1e9 * self.pace)

    def require(self, steps: float) -> None:
        if steps > self.most:
            raise OutOfBudgetError

    def charge(self, nanoseconds: float) -> None:
        """Pay for work other than simulating, before doing it."""
        self.require(self.steps_for(nanoseconds))
        self.overdraw(nanoseconds)

    def overdraw(self, nanoseconds: float) -> None:
        """The same for work that must not be refused, since it completes a batch."""
        self.spent += self.steps_for(nanoseconds)

    def pay(self, steps: float, seconds: float) -> None:
        """For a batch that has been played."""
        self.spent += steps
        self._paces.append(seconds / max(steps, 1))

    def nominal_steps(self, nanoseconds: float) -> float:
        return nanoseconds / self._price
