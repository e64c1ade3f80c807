"""Calls functions and classes. The user's code is only interpreted, never run."""

import ast
import contextlib
import dataclasses
import enum
import inspect
import time
from collections.abc import Hashable
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.inputs.mirror import Mirror
from gpr2p_agents.models.traced.python.frames import Frame, bind
from gpr2p_agents.models.traced.python.sources import definition_of, local_names
from gpr2p_agents.models.traced.python.statements import Statements
from gpr2p_agents.models.traced.rules import PURE, RULES, TAKES_CHOICES
from gpr2p_agents.models.traced.rules.members import library_attribute
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import is_known, known, symbolic
from gpr2p_agents.models.traced.symbolic.logs import as_log, is_tail
from gpr2p_agents.models.traced.symbolic.machine import Machine, PathEndedError
from gpr2p_agents.models.traced.symbolic.merging import merge_all
from gpr2p_agents.models.traced.symbolic.operators import equal
from gpr2p_agents.models.traced.symbolic.scalars import call_real
from gpr2p_agents.models.traced.symbolic.sequences import call_special

MAX_WORK = 400_000  # expressions and statements, over all passes of one trace
MAX_SECONDS = 6.0  # of processor time, for steps whose single expressions are huge
_MAX_DEPTH = 40
_SUMMARIES = (
    *(sum, min, max, abs, int, float, round, list, tuple, dict, np.array, np.asarray),
    *(np.sum, np.mean, np.std, np.var, np.min, np.max, np.median, np.sqrt, np.abs, np.diff),
)


class Budget:
    def __init__(self) -> None:
        self._work, self._deadline = 0, time.thread_time() + MAX_SECONDS

    def spend(self, work: int) -> None:
        self._work += work
        if self._work > MAX_WORK or time.thread_time() > self._deadline:
            raise UntraceableError(
                "The step takes too long to trace", "Use shorter loops and smaller arrays"
            )


class Interpreter(Machine):
    def __init__(self, mirror: Mirror, budget: Budget, max_rounds: int) -> None:
        super().__init__(mirror.graph, max_rounds)
        self._mirror, self._budget, self._depth = mirror, budget, 0

    def spend(self, work: int = 1) -> None:
        self._budget.spend(work)

    def class_attribute(self, cls: type, name: str, after: type | None = None) -> Any:
        return self._mirror.class_attribute(cls, name, after)

    def module_attribute(self, module: Any, name: str) -> Any:
        return self._mirror.module_attribute(module, name)

    def library_attribute(self, value: Any, name: str) -> Any:
        return library_attribute(self, value, name)

    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if type(function) is sym.Choice:
            return self.split(function, lambda option: self.call(option, *arguments, **keywords))
        if type(function) is sym.Bound:
            named = function.keywords | keywords
            return self.call(function.function, *function.arguments, *arguments, **named)
        if type(function) is sym.Function:
            return self._interpret(function, arguments, keywords)
        if type(function) is sym.Instance:
            return self.call(
                self.class_attribute(function.cls, "__call__"), function, *arguments, **keywords
            )
        if type(function) is sym.Rule:
            return self._apply(function.function, arguments, keywords)
        if arguments and (summary := _summary(function, arguments, keywords)):
            return summary
        if isinstance(function, Hashable) and function in RULES:
            return self._apply(RULES[function], arguments, keywords)
        if function in PURE or isinstance(function, np.ufunc):
            return self._apply(partial(_call_on_known, function), arguments, keywords)
        if function is super:
            return sym.Super(*arguments)
        if isinstance(function, type):
            return self._construct(function, arguments, keywords)
        raise UntraceableError(f"{sym.describe(function)} has no symbolic form")

    def _apply(self, rule: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if rule in TAKES_CHOICES:
            return rule(self, *arguments, **keywords)

        def use(*values: Any) -> Any:
            named = dict(zip(keywords, values[len(arguments) :], strict=True))
            return rule(self, *values[: len(arguments)], **named)

        return self.split_all([*arguments, *keywords.values()], use)

    def _interpret(
        self, function: sym.Function, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> Any:
        definition = function.definition
        if isinstance(definition, CodeType):
            definition = definition_of(definition, function.file)
        if self._depth >= _MAX_DEPTH:
            raise UntraceableError(f"Calls are nested over {_MAX_DEPTH} deep", "Use a loop")
        frame = Frame(self, local_names(definition), function.outer, function.file)
        frame.first_argument = arguments[0] if arguments else None
        for name, value in bind(function, definition, arguments, keywords).items():
            frame.set(name, value)
        path, body = self.path, Statements(frame)
        self._depth += 1
        with contextlib.suppress(PathEndedError):
            value = None
            if isinstance(definition, ast.Lambda):
                value = body.evaluate(definition.body)
            else:
                body.run(definition.body)
            frame.forget()
            self.leave(frame.returns, value)
        self._depth -= 1
        return self.join(frame.returns, path)

    def _construct(self, cls: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if isinstance(cls, enum.EnumMeta):
            (value,) = arguments
            members: list[Any] = list(cls)
            cases = [(equal(self, member.value, value), member) for member in members]
            self.fail_if(~self.graph.any(when for when, _ in cases))
            return merge_all(cases)
        if issubclass(cls, tuple) and cls.__new__.__module__ == f"namedtuple_{cls.__name__}":
            return call_real(self, cls, *arguments, **keywords)
        is_plain = cls.__new__ is object.__new__ and type(cls).__call__ is type.__call__
        if not is_plain:
            raise UntraceableError(f"{sym.describe(cls)} has no symbolic form")
        instance, initialise = sym.Instance(cls), self.class_attribute(cls, "__init__")
        is_python = type(initialise) is sym.Function
        if is_python and "__create_fn__" in initialise.definition.co_qualname:  # by `dataclass`
            self._fill_dataclass(instance, arguments, keywords)
        else:
            self.call(initialise, instance, *arguments, **keywords)
        return instance

    def _fill_dataclass(
        self, instance: sym.Instance, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> None:
        """What the generated `__init__` does, which has no source."""
        cls: Any = instance.cls
        initialise = self.class_attribute(cls, "__init__")
        values = inspect.signature(cls).bind(*arguments, **keywords).arguments
        setter = object.__setattr__ if cls.__dataclass_params__.frozen else setattr
        for field in dataclasses.fields(cls):
            if field.name in values:
                value = values.pop(field.name)
            elif field.default_factory is not dataclasses.MISSING:
                value = self.call(field.default_factory)
            elif field.init:
                value = initialise.defaults[field.name]
            else:
                continue
            self.call(setter, instance, field.name, value)
        if self.class_attribute(cls, "__post_init__") is not sym.ABSENT:
            call_special(self, instance, "__post_init__", *values.values())


def _summary(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """The untracked result of a pure function of a log or a tally; None for other calls."""
    first = as_log(arguments[0]) if is_tail(arguments[0]) else arguments[0]
    if not isinstance(first, sym.Untracked | sym.Tally) or function not in _SUMMARIES or keywords:
        return None
    if not all(map(sym.is_number, arguments[1:])):
        return None
    return sym.Untracked(first.description, first.cell if function is np.asarray else sym.Cell())


def _call_on_known(function: Any, machine: Machine, *arguments: Any, **keywords: Any) -> Any:
    if "out" in keywords or len(arguments) > getattr(function, "nin", len(arguments)):
        raise UntraceableError(f"{sym.describe(function)} is given `out`", "Assign its result")
    if not is_known(machine, (*arguments, *keywords.values())):
        raise UntraceableError(
            f"{sym.describe(function)} has no symbolic form, and its arguments depend on the state"
        )
    named = {name: known(machine, value) for name, value in keywords.items()}
    return symbolic(call_real(machine, function, *known(machine, arguments), **named))
