"""`value.name`, by Python's rules for the user's objects."""

import enum
import types
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.grids import symbolic
from gpr2p_agents.models.traced.symbolic.logs import as_log, is_tail
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.sequences import present

_METHODS = (
    sym.Function,
    types.FunctionType,
    types.WrapperDescriptorType,
    types.MethodDescriptorType,
)
_PLAIN = (np.dtype, np.finfo, np.iinfo, range, slice)
_PLAIN_LOOKUPS = (object.__getattribute__, types.SimpleNamespace.__getattribute__)


def find_attribute(machine: Machine, value: Any, name: str) -> Any:
    """The attribute, which is ABSENT where there is none."""
    if type(value) is sym.Choice:
        return machine.split(value, lambda option: find_attribute(machine, option, name))
    if is_tail(value) and name != "append" and hasattr(list, name):
        return machine.library_attribute(as_log(value), name)
    if type(value) is sym.Instance:
        return _of_instance(machine, value, name)
    if type(value) is sym.Super:
        member = machine.class_attribute(value.instance.cls, name, after=value.after)
        return _bound(machine, member, value.instance, value.instance.cls)
    if isinstance(value, types.ModuleType):
        return machine.module_attribute(value, name)
    if isinstance(value, enum.EnumMeta) and name in value.__members__:
        return value[name]
    if isinstance(value, type):
        if name in ("__name__", "__qualname__"):
            return getattr(value, name)
        return _bound(machine, machine.class_attribute(value, name), None, value)
    if isinstance(value, _PLAIN) or (isinstance(value, enum.Enum) and name in ("name", "value")):
        return symbolic(getattr(value, name, sym.ABSENT))
    if isinstance(value, tuple) and name in getattr(value, "_fields", ()):
        return value[type(value)._fields.index(name)]  # type: ignore[attr-defined]
    if value is None:
        return sym.ABSENT
    return machine.library_attribute(value, name)


def get_attribute(machine: Machine, value: Any, name: str) -> Any:
    return present(machine, find_attribute(machine, value, name))


def set_attribute(machine: Machine, target: Any, name: str, value: Any) -> None:
    if type(target) is sym.Choice:
        machine.split(target, lambda option: set_attribute(machine, option, name, value))
        return
    if type(target) is not sym.Instance:
        raise UntraceableError(
            f"{sym.describe(target)} has its attribute `{name}` set",
            "Keep it in an attribute of the env",
        )
    setter = machine.class_attribute(target.cls, "__setattr__")
    machine.call(setter, target, name, value)


def set_plain_attribute(machine: Machine, target: sym.Instance, name: str, value: Any) -> None:
    """`object.__setattr__`."""
    member = machine.class_attribute(target.cls, name)
    if type(member) is sym.Descriptor and member.cls is property:
        if member.setter is None:
            machine.fail()
        machine.call(member.setter, target, value)
        return
    _refuse_descriptor(machine, member, name)
    machine.write(target.cell(name), value)


def class_member(machine: Machine, value: Any, name: str) -> Any:
    """A method or property that the user's subclass of a tuple or an enum defines."""
    return _bound(machine, machine.class_attribute(type(value), name), value, type(value))


def _of_instance(machine: Machine, instance: sym.Instance, name: str) -> Any:
    cls = instance.cls
    if name == "__class__":
        return cls
    if machine.class_attribute(cls, "__getattribute__") not in _PLAIN_LOOKUPS:
        raise UntraceableError(f"{sym.describe(instance)} is not a plain Python object")
    member = machine.class_attribute(cls, name)
    if type(member) is sym.Descriptor and member.cls is property:
        return machine.call(member.function, instance)
    _refuse_descriptor(machine, member, name)
    own = machine.read(instance.cell(name))
    if any(option is sym.ABSENT for _, option in sym.options_of(machine.graph, own)):
        return machine.split(own, partial(_inherited, machine, instance, name, member))
    return own


def _inherited(machine: Machine, instance: sym.Instance, name: str, member: Any, own: Any) -> Any:
    if own is not sym.ABSENT:
        return own
    if type(member) is sym.Descriptor and member.cls is cached_property:
        machine.write(instance.cell(name), value := machine.call(member.function, instance))
        return value
    if member is not sym.ABSENT and not isinstance(member, types.MemberDescriptorType):
        return _bound(machine, member, instance, instance.cls)
    fallback = machine.class_attribute(instance.cls, "__getattr__")
    if fallback is sym.ABSENT:
        return sym.ABSENT
    return machine.call(fallback, instance, name)


def _bound(machine: Machine, member: Any, instance: Any, cls: type) -> Any:
    """What a member of a class gives when it is read through an instance, or through the class."""
    if type(member) is sym.Descriptor:
        if member.cls is classmethod:
            return sym.Bound(member.function, (cls,))
        if member.cls is staticmethod:
            return member.function
        return member if instance is None else machine.call(member.function, instance)
    is_method = type(member) in _METHODS
    return sym.Bound(member, (instance,)) if is_method and instance is not None else member


def _refuse_descriptor(machine: Machine, member: Any, name: str) -> None:
    is_unknown = type(member) is sym.Opaque or (
        type(member) is sym.Instance
        and machine.class_attribute(member.cls, "__get__") is not sym.ABSENT
    )
    if is_unknown:
        what = member.description if type(member) is sym.Opaque else "A descriptor"
        raise UntraceableError(f"{what} stands behind `{name}`", "Use a plain method or property")
