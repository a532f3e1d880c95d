"""Vectors and matrices whose sizes are known when a kernel is compiled, so that they live in registers.

A size is passed as the length of a tuple, which is part of its type. Each helper takes it too: LLVM will not fully
unroll a loop that it has already compiled for an unknown length.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from raysampler.numerics.jit import inline

Size = tuple[int, ...]


def size_of(length: int) -> Size:
    """A length that kernels are compiled for."""
    return (0,) * length


def _on_stack(dtype: Any, shape: list[int], *sizes: Any) -> tuple[Any, Any]:
    kind = types.Array(dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def constant(value: int) -> Any:
            return context.get_constant(types.intp, value)

        data = cgutils.alloca_once(builder, context.get_data_type(dtype), size=max(math.prod(shape), 1))
        cgutils.memset(builder, data, constant(8 * math.prod(shape)), 0)
        array = context.make_array(kind)(context, builder)
        strides = [constant(8 * math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        populate_array(array, data, [constant(each) for each in shape], strides, constant(8), None)
        return array._getvalue()

    return kind(*sizes), generate


@intrinsic
def _vector(context: Any, length: Any) -> Any:
    return _on_stack(types.float64, [len(length)], length)


@intrinsic
def _matrix(context: Any, rows: Any, columns: Any) -> Any:
    return _on_stack(types.float64, [len(rows), len(columns)], rows, columns)


@intrinsic
def _stream(context: Any) -> Any:
    return _on_stack(types.uint64, [4])


vector: Any = _vector
"""`vector(size)`: zeros on the calling kernel's stack. Never return them."""
matrix: Any = _matrix
"""`matrix(rows, columns)`: zeros on the calling kernel's stack. Never return them."""
stack_stream: Any = _stream
"""`stack_stream()`: room for a random stream in a lean kernel, to be set by `reseed`."""


@inline
def load(size: Size, source: np.ndarray, out: np.ndarray) -> None:
    """Copy a square matrix."""
    for a in range(len(size)):
        for b in range(len(size)):
            out[a, b] = source[a, b]


@inline
def multiply(size: Size, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = left right, all square."""
    for a in range(len(size)):
        for b in range(len(size)):
            total = -0.0  # the compiler may drop an addition to -0.0, but not one to 0.0
            for c in range(len(size)):
                total += left[a, c] * right[c, b]
            out[a, b] = total


@inline
def lower_times(size: Size, lower: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = lower x, for a vector x."""
    for a in range(len(size)):
        total = -0.0
        for c in range(len(size)):
            if c <= a:
                total += lower[a, c] * x[c]
        out[a] = total


@inline
def upper_times(size: Size, lower: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = lower' x, for a vector x."""
    for a in range(len(size)):
        total = -0.0
        for c in range(len(size)):
            if c >= a:
                total += lower[c, a] * x[c]
        out[a] = total


@inline
def gram(size: Size, lower: np.ndarray, out: np.ndarray) -> None:
    """out = lower' lower."""
    for a in range(len(size)):
        for b in range(len(size)):
            total = -0.0
            for c in range(len(size)):
                if c >= a and c >= b:
                    total += lower[c, a] * lower[c, b]
            out[a, b] = total


@inline
def inverse_root(size: Size, square: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the inverse of the lower Cholesky factor, so that out' out inverts `square`.

    Only the lower triangle of `square` is read, and it is overwritten. `out` must be zero on entry.
    """
    n = len(size)
    for k in range(n):
        out[k, k] = 1.0
    for k in range(n):
        reciprocal = 1 / square[k, k]
        for a in range(n):
            if a > k:
                ratio = square[a, k] * reciprocal
                for b in range(n):
                    if b <= k:
                        out[a, b] -= ratio * out[k, b]
                    elif b <= a:
                        square[a, b] -= ratio * square[b, k]
        scale = math.sqrt(reciprocal)
        for b in range(n):
            if b <= k:
                out[k, b] *= scale


@inline
def invert_lower(size: Size, lower: np.ndarray, out: np.ndarray) -> None:
    """Fill the lower triangle of `out` with the inverse of a lower triangular matrix."""
    for a in range(len(size)):
        out[a, a] = 1 / lower[a, a]
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total -= lower[a, c] * out[c, b]
            out[a, b] = total * out[a, a]
