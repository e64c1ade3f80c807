"""Ways to fetch one real object from another without running any code of the user's."""

import types
from typing import Any

from gpr2p_agents.models.clone.globals_used import default_arguments
from gpr2p_agents.models.clone.rows import StandIn
from gpr2p_agents.models.traced.symbolic import values as sym


def itself(parent: Any, _: Any) -> Any:
    return parent


def own_attribute(instance: Any, name: str) -> Any:
    try:
        return _plain(object.__getattribute__(instance, "__dict__").get(name, sym.ABSENT))
    except AttributeError:
        return sym.ABSENT


def item(container: Any, key: Any) -> Any:
    return _plain(container[key])


def members(container: set[Any], _: Any) -> tuple[Any, ...]:
    return tuple(container)


def slot(instance: Any, member: types.MemberDescriptorType) -> Any:
    try:
        return _plain(member.__get__(instance))
    except AttributeError:
        return sym.ABSENT


def class_member(_: Any, key: tuple[type, str, type | None]) -> Any:
    cls, name, after = key
    bases = cls.__mro__
    for base in bases[bases.index(after) + 1 :] if after else bases:
        if name in base.__dict__:
            return base.__dict__[name]
    return sym.ABSENT


def module_member(_: Any, key: tuple[types.ModuleType, str]) -> Any:
    module, name = key
    return getattr(module, name, sym.ABSENT)


def global_variable(function: Any, name: str) -> Any:
    if name in function.__globals__:
        return function.__globals__[name]
    return function.__builtins__.get(name, sym.ABSENT)


def free_variable(function: Any, position: int) -> Any:
    try:
        return _plain(function.__closure__[position].cell_contents)
    except ValueError:
        return sym.ABSENT


def dispatched(function: Any, cls: type) -> Any:
    return function.dispatch(cls)


def defaults(function: Any, _: Any) -> dict[str, Any]:
    return default_arguments(function)


def _plain(value: Any) -> Any:
    """The true list or dict, where the clone holds only a stand-in for a lent one."""
    return value.materialize() if issubclass(type(value), StandIn) else value
