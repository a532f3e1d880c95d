"""The numba settings of every kernel."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

from raysampler.numerics.kernel_cache import KernelCache

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def kernel(function: FunctionT) -> FunctionT:
    """Compile with exact IEEE arithmetic and without the GIL."""
    return _compile(function, _nrt=True, fastmath=False)


def lean(function: FunctionT) -> FunctionT:
    """A kernel that allocates no array and returns none, so its views cost no reference counts."""
    return _compile(function, _nrt=False, fastmath=False)


def inline(function: FunctionT) -> FunctionT:
    """A tiny lean function that LLVM copies into its callers."""
    return _compile(function, _nrt=False, fastmath=False, forceinline=True)


def vectorised(function: FunctionT) -> FunctionT:
    """A lean kernel whose sums may be reordered and fused for vector instructions.

    Call it from Python only. A calling kernel would hold a second, differently optimised copy, and which copy ran
    would depend on the state of the cache: draws would no longer be reproducible.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: FunctionT, **options: Any) -> FunctionT:
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    # What is typed at a prompt or in a notebook changes too often to be worth keeping.
    if is_jitted(compiled) and getattr(sys.modules.get(function.__module__), "__file__", None):
        compiled._cache = KernelCache(compiled)
    return cast(FunctionT, compiled)
