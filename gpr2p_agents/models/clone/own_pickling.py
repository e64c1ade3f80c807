"""Copies objects whose class defines its own pickling, or a finalizer.

A class's own pickling is written for files, and may leave out what a step needs: `EzPickle` keeps
only the constructor's arguments. So such an object is copied attribute by attribute. Only where it
holds something that cannot be, such as a lock or a connection, does its own pickling build the
copy, and the other attributes are then laid over that.

An object with a `__del__` may free there what it only names, such as a server by its number. Its
copy names the same thing, so the copy's `__del__` does nothing.
"""

import sys
import threading
from collections.abc import Callable
from typing import Any

from gpr2p_agents.models.clone.classes import per_class
from gpr2p_agents.models.clone.differences import differs
from gpr2p_agents.models.clone.engines.base import Recipe
from gpr2p_agents.models.clone.members import is_only_attributes, is_python, picklers_of

_FAITHFUL = frozenset(
    {*sys.stdlib_module_names, "numpy", "scipy", "pandas", "torch", "gpr2p_agents"}
)
_MAX_REMEMBERED = 4096

Copier = Callable[[Any], Any]

# By class and attribute types: the attributes that only the class's own pickling can rebuild, or
# None if that pickling is to copy the whole object.
_own_attributes: dict[Any, frozenset[str] | None] = {}
_examining = threading.RLock()
_under_examination: set[type] = set()


@per_class
def pickles_unreliably(cls: type) -> bool:
    if not is_only_attributes(cls):
        return False
    if hasattr(cls, "__del__"):
        return not picklers_of(cls)  # If it pickles itself, its copies are its own to free.
    return any(base.__module__.partition(".")[0] not in _FAITHFUL for base in picklers_of(cls))


@per_class
def forwards(cls: type) -> bool:
    """Whether pickle would call its `__getattr__` on an empty object, where most recurse."""
    is_special = picklers_of(cls) or hasattr(cls, "__del__")
    return hasattr(cls, "__getattr__") and is_python(cls) and not is_special


def without_lookups(obj: Any) -> Recipe:
    return blank, (type(obj),), object.__getstate__(obj), None, None, _fill_with_slots


def _fill_with_slots(obj: Any, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        fill(obj, attributes)
    for name, value in slots.items():
        object.__setattr__(obj, name, value)


def recipe(obj: Any, copier: Copier) -> Recipe | None:
    """How to copy an object that `pickles_unreliably`. None leaves it to its own pickling."""
    cls, attributes = type(obj), vars(obj)
    if hasattr(cls, "__del__"):
        return *empty(cls), attributes, None, None, fill
    own = _find_own(obj, copier)
    if own is None:
        return None
    if not own:
        return blank, (cls,), attributes, None, None, fill
    build, arguments, *rest = obj.__reduce_ex__(4)
    state = rest[0] if rest else None
    others = {name: value for name, value in attributes.items() if name not in own}
    return build, arguments, (state, others), None, None, _set_then_fill


def _find_own(obj: Any, copier: Copier) -> frozenset[str] | None:
    cls = type(obj)
    kind = (cls, *vars(obj), *map(type, vars(obj).values()))
    with _examining:
        if cls in _under_examination:
            return None
        if kind not in _own_attributes:
            if len(_own_attributes) > _MAX_REMEMBERED:
                _own_attributes.clear()
            _under_examination.add(cls)
            try:
                _own_attributes[kind] = _examine(obj, copier)
            finally:
                _under_examination.remove(cls)
        return _own_attributes[kind]


def _examine(obj: Any, copier: Copier) -> frozenset[str] | None:
    """The attributes that only the class's own pickling can rebuild, found by trial copies."""
    try:
        first, second = copier(obj), copier(obj)
    except Exception:
        return None
    if first is second or type(first) is not type(obj):  # a singleton, or a name for something
        return None
    own = set()
    for name, value in vars(obj).items():
        # What differs between two copies is made anew for each, such as a connection's id.
        if differs(vars(first).get(name), vars(second).get(name)):
            own.add(name)
            continue
        try:
            if _is_foreign_view(value):
                own.add(name)
            else:
                copier(value)
        except Exception:
            own.add(name)
    return frozenset(own)


def _is_foreign_view(value: Any) -> bool:
    """Whether it is an array in memory that NumPy does not own, which a copy would lose."""
    while hasattr(type(value), "__array_interface__") and getattr(value, "base", None) is not None:
        value = value.base
        if not hasattr(type(value), "__array_interface__"):
            return True
    return False


def empty(cls: type) -> Recipe:
    """How to make an object with no attributes, and with any `__del__` disabled."""
    if hasattr(cls, "__del__"):
        return _blank_without_finalizer, (original_class(cls),)
    return blank, (cls,)


def original_class(cls: type) -> type:
    return vars(cls).get("_class_with_finalizer", cls)


def blank(cls: type) -> Any:
    return object.__new__(cls)


def fill(obj: Any, attributes: dict[str, Any]) -> None:
    vars(obj).update(attributes)


def _set_then_fill(obj: Any, both: tuple[Any, dict[str, Any]]) -> None:
    state, others = both
    if state is not None and hasattr(type(obj), "__setstate__"):
        obj.__setstate__(state)
    elif state is not None:
        fill(obj, state)
    fill(obj, others)


def _blank_without_finalizer(cls: type) -> Any:
    return blank(_without_finalizer(cls))


@per_class
def _without_finalizer(cls: type) -> type:
    namespace: dict[str, Any] = {"__del__": lambda _: None, "__module__": cls.__module__}
    namespace["_class_with_finalizer"] = cls
    # Not through its metaclass, which may register the class or add to it.
    return type.__new__(type(cls), cls.__name__, (cls,), namespace)
