"""Finds where two objects differ by looking at them, and not at their pickles."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.layers import attributes
from gpr2p_agents.models.clone.members import ATOMS, CONTAINERS, fields_of, role_of
from gpr2p_agents.models.clone.rows import StandIn
from gpr2p_agents.models.clone.tables import MIN_BYTES, Table

ROUNDING = 1e-9  # Sums over a set differ by this little, since their order does.
_NUMBERS = (int, float, complex, np.number, np.bool_, np.ndarray)

_Path = tuple[Any, str, Any]  # the path to the owner, how the key is written, and the key


class Difference(NamedTuple):
    path: str
    in_numbers: bool  # and not in a type, a length or a text


def differs(a: Any, b: Any) -> bool:
    return next(differences({"": a}, {"": b}), None) is not None


def differences(
    real: dict[str, Any], clone: dict[str, Any], skip: Callable[[Any], bool] = lambda _: False
) -> Iterator[Difference]:
    """Compares named values, nearest first. `skip` picks objects of `real` to be passed over."""
    waiting: deque[tuple[Any, Any, _Path]] = deque(
        (value, clone.get(name), (None, "{}", name)) for name, value in real.items()
    )
    seen: set[int] = set()
    alive = []  # an id is unique only while its object lives
    while waiting:
        a, b, path = waiting.popleft()
        cls = type(a)
        if a is b or _is_lent(b):
            continue
        if isinstance(a, _NUMBERS) and isinstance(b, _NUMBERS):
            if not _close(a, b):
                yield Difference(_spell(path), in_numbers=True)
            elif hasattr(a, "__dict__") and id(a) not in seen:  # a subclass, with more to it
                seen.add(id(a))
                waiting += _attribute_pairs(a, b, path)
        elif cls in ATOMS or cls is bytes:
            if cls is not type(b) or a != b:
                yield Difference(_spell(path), in_numbers=False)
        elif not (id(a) in seen or role_of(cls) or skip(a)):
            seen.add(id(a))
            alive.append(a)
            inner = _pairs(a, b, path)
            if inner is None:
                yield Difference(_spell(path), in_numbers=False)
            else:
                waiting += inner


def _is_lent(value: Any) -> bool:
    is_table = type(value) is np.ndarray and type(value.base) is Table
    return is_table or issubclass(type(value), StandIn)


def _close(a: Any, b: Any) -> bool:
    if type(a) in ATOMS and type(b) in ATOMS and a == b:
        return True
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape:
        return False
    is_large = a.nbytes >= MIN_BYTES
    if is_large and (a.ctypes.data, a.strides) == (b.ctypes.data, b.strides):  # a view of a table
        return True
    if a.dtype.kind not in "fc" or b.dtype.kind not in "fc":
        return a.dtype.hasobject or a.tobytes() == b.tobytes() or np.array_equal(a, b)
    return a.tobytes() == b.tobytes() or np.allclose(a, b, ROUNDING, ROUNDING, equal_nan=True)


def _pairs(a: Any, b: Any, path: _Path) -> list[tuple[Any, Any, _Path]] | None:
    """The members that belong together. None if the two differ in form."""
    if not isinstance(b, type(a)) and not (isinstance(a, dict) and isinstance(b, dict)):
        return None
    if isinstance(a, dict | list | tuple | deque | set | frozenset) and len(a) != len(b):
        return None
    pairs = [] if type(a) in CONTAINERS else _attribute_pairs(a, b, path)
    if isinstance(a, list | tuple | deque):
        both = enumerate(zip(a, b, strict=True))
        pairs += [(x, y, (path, "[{}]", i)) for i, (x, y) in both if x is not y]
    elif isinstance(a, dict):
        # Keys that are objects are copies themselves, and go by their order.
        partners = map(b.get, a) if a.keys() == b.keys() else b.values()
        items = zip(a.items(), partners, strict=True)
        pairs += [(x, y, (path, "[{!r}]", key)) for (key, x), y in items if x is not y]
    return pairs


def _attribute_pairs(a: Any, b: Any, path: _Path) -> list[tuple[Any, Any, _Path]]:
    ours, theirs = _attributes(a), _attributes(b)
    return [(x, theirs.get(name), (path, ".{}", name)) for name, x in ours.items()]


def _attributes(obj: Any) -> dict[str, Any]:
    return attributes(obj) if isinstance(obj, gym.Env) else fields_of(obj)


def _spell(path: _Path | None) -> str:
    if path is None:
        return ""
    owner, form, key = path
    return _spell(owner) + form.format(key)
