"""Pools of other processes: our own, or the user's executor."""

import contextlib
import hashlib
import os
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Executor, Future, wait
from typing import Any

import cloudpickle

from gpr2p_agents.errors import InputTypeError, RunError
from gpr2p_agents.pools.local import SerialPool, default_workers, share_out
from gpr2p_agents.pools.processes import start_processes
from gpr2p_agents.search.messages import Recipe, Result, Task

_ATTEMPTS = 3
_KEPT_RECIPES = 4
_START_SECONDS = 600.0
_worker = threading.local()


class NotSendableError(InputTypeError):
    """The model cannot be rebuilt in another process."""


class ExecutorPool:
    """One task a tree unless `n_workers` says otherwise. The executor stays the user's."""

    def __init__(self, executor: Executor, n_workers: int | None, timeout: float) -> None:
        self._executor, self._n_workers, self._timeout = executor, n_workers, timeout
        self._recipe: Recipe | None = None
        self._token, self._payload = "", b""

    def run(self, recipe: Recipe, task: Task) -> list[Result]:
        """Send the recipe only when it has changed, or to a worker that turns out to lack it."""
        known = self._token
        if recipe is not self._recipe or recipe.mutable:
            self._payload, self._recipe = _pack(recipe), recipe
            self._token = hashlib.sha256(self._payload).hexdigest()
        is_new = self._token != known
        shares = [_pack(share) for share in share_out(task, self._n_workers or task.n_trees)]
        deadline = time.monotonic() + self._timeout + (task.seconds or 0)
        results = self._gather(shares, self._payload if is_new else None, deadline)
        missed = [share for share, result in zip(shares, results, strict=True) if not result]
        again = iter(self._gather(missed, self._payload, deadline))
        return [result or next(again) for result in results]

    def close(self) -> None:
        self._recipe, self._token, self._payload = None, "", b""

    def _gather(self, shares: list[bytes], payload: bytes | None, deadline: float) -> list[Any]:
        futures = [self._executor.submit(_work, self._token, payload, share) for share in shares]
        try:
            done, late = wait(futures, max(deadline - time.monotonic(), 0), FIRST_EXCEPTION)
            for future in done:
                future.result()
            if late:
                raise TimeoutError(
                    f"A worker gave no result within {self._timeout:g} s. If the simulator is "
                    "slow rather than stuck, pass a larger timeout."
                )
            return [future.result() for future in futures]
        except BaseException:
            self._abandon(futures)
            raise

    def _abandon(self, futures: list[Future]) -> None:
        for future in futures:
            future.cancel()


class ProcessPool(ExecutorPool):
    """Loky's processes. Trees depend on their seed alone, so lost work is simply done again."""

    def __init__(self, n_workers: int | None, timeout: float) -> None:
        super().__init__(Executor(), n_workers, timeout)
        self._started: list[Future] = []

    def start(self, recipe: Recipe) -> bool:
        """Start the workers without waiting. Returns whether they are ready."""
        if not self._started:
            self._n_workers = min(
                self._n_workers or default_workers(recipe), recipe.settings.n_trees
            )
            self._executor = start_processes(self._n_workers)
            self._started = [self._executor.submit(os.getpid) for _ in range(self._n_workers)]
        return all(future.done() for future in self._started)

    def run(self, recipe: Recipe, task: Task) -> list[Result]:
        for _ in range(_ATTEMPTS):
            try:
                if not self.start(recipe):
                    wait(self._started, _START_SECONDS)  # starting is not the simulator's time
                return super().run(recipe, task)
            except BrokenExecutor as error:
                self.close()
                cause = error
        raise RunError(
            f"A worker process died in {_ATTEMPTS} attempts at one decision. The simulator "
            "probably crashes or runs out of memory; try backend='serial' to see where."
        ) from cause

    def close(self) -> None:
        if self._started:
            self._started = []
            self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
        super().close()

    def _abandon(self, futures: list[Future]) -> None:
        if not all(future.done() for future in futures):
            self.close()


def _pack(item: Any) -> bytes:
    try:
        return cloudpickle.dumps(item)
    except Exception as error:
        raise NotSendableError(
            f"The model, its state or a hook cannot be sent to another process ({error}). Remove "
            "what cannot be pickled, or use backend='serial'."
        ) from error


def _unpack(payload: bytes) -> Any:
    try:
        return cloudpickle.loads(payload)
    except Exception as error:
        raise NotSendableError(
            f"A worker cannot rebuild the model or a hook ({error!r}). Make its module importable "
            "there, or use backend='serial'."
        ) from error


def _work(token: str, payload: bytes | None, share: bytes) -> Result | None:
    """Runs in a worker. Returns None if it needs the recipe."""
    kept = vars(_worker).setdefault("kept", {})
    if token not in kept:
        if payload is None:
            return None
        kept[token] = _unpack(payload), SerialPool()
        if len(kept) > _KEPT_RECIPES:
            del kept[next(iter(kept))]
    recipe, runner = kept[token]
    with getattr(recipe.factory, "protected", contextlib.nullcontext)():
        return runner.work(recipe, _unpack(share))
