"""Vector arithmetic that rounds the same way wherever it is compiled.

Numba's `fastmath` is as quick, but it lets each inlined copy of a function round differently, and
which copy runs depends on the compile cache. One seed would then give different episodes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpr2p_agents.jit import inline, kernel

_WIDTH = 16  # partial sums: enough to hide the latency of an addition


def _emit_multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    suffix = f"v{a.type.count}f64" if isinstance(a.type, ir.VectorType) else "f64"
    signature = ir.FunctionType(a.type, [a.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.{suffix}")
    return builder.call(function, [a, b, c])


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the processor has it. For compiled callers only."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _emit_multiply_add(builder, *args)

    return types.float64(types.float64, types.float64, types.float64), emit


@intrinsic
def _dot_of_blocks(_: Any, a: Any, b: Any, n_blocks: Any) -> Any:
    """The dot product of the first `n_blocks` × `_WIDTH` numbers."""
    if any((x.dtype, x.ndim, x.layout) != (types.float64, 1, "C") for x in (a, b)):
        return None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        block = ir.VectorType(ir.DoubleType(), _WIDTH)
        starts = [
            builder.bitcast(context.make_array(kind)(context, builder, x).data, block.as_pointer())
            for kind, x in zip((a, b), args, strict=False)
        ]
        sums = cgutils.alloca_once_value(builder, block([0.0] * _WIDTH))
        with cgutils.for_range(builder, args[2]) as loop:
            x, y = (builder.load(builder.gep(start, [loop.index]), align=8) for start in starts)
            builder.store(_emit_multiply_add(builder, x, y, builder.load(sums)), sums)
        total, index = builder.load(sums), ir.IntType(32)
        while (half := total.type.count // 2) > 0:
            masks = (ir.VectorType(index, half)(list(range(k, k + half))) for k in (0, half))
            total = builder.fadd(*(builder.shuffle_vector(total, total, mask) for mask in masks))
        return builder.extract_element(total, index(0))

    return types.float64(a, b, types.intp), emit


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Of two contiguous vectors."""
    n_blocks = len(a) // _WIDTH
    total = _dot_of_blocks(a, b, n_blocks) if n_blocks else 0.0
    for m in range(np.uint64(n_blocks * _WIDTH), np.uint64(len(a))):
        total += a[m] * b[m]
    return total


@inline
def add_scaled(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for m in range(len(target)):
        target[m] = multiply_add(factor, source[m], target[m])
