"""Runs each side of a branch on its own contents of the cells, and merges them afterwards."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from gpr2p_agents.models.traced.errors import Line, UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Graph, Node
from gpr2p_agents.models.traced.symbolic import values as sym
from gpr2p_agents.models.traced.symbolic.merging import merge, merge_all


class PathEndedError(Exception):
    """The code that is being followed has returned, left its loop or raised."""


class PathEnd(NamedTuple):
    """The end of one path through the code: the cells' contents there, and its result."""

    condition: Node  # holds on this path, and on none of those that it is merged with
    contents: dict[sym.Cell, Any]
    value: Any


class Machine:
    """The running state of one trace. The interpreter adds the methods that need source."""

    def __init__(self, graph: Graph, max_rounds: int) -> None:
        self.graph = graph
        self.max_rounds = max_rounds  # of a loop whose length is not known
        self.long_loop = graph.false  # the condition for a loop to come near `max_rounds`
        self.effects = 0  # counts writes and draws
        self.path = graph.true  # the path condition: when the code being followed is reached
        self.contents: dict[sym.Cell, Any] = {}  # of the cells that were written on this path
        self.line: Line | None = None  # that is being followed
        self.env_packages: set[str] = set()  # whose lines count as the user's own, though installed
        self.written: dict[sym.Cell, Line | None] = {}  # cells of the env, on any path, and where
        self.copied: dict[sym.Cell, None] = {}  # deep-copied cells, which must have no aliases
        self.reshaped: set[sym.Cell] = set()  # views or copies, depending on NumPy's memory layout
        self.relies_on_order = False  # whether one of those has been written to since
        self.has_transposed = False  # whether an array may not be in C's order
        self.failure = graph.false  # the condition for the step to raise
        self.guards: dict[Node, Any] = {}  # values of params that the trace has relied on
        self.draws: list[Any] = []  # calls of generators' methods
        self.noise_size = 0  # how many uniform and normal numbers a step takes
        self.tails: dict[sym.Location, int] = {}  # how many last items of each log were asked for
        self.open_handlers = 0  # of `try` statements
        self._conjuncts_of: dict[Node, frozenset[Node]] = {}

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

    def read(self, cell: sym.Cell) -> Any:
        value = self.contents.get(cell, sym.UNREAD)
        if value is sym.UNREAD:
            value = self._initial(cell)
        elif type(value) is sym.Choice and any(option is sym.UNREAD for _, option in value.options):
            value = merge_all(
                [(when, self._initial(cell) if x is sym.UNREAD else x) for when, x in value.options]
            )
        return self._narrowed(value) if type(value) is sym.Choice else value

    def write(self, cell: sym.Cell, value: Any) -> None:
        self.note_change(cell)
        self.contents[cell] = value
        self.relies_on_order |= cell in self.reshaped

    def note_change(self, cell: sym.Cell) -> None:
        self.effects += 1
        if cell.role is sym.Role.SHARED:
            raise UntraceableError(
                "The step changes something that belongs to a module or a class",
                "Keep it in an attribute of the env",
            )
        if cell.role not in (sym.Role.LOCAL, sym.Role.TALLY):
            self.written[cell] = self.line

    def ask_for_tail(self, location: sym.Location, depth: int) -> None:
        self.tails[location] = max(self.tails.get(location, 0), depth)

    def guard(self, node: Node) -> Any:
        """The node's present value. The trace then holds only while the node keeps that value."""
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
        self.failure |= self.path & condition

    def fail(self) -> NoReturn:
        self.fail_if(self.graph.true)
        raise PathEndedError

    def decide(self, condition: Node) -> bool | None:
        """The condition's value on this path, if it is known."""
        if condition.value is not None and not condition.varies:
            return bool(self.guard(condition))
        facts, parts = self._conjuncts(self.path), self._conjuncts(condition)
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
        ends, paths, all_came_back = [], [], True
        for condition, run in possible:
            self.path, self.contents = path & condition, dict(contents)
            try:
                value = run()
            except PathEndedError:
                all_came_back = False
                continue
            all_came_back &= self.path is path & condition
            ends.append(PathEnd(condition, self.contents, value))
            paths.append(self.path)
        return self.join(ends, path if all_came_back else path & self.graph.any(paths))

    def leave(self, exits: list[PathEnd], value: Any = None) -> NoReturn:
        """End this path for now: it goes on where `exits` are joined."""
        exits.append(PathEnd(self.path, self.contents, value))
        raise PathEndedError

    def join(self, ends: list[PathEnd], path: Node) -> Any:
        """Go on from where these paths ended, with their contents merged. Gives their value."""
        if not ends:
            raise PathEndedError
        _, contents, value = ends[-1]
        for end in reversed(ends[:-1]):
            for cell in end.contents | contents:
                unwritten = sym.UNREAD if cell.role is sym.Role.ATTRIBUTE else cell.initial
                ours, theirs = end.contents.get(cell, unwritten), contents.get(cell, unwritten)
                if ours is not theirs:
                    contents[cell] = merge(end.condition, ours, theirs)
            value = merge(end.condition, end.value, value)
        self.path, self.contents = path, contents
        return value

    def split(self, value: Any, use: Callable[[Any], Any]) -> Any:
        """`use(value)`. For a `Choice`, branch on its options and merge the results."""
        if type(value) is not sym.Choice:
            return use(value)
        return self.fork((when, partial(use, option)) for when, option in value.options)

    def split_all(self, values: Sequence[Any], use: Callable[..., Any]) -> Any:
        """`use(*values)`, after branching until none is a `Choice` or a list of unknown length."""
        for k, value in enumerate(values):
            if type(value) is sym.Choice:
                before, after = values[:k], values[k + 1 :]
                return self.split(value, partial(self._split_rest, before, after, use))
            if type(value) is sym.List and type(items := self.read(value.cell)) is sym.Choice:
                cases = [
                    (when, partial(self._assume, when, values, use)) for when, _ in items.options
                ]
                return self.fork(cases)
        return use(*values)

    def _split_rest(
        self, before: Sequence[Any], after: Sequence[Any], use: Callable[..., Any], option: Any
    ) -> Any:
        return self.split_all([*before, option, *after], use)

    def _assume(self, condition: Node, values: Sequence[Any], use: Callable[..., Any]) -> Any:
        if not self.decide(condition):
            self.path &= condition
        return self.split_all(values, use)

    def _initial(self, cell: sym.Cell) -> Any:
        if cell.initial is sym.UNREAD:
            assert cell.load is not None
            cell.initial = cell.load()
        return cell.initial

    def _narrowed(self, choice: sym.Choice) -> Any:
        """Without the options that this path rules out."""
        possible = self._possible(choice.options)
        if not possible:
            self.fail()
        if len(possible) == len(choice.options):
            return choice
        return sym.Choice(possible) if len(possible) > 1 else possible[0][1]

    def _possible(self, cases: Iterable[tuple[Node, Any]]) -> list[tuple[Node, Any]]:
        """The cases that this path does not rule out; only one, if that is sure to hold."""
        possible = []
        for condition, case in cases:
            if holds := self.decide(condition):
                return [(condition, case)]
            if holds is None:
                possible.append((condition, case))
        return possible

    def _conjuncts(self, condition: Node) -> frozenset[Node]:
        """The terms of a conjunction, which all hold if it does."""
        if condition not in self._conjuncts_of:
            parts = frozenset([condition])
            if condition.operation == "both":
                parts = frozenset().union(*map(self._conjuncts, condition.arguments))
            self._conjuncts_of[condition] = parts
        return self._conjuncts_of[condition]
