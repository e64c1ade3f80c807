"""Evaluates expressions."""

import ast
import functools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.python.frames import Frame
from gpr2p_agents.models.traced.python.loops import Loop
from gpr2p_agents.models.traced.rules import RULES
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.attributes import get_attribute
from gpr2p_agents.models.traced.symbolic.indexing import get_item, set_item
from gpr2p_agents.models.traced.symbolic.operators import Operator, contains, identical, operate
from gpr2p_agents.models.traced.symbolic.sequences import entries_of, iterate, present, truth

OPERATORS: dict[type, Operator] = {
    ast.Add: Operator(operator.add, np.add),
    ast.Sub: Operator(operator.sub, np.subtract),
    ast.Mult: Operator(operator.mul, np.multiply),
    ast.Div: Operator(operator.truediv, np.divide),
    ast.FloorDiv: Operator(operator.floordiv, np.floor_divide),
    ast.Mod: Operator(operator.mod, np.remainder),
    ast.Pow: Operator(operator.pow, np.power),
    ast.MatMult: Operator(operator.matmul, np.matmul),
    ast.BitAnd: Operator(operator.and_, np.bitwise_and),
    ast.BitOr: Operator(operator.or_, np.bitwise_or),
    ast.BitXor: Operator(operator.xor, np.bitwise_xor),
    ast.LShift: Operator(operator.lshift, np.left_shift),
    ast.RShift: Operator(operator.rshift, np.right_shift),
    ast.USub: Operator(operator.neg, np.negative),
    ast.UAdd: Operator(operator.pos, np.positive),
    ast.Invert: Operator(operator.invert, np.invert),
    ast.Eq: Operator(operator.eq, np.equal),
    ast.NotEq: Operator(operator.ne, np.not_equal),
    ast.Lt: Operator(operator.lt, np.less),
    ast.LtE: Operator(operator.le, np.less_equal),
    ast.Gt: Operator(operator.gt, np.greater),
    ast.GtE: Operator(operator.ge, np.greater_equal),
}
_TAKE_EVERY_ITEM = (sum, min, max, list, tuple, sorted, dict, set, math.prod)


class Expressions:
    """Has one method for each kind of expression, named as its node is."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.machine = frame, frame.machine
        self._consumed: set[ast.expr] = set()  # arguments that their function iterates over at once

    def evaluate(self, node: ast.AST) -> Any:
        self.machine.spend()
        method = getattr(self, f"_{type(node).__name__}", None)
        if method is None:
            raise UntraceableError(f"Python's `{type(node).__name__}` is not covered")
        return method(node)

    def test(self, node: ast.expr) -> Any:
        """The condition that an expression is true."""
        return truth(self.machine, self.evaluate(node))

    def assign(self, target: ast.expr, value: Any) -> None:
        machine = self.machine
        if isinstance(target, ast.Name):
            self.frame.set(target.id, value)
        elif isinstance(target, ast.Attribute):
            machine.call(setattr, self.evaluate(target.value), target.attr, value)
        elif isinstance(target, ast.Subscript):
            set_item(machine, self.evaluate(target.value), self.evaluate(target.slice), value)
        else:
            assert isinstance(target, ast.Tuple | ast.List)
            items = machine.split_all([value], partial(self._unpacked, target.elts))
            for part, item in zip(target.elts, items, strict=True):
                self.assign(part.value if isinstance(part, ast.Starred) else part, item)

    def function(self, node: ast.FunctionDef | ast.Lambda) -> sym.Function:
        signature = node.args
        parameters = (signature.posonlyargs + signature.args)[::-1]
        pairs: list[Any] = list(zip(parameters, signature.defaults[::-1], strict=False))[::-1]
        pairs += zip(signature.kwonlyargs, signature.kw_defaults, strict=True)
        defaults = {parameter.arg: self.evaluate(value) for parameter, value in pairs if value}
        self.frame.capture()
        return sym.Function(node, self.frame.file, self.frame, defaults)

    def _unpacked(self, targets: Sequence[ast.expr], value: Any) -> tuple[Any, ...]:
        items = list(iterate(self.machine, value))
        for k, target in enumerate(targets):
            if isinstance(target, ast.Starred) and len(items) >= len(targets) - 1:
                end = k + len(items) - len(targets) + 1
                items[k:end] = [sym.new_list(items[k:end])]
        if len(items) != len(targets):
            self.machine.fail()
        return tuple(items)

    def _items(self, nodes: Sequence[ast.expr]) -> tuple[Any, ...]:
        items: list[Any] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                items += iterate(self.machine, self.machine.call(tuple, self.evaluate(node.value)))
            else:
                items.append(self.evaluate(node))
        return tuple(items)

    def _Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _Name(self, node: ast.Name) -> Any:
        return present(self.machine, self.frame.get(node.id))

    def _NamedExpr(self, node: ast.NamedExpr) -> Any:
        self.assign(node.target, value := self.evaluate(node.value))
        return value

    def _Attribute(self, node: ast.Attribute) -> Any:
        return get_attribute(self.machine, self.evaluate(node.value), node.attr)

    def _Subscript(self, node: ast.Subscript) -> Any:
        return get_item(self.machine, self.evaluate(node.value), self.evaluate(node.slice))

    def _Slice(self, node: ast.Slice) -> slice:
        return slice(*(x and self.evaluate(x) for x in (node.lower, node.upper, node.step)))

    def _Tuple(self, node: ast.Tuple) -> Any:
        return self._items(node.elts)

    def _List(self, node: ast.List) -> sym.List:
        return sym.new_list(self._items(node.elts))

    def _Set(self, node: ast.Set) -> Any:
        return self.machine.call(set, self._items(node.elts))

    def _Dict(self, node: ast.Dict) -> sym.Dict:
        result = sym.Dict(sym.Cell({}))
        for key, value in zip(node.keys, node.values, strict=True):
            source = (self._items([key, value]),) if key else self.evaluate(value)
            self.machine.call(dict.update, result, source)
        return result

    def _JoinedStr(self, node: ast.JoinedStr) -> Any:
        parts = self._items(node.values)
        is_known = all(type(part) is str for part in parts)
        return "".join(parts) if is_known else sym.Opaque("Formatted text")

    def _FormattedValue(self, node: ast.FormattedValue) -> Any:
        value = self.evaluate(node.value)
        is_plain = type(value) in sym.NUMBER_KINDS or type(value) is str
        return format(value) if is_plain and node.conversion < 0 and not node.format_spec else None

    def _Lambda(self, node: ast.Lambda) -> sym.Function:
        return self.function(node)

    def _BinOp(self, node: ast.BinOp) -> Any:
        left, right = self.evaluate(node.left), self.evaluate(node.right)
        return operate(self.machine, OPERATORS[type(node.op)], left, right)

    def _UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return sym.number(~self.test(node.operand), bool)
        return operate(self.machine, OPERATORS[type(node.op)], self.evaluate(node.operand))

    def _IfExp(self, node: ast.IfExp) -> Any:
        then, otherwise = partial(self.evaluate, node.body), partial(self.evaluate, node.orelse)
        return self.machine.branch(self.test(node.test), then, otherwise)

    def _BoolOp(self, node: ast.BoolOp, start: int = 0) -> Any:
        value = self.evaluate(node.values[start])
        if start == len(node.values) - 1:
            return value
        is_true = truth(self.machine, value)
        goes_on = is_true if isinstance(node.op, ast.And) else ~is_true
        return self.machine.branch(goes_on, partial(self._BoolOp, node, start + 1), lambda: value)

    def _Compare(self, node: ast.Compare) -> Any:
        def chain(left: Any, k: int) -> Any:
            right = self.evaluate(node.comparators[k])
            result = self._compared(node.ops[k], left, right)
            if k == len(node.ops) - 1:
                return result
            holds = truth(self.machine, result)
            return self.machine.branch(holds, partial(chain, right, k + 1), lambda: result)

        return chain(self.evaluate(node.left), 0)

    def _compared(self, comparison: ast.cmpop, left: Any, right: Any) -> Any:
        machine = self.machine
        if isinstance(comparison, ast.Is | ast.IsNot):
            result = identical(machine, left, right)
        elif isinstance(comparison, ast.In | ast.NotIn):
            result = machine.split_all([right, left], partial(contains, machine))
        else:
            return operate(machine, OPERATORS[type(comparison)], left, right)
        is_negated = isinstance(comparison, ast.IsNot | ast.NotIn)
        return sym.number(~truth(machine, result), bool) if is_negated else result

    def _Call(self, node: ast.Call) -> Any:
        machine, function = self.machine, self.evaluate(node.func)
        if function is super and not node.args:
            return sym.Super(self.frame.get("__class__"), self.frame.first_argument)
        if function is filter and node not in self._consumed:
            raise UntraceableError("`filter` is not used up at once", "Make a list of it")
        if any(function is x for x in (*_TAKE_EVERY_ITEM, any, all, next, functools.reduce)):
            self._consumed.update(node.args)
        if node.args and isinstance(node.args[0], ast.GeneratorExp):
            arguments = (self._generated(function, node.args[0]), *self._items(node.args[1:]))
        else:
            arguments = self._items(node.args)
        keywords: dict[str, Any] = {}
        for keyword in node.keywords:
            value = self.evaluate(keyword.value)
            keywords |= {keyword.arg: value} if keyword.arg else entries_of(machine, value)
        return machine.call(function, *arguments, **keywords)

    def _generated(self, consumer: Any, node: ast.GeneratorExp) -> sym.List:
        """Evaluates a generator expression at once, so an early stop must make no difference."""
        if not _is_built_in(consumer):
            raise UntraceableError("A function is given a generator expression", "Give it a list")
        effects = self.machine.effects
        items = self._ListComp(node)
        if self.machine.effects != effects and not any(consumer is x for x in _TAKE_EVERY_ITEM):
            raise UntraceableError(
                "A generator expression changes or draws something", "Use a loop"
            )
        return items

    def _ListComp(self, node: Any) -> sym.List:
        machine, cell = self.machine, sym.Cell(())

        def add(inner: Expressions) -> None:
            is_pair = isinstance(node, ast.DictComp)
            item = inner._items([node.key, node.value]) if is_pair else inner.evaluate(node.elt)
            options = sym.options_of(machine.graph, machine.read(cell))
            longer = [(when, (*items, item)) for when, items in options]
            machine.contents[cell] = sym.Choice(longer) if len(longer) > 1 else longer[0][1]

        targets = (x for loop in node.generators for x in ast.walk(loop.target))
        frame = self.frame.inner(frozenset(x.id for x in targets if isinstance(x, ast.Name)))
        inner = Expressions(frame)
        inner._loops(node.generators, self.evaluate(node.generators[0].iter), partial(add, inner))
        frame.forget()
        return sym.List(cell)

    def _DictComp(self, node: ast.DictComp) -> Any:
        return self.machine.call(dict, self._ListComp(node))

    def _SetComp(self, node: ast.SetComp) -> Any:
        return self.machine.call(set, self._ListComp(node))

    def _loops(self, loops: list[ast.comprehension], source: Any, add: Callable[[], None]) -> None:
        def filtered(conditions: list[ast.expr]) -> None:
            if conditions:
                keep = partial(filtered, conditions[1:])
                self.machine.branch(self.test(conditions[0]), keep, lambda: None)
            elif loops[1:]:
                self._loops(loops[1:], self.evaluate(loops[1].iter), add)
            else:
                add()

        def run(option: Any) -> None:
            loop = Loop(self.frame)
            rounds = map(partial(self.assign, loops[0].target), loop.items_of(option))
            loop.run(rounds, partial(filtered, loops[0].ifs))
            loop.finish(None)

        self.machine.split_all([source], run)


def _is_built_in(function: Any) -> bool:
    function = function.function if type(function) is sym.Bound else function
    return function in RULES
