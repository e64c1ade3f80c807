"""Deep copies of Python objects, frozen so that they can be thawed any number of times.

This is pickle with four differences. The simulator's long-lived *parts* (the env and its wrappers,
spaces, physics engines) are named by their index and not copied. Arrays and classes bypass the byte
stream, which is faster and keeps a notebook's classes as they are. Generators lose their numbers.
Lambdas and closures are copied together with the variables that they use.
"""

import enum
import io
import pickle
import sys
import types
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import cloudpickle
import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.generators import UNBORN, Generators, Slot, is_generator
from gpr2p_agents.models.clone.globals_used import global_reads
from gpr2p_agents.models.clone.layers import attributes

_ATOMS = frozenset({type(None), bool, int, float, complex, str})
_CONTAINERS = frozenset({list, tuple, dict, set})
_IMMUTABLE = (type, types.ModuleType, types.CodeType, bytes, enum.Enum, np.number, np.bool_)
_DISPLAYS = ("pygame", "matplotlib", "glfw", "gymnasium.envs.mujoco.mujoco_rendering")


class Engine(Protocol):
    """Physics whose state lies outside Python. Its pickle builds a twin, in no given state."""

    def get(self) -> Any: ...

    def set(self, state: Any) -> None: ...

    def reduce(self, obj: Any) -> tuple[Any, ...] | None:
        """If `obj` is a handle on this engine, how to get the same handle on the twin."""


class _Unpickler(pickle.Unpickler):
    # The base class's attribute is read-only on Python 3.13.0, and a method would be slower.
    __slots__ = ("persistent_load",)

    def __init__(self, stream: bytes, table: list[Any]) -> None:
        self.persistent_load = table.__getitem__  # type: ignore[method-assign]
        super().__init__(io.BytesIO(stream))


class Packed(NamedTuple):
    stream: bytes
    beside: list[Any]  # what bypasses the stream, last first: the stream counts from the end

    def unpack(self, parts: list[Any], generators: Generators) -> Any:
        table = parts + [
            x.copy("K") if type(x) is np.ndarray else generators[x] if type(x) is Slot else x
            for x in self.beside
        ]
        return _Unpickler(self.stream, table).load()

    def fingerprint(self) -> bytes:
        """Equal for equal contents."""
        pieces, others = [self.stream], []
        for x in self.beside:
            if type(x) is bytes:
                pieces.append(x)
            elif isinstance(x, np.ndarray | np.generic):
                pieces += [f"{x.dtype.str}{x.shape}".encode(), x.tobytes()]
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

    adopts = False

    def __init__(self, parts: dict[int, int], engines: Sequence[Engine]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)
        self.engines = engines
        self.generators: list[Any] = []
        self.spaces: list[gym.Space] = []
        self.functions: list[types.FunctionType] = []
        self._index = parts.copy()
        self._beside: list[Any] = []
        self._alive: list[Any] = []  # an id is unique only while its object lives
        self._namespaces: dict[int, dict[str, Any]] = {}

    def pack(self, obj: Any) -> Packed:
        self.dump(obj)
        return Packed(self._file.getvalue(), self._beside[::-1])

    def adopt(self, obj: Any) -> int | None:
        """The index of `obj` if it is to become a part."""
        return None

    def persistent_id(self, obj: Any) -> int | None:
        cls: Any = type(obj)
        if cls in _ATOMS:
            return None
        index = self._index.get(id(obj))
        if index is not None or cls in _CONTAINERS:
            return index
        kept: Any
        if cls is np.ndarray:
            if obj.dtype.hasobject or (obj.base is not None and self._as_view(obj)):
                return None
            kept = obj.copy("K")
        elif (role := _role(cls)) == "shared" or (role == "function" and _importable(obj)):
            kept = obj
        elif role == "generator":
            kept = Slot.of(obj, len(self.generators))
            self.generators.append(obj)
        elif role == "display":
            kept = None
        else:
            return self.adopt(obj)
        self._alive.append(obj)
        self._beside.append(kept)
        index = self._index[id(obj)] = -len(self._beside)
        return index

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.ndarray:
            return self._as_view(obj) or NotImplemented
        if type(obj) is types.FunctionType:
            return self._reduce_function(obj)
        if type(obj) is types.CellType:
            try:
                return _cell, (), [obj.cell_contents], None, None, _fill_cell
            except ValueError:  # a variable that has no value yet
                return _cell, ()
        if type(obj) is types.MethodType:
            return types.MethodType, (obj.__func__, obj.__self__)
        if isinstance(obj, gym.Space):
            self.spaces.append(obj)
            return blank, (type(obj),), {**vars(obj), "_np_random": UNBORN}
        if isinstance(obj, gym.Env):  # held by another; EzPickle would lose its state
            return blank, (type(obj),), attributes(obj), None, None, _fill
        return NotImplemented

    def _as_view(self, array: np.ndarray) -> tuple[Any, ...] | None:
        """Keep `self.position = self.state[:2]` a view, which pickle and deepcopy do not."""
        base = array.base
        if base is None or array.dtype.hasobject:
            return None
        if type(base) is np.ndarray and base.flags.forc and array.size:
            offset = array.ctypes.data - base.ctypes.data
            return view, (base, offset, array.shape, array.strides, array.dtype)
        return next(filter(None, (engine.reduce(array) for engine in self.engines)), None)

    def _reduce_function(self, function: types.FunctionType) -> tuple[Any, ...]:
        # With its globals: a script's `lambda r: r - env.unwrapped.x` must read the clone's x.
        self.functions.append(function)
        source = function.__globals__
        namespace = self._namespaces.setdefault(
            id(source), {key: source.get(key) for key in ("__name__", "__package__")}
        )
        names = dict.fromkeys(path[0] for path in global_reads(function.__code__))
        used = {name: source[name] for name in names if name in source}
        state = used, function.__defaults__, function.__kwdefaults__, vars(function)
        arguments = function.__code__, namespace, None, None, function.__closure__
        return types.FunctionType, arguments, state, None, None, _fill_function


@lru_cache(maxsize=1024)
def _role(cls: type) -> str | None:
    if issubclass(cls, (*_IMMUTABLE, np.dtype, np.ufunc)) or cls.__module__.startswith("numba."):
        return "shared"
    if cls.__name__ == "cython_function_or_method":
        return "shared"
    if cls is types.FunctionType:
        return "function"
    if is_generator(cls):
        return "generator"
    # pygame's vectors, rectangles and sprites hold game state, not pixels.
    is_state = cls.__module__.startswith(("pygame.math", "pygame.rect", "pygame.sprite"))
    if cls.__module__.startswith(_DISPLAYS) and not is_state:
        return "display"
    return None


def _importable(function: types.FunctionType) -> bool:
    found: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function and function.__module__ != "__main__"


def blank(cls: type) -> Any:
    return object.__new__(cls)


def view(base: np.ndarray, offset: int, shape: Any, strides: Any, dtype: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, base.ravel("K").data, offset, strides)


def _fill(obj: Any, state: dict[str, Any]) -> None:
    vars(obj).update(state)


def _cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, contents: list[Any]) -> None:
    cell.cell_contents = contents[0]


def _fill_function(function: types.FunctionType, state: tuple[Any, ...]) -> None:
    used, function.__defaults__, function.__kwdefaults__, function.__dict__ = state
    function.__globals__.update(used)
