"""Centred updates, which leave every mean of mu alone: beta against u, and then sigma_u and rho_v given u.

They see the paths only through products of v and of the predictors' increments, summed by pair of regions.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    WalkState,
)
from raysampler.models.areal.kernels.fixed import BetaPrior, Design, Layout, LinkedLayout, Pairs, RhoPrior, Wishart
from raysampler.moves.car import draw_rho
from raysampler.moves.gaussian import draw_normal
from raysampler.moves.wishart import divide_right, whiten_scale
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, invert_lower, load, lower_times, matrix, vector
from raysampler.numerics.streams import stream


class Restatement(NamedTuple):
    """What the centred updates hand on, zero at first. Each walk is to become `rescaling` (walk - `given_up` x)."""

    products: np.ndarray  # (pairs, M + P, M) sum_t (v[t], dx[t])' part v[t], for each part of D and W
    given_up: np.ndarray  # (R, M, P) A^-1 times the change in beta
    rescaling: np.ndarray  # (R, M, M) the new A^-1 times the old A


@lean
def measure_innovations(
    first: int,
    stop: int,
    outcomes: Size,
    layout: LinkedLayout,
    edge_slot: np.ndarray,
    design: Design,
    walk: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (slots, M + P, M) each area's v and increments of x, times the v of its neighbours in a slot."""
    n, steps, neighbours = len(outcomes), walk.shape[1], layout.neighbours
    for block in range(first, stop):
        for j in range(layout.start[block], layout.start[block + 1]):
            low = high = np.int64(neighbours.indptr[j])
            slot, end = np.int64(block), np.int64(neighbours.indptr[j + 1])
            while True:  # first the area itself, for D; then each run of neighbours in one region, for W
                products, own, around = matrix(outcomes, outcomes), vector(outcomes), vector(outcomes)
                for t in range(steps):
                    other = vector(outcomes)
                    if low == high:
                        for a in range(n):
                            other[a] = neighbours.degree[j] * walk[j, t, a]
                    for edge in range(low, high):
                        for a in range(n):
                            other[a] += walk[neighbours.indices[edge], t, a]
                    for a in range(n):
                        around[a], other[a] = other[a], other[a] - around[a]
                    for a in range(n):
                        for b in range(n):
                            products[a, b] += (walk[j, t, a] - own[a]) * other[b]
                        own[a] = walk[j, t, a]
                    for p in range(len(design.moving) if t == 0 or design.any_moving else 0):
                        increment = design.x[j, p, t] - (design.x[j, p, t - 1] if t else 0.0)
                        if increment != 0:
                            for b in range(n):
                                sums[slot, n + p, b] += increment * other[b]
                for a in range(n):
                    for b in range(n):
                        sums[slot, a, b] += products[a, b]
                if high == end:
                    break
                low, slot = high, edge_slot[high]
                while high < end and edge_slot[high] == slot:
                    high += 1


@kernel
def shift_beta(
    outcomes: Size,
    key: int,
    pairs: Pairs,
    sums: np.ndarray,
    prior: BetaPrior,
    beta: np.ndarray,
    state: WalkState,
    out: Restatement,
) -> None:
    """beta gains b (M P,) and u gives up b x, so v[t] loses Z[t] b, where Z[t] = A^-1 (x) dx[t]'. b ~ Nc(h, H):

        H = prior precision + sum_m,t Z[m,t]' C(rho_v[m]) Z[m,t]              Z[m,t] is (J, M P)
        h = prior precision (mean - beta) + sum_m,t Z[m,t]' C(rho_v[m]) v[m,t]

    The first M rows of `products` are left as those of the new v.
    """
    root_u, rho_v, products, given_up = state.root_u, state.rho_v, out.products, out.given_up
    n, predictors = beta.shape
    regions, size = len(root_u), n * predictors
    whitener, precision, change = np.zeros((regions, n, n)), np.zeros((size, size)), np.zeros(size)
    for r in range(regions):
        invert_lower(outcomes, root_u[r], whitener[r])
    for slot in range(len(sums)):
        for a in range(n + predictors):
            for b in range(n):
                products[pairs.slot_pair[slot], a, b] += sums[slot, a, b]
    for a in range(n):
        for p in range(predictors):
            precision[a * predictors + p, a * predictors + p] = prior.precision[a, p]
            change[a * predictors + p] = prior.precision[a, p] * (prior.mean[a, p] - beta[a, p])
    for pair in range(len(products)):
        r, s = pairs.regions[pair, 0], pairs.regions[pair, 1]
        for m in range(n):
            for a in range(m + 1):
                weight = whitener[r, m, a] * (1.0 if pair < regions else -rho_v[m])
                for p in range(predictors):
                    change[a * predictors + p] += weight * products[pair, n + p, m]
                    for b in range(a + 1):
                        for q in range(predictors):
                            term = weight * whitener[s, m, b] * pairs.x_products[pair, p, q]
                            precision[a * predictors + p, b * predictors + q] += term
    draw_normal(stream(key, 0), size, precision, change, 0.0)

    for a in range(n):
        for p in range(predictors):
            beta[a, p] += change[a * predictors + p]
            for r in range(regions):
                for m in range(a, n):
                    given_up[r, m, p] += whitener[r, m, a] * change[a * predictors + p]
    for pair in range(len(products)):
        r, s = pairs.regions[pair, 0], pairs.regions[pair, 1]
        for b in range(n):
            for p in range(predictors):
                left = products[pair, n + p, b]
                for q in range(predictors):
                    left -= pairs.x_products[pair, p, q] * given_up[s, b, q]
                for a in range(n):
                    products[pair, a, b] -= (
                        given_up[r, a, p] * left + given_up[s, b, p] * products[pairs.mirror[pair], n + p, a]
                    )


@kernel
def draw_sigma_u_rho_v(
    outcomes: Size,
    key: int,
    pairs: Pairs,
    cell_count: np.ndarray,
    prior: Wishart,
    rho_prior: RhoPrior,
    state: WalkState,
    out: Restatement,
) -> None:
    """sigma_u and rho_v given u, by rows of `rescaling`. Region r's row m, counting from 0, is b (m + 1,) with density

        b[m]^(cell_count[r] + df - M + m) exp(h'b - b'H b / 2),
        H = A^-1 scale A^-T + sum_t v[r,t]' C(rho_v[m])[r,r] v[r,t]           v[r,t] is (the region's areas, m + 1)
        h = rho_v[m] sum_t sum_s!=r v[r,t]' W[r,s] v[s,t] b[s]

    rho_v[m] is then drawn together with a common multiple of row m in all regions.
    """
    root_u, rho_v, products, rows, (df, scale) = state.root_u, state.rho_v, out.products, out.rescaling, prior
    (regions, n, _), steps, (bounds, table) = root_u.shape, state.walk.shape[1], rho_prior
    rng = stream(key, 0)
    own, precision = np.zeros((regions, n, n)), np.zeros((n, n))
    for r in range(regions):
        invert_lower(outcomes, root_u[r], precision)
        whiten_scale(precision, scale[r], own[r])
        for a in range(n):
            rows[r, a, a] = 1.0
            for b in range(n):
                own[r, a, b] += products[r, a, b]
    for m in range(n):
        freedom = square = cross = 0.0
        for r in range(regions):
            load(outcomes, own[r], precision)
            rows[r, m, m] = 0.0
            for pair in range(pairs.start[r], pairs.start[r + 1]):
                s = pairs.regions[pair, 1]
                for a in range(m + 1):
                    for b in range(m + 1):
                        if s == r:
                            precision[a, b] -= rho_v[m] * products[pair, a, b]
                        else:
                            rows[r, m, a] += rho_v[m] * products[pair, a, b] * rows[s, m, b]
            power = cell_count[r] + df - n + m
            draw_normal(rng, m + 1, precision, rows[r, m], power)
            freedom += power + m + 1
        for pair in range(len(products)):
            r, s = pairs.regions[pair, 0], pairs.regions[pair, 1]
            for a in range(m + 1):
                for b in range(m + 1):
                    if pair < regions:
                        square += rows[r, m, a] * own[r, a, b] * rows[r, m, b]
                    else:
                        cross += rows[r, m, a] * products[pair, a, b] * rows[s, m, b]
        rho_v[m], common = draw_rho(rng, rho_v[m], bounds, table, steps, freedom, square, cross)
        for r in range(regions):
            for a in range(m + 1):
                rows[r, m, a] *= math.sqrt(common)
    for r in range(regions):
        divide_right(root_u[r], rows[r])


@lean
def restate_walks(
    first: int, stop: int, outcomes: Size, layout: Layout, design: Design, change: Restatement, walk: np.ndarray
) -> None:
    """Carry out the two changes above, which leaves the mean of mu as it was."""
    for j in range(layout.start[first], layout.start[stop]):
        r, lower, lost = layout.region[j], matrix(outcomes, outcomes), vector(outcomes)
        load(outcomes, change.rescaling[r], lower)
        for t in range(walk.shape[1]):
            if t == 0 or design.any_moving:
                for a in range(len(outcomes)):
                    lost[a] = 0.0
                for p in range(len(design.moving)):
                    for a in range(len(outcomes)):
                        lost[a] += change.given_up[r, a, p] * design.x[j, p, t]
            left, new = vector(outcomes), vector(outcomes)
            for a in range(len(outcomes)):
                left[a] = walk[j, t, a] - lost[a]
            lower_times(outcomes, lower, left, new)
            for a in range(len(outcomes)):
                walk[j, t, a] = new[a]
