"""Deep copies of Python objects, packed once and unpacked any number of times.

This is pickle with six differences. The simulator's long-lived *parts* (the env and its wrappers,
spaces, physics engines) are named by their index and not copied. Arrays and classes bypass the byte
stream, which is faster and keeps a notebook's classes as they are. Large values may be lent.
Generators lose their numbers. Lambdas and closures are copied with the variables that they use.
Sets keep their order.
"""

import enum
import io
import pickle
import sys
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone import own_pickling, references, rows, sets, tables
from gpr2p_agents.models.clone.classes import loaded_class, per_class
from gpr2p_agents.models.clone.engines.base import Engine, Recipe, Shared
from gpr2p_agents.models.clone.generators import UNSEEDED, Generators, Slot
from gpr2p_agents.models.clone.globals_used import global_reads, is_library
from gpr2p_agents.models.clone.layers import attributes
from gpr2p_agents.models.clone.loans import Lender, Loan
from gpr2p_agents.models.clone.members import ATOMS, CONTAINERS, Role, is_frozen, role_of
from gpr2p_agents.models.clone.own_pickling import blank, fill

_COLLECTIONS = CONTAINERS | {frozenset, *rows.STAND_INS}
# These pickle well, but the copy is the same connection or memory as the original.
_HANDLES = (
    ("multiprocessing.connection", "_ConnectionBase"),
    ("multiprocessing.managers", "BaseProxy"),
    ("multiprocessing.shared_memory", "SharedMemory"),
    ("multiprocessing.shared_memory", "ShareableList"),
)


class _Unpickler(pickle.Unpickler):
    # The base class's attribute is read-only on Python 3.13.0, and a method would be slower.
    __slots__ = ("persistent_load",)

    def __init__(self, stream: bytes, table: list[Any]) -> None:
        self.persistent_load = table.__getitem__  # type: ignore[method-assign]
        super().__init__(io.BytesIO(stream))


class Packed(NamedTuple):
    stream: bytes
    out_of_band: list[Any]  # what bypasses the stream, last first: the stream counts from the end
    loans: dict[int, Loan]  # those among it, by index
    has_sets: bool  # If so, their orders follow as a second pickle in the stream.

    def unpack(self, parts: list[Any], generators: Generators) -> Any:
        table = parts + [
            x.copy("K") if type(x) is np.ndarray else generators[x] if type(x) is Slot else x
            for x in self.out_of_band
        ]
        for index, loan in self.loans.items():
            table[index] = loan.lend()
        unpickler = _Unpickler(self.stream, table)
        obj = unpickler.load()
        for duplicate, *order in unpickler.load() if self.has_sets else ():
            sets.impose(sets.Order(*order), duplicate)
        return obj

    def fingerprint(self) -> bytes:
        """Equal for equal contents."""
        pieces, others = [self.stream], []
        for x in self.out_of_band:
            if type(x) is bytes:
                pieces.append(x)
            elif isinstance(x, np.ndarray | np.generic):
                pieces += [f"{x.dtype.str}{x.shape}".encode(), x.tobytes()]
            elif isinstance(x, Shared | Loan):
                pieces.append(x.fingerprint())
            else:
                others.append(x)
        try:
            # By value for a script's own classes, so that worker processes hear of their changes.
            pieces.append(cloudpickle.dumps(others))
        except Exception:  # Such an env can still be planned in within this process.
            pieces.append(repr(others).encode())
        return b"".join(pieces)


class Packer(pickle.Pickler):
    """Packs one object. `parts` maps the id of each part to its index."""

    lender: Lender | None = None

    def __init__(self, parts: dict[int, int], engines: Sequence[Engine]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)
        self.engines = engines
        self.generators: list[Any] = []
        self.spaces: list[gym.Space] = []
        self.functions: list[types.FunctionType] = []
        self.classes: dict[type, None] = {}
        self.referred: list[Any] = []  # the classes, modules and enums that are held as values
        self.lent: list[tuple[Any, Loan]] = []
        self.copied_foreign_memory = False
        self._parts, self._index = parts, parts.copy()
        self._out_of_band: list[Any] = []
        self._loans: dict[int, Loan] = {}
        self._alive: list[Any] = []  # an id is unique only while its object lives
        self._sets: dict[int, Any] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}

    def pack(self, obj: Any) -> Packed:
        self.dump(obj)
        if self._sets:
            self.lender = None  # The lists of their members must not be lent.
            self.dump([(original, *sets.order_of(original)) for original in self._sets.values()])
        return Packed(self._file.getvalue(), self._out_of_band[::-1], self._loans, bool(self._sets))

    def members_of_sets(self) -> list[Any]:
        """Of the packed sets that have an order."""
        return [member for found in self._sets.values() if len(found) > 1 for member in found]

    def share(self, obj: Any) -> None:
        """Let every copy refer to this very object."""
        self._out_of_band.append(obj)
        self._index[id(obj)] = -len(self._out_of_band)

    def adopt(self, obj: Any) -> int | None:
        """The index of `obj` if it is to become a part."""
        return None

    def copied_ids(self) -> set[int]:
        """Of the objects that have been packed so far, apart from lent arrays."""
        tables_lent = {id(value) for value, loan in self.lent if type(loan) is tables.Table}
        return {*self.memo.copy(), *self._index} - tables_lent

    def persistent_id(self, obj: Any) -> int | None:
        """An index for an object that bypasses the stream: from 0 for a part, else negative."""
        cls: Any = type(obj)
        if cls in ATOMS:
            return None
        index = self._index.get(id(obj))
        if index is not None:
            return index
        kept: Any
        if cls in _COLLECTIONS:
            if len(obj) < rows.MIN_ROWS or (kept := self._uncopied(obj)) is None:
                if cls is set or (cls is frozenset and len(obj) > 1):
                    self._sets[id(obj)] = obj
                return None
        elif cls is np.ndarray or (cls is np.memmap and self.lender):
            if obj.base is not None and self._as_view(obj):
                return None
            if (kept := self._array(obj)) is None:
                return None
        elif cls is rows.Rows:
            kept = obj
        elif (role := role_of(cls)) is None:
            return None if cls in references.KINDS else self.adopt(obj)
        elif role is Role.GENERATOR:
            kept = Slot.of(obj, len(self.generators))
            self.generators.append(obj)
        elif role is Role.FUNCTION:
            if not is_library(obj):
                self.functions.append(obj)
            if not is_importable(obj):
                return None
            kept = obj
        else:
            kept = None if role is Role.DISPLAY else obj
            if isinstance(obj, type | types.ModuleType | enum.Enum):
                self.referred.append(obj)
        self._alive.append(obj)
        self._out_of_band.append(kept)
        index = self._index[id(obj)] = -len(self._out_of_band)
        if type(kept) is tables.Table or type(kept) is rows.Rows:
            self._loans[index] = kept
            self.lent.append((obj, kept))
        return index

    def reducer_override(self, obj: Any) -> Any:
        cls: Any = type(obj)
        if cls is np.ndarray:
            if _is_frozen_array(obj):
                return _frozen, (obj.copy("K"),)
            return self._as_view(obj) or NotImplemented
        if cls is types.FunctionType:
            return self._reduce_function(obj)
        if cls is types.CellType:
            try:
                return _cell, (), [obj.cell_contents], None, None, _fill_cell
            except ValueError:  # a variable that has no value yet
                return _cell, ()
        if cls is types.MethodType:
            return types.MethodType, (obj.__func__, obj.__self__)
        if cls in references.KINDS:
            return references.recipe(obj)
        if issubclass(cls, rows.StandIn):
            return obj.recipe()
        if isinstance(obj, gym.Space):
            self.spaces.append(obj)
            return blank, (cls,), {**vars(obj), "_np_random": UNSEEDED}
        self.classes[cls] = None
        if isinstance(obj, set | frozenset):
            self._sets[id(obj)] = obj
        if isinstance(obj, gym.Env):  # held by another; EzPickle would lose its state
            return *own_pickling.empty(cls), attributes(obj), None, None, fill
        for engine in self.engines:
            if recipe := engine.rebuild(obj):
                return recipe
        if _is_handle(cls):
            raise pickle.PicklingError(f"a copy of a {cls.__name__} would reach the same thing")
        if own_pickling.forwards(cls):
            return own_pickling.without_lookups(obj)
        if own_pickling.pickles_unreliably(cls):
            return own_pickling.recipe(obj, self._trial_copy) or NotImplemented
        return NotImplemented

    def _trial_copy(self, obj: Any) -> Any:
        """A copy to look at, in which the parts are None."""
        packed = self._new_packer().pack(obj)
        return packed.unpack([None] * (max(self._parts.values(), default=0) + 1), Generators())

    def _new_packer(self) -> "Packer":
        return Packer(self._parts, self.engines)

    def _uncopied(self, collection: Any) -> Any:
        """What a state holds in place of a long collection, or None if it is to be copied."""
        if rows.has_stand_in(collection):
            return self.lender and self.lender.rows(collection)
        return collection if is_frozen(collection) else None

    def _array(self, array: np.ndarray) -> Any:
        """Its table or a copy. None leaves it to pickle."""
        if type(array.base) is tables.Table:
            return array.base
        self.copied_foreign_memory |= array.base is not None
        is_large = array.nbytes >= tables.MIN_BYTES
        table = self.lender.table(array) if self.lender and is_large else None
        is_left_to_pickle = array.dtype.hasobject or _is_frozen_array(array)
        return table or (None if is_left_to_pickle else np.array(array, order="K"))

    def _as_view(self, array: np.ndarray) -> Recipe | None:
        """Keep `self.position = self.state[:2]` a view, which pickle and deepcopy do not."""
        base = array.base
        if base is None or array.dtype.hasobject or type(base) is tables.Table:
            return None
        if type(base) is np.ndarray and base.flags.forc and array.size:
            offset = array.ctypes.data - base.ctypes.data
            return view, (base, offset, array.shape, array.strides, array.dtype)
        return next(filter(None, (engine.reduce(array) for engine in self.engines)), None)

    def _reduce_function(self, function: types.FunctionType) -> tuple[Any, ...]:
        # With its globals: a script's `lambda r: r - env.unwrapped.x` must read the clone's x.
        source = function.__globals__
        namespace = self._namespaces.setdefault(
            id(source), {key: source.get(key) for key in ("__name__", "__package__")}
        )
        names = dict.fromkeys(path[0] for path in global_reads(function.__code__))
        used = {name: source[name] for name in names if name in source}
        state = used, function.__defaults__, function.__kwdefaults__, vars(function)
        arguments = function.__code__, namespace, None, None, function.__closure__
        return types.FunctionType, arguments, state, None, None, _fill_function


@per_class
def _is_handle(cls: type) -> bool:
    return any(issubclass(cls, loaded_class(*name)) for name in _HANDLES)


def is_importable(function: types.FunctionType) -> bool:
    found: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function and function.__module__ != "__main__"


def view(base: np.ndarray, offset: int, shape: Any, strides: Any, dtype: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, base.ravel("K").data, offset, strides)


def _is_frozen_array(array: np.ndarray) -> bool:
    """Whether it is read-only, as a copy would not be."""
    return not array.flags.writeable and array.base is None


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, contents: list[Any]) -> None:
    cell.cell_contents = contents[0]


def _fill_function(function: types.FunctionType, state: tuple[Any, ...]) -> None:
    used, function.__defaults__, function.__kwdefaults__, function.__dict__ = state
    function.__globals__.update(used)
