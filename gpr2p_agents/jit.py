"""Numba as this library uses it: no GIL, a disk cache that may fail, a word when compiling."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

import gpr2p_envs

inline = register_jitable(forceinline=True, error_model="numpy")
"""Marks a helper that compiled callers inline and that Python callers run as it is."""


def kernel(function: Callable[..., Any], *, cache: bool = True, **options: Any) -> Any:
    """Compile `function` on first use; `options` are Numba's."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if cache:
        try:
            dispatcher._cache = _Cache(function)
        except (RuntimeError, OSError):  # no folder can be written
            dispatcher._cache = _NoCache()
    return dispatcher


class Entry:
    """Calls a kernel with the types of its first call, which all later calls must share.

    Numba's own dispatch takes many microseconds to find the types of named tuples.
    """

    def __init__(self, dispatcher: Any, *first_types: Any) -> None:
        self._dispatcher, self._first_types = dispatcher, first_types
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            others = map(numba.typeof, arguments[len(self._first_types) :])
            self._compiled = self._dispatcher.compile((*self._first_types, *others))
        return self._compiled(*arguments)


def _source_digest() -> str:
    digest = hashlib.sha256()
    for package in Path(__file__).parent, Path(gpr2p_envs.__file__).parent:
        for file in sorted(package.rglob("*.py")):
            with contextlib.suppress(OSError):  # such as an editor's lock, a link to nothing
                digest.update(file.read_bytes())
    return digest.hexdigest()


# Read at import, so that it describes the code that runs, also if a file is edited later.
_SOURCE_DIGEST = _source_digest()


class _Cache(FunctionCache):
    """Numba's cache, but a fault costs time only, and any edit to this library empties it.

    Numba watches only the function's own file, although helpers, intrinsics and constants from
    other files are compiled into it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _SOURCE_DIGEST
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        loaded = None
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # a damaged index would also stop the new code from being saved
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            _announce()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        captured = tuple(_name_of(cell.cell_contents) for cell in self._py_func.__closure__ or ())
        return str(sig), codegen.magic_tuple(), captured


class _LabelledFiles(IndexDataCacheFile):
    """Each file of code says what it holds.

    Two processes that save at once may choose the same file for different code, and the index then
    points one of them to the other's.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._source_stamp, key), data))

    def load(self, key: Any) -> Any:
        label, data = super().load(key) or (None, None)
        return data if label == (self._source_stamp, key) else None


class _NoCache(numba.core.caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce()


@functools.cache
def _announce() -> None:
    print("gpr2p: compiling for this machine; later runs load the result.", file=sys.stderr)


def _name_of(captured: Any) -> str:
    """Tells a closure's functions and numbers apart, in words that are equal in every process."""
    captured = getattr(captured, "py_func", captured)
    if inspect.isfunction(captured):
        return f"{captured.__module__}.{captured.__qualname__}"
    return repr(captured) if isinstance(captured, int | float) else type(captured).__name__
