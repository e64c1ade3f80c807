"""The part of a graph that some outputs need, as a list of instructions and as Python source."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpr2p_agents.models.traced.graph.nodes import Node, ancestors, clamped
from gpr2p_agents.models.traced.graph.operations import OPERATIONS
from gpr2p_agents.search.protocols import WIDTH
from gpr2p_agents.search.streams import bits_at, normal, uniform

_NOISE = "uniform", "normal"
_CALL_NANOSECONDS, _ROW_NANOSECONDS = 0.3, 0.1
_NANOSECONDS = {name: operation.nanoseconds for name, operation in OPERATIONS.items()}
_NANOSECONDS |= {"row": _ROW_NANOSECONDS, "lookup": 0.3, "uniform": 3.0, "normal": 3.0}
_SLOW = 3.0  # nanoseconds, as of a draw or a call of the C library
_SCALAR_SLOWDOWN = 2.0  # of a loop that cannot be vectorised
_NOT_VECTORISED = ("lookup", "poisson", "binomial", "gamma")
_MAX_INLINED_SINES = 100  # More would take seconds to compile, so the C library's are called.
_SIZES = {"lookup": 6, "uniform": 12, "normal": 30}

_SOURCES = {
    "constant": "float64(fromhex({detail!r}))",
    "add": "v{0} + v{1}",  # quicker than a call, and most instructions are these two
    "multiply": "v{0} * v{1}",
    "row": "rows[{detail}]",
    "param": "params[{detail}]",
    "lookup": "params[{detail[0]} + clamped({arguments}, {detail[1]})]",
    "uniform": "float64(uniform(bits_at(noise, {detail})))",
    "normal": "float64(normal(bits_at(noise, {detail})))",
    "draw": "noise({detail}, {arguments})",
    "drawn": "{arguments}[{detail}]",
}


class Instruction(NamedTuple):
    operation: str
    arguments: tuple[int, ...]  # the places of earlier instructions
    detail: Any  # numbers only: no text of the user's ever enters a program

    @property
    def size(self) -> int:
        """In machine instructions, roughly."""
        if self.operation in OPERATIONS:
            return OPERATIONS[self.operation].size
        return _SIZES.get(self.operation, 1)


@dataclass(frozen=True)
class Program:
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @functools.cached_property
    def source(self) -> str:
        """Defines `run(rows, params, noise)`, where `noise` is a seed or makes the real draws."""
        constants, body = [], ["def run(rows, params, noise):"]
        for place, (operation, arguments, detail) in enumerate(self.instructions):
            template = _SOURCES.get(operation, operation + "({arguments})")
            listed = ", ".join(f"v{k}" for k in arguments)
            value = template.format(*arguments, detail=detail, arguments=listed)
            if operation == "constant":
                constants.append(f"v{place} = {value}")
            else:
                body.append(f"    v{place} = {value}")
        body.append(f"    return [{', '.join(f'v{k}' for k in self.outputs)}]")
        return "\n".join(constants + body)

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.source.encode()).hexdigest()[:32]

    @functools.cached_property
    def is_random(self) -> bool:
        return any(x.operation in _NOISE for x in self.instructions)

    def run(self, rows: np.ndarray, params: np.ndarray, noise: Any) -> np.ndarray:
        """The outputs for one column, without compiling."""
        with np.errstate(all="ignore"):
            return np.array(_function_of(self.source)(rows, params, noise), float)

    @functools.cached_property
    def per_column(self) -> tuple[bool, ...]:
        """Which instructions differ between the columns of a block."""
        return self._depend_on("row", *_NOISE)

    @functools.cached_property
    def draws(self) -> frozenset[int]:
        """The places of the random numbers, and of all that is slow and follows from them alone.

        They are computed once for each seed, and the rest in loops that can be vectorised.
        """
        reads_rows, places, needed = self._depend_on("row"), set(), set[int]()
        for place, (operation, arguments, _) in reversed(list(enumerate(self.instructions))):
            is_slow = operation in _NOT_VECTORISED or _NANOSECONDS.get(operation, 0) >= _SLOW
            if (is_slow or place in needed) and self.per_column[place] and not reads_rows[place]:
                places.add(place)
                needed.update(arguments)
        return frozenset(places)

    def _depend_on(self, *operations: str) -> tuple[bool, ...]:
        depends: list[bool] = []
        for operation, arguments, _ in self.instructions:
            depends.append(operation in operations or any(depends[k] for k in arguments))
        return tuple(depends)

    @functools.cached_property
    def nanoseconds(self) -> float:
        """A rough cost of one column's step in a full block with one seed."""
        total, vectorised = _CALL_NANOSECONDS + _ROW_NANOSECONDS * len(self.outputs), True
        for place, (operation, _, _) in enumerate(self.instructions):
            per_column = self.per_column[place] and place not in self.draws
            total += _NANOSECONDS.get(operation, 0.0) / (1 if per_column else WIDTH)
            vectorised &= not (per_column and operation in _NOT_VECTORISED)
        return total if vectorised else total * _SCALAR_SLOWDOWN


class ParamLayout:
    """Where programs find their params and tables, among the inputs that were read from the env."""

    def __init__(self) -> None:
        self._offsets: dict[tuple[Node, ...], int] = {}
        self._entries: list[Node] = []

    def offset(self, entries: tuple[Node, ...]) -> int:
        if entries not in self._offsets:
            self._offsets[entries] = len(self._entries)
            self._entries += entries
        return self._offsets[entries]

    def gatherer(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from the inputs to the params."""
        values = np.array([entry.value for entry in self._entries], float)
        read = [k for k, entry in enumerate(self._entries) if not entry.is_constant]
        targets = np.array(read, int)
        sources = np.array([self._entries[k].detail for k in read], int)

        def gather(inputs: np.ndarray) -> np.ndarray:
            params = values.copy()
            params[targets] = inputs[sources]
            return params

        return gather


def program_of(outputs: Sequence[Node], layout: ParamLayout, draws: Sequence[Node] = ()) -> Program:
    """With `draws`, random numbers come from real generators instead of from a seed.

    A "drawn" node has both sources as its arguments, and the program keeps one of them.
    """

    def arguments_of(node: Node) -> tuple[Node, ...]:
        if node.operation == "drawn":
            formula, draw = node.arguments
            return (draw if draws else formula,)
        return node.arguments

    places: dict[Node, int] = {}
    instructions: list[Instruction] = []
    for node in ancestors([*outputs, *draws], arguments_of):
        arguments, detail = tuple(places[x] for x in arguments_of(node)), node.detail
        if node.operation == "drawn" and not draws:
            places[node] = arguments[0]
            continue
        if node.operation == "param":
            detail = layout.offset((node,))
        elif node.operation == "lookup":
            detail = layout.offset(node.detail), len(node.detail)
        places[node] = len(instructions)
        instructions.append(Instruction(node.operation, arguments, detail))
    if sum(x.operation in ("sin", "cos") for x in instructions) > _MAX_INLINED_SINES:
        calls = {"sin": "library_sin", "cos": "library_cos"}
        instructions = [
            x._replace(operation=calls.get(x.operation, x.operation)) for x in instructions
        ]
    return Program(tuple(instructions), tuple(places[node] for node in outputs))


@functools.lru_cache(maxsize=128)
def _function_of(source: str) -> Callable[..., Any]:
    names: dict[str, Any] = {name: operation.python for name, operation in OPERATIONS.items()}
    names |= {"float64": np.float64, "fromhex": float.fromhex, "clamped": clamped}
    names |= {"bits_at": bits_at, "uniform": uniform, "normal": normal}
    exec(compile(source, "<traced step>", "exec"), names)
    return names["run"]
