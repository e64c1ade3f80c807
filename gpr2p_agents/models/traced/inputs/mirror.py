"""Makes a symbolic value of each real object that a step reads, and records how to read it again.

Numbers become params, which are read anew at each decision. All else becomes a check.
"""

import functools
import math
import random
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.clone.generators import is_global
from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Graph
from gpr2p_agents.models.traced.inputs import access, state
from gpr2p_agents.models.traced.inputs.data import DataMirror, Origin
from gpr2p_agents.models.traced.inputs.reader import Reading
from gpr2p_agents.models.traced.inputs.schemas import Schema, is_plain_class
from gpr2p_agents.models.traced.rules import PURE, RULES
from gpr2p_agents.models.traced.rules.draws import method_of
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.logs import Tail

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LIBRARY_TYPES = (
    type,
    types.ModuleType,
    types.WrapperDescriptorType,
    types.MethodDescriptorType,
    types.MemberDescriptorType,
    np.ufunc,
    type(np.sum),
)
_SINGLE_DISPATCH = functools.singledispatch(print).__code__  # type: ignore[attr-defined]
_SHARED = Origin(sym.Role.SHARED, None)


@dataclass
class Findings:
    """What one pass over a step leaves to the next."""

    allows_logs: bool
    varying: frozenset[str]  # attributes whose numbers have changed between decisions
    schemas: dict[sym.Location, Schema] = field(default_factory=dict)  # of the state
    logs: set[sym.Location] = field(default_factory=set)  # lists that are only appended to
    tails: dict[sym.Location, int] = field(default_factory=dict)  # how many last items are state
    mask_size: int = 0


class Mirror(DataMirror):
    def __init__(self, graph: Graph, env: Any, findings: Findings) -> None:
        super().__init__(graph, env, findings.varying)
        self._schemas, self._logs, self._tails = findings.schemas, findings.logs, findings.tails
        self._symbols: dict[int, tuple[int, Any]] = {}  # by id: the place and the symbolic value
        self._members: dict[Any, Any] = {}
        self.attributes: dict[sym.Location, tuple[sym.Cell, Any]] = {}  # with the real value
        self.draws_globally = False
        self.first_rows, self.state_size = {}, 0
        for location, schema in findings.schemas.items():
            self.first_rows[location] = self.state_size
            self.state_size += schema.size
        self.env = self.symbol(0, access.itself, None, Origin(sym.Role.PARAM, None))

    def class_attribute(self, cls: type, name: str, after: type | None) -> Any:
        return self._member(access.class_member, (cls, name, after))

    def module_attribute(self, module: Any, name: str) -> Any:
        if module in (math, np) and type(value := getattr(module, name, None)) is float:
            return value
        return self._member(access.module_member, (module, name))

    def _member(self, fetch: Any, key: Any, parent: int = 0, origin: Origin = _SHARED) -> Any:
        if (parent, fetch, key) not in self._members:
            self._members[parent, fetch, key] = self.symbol(parent, fetch, key, origin)
        return self._members[parent, fetch, key]

    def symbol_of_object(self, real: Any, record: Callable[..., int], origin: Origin) -> Any:
        cls = type(real)

        def is_same_type(value: Any, _: Reading) -> bool:
            return type(value) is cls

        def parts(*names: str) -> list[Any]:
            place = record(is_same_type)
            return [self.symbol(place, getattr, name, origin) for name in names]

        if isinstance(real, _LIBRARY_TYPES) or (callable(real) and _has_rule(real)):
            record(lambda value, _: value is real)
            return real
        if isinstance(real, _GENERATORS):
            return self._generator(real, record(is_same_type), origin)
        if isinstance(_owner_of(real), _GENERATORS):
            name = real.__name__
            place = record(lambda value, _: type(value) is cls and value.__name__ == name)
            generator = self.symbol(place, getattr, "__self__", origin)
            return method_of(generator, name) if type(generator) is sym.Random else generator
        if cls is types.FunctionType and real.__code__ is _SINGLE_DISPATCH:
            return self._dispatcher(record(lambda value, _: value is real))
        if cls is types.FunctionType:
            return self._function(real, record, origin)
        if cls is types.MethodType:
            function, instance = parts("__func__", "__self__")
            return sym.Bound(function, (instance,))
        if cls is functools.partial:
            function, arguments, keywords = parts("func", "args", "keywords")
            return sym.Bound(function, arguments, keywords.cell.load())
        if cls is property:
            return sym.Descriptor(cls, *parts("fget", "fset"))
        if cls is functools.cached_property:
            return sym.Descriptor(cls, *parts("func"))
        if cls in (staticmethod, classmethod):
            return sym.Descriptor(cls, *parts("__func__"))
        if is_plain_class(cls):
            return self._instance(real, record, origin)
        record(is_same_type)
        is_function = isinstance(real, types.BuiltinFunctionType)
        return sym.Opaque(f"`{real.__name__}`" if is_function else f"A `{cls.__name__}`")

    def _generator(self, real: Any, place: int, origin: Origin) -> Any:
        cls = next(cls for cls in _GENERATORS if isinstance(real, cls))
        if type(real) is not cls or (origin.role is sym.Role.SHARED and not is_global(real)):
            return sym.Opaque("A generator that is not the env's own")
        self.draws_globally |= is_global(real)
        return sym.Random(cls, place)

    def _dispatcher(self, place: int) -> sym.Rule:
        """Of a `functools.singledispatch` function, such as Gymnasium's `flatten`."""

        def dispatch(machine: Any, first: Any, *others: Any, **keywords: Any) -> Any:
            function = self._member(access.dispatched, machine.call(type, first), place)
            return machine.call(function, first, *others, **keywords)

        return sym.Rule(dispatch)

    def _function(self, real: Any, record: Callable[..., int], origin: Origin) -> sym.Function:
        code = real.__code__

        def accept(value: Any, _: Reading) -> bool:
            is_function = type(value) is types.FunctionType
            return is_function and (value.__code__ is code or value.__code__ == code)

        place = record(accept)
        defaults = {}
        if real.__defaults__ or real.__kwdefaults__:
            defaults = self.symbol(place, access.defaults, None, origin).cell.load()

        def outer_value(name: str) -> Any:
            if name in code.co_freevars:
                position = code.co_freevars.index(name)
                return self._member(access.free_variable, position, place, origin)
            return self._member(access.global_variable, name, place)

        return sym.Function(code, code.co_filename, _OuterNames(outer_value), defaults)

    def _instance(self, real: Any, record: Callable[..., int], origin: Origin) -> sym.Instance:
        cls = type(real)
        if id(real) in self._symbols:
            first, symbol = self._symbols[id(real)]
            record(lambda value, reading: value is reading.objects[first])
            return symbol

        def accept(value: Any, reading: Reading) -> bool:
            reading.mutables.append((None, value))
            return type(value) is cls

        place = record(accept)
        new_cell = functools.partial(self._attribute, place, origin.role)
        symbol = sym.Instance(cls, new_cell, in_env=True)
        self._symbols[id(real)] = place, symbol
        return symbol

    def _attribute(self, place: int, role: sym.Role, name: str) -> sym.Cell:
        instance = self.objects[place]
        member = access.class_member(None, (type(instance), name, None))
        is_slot = isinstance(member, types.MemberDescriptorType)
        fetch: Any = access.slot if is_slot else access.own_attribute
        key = member if is_slot else name
        location = id(instance), name
        if role is sym.Role.SHARED:
            load_shared = functools.partial(self.symbol, place, fetch, key, _SHARED)
            return sym.Cell(load=load_shared, role=role)

        def load() -> Any:
            if location in self._schemas:
                return self._state(location, place, fetch, key)
            symbol = self.symbol(place, fetch, key, Origin(sym.Role.PARAM, location))
            is_log = location in self._logs
            return sym.Log(f"The growing `{name}`", symbol.cell) if is_log else symbol

        cell = sym.Cell(load=load, role=sym.Role.ATTRIBUTE, location=location)
        self.attributes[location] = cell, fetch(instance, key)
        return cell

    def _state(self, location: sym.Location, parent: int, fetch: Any, key: Any) -> Any:
        schema, first = self._schemas[location], self.first_rows[location]
        end, tail_size = first + schema.size, self._tails.get(location)

        def accept(value: Any, reading: Reading) -> bool:
            numbers: list[float] = []
            mutables: list[Any] = []
            if tail_size is not None and type(value) is list:
                mutables.append(value)
                value = Tail(value, tail_size)
            if not schema.flatten(value, numbers, mutables):
                return False
            reading.state[first:end] = numbers
            reading.mutables += [(location, mutable) for mutable in mutables]
            return True

        self.record(parent, fetch, key, accept)
        rows = [self.graph.node("row", detail=row) for row in range(first, end)]
        return state.load(schema, rows, location)


class _OuterNames(NamedTuple):
    """The closure and the globals of a real function."""

    get: Callable[[str], Any]

    def set(self, name: str, value: Any) -> None:
        raise UntraceableError(
            f"The step sets `{name}`, which is outside the env",
            "Keep it in an attribute of the env",
        )


def _has_rule(function: Any) -> bool:
    is_hashable = isinstance(function, types.FunctionType | types.BuiltinFunctionType)
    return is_hashable and (function in RULES or function in PURE)


def _owner_of(method: Any) -> Any:
    is_method = isinstance(method, types.MethodType | types.BuiltinMethodType)
    return method.__self__ if is_method else None
