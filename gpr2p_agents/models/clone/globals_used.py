"""Reads an env's code for global variables, which lie outside anything that can be copied."""

import dis
import random
import sys
import types
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

_NOT_IN_A_STEP = {"__init__", "reset", "reset_model", "render", "close", "seed"}
_LIBRARIES = {"gymnasium", "gpr2p_envs", "gpr2p_agents", "numpy", "scipy", "pandas", "torch"}
_LIBRARIES |= sys.stdlib_module_names
_GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]


@lru_cache(maxsize=4096)
def global_reads(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """The dotted global names in `code`: `np.random.rand()` gives ("np", "random", "rand")."""
    paths: list[tuple[str, ...]] = []
    open_ended = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            paths.append((instruction.argval,))
            open_ended = True
        elif open_ended and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1] += (instruction.argval,)
        elif instruction.opname != "EXTENDED_ARG":
            open_ended = False
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            paths += global_reads(constant)
    return tuple(dict.fromkeys(paths))


def step_methods(cls: type) -> Iterator[types.FunctionType]:
    """The user's own methods of `cls` that a step might call."""
    for owner in cls.__mro__:
        if not is_library(owner):
            for name, member in vars(owner).items():
                member = getattr(member, "fget", member)
                if isinstance(member, types.FunctionType) and name not in _NOT_IN_A_STEP:
                    yield member


def global_values(functions: Iterable[types.FunctionType]) -> Iterator[tuple[str, Any]]:
    """The name and value of each global that the functions read, followed through modules.

    Helper functions of the same package are read too.
    """
    waiting = list(functions)
    seen = set(waiting)
    while waiting:
        function = waiting.pop()
        for name, *rest in global_reads(function.__code__):
            value: Any = function.__globals__.get(name)
            while rest and isinstance(value, types.ModuleType):
                value = vars(value).get(rest[0])
                name += "." + rest.pop(0)
            if isinstance(value, np.ufunc) and rest[:1] == ["at"]:
                value = value.at
            is_helper = type(value) is types.FunctionType and _package(value) == _package(function)
            if is_helper and value not in seen:
                seen.add(value)
                waiting.append(value)
            yield name, value


def is_library(code: Any) -> bool:
    """Whether a class or function is of a package whose habits are known."""
    return _package(code) in _LIBRARIES


def _package(code: Any) -> str:
    return (code.__module__ or "").partition(".")[0]


def draws_globally(value: Any) -> bool:
    """Whether `value` is a function such as `np.random.normal` or `random.choice`."""
    if not isinstance(value, types.MethodType | types.BuiltinMethodType):
        return False
    return is_global(value.__self__)


def is_global(generator: Any) -> bool:
    """Whether it is the generator behind the functions of `np.random` or `random`."""
    return any(generator is known for known in _GLOBAL_GENERATORS)


def writes_unchecked(value: Any) -> bool:
    """Whether `value` is a function such as `np.add.at`, which writes to read-only arrays too."""
    return isinstance(value, types.BuiltinMethodType) and isinstance(value.__self__, np.ufunc)
