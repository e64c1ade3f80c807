"""A matrix product for small float32 layers.

BLAS rounds a row differently by the size of its batch and by the number of threads, so a seed's
result would depend on the backend. Here each entry is summed in one order, whatever the batch.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpr2p_agents.jit import inline

LANES = 16
"""The columns that are computed together. A product's width must be a multiple of it."""

# The largest tile whose sums the processor's registers can hold.
_ROWS, _WIDE = (8, 2 * LANES) if binding.get_host_cpu_features().get("avx512f") else (4, LANES)


@inline
def affine(a: np.ndarray, b: np.ndarray, bias: np.ndarray, floor: float, out: np.ndarray) -> None:
    """out = max(a @ b + bias, floor), for a (m, k) with any strides, and b (k or more, n)."""
    m, n, lowest = a.shape[0], b.shape[1], np.float32(floor)
    tiled_rows, wide_columns = m - m % _ROWS, n - n % _WIDE
    for j in range(0, wide_columns, _WIDE):
        for i in range(0, tiled_rows, _ROWS):
            _wide_rows(a, b, bias, lowest, out, i, j)
    for j in range(wide_columns, n, LANES):
        for i in range(0, tiled_rows, _ROWS):
            _many_rows(a, b, bias, lowest, out, i, j)
    for j in range(0, n, LANES):
        for i in range(tiled_rows, m):
            _one_row(a, b, bias, lowest, out, i, j)


def _tile(n_rows: int, n_columns: int) -> Any:
    """The part of `affine` of this size, from row i and column j on."""
    vector = ir.VectorType(ir.FloatType(), n_columns)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, bias, _, out, _, _ = range(7)
        floor, i, j = arguments[3], arguments[5], arguments[6]

        def array(which: int) -> Any:
            return context.make_array(signature.args[which])(context, builder, arguments[which])

        def address(which: int, *indices: Any) -> Any:
            kind = signature.args[which]
            return cgutils.get_item_pointer(context, builder, kind, array(which), indices)

        def lanes(which: int, *indices: Any) -> Any:
            return builder.bitcast(address(which, *indices), vector.as_pointer())

        def repeated(number: Any) -> Any:
            first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
            zeros = ir.VectorType(ir.IntType(32), n_columns)(None)
            return builder.shuffle_vector(first, first, zeros)

        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{n_columns}f32"
        )
        rows = [builder.add(i, i.type(r)) for r in range(n_rows)]
        start = builder.load(lanes(bias, j), align=4)
        sums = [cgutils.alloca_once_value(builder, start) for _ in rows]
        with cgutils.for_range(builder, builder.extract_value(array(a).shape, 1)) as loop:
            weights = builder.load(lanes(b, loop.index, j), align=4)
            for row, total in zip(rows, sums, strict=True):
                factor = repeated(builder.load(address(a, row, loop.index)))
                terms = factor, weights, builder.load(total)
                builder.store(builder.call(multiply_add, terms), total)
        for row, total in zip(rows, sums, strict=True):
            result, lowest = builder.load(total), repeated(floor)
            result = builder.select(builder.fcmp_ordered(">", result, lowest), result, lowest)
            builder.store(result, lanes(out, row, j), align=4)
        return context.get_dummy_value()

    @intrinsic
    def tile(_: Any, a: Any, b: Any, bias: Any, floor: Any, out: Any, i: Any, j: Any) -> Any:
        return types.none(a, b, bias, types.float32, out, types.intp, types.intp), emit

    return tile


_wide_rows, _many_rows, _one_row = _tile(_ROWS, _WIDE), _tile(_ROWS, LANES), _tile(1, LANES)
