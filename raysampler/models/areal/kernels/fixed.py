"""The fixed arrays that kernels read, with areas in the order of their blocks. Every block lies in one region."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from raysampler.moves.car import Neighbours


class Layout(NamedTuple):
    start: np.ndarray  # (blocks + 1,) each block's first area
    region: np.ndarray  # (J,)


class LinkedLayout(NamedTuple):
    """The layout, for kernels that also read the graph."""

    start: np.ndarray
    region: np.ndarray
    neighbours: Neighbours  # each area's are sorted by region


class Regions(NamedTuple):
    """Region r's blocks are `blocks[start[r] : start[r + 1]]`."""

    start: np.ndarray
    blocks: np.ndarray
    occupied_count: np.ndarray  # (R,) its cells with units


class Wishart(NamedTuple):
    """An inverse Wishart prior. A scale that all regions share may be (M, M), but kernels take it `by_region`."""

    df: float
    scale: np.ndarray  # (R, M, M)

    def by_region(self, regions: int) -> "Wishart":
        return Wishart(self.df, np.broadcast_to(self.scale, (regions, *self.scale.shape[-2:])).copy())


class BetaPrior(NamedTuple):
    mean: np.ndarray  # (M, P)
    precision: np.ndarray  # (M, P)


class RhoPrior(NamedTuple):
    bounds: np.ndarray  # (2,) of the uniform
    log_determinants: np.ndarray  # the table of log|C(rho)|


class Design(NamedTuple):
    x: np.ndarray  # (J, P, T)
    moving: np.ndarray  # (P,) whether a predictor changes over time
    varying: np.ndarray  # (Q,) positions among the predictors
    any_moving: bool


class Units(NamedTuple):
    """Sufficient statistics. A group is an area's units with one pattern of missing outcomes.

    Its rows are first one mean for each step with units, and then a square root of the scatter around those means,
    marked by step -1. Each is worth one unit's degrees of freedom, and `spare` counts those left over.
    """

    area_start: np.ndarray  # (J + 1,) each area's first group
    group_start: np.ndarray  # (groups + 1,) each group's first row
    seen: np.ndarray  # (groups, M)
    spare: np.ndarray  # (groups,)
    step: np.ndarray  # (rows,)
    count: np.ndarray  # type: ignore[assignment]  # (rows,)
    value: np.ndarray  # (rows, M), zero where missing


class Pairs(NamedTuple):
    """The parts of D and W by pair of regions. Pair r < R is region r's part of D; the rest are parts of W."""

    regions: np.ndarray  # (pairs, 2)
    mirror: np.ndarray  # (pairs,) the same regions the other way round
    start: np.ndarray  # (R + 1,) the first pair of W for each first region
    x_products: np.ndarray  # (pairs, P, P) sum_t dx[t]' part dx[t], for the predictors' increments dx
    slot_pair: np.ndarray  # (slots,) a slot is one block's share of one pair; slot b is block b's part of D
    edge_slot: np.ndarray  # one for each of Neighbours.indices


class Directions(NamedTuple):
    """Columns along which an outcome's coefficients move together: a predictor times a weight for each area."""

    start: np.ndarray  # (P + 1,) each predictor's first column, which is its beta
    field: np.ndarray  # (C,) the varying predictor whose eta moves, or -1 for beta
    weight: np.ndarray  # (3, J, C) the weights w, D w and W w
    gram: np.ndarray  # (2, C, C) w'D w and w'W w


def sort_neighbours(adjacency: sparse.csr_array, region: np.ndarray) -> Neighbours:
    counts = np.diff(adjacency.indptr)
    owner = np.repeat(np.arange(len(counts)), counts)
    indices = adjacency.indices[np.lexsort((adjacency.indices, region[adjacency.indices], owner))]
    return Neighbours.of(adjacency)._replace(indices=indices.astype(np.uint32))


def group_blocks(layout: Layout, occupied: np.ndarray) -> Regions:
    region, counts = layout.region[layout.start[:-1]], np.bincount(layout.region, occupied.sum(axis=1))
    return Regions(np.cumsum([0, *np.bincount(region)]), np.argsort(region, kind="stable"), counts)


def sum_by(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """The sums of the rows of `values` in each group."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    sums = [np.bincount(group, column, groups) for column in flat.T]
    return np.stack(sums, axis=-1, dtype=float).reshape(groups, *values.shape[1:])


def _group_units(area: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's group, and one unit of each group."""
    group = area
    for column in seen.T:
        group = np.unique(2 * group + column, return_inverse=True)[1]
    return group, np.unique(group, return_index=True)[1]


def list_units(area: np.ndarray, step: np.ndarray, y: np.ndarray, areas: int) -> tuple[Units, np.ndarray]:
    """Units, each with at least one outcome, as a row apiece; and the order that they are put in."""
    seen = ~np.isnan(y)
    group, example = _group_units(area, seen)
    order = np.argsort(group, kind="stable")
    units = Units(
        area_start=np.searchsorted(area[example], np.arange(areas + 1)),
        group_start=np.searchsorted(group[order], np.arange(len(example) + 1)),
        seen=seen[example],
        spare=np.zeros(len(example), np.int64),
        step=step[order].astype(np.int64),
        count=np.ones(len(y)),
        value=np.ascontiguousarray(np.where(seen, y, 0.0)[order]),
    )
    return units, order


def summarise_units(
    area: np.ndarray, step: np.ndarray, y: np.ndarray, areas: int, steps: int, weight: np.ndarray | None = None
) -> Units:
    """Reduce units, each with at least one outcome, to what the likelihood needs of them.

    A unit counts as `weight` units. The weighted scatter then has sum(w) - sum(w^2) / sum(w) degrees of freedom in
    each cell. A group's are rounded to a whole number, and its scatter is rescaled to match.
    """
    seen, outcomes = ~np.isnan(y), y.shape[1]
    group, example = _group_units(area, seen)
    groups, w = len(example), np.ones(len(y)) if weight is None else weight
    cells, cell = np.unique(group * steps + step, return_inverse=True)
    values, count = np.where(seen, y, 0.0), np.bincount(cell, w, len(cells))
    means = sum_by(cell, values * w[:, None], len(cells)) / count[:, None]
    residuals = (values - means[cell]) * np.sqrt(w)[:, None]
    scatter = np.stack([sum_by(group, residuals * residuals[:, [m]], groups) for m in range(outcomes)], axis=1)

    freedom = np.bincount(group, minlength=groups) - np.bincount(cells // steps, minlength=groups)
    rank = np.minimum(freedom, seen[example].sum(axis=1))
    if weight is not None:
        effective = np.bincount(cells // steps, count - np.bincount(cell, w**2, len(cells)) / count, groups)
        freedom = np.maximum(np.rint(effective).astype(np.int64), rank)
        scatter *= (freedom / np.maximum(effective, 1e-12))[:, None, None]
    kept = np.arange(outcomes) >= outcomes - rank[:, None]
    roots = (_square_roots(scatter) * seen[example][:, None, :])[kept]
    row_group = np.concatenate([cells // steps, np.nonzero(kept)[0]])
    order = np.argsort(row_group, kind="stable")
    return Units(
        area_start=np.searchsorted(area[example], np.arange(areas + 1)),
        group_start=np.searchsorted(row_group[order], np.arange(groups + 1)),
        seen=seen[example],
        spare=freedom - rank,
        step=np.concatenate([cells % steps, np.full(len(roots), -1)])[order],
        count=np.concatenate([count, np.ones(len(roots))])[order],
        value=np.concatenate([means, roots])[order],
    )


def _square_roots(scatter: np.ndarray) -> np.ndarray:
    """Rows whose outer products add up to each matrix, the largest last. Scaled first, as units may differ."""
    scale = np.sqrt(np.diagonal(scatter, axis1=1, axis2=2))
    scale = np.where(scale > 0, scale, 1.0)[:, None, :]
    values, vectors = np.linalg.eigh(scatter / scale / scale.swapaxes(1, 2))
    return np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.swapaxes(1, 2) * scale


def order_outcomes(area: np.ndarray, y: np.ndarray, areas: int) -> np.ndarray:
    """(J, M): each area's outcomes from the most to the least often measured, which leaves least to impute."""
    return np.ascontiguousarray(np.argsort(-sum_by(area, ~np.isnan(y), areas), axis=1, kind="stable"))


def pair_regions(layout: LinkedLayout, x: np.ndarray) -> Pairs:
    neighbours = layout.neighbours
    region, regions, blocks = layout.region, layout.region.max() + 1, len(layout.start) - 1
    owner = np.repeat(np.arange(len(region)), np.diff(neighbours.indptr))
    other = neighbours.indices
    codes, edge_pair = np.unique(region[owner] * regions + region[other], return_inverse=True)
    first, second = np.divmod(codes, regions)
    block = np.searchsorted(layout.start, owner, "right") - 1
    slots, edge_slot = np.unique(edge_pair * blocks + block, return_inverse=True)

    increments = np.diff(x, axis=2, prepend=0.0)
    own = np.einsum("j,jpt,jqt->jpq", neighbours.degree, increments, increments)
    across = np.zeros((len(codes), *own.shape[1:]))
    for low in range(0, len(owner), 20_000):
        part = slice(low, low + 20_000)
        products = np.einsum("ept,eqt->epq", increments[owner[part]], increments[other[part]])
        across += sum_by(edge_pair[part], products, len(codes))
    each = np.arange(regions)
    return Pairs(
        regions=np.column_stack([np.append(each, first), np.append(each, second)]),
        mirror=np.append(each, regions + np.searchsorted(codes, second * regions + first)),
        start=regions + np.searchsorted(first, np.arange(regions + 1)),
        x_products=np.concatenate([sum_by(region, own, regions), across]),
        slot_pair=np.append(region[layout.start[:-1]], regions + slots // blocks),
        edge_slot=blocks + edge_slot,
    )


def choose_directions(design: Design, adjacency: sparse.csr_array, degree: np.ndarray) -> Directions:
    """beta; a common shift of each eta; and, for eta's intercept, whatever a predictor's area means could explain."""
    areas, predictors, _ = design.x.shape
    field_of = {int(p): q for q, p in enumerate(design.varying)}
    means = design.x.mean(axis=2)
    basis, strength, _ = np.linalg.svd(means / np.sqrt((design.x**2).mean(axis=(0, 2))), full_matrices=False)
    columns: list[tuple[int, int, np.ndarray]] = []
    for p in range(predictors):
        columns.append((p, -1, np.ones(areas)))
        if p in field_of:
            shapes = basis.T[strength > 1e-6 * strength[0]] if p == 0 else [np.ones(areas)]
            columns += [(p, field_of[p], shape) for shape in shapes]
    predictor, field, shapes = (np.array(each) for each in zip(*columns, strict=True))
    weight = np.ascontiguousarray([shapes.T, degree[:, None] * shapes.T, adjacency @ shapes.T])
    gram = np.ascontiguousarray(np.einsum("jc,kjd->kcd", weight[0], weight[1:]))
    return Directions(np.searchsorted(predictor, np.arange(predictors + 1)), field, weight, gram)
