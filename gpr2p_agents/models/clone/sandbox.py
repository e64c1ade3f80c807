"""Runs a function in a forked copy of this process, where it can do the original no harm.

The fork has its own copy of every native simulator. It is cut off from the open files, pipes,
sockets and shared memory that it inherits, and `confined` keeps it from reaching others.
"""

import builtins
import contextlib
import faulthandler
import gc
import io
import os
import pickle
import select
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, TypeVar

import psutil

from gpr2p_agents.models.clone.shared_memory import unshare_memory

T = TypeVar("T")

CAN_FORK = sys.platform == "linux"
# Each limit is on the time since a step began.
_IDLE_SECONDS = 2.0  # A fork that waits this long may need a thread, and threads are not forked.
_MAX_IDLE_SECONDS, _MAX_SECONDS = 20.0, 120.0
_STEP_BEGINS, _RESULT_FOLLOWS = b".", b"="  # what a fork sends
_WRITING = os.O_WRONLY | os.O_RDWR
_STARTS = ("subprocess.Popen", "os.system", "os.posix_spawn")
_ACTS = ("os.kill", "os.rename", "os.remove", "socket.sendto")
_EVENTS = frozenset({"open", "socket.connect", "sqlite3.connect", *_STARTS, *_ACTS})
_open = io.open


class Blocked(BaseException):
    """Confined code tried to reach outside. It is no `Exception`, so that it is not swallowed."""

    def __init__(self, what: str) -> None:
        self.what = what


class ForkError(Exception):
    """The function gave no result. The message is a clause that says why."""


class Guard:
    """An audit hook that raises `Blocked` before a step changes anything outside the process."""

    def __init__(self) -> None:
        self.on = False
        self.writer = -1  # to the original process
        self.read: set[str] = set()
        self.discarded: set[str] = set()  # files whose writes went nowhere
        self.temporary: set[str] = set()

    def applies(self) -> bool:
        return self.on

    def __call__(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS or not self.applies():
            return
        if event in ("open", "os.rename", "os.remove") and self._is_scratch(arguments[0]):
            return
        try:
            self._check(event, arguments)
        except Blocked:
            if not _is_importing():
                raise

    def _check(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            self._open(os.fsdecode(arguments[0]), flags=arguments[2])
        elif event == "socket.connect":
            raise Blocked(f"the server at {arguments[1]}")
        elif event == "sqlite3.connect":
            name = os.fsdecode(arguments[0])
            if name and "memory" not in name and "mode=ro" not in name:
                raise Blocked(f"the database {name}")
        elif event in _STARTS:
            raise Blocked("another program")
        elif event in _ACTS:
            raise Blocked(f"`{event}`")

    def open(self, file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        """Python's `open`, but a log is written nowhere, so that the rest of the step is seen."""
        is_log = mode.replace("b", "").replace("t", "") in ("w", "w+", "a")
        if is_log and not isinstance(file, int) and self.applies() and not self._is_scratch(file):
            path = os.fsdecode(file)
            if path not in self.read:
                self.discarded.add(path)
                file = _unnamed_file() if "+" in mode else os.devnull
        return _open(file, mode, *args, **kwargs)

    def on_stall(self, number: int, frame: FrameType | None) -> None:
        if self.on and frame and frame.f_globals.get("__name__") in ("threading", "queue"):
            raise Blocked("another thread")

    def _is_scratch(self, path: Any) -> bool:
        """Whether it is a new file of the fork's own, or compiled code, as a first step writes."""
        is_cache = any(part in str(path) for part in ("__pycache__", ".nbi", ".nbc"))
        return is_cache or str(path) in self.temporary

    def _open(self, path: str, flags: int) -> None:
        if flags & os.O_EXCL:
            if not os.path.exists(path):
                self.temporary.add(path)
        elif not flags & _WRITING:
            if path in self.discarded:
                raise Blocked(f"the file {path}")
            self.read.add(path)
        elif not (os.path.isdir(path) or path == os.devnull):
            raise Blocked(f"the file {path}")


def _unnamed_file() -> int:
    """The descriptor of a file that can be read back, and vanishes when it is closed."""
    with tempfile.TemporaryFile("r+b") as file:  # With "w+b", it would be diverted in turn.
        return os.dup(file.fileno())


def _is_importing() -> bool:
    """An import may run a program or write a cache, which says nothing of the env's state."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    return any(frame.f_code.co_name == "_find_and_load" for frame in frames)


_guard = Guard()


@contextlib.contextmanager
def confined(is_on: bool = True) -> Iterator[None]:
    """Around a step in the fork. Raises `Blocked` if it writes, connects or starts a program."""
    os.write(_guard.writer, _STEP_BEGINS)
    _guard.on = is_on
    try:
        yield
    finally:
        _guard.on = False


def run_in_fork(function: Callable[[], T]) -> T | None:
    """Its result, or None if it gives none."""
    try:
        return result_of_fork(function)
    except ForkError:
        return None


def result_of_fork(function: Callable[[], T]) -> T:
    """Raises `ForkError` if it raises, crashes or stalls, or if this system cannot fork safely."""
    if not CAN_FORK:
        raise ForkError("that needs Linux")
    reader, writer = os.pipe()
    with open(reader, "rb") as results:
        try:
            with warnings.catch_warnings(action="ignore"):  # about threads
                pid = os.fork()
            if pid == 0:
                _serve(function, writer)
        except OSError as error:
            raise ForkError(f"the process could not be forked ({error})") from error
        finally:
            os.close(writer)
        try:
            _wait(reader, pid)
            result = pickle.load(results)
        except (EOFError, pickle.UnpicklingError):
            raise ForkError("that process crashed") from None
        finally:
            for kill in (os.killpg, os.kill):  # with any server that a constructor started
                with contextlib.suppress(ProcessLookupError):
                    kill(pid, signal.SIGKILL)
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)
    if isinstance(result, ForkError):
        raise result
    return result


def _serve(function: Callable[[], Any], writer: int) -> None:
    try:
        os.setpgid(0, 0)
        gc.freeze()  # A collection would free the original's garbage, temporary folders included.
        faulthandler.disable()
        _cut_off(keep=writer)
        unshare_memory()
        warnings.simplefilter("ignore")
        sys.dont_write_bytecode = True
        sys.addaudithook(_guard)
        builtins.open = io.open = _guard.open
        signal.signal(signal.SIGUSR1, _guard.on_stall)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        _guard.writer = writer
        try:
            result = pickle.dumps(function())
        except (Exception, Blocked) as error:
            result = pickle.dumps(ForkError(f"that raised {error!r}"))
        with open(writer, "wb") as results:
            results.write(_RESULT_FOLLOWS + result)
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


def _wait(reader: int, pid: int) -> None:
    """Until the fork has a result or has ended. A step may sleep, to run in real time."""
    waiting = select.poll()
    waiting.register(reader)
    began = last_busy = time.monotonic()
    has_asked = False
    while True:
        if waiting.poll(50):
            if os.read(reader, 1) != _STEP_BEGINS:
                return
            began = last_busy = time.monotonic()
            has_asked = False
        now = time.monotonic()
        with contextlib.suppress(psutil.Error):
            if psutil.Process(pid).status() != psutil.STATUS_SLEEPING:
                last_busy = now
        if now - last_busy > _IDLE_SECONDS and not has_asked:
            os.kill(pid, signal.SIGUSR1)  # It answers only if it waits for a Python thread.
            has_asked = True
        if now - last_busy > _MAX_IDLE_SECONDS or now - began > _MAX_SECONDS:
            raise ForkError(f"a step there had not ended after {now - began:.0f} s")
