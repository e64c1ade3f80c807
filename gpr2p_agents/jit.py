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
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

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


class _Cache(FunctionCache):
    """Numba's cache, but a fault costs time only and an edit to an inlined helper is noticed."""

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
        digest = hashlib.sha256()
        for file in sorted(_source_files(self._py_func, set())):
            digest.update(Path(file).read_bytes())
        return str(sig), codegen.magic_tuple(), digest.hexdigest()


class _NoCache(numba.core.caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce()


@functools.cache
def _announce() -> None:
    print("gpr2p: compiling for this machine; later runs load the result.", file=sys.stderr)


def _source_files(item: Any, seen: set[Any]) -> set[str]:
    """The files of this library that `item` draws code or constants from."""
    item = getattr(item, "py_func", item)
    if not (inspect.isfunction(item) or inspect.ismodule(item) or inspect.isclass(item)):
        return set()
    if item in seen or not getattr(item, "__module__", item.__name__).startswith("gpr2p_"):
        return set()
    seen.add(item)
    files = {inspect.getfile(item)}
    if inspect.isfunction(item):
        used = [item.__globals__.get(name) for name in item.__code__.co_names]
        for other in used + [cell.cell_contents for cell in item.__closure__ or ()]:
            files |= _source_files(other, seen)
    return files
