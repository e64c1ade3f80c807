"""Arithmetic on scalars, with the types, rounding and exceptions of Python and NumPy."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.formulas import COMPARISONS, FORMULAS
from gpr2p_agents.models.traced.symbolic.machine import Machine
from gpr2p_agents.models.traced.symbolic.merging import merge_all

_DIVISIONS = (np.divide, np.floor_divide, np.remainder, np.fmod)
_SHIFTS = (np.left_shift, np.right_shift)
_GROWING = (np.add, np.subtract, np.multiply, np.power, np.square, np.left_shift)


def call_real(
    machine: Machine, function: Callable[..., Any], *arguments: Any, **keywords: Any
) -> Any:
    """Call a function without side effects on known values. If it raises, so does the step."""
    try:
        return function(*arguments, **keywords)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        machine.fail()


def family(kind: type) -> str:
    """NumPy's letter for it: "b" for booleans, "i" for all integers and "f" for floats."""
    return np.dtype(kind).kind.replace("u", "i")


def compute(machine: Machine, ufunc: Any, *operands: Any, in_python: Any = None) -> Any:
    """A ufunc of scalars. `in_python` is the Python operator, if the code used that instead."""
    machine.spend(0)
    function = in_python or ufunc
    if not any(type(operand) is sym.Number for operand in operands):
        return call_real(machine, function, *operands)
    if ufunc not in FORMULAS:
        raise UntraceableError(f"`{ufunc.__name__}` has no symbolic form")
    numbers = [sym.as_number(machine.graph, operand) for operand in operands]
    nodes, cases = [x.node for x in numbers], []
    for combination in itertools.product(*(x.kinds.items() for x in numbers)):
        kinds, conditions = zip(*combination, strict=True)
        when = machine.graph.all(conditions)
        if when is machine.graph.false:
            continue
        if (result_kind := _result_kind(function, kinds)) is None:
            machine.fail_if(when)
        else:
            node = _typed(machine, ufunc, nodes, kinds, result_kind, when)
            cases.append((when, sym.number(node, result_kind)))
    if not cases:
        machine.fail()
    return merge_all(cases)


def cast(machine: Machine, value: Any, kind: type) -> Any:
    """`kind(value)`."""
    machine.spend(0)
    if type(value) is not sym.Number:
        return call_real(machine, kind, value)
    if kind not in sym.NUMBER_KINDS:
        raise UntraceableError(f"Numbers of type {kind.__name__} are not covered", "Use float64")
    cases = [
        (when, sym.number(_converted(machine, value.node, source, kind, when), kind))
        for source, when in value.kinds.items()
    ]
    return merge_all(cases)


def node_of(machine: Machine, value: Any) -> Node:
    return sym.as_number(machine.graph, value).node


def for_each_kind(machine: Machine, value: Any, use: Callable[[Node, type], Any]) -> Any:
    """`use(node, kind)` for each type that a scalar may have, merged into one result."""
    scalar = sym.as_number(machine.graph, value)
    return merge_all([(when, use(scalar.node, kind)) for kind, when in scalar.kinds.items()])


def index_node(machine: Machine, value: Any) -> Node:
    """The node of a scalar that must be an integer."""
    scalar = sym.as_number(machine.graph, value)
    for kind, when in scalar.kinds.items():
        if family(kind) == "f" or kind is np.bool_:
            machine.fail_if(when)
    return scalar.node


@functools.cache
def _result_kind(function: Any, kinds: tuple[type, ...]) -> type | None:
    """The result's type, found by a real operation. None if such operands raise."""
    try:
        kind = type(function(*(kind(1) for kind in kinds)))
    except TypeError:
        return None
    if kind not in sym.NUMBER_KINDS:
        raise UntraceableError(f"The result is a {kind.__name__}", "Convert the operand to float")
    return kind


def _typed(
    machine: Machine,
    ufunc: Any,
    nodes: list[Node],
    kinds: tuple[type, ...],
    result: type,
    when: Node,
) -> Node:
    """The ufunc's result for operands of these types, which they have under `when`."""
    working = result
    if ufunc in COMPARISONS:
        working = np.result_type(*(kind(1) for kind in kinds)).type
    if working is np.float32 or (family(working) == "i" and ufunc not in COMPARISONS):
        pairs = zip(nodes, kinds, strict=True)
        nodes = [_converted(machine, node, kind, working, when) for node, kind in pairs]
    nodes = [x.is_nonzero() if family(k) == "b" else x for x, k in zip(nodes, kinds, strict=True)]
    if ufunc is np.invert and result is np.bool_:
        return ~nodes[0]
    value = FORMULAS[ufunc](*nodes)
    if family(result) == "b":
        return value.is_nonzero()
    if result in sym.PYTHON_KINDS and ufunc in _DIVISIONS:
        machine.fail_if(when & nodes[1].equals(0))
    if family(result) == "i":
        return _integer_result(machine, ufunc, nodes, value, result, when)
    if result is float and ufunc is np.power:  # overflow, division by zero or a complex result
        machine.fail_if(when & ~value.is_finite() & nodes[0].is_finite() & nodes[1].is_finite())
    return value.apply("single") if result is np.float32 else value


def _integer_result(
    machine: Machine, ufunc: Any, nodes: list[Node], value: Node, kind: type, when: Node
) -> Node:
    if ufunc is np.reciprocal:
        raise UntraceableError("`reciprocal` is given an integer", "Divide 1.0 by it")
    if ufunc is np.power or ufunc in _SHIFTS:
        machine.fail_if(when & (nodes[1] < 0))
    if ufunc in _DIVISIONS and kind is not int:
        value = nodes[1].equals(0).select(0.0, value)
    # A counter such as `t += 1` would take too long to overflow, so it needs no check.
    is_count = ufunc in (np.add, np.subtract) and any(
        node.is_constant and abs(node.value) < 2**20 for node in nodes
    )
    if ufunc in _GROWING and not is_count:
        machine.fail_if(when & (abs(value) >= sym.MAX_EXACT_INT))
    return _wrapped(machine, value, kind, when)


def _converted(machine: Machine, node: Node, source: type, target: type, when: Node) -> Node:
    if family(target) == "b":
        return node.is_nonzero()
    if source is target or family(source) == "b":
        return node
    if family(target) == "f":
        return node.apply("single") if target is np.float32 else node
    if family(source) == "i" and (source is not int and target is not int):
        return node if np.can_cast(source, target) else _wrapped(machine, node, target, when)
    if family(source) == "f":
        node = node.apply("trunc")
    elif target is int or np.dtype(target) == np.int64:
        return node
    limits: Any = np.iinfo(target)
    low, high = max(limits.min, -sym.MAX_EXACT_INT), min(limits.max, sym.MAX_EXACT_INT)
    machine.fail_if(when & ~((node >= low) & (node <= high)))
    return node + 0.0  # An integer has no negative zero.


def _wrapped(machine: Machine, node: Node, kind: type, when: Node) -> Node:
    """Wrap around, as a NumPy integer does on overflow."""
    limits: Any = np.iinfo(kind)
    if limits.bits < 64:
        span = 2.0**limits.bits
        return node - ((node - limits.min) * (1 / span)).apply("floor") * span
    if limits.min == 0:
        machine.fail_if(when & (node < 0))
    return node
