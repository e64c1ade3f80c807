"""How a value that changes from step to step is laid out as numbers."""

import enum
import math
from collections import OrderedDict, deque
from collections.abc import Iterator, Sequence
from types import BuiltinFunctionType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpr2p_agents.models.clone.members import fields_of, is_named_tuple
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.symbolic import values as sym

MAX_LAYOUTS = 64
_MAX_DEPTH = 8
_PLAIN_DATA = "Keep the state in numbers, arrays, and lists or dicts of a fixed size"


class Category(enum.Enum):
    NUMBER = enum.auto()
    ARRAY = enum.auto()
    CONSTANT = enum.auto()
    TUPLE = enum.auto()
    LIST = enum.auto()
    DICT = enum.auto()
    OBJECT = enum.auto()


class Layout(NamedTuple):
    """The outermost level of a value, without its numbers."""

    category: Category
    cls: type  # of an array: its elements'
    detail: Any = None  # an array's shape, a constant, a deque's maxlen, keys or attributes' names
    n_parts: int = 0

    @property
    def n_numbers(self) -> int:
        if self.category is Category.ARRAY:
            return math.prod(self.detail)
        return int(self.category is Category.NUMBER)


class Schema:
    """All the layouts that one value takes: None at first and a float later, say.

    It is a tagged union: the layouts share one run of numbers, and if there are several, a number
    in front says which one holds.
    """

    def __init__(self, depth: int = 0) -> None:
        if depth > _MAX_DEPTH:
            raise UntraceableError("The state is nested too deeply", _PLAIN_DATA)
        self._depth = depth
        self.layouts: dict[Layout, list[Schema]] = {}

    @property
    def has_tag(self) -> bool:
        return len(self.layouts) > 1

    @property
    def size(self) -> int:
        sizes = (
            x.n_numbers + sum(part.size for part in parts) for x, parts in self.layouts.items()
        )
        return self.has_tag + max(sizes, default=0)

    @property
    def n_layouts(self) -> int:
        """Counts those of nested parts too."""
        return sum(1 + sum(part.n_layouts for part in parts) for parts in self.layouts.values())

    def tag_of(self, layout: Layout) -> int:
        return list(self.layouts).index(layout)

    def widen(self, layout: Layout) -> list["Schema"]:
        """Add the layout if it is new. Gives the schemas of its parts."""
        if layout not in self.layouts:
            if len(self.layouts) >= MAX_LAYOUTS:
                raise UntraceableError("The state keeps changing its structure", _PLAIN_DATA)
            self.layouts[layout] = [Schema(self._depth + 1) for _ in range(layout.n_parts)]
        return self.layouts[layout]

    def widen_for_real(self, value: Any) -> None:
        layout, parts = take_apart(value)
        if layout is None:
            raise UntraceableError(f"The state holds a `{type(value).__name__}`", _PLAIN_DATA)
        for schema, part in zip(self.widen(layout), parts, strict=True):
            schema.widen_for_real(part)

    def flatten(self, value: Any, numbers: list[float], mutables: list[Any]) -> bool:
        """Append a real value's numbers and its mutable parts. False if it does not fit."""
        layout, parts = take_apart(value)
        if layout not in self.layouts:
            return False
        end = len(numbers) + self.size
        if self.has_tag:
            numbers.append(self.tag_of(layout))
        if layout.category is Category.NUMBER:
            numbers.append(float(value))
        elif layout.category is Category.ARRAY:
            numbers += value.ravel().tolist()
        if layout.category in (Category.ARRAY, Category.LIST, Category.DICT, Category.OBJECT):
            mutables.append(value)
        for schema, part in zip(self.layouts[layout], parts, strict=True):
            if not schema.flatten(part, numbers, mutables):
                return False
        numbers += [0.0] * (end - len(numbers))
        return True

    def rebuild(self, numbers: Sequence[float]) -> Any:
        """The real observation that some numbers stand for."""
        layout = list(self.layouts)[int(numbers[0]) if self.has_tag else 0]
        numbers = numbers[self.has_tag :]
        parts = [schema.rebuild(share) for schema, share in self.slices(layout, numbers)]
        if layout.category is Category.NUMBER:
            return layout.cls(numbers[0])
        if layout.category is Category.ARRAY:
            return np.array(numbers[: layout.n_numbers]).astype(layout.cls).reshape(layout.detail)
        if layout.category is Category.DICT:
            return layout.cls(zip(layout.detail, parts, strict=True))
        if layout.category is Category.TUPLE:
            return tuple.__new__(layout.cls, parts)
        return layout.detail if layout.category is Category.CONSTANT else parts

    def slices(self, layout: Layout, numbers: Sequence[Any]) -> Iterator[tuple["Schema", Any]]:
        """Each part's schema, with the rest of the numbers from where that part begins."""
        for schema in self.layouts[layout]:
            yield schema, numbers
            numbers = numbers[schema.size :]


def take_apart(value: Any) -> tuple[Layout | None, Sequence[Any]]:
    """The layout and the parts of a real value; no layout if it is not plain data."""
    cls = type(value)
    if cls in sym.NUMBER_KINDS:
        return (Layout(Category.NUMBER, cls) if fits_float(value) else None), ()
    if cls is np.ndarray:
        fits = value.dtype.type in sym.NUMBER_KINDS and fits_float(value)
        return (Layout(Category.ARRAY, value.dtype.type, value.shape) if fits else None), ()
    if sym.is_constant(value):
        return Layout(Category.CONSTANT, cls, value), ()
    if is_plain_tuple(value):
        return Layout(Category.TUPLE, cls, None, len(value)), value
    if cls in (list, deque, set):
        return Layout(Category.LIST, cls, getattr(value, "maxlen", None), len(value)), list(value)
    if cls in (dict, OrderedDict):
        return Layout(Category.DICT, cls, tuple(value), len(value)), list(value.values())
    if is_record(cls):
        fields = dict(sorted(fields_of(value).items()))
        return Layout(Category.OBJECT, cls, tuple(fields), len(fields)), list(fields.values())
    return None, ()


def fits_float(value: Any) -> bool:
    """False for integers that a float64 would round."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "iu" or value.itemsize < 8 or not value.size:
            return True
        return fits_float(value.min()) and fits_float(value.max())
    return not isinstance(value, int | np.integer) or abs(int(value)) < sym.MAX_EXACT_INT


def is_plain_tuple(value: Any) -> bool:
    return type(value) is tuple or is_named_tuple(value)


def is_record(cls: type) -> bool:
    """Whether an instance can be carried in the state as the values of its attributes."""
    has_fields = bool(cls.__dictoffset__) or hasattr(cls, "__slots__")
    return is_plain_class(cls) and has_fields and not issubclass(cls, gym.Env)


def is_plain_class(cls: type) -> bool:
    """Whether all that an instance holds is in its `__dict__` and its slots."""
    is_native = issubclass(cls, BuiltinFunctionType)
    return cls is SimpleNamespace or (cls.__new__ is object.__new__ and not is_native)
