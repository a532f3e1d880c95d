"""SciPy's BLAS and LAPACK for kernels: in place, without the GIL, and bound by name so that callers can be cached.

Matrices are row-major. `words` is scratch of at least four int32, in which Fortran's arguments are passed.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from raysampler.numerics.jit import lean


def _bind(library: str, name: str, arguments: int) -> types.ExternalFunction:
    binding.add_symbol(f"raysampler_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"raysampler_{name}", types.void(*[types.uintp] * arguments))


_dpotrf, _dtrsm, _dsyrk = _bind("lapack", "dpotrf", 5), _bind("blas", "dtrsm", 11), _bind("blas", "dsyrk", 10)
_UPPER, _LOWER, _RIGHT, _PLAIN, _TRANSPOSED = (np.array([ord(letter)], np.uint8) for letter in "ULRNT")
_ONE, _ZERO = np.ones(1), np.zeros(1)


@lean
def cholesky(square: np.ndarray, size: int, words: np.ndarray) -> bool:
    """Replace the upper triangle of a flat (size, size) matrix U'U by U. False if it is not positive definite."""
    words[0] = size
    _dpotrf(_LOWER.ctypes.data, words.ctypes.data, square.ctypes.data, words.ctypes.data, words[1:].ctypes.data)
    return words[1] == 0


@lean
def solve_transposed(upper: np.ndarray, block: np.ndarray, rows: int, columns: int, words: np.ndarray) -> None:
    """Replace a flat (rows, columns) `block` by the solution x of upper' x = block."""
    words[0], words[1] = rows, columns
    m, n = words.ctypes.data, words[1:].ctypes.data
    right, lower, plain = _RIGHT.ctypes.data, _LOWER.ctypes.data, _PLAIN.ctypes.data
    transposed, one = _TRANSPOSED.ctypes.data, _ONE.ctypes.data
    _dtrsm(right, lower, transposed, plain, n, m, one, upper.ctypes.data, m, block.ctypes.data, n)


@lean
def gram(block: np.ndarray, rows: int, columns: int, out: np.ndarray, words: np.ndarray) -> None:
    """Write block' block, for a flat (rows, columns) `block`, in the lower triangle of the top left of `out`."""
    words[0], words[1], words[2] = rows, columns, out.shape[1]
    m, n, stride = words.ctypes.data, words[1:].ctypes.data, words[2:].ctypes.data
    one, zero = _ONE.ctypes.data, _ZERO.ctypes.data
    _dsyrk(_UPPER.ctypes.data, _PLAIN.ctypes.data, n, m, one, block.ctypes.data, n, zero, out.ctypes.data, stride)
