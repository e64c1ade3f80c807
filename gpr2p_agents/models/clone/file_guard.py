"""Keeps a plan's steps from files, servers and other programs, which the real env would share.

The rehearsal confines only an episode's first steps. This applies the same rules during a search.
"""

import builtins
import contextlib
import io
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpr2p_agents.models.clone import sandbox
from gpr2p_agents.models.clone.errors import USE_HOOKS, CloneError

# An audit hook slows the whole process and cannot be removed, so only code that mentions one of
# these gets one.
_WAYS_OUTSIDE = (
    "open os pathlib Path shutil shelve subprocess socket sqlite3 urllib requests save savez "
    "savetxt write_text() write_bytes() touch() unlink() rename() tofile() to_csv() to_json()"
)
WAYS_OUTSIDE = frozenset(_WAYS_OUTSIDE.split())
_NUMPY_FILES: Any = vars(np.lib)["_datasource"]  # whose own `open` serves `np.savetxt`
_SIMULATOR = "gpr2p_agents.models.clone.simulator"


def refusal(env_class: type, what: str) -> CloneError:
    return CloneError(
        f"The step of {env_class.__name__} uses {what}, which its clones would share with the real "
        f"env. Keep that state in attributes, or {USE_HOOKS}. If nothing there ever changes, "
        "`get_state()` can return None."
    )


class _PlanGuard(sandbox.Guard):
    """Acts only within a clone's step, so that the rest of the program is not affected."""

    def __init__(self) -> None:
        super().__init__()
        self._lock, self._n_searches, self._is_hooked = threading.Lock(), 0, False

    def applies(self) -> bool:
        if not self._n_searches:
            return False
        for frame, _ in traceback.walk_stack(sys._getframe()):
            module = frame.f_globals.get("__name__", "")
            # A handler keeps the file that it opens, and Numba writes its cache.
            if module.partition(".")[0] in ("logging", "numba"):
                return False
            if module == _SIMULATOR and frame.f_code.co_name == "_step":
                return True
        return False

    @contextlib.contextmanager
    def confined(self, env_class: type) -> Iterator[None]:
        """A log that a step writes goes nowhere. Any other write raises before it takes place."""
        self._enter()
        try:
            yield
        except sandbox.Blocked as blocked:
            raise refusal(env_class, blocked.what) from None
        finally:
            self._exit()

    def _open_for_numpy(self, path: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        opener = self.open if "w" in mode and self.applies() else self._originals[2]
        return opener(path, mode, *args, **kwargs)

    def _enter(self) -> None:
        with self._lock:
            if not self._is_hooked:
                sys.addaudithook(self)
                self._is_hooked = True
            if not self._n_searches:
                self._originals: tuple[Any, Any, Any] = builtins.open, io.open, _NUMPY_FILES.open
                builtins.open = io.open = self.open
                _NUMPY_FILES.open = self._open_for_numpy
            self._n_searches += 1

    def _exit(self) -> None:
        with self._lock:
            self._n_searches -= 1
            if not self._n_searches:
                builtins.open, io.open, _NUMPY_FILES.open = self._originals
                for paths in self.read, self.discarded, self.temporary:
                    paths.clear()


confined = _PlanGuard().confined
