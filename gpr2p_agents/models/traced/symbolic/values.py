"""The values of a traced step. Other modules import this one as `sym`.

Known numbers, tuples, strings, None, classes and library functions stand for themselves. All that
can change lives in a `Cell`, so that each side of a branch can have its own contents.
"""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpr2p_agents.models.traced.errors import UntraceableError
from gpr2p_agents.models.traced.graph.nodes import Graph, Node

MAX_EXACT_INT = 2**53  # A float64 holds every integer up to this exactly.
PYTHON_KINDS = (bool, int, float)
NUMBER_KINDS = frozenset(PYTHON_KINDS) | {np.dtype(code).type for code in "?bBhHiIlLqQfd"}

Location = tuple[int, str]
"""An attribute of the env or of an object in it: the object's id, and the name."""


class Marker(enum.Enum):
    ABSENT = enum.auto()  # a variable, attribute or key that does not exist
    UNREAD = enum.auto()  # what a cell held before the step, which has not been needed yet
    UNORDERED = enum.auto()  # an extra key that marks a dict whose order depends on a branch


ABSENT, UNREAD, UNORDERED = Marker.ABSENT, Marker.UNREAD, Marker.UNORDERED


class Role(enum.Enum):
    """Where a cell's first contents come from."""

    LOCAL = enum.auto()  # the step made them
    ATTRIBUTE = enum.auto()  # the cell is an attribute of the env, or of an object in it
    PARAM = enum.auto()  # inside an attribute that no step has been seen to change
    STATE = enum.auto()  # inside an attribute that a step changes
    TALLY = enum.auto()  # inside a `Tally`, whose contents the trace never reads
    SHARED = enum.auto()  # a module or class, which all clones of the env share


@dataclass(eq=False, slots=True)
class Cell:
    initial: Any = UNREAD
    load: Callable[[], Any] | None = None  # gives `initial` when it is first needed
    role: Role = Role.LOCAL
    location: Location | None = None
    of_array: bool = False


@dataclass(eq=False, slots=True)
class Number:
    """A scalar. After `if x > 1: x = 1` its type depends on the branch, and so does rounding."""

    node: Node
    kinds: dict[type, Node]  # each type that it may have, and the condition for it


@dataclass(eq=False, slots=True)
class Choice:
    """One of several values that cannot be merged into one, each with its condition."""

    options: list[tuple[Node, Any]]


@dataclass(eq=False, slots=True)
class Array:
    cell: Cell  # a tuple of scalars, which views share
    positions: np.ndarray  # of each element in the cell
    dtype: np.dtype

    def __post_init__(self) -> None:
        self.cell.of_array = True


@dataclass(eq=False, slots=True)
class List:
    """A list, deque or set. The cell holds a tuple, or a choice of tuples of several lengths."""

    cell: Cell
    cls: type = list
    maxlen: int | None = None
    row_of: tuple[Node, list[Any]] | None = None  # the index and the table, if read from one


@dataclass(eq=False, slots=True)
class Dict:
    """The cell holds a dict with known keys, whose values may be ABSENT."""

    cell: Cell
    cls: type = dict
    row_of: tuple[Node, list[Any]] | None = None


@dataclass(eq=False, slots=True)
class Instance:
    cls: type
    new_cell: Callable[[str], Cell] = lambda _: Cell(ABSENT)
    cells: dict[str, Cell] = field(default_factory=dict)
    in_env: bool = False  # whether its attributes are read from the env, one by one
    location: Location | None = None  # if it is carried in the state as a whole

    def cell(self, name: str) -> Cell:
        if name not in self.cells:
            self.cells[name] = self.new_cell(name)
        return self.cells[name]


@dataclass(eq=False, slots=True)
class Function:
    """A function with source. `outer` gives the value of a name that is not its own."""

    definition: Any
    file: str
    outer: Any
    defaults: dict[str, Any]


@dataclass(eq=False, slots=True)
class Bound:
    """A method with its object, or a `functools.partial`."""

    function: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False, slots=True)
class Rule:
    """A function of the tracer that stands in for a library's. It takes the machine first."""

    function: Callable[..., Any]


@dataclass(eq=False, slots=True)
class Descriptor:
    """A property, cached or not, a static method or a class method."""

    cls: type
    function: Any
    setter: Any = None


@dataclass(eq=False, slots=True)
class Super:
    after: type
    instance: Any


@dataclass(eq=False, slots=True)
class Random:
    cls: type
    place: int  # among the objects that are read from the env


@dataclass(eq=False, slots=True)
class Stream:
    """An iterator, such as `zip` gives. It can be used once."""

    items: Iterator[Any] | None
    array: Array | None = None  # a flat view, if this is an array's `flat`


@dataclass(eq=False, slots=True)
class OpenRange:
    """A `range` whose length depends on the state or the action."""

    start: Any
    stop: Any
    step: int


@dataclass(eq=False, slots=True)
class Opaque:
    """Something that may be stored or printed, but not looked into."""

    description: str


@dataclass(eq=False, slots=True)
class Untracked(Opaque):
    """Numbers that the trace does not compute. They may feed the info, but no result."""

    cell: Cell  # of the log or the tally that they come from


@dataclass(eq=False, slots=True)
class Log(Untracked):
    """A list of the env's that each step may append to."""


@dataclass(eq=False, slots=True)
class Tally(Opaque):
    """A `defaultdict` or a `Counter` of the env's that each step may add to."""

    cell: Cell
    holds_lists: bool


def is_number(value: Any) -> bool:
    return type(value) is Number or type(value) in NUMBER_KINDS


def is_constant(value: Any) -> bool:
    """Whether it is neither a number nor a container, and never changes."""
    is_text = type(value) in (str, bytes, np.str_, np.bytes_)
    return value is None or is_text or isinstance(value, enum.Enum)


def number(node: Node, kind: type) -> Any:
    """A scalar of one type; a plain one if it is constant."""
    if node.is_constant and (np.isfinite(node.value) or np.dtype(kind).kind == "f"):
        return kind(node.value) if kind in PYTHON_KINDS else np.asarray(node.value).astype(kind)[()]
    return Number(node, {kind: node.graph.true})


def as_number(graph: Graph, value: Any) -> Number:
    if type(value) is Number:
        return value
    if type(value) not in NUMBER_KINDS:
        raise UntraceableError(f"{describe(value)} is used as a number")
    if isinstance(value, int | np.integer) and int(float(value)) != int(value):
        raise UntraceableError(f"The integer {value} is too large", "Keep integers below 2**53")
    return Number(graph.constant(value), {type(value): graph.true})


def new_list(items: Any) -> List:
    return List(Cell(tuple(items)))


def tuple_like(model: tuple[Any, ...], items: Any) -> tuple[Any, ...]:
    """A tuple of the model's class, which may be a named tuple."""
    return tuple.__new__(type(model), items)


def options_of(graph: Graph, value: Any) -> list[tuple[Node, Any]]:
    return value.options if type(value) is Choice else [(graph.true, value)]


def describe(value: Any) -> str:
    """For messages."""
    if isinstance(value, Opaque):
        return value.description
    if isinstance(value, Instance | List | Random):
        return f"A `{value.cls.__name__}`"
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    return f"`{name}`" if isinstance(name, str) else f"A `{type(value).__name__}`"


def plain_number(value: Any) -> Any:
    """The number that a member of an `IntEnum` stands for. Other values stay as they are."""
    return int(value) if isinstance(value, enum.Enum) and isinstance(value, int) else value
