"""Float32 functions and a generator made of plain arithmetic, so that LLVM turns loops over them into vector code."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import float32, int32, uint32
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import exprel, log_ndtr, ndtr, ndtri

from raysampler.numerics.jit import inline, kernel
from raysampler.numerics.streams import Stream, bits

GENERATORS = 256
"""The number of generators that advance side by side."""

QUANTILE_TAIL = 2.0**-20
"""`normal_quantile` holds between this and one minus this."""


def _fit(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int) -> tuple[float32, ...]:
    """The interval's middle, then Chebyshev's interpolant in powers of the distance from it, the highest first."""
    middle = (low + high) / 2
    curve = Chebyshev.interpolate(lambda x: function(x + middle), degree, [low - middle, high - middle])
    return tuple(float32(c) for c in (middle, *curve.convert(kind=Polynomial).coef[::-1]))


def _quantile_ratio(root: np.ndarray) -> np.ndarray:
    centred = np.sqrt(-np.expm1(2 - root**2))
    return ndtri((1 + centred) / 2) / centred


def _log_slope_root(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2 / 2 + math.log(2 * math.pi) / 2 + log_ndtr(x)) / 8)


_CDF_END = float32(5.6)  # beyond this the distribution function rounds to 1
_TAIL_ROOT = _fit(lambda x: ndtr(-x) ** (1 / 8), 0, float(_CDF_END), 11)
_QUANTILE = _fit(_quantile_ratio, math.sqrt(2), math.sqrt(14.5), 11)
_LOG = _fit(lambda x: 1 / exprel(np.log(x)), math.sqrt(0.5), math.sqrt(2), 7)
_EXP2 = _fit(np.exp2, 0, 1, 5)
_SLOPE_END = float32(5)
_SLOPE_ROOT = _fit(_log_slope_root, -float(_SLOPE_END), float(_SLOPE_END), 11)
_ROOT_HALF_BITS = float32(math.sqrt(0.5)).view(int32)
_LOG_TWO = float32(math.log(2))


@intrinsic
def as_bits(_: Any, value: Any) -> Any:
    """The int32 that has a float32's bits."""
    return types.int32(types.float32), lambda _, builder, __, given: builder.bitcast(given[0], ir.IntType(32))


@intrinsic
def from_bits(_: Any, value: Any) -> Any:
    """The float32 that has an int32's bits."""
    return types.float32(types.int32), lambda _, builder, __, given: builder.bitcast(given[0], ir.FloatType())


@intrinsic
def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, as one instruction where the processor has it."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        single = ir.FloatType()
        signature = ir.FunctionType(single, [single] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [single], signature), given)

    return types.float32(types.float32, types.float32, types.float32), emit


@inline
def _evaluate(fit: tuple[float32, ...], x: float32) -> float32:
    """A polynomial of odd degree, by Horner's rule in x**2, which halves the chain of dependent steps."""
    x -= fit[0]
    total = _multiply_add(fit[1], x, fit[2])
    for at in range(3, len(fit), 2):
        total = _multiply_add(total, x * x, _multiply_add(fit[at], x, fit[at + 1]))
    return total


@inline
def log(x: float32) -> float32:
    """The logarithm of a positive, normal float32."""
    word = as_bits(x)
    exponent = int32(int32(word - _ROOT_HALF_BITS) >> 23)
    mantissa = from_bits(int32(word - (exponent << 23)))
    return _multiply_add(float32(exponent), _LOG_TWO, (mantissa - float32(1)) * _evaluate(_LOG, mantissa))


@inline
def exp_minus(x: float32) -> float32:
    """exp(-x) for x >= 0, never above 1, and held at 2**-100 far out, where subnormal numbers would be slow."""
    power = max(-x / _LOG_TWO, float32(-100))
    whole = np.floor(power)
    return min(_evaluate(_EXP2, power - whole) * from_bits(int32((int32(whole) + 127) << 23)), float32(1))


@inline
def normal_cdf(x: float32) -> float32:
    """The standard normal distribution function, to a small relative error for x above -4."""
    tail = _evaluate(_TAIL_ROOT, min(abs(x), _CDF_END))
    tail *= tail
    tail *= tail
    tail *= tail
    return tail if x < float32(0) else float32(1) - tail


@inline
def normal_log_slope(x: float32) -> float32:
    """Roughly the derivative of the log distribution function, phi(x) / Phi(x): for forces, not for densities."""
    capped = x if x < _SLOPE_END else _SLOPE_END
    held = capped if capped > -_SLOPE_END else -_SLOPE_END  # below this it is all but a line of slope -1
    slope = _evaluate(_SLOPE_ROOT, held)
    slope *= slope
    slope *= slope
    return _multiply_add(slope, slope, held - capped)


@inline
def quantile_root(p: float32) -> float32:
    """The variable in which the normal quantile is smooth. Found in a loop of its own, more values overlap."""
    return np.sqrt(float32(2) - log(float32(4) * p * (float32(1) - p)))


@inline
def normal_quantile(p: float32, root: float32) -> float32:
    """The standard normal quantile, given `quantile_root(p)`."""
    return (p + p - float32(1)) * _evaluate(_QUANTILE, root)


@kernel
def seed_generators(rng: Stream) -> np.ndarray:
    """The states of `GENERATORS` xoshiro128++ generators, filled from a stream."""
    states = np.empty(4 * GENERATORS, uint32)
    for i in range(2 * GENERATORS):
        word = bits(rng)
        states[2 * i], states[2 * i + 1] = uint32(word), uint32(word >> np.uint64(32))
    return states


@inline
def _rotate(word: uint32, places: int) -> uint32:
    return uint32((word << uint32(places)) | (word >> uint32(32 - places)))


@inline
def next_uniform(states: np.ndarray, i: int) -> float32:
    """The next uniform of generator i, on (0, 1], from 31 random bits."""
    a, b, c, d = states[i], states[GENERATORS + i], states[2 * GENERATORS + i], states[3 * GENERATORS + i]
    word = uint32(_rotate(uint32(a + d), 7) + a)
    c, d = uint32(c ^ a), uint32(d ^ b)
    states[i] = a ^ d
    states[GENERATORS + i] = b ^ c
    states[2 * GENERATORS + i] = c ^ uint32(b << uint32(9))
    states[3 * GENERATORS + i] = _rotate(d, 11)
    return _multiply_add(float32(int32(word >> uint32(1))), float32(2.0**-31), float32(2.0**-32))
