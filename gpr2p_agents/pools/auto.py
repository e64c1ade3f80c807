"""The pool that measures which pool is fastest."""

import multiprocessing
import statistics
import time
from collections import deque

from gpr2p_agents.pools.local import SerialPool, ThreadPool, default_workers
from gpr2p_agents.pools.remote import NotSendableError, ProcessPool
from gpr2p_agents.search.messages import Recipe, Result, Task

# Below these times for a search, handing work over costs more than it saves.
_THREAD_SECONDS = 1e-4
_PROCESS_SECONDS = 4e-3
_PROCESS_START_SECONDS = 1.0
_SAMPLES = 5
_RETRY_EVERY = 200
_THREAD_BURST = 8  # a thread is slow to wake, so one sample after a pause would misjudge it


class AutoPool:
    """Serial at first; then threads (compiled models) or processes, for as long as they gain."""

    def __init__(self, n_workers: int | None, timeout: float) -> None:
        self._n_workers = n_workers
        self._serial = SerialPool()
        self._threads, self._processes = ThreadPool(n_workers), ProcessPool(n_workers, timeout)
        # Seconds per simulated step, serial and parallel: searches differ in length.
        self._costs = deque[float](maxlen=_SAMPLES), deque[float](maxlen=_SAMPLES)
        self._decisions, self._last_seconds, self._total_seconds = 0, 0.0, 0.0
        self._last_size = 1
        self._retrying = False  # whether the other turn is the parallel pool's
        self._sendable = not multiprocessing.current_process().daemon

    def run(self, recipe: Recipe, task: Task) -> list[Result]:
        parallel = self._wants_parallel(recipe, task)
        pool = (self._threads if recipe.compiled else self._processes) if parallel else self._serial
        start = time.perf_counter()
        try:
            results = pool.run(recipe, task)
        except NotSendableError:
            self._sendable = False
            self._processes.close()
            return self._serial.run(recipe, task)
        self._last_seconds, self._last_size = time.perf_counter() - start, task.size
        self._costs[parallel].append(self._last_seconds / max(sum(x.steps for x in results), 1))
        self._total_seconds += self._last_seconds if self._decisions else 0.0  # less the loading
        self._decisions += 1
        return results

    def close(self) -> None:
        for pool in (self._serial, self._threads, self._processes):
            pool.close()

    def _wants_parallel(self, recipe: Recipe, task: Task) -> bool:
        seconds = self._last_seconds * task.size / self._last_size
        if seconds < (_THREAD_SECONDS if recipe.compiled else _PROCESS_SECONDS):
            return False
        if min(self._n_workers or default_workers(recipe), task.n_trees) == 1:
            return False
        if not recipe.compiled:
            # Workers need a second or so to load, which a deadline cannot spare.
            worth_starting = task.seconds is None and self._total_seconds > _PROCESS_START_SECONDS
            if not (self._sendable and worth_starting and self._processes.start(recipe)):
                return False
        serial, parallel = self._costs
        if len(serial) < (_SAMPLES if recipe.compiled else 2):
            return False
        if len(parallel) < _SAMPLES:
            return True
        gains = statistics.median(parallel) < statistics.median(serial)
        # The machine's load may change, so the loser gets another turn now and then.
        burst = _THREAD_BURST if recipe.compiled else 1
        if self._decisions % _RETRY_EVERY == 0:
            self._retrying = not gains
        return self._retrying if self._decisions % _RETRY_EVERY < burst else gains
