"""How many trials to run before the clock is read again."""

import math
import time

_CHUNK_SECONDS = 0.05  # compiled code cannot be interrupted, so it returns this often
_FEWEST_TRIALS = 4  # per tree, under a time budget: the first only replays the plan


class Pace:
    """Learns what a trial costs, and cuts a search into chunks that end before its deadline."""

    def __init__(self) -> None:
        self._trial_seconds: float | None = None  # per tree, if it runs to the horizon

    def affordable_trees(self, count: int, max_trials: int, seconds: float) -> int:
        """Fewer trees, if a time budget is too short to search in all."""
        tree_seconds = min(_FEWEST_TRIALS, max_trials) * (self._trial_seconds or 0.0)
        while count > 1 and count * tree_seconds > seconds:
            count //= 2
        return count

    def start(self, n_trees: int, seconds: float | None) -> None:
        self._n_trees, self._now = n_trees, time.perf_counter()
        self._deadline = math.inf if seconds is None else self._now + seconds
        # Trials get dearer as the trees deepen, so a chunk must have room to overrun its estimate.
        self._longest = min(_CHUNK_SECONDS, 0.08 * (self._deadline - self._now))

    def next_chunk(self) -> int:
        """Trials for each tree; 0 if not even one more fits."""
        cost = (self._trial_seconds or _CHUNK_SECONDS) * self._n_trees
        left = self._deadline - self._now
        return 0 if cost > left else max(int(min(self._longest, 0.5 * left) / cost), 1)

    def record(self, chunk: int, full_trials: float) -> None:
        """A chunk is done, and simulated as many steps as `full_trials` trials to the horizon."""
        before, self._now = self._now, time.perf_counter()
        trials = chunk * self._n_trees
        # Short trials near the end of an episode must not make the next one look cheap.
        self._trial_seconds = (self._now - before + 1e-9) / max(full_trials or trials, trials / 10)
