"""Where episodes run: processes on this machine, or a Dask cluster. Both outlive a dead worker."""

import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Protocol, TypeVar

import loky

from gpr2p_agents.errors import InputError, MissingModuleError
from gpr2p_agents.pools.processes import start_processes

T = TypeVar("T")
MAX_WORKERS = 256


class Workers(Protocol):
    def run(
        self, function: Callable[..., T], jobs: Sequence[tuple]
    ) -> Iterator[tuple[int, T | str]]:
        """Yield (index, `function(*job)`) as jobs finish; for a failed job, (index, message)."""

    def close(self) -> None: ...


def open_workers(n_workers: int | None = None, scheduler: str | None = None) -> closing[Workers]:
    if scheduler is None:
        return closing(LocalWorkers(loky.cpu_count() if n_workers is None else n_workers))
    if n_workers is not None:
        raise InputError("With --scheduler the cluster sets the number of workers. Drop --workers.")
    return closing(DaskWorkers(scheduler))


class LocalWorkers:
    def __init__(self, n_workers: int) -> None:
        if not 1 <= n_workers <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {n_workers}.")
        self._n_workers = n_workers
        self._pool: loky.ProcessPoolExecutor | None = None

    def run(
        self, function: Callable[..., T], jobs: Sequence[tuple]
    ) -> Iterator[tuple[int, T | str]]:
        waiting = deque(range(len(jobs)))
        while waiting:
            suspects = yield from self._run_until_death(function, jobs, waiting)
            # A death breaks every job in flight. Alone, the guilty one shows itself.
            for index in suspects:
                if (yield from self._run_until_death(function, jobs, deque([index]))):
                    yield index, "The worker process died twice (a crash, or out of memory)."

    def _run_until_death(
        self, function: Callable[..., T], jobs: Sequence[tuple], waiting: deque[int]
    ) -> Generator[tuple[int, T | str], None, list[int]]:
        """Take jobs from `waiting` and yield their outcomes. Returns those that a death broke."""
        self._pool = self._pool or start_processes(self._n_workers)
        flying: dict[Future, int] = {}
        broken: list[int] = []
        while flying or (waiting and not broken):
            while waiting and not broken and len(flying) < 2 * self._n_workers:
                index = waiting.popleft()
                try:
                    flying[self._pool.submit(_attempt, function, jobs[index])] = index
                except loky.BrokenProcessPool:
                    broken.append(index)
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                index = flying.pop(future)
                if isinstance(future.exception(), loky.BrokenProcessPool):
                    broken.append(index)
                else:
                    yield index, future.result()
        if broken:
            self.close()
        return broken

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


class DaskWorkers:
    """The scheduler itself gives a dead worker's jobs to the others."""

    _IN_FLIGHT = 2000  # keeps a large cluster busy, and the scheduler's memory small

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise MissingModuleError("--scheduler needs Dask: pip install distributed") from None
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(
                f"No Dask scheduler answers at {address!r} ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from None

    def run(
        self, function: Callable[..., T], jobs: Sequence[tuple]
    ) -> Iterator[tuple[int, T | str]]:
        from distributed import as_completed

        waiting = iter(enumerate(jobs))
        flying: dict[str, int] = {}
        finished = as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for index, job in islice(waiting, count):
                # In a closure, because Dask looks for tasks of its own inside arguments.
                future = self._client.submit(_bound(function, job), pure=False)
                flying[future.key] = index
                finished.add(future)

        submit(self._IN_FLIGHT)
        for future in finished:
            try:
                outcome = future.result()
            except Exception as error:
                if future.status != "error":
                    raise OSError(
                        "The Dask scheduler is gone. Finished episodes are stored: start it "
                        "again and repeat the command."
                    ) from error
                outcome = f"{type(error).__name__}: {error}"  # such as a job that kills workers
            yield flying.pop(future.key), outcome
            submit(1)

    def close(self) -> None:
        self._client.close()


def _bound(function: Callable[..., T], job: tuple) -> Callable[[], T | str]:
    def gpr2p() -> T | str:
        return _attempt(function, job)

    return gpr2p


def _attempt(function: Callable[..., T], job: tuple) -> T | str:
    """A failure travels as text, because the user's exception may not survive pickling."""
    try:
        return function(*job)
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__}: {error} ({Path(frame.filename).name}:{frame.lineno})"
