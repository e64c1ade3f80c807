"""Gives each real object that a step reads a symbolic twin, and records how to read it again.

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
from gpr2p_agents.models.traced.inputs.forms import Form, is_plain_class
from gpr2p_agents.models.traced.inputs.reader import Reading
from gpr2p_agents.models.traced.rules import PURE, RULES
from gpr2p_agents.models.traced.rules.draws import method_of
from gpr2p_agents.models.traced.symbolic.logs import Tail
from gpr2p_agents.models.traced.symbolic.values import (
    Bound,
    Cell,
    Descriptor,
    Function,
    Instance,
    Location,
    Log,
    Opaque,
    Random,
    Role,
    Rule,
)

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
_SHARED = Origin(Role.SHARED, None)


@dataclass
class Findings:
    """What one pass over a step leaves to the next."""

    allows_logs: bool
    varying: frozenset[str]  # attributes whose numbers have changed between decisions
    forms: dict[Location, Form] = field(default_factory=dict)  # of the attributes that are state
    logs: set[Location] = field(default_factory=set)  # lists that are only appended to
    tails: dict[Location, int] = field(default_factory=dict)  # how many last items are state
    mask_size: int = 0


class Mirror(DataMirror):
    def __init__(self, graph: Graph, env: Any, findings: Findings) -> None:
        super().__init__(graph, env, findings.varying)
        self._forms, self._logs, self._tails = findings.forms, findings.logs, findings.tails
        self._twins: dict[int, tuple[int, Any]] = {}  # by id: the place and the twin
        self._members: dict[Any, Any] = {}
        self.attributes: dict[Location, tuple[Cell, Any]] = {}  # with the real value
        self.draws_globally = False
        self.first_rows, self.state_size = {}, 0
        for location, form in findings.forms.items():
            self.first_rows[location] = self.state_size
            self.state_size += form.size
        self.env = self.twin(0, access.itself, None, Origin(Role.PARAM, None))

    def class_attribute(self, cls: type, name: str, after: type | None) -> Any:
        return self._member(access.class_member, (cls, name, after))

    def module_attribute(self, module: Any, name: str) -> Any:
        if module in (math, np) and type(value := getattr(module, name, None)) is float:
            return value
        return self._member(access.module_member, (module, name))

    def _member(self, fetch: Any, key: Any, parent: int = 0, origin: Origin = _SHARED) -> Any:
        if (parent, fetch, key) not in self._members:
            self._members[parent, fetch, key] = self.twin(parent, fetch, key, origin)
        return self._members[parent, fetch, key]

    def twin_of_object(self, real: Any, note: Callable[..., int], origin: Origin) -> Any:
        cls = type(real)

        def is_same_type(value: Any, _: Reading) -> bool:
            return type(value) is cls

        def parts(*names: str) -> list[Any]:
            place = note(is_same_type)
            return [self.twin(place, getattr, name, origin) for name in names]

        if isinstance(real, _LIBRARY_TYPES) or (callable(real) and _has_rule(real)):
            note(lambda value, _: value is real)
            return real
        if isinstance(real, _GENERATORS):
            return self._generator(real, note(is_same_type), origin)
        if isinstance(_owner_of(real), _GENERATORS):
            name = real.__name__
            place = note(lambda value, _: type(value) is cls and value.__name__ == name)
            generator = self.twin(place, getattr, "__self__", origin)
            return method_of(generator, name) if type(generator) is Random else generator
        if cls is types.FunctionType and real.__code__ is _SINGLE_DISPATCH:
            return self._dispatcher(note(lambda value, _: value is real))
        if cls is types.FunctionType:
            return self._function(real, note, origin)
        if cls is types.MethodType:
            function, instance = parts("__func__", "__self__")
            return Bound(function, (instance,))
        if cls is functools.partial:
            function, arguments, keywords = parts("func", "args", "keywords")
            return Bound(function, arguments, keywords.cell.load())
        if cls is property:
            return Descriptor(cls, *parts("fget", "fset"))
        if cls is functools.cached_property:
            return Descriptor(cls, *parts("func"))
        if cls in (staticmethod, classmethod):
            return Descriptor(cls, *parts("__func__"))
        if is_plain_class(cls):
            return self._instance(real, note, origin)
        note(is_same_type)
        is_function = isinstance(real, types.BuiltinFunctionType)
        return Opaque(f"`{real.__name__}`" if is_function else f"A `{cls.__name__}`")

    def _generator(self, real: Any, place: int, origin: Origin) -> Any:
        cls = next(cls for cls in _GENERATORS if isinstance(real, cls))
        if type(real) is not cls or (origin.role is Role.SHARED and not is_global(real)):
            return Opaque("A generator that is not the env's own")
        self.draws_globally |= is_global(real)
        return Random(cls, place)

    def _dispatcher(self, place: int) -> Rule:
        """Of a `functools.singledispatch` function, such as Gymnasium's `flatten`."""

        def dispatch(machine: Any, first: Any, *others: Any, **keywords: Any) -> Any:
            function = self._member(access.dispatched, machine.call(type, first), place)
            return machine.call(function, first, *others, **keywords)

        return Rule(dispatch)

    def _function(self, real: Any, note: Callable[..., int], origin: Origin) -> Function:
        code = real.__code__

        def accept(value: Any, _: Reading) -> bool:
            is_function = type(value) is types.FunctionType
            return is_function and (value.__code__ is code or value.__code__ == code)

        place = note(accept)
        defaults = {}
        if real.__defaults__ or real.__kwdefaults__:
            defaults = self.twin(place, access.defaults, None, origin).cell.load()

        def outer_value(name: str) -> Any:
            if name in code.co_freevars:
                position = code.co_freevars.index(name)
                return self._member(access.free_variable, position, place, origin)
            return self._member(access.global_variable, name, place)

        return Function(code, code.co_filename, _OuterNames(outer_value), defaults)

    def _instance(self, real: Any, note: Callable[..., int], origin: Origin) -> Instance:
        cls = type(real)
        if id(real) in self._twins:
            first, twin = self._twins[id(real)]
            note(lambda value, reading: value is reading.objects[first])
            return twin

        def accept(value: Any, reading: Reading) -> bool:
            reading.mutables.append((None, value))
            return type(value) is cls

        place = note(accept)
        twin = Instance(cls, functools.partial(self._attribute, place, origin.role), in_env=True)
        self._twins[id(real)] = place, twin
        return twin

    def _attribute(self, place: int, role: Role, name: str) -> Cell:
        instance = self.objects[place]
        member = access.class_member(None, (type(instance), name, None))
        is_slot = isinstance(member, types.MemberDescriptorType)
        fetch: Any = access.slot if is_slot else access.own_attribute
        key = member if is_slot else name
        location = id(instance), name
        if role is Role.SHARED:
            return Cell(load=functools.partial(self.twin, place, fetch, key, _SHARED), role=role)

        def load() -> Any:
            if location in self._forms:
                return self._state(location, place, fetch, key)
            twin = self.twin(place, fetch, key, Origin(Role.PARAM, location))
            return Log(f"The growing `{name}`", twin.cell) if location in self._logs else twin

        cell = Cell(load=load, role=Role.ATTRIBUTE, location=location)
        self.attributes[location] = cell, fetch(instance, key)
        return cell

    def _state(self, location: Location, parent: int, fetch: Any, key: Any) -> Any:
        form, first = self._forms[location], self.first_rows[location]
        end, tail_size = first + form.size, self._tails.get(location)

        def accept(value: Any, reading: Reading) -> bool:
            numbers: list[float] = []
            mutables: list[Any] = []
            if tail_size is not None and type(value) is list:
                mutables.append(value)
                value = Tail(value, tail_size)
            if not form.flatten(value, numbers, mutables):
                return False
            reading.state[first:end] = numbers
            reading.mutables += [(location, mutable) for mutable in mutables]
            return True

        self.note(parent, fetch, key, accept)
        rows = [self.graph.node("row", detail=row) for row in range(first, end)]
        return state.load(form, rows, location)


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
