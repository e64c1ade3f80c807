"""Worker processes that use one core each, and do not outlive their parent."""

import multiprocessing
import os
import signal
import threading
import time
from typing import Any

from gpr2p_agents.errors import InputError

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
# Loky would take torch, or an env's large table, for a leak, and restart the worker with a warning.
_NO_RECYCLING = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_FEEDER_SECONDS = 1.0  # It never ends if it was writing to a worker that was killed.


def start_processes(n_workers: int) -> Any:
    """A loky executor: it needs no `__main__` guard, and notices a dead worker."""
    from loky import ProcessPoolExecutor

    if multiprocessing.current_process().daemon:
        raise InputError(
            "backend='process' cannot be used in a daemon process, such as a worker of a "
            "multiprocessing.Pool or of a vector env, since that may have no children. Use "
            "backend='auto' or 'serial' there."
        )

    class Processes(ProcessPoolExecutor):
        def shutdown(self, wait: bool = True, kill_workers: bool = False) -> None:
            # The queue's feeder is a daemon thread. If it outlived this call, it would be the one
            # to free the queue's semaphores, and an exit could cut it short. The resource tracker
            # would then warn of a leak.
            queue = self._call_queue
            super().shutdown(wait, kill_workers)
            feeder = getattr(queue, "_thread", None)
            if wait and feeder and feeder is not threading.current_thread():
                feeder.join(_FEEDER_SECONDS)

    variables = _ONE_THREAD | _NO_RECYCLING
    return Processes(n_workers, initializer=_serve, initargs=(os.getpid(),), env=variables)


def _serve(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
