"""A weighted sum of a matrix's rows, for rows too short to repay a BLAS call or a compiled loop's set-up."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from raysampler.numerics.jit import inline


def _tile_subtracter(columns: int) -> Any:
    """Code for some adjacent columns, whose sums stay in vector registers from the first row to the last."""
    lanes = min(columns, 4)
    vector = ir.VectorType(ir.DoubleType(), lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(argument: int, *index: Any) -> Any:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, arguments[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, index)

        def tile(argument: int, *index: Any) -> list[Any]:
            start = builder.bitcast(address(argument, *index), vector.as_pointer())
            return [builder.gep(start, [ir.IntType(32)(part)]) for part in range(columns // lanes)]

        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f64"
        )
        first, stop, column = arguments[3:]
        outs = tile(0, column)
        totals = [cgutils.alloca_once_value(builder, builder.load(out, align=8)) for out in outs]
        with cgutils.for_range(builder, stop, first) as loop:
            weight = builder.fneg(builder.load(address(1, loop.index)))
            weight = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
            weight = builder.shuffle_vector(weight, weight, ir.VectorType(ir.IntType(32), lanes)(None))
            for total, part in zip(totals, tile(2, loop.index, column), strict=True):
                terms = [weight, builder.load(part, align=8), builder.load(total)]
                builder.store(builder.call(multiply_add, terms), total)
        for total, out in zip(totals, outs, strict=True):
            builder.store(builder.load(total), out, align=8)
        return context.get_dummy_value()

    @intrinsic
    def subtract(_: Any, out: Any, weights: Any, matrix: Any, first: Any, stop: Any, column: Any) -> Any:
        if out.layout == matrix.layout == "C" and out.dtype == weights.dtype == matrix.dtype == types.float64:
            return types.void(out, weights, matrix, types.intp, types.intp, types.intp), emit

    return subtract


_subtract_48, _subtract_16, _subtract_4, _subtract_1 = map(_tile_subtracter, (48, 16, 4, 1))


@inline
def subtract_rows(out: np.ndarray, weights: np.ndarray, matrix: np.ndarray, first: int, stop: int) -> None:
    """out -= weights[first:stop] @ matrix[first:stop], for float64 with `out` and `matrix` contiguous."""
    column, width = 0, len(out)
    while column + 48 <= width:
        _subtract_48(out, weights, matrix, first, stop, column)
        column += 48
    while column + 16 <= width:
        _subtract_16(out, weights, matrix, first, stop, column)
        column += 16
    while column + 4 <= width:
        _subtract_4(out, weights, matrix, first, stop, column)
        column += 4
    while column < width:
        _subtract_1(out, weights, matrix, first, stop, column)
        column += 1
