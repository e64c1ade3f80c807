"""Worker processes that use one core each, and do not outlive their parent."""

import os
import signal
import threading
import time
from typing import Any

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def start_processes(n_workers: int) -> Any:
    """A loky executor: it needs no `__main__` guard, and notices a dead worker."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        n_workers, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
    )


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
