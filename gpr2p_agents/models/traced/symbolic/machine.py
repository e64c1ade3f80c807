"""Runs each side of a branch on its own contents of the cells, and merges them afterwards."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from gpr2p_agents.models.traced.errors import Line, UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Graph, Node
from gpr2p_agents.models.traced.symbolic.merging import merge, merge_all
from gpr2p_agents.models.traced.symbolic.values import UNREAD, Cell, Choice, List, Location, Role


class PathEndedError(Exception):
    """The code that is being followed has returned, left its loop or raised."""


class Outflow(NamedTuple):
    """The end of one path through the code: the cells' contents there, and its result."""

    condition: Node  # holds on this path, and on none of those that it is merged with
    contents: dict[Cell, Any]
    value: Any


class Machine:
    """The running state of one trace. The interpreter adds the methods that need source."""

    def __init__(self, graph: Graph, max_rounds: int) -> None:
        self.graph = graph
        self.max_rounds = max_rounds  # of a loop whose length is not known
        self.long_loop = graph.false  # the condition for a loop to come near `max_rounds`
        self.effects = 0  # counts writes and draws
        self.path = graph.true  # the condition for reaching the code that is being followed
        self.contents: dict[Cell, Any] = {}  # of the cells that were written on this path
        self.line: Line | None = None  # that is being followed
        self.env_packages: set[str] = set()  # whose lines count as the user's own, though installed
        self.written: dict[Cell, Line | None] = {}  # cells of the env, on any path, and where
        self.copied: dict[Cell, None] = {}  # deep-copied cells, which must have no aliases
        self.reshaped: set[Cell] = set()  # NumPy's memory layout decides if these are views
        self.relies_on_order = False  # whether one of those has been written to since
        self.has_transposed = False  # whether an array may not be in C's order
        self.fault = graph.false  # the condition for the step to raise
        self.guards: dict[Node, Any] = {}  # values of params that the trace has relied on
        self.draws: list[Any] = []
        self.noise_size = 0
        self.tails: dict[Location, int] = {}  # how many last items of each log were asked for
        self.open_handlers = 0  # of `try` statements
        self._facts: dict[Node, frozenset[Node]] = {}

    def spend(self, work: int = 1) -> None:
        """Refuse the step if there has been too much work. With 0, it only looks at the clock."""
        raise NotImplementedError

    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError

    def class_attribute(self, cls: type, name: str, after: type | None = None) -> Any:
        """What the class or its bases define, or ABSENT; with `after`, as `super` finds it."""
        raise NotImplementedError

    def module_attribute(self, module: Any, name: str) -> Any:
        raise NotImplementedError

    def library_attribute(self, value: Any, name: str) -> Any:
        """Of an array, a number, a container or a generator."""
        raise NotImplementedError

    def read(self, cell: Cell) -> Any:
        value = self.contents.get(cell, UNREAD)
        if value is UNREAD:
            value = self._initial(cell)
        elif type(value) is Choice and any(option is UNREAD for _, option in value.options):
            value = merge_all(
                [(when, self._initial(cell) if x is UNREAD else x) for when, x in value.options]
            )
        return self._narrowed(value) if type(value) is Choice else value

    def write(self, cell: Cell, value: Any) -> None:
        self.note_change(cell)
        self.contents[cell] = value
        self.relies_on_order |= cell in self.reshaped

    def note_change(self, cell: Cell) -> None:
        self.effects += 1
        if cell.role is Role.SHARED:
            raise UntraceableError(
                "The step changes something that belongs to a module or a class",
                "Keep it in an attribute of the env",
            )
        if cell.role not in (Role.LOCAL, Role.TALLY):
            self.written[cell] = self.line

    def ask_for_tail(self, location: Location, depth: int) -> None:
        self.tails[location] = max(self.tails.get(location, 0), depth)

    def pin(self, node: Node) -> Any:
        """The node's present value. The trace holds only for as long as it keeps that value."""
        if node.value is None:
            raise UntraceableError(
                "A value that depends on the state, the action or a draw is needed in advance, "
                "as a size, a key or an argument of a function that has no symbolic form"
            )
        if not node.is_constant:
            self.guards[node] = node.value
        return node.value

    def fail_if(self, condition: Node) -> None:
        """Under this condition the step fails: the real one raises, or the trace cannot follow."""
        if self.open_handlers and self.decide(condition) is not False:
            raise UntraceableError(
                "An exception may be raised inside `try`", "Test for the case with `if`"
            )
        self.fault |= self.path & condition

    def fail(self) -> NoReturn:
        self.fail_if(self.graph.true)
        raise PathEndedError

    def decide(self, condition: Node) -> bool | None:
        """The condition's value on this path, if it is known."""
        if condition.value is not None and not condition.varies:
            return bool(self.pin(condition))
        facts, parts = self._parts(self.path), self._parts(condition)
        if parts <= facts:
            return True
        if ~condition in facts or any(~part in facts for part in parts):
            return False
        return None

    def branch(self, condition: Node, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        return self.fork([(condition, then), (~condition, otherwise)])

    def fork(self, cases: Iterable[tuple[Node, Callable[[], Any]]]) -> Any:
        """Follow each of some cases, of which exactly one holds, and merge what they give."""
        self.spend(0)
        possible = self._possible(cases)
        if len(possible) == 1:
            return possible[0][1]()
        path, contents = self.path, self.contents
        outflows, paths, all_came_back = [], [], True
        for condition, run in possible:
            self.path, self.contents = path & condition, dict(contents)
            try:
                value = run()
            except PathEndedError:
                all_came_back = False
                continue
            all_came_back &= self.path is path & condition
            outflows.append(Outflow(condition, self.contents, value))
            paths.append(self.path)
        return self.join(outflows, path if all_came_back else path & self.graph.any(paths))

    def leave(self, exits: list[Outflow], value: Any = None) -> NoReturn:
        """End this path for now: it goes on where `exits` are joined."""
        exits.append(Outflow(self.path, self.contents, value))
        raise PathEndedError

    def join(self, outflows: list[Outflow], path: Node) -> Any:
        if not outflows:
            raise PathEndedError
        _, contents, value = outflows[-1]
        for outflow in reversed(outflows[:-1]):
            for cell in outflow.contents | contents:
                unwritten = UNREAD if cell.role is Role.ATTRIBUTE else cell.initial
                ours, theirs = outflow.contents.get(cell, unwritten), contents.get(cell, unwritten)
                if ours is not theirs:
                    contents[cell] = merge(outflow.condition, ours, theirs)
            value = merge(outflow.condition, outflow.value, value)
        self.path, self.contents = path, contents
        return value

    def each(self, value: Any, use: Callable[[Any], Any]) -> Any:
        """`use(value)`. For a `Choice`, branch on its options and merge the results."""
        if type(value) is not Choice:
            return use(value)
        return self.fork((when, partial(use, option)) for when, option in value.options)

    def settle(self, values: Sequence[Any], use: Callable[..., Any]) -> Any:
        """`use(*values)`, after branching until none is a `Choice` or a list of unknown length."""
        for k, value in enumerate(values):
            if type(value) is Choice:
                before, after = values[:k], values[k + 1 :]
                return self.each(value, partial(self._settle_option, before, after, use))
            if type(value) is List and type(items := self.read(value.cell)) is Choice:
                cases = [
                    (when, partial(self._assume, when, values, use)) for when, _ in items.options
                ]
                return self.fork(cases)
        return use(*values)

    def _settle_option(
        self, before: Sequence[Any], after: Sequence[Any], use: Callable[..., Any], option: Any
    ) -> Any:
        return self.settle([*before, option, *after], use)

    def _assume(self, condition: Node, values: Sequence[Any], use: Callable[..., Any]) -> Any:
        if not self.decide(condition):
            self.path &= condition
        return self.settle(values, use)

    def _initial(self, cell: Cell) -> Any:
        if cell.initial is UNREAD:
            assert cell.load is not None
            cell.initial = cell.load()
        return cell.initial

    def _narrowed(self, choice: Choice) -> Any:
        """Without the options that this path rules out."""
        possible = self._possible(choice.options)
        if not possible:
            self.fail()
        if len(possible) == len(choice.options):
            return choice
        return Choice(possible) if len(possible) > 1 else possible[0][1]

    def _possible(self, cases: Iterable[tuple[Node, Any]]) -> list[tuple[Node, Any]]:
        """The cases that this path does not rule out; only one, if that is sure to hold."""
        possible = []
        for condition, case in cases:
            if holds := self.decide(condition):
                return [(condition, case)]
            if holds is None:
                possible.append((condition, case))
        return possible

    def _parts(self, condition: Node) -> frozenset[Node]:
        """The conditions that all hold if this one does."""
        if condition not in self._facts:
            parts = frozenset([condition])
            if condition.operation == "both":
                parts = frozenset().union(*map(self._parts, condition.arguments))
            self._facts[condition] = parts
        return self._facts[condition]
