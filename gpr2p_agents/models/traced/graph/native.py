"""Compiles a program into `Stepper.advance`.

The instructions go straight to LLVM. Numba's type inference would take seconds for each thousand
of them, and there is nothing to infer: every value is a float64.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpr2p_agents.jit import inline
from gpr2p_agents.models.traced.graph.operations import OPERATIONS
from gpr2p_agents.models.traced.graph.program import Instruction, Program
from gpr2p_agents.models.traced.graph.stages import Stage, stages_of
from gpr2p_agents.search.protocols import ADVANCE, WIDTH
from gpr2p_agents.search.streams import bits_at, normal, uniform

_DOUBLE, _INDEX, _BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "at_most": "<=", "equal": "=="}
_LOGIC = {"both": "and_", "either": "or_", "negation": "not_"}
_INTRINSICS = {"absolute": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")
}


@inline
def _uniform_at(seed: Any, position: int) -> float:
    return uniform(bits_at(seed, position))


@inline
def _normal_at(seed: Any, position: int) -> float:
    return normal(bits_at(seed, position))


def columns_of(program: Program, output_rows: Sequence[int], width: int) -> Any:
    """For compiled callers: runs the program in place on a block's first columns, a seed each."""

    @intrinsic
    def run(_: Any, block: Any, seeds: Any, params: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _Emitter(context, builder, arguments, width).emit(program, output_rows)
            return context.get_dummy_value()

        return ADVANCE, emit

    return run


def advance_source(program: Program, output_rows: Sequence[int]) -> Callable[..., None]:
    """A function for Numba to compile."""
    run = columns_of(program, output_rows, WIDTH)

    def advance(block: np.ndarray, seeds: np.ndarray, params: np.ndarray) -> None:
        run(block, seeds[:WIDTH], params)

    return advance


class _Emitter:
    def __init__(self, context: Any, builder: Any, arguments: Any, width: int) -> None:
        self._context, self._builder, self._width = context, builder, width
        block, seeds, params = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(ADVANCE.args, arguments, strict=True)
        )
        self._block, self._seeds, self._params = block.data, seeds.data, params.data
        self._n = seeds.nitems
        self._values: dict[int, Any] = {}

    def emit(self, program: Program, output_rows: Sequence[int]) -> None:
        """Values that all columns share are computed once, before the loops over the columns."""
        for place, instruction in enumerate(program.instructions):
            if not program.per_column[place]:
                self._values[place] = self._value_of(instruction)
        shared, stages = self._values, stages_of(program)
        self._slots = {place: slot for stage in stages for place, slot in stage.kept.items()}
        n_slots = max(self._slots.values(), default=0) + 1
        scratch = cgutils.alloca_once(self._builder, _DOUBLE, size=n_slots * self._width)
        for stage in stages:
            with cgutils.for_range(self._builder, self._n) as loop:
                self._column = self._address(self._block, loop.index)
                self._scratch, self._values = self._address(scratch, loop.index), dict(shared)
                if stage.draws:
                    self._draw(program, stage, loop.index)
                else:
                    self._compute(program, stage)
                if stage is stages[-1]:
                    for row, place in zip(output_rows, program.outputs, strict=True):
                        self._builder.store(self._number(place), self._cell(self._column, row))

    def _compute(self, program: Program, stage: Stage) -> None:
        for place in stage.places:
            self._values[place] = self._value_of(program.instructions[place])
        for place, slot in stage.kept.items():
            self._builder.store(self._number(place), self._cell(self._scratch, slot))

    def _draw(self, program: Program, stage: Stage, column: Any) -> None:
        """A column with its neighbour's seed copies that one's values."""
        builder = self._builder
        is_later = builder.icmp_signed(">", column, _INDEX(0))
        neighbour = builder.sub(column, builder.zext(is_later, _INDEX))
        self._seed = builder.load(self._address(self._seeds, column))
        last = builder.load(self._address(self._seeds, neighbour))
        is_repeat = builder.and_(is_later, builder.icmp_unsigned("==", self._seed, last))
        with builder.if_else(is_repeat) as (if_repeat, otherwise):
            with if_repeat:
                for slot in stage.kept.values():
                    cell = self._cell(self._scratch, slot)
                    builder.store(builder.load(self._address(cell, _INDEX(-1))), cell)
            with otherwise:
                self._compute(program, stage)

    def _value_of(self, instruction: Instruction) -> Any:
        builder, (operation, places, detail) = self._builder, instruction
        if operation == "constant":
            return _DOUBLE(float.fromhex(detail))
        if operation == "row":
            return builder.load(self._cell(self._column, detail))
        if operation == "param":
            return builder.load(self._address(self._params, _INDEX(detail)))
        if operation in ("uniform", "normal"):
            function = _uniform_at if operation == "uniform" else _normal_at
            return self._call(function, (types.uint64, types.int64), [self._seed, _INDEX(detail)])
        if operation in _LOGIC:
            return getattr(builder, _LOGIC[operation])(*map(self._condition, places))
        if operation == "select":
            return builder.select(self._condition(places[0]), *map(self._number, places[1:]))
        numbers = [self._number(place) for place in places]
        if operation == "lookup":
            return self._lookup(numbers[0], *detail)
        return self._arithmetic(operation, numbers)

    def _arithmetic(self, operation: str, numbers: list[Any]) -> Any:
        builder = self._builder
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(*numbers)
        if operation in _COMPARISONS:
            return builder.fcmp_ordered(_COMPARISONS[operation], *numbers)
        if operation == "negative":
            return builder.fneg(*numbers)
        if operation == "single":
            return builder.fpext(builder.fptrunc(*numbers, ir.FloatType()), _DOUBLE)
        if operation in _INTRINSICS:
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(numbers))
            name = f"llvm.{_INTRINSICS[operation]}.f64"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), numbers)
        function = OPERATIONS[operation].compiled or OPERATIONS[operation].python
        return self._call(function, (types.float64,) * len(numbers), numbers)

    def _lookup(self, index: Any, offset: int, size: int) -> Any:
        """Clamps the index, which may be anything in a column that has ended."""
        builder, first, last = self._builder, _DOUBLE(0.0), _DOUBLE(size - 1.0)
        index = builder.select(builder.fcmp_ordered(">", index, first), index, first)
        index = builder.select(builder.fcmp_ordered("<", index, last), index, last)
        position = builder.add(builder.fptosi(index, _INDEX), _INDEX(offset))
        return builder.load(self._address(self._params, position))

    def _call(self, function: Any, kinds: tuple[Any, ...], arguments: list[Any]) -> Any:
        typing = self._context.typing_context
        callee = typing.resolve_value_type(function)
        signature = typing.resolve_function_type(callee, kinds, {})
        implementation = self._context.get_function(callee, signature)
        return implementation(self._builder, arguments)

    def _address(self, pointer: Any, offset: Any) -> Any:
        return self._builder.gep(pointer, [offset], inbounds=True)

    def _cell(self, column: Any, row: int) -> Any:
        return self._address(column, _INDEX(row * self._width))

    def _value(self, place: int) -> Any:
        if place not in self._values:  # It is from an earlier stage.
            self._values[place] = self._builder.load(self._cell(self._scratch, self._slots[place]))
        return self._values[place]

    def _number(self, place: int) -> Any:
        value = self._value(place)
        return self._builder.uitofp(value, _DOUBLE) if value.type == _BIT else value

    def _condition(self, place: int) -> Any:
        value = self._value(place)
        if value.type == _BIT:
            return value
        return self._builder.fcmp_unordered("!=", value, _DOUBLE(0.0))
