"""Moves for a proper CAR field on J areas: x ~ N(0, (weight (D - rho W))^-1), with D = max(degree, 1)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from raysampler.moves.relaxation import MOST_REFLECTION
from raysampler.moves.slice import slice_between
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.streams import Stream, normal
from raysampler.spatial.car import log_determinant
from raysampler.spatial.graph import Graph


class Neighbours(NamedTuple):
    """Area j's neighbours are `indices[indptr[j] : indptr[j + 1]]`, and `degree` (J,) is the diagonal of D."""

    indptr: np.ndarray
    indices: np.ndarray
    degree: np.ndarray

    @classmethod
    def of(cls, adjacency: sparse.csr_array) -> "Neighbours":
        """Unsigned indices spare the kernels a test for negative ones."""
        indptr, indices = adjacency.indptr, adjacency.indices
        return cls(indptr.astype(np.uint32), indices.astype(np.uint32), np.maximum(np.diff(indptr), 1.0))


def draw_car(rng: np.random.Generator, graph: Graph, rho: float, copies: int) -> np.ndarray:
    """(copies, J) draws of N(0, (D - rho W)^-1), by solving against noise whose covariance is that precision."""
    degree, (first, second) = np.maximum(graph.degree, 1), graph.pairs()
    noise = np.sqrt(degree - abs(rho) * graph.degree) * rng.standard_normal((copies, len(graph)))
    for row in noise:
        edge = np.sqrt(abs(rho)) * rng.standard_normal(len(first))
        row += np.bincount(first, edge, len(graph)) - np.sign(rho) * np.bincount(second, edge, len(graph))
    precision = (sparse.diags_array(degree.astype(float)) - rho * graph.matrix()).tocsc()
    return splu(precision, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(noise.T).T


@inline
def neighbour_sum(neighbours: Neighbours, x: np.ndarray, j: int) -> float:
    """(W x)[j]."""
    total = 0.0
    for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
        total += x[neighbours.indices[edge]]
    return total


@lean
def car_products(neighbours: Neighbours, x: np.ndarray, y: np.ndarray) -> tuple[float, float, float, float]:
    """x'Dx, x'Wx, y'Dx and y'Wx."""
    square = cross = mixed_square = mixed_cross = 0.0
    for j in range(len(x)):
        around = neighbour_sum(neighbours, x, j)
        own = neighbours.degree[j] * x[j]
        square += x[j] * own
        cross += x[j] * around
        mixed_square += y[j] * own
        mixed_cross += y[j] * around
    return square, cross, mixed_square, mixed_cross


@lean
def best_reflection(rho: float, areas: int) -> float:
    """The over-relaxation that is fastest for the smoothest patterns of a CAR field on a map of this many areas."""
    gap = math.sqrt(1 - (max(rho, 0.0) * areas / (areas + 10)) ** 2)
    return min((1 - gap) / (1 + gap), MOST_REFLECTION)


@lean
def scan_field(
    rng: Stream,
    neighbours: Neighbours,
    rho: float,
    weight: float,
    shift: np.ndarray,
    precision: np.ndarray,
    field: np.ndarray,
) -> tuple[float, float]:
    """One over-relaxed Gibbs scan of `field`. Returns the changes in x'Dx and x'Wx.

    x[j] | rest ~ N(h / P, 1 / P), P = precision[j] + weight D[j], h = shift[j] + weight rho (W x)[j]; all are (J,).
    """
    reflection = best_reflection(rho, len(field))
    spread, square, cross = math.sqrt(1 - reflection**2), 0.0, 0.0
    for j in range(len(field)):
        around = neighbour_sum(neighbours, field, j)
        variance, old = 1 / (precision[j] + weight * neighbours.degree[j]), field[j]
        # The neighbours come in last, so that an area waits for the one before it by only one multiply and add.
        own = (1 + reflection) * variance * shift[j] - reflection * old + spread * math.sqrt(variance) * normal(rng)
        new = field[j] = own + (1 + reflection) * variance * rho * weight * around
        square += neighbours.degree[j] * (new * new - old * old)
        cross += 2 * (new - old) * around
    return square, cross


@lean
def _rho_density(rho: float, table: np.ndarray, copies: int, freedom: float, square: float, cross: float) -> float:
    return (copies * log_determinant(table, rho) - freedom * math.log(square - rho * cross)) / 2


@lean
def draw_rho(
    rng: Stream,
    rho: float,
    bounds: np.ndarray,
    table: np.ndarray,
    copies: int,
    freedom: float,
    square: float,
    cross: float,
) -> tuple[float, float]:
    """rho and a precision k from |D - rho W|^(copies/2) k^(freedom/2 - 1) exp(-k (square - rho cross) / 2).

    rho takes a slice step with k integrated out, and k is then drawn exactly. `table` is from
    `spatial.car.log_determinant_table`. For one field with a gamma (a, b) prior on its weight k and a uniform one on
    rho within `bounds`: copies = 1, freedom = J + 2 a, square = x'Dx + 2 b and cross = x'Wx.
    """
    rho = slice_between(_rho_density, rho, bounds[0], bounds[1], rng, (table, copies, freedom, square, cross))
    return rho, 2 * gamma(rng, freedom / 2) / (square - rho * cross)
