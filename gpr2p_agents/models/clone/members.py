"""What Python objects hold, and what kind of thing each is to a clone."""

import datetime
import decimal
import enum
import fractions
import pathlib
import types
import uuid
from collections import deque
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.classes import loaded_class, per_class
from gpr2p_agents.models.clone.engines import engine_for
from gpr2p_agents.models.clone.engines.base import Shared
from gpr2p_agents.models.clone.generators import is_generator

ATOMS = frozenset({type(None), bool, int, float, complex, str})
CONTAINERS = frozenset({list, tuple, dict, set})
_IMMUTABLE = (type, types.ModuleType, types.CodeType, bytes, enum.Enum, np.number, np.bool_)
_VALUES = (  # immutable too, and common in the rows of a log
    *(datetime.date, datetime.time, datetime.timedelta, np.datetime64),
    *(decimal.Decimal, fractions.Fraction, range, np.str_, pathlib.PurePath, uuid.UUID),
)
_DISPLAYS = ("pygame", "matplotlib", "glfw", "gymnasium.envs.mujoco.mujoco_rendering")
_PICKLING = ("__reduce_ex__", "__reduce__", "__getstate__", "__setstate__", "__getnewargs__")
_HEAP_TYPE = 1 << 9  # Py_TPFLAGS_HEAPTYPE: the class is not built in
_MAX_FROZEN = 256
_frozen: dict[int, Any] = {}  # by id, so that each is looked through once


class _Plain:
    pass


class Role(enum.Enum):
    SHARED = "never changes, so clones refer to the very object"
    FUNCTION = "is shared if it can be imported, and else copied with its variables"
    GENERATOR = "is replaced by one of the clone's own"
    DISPLAY = "is None in a clone"


@per_class
def role_of(cls: type) -> Role | None:
    """None for a class whose objects are simply copied."""
    module = cls.__module__ or ""
    if issubclass(cls, (*_IMMUTABLE, np.dtype, np.ufunc, Shared)) or module.startswith("numba."):
        return Role.SHARED
    if cls is object or cls.__name__ == "cython_function_or_method":  # The first is a sentinel.
        return Role.SHARED
    if cls is types.FunctionType:
        return Role.FUNCTION
    if is_generator(cls):
        return Role.GENERATOR
    # pygame's vectors, rectangles and sprites hold game state, not pixels.
    is_state = module.startswith(("pygame.math", "pygame.rect", "pygame.sprite"))
    return Role.DISPLAY if module.startswith(_DISPLAYS) and not is_state else None


@per_class
def picklers_of(cls: type) -> tuple[type, ...]:
    """Those of the class and its bases that define a pickling method."""
    return tuple(base for base in cls.__mro__[:-1] if any(x in vars(base) for x in _PICKLING))


def is_python(cls: type) -> bool:
    """Whether it and its bases keep nothing but attributes and slots."""
    bases = cls.__mro__[:-1]
    return cls.__new__ is object.__new__ and all(base.__flags__ & _HEAP_TYPE for base in bases)


@per_class
def is_only_attributes(cls: type) -> bool:
    """Whether `vars(obj)` is all there is to its objects."""
    is_on_heap = all(base.__flags__ & _HEAP_TYPE for base in cls.__mro__[:-1])
    has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
    is_plain = cls.__basicsize__ == _Plain.__basicsize__ and cls.__dictoffset__ != 0
    return is_on_heap and is_plain and not has_slots


def members(value: Any) -> Iterator[tuple[str, Any]]:
    """The items or attributes of a value, each with the Python that selects it."""
    if isinstance(value, dict):
        yield from ((f"[{key!r}]", x) for key, x in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"[{i}]", x) for i, x in enumerate(value))
    else:
        yield from ((f".{name}", x) for name, x in getattr(value, "__dict__", {}).items())


def reachable(start: Any) -> Iterator[Any]:
    """The objects inside `start`, nearest first."""
    waiting, seen = deque([start]), {id(start)}
    while waiting:
        for _, member in members(waiting.popleft()):
            if type(member) not in ATOMS and not role_of(type(member)) and id(member) not in seen:
                seen.add(id(member))
                waiting.append(member)
                yield member


def mutables_in(value: Any) -> dict[int, Any] | None:
    """By id, all that can change inside plain data. None if the value is not plain data."""
    found: dict[int, Any] = {}
    waiting = [value]
    while waiting:
        item = waiting.pop()
        cls = type(item)
        if cls in ATOMS or _is_immutable(cls) or id(item) in found:
            continue
        if not isinstance(item, tuple | frozenset):
            found[id(item)] = item
        if cls is np.ndarray and not item.dtype.hasobject:
            waiting.append(item.base)
        elif cls is dict:
            waiting += [*item, *item.values()]
        elif cls in CONTAINERS or cls is frozenset or is_named_tuple(item):
            waiting += item
        elif _is_record(cls):
            waiting += fields_of(item).values()
        else:
            return None
    return found


def is_frozen(collection: Any) -> bool:
    """Whether it is a tuple or a frozen set with nothing inside that can change."""
    if _frozen.get(id(collection)) is collection:
        return True
    if type(collection) not in (tuple, frozenset) or mutables_in(tuple(collection)) != {}:
        return False
    if len(_frozen) >= _MAX_FROZEN:
        _frozen.clear()
    _frozen[id(collection)] = collection
    return True


def same(obj: Any) -> Any:
    """The identity, with which `__reduce__` can unpickle as another object."""
    return obj


def fields_of(obj: Any) -> dict[str, Any]:
    """Its attributes, and those of its slots that are set."""
    slots = {name: getattr(obj, name) for name in _slots_of(type(obj)) if hasattr(obj, name)}
    return slots | getattr(obj, "__dict__", {})


@per_class
def _slots_of(cls: type) -> tuple[str, ...]:
    declared = (vars(base) for base in cls.__mro__ if "__slots__" in vars(base))
    members = (item for namespace in declared for item in namespace.items())
    return tuple(name for name, x in members if isinstance(x, types.MemberDescriptorType))


def is_named_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


@per_class
def _is_immutable(cls: type) -> bool:
    period = loaded_class("pandas", "Period")
    return role_of(cls) is Role.SHARED or issubclass(cls, (*_VALUES, period))


@per_class
def _is_record(cls: type) -> bool:
    """Whether a plain copy of its fields is a true copy of one of its objects."""
    if cls is types.SimpleNamespace:
        return True
    is_special = issubclass(cls, gym.Env | gym.Space) or role_of(cls) or engine_for(cls)
    # A frozen dataclass with slots is given pickling methods, which copy just its fields.
    is_generated = getattr(cls.__getstate__, "__module__", None) == "dataclasses"
    is_custom = (picklers_of(cls) and not is_generated) or hasattr(cls, "__del__")
    is_plain = is_only_attributes(cls) or (is_python(cls) and bool(_slots_of(cls)))
    return is_plain and not is_special and not is_custom
