"""Gives the copy of a set the order of the original, now and after later changes.

The order of a set, and what `pop` takes, come from its hash table: from its size and from the marks
that removed members have left in it. No method of `set` copies those, so the table is rewritten.
"""

import copy
import ctypes
import pickle
from typing import Any, NamedTuple

import numpy as np

_SMALL = 8  # slots of the table that lies within the object
_HEADER = object.__basicsize__  # what every object starts with
_REMOVED = -1  # the hash in the slot of a removed member
_allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_size_t)(("PyMem_Malloc", ctypes.pythonapi))
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyMem_Free", ctypes.pythonapi))


class _Fields(ctypes.Structure):
    """Of CPython's `PySetObject`. The small table follows them."""

    _fields_ = tuple(
        (name, ctypes.c_ssize_t) for name in ("fill", "used", "mask", "table", "hash", "finger")
    )


class Order(NamedTuple):
    members: list[Any]  # in the order of their slots
    hashes: bytes  # of each slot
    is_taken: bytes  # by a member, or by the mark of a removed one
    finger: int  # the slot at which `pop` starts to look


def order_of(original: Any) -> Order:
    if not _MARK:
        raise pickle.PicklingError("the order of a set cannot be copied on this build of Python")
    keys, hashes = _slots_of(original).T
    finger = _fields_of(original).finger
    return Order(_members_of(original), hashes.tobytes(), (keys != 0).tobytes(), finger)


def impose(order: Order, duplicate: Any) -> None:
    """Does nothing if the copied members have other hashes, as those do that hash by address."""
    if not isinstance(duplicate, set | frozenset) or order_of(duplicate) == order:
        return
    hashes, is_taken = np.frombuffer(order.hashes, np.intp), np.frombuffer(order.is_taken, bool)
    has_member = is_taken & (hashes != _REMOVED)
    # The table must point to the very objects to which the set already holds references.
    own = {member: id(member) for member in _members_of(duplicate)}
    addresses = [own.get(member, 0) for member in order.members]
    is_same = sorted(addresses) == sorted(map(id, _members_of(duplicate)))
    if not is_same or list(map(hash, order.members)) != hashes[has_member].tolist():
        return
    slots = np.zeros((len(hashes), 2), np.intp)
    slots[is_taken, 0], slots[:, 1] = _MARK, hashes
    slots[has_member, 0] = addresses

    fields = _fields_of(duplicate)
    old_table, small_table = fields.table, _small_table(duplicate)
    table = small_table if len(slots) == _SMALL else _allocate(slots.nbytes)
    if not table:
        raise MemoryError
    ctypes.memmove(table, slots.tobytes(), slots.nbytes)
    fill = np.count_nonzero(is_taken)
    new = _Fields(fill, len(addresses), len(slots) - 1, table, fields.hash, order.finger)
    # All at once, since the garbage collector may look at the set between two statements.
    ctypes.memmove(ctypes.addressof(fields), ctypes.addressof(new), ctypes.sizeof(new))
    if old_table != small_table:
        _free(old_table)


def deepcopy(value: Any, sets_in_it: list[Any]) -> Any:
    copies: dict[int, Any] = {}
    duplicate = copy.deepcopy(value, copies)
    for original in sets_in_it:
        impose(order_of(original), copies[id(original)])
    return duplicate


def _members_of(obj: Any) -> list[Any]:
    """As the table holds them, whatever a subclass makes of iteration."""
    base: Any = set if isinstance(obj, set) else frozenset
    return list(base.__iter__(obj))


def _fields_of(obj: Any) -> _Fields:
    return _Fields.from_address(id(obj) + _HEADER)


def _small_table(obj: Any) -> int:
    return id(obj) + _HEADER + ctypes.sizeof(_Fields)


def _slots_of(obj: Any) -> np.ndarray:
    """Each slot's address of a member, and its hash."""
    fields = _fields_of(obj)
    n_bytes = (fields.mask + 1) * 2 * ctypes.sizeof(ctypes.c_ssize_t)
    return np.frombuffer(ctypes.string_at(fields.table, n_bytes), np.intp).reshape(-1, 2)


def _find_mark() -> int:
    """The address that marks a removed member, or 0 if this Python lays sets out differently."""
    probe = {1, 2}
    probe.remove(1)
    fields = _fields_of(probe)
    if (fields.fill, fields.used, fields.mask, fields.table) != (2, 1, 7, _small_table(probe)):
        return 0
    removed, kept = _slots_of(probe)[1:3].tolist()
    return removed[0] if removed[1] == _REMOVED and kept == [id(2), 2] else 0


_MARK = _find_mark()
