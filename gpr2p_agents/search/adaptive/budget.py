"""How many steps a decision may simulate: by a count over the episode, or by the clock."""

import math
import time
from collections import deque
from statistics import median

STEP_BUDGET = 4000
"""The default for a model that runs in Python."""

_COMPILED_NANOSECONDS = 1.5e6  # a routine decision then takes about 10 ms, most of it fixed costs
_SEARCH_NANOSECONDS = 90.0  # a step's share of proposing, recording and comparing trials


def compiled_step_budget(nanoseconds: float) -> int:
    """The default for a compiled step of this cost. It is a count, so that seeds repeat."""
    return max(int(_COMPILED_NANOSECONDS / (nanoseconds + _SEARCH_NANOSECONDS)), STEP_BUDGET)


class Purse:
    """Each decision earns its share. One that thinks longer borrows from those that follow."""

    def __init__(self, share: int) -> None:
        self.share, self.balance = share, 0

    def earn(self) -> None:
        self.balance += self.share

    def spend(self, steps: int) -> None:
        self.balance -= steps

    def routine(self) -> int:
        """What an ordinary decision may spend: less while a debt is being repaid."""
        return self.share if self.balance >= self.share else int(0.7 * self.share)


class Stopwatch:
    """Turns the time left until a deadline into steps. Without one, any number fits."""

    def __init__(self) -> None:
        self._step_seconds = deque[float](maxlen=3)
        self._deadline = math.inf

    def start(self, seconds: float | None) -> None:
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds

    def record(self, seconds: float, steps: int) -> None:
        self._step_seconds.append(seconds / max(steps, 1))

    def steps_left(self) -> float:
        """0 until a first job has been timed."""
        if self._deadline == math.inf:
            return math.inf
        if not self._step_seconds:
            return 0.0
        return max(self._deadline - time.perf_counter(), 0.0) / median(self._step_seconds)
