"""log|D - rho W| of a proper CAR prior, or the like for Leroux's, as a table that kernels read in constant time.

In s = log((1 + rho) / (1 - rho)) the function is analytic within pi of the real line and linear far out, so a few
sparse factorisations at Chebyshev points fix it everywhere. The table holds cubic pieces of that interpolant.
Its error is about 4e-10 for each area, and at most 2e-6 with the fewer points that large graphs get.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from raysampler.numerics.jit import inline

_REACH = 20.0  # rho within 4e-9 of 1; beyond it the table goes on in a straight line
_PIECES_PER_UNIT = 64
_LARGE = 20_000


def log_determinant_table(adjacency: sparse.csr_array, negative: bool = False) -> np.ndarray:
    """The table of log|D - rho W| - log|D| for rho in [0, 1), or in (-1, 1) if `negative`. D is max(degree, 1)."""
    scale = sparse.diags_array(np.maximum(adjacency.sum(axis=1), 1) ** -0.5)
    scaled = (scale @ adjacency @ scale).tocsc()
    identity = sparse.eye_array(scaled.shape[0], format="csc")

    def exact(points: np.ndarray) -> np.ndarray:
        return np.array([_factorised(identity - math.tanh(s / 2) * scaled) for s in points])

    half = np.linspace(0, _REACH, int(_REACH * _PIECES_PER_UNIT) + 1)
    degree = 63 if scaled.shape[0] < _LARGE else 39

    def side(sign: int) -> np.ndarray:
        values = Chebyshev.interpolate(lambda s: exact(sign * s), degree, [0, _REACH])(half)
        return CubicSpline(np.arange(len(half)), values).c.T

    with threadpool_limits(1):
        return np.ascontiguousarray([side(1), side(-1)] if negative else [side(1)])


def leroux_table(adjacency: sparse.csr_array) -> np.ndarray:
    """The table of log|rho (N - W) + (1 - rho) I| for rho in [0, 1), where N holds the numbers of neighbours.

    With odds k = rho / (1 - rho), log|I + k (N - W)| is as smooth in log(1 + 2 max(N) k) as a proper CAR's is in s. It
    bends sharply near rho = 0, so the pieces are shorter.
    """
    counts = adjacency.sum(axis=1)
    laplacian, identity = (sparse.diags_array(counts) - adjacency).tocsc(), sparse.eye_array(len(counts), format="csc")
    bound = 2 * max(counts.max(), 1)
    odds = np.expm1(np.linspace(0, _REACH, int(_REACH * 8 * _PIECES_PER_UNIT) + 1)) / 2
    places = np.log1p(bound * odds)

    def exact(points: np.ndarray) -> np.ndarray:
        return np.array([_factorised(identity + math.expm1(place) / bound * laplacian) for place in points])

    with threadpool_limits(1):
        values = Chebyshev.interpolate(exact, 63 if len(counts) < _LARGE else 39, [0, places[-1]])(places)
    return np.ascontiguousarray([CubicSpline(np.arange(len(odds)), values - len(counts) * np.log1p(odds)).c.T])


def _factorised(matrix: sparse.csc_array) -> float:
    factor = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.log(factor.U.diagonal()).sum()


@inline
def log_determinant(table: np.ndarray, rho: float) -> float:
    """log|D - rho W| - log|D|, and minus infinity outside (-1, 1)."""
    if not abs(rho) < 1:
        return -math.inf
    side = len(table) - 1 if rho < 0 else 0
    position = math.log((1 + abs(rho)) / (1 - abs(rho))) * (table.shape[1] / _REACH)
    piece = min(int(position), table.shape[1] - 1)
    x = position - piece
    cubic = table[side, piece]
    if x > 1:
        return cubic[3] + (cubic[0] + cubic[1] + cubic[2]) * x
    return cubic[3] + x * (cubic[2] + x * (cubic[1] + x * cubic[0]))
