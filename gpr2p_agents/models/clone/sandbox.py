"""Runs a function in a forked copy of this process, where it can do the original no harm.

The fork has its own copy of every native simulator. It is cut off from the open files, pipes and
sockets that it inherits, and `confined` keeps it from reaching others.
"""

import contextlib
import faulthandler
import gc
import os
import pickle
import select
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import psutil

T = TypeVar("T")

_IDLE_SECONDS = 2.0  # A fork that waits this long needs a thread, and threads are not forked.
_MOST_SECONDS = 120.0
_WRITING = os.O_WRONLY | os.O_RDWR
_ACTS = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.kill", "os.rename", "socket.sendto")


class Blocked(BaseException):
    """Confined code tried to reach outside. It is no `Exception`, so that it is not swallowed."""

    def __init__(self, what: str, holds_state: bool) -> None:
        self.what, self.holds_state = what, holds_state


class _Guard:
    def __init__(self) -> None:
        self.on = False
        self.read: set[str] = set()

    def __call__(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not self.on or (event in ("open", "os.rename") and _is_cache(arguments[0])):
            return
        if event == "open" and not isinstance(arguments[0], int):
            self._open(os.fsdecode(arguments[0]), flags=arguments[2])
        elif event == "socket.connect":
            raise Blocked(f"the server at {arguments[1]}", holds_state=True)
        elif event == "sqlite3.connect":
            name = os.fsdecode(arguments[0])
            if name and "memory" not in name and "mode=ro" not in name:
                raise Blocked(f"the database {name}", holds_state=True)
        elif event in _ACTS:
            raise Blocked(event, holds_state=False)

    def _open(self, path: str, flags: int) -> None:
        if not flags & _WRITING:
            self.read.add(path)
        elif not (flags & os.O_EXCL or os.path.isdir(path) or path == os.devnull):  # not temporary
            raise Blocked(f"the file {path}", path in self.read or bool(flags & os.O_RDWR))


def _is_cache(path: Any) -> bool:
    """Of compiled code, which a first step may well write."""
    return any(part in str(path) for part in ("__pycache__", ".nbi", ".nbc"))


_guard = _Guard()


@contextlib.contextmanager
def confined() -> Iterator[None]:
    """In the fork: raises `Blocked` at an attempt to write a file, connect or start a program."""
    _guard.on = True
    try:
        yield
    finally:
        _guard.on = False


def shares_memory() -> bool:
    """Whether a fork can write to memory that the original sees."""
    with open("/proc/self/maps") as maps:
        return any(" rw-s " in line and "/sem." not in line for line in maps)


def run_in_fork(function: Callable[[], T]) -> T | None:
    """Its result. None if it raises, crashes or stalls, or if this system cannot fork safely."""
    if sys.platform != "linux":
        return None
    reader, writer = os.pipe()
    with open(reader, "rb") as results:
        try:
            with warnings.catch_warnings(action="ignore"):  # about threads
                pid = os.fork()
            if pid == 0:
                _serve(function, writer)
        except OSError:
            return None
        finally:
            os.close(writer)
        try:
            return pickle.load(results) if _wait(reader, pid) else None
        except (EOFError, pickle.UnpicklingError):
            return None
        finally:
            for kill in (os.killpg, os.kill):  # with any server that a constructor started
                with contextlib.suppress(ProcessLookupError):
                    kill(pid, signal.SIGKILL)
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)


def _serve(function: Callable[[], Any], writer: int) -> None:
    try:
        os.setpgid(0, 0)
        gc.freeze()  # A collection would free the original's garbage, temporary folders included.
        faulthandler.disable()
        _cut_off(keep=writer)
        warnings.simplefilter("ignore")
        sys.dont_write_bytecode = True
        sys.addaudithook(_guard)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        with open(writer, "wb") as results:
            pickle.dump(function(), results)
    finally:
        os._exit(0)


def _cut_off(keep: int) -> None:
    """Writes to inherited descriptors go nowhere. Reads fail, but for those of read-only files."""
    readable = [file for file in psutil.Process().open_files() if file.mode == "r"]
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor not in (keep, nowhere):
            os.dup2(nowhere, descriptor)
    for file in readable:  # opened anew, since a fork shares the position in a file
        os.dup2(os.open(file.path, os.O_RDONLY), file.fd)
        os.lseek(file.fd, file.position, os.SEEK_SET)


def _wait(reader: int, pid: int) -> bool:
    waiting = select.poll()
    waiting.register(reader)
    started = last_busy = time.monotonic()
    while not waiting.poll(50):
        now = time.monotonic()
        with contextlib.suppress(psutil.Error):
            if psutil.Process(pid).status() != psutil.STATUS_SLEEPING:
                last_busy = now
        if now - last_busy > _IDLE_SECONDS or now - started > _MOST_SECONDS:
            return False
    return True
