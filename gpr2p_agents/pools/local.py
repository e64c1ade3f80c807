"""Pools inside this process, and how trees are shared out."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Protocol

from gpr2p_agents.search.messages import Engine, Recipe, Result, Task
from gpr2p_agents.search.tree.forest import LANES


class Pool(Protocol):
    def run(self, recipe: Recipe, task: Task) -> list[Result]:
        """Grow the task's trees. Gives the results of its shares, in the order of the trees."""

    def close(self) -> None:
        """Stop the workers. A later `run` starts new ones."""


@functools.cache
def cpu_count() -> int:
    import loky

    return loky.cpu_count()  # unlike os.cpu_count, it knows affinity and container limits


def default_workers(recipe: Recipe) -> int:
    """One worker grows `LANES` compiled trees in the time of one, so it gets no fewer."""
    return min(cpu_count(), -(-recipe.settings.n_trees // (LANES if recipe.compiled else 1)))


def share_out(task: Task, n_workers: int) -> list[Task]:
    n = min(n_workers, task.n_trees)
    edges = [task.n_trees * k // n for k in range(n + 1)]
    return [task._replace(first=edges[k], n_trees=edges[k + 1] - edges[k]) for k in range(n)]


class SerialPool:
    """All trees in the calling thread."""

    def __init__(self) -> None:
        self._token: str | None = None
        self._engine: Engine | None = None

    def run(self, recipe: Recipe, task: Task) -> list[Result]:
        return [self.work(recipe, task)]

    def work(self, recipe: Recipe, task: Task, cancel: threading.Event | None = None) -> Result:
        if self._engine is None or self._token != recipe.token:
            self._engine, self._token = recipe.build_engine(recipe, task), recipe.token
        return self._engine.run(task, cancel)

    def close(self) -> None:
        self._engine = None


class ThreadPool:
    """Threads, which gain only where the model releases the GIL, as compiled ones do."""

    def __init__(self, n_workers: int | None, executor: ThreadPoolExecutor | None = None) -> None:
        self._n_workers, self._borrowed, self._executor = n_workers, executor, executor
        self._runners: list[SerialPool] = []

    def run(self, recipe: Recipe, task: Task) -> list[Result]:
        n_workers = self._n_workers or default_workers(recipe)
        shares = share_out(task, n_workers if recipe.thread_safe else 1)
        self._runners += [SerialPool() for _ in range(len(shares) - len(self._runners))]
        if len(shares) == 1:
            return self._runners[0].run(recipe, task)
        self._executor = self._executor or ThreadPoolExecutor(n_workers - 1, "gpr2p")
        cancel, futures = threading.Event(), []
        try:
            for runner, share in zip(self._runners[1:], shares[1:], strict=False):
                futures.append(self._executor.submit(runner.work, recipe, share, cancel))
            own = self._runners[0].work(recipe, shares[0])  # the caller too: one wake-up less
            return [own, *(future.result() for future in futures)]
        except BaseException:
            cancel.set()
            self._runners = []  # a thread may still be inside its engine
            wait(futures, timeout=0.5)
            raise

    def close(self) -> None:
        if self._executor is not None and self._borrowed is None:
            self._executor.shutdown()
        self._executor, self._runners = self._borrowed, []
