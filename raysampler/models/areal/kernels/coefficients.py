"""beta, drawn together with the shifts of eta that could stand in for it, and with mu integrated out."""

from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    EtaState,
    Expansion,
)
from raysampler.models.areal.kernels.fixed import BetaPrior, Design, Directions, Layout
from raysampler.moves.gaussian import draw_normal
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.small import Size, matrix, vector
from raysampler.numerics.streams import stream


class DirectionSums(NamedTuple):
    """Each block's part of the conditional of the moves along the C directions."""

    slopes: np.ndarray  # (blocks, C, M)
    curvatures: np.ndarray  # (blocks, C, C, M, M), lower triangles only


@inline
def area_slope(outcomes: Size, design: Design, j: int, p: int, score: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` (M,) sum_t x[p,t] s[t]: the slope of area j's log likelihood in the coefficients of predictor p."""
    for t in range(score.shape[1]):
        for a in range(len(outcomes)):
            out[a] += design.x[j, p, t] * score[j, t, a]


@inline
def area_curvature(
    outcomes: Size, design: Design, j: int, p: int, q: int, precision: np.ndarray, total: np.ndarray, out: np.ndarray
) -> None:
    """Set a zero `out` (M, M) to sum_t x[p,t] x[q,t] G[t]. `total` is sum_t G[t], unless p and q are both 0."""
    if design.moving[p] or design.moving[q] or p + q == 0:
        for t in range(precision.shape[1]):
            weight = design.x[j, p, t] * design.x[j, q, t]
            for a in range(len(outcomes)):
                for b in range(len(outcomes)):
                    out[a, b] += weight * precision[j, t, a, b]
    else:
        for a in range(len(outcomes)):
            for b in range(len(outcomes)):
                out[a, b] = design.x[j, p, 0] * design.x[j, q, 0] * total[a, b]


@lean
def measure_directions(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    design: Design,
    directions: Directions,
    cells: Expansion,
    state: EtaState,
    out: DirectionSums,
) -> None:
    """With z[c] = w[j,c] x[j,p,t] for direction c of predictor p: h[c] = sum z[c] s and H[c,d] = sum z[c] z[d] G.

    Where c moves a field of eta, h[c] also gets its prior's slope, -w[:,c]' C(rho) eta / tau2.
    """
    n, weight, (slopes, curvatures) = len(outcomes), directions.weight, out
    (precision, score), (eta, tau2, rho_eta) = cells, state
    for block in range(first, stop):
        for j in range(layout.start[block], layout.start[block + 1]):
            total = matrix(outcomes, outcomes)
            area_curvature(outcomes, design, j, 0, 0, precision, total, total)
            for p in range(len(design.moving)):
                slope = vector(outcomes)
                area_slope(outcomes, design, j, p, score, slope)
                for c in range(directions.start[p], directions.start[p + 1]):
                    field = directions.field[c]
                    for a in range(n):
                        slopes[block, c, a] += weight[0, j, c] * slope[a]
                        if field >= 0:
                            through_car = weight[1, j, c] - rho_eta[a, field] * weight[2, j, c]
                            slopes[block, c, a] -= through_car * eta[j, field, a] / tau2[a, field]
                for q in range(p + 1):
                    curvature = matrix(outcomes, outcomes)
                    area_curvature(outcomes, design, j, p, q, precision, total, curvature)
                    for c in range(directions.start[p], directions.start[p + 1]):
                        for d in range(directions.start[q], min(directions.start[q + 1], c + 1)):
                            both, target = weight[0, j, c] * weight[0, j, d], curvatures[block, c, d]
                            for a in range(n):
                                for b in range(n):
                                    if b <= a:
                                        target[a, b] += both * curvature[a, b]


@kernel
def draw_beta(
    key: int, directions: Directions, sums: DirectionSums, prior: BetaPrior, beta: np.ndarray, state: EtaState
) -> None:
    """The moves (C M,) along all directions | rest ~ Nc(h, H), once the blocks' sums have the priors added.

    beta's adds precision (mean - beta) to h and its precision to H. eta's adds w[:,c]' C(rho) w[:,d] / tau2 to H[c,d].
    """
    (slopes, curvatures), (eta, tau2, rho_eta) = sums, state
    blocks, columns, n = slopes.shape
    precision, change = np.zeros((columns * n, columns * n)), np.zeros(columns * n)
    for block in range(blocks):
        for c in range(columns):
            for a in range(n):
                change[c * n + a] += slopes[block, c, a]
                for d in range(c + 1):
                    for b in range(n):
                        precision[c * n + a, d * n + b] += curvatures[block, c, d, max(a, b), min(a, b)]
    for p in range(beta.shape[1]):
        own = directions.start[p]
        for a in range(n):
            precision[own * n + a, own * n + a] += prior.precision[a, p]
            change[own * n + a] += prior.precision[a, p] * (prior.mean[a, p] - beta[a, p])
            for c in range(own + 1, directions.start[p + 1]):
                field = directions.field[c]
                for d in range(own + 1, c + 1):
                    through_car = directions.gram[0, c, d] - rho_eta[a, field] * directions.gram[1, c, d]
                    precision[c * n + a, d * n + a] += through_car / tau2[a, field]
    draw_normal(stream(key, 0), columns * n, precision, change, 0.0)
    for p in range(beta.shape[1]):
        own = directions.start[p]
        for a in range(n):
            beta[a, p] += change[own * n + a]
            for c in range(own + 1, directions.start[p + 1]):
                field, amount = directions.field[c], change[c * n + a]
                for j in range(len(eta)):
                    eta[j, field, a] += amount * directions.weight[0, j, c]
