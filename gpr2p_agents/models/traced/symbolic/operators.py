"""Python's operators on any values."""

import enum
import operator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.attributes import get_attribute
from gpr2p_agents.models.traced.symbolic.formulas import COMPARISONS
from gpr2p_agents.models.traced.symbolic.grids import elementwise, grid_of, known, store
from gpr2p_agents.models.traced.symbolic.logs import KEEP_BOUNDED, is_item_of_log, is_tail
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.scalars import call_real, compute
from gpr2p_agents.models.traced.symbolic.sequences import (
    call_special,
    contents_of,
    iterate,
    presence,
    truth,
)


class Operator(NamedTuple):
    in_python: Any  # from the module `operator`
    ufunc: Any

    @property
    def name(self) -> str:
        return self.in_python.__name__.rstrip("_")


EQUAL, LESS = Operator(operator.eq, np.equal), Operator(operator.lt, np.less)
ADD = Operator(operator.add, np.add)


def operate(machine: Machine, operation: Operator, *operands: Any) -> Any:
    if all(map(sym.is_number, operands)):
        return compute(machine, operation.ufunc, *operands, in_python=operation.in_python)
    if operation.ufunc is not np.matmul and _is_array_arithmetic(operands):
        return elementwise(machine, operation.ufunc, *operands)
    return machine.split_all(operands, partial(_operate_on_objects, machine, operation))


def operate_in_place(machine: Machine, operation: Operator, target: Any, value: Any) -> Any:
    """`target += value` and the like; gives what is then assigned to the target."""
    if type(target) is sym.Choice:
        return machine.split(target, lambda x: operate_in_place(machine, operation, x, value))
    if type(target) is sym.Array:
        machine.split(operate(machine, operation, target, value), partial(assign, machine, target))
        return target
    if operation.ufunc is np.add and may_be_log(target):
        append = get_attribute(machine, target, "append")
        machine.split_all([value], lambda items: _append_each(machine, append, items))
        return target
    if type(target) is sym.List and operation.ufunc is np.add and target.cls is list:
        machine.call(list.extend, target, value)
        return target
    if is_item_of_log(target):
        raise UntraceableError(f"{sym.describe(target)} has an item changed", KEEP_BOUNDED)
    if type(target) in (sym.List, sym.Log, sym.Dict, frozenset):
        raise UntraceableError(
            f"{sym.describe(target)} is changed by an operator", "Use its methods"
        )
    name = f"__i{operation.name}__"
    if type(target) is sym.Instance and machine.class_attribute(target.cls, name) is not sym.ABSENT:
        return call_special(machine, target, name, value)
    return operate(machine, operation, target, value)


def assign(machine: Machine, target: sym.Array, result: Any) -> None:
    """Store a ufunc's result in its `out`."""
    if type(result) is sym.Array and not np.can_cast(result.dtype, target.dtype, "same_kind"):
        machine.fail()
    store(machine, target, target.positions, result)


def equal(machine: Machine, a: Any, b: Any) -> Node:
    return truth(machine, operate(machine, EQUAL, a, b))


def identical(machine: Machine, a: Any, b: Any) -> Any:
    """`a is b`."""
    if sym.Choice in (type(a), type(b)):
        return machine.split(a, lambda x: machine.split(b, lambda y: identical(machine, x, y)))
    if type(a) is bool and type(b) is sym.Number:
        a, b = b, a
    if type(a) is sym.Number and type(b) is bool:
        return sym.number(a.kinds.get(bool, machine.graph.false) & a.node.equals(b), bool)
    is_plain = any(x is None or isinstance(x, bool | type | enum.Enum) for x in (a, b))
    for item in filter(is_item_of_log, (a, b)):
        raise UntraceableError(f"{sym.describe(item)} has an item read", KEEP_BOUNDED)
    if is_plain or all(type(x) is sym.Instance and x.in_env for x in (a, b)):
        return a is b
    raise UntraceableError("`is` compares two objects of the state", "Compare values with ==")


def contains(machine: Machine, container: Any, item: Any) -> Any:
    """`item in container`, where neither is a choice."""
    graph = machine.graph
    if type(container) is sym.Instance:
        answer = call_special(machine, container, "__contains__", item)
        return sym.number(truth(machine, answer), bool)
    if isinstance(container, str | bytes):
        return call_real(machine, operator.contains, container, known(machine, item))
    if type(container) is sym.Dict:
        entries = contents_of(machine, container).items()
        matches = [equal(machine, key, item) & presence(machine, x) for key, x in entries]
    elif type(container) is sym.Array:
        flags = grid_of(machine, elementwise(machine, np.equal, container, item))
        matches = [truth(machine, flag) for flag in flags.flat]
    else:
        matches = [equal(machine, member, item) for member in iterate(machine, container)]
    return sym.number(graph.any(matches), bool)


def may_be_log(value: Any) -> bool:
    is_param = type(value) is sym.List and value.cls is list and value.cell.role is sym.Role.PARAM
    return is_param or type(value) is sym.Log or is_tail(value)


def _append_each(machine: Machine, append: Any, items: Any) -> None:
    for item in iterate(machine, items):
        machine.call(append, item)


def _is_array_arithmetic(operands: tuple[Any, ...]) -> bool:
    """Whether each operand has one shape. A choice of arrays then needs no branch."""

    def shapes(value: Any) -> set[Any]:
        if type(value) is sym.Choice:
            return set().union(*(shapes(option) for _, option in value.options))
        return {value.positions.shape if type(value) is sym.Array else sym.is_number(value)}

    found = [shapes(operand) for operand in operands]
    return all(len(options) == 1 and False not in options for options in found)


def _operate_on_objects(machine: Machine, operation: Operator, *operands: Any) -> Any:
    kinds = [type(operand) for operand in operands]
    if sym.Untracked in kinds and sym.Instance not in kinds:
        return sym.Untracked(operands[kinds.index(sym.Untracked)].description, sym.Cell())
    if any(type(x) is sym.List and x.cls is set for x in operands):
        return call_real(machine, operation.in_python, *known(machine, operands))
    if sym.Instance in kinds:
        return _operate_on_instance(machine, operation, *operands)
    if operation.ufunc is np.matmul:
        return machine.call(np.matmul, *operands)
    numbers = [sym.plain_number(operand) for operand in operands]
    if all(map(sym.is_number, numbers)):
        return operate(machine, operation, *numbers)
    is_sequence = [isinstance(x, tuple | sym.List) for x in operands]
    has_numpy_scalar = any(_is_numpy_scalar(x) for x in operands)
    if sym.Array in kinds or (
        any(is_sequence) and has_numpy_scalar and operation.ufunc is not np.multiply
    ):
        return elementwise(machine, operation.ufunc, *operands)
    if operation.ufunc in (np.equal, np.not_equal):
        same = _same_objects(machine, *operands)
        return sym.number(same if operation.ufunc is np.equal else ~same, bool)
    if operation.ufunc in COMPARISONS and all(isinstance(x, tuple) for x in operands):
        return _in_order(machine, operation, *operands)
    makes_text = kinds[0] in (str, sym.Opaque) and operation.ufunc in (np.add, np.remainder)
    if makes_text and not all(map(sym.is_constant, operands)):
        return sym.Opaque("Text that holds a number of the state")
    if any(is_sequence) and operation.ufunc in (np.add, np.multiply):
        return _joined(machine, operation, *operands)
    if any(x is None for x in operands):
        machine.fail()
    if kinds == [sym.Dict, sym.Dict] and operation.ufunc is np.bitwise_or:
        machine.call(dict.update, merged := machine.call(dict, operands[0]), operands[1])
        return merged
    if sym.List in kinds:
        raise UntraceableError(f"`{operation.name}` of a list is not covered", "Use arrays")
    return call_real(machine, operation.in_python, *known(machine, operands))


def _in_order(machine: Machine, operation: Operator, a: Any, b: Any) -> Any:
    """Tuples compare by their first items that differ."""
    if not (a and b):
        return operation.in_python(len(a), len(b))
    by_the_rest = partial(_in_order, machine, operation, a[1:], b[1:])
    by_the_first = partial(operate, machine, operation, a[0], b[0])
    return machine.branch(equal(machine, a[0], b[0]), by_the_rest, by_the_first)


def _is_numpy_scalar(value: Any) -> bool:
    kinds = value.kinds if type(value) is sym.Number else [type(value)]
    return sym.is_number(value) and all(issubclass(kind, np.generic) for kind in kinds)


def _joined(machine: Machine, operation: Operator, a: Any, b: Any) -> Any:
    """Sequences added or repeated."""
    lists = [x for x in (a, b) if type(x) is sym.List]
    if any(x.cls is not list for x in lists):
        raise UntraceableError("A deque is added or repeated", "Make a list of it first")
    if operation.ufunc is np.add and len(lists) == 1:
        machine.fail()
    plain = [contents_of(machine, x) if type(x) is sym.List else x for x in (a, b)]
    operands = [x if isinstance(x, tuple) else known(machine, x) for x in plain]
    items = call_real(machine, operation.in_python, *operands)
    return sym.List(sym.Cell(items)) if lists else items


def _same_objects(machine: Machine, a: Any, b: Any) -> Node:
    graph = machine.graph
    if type(a) is sym.List and type(b) is sym.List and a.cls is b.cls:
        a, b = contents_of(machine, a), contents_of(machine, b)
    if isinstance(a, tuple) and isinstance(b, tuple):
        if len(a) != len(b):
            return graph.false
        return graph.all(equal(machine, x, y) for x, y in zip(a, b, strict=True))
    comparable = [
        sym.is_constant(x) or sym.is_number(x) or isinstance(x, tuple | sym.List) for x in (a, b)
    ]
    if all(comparable) and not (sym.is_constant(a) and sym.is_constant(b)):
        return graph.false
    return graph.constant(call_real(machine, operator.eq, *known(machine, (a, b))))


def _operate_on_instance(machine: Machine, operation: Operator, first: Any, *others: Any) -> Any:
    if type(first) is sym.Instance:
        return call_special(machine, first, f"__{operation.name}__", *others)
    if sym.is_number(first) and operation.ufunc not in COMPARISONS:
        return call_special(machine, others[0], f"__r{operation.name}__", first)
    raise UntraceableError(f"`{operation.name}` of {sym.describe(others[0])} is not covered")
