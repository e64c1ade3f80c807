"""Executes statements."""

import ast
import operator
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpr2p_agents.models.clone.globals_used import installed_package
from gpr2p_agents.models.traced.errors import Line, UntraceableError
from gpr2p_agents.models.traced.python.expressions import OPERATORS, Expressions
from gpr2p_agents.models.traced.python.frames import Frame
from gpr2p_agents.models.traced.python.loops import Loop
from gpr2p_agents.models.traced.rules import stand_ins
from gpr2p_agents.models.traced.symbolic import logs
from gpr2p_agents.models.traced.symbolic.attributes import get_attribute, set_attribute
from gpr2p_agents.models.traced.symbolic.indexing import get_item, set_item, split_subscript
from gpr2p_agents.models.traced.symbolic.machine import PathEndedError
from gpr2p_agents.models.traced.symbolic.operators import (
    equal,
    identical,
    may_be_log,
    operate_in_place,
)
from gpr2p_agents.models.traced.symbolic.sequences import truth

_STAND_INS = (stand_ins.__file__, logs.__file__)
_LIBRARIES = (sysconfig.get_path("stdlib"), *_STAND_INS)


class Statements(Expressions):
    """Has one method for each kind of statement, named as its node is."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self._open_loops: list[Loop] = []

    def run(self, body: Sequence[ast.stmt]) -> None:
        """An error names the innermost line of the user's code, or else the innermost of all."""
        machine, file = self.machine, self.frame.file
        outer, package = machine.line, installed_package(file)
        in_library = package not in machine.env_packages if package else file.startswith(_LIBRARIES)
        for statement in body:
            if outer is None or not in_library or (outer.in_library and file not in _STAND_INS):
                machine.line = Line(file, statement.lineno, in_library)
            try:
                self.evaluate(statement)
            except PathEndedError:
                raise
            except UntraceableError as error:
                error.line = error.line or machine.line
                raise
            except Exception as cause:  # such as an argument that a rule does not take
                problem = f"A use of Python or NumPy is not covered ({cause!r})"
                raise UntraceableError(problem, line=machine.line) from cause
            finally:
                machine.line = outer

    def _Pass(self, node: ast.stmt) -> None:
        pass

    _Nonlocal = _Pass

    def _Global(self, node: ast.Global) -> None:
        if isinstance(self.frame.outer, Frame):
            raise UntraceableError("An inner function declares a global", "Use an attribute")

    def _Expr(self, node: ast.Expr) -> None:
        self.evaluate(node.value)

    def _Assign(self, node: ast.Assign) -> None:
        is_unpacked = all(isinstance(target, ast.Tuple | ast.List) for target in node.targets)
        if is_unpacked and isinstance(node.value, ast.GeneratorExp):
            value = self._generated(tuple, node.value)
        else:
            value = self.evaluate(node.value)
        for target in node.targets:
            self.assign(target, value)

    def _AnnAssign(self, node: ast.AnnAssign) -> None:
        if node.value is not None:
            self.assign(node.target, self.evaluate(node.value))

    def _AugAssign(self, node: ast.AugAssign) -> None:
        machine, target = self.machine, node.target

        def updated(old: Any) -> Any:
            value = self.evaluate(node.value)
            return operate_in_place(machine, OPERATORS[type(node.op)], old, value)

        def update_item(owner: Any, key: Any) -> None:
            set_item(machine, owner, key, updated(get_item(machine, owner, key)))

        if isinstance(target, ast.Name):
            self.assign(target, updated(self.evaluate(target)))
        elif isinstance(target, ast.Attribute):
            owner = self.evaluate(target.value)
            value = updated(old := get_attribute(machine, owner, target.attr))
            if value is not old or not may_be_log(old):  # `self.log += [item]` only appends.
                set_attribute(machine, owner, target.attr, value)
        else:
            owner, key = self.evaluate(target.value), self.evaluate(target.slice)
            split_subscript(machine, owner, key, update_item)

    def _Delete(self, node: ast.Delete) -> None:
        for target in node.targets:
            if not isinstance(target, ast.Subscript):
                raise UntraceableError("A variable or an attribute is deleted", "Set it to None")
            self.machine.call(operator.delitem, *self._items([target.value, target.slice]))

    def _FunctionDef(self, node: ast.FunctionDef) -> None:
        function = self.function(node)
        for decorator in reversed(node.decorator_list):
            function = self.machine.call(self.evaluate(decorator), function)
        self.frame.set(node.name, function)

    def _Import(self, node: ast.Import) -> None:
        for alias in node.names:
            name = alias.name if alias.asname else alias.name.partition(".")[0]
            self.frame.set(alias.asname or name, _loaded(name))

    def _ImportFrom(self, node: ast.ImportFrom) -> None:
        module = _loaded("." * node.level + (node.module or ""))
        for alias in node.names:
            value = get_attribute(self.machine, module, alias.name)
            self.frame.set(alias.asname or alias.name, value)

    def _Return(self, node: ast.Return) -> None:
        value = node.value and self.evaluate(node.value)
        self.frame.forget()
        self.machine.leave(self.frame.returns, value)

    def _Raise(self, node: ast.Raise) -> None:
        self.machine.fail()

    def _Assert(self, node: ast.Assert) -> None:
        if __debug__:
            self.machine.branch(self.test(node.test), lambda: None, self.machine.fail)

    def _Try(self, node: ast.Try) -> None:
        """The handlers never run, as the trace is refused if anything in the body can raise."""
        if node.finalbody:
            raise UntraceableError("`finally` is not covered", "Move its body after the `try`")
        self.machine.open_handlers += 1
        try:
            self.run(node.body)
        finally:
            self.machine.open_handlers -= 1
        self.run(node.orelse)

    def _With(self, node: ast.With) -> None:
        for item in node.items:
            call = item.context_expr
            if not (isinstance(call, ast.Call) and self.evaluate(call.func) is np.errstate) or any(
                self.evaluate(keyword.value) not in ("ignore", "warn") for keyword in call.keywords
            ):
                raise UntraceableError("`with` is covered only to silence NumPy's warnings")
        self.run(node.body)

    def _If(self, node: ast.If) -> None:
        then, otherwise = partial(self.run, node.body), partial(self.run, node.orelse)
        self.machine.branch(self.test(node.test), then, otherwise)

    def _Match(self, node: ast.Match) -> None:
        subject = self.evaluate(node.subject)

        def try_cases(cases: list[ast.match_case]) -> None:
            if cases:
                if cases[0].guard:
                    raise UntraceableError("A `case` has a guard", "Use `if`")
                then, otherwise = partial(self.run, cases[0].body), partial(try_cases, cases[1:])
                self.machine.branch(self._matches(cases[0].pattern, subject), then, otherwise)

        try_cases(node.cases)

    def _matches(self, pattern: ast.pattern, subject: Any) -> Any:
        machine = self.machine
        if isinstance(pattern, ast.MatchValue):
            return equal(machine, subject, self.evaluate(pattern.value))
        if isinstance(pattern, ast.MatchSingleton):
            return truth(machine, identical(machine, subject, pattern.value))
        if isinstance(pattern, ast.MatchOr):
            return machine.graph.any(self._matches(x, subject) for x in pattern.patterns)
        if isinstance(pattern, ast.MatchAs) and pattern.name is None:
            return machine.graph.true
        raise UntraceableError("A `case` takes its subject apart", "Use `if`")

    def _Break(self, node: ast.Break) -> None:
        self.machine.leave(self._open_loops[-1].breaks)

    def _Continue(self, node: ast.Continue) -> None:
        self.machine.leave(self._open_loops[-1].continues)

    def _While(self, node: ast.While) -> None:
        loop = Loop(self.frame)
        self._repeat(node, loop, loop.rounds_while(partial(self.test, node.test)))

    def _For(self, node: ast.For) -> None:
        def run(source: Any) -> None:
            loop = Loop(self.frame)
            self._repeat(node, loop, map(partial(self.assign, node.target), loop.items_of(source)))

        self.machine.split_all([self.evaluate(node.iter)], run)

    def _repeat(self, node: ast.While | ast.For, loop: Loop, rounds: Iterator[None]) -> None:
        self._open_loops.append(loop)
        try:
            loop.run(rounds, partial(self.run, node.body))
        finally:
            self._open_loops.pop()
        loop.finish(partial(self.run, node.orelse) if node.orelse else None)


def _loaded(name: str) -> Any:
    if name not in sys.modules:
        raise UntraceableError(f"The step imports `{name}`", "Import it at the top of the file")
    return sys.modules[name]
