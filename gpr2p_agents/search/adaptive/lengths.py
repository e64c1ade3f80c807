"""How long episodes last, measured from the rollouts, since many envs have no `TimeLimit`."""

import numpy as np

from gpr2p_agents.jit import kernel
from gpr2p_agents.search.protocols import RUNNING, TRUNCATED

NO_LIMIT = 10**9
_SHORT = 12  # steps
_FEWEST_ENDINGS = 4  # at one and the same time, before that is taken for a limit


class Lengths:
    """All times are in steps since the episode began."""

    def __init__(self, learned: int | None = None) -> None:
        """`learned` is the limit that a guide has seen. It holds until a rollout passes it."""
        self._learned = learned or NO_LIMIT
        self._first_end = self._first_truncation = NO_LIMIT
        self._last_end = self._last_running = self._n_endings = 0
        self.declare(NO_LIMIT)

    def declare(self, limit: int) -> None:
        """That of a TimeLimit."""
        self.declared = min(limit, NO_LIMIT)
        self.limit = self._limit()

    def note(self, times: np.ndarray, ends: np.ndarray) -> None:
        """Of the last states of some rollouts."""
        first_end, last_end, first_truncation, last_running, n_endings = _summary(times, ends)
        self._first_end = min(self._first_end, first_end)
        self._last_end = max(self._last_end, last_end)
        self._first_truncation = min(self._first_truncation, first_truncation)
        self._last_running = max(self._last_running, last_running)
        self._n_endings += n_endings
        self.limit = self._limit()

    def _limit(self) -> int:
        """The time that no rollout can pass, as far as is known."""
        running, last_end = self._last_running, self._last_end
        limit = min(self.declared, self._learned if running < self._learned else NO_LIMIT)
        if running < self._first_truncation and last_end <= self._first_truncation:
            limit = min(limit, self._first_truncation)
        if running < self._first_end == last_end and self._n_endings >= _FEWEST_ENDINGS:
            limit = min(limit, last_end)
        return limit

    @property
    def longest(self) -> int:
        return max(self._last_end, self._last_running)

    @property
    def is_open(self) -> bool:
        """Whether the longest rollout was still running."""
        return self._last_running >= self._last_end

    @property
    def are_short(self) -> bool:
        """If so, a guide or a plan has met too few scenarios to be preferred for its past."""
        return not self.is_open and self.longest < _SHORT

    @property
    def can_end_early(self) -> bool:
        return self._first_end < self.limit


@kernel
def _summary(times: np.ndarray, ends: np.ndarray) -> tuple[int, int, int, int, int]:
    first_end, last_end, first_truncation, last_running, n_endings = NO_LIMIT, 0, NO_LIMIT, 0, 0
    for b, time in enumerate(times):
        if ends[b] == RUNNING:
            last_running = max(last_running, time)
            continue
        first_end, last_end, n_endings = min(first_end, time), max(last_end, time), n_endings + 1
        if ends[b] == TRUNCATED:
            first_truncation = min(first_truncation, time)
    return first_end, last_end, first_truncation, last_running, n_endings
