"""Where trees run. With a trial budget, every pool gives the same results."""

import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from gpr2p_agents.limits import check_number
from gpr2p_agents.names import choose
from gpr2p_agents.pools.auto import AutoPool
from gpr2p_agents.pools.local import Pool, SerialPool, ThreadPool
from gpr2p_agents.pools.remote import ExecutorPool, ProcessPool

BACKENDS = ("auto", "serial", "thread", "process")
MAX_WORKERS = 1024


def make_pool(backend: Any, n_workers: int | None, timeout: float) -> Pool:
    """Nothing is started until the first decision."""
    if n_workers is not None:
        check_number("n_workers", n_workers, whole=True, at_least=1, at_most=MAX_WORKERS)
    check_number("timeout", timeout, above=0, at_most=10**6)
    if "distributed" in sys.modules and isinstance(backend, sys.modules["distributed"].Client):
        backend = backend.get_executor(pure=False)
    if isinstance(backend, ThreadPoolExecutor):
        return ThreadPool(n_workers, backend)
    if isinstance(backend, Executor):
        return ExecutorPool(backend, n_workers, timeout)
    match choose("backend", backend, BACKENDS):
        case "serial":
            return SerialPool()
        case "thread":
            return ThreadPool(n_workers)
        case "process":
            return ProcessPool(n_workers, timeout)
        case _:
            return AutoPool(n_workers, timeout)
