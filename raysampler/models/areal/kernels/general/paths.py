"""The scan over the graph: each area's whole path of u and its eta at once, with mu integrated out."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import EtaState
from raysampler.models.areal.kernels.fixed import Design, Layout
from raysampler.models.areal.kernels.general.bundles import Car, Dynamics, Fit, Remainder, car_diagonal, car_row
from raysampler.models.areal.kernels.general.surrogate import mu_at, turn
from raysampler.moves.car import best_reflection
from raysampler.moves.gaussian import draw_backward, factorise, solve_forward
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.small import (
    Size,
    inverse_root,
    invert_lower,
    lower_times,
    matrix,
    stack_stream,
    upper_times,
    vector,
)
from raysampler.numerics.streams import normal, reseed


class PathScan(NamedTuple):
    start: np.ndarray  # (blocks + 1,) each block's first area
    reflection: np.ndarray  # (1,) the over-relaxation
    slicing: np.ndarray  # (J,) the share of slice steps
    happened: np.ndarray  # (J,) the result of each area's turn
    v: np.ndarray  # (J, T, M), which the scan keeps current
    scratch: np.ndarray  # (blocks, T, M, 2 M + Q M + 5)
    line: np.ndarray  # (blocks, T, M, 3) scratch, for `turn`


@inline
def innovation(outcomes: Size, whitener: np.ndarray, state: Dynamics, j: int, t: int, out: np.ndarray) -> None:
    """out (M,) = v[j,t], for the region's `whitener` B."""
    step = vector(outcomes)
    for a in range(len(outcomes)):
        step[a] = state.u[j, t, a] - (state.persistence[a] * state.u[j, t - 1, a] if t else 0.0)
    lower_times(outcomes, whitener, step, out)


@lean
def find_innovations(first: int, stop: int, outcomes: Size, layout: Layout, state: Dynamics, v: np.ndarray) -> None:
    for block in range(first, stop):
        whitener = matrix(outcomes, outcomes)
        invert_lower(outcomes, state.root_u[layout.region[layout.start[block]]], whitener)
        for j in range(layout.start[block], layout.start[block + 1]):
            for t in range(v.shape[1]):
                innovation(outcomes, whitener, state, j, t, v[j, t])


@lean
def choose_reflection(
    rho_v: np.ndarray, own: float, data_share: np.ndarray, areas: int, reflection: np.ndarray
) -> None:
    """Suit the smoothest outcome. `own` is the mean of W's diagonal; the data loosen the ties between neighbours."""
    reflection[0] = 0.0
    for m in range(len(rho_v)):
        tie = rho_v[m] * (1 - own) / (1 - rho_v[m] * own) * (1 - data_share[m])
        reflection[0] = max(reflection[0], best_reflection(tie, areas))


@inline
def _prior_pull(
    outcomes: Size, car: Car, j: int, t: int, rho_v: np.ndarray, whitener: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    """out = -B'(C(rho_v) v[:, t])[j], the slope of v's log prior in u[j,t] - F u[j,t-1]."""
    total = vector(outcomes)
    for edge in range(car.indptr[j], car.indptr[j + 1]):
        for a in range(len(outcomes)):
            total[a] += car.weight[edge] * v[car.indices[edge], t, a]
    for a in range(len(outcomes)):
        total[a] = rho_v[a] * total[a] - car.degree[j] * v[j, t, a]
    upper_times(outcomes, whitener, total, out)


@lean
def scan_paths(
    first: int,
    stop: int,
    outcomes: Size,
    eta_size: Size,
    key: int,
    car: Car,
    design: Design,
    fit: Fit,
    remainder: Remainder,
    scan: PathScan,
    state: Dynamics,
    fields: EtaState,
) -> None:
    """The change in (u[j], eta[j]) | neighbours ~ Nc(h, H) exp(sum r), area by area. Keeps `fit` current.

    With L = B' diag(C(rho_v)[j,j]) B, Z[t] = x~[t]' (x) I, and p[t] from `_prior_pull`, p[T+1] = 0:

        H[t,t] = G[t] + L + F L F (no F L F at t = T)      H[t,t-1] = -L F      h[t] = s[t] + p[t] - F p[t+1]
        H[eta,eta] = sum_t Z[t]'G[t] Z[t] + diag(C(rho_eta)[j,j] / tau2_eta)    H[t,eta] = G[t] Z[t], the border
        h[eta] = sum_t Z[t]'s[t] - (C(rho_eta) eta)[j] / tau2_eta

    A forward pass factorises H. A backward pass finds the way to the normal's mean, and a centred draw from it.
    """
    n, width, steps, keep = len(outcomes), len(eta_size), state.u.shape[1], state.persistence
    rng, kept, line, reflection = stack_stream(), scan.scratch[first], scan.line[first], scan.reflection[0]
    lower, border, white, ways = n, 2 * n, 2 * n + width, 2 * n + width + 1  # columns of `kept`, after the root's
    for block in range(first, stop):
        reseed(rng, key, block)
        r, whitener = car.region[scan.start[block]], matrix(outcomes, outcomes)
        invert_lower(outcomes, state.root_u[r], whitener)
        for j in range(scan.start[block], scan.start[block + 1]):
            prior, pull = matrix(outcomes, outcomes), vector(outcomes)
            for c in range(n):
                diagonal = car_diagonal(car, j, state.rho_v[c])
                for a in range(n):
                    for b in range(n):
                        prior[a, b] += whitener[c, a] * diagonal * whitener[c, b]
            eta_precision, eta_way, eta_draw = matrix(eta_size, eta_size), vector(eta_size), vector(eta_size)
            for e in range(width):
                rho, tau2 = fields.rho_eta[e % n, e // n], fields.tau2_eta[e % n, e // n]
                eta_way[e] = -car_row(car, j, rho, fields.eta[:, e // n, e % n]) / tau2
                eta_precision[e, e] = car_diagonal(car, j, rho) / tau2

            _prior_pull(outcomes, car, j, 0, state.rho_v, whitener, scan.v, pull)
            link, last_white, last_border = matrix(outcomes, outcomes), vector(outcomes), matrix(eta_size, outcomes)
            for t in range(steps):  # `link` is the Cholesky factor's block below the last step's
                square, root = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                linear, next_pull, x = vector(outcomes), vector(outcomes), vector(eta_size)
                if t + 1 < steps:
                    _prior_pull(outcomes, car, j, t + 1, state.rho_v, whitener, scan.v, next_pull)
                for a in range(n):
                    linear[a], pull[a] = fit.score[j, t, a] + pull[a] - keep[a] * next_pull[a], next_pull[a]
                    for b in range(n):
                        linear[a] -= link[a, b] * last_white[b]
                        both = 1 + keep[a] * keep[b] if t + 1 < steps else 1.0
                        square[a, b] = fit.precision[j, t, a, b] + both * prior[a, b]
                        for c in range(n):
                            square[a, b] -= link[a, c] * link[b, c]
                inverse_root(outcomes, square, root)
                lower_times(outcomes, root, linear, last_white)
                for e in range(width):
                    x[e], column = design.x[j, design.varying[e // n], t], vector(outcomes)
                    for a in range(n):
                        column[a] = x[e] * fit.precision[j, t, a, e % n]
                        for b in range(n):
                            column[a] -= link[a, b] * last_border[e, b]
                    lower_times(outcomes, root, column, last_border[e])
                    eta_way[e] += x[e] * fit.score[j, t, e % n]
                    for a in range(n):
                        kept[t, a, border + e] = last_border[e, a]
                        eta_way[e] -= last_border[e, a] * last_white[a]
                    for f in range(e + 1):
                        eta_precision[e, f] += x[e] * x[f] * fit.precision[j, t, e % n, f % n]
                        for a in range(n):
                            eta_precision[e, f] -= last_border[e, a] * last_border[f, a]
                for a in range(n):
                    kept[t, a, white] = last_white[a]
                    for b in range(n):
                        total = -0.0
                        for c in range(n):
                            total -= prior[a, c] * keep[c] * root[b, c]
                        kept[t, a, b], kept[t, a, lower + b], link[a, b] = root[a, b], total, total

            factorise(width, eta_precision)
            solve_forward(width, eta_precision, eta_way)
            for e in range(width - 1, -1, -1):
                for f in range(e + 1, width):
                    eta_way[e] -= eta_precision[f, e] * eta_way[f]
                eta_way[e] *= eta_precision[e, e]
            draw_backward(rng, width, eta_precision, eta_draw, 1.0)
            way, draw = vector(outcomes), vector(outcomes)
            for t in range(steps - 1, -1, -1):
                to_way, to_draw = vector(outcomes), vector(outcomes)
                for a in range(n):
                    to_way[a], to_draw[a] = kept[t, a, white], normal(rng)
                    for e in range(width):
                        to_way[a] -= kept[t, a, border + e] * eta_way[e]
                        to_draw[a] -= kept[t, a, border + e] * eta_draw[e]
                    for b in range(n):
                        to_way[a] -= kept[t, b, lower + a] * way[b]
                        to_draw[a] -= kept[t, b, lower + a] * draw[b]
                upper_times(outcomes, kept[t], to_way, way)
                upper_times(outcomes, kept[t], to_draw, draw)
                for a in range(n):  # the way and the draw in u, and then in the mean
                    kept[t, a, ways] = kept[t, a, ways + 2] = way[a]
                    kept[t, a, ways + 1] = kept[t, a, ways + 3] = draw[a]
                for e in range(width):
                    kept[t, e % n, ways + 2] += design.x[j, design.varying[e // n], t] * eta_way[e]
                    kept[t, e % n, ways + 3] += design.x[j, design.varying[e // n], t] * eta_draw[e]

            along, across = 1 + reflection, math.sqrt(1 - reflection**2)
            if len(remainder.terms):
                _carry_mu(outcomes, j, r, fit, remainder, kept, ways + 2, line)
                along, across, remainder.total[j], scan.happened[j] = turn(
                    rng, remainder.binomial, remainder.terms[j], line, remainder.total[j], reflection, scan.slicing[j]
                )
            for e in range(width):
                fields.eta[j, e // n, e % n] += along * eta_way[e] + across * eta_draw[e]
            for t in range(steps):
                for a in range(n):
                    state.u[j, t, a] += along * kept[t, a, ways] + across * kept[t, a, ways + 1]
                    change = along * kept[t, a, ways + 2] + across * kept[t, a, ways + 3]
                    fit.mean[j, t, a] += change
                    for b in range(n):
                        fit.score[j, t, b] -= fit.precision[j, t, a, b] * change
                innovation(outcomes, whitener, state, j, t, scan.v[j, t])


@inline
def _carry_mu(
    outcomes: Size, j: int, r: int, fit: Fit, remainder: Remainder, kept: np.ndarray, column: int, line: np.ndarray
) -> None:
    """Fill `line` with mu, and with its changes (I - sigma_epsilon G) z for two columns z of changes in the mean."""
    for t in range(len(line)):
        for a in range(len(outcomes)):
            way, draw = kept[t, a, column], kept[t, a, column + 1]
            for b in range(len(outcomes)):
                for c in range(len(outcomes)):
                    absorbed = remainder.spread[r, a, b] * fit.precision[j, t, b, c]
                    way, draw = way - absorbed * kept[t, c, column], draw - absorbed * kept[t, c, column + 1]
            line[t, a, 0], line[t, a, 1], line[t, a, 2] = mu_at(outcomes, j, t, a, r, fit, remainder), way, draw
