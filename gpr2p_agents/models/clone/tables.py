"""Large arrays, which clones read in the real env's own memory for as long as no step writes."""

import secrets
import weakref
import zlib
from typing import Any

import numpy as np

MIN_BYTES = 1 << 18
_SAMPLES = 4096

_by_name: weakref.WeakValueDictionary[str, "Table"] = weakref.WeakValueDictionary()


class Table:
    """Lends an array as a read-only view, through which clones also see the user's changes.

    Another process cannot see them. It gets the array once, with the blueprint, and a state then
    carries only the table's name, unless the contents are no longer those that were sent.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.withdrawn = False  # A step has written to it, so clones get copies.
        self.in_blueprint = False
        self.missed_by_blueprint = False  # A state had to carry the contents.
        self._name = secrets.token_hex(8)
        self._sent: int | None = None  # the checksum of what went by that name
        self._checksum: int | None = None

    @property
    def size(self) -> int:
        return self.array.nbytes

    @property
    def __array_interface__(self) -> dict[str, Any]:
        return {**self.array.__array_interface__, "data": (self.array.ctypes.data, True)}

    def lend(self) -> np.ndarray:
        return np.array(self.array, order="K") if self.withdrawn else np.asarray(self)

    def fingerprint(self) -> bytes:
        """Of a sample only, since reading the whole array would cost as much as copying it."""
        stride = self.array.size // _SAMPLES | 1
        return _bytes_of(self.array.flat[::stride]).tobytes()

    def checksum(self) -> int:
        return zlib.crc32(_bytes_of(self.array))

    def begin_decision(self, in_blueprint: bool) -> None:
        self.in_blueprint, self.missed_by_blueprint, self._checksum = in_blueprint, False, None

    def send_ahead(self) -> "TableInTransit":
        """For a blueprint's pickle. Changed contents get a new name."""
        if not self._is_as_sent():
            self._name, self._sent = secrets.token_hex(8), self._checksum
        return TableInTransit(self._name, self.array)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.in_blueprint and (self._sent is None or self._is_as_sent()):
            _by_name[self._name] = self
            return _look_up, (self._name,)
        self.missed_by_blueprint = True
        return Table, (np.asarray(self.array),)

    def _is_as_sent(self) -> bool:
        if self._checksum is None:
            self._checksum = self.checksum()
        if self._sent is None:
            self._sent = self._checksum
        return self._checksum == self._sent


class TableInTransit:
    """A table on its way with a blueprint."""

    def __init__(self, name: str, array: np.ndarray) -> None:
        self._name, self._array = name, np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self._name, self._array)


def _bytes_of(array: np.ndarray) -> memoryview:
    if array.dtype.hasobject:
        return memoryview(repr(array.tolist()).encode())
    return array.ravel("K").view(np.uint8).data


def _receive(name: str, array: np.ndarray) -> Table:
    return _by_name.setdefault(name, Table(array))


def _look_up(name: str) -> Table:
    return _by_name[name]
