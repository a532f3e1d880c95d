"""The arrays that these kernels share, and the CAR's rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from raysampler.models.areal.kernels.fixed import (
    Layout,
    LinkedLayout,
    Pairs,
    RhoPrior,
    Wishart,
    pair_regions,
    sort_neighbours,
    sum_by,
)
from raysampler.moves.car import Neighbours
from raysampler.numerics.jit import inline


class Car(NamedTuple):
    """Row j of W has `weight` at `indices`, from `indptr[j]` to `indptr[j + 1]`. It includes the diagonal."""

    indptr: np.ndarray
    indices: np.ndarray
    weight: np.ndarray
    degree: np.ndarray  # (J,) D's diagonal
    own: np.ndarray  # (J,) W's diagonal
    region: np.ndarray  # (J,)


class Runs(NamedTuple):
    """Each area's row of D, and its row of W cut by the neighbours' regions."""

    area_start: np.ndarray  # (J + 1,) each area's first run
    start: np.ndarray  # (runs + 1,) each run's first entry
    indices: np.ndarray
    weight: np.ndarray
    slot: np.ndarray  # (runs,) as in `Pairs`


class Dynamics(NamedTuple):
    """u and the parameters of its prior, under their names in the state."""

    u: np.ndarray  # (J, T, M)
    root_u: np.ndarray  # (R, M, M)
    rho_v: np.ndarray  # (M,)
    persistence: np.ndarray  # (M,)


class DynamicsPrior(NamedTuple):
    sigma_u: Wishart
    rho: RhoPrior
    persistence: np.ndarray  # (2,) the bounds of its uniform; both 1 for a random walk


class Fit(NamedTuple):
    """Each cell's mean, and the surrogate about it."""

    mean: np.ndarray  # (J, T, M)
    precision: np.ndarray  # (J, T, M, M) G
    score: np.ndarray  # (J, T, M) s


class Remainder(NamedTuple):
    """What the surrogate leaves out. While the mean moves, mu = mean + spread s + held keeps its place in its
    conditional under the surrogate. Normal data have no remainder, and no rows in `terms`."""

    binomial: bool
    terms: np.ndarray  # (J, T, M, 3) r(mu) = terms[0] mu + terms[1] mu^2 - terms[2] log_partition(mu)
    spread: np.ndarray  # (R, M, M) sigma_epsilon
    held: np.ndarray  # (J, T, M)
    total: np.ndarray  # (J,) each area's sum of r(mu)


@inline
def car_diagonal(car: Car, j: int, rho: float) -> float:
    """C(rho)[j,j]."""
    return car.degree[j] - rho * car.own[j]


@inline
def around(car: Car, j: int, x: np.ndarray) -> float:
    """(W x)[j], for x (J,)."""
    total = 0.0
    for edge in range(car.indptr[j], car.indptr[j + 1]):
        total += car.weight[edge] * x[car.indices[edge]]
    return total


@inline
def car_row(car: Car, j: int, rho: float, x: np.ndarray) -> float:
    """(C(rho) x)[j], for x (J,)."""
    return car.degree[j] * x[j] - rho * around(car, j, x)


def link_areas(adjacency: sparse.csr_array, region: np.ndarray, leroux: bool) -> Car:
    counts = np.diff(adjacency.indptr).astype(float)
    degree, own = (np.ones(len(counts)), 1 - counts) if leroux else (np.maximum(counts, 1), np.zeros(len(counts)))
    indptr, indices, _ = sort_neighbours(adjacency + sparse.eye_array(len(counts), format="csr"), region)
    owner = np.repeat(np.arange(len(counts)), np.diff(indptr))
    return Car(indptr, indices, np.where(indices == owner, own[owner], 1.0), degree, own, region)


def cut_rows(layout: Layout, car: Car, x: np.ndarray) -> tuple[Runs, Pairs]:
    """The runs, and the pairs of regions. Their `x_products` are (pairs, 2 P, 2 P): each predictor, then its lag."""
    pairs = pair_regions(LinkedLayout(*layout, Neighbours(car.indptr, car.indices, car.degree)), x[:, :1, :1])
    areas, slots = np.arange(len(x)), len(pairs.slot_pair)
    owner = np.append(areas, np.repeat(areas, np.diff(car.indptr)))
    slot = np.append(np.searchsorted(layout.start, areas, "right") - 1, pairs.edge_slot)
    codes, run = np.unique(owner * slots + slot, return_inverse=True)
    entries = np.append(car.degree, car.weight), (run, np.append(areas, car.indices))
    rows, (run_owner, run_slot) = sparse.csr_array(entries, shape=(len(codes), len(x))), np.divmod(codes, slots)

    lagged = np.stack([x, np.pad(x, ((0, 0), (0, 0), (1, 0)))[:, :, :-1]], axis=2).reshape(len(x), -1, x.shape[2])
    summed = (rows @ lagged.reshape(len(x), -1)).reshape(len(codes), *lagged.shape[1:])
    products = np.einsum("ipt,iqt->ipq", lagged[run_owner], summed)
    area_start = np.searchsorted(run_owner, np.arange(len(x) + 1))
    runs = Runs(area_start, rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data, run_slot)
    return runs, pairs._replace(x_products=sum_by(pairs.slot_pair[run_slot], products, len(pairs.regions)))
