"""A graph of arithmetic, in which equal expressions are one node."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.operations import CONDITIONS, OPERATIONS

MAX_NODES = 300_000
_SHORTEST_TABLE = 5  # below this, selecting is faster than loading


class Node:
    """One float64. `value` is known if it depends on params alone, and None otherwise.

    It `varies` if one of those params has been seen to change, as a goal does at each reset.
    """

    __slots__ = ("arguments", "detail", "graph", "number", "operation", "value", "varies")

    def __init__(
        self, graph: "Graph", operation: str, arguments: tuple["Node", ...], detail: Any, value: Any
    ) -> None:
        self.graph, self.number = graph, len(graph.nodes)
        self.operation, self.arguments, self.detail = operation, arguments, detail
        self.value = value
        self.varies: bool = value is not None and any(x.varies for x in arguments)

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    @property
    def is_condition(self) -> bool:
        return self.operation in CONDITIONS or self is self.graph.true or self is self.graph.false

    def apply(self, operation: str, *others: "Operand") -> "Node":
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: "Operand") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.apply("subtract", other)

    def __mul__(self, other: "Operand") -> "Node":
        return self.apply("multiply", other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self.apply("divide", other)

    def __neg__(self) -> "Node":
        return self.apply("negative")

    def __abs__(self) -> "Node":
        return self.apply("absolute")

    def __lt__(self, other: "Operand") -> "Node":
        return self.apply("less", other)

    def __le__(self, other: "Operand") -> "Node":
        return self.apply("at_most", other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.graph.apply("less", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return self.graph.apply("at_most", other, self)

    def __and__(self, other: "Node") -> "Node":
        return self.apply("both", other)

    def __or__(self, other: "Node") -> "Node":
        return self.apply("either", other)

    def __invert__(self) -> "Node":
        return self.apply("negation")

    def equals(self, other: "Operand") -> "Node":
        return self.apply("equal", other)

    def select(self, if_true: "Operand", if_false: "Operand") -> "Node":
        return self.apply("select", if_true, if_false)

    def is_nonzero(self) -> "Node":
        return self if self.is_condition else ~self.equals(0)

    def is_nan(self) -> "Node":
        return ~self.equals(self)

    def is_finite(self) -> "Node":
        return abs(self) < np.inf


Operand = Node | float


class Graph:
    """Nodes are numbered in the order of their making, so arguments come before their users."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}
        self.length_tags: dict[Node, int] = {}  # rows that tell a list's length, and their ranges
        self.n_applied = 0  # a measure of the work done, which is the same on every machine
        self.false, self.true = self.constant(0.0), self.constant(1.0)

    def node(
        self, operation: str, arguments: Sequence[Node] = (), detail: Any = None, value: Any = None
    ) -> Node:
        key = (operation, detail, *arguments)
        if key not in self.nodes:
            if len(self.nodes) >= MAX_NODES:
                raise UntraceableError(
                    f"The step works on over {MAX_NODES:,} numbers", "Use smaller arrays and loops"
                )
            self.nodes[key] = Node(self, operation, tuple(arguments), detail, value)
        return self.nodes[key]

    def constant(self, value: Any) -> Node:
        return self.node("constant", detail=float(value).hex(), value=np.float64(value))

    def apply(self, operation: str, *operands: Operand) -> Node:
        self.n_applied += 1
        arguments = [x if isinstance(x, Node) else self.constant(x) for x in operands]
        if (simpler := self._simplified(operation, arguments)) is not None:
            return simpler
        if any(x.value is None for x in arguments):
            return self.node(operation, arguments)
        value = OPERATIONS[operation].python(*(x.value for x in arguments))
        if all(x.is_constant for x in arguments):
            return self.constant(value)
        return self.node(operation, arguments, value=value)

    def all(self, conditions: Iterable[Node]) -> Node:
        return reduce(Node.__and__, conditions, self.true)

    def any(self, conditions: Iterable[Node]) -> Node:
        return reduce(Node.__or__, conditions, self.false)

    def lookup(self, index: Node, entries: Sequence[Node]) -> Node:
        """`entries[index]`. An index that is out of range gives an arbitrary entry."""
        first = entries[0]
        if all(entry is first for entry in entries):
            return first
        if all(x.operation == "lookup" and x.arguments == first.arguments for x in entries):
            columns = [entry.detail for entry in entries]
            if len(set(map(len, columns))) == 1:  # `table[i][j]` is one load
                flat = [entry for row in zip(*columns, strict=True) for entry in row]
                return self.lookup(first.arguments[0] * len(entries) + index, flat)
        stored = all(entry.operation in ("constant", "param") for entry in entries)
        if stored and len(entries) >= _SHORTEST_TABLE and not index.is_constant:
            value = None
            if index.value is not None:
                value = entries[clamped(index.value, len(entries))].value
            node = self.node("lookup", [index], tuple(entries), value)
            node.varies |= value is not None and any(entry.varies for entry in entries)
            return node
        result = first
        for position, entry in enumerate(entries):
            if entry is not first:
                result = index.equals(position).select(entry, result)
        return result

    def _simplified(self, operation: str, arguments: list[Node]) -> Node | None:
        first, last = arguments[0], arguments[-1]
        if operation == "select":
            return self._simplified_select(*arguments)
        if operation == "negation" and first.operation == "negation":
            return first.arguments[0]
        if operation == "single" and (first.operation == "single" or first.is_condition):
            return first
        if operation == "multiply" and self.true in arguments:
            return last if first is self.true else first
        if operation in ("both", "either"):
            neutral, decisive = self.true, self.false
            if operation == "either":
                neutral, decisive = decisive, neutral
            if decisive in arguments or _are_opposite(first, last):
                return decisive
            if first is neutral or first is last:
                return last
            if last is neutral:
                return first
        return None

    def _simplified_select(self, condition: Node, if_true: Node, if_false: Node) -> Node | None:
        if condition.is_constant or if_true is if_false:
            return if_true if condition.value else if_false
        if condition.operation == "negation":
            return condition.arguments[0].select(if_false, if_true)
        if if_true.operation == "select" and if_true.arguments[0] is condition:
            return condition.select(if_true.arguments[1], if_false)
        if if_false.operation == "select" and if_false.arguments[0] is condition:
            return condition.select(if_true, if_false.arguments[2])
        if if_true.is_condition and if_false.is_condition:
            return (condition & if_true) | (~condition & if_false)
        return None


def ancestors(
    outputs: Iterable[Node], arguments_of: Callable[[Node], Iterable[Node]]
) -> list[Node]:
    """The outputs and all that they are computed from, with arguments before their users."""
    found, pending = set(), list(outputs)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += arguments_of(node)
    return sorted(found, key=lambda node: node.number)


def clamped(index: float, size: int) -> int:
    """The nearest valid index; 0 for NaN."""
    return int(min(index, size - 1)) if index > 0 else 0


def _are_opposite(a: Node, b: Node) -> bool:
    return any(x.operation == "negation" and x.arguments[0] is y for x, y in ((a, b), (b, a)))
