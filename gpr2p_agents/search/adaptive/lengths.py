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
        """`learned` is the limit that `learn` has seen. It holds until a rollout passes it."""
        self._learned = learned or NO_LIMIT
        self.declared = NO_LIMIT  # by a TimeLimit
        # The first and the last ending, the first truncation, the latest running state, endings.
        self._seen = np.array([NO_LIMIT, 0, NO_LIMIT, 0, 0])

    def note(self, times: np.ndarray, ends: np.ndarray) -> None:
        _note(self._seen, times, ends)

    @property
    def limit(self) -> int:
        """The time that no rollout can pass, as far as is known."""
        first_end, last_end, truncation, running, n_endings = self._seen.tolist()
        limit = min(self.declared, self._learned if running < self._learned else NO_LIMIT)
        if running < truncation and last_end <= truncation:
            limit = min(limit, truncation)
        if running < first_end == last_end and n_endings >= _FEWEST_ENDINGS:
            limit = min(limit, last_end)
        return limit

    @property
    def longest(self) -> int:
        return int(max(self._seen[1], self._seen[3]))

    @property
    def is_open(self) -> bool:
        """Whether the longest rollout was still running."""
        return bool(self._seen[3] >= self._seen[1])

    @property
    def are_short(self) -> bool:
        """If so, a guide or a plan has met too few scenarios to be preferred for its past."""
        return not self.is_open and self.longest < _SHORT

    @property
    def can_end_early(self) -> bool:
        return bool(self._seen[0] < self.limit)


@kernel
def _note(seen: np.ndarray, times: np.ndarray, ends: np.ndarray) -> None:
    for b, time in enumerate(times):
        if ends[b] == RUNNING:
            seen[3] = max(seen[3], time)
        else:
            seen[0], seen[1], seen[4] = min(seen[0], time), max(seen[1], time), seen[4] + 1
            seen[2] = min(seen[2], time) if ends[b] == TRUNCATED else seen[2]
