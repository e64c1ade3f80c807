"""Makes symbolic values of plain data that no step changes: numbers, arrays, lists and dicts."""

import copy
import functools
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Graph
from gpr2p_agents.models.traced.inputs import access
from gpr2p_agents.models.traced.inputs.reader import Accept, Read, Reading
from gpr2p_agents.models.traced.inputs.schemas import fits_float, is_plain_tuple
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import MAX_ELEMENTS
from gpr2p_agents.models.traced.symbolic.logs import holds_tallies

_LARGE = 200  # values in nested containers, above which one comparison replaces reading each
_LISTS, _DICTS = (list, deque, set), (dict, OrderedDict)


class Origin(NamedTuple):
    """Where a value was read from: the role and the location that its cells get."""

    role: sym.Role
    location: sym.Location | None

    @property
    def name(self) -> str:
        return self.location[1] if self.location else ""

    def cell(self, load: Callable[[], Any]) -> sym.Cell:
        role = sym.Role.SHARED if self.location is None else self.role
        return sym.Cell(load=load, role=role, location=self.location)


class DataMirror:
    def __init__(self, graph: Graph, env: Any, varying: frozenset[str]) -> None:
        self.graph, self._varying = graph, varying
        self.objects: list[Any] = [env]
        self.reads: list[Read] = []
        self.inputs: list[float] = []
        self.input_names: list[str] = []
        self._containers: dict[sym.Cell, Any] = {}  # the real one behind each cell

    def record(
        self, parent: int, fetch: Any, key: Any, accept: Accept, table: str | None = None
    ) -> int:
        """Record a read for `Reader` to repeat. Gives the place of its result in `objects`."""
        self.reads.append(Read(parent, fetch, key, accept, table))
        self.objects.append(fetch(self.objects[parent], key))
        return len(self.reads)

    def symbol(self, parent: int, fetch: Any, key: Any, origin: Origin) -> Any:
        """The symbolic value of `fetch(objects[parent], key)`."""
        real = fetch(self.objects[parent], key)
        record, cls = functools.partial(self.record, parent, fetch, key), type(real)
        if cls in sym.NUMBER_KINDS and fits_float(real):
            return self._number(real, record, origin)
        if cls in sym.NUMBER_KINDS or sym.is_constant(real) or isinstance(real, np.dtype | range):
            record(lambda value, _: type(value) is cls and value == real)
            return real
        if cls is frozenset and _count_plain(tuple(real)) is not None:
            members = frozenset(real)
            record(lambda value, _: type(value) is cls and value == members)
            return members
        if is_plain_tuple(real):
            return sym.tuple_like(real, self._contents(record(lambda x, _: type(x) is cls), origin))
        if cls is np.ndarray or cls in _LISTS or cls in _DICTS:
            return self._container(real, record, origin)
        if cls in (defaultdict, Counter) and origin.location and holds_tallies(real):
            return self._tally(real, record, origin)
        return self.symbol_of_object(real, record, origin)

    def symbol_of_object(self, real: Any, record: Callable[..., int], origin: Origin) -> Any:
        raise NotImplementedError

    def is_read_elsewhere(self, cell: sym.Cell) -> bool:
        """Whether the step reads the container behind an unread cell under another name."""
        real = self._containers.get(cell)
        if real is None:  # It is a row of a table, and which one is not known.
            return True
        others = (other for other, x in self._containers.items() if x is real)
        return any(other.initial is not sym.UNREAD for other in others)

    def _params(self, values: Any, kind: type, origin: Origin) -> tuple[slice, tuple[Any, ...]]:
        """Make params of these numbers. Gives their slice of the inputs, and their symbols."""
        if len(values) > MAX_ELEMENTS:
            raise UntraceableError(f"A table has over {MAX_ELEMENTS:,} numbers", "Use fewer")
        first, nodes = len(self.inputs), []
        for value in np.array(values, float):
            nodes.append(self.graph.node("param", detail=len(self.inputs), value=value))
            nodes[-1].varies = origin.name in self._varying
            self.inputs.append(value)
            self.input_names.append(origin.name)
        return slice(first, len(self.inputs)), tuple(sym.number(node, kind) for node in nodes)

    def _number(self, real: Any, record: Callable[..., int], origin: Origin) -> Any:
        cls = type(real)
        places, (symbol,) = self._params([real], cls, origin)

        def accept(value: Any, reading: Reading) -> bool:
            if type(value) is not cls or not (cls is float or fits_float(value)):
                return False
            reading.inputs[places.start] = value
            return True

        record(accept)
        return symbol

    def _container(self, real: Any, record: Callable[..., int], origin: Origin) -> Any:
        """Its contents are read only if the step needs them."""
        cls = type(real)

        def outline(value: Any) -> Any:
            is_array = cls is np.ndarray
            return (value.shape, value.dtype) if is_array else getattr(value, "maxlen", None)

        def accept(value: Any, reading: Reading) -> bool:
            reading.mutables.append((origin.location or (0, ""), value))
            return type(value) is cls and outline(value) == expected

        expected, place = outline(real), record(accept)
        if cls is np.ndarray:
            if real.size > MAX_ELEMENTS:
                return sym.Opaque(f"An array of over {MAX_ELEMENTS:,} elements")
            cell = origin.cell(functools.partial(self._elements, place, origin))
            return sym.Array(cell, np.arange(real.size).reshape(real.shape), real.dtype)
        cell = origin.cell(functools.partial(self._contents, place, origin))
        self._containers[cell] = real
        return sym.Dict(cell, cls) if cls in _DICTS else sym.List(cell, cls, expected)

    def _tally(self, real: Any, record: Callable[..., int], origin: Origin) -> sym.Tally:
        cls, factory = type(real), getattr(real, "default_factory", int)

        def accept(value: Any, reading: Reading) -> bool:
            is_same = type(value) is cls and getattr(value, "default_factory", int) is factory
            if is_same and factory is list:
                reading.logs += value.values()
            return is_same and holds_tallies(value)

        record(accept)
        cell = sym.Cell(role=sym.Role.TALLY, location=origin.location)
        return sym.Tally(f"The {cls.__name__} `{origin.name}`", cell, holds_lists=factory is list)

    def _elements(self, place: int, origin: Origin) -> tuple[Any, ...]:
        real = self.objects[place]
        if real.dtype.kind in "SU":
            text = real.tobytes()
            self.record(place, access.itself, None, lambda value, _: value.tobytes() == text)
            return tuple(real.flat)
        if real.dtype.type not in sym.NUMBER_KINDS or not fits_float(real):
            raise UntraceableError(f"An array of {real.dtype} is not covered", "Use float64")
        places, symbols = self._params(real.ravel(), real.dtype.type, origin)

        def accept(value: Any, reading: Reading) -> bool:
            reading.inputs[places] = value.ravel()
            return fits_float(value)

        self.record(place, access.itself, None, accept)
        return symbols

    def _contents(self, place: int, origin: Origin) -> Any:
        if type(self.objects[place]) is set:
            place = self.record(place, access.members, None, lambda value, _: True)
        real = self.objects[place]
        record, size = functools.partial(self.record, place, access.itself, None), len(real)
        kinds = set() if type(real) in _DICTS else set(map(type, real))
        if len(kinds) == 1 and kinds <= sym.NUMBER_KINDS and all(map(fits_float, real)):
            return self._row(real, record, origin)
        if (_count_plain(real) or 0) > _LARGE and origin.name not in self._varying:
            saved = copy.deepcopy(real)
            record(lambda value, _: _is_equal(value, saved), origin.name)
            return _constant_contents(real, origin)
        if type(real) in _DICTS:
            keys = list(real)
            if _count_plain(tuple(keys)) is None:
                raise UntraceableError("A dict has objects as keys", "Use numbers or strings")
            record(lambda value, _: list(value) == keys)
            return {key: self.symbol(place, access.item, key, origin) for key in keys}
        record(lambda value, _: len(value) == size)
        return tuple(self.symbol(place, access.item, k, origin) for k in range(size))

    def _row(self, real: Any, record: Callable[..., int], origin: Origin) -> tuple[Any, ...]:
        """A sequence of numbers of one type, which is read in one go."""
        kind, size = type(real[0]), len(real)
        places, symbols = self._params(real, kind, origin)

        def accept(value: Any, reading: Reading) -> bool:
            if len(value) != size or set(map(type, value)) != {kind}:
                return False
            reading.inputs[places] = value
            return kind is float or (fits_float(max(value)) and fits_float(min(value)))

        record(accept)
        return symbols


def _count_plain(value: Any, depth: int = 0) -> int | None:
    """The numbers and constants in nested containers; None if there is anything else."""
    if type(value) in sym.NUMBER_KINDS or sym.is_constant(value):
        return 1
    if depth > 8 or type(value) not in (tuple, list, dict):
        return None
    total = 0
    for part in (*value, *value.values()) if type(value) is dict else value:
        if (count := _count_plain(part, depth + 1)) is None:
            return None
        total += count
    if total > MAX_ELEMENTS:
        raise UntraceableError(f"A table has over {MAX_ELEMENTS:,} values", "Use fewer")
    return total


def _is_equal(value: Any, saved: Any) -> bool:
    try:
        return bool(value == saved)
    except ValueError:  # It now holds an array.
        return False


def _constant_contents(real: Any, origin: Origin) -> Any:
    def symbol(part: Any) -> Any:
        if type(part) in (list, dict):
            cell = origin.cell(functools.partial(_constant_contents, part, origin))
            return sym.List(cell) if type(part) is list else sym.Dict(cell)
        return _constant_contents(part, origin) if type(part) is tuple else part

    if type(real) is dict:
        return {key: symbol(part) for key, part in real.items()}
    return tuple(map(symbol, real))
