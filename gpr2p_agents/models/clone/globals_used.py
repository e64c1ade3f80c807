"""Reads an env's code for global variables, which lie outside anything that can be copied."""

import dis
import itertools
import sys
import types
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpr2p_agents.models.clone.classes import per_class
from gpr2p_agents.models.clone.generators import is_global

NOT_IN_A_STEP = {"__init__", "reset", "reset_model", "render", "close", "seed"}
_LIBRARIES = {"gymnasium", "gpr2p_envs", "gpr2p_agents", "numpy", "scipy", "pandas", "torch"}
_LIBRARIES |= sys.stdlib_module_names
# Code that mentions one of these is lent no read-only arrays. It can write to one all the same,
# through `np.add.at(...)`, torch or a pointer, or it reads the flag.
UNCHECKED_WRITES = frozenset(
    {"at()", "from_numpy", "as_tensor", "ctypes", "writeable", "WRITEABLE"}
)
COMPARES_IDENTITY = "is"  # among the names of code that uses it, other than with a constant


@lru_cache(maxsize=4096)
def global_reads(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """The dotted global names in `code`: `np.random.rand()` gives ("np", "random", "rand")."""
    paths: list[tuple[str, ...]] = []
    open_ended = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL"):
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


@lru_cache(maxsize=4096)
def names_in(code: types.CodeType) -> frozenset[str]:
    """The variables, attributes and strings that `code` mentions, and "f()" for a call `x.f()`."""
    names = set(code.co_names)
    for previous, instruction in itertools.pairwise(dis.get_instructions(code)):
        if instruction.opname == "IS_OP" and previous.opname != "LOAD_CONST":
            names.add(COMPARES_IDENTITY)
        is_method = instruction.opname == "LOAD_ATTR" and "NULL" in instruction.argrepr
        if is_method or instruction.opname == "LOAD_METHOD":  # from Python 3.12 on, and before
            names.add(f"{instruction.argval}()")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= names_in(constant)
        items = constant if isinstance(constant, tuple | frozenset) else (constant,)
        names.update(item for item in items if type(item) is str)
    return frozenset(names)


@per_class
def names_in_class(cls: type) -> frozenset[str]:
    """Those that its methods mention, inherited ones included."""
    members = (member for base in cls.__mro__ for member in vars(base).values())
    methods = (member for member in members if isinstance(member, types.FunctionType))
    return frozenset[str]().union(*(names_in(method.__code__) for method in methods))


def default_arguments(function: types.FunctionType) -> dict[str, Any]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    positional = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
    return positional | (function.__kwdefaults__ or {})


def step_methods(cls: type) -> Iterator[types.FunctionType]:
    """The user's own methods of `cls` that a step might call."""
    for owner in cls.__mro__:
        if not is_library(owner):
            for name, member in vars(owner).items():
                member = getattr(member, "fget", member)
                if isinstance(member, types.FunctionType) and name not in NOT_IN_A_STEP:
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
            is_new_function = type(value) is types.FunctionType and value not in seen
            if is_new_function and package_of(value) == package_of(function):
                seen.add(value)
                waiting.append(value)
            yield name, value


def names_used_by(layer: Any) -> set[str]:
    """All that a wrapper's step may mention: in its methods and helpers, or in texts it holds."""
    held = [*vars(layer).values(), *vars(type(layer)).values()]
    functions = [*step_methods(type(layer))]
    functions += [x for x in vars(layer).values() if type(x) is types.FunctionType]
    values = [*functions, *(value for _, value in global_values(functions))]
    names = {text for text in (*held, *values) if type(text) is str}
    return names.union(*(names_in(x.__code__) for x in values if type(x) is types.FunctionType))


def is_library(code: Any) -> bool:
    """Whether a class, function or module is of Python itself or of a known library."""
    return package_of(code) in _LIBRARIES


def package_of(code: Any) -> str:
    module = getattr(code, "__name__" if isinstance(code, types.ModuleType) else "__module__", "")
    return str(module or "builtins").partition(".")[0]


@lru_cache(maxsize=1024)
def installed_package(file: str) -> str | None:
    """The package that a source file belongs to, if pip or conda has installed it."""
    for folder in Path(file).parents:
        if str(folder) in sys.path and any(folder.glob("*.dist-info")):
            return Path(file).relative_to(folder).parts[0].removesuffix(".py")
    return None


def draws_globally(value: Any) -> bool:
    """Whether `value` is a function such as `np.random.normal` or `random.choice`."""
    if not isinstance(value, types.MethodType | types.BuiltinMethodType):
        return False
    return is_global(value.__self__)


def writes_unchecked(value: Any) -> bool:
    """Whether `value` is a function such as `np.add.at`, which writes to read-only arrays too."""
    return isinstance(value, types.BuiltinMethodType) and isinstance(value.__self__, np.ufunc)
