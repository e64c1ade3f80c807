"""The attributes of arrays, numbers, containers and generators."""

import enum
from functools import partial
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.rules import draws
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.attributes import class_member
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import for_each_kind
from gpr2p_agents.models.traced.symbolic.sequences import iterate


def library_attribute(machine: Machine, value: Any, name: str) -> Any:
    if type(value) is sym.Random:
        return draws.method_of(value, name)
    if type(value) is sym.Log and name == "append":
        return sym.Rule(lambda machine, _: machine.note_change(value.cell))
    if sym.is_number(value):
        return for_each_kind(machine, value, partial(_of_scalar, machine, name))
    if type(value) is sym.Array:
        return _of_array(machine, value, value.dtype, name)
    if isinstance(value, tuple) and name == "_replace":
        return sym.Bound(sym.Rule(_replace), (value,))
    if isinstance(value, tuple | enum.Enum):
        return class_member(machine, value, name)
    if type(value) in (sym.List, sym.Dict, str):
        if name == "maxlen" and hasattr(value.cls, name):
            return value.maxlen
        cls = dict if type(value) is sym.Dict else getattr(value, "cls", str)
        return sym.Bound(getattr(cls, name), (value,)) if hasattr(cls, name) else sym.ABSENT
    if isinstance(value, frozenset):
        raise UntraceableError(f"A set's `{name}` is not covered", "Use an array of booleans")
    raise UntraceableError(f"{sym.describe(value)} is asked for its `{name}`")


def _of_scalar(machine: Machine, name: str, node: Node, kind: type) -> Any:
    if not hasattr(kind, name):
        return sym.ABSENT
    return _of_array(machine, sym.number(node, kind), np.dtype(kind), name)


def _of_array(machine: Machine, value: Any, dtype: np.dtype, name: str) -> Any:
    if name in ("shape", "ndim", "size"):
        return getattr(value.positions if type(value) is sym.Array else np.empty(()), name)
    if name == "dtype":
        return dtype
    if name == "flat":
        array = machine.call(np.asarray, value)
        flat = sym.Array(array.cell, array.positions.flatten(), dtype)
        return sym.Stream(iterate(machine, flat), flat)
    if name == "T":
        return machine.call(np.transpose, value)
    if not hasattr(np.ndarray, name) and type(value) is sym.Array:
        return sym.ABSENT
    if not callable(method := getattr(np.ndarray, name, None)):
        raise UntraceableError(f"An array's or a number's `{name}` is not covered")
    if name == "copy" and sym.is_number(value):
        return sym.Bound(sym.Rule(lambda _: value), ())
    return sym.Bound(method, (value,))


def _replace(machine: Machine, record: Any, **fields: Any) -> Any:
    items = [fields.pop(name, item) for name, item in zip(record._fields, record, strict=True)]
    if fields:
        machine.fail()
    return sym.tuple_like(record, items)
