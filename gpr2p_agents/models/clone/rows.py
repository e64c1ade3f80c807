"""Long collections of plain data, of which a clone copies only the rows that it reads.

A history that a step appends to, or a table that it looks up, then costs a restore nothing. The
clone holds a stand-in, which turns into a whole copy when it is used in any other way.
"""

import copy
import itertools
import pickle
import types
import zlib
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from gpr2p_agents.models.clone import sets
from gpr2p_agents.models.clone.globals_used import global_reads
from gpr2p_agents.models.clone.members import ATOMS, mutables_in, same
from gpr2p_agents.models.clone.tables import MIN_BYTES

MIN_ROWS = 64
_NEWEST = 4  # rows of a history that a step is likely to read
_TRIAL_RESTORES = 8  # Copied rows are averaged over at least this many restores.
_serials = itertools.count()


class RowIndex:
    """Tracks aliases among one collection's rows across decisions, scanning each row once."""

    def __init__(self) -> None:
        self.withdrawn = False  # whether lending has stopped, so that clones get full copies
        self.n_restores = self.n_rows_copied = 0
        self._start()

    def _start(self) -> None:
        self.serial = next(_serials)
        self.holders: dict[int, list[Any]] = {}  # by the id of a mutable object, the rows' keys
        self.shares_arrays = False  # Some rows hold the same array, as next_obs and obs are.
        self.has_sets = False
        self._keys: list[Any] = []
        self._rows: list[Any] = []
        self._members: set[Any] = set()

    def update(self, source: Any) -> None:
        if type(source) is set:
            self._update_set(source)
        else:
            self._update_rows(source)

    def _update_set(self, source: set[Any]) -> None:
        if not self._members <= source:
            self._start()
        added = source - self._members
        self._members |= added
        self.withdrawn |= mutables_in(tuple(added)) != {}

    def _update_rows(self, source: Any) -> None:
        is_dict = isinstance(source, dict)
        keys, rows = (list(source), list(source.values())) if is_dict else ([], list(source))
        if not (_begins_with(rows, self._rows) and _begins_with(keys, self._keys)):
            self._start()
        known, self._keys, self._rows = len(self._rows), keys, rows
        if mutables_in(tuple(keys[known:])) != {}:
            self.withdrawn = True
        for number in range(known, len(rows)):
            if type(rows[number]) not in ATOMS and not self.withdrawn:
                self._scan_row(keys[number] if is_dict else number, rows[number])
        # A dict of large arrays is no history. Each is lent as a table, which a read does not copy.
        if is_dict and any(map(_is_large_array, rows[known:])):
            self.withdrawn = True

    def _scan_row(self, key: Any, row: Any) -> None:
        found = mutables_in(row)
        self.withdrawn |= found is None
        for identity, mutable in (found or {}).items():
            holders = self.holders.setdefault(identity, [])
            holders.append(key)
            self.has_sets |= type(mutable) is set
            if len(holders) > 1:
                self.shares_arrays = True
                self.withdrawn |= type(mutable) is not np.ndarray


def _is_large_array(row: Any) -> bool:
    return type(row) is np.ndarray and row.nbytes >= MIN_BYTES


def _begins_with(items: list[Any], start: list[Any]) -> bool:
    try:
        return items[: len(start)] == start  # quick where they are the same objects
    except ValueError:  # Comparing two different arrays raises.
        return False


class Rows:
    """The rows of the real env's list or dict at one decision. They are only ever read."""

    def __init__(self, source: Any, index: RowIndex) -> None:
        self.rows, self._index, self._shares_arrays = source.copy(), index, index.shares_arrays
        self._serial = index.serial
        self._pickled: bytes | None = None
        self._order = sets.order_of(source) if type(source) is set else None

    def __reduce__(self) -> tuple[Any, ...]:
        index = RowIndex()
        index.shares_arrays, index.has_sets = self._shares_arrays, self._index.has_sets
        return Rows, (self.rows, index), {"_order": self._order}

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def withdrawn(self) -> bool:
        return self._index.withdrawn

    @withdrawn.setter
    def withdrawn(self, value: bool) -> None:
        self._index.withdrawn = value

    def fingerprint(self) -> bytes:
        return b"%d:%d" % (self._serial, len(self.rows))

    def checksum(self) -> int:
        """Of all the rows, so unlike the fingerprint it shows an edit inside one."""
        return zlib.crc32(self._pickle() or repr(self.rows).encode())

    def lend(self) -> Any:
        index = self._index
        index.n_restores += 1
        # Copying row by row costs several times as much a row as copying them all.
        if index.n_rows_copied * 8 > len(self.rows) * max(index.n_restores, _TRIAL_RESTORES):
            index.withdrawn = True
        if index.withdrawn:
            return self.copy_all()
        return STAND_INS[type(self.rows)](self)

    def aliased(self, ids: Iterable[int]) -> dict[Any, Any]:
        """The rows that share an object with the rest of the state, and must be copied with it."""
        holders = self._index.holders
        keys = [key for identity in ids for key in holders.get(identity, ())]
        if self._shares_arrays and not isinstance(self.rows, dict):
            keys += range(len(self.rows) - _NEWEST, len(self.rows))
        return {key: self.rows[key] for key in sorted(keys, key=repr)}

    def copy_row(self, key: Any) -> Any:
        """The row itself if it cannot change; `NotImplemented` if it cannot be copied alone."""
        row = self.rows[key]
        if type(row) in ATOMS:
            return row
        self._index.n_rows_copied += 1
        if self._shares_arrays:
            self._index.withdrawn = True
            return NotImplemented
        return self._deepcopy(row)

    def copy_all(self) -> Any:
        self._index.n_rows_copied += len(self.rows)
        if self._order:  # Its members cannot change.
            sets.impose(self._order, duplicate := set(self.rows))
            return duplicate
        pickled = None if self._index.has_sets else self._pickle()
        return pickle.loads(pickled) if pickled else self._deepcopy(self.rows)

    def _deepcopy(self, value: Any) -> Any:
        if not self._index.has_sets:
            return copy.deepcopy(value)
        rows = value.values() if isinstance(value, dict) else value
        mutables = mutables_in(list(rows) if value is self.rows else value) or {}
        return sets.deepcopy(value, [x for x in mutables.values() if type(x) is set])

    def _pickle(self) -> bytes:
        if self._pickled is None:
            try:
                self._pickled = pickle.dumps(self.rows, pickle.HIGHEST_PROTOCOL)
            except Exception:  # rows of a class that cannot be imported
                self._pickled = b""
        return self._pickled


class StandIn:
    """`loan` has the real env's rows, and `own` those that this clone has read, set or added."""

    __slots__ = ("full", "loan", "own", "size")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, loan: Rows) -> None:
        self.loan, self.size = loan, len(loan.rows)
        self.own: dict[Any, Any] = {}
        self.full: Any = None  # the true list or dict, once it has been needed

    def recipe(self) -> tuple[Any, ...]:
        """For a snapshot."""
        if self.full is not None:
            return same, (self.full,)
        return same, (self.loan,), self.own, None, None, overwrite

    def materialize(self) -> Any:
        if self.full is None:
            self.full = self.loan.copy_all()
            overwrite(self.full, self.own)
        return self.full

    def _read(self, key: Any) -> Any:
        if key in self.own:
            return self.own[key]
        row = self.loan.copy_row(key)
        if row is NotImplemented:
            return self.materialize()[key]
        if row is not self.loan.rows[key]:
            self.own[key] = row
        return row

    def __len__(self) -> int:
        return self.size if self.full is None else len(self.full)

    def __getattr__(self, name: str) -> Any:
        getattr(type(self.loan.rows), name)  # Raise before copying: NumPy probes for many names.
        return getattr(self.materialize(), name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:  # for the env's own copying
        return copy.copy, (self.materialize(),)


class _LentSequence(StandIn):
    __slots__ = ()

    def append(self, row: Any) -> None:
        if self.full is None:
            self.own[self.size] = row
            self.size += 1
        else:
            self.full.append(row)

    def extend(self, rows: Iterable[Any]) -> None:
        for row in list(rows):
            self.append(row)

    def __iadd__(self, rows: Iterable[Any]) -> Self:
        self.extend(rows)
        return self


class LentList(_LentSequence):
    __slots__ = ()
    __class__ = property(lambda _: list)

    def __getitem__(self, index: Any) -> Any:
        if self.full is not None:
            return self.full[index]
        place = range(self.size)[index]
        return [self[i] for i in place] if type(place) is range else self._read(place)

    def __setitem__(self, index: Any, row: Any) -> None:
        if self.full is None and type(index) is not slice:
            self.own[range(self.size)[index]] = row
        else:
            self.materialize()[index] = row

    def __radd__(self, other: Any) -> Any:
        return other + self.materialize()


class LentDeque(_LentSequence):
    """Its keys go on counting the rows that a full deque has dropped."""

    __slots__ = ()
    __class__ = property(lambda _: deque)
    maxlen = property(lambda self: self.loan.rows.maxlen)

    def __len__(self) -> int:
        return min(self.size, self.maxlen or self.size) if self.full is None else len(self.full)

    def __getitem__(self, index: Any) -> Any:
        return self._read(self._key(index)) if self.full is None else self.full[index]

    def __setitem__(self, index: Any, row: Any) -> None:
        if self.full is None:
            self.own[self._key(index)] = row
        else:
            self.full[index] = row

    def _key(self, index: int) -> int:
        return range(self.size - len(self), self.size)[index]


class LentDict(StandIn):
    __slots__ = ()
    __class__ = property(lambda self: type(self.loan.rows))

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __contains__(self, key: Any) -> bool:
        return key in self.own or key in self.loan.rows if self.full is None else key in self.full

    def __getitem__(self, key: Any) -> Any:
        if self.full is not None:
            return self.full[key]
        if key not in self and (factory := getattr(self.loan.rows, "default_factory", None)):
            self[key] = factory()
        return self._read(key)

    def __setitem__(self, key: Any, row: Any) -> None:
        if self.full is None:
            self.size += key not in self
            self.own[key] = row
        else:
            self.full[key] = row

    def __ror__(self, other: Any) -> Any:
        return other | self.materialize()


class LentSet(StandIn):
    """The keys of `own` are the members that this clone has added."""

    __slots__ = ()
    __class__ = property(lambda _: set)

    def __contains__(self, key: Any) -> bool:
        return key in self.loan.rows or key in self.own if self.full is None else key in self.full

    def add(self, key: Any) -> None:
        if self.full is not None:
            self.full.add(key)
        elif key not in self:
            self.own[key] = None
            self.size += 1


STAND_INS: dict[type, type[StandIn]] = {list: LentList, deque: LentDeque, set: LentSet}
STAND_INS |= dict.fromkeys((dict, OrderedDict, defaultdict, Counter), LentDict)


def has_stand_in(collection: Any) -> bool:
    """Whether it can be lent: it has no attributes, and no default factory that holds state."""
    if type(collection) not in STAND_INS or getattr(collection, "__dict__", None):
        return False
    factory = getattr(collection, "default_factory", None)
    if type(factory) is not types.FunctionType:
        return factory is None or isinstance(factory, type)
    used = (factory.__globals__.get(path[0]) for path in global_reads(factory.__code__))
    holds_nothing = not (factory.__closure__ or factory.__defaults__ or factory.__kwdefaults__)
    return holds_nothing and all(x is None or isinstance(x, type | types.ModuleType) for x in used)


def overwrite(target: Any, rows: dict[Any, Any]) -> None:
    """Put these rows into a new copy of the lent rows, or a new stand-in for them."""
    if isinstance(target, set):
        for member in rows:
            target.add(member)
        return
    is_dict, size = isinstance(target, dict), len(target)
    for key in rows if is_dict else sorted(rows):
        if is_dict or key < size:
            target[key] = rows[key]
        else:
            target.append(rows[key])


def _on_full(name: str) -> Callable[..., Any]:
    def method(self: StandIn, *args: Any) -> Any:
        plain = [x.materialize() if isinstance(x, StandIn) else x for x in args]
        return getattr(self.materialize(), name)(*plain)

    return method


# Python looks for operators on the class, and not through `__getattr__`.
for _stand_in, _operators in (
    (StandIn, "iter reversed contains delitem repr eq ne"),
    (_LentSequence, "add mul rmul imul lt le gt ge"),
    (LentDict, "or ior"),
    (LentSet, "or ior and iand sub isub xor ixor lt le gt ge"),
):
    for _name in _operators.split():
        setattr(_stand_in, f"__{_name}__", _on_full(f"__{_name}__"))
