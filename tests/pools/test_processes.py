"""Worker processes start, last and end without warnings."""

import multiprocessing
import os
import subprocess
import sys

import pytest

from gpr2p_agents.errors import InputError
from gpr2p_agents.pools.processes import start_processes

# The pauses widen a race that a loaded machine loses now and then: loky's feeder thread ends after
# the pool, and so is the one to free the queue's semaphores, while the interpreter exits.
SLOW_FEEDER = """
import os, threading, time
from loky.backend import queues, resource_tracker
from gpr2p_agents.pools.processes import start_processes

def feed(*args, feed=queues.Queue._feed):
    feed(*args)
    time.sleep(0.1)

def unregister(*args, unregister=resource_tracker.unregister):
    if threading.current_thread().daemon:
        time.sleep(5)
    unregister(*args)

queues.Queue._feed, resource_tracker.unregister = staticmethod(feed), unregister
pool = start_processes(1)
pool.submit(os.getpid).result()
pool.shutdown(kill_workers=True)
time.sleep(0.3)
"""


def test_a_daemon_process_is_told_which_backend_to_use(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.raises(InputError, match=r"daemon.*'serial'"):
        start_processes(1)


@pytest.mark.slow
def test_no_semaphore_is_reported_as_leaked():
    done = subprocess.run([sys.executable, "-c", SLOW_FEEDER], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
def test_a_worker_that_holds_a_large_model_is_kept():
    pool = start_processes(1)
    try:
        first = pool.submit(os.getpid).result()
        grow = "import sys, time; sys.table = b'x' * 350_000_000; time.sleep(1.1)"
        pool.submit(exec, grow).result()  # Loky looks at its memory once a second.
        assert [pool.submit(os.getpid).result() for _ in range(2)] == [first, first]
    finally:
        pool.shutdown(kill_workers=True)
