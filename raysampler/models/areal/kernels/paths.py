"""The Gibbs scan over the graph: each area's whole walk and eta at once, with mu integrated out."""

from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    Evidence,
    Parameters,
)
from raysampler.models.areal.kernels.fixed import Design, LinkedLayout
from raysampler.moves.car import Neighbours, best_reflection
from raysampler.moves.filters.small_walk import back_step, factor_step, solve_step
from raysampler.moves.gaussian import draw_normal
from raysampler.moves.relaxation import narrowing, reflect
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.small import Size, load, matrix, multiply, stack_stream, upper_times, vector
from raysampler.numerics.streams import normal, reseed


class PathScan(NamedTuple):
    eta_size: Size  # Q M
    reflection: np.ndarray  # (1,) the over-relaxation
    eliminated: np.ndarray  # (blocks, T, M, M + Q M + 1) scratch: each step's inverse root, border and linear term


@lean
def choose_reflection(rho_v: np.ndarray, areas: int, out: np.ndarray) -> None:
    """Set `out[0]` to suit the smoothest outcome."""
    out[0] = 0.0
    for rho in rho_v:
        out[0] = max(out[0], best_reflection(rho, areas))


@lean
def scan_paths(
    first: int,
    stop: int,
    outcomes: Size,
    key: int,
    layout: LinkedLayout,
    design: Design,
    on_mean: Evidence,
    scan: PathScan,
    state: Parameters,
) -> None:
    """(walk[j], eta[j]) | neighbours ~ Nc(h, H), over-relaxed, area by area.

    With r[t] = g[t] - G[t] beta x[t], Z[t] = x~[t]' (x) I of shape (M, Q M), and a[t] = sum_k~j v[k,t], a[T+1] = 0:

        H[t,t] = A'G[t] A + 2 d I (d I at t = T)       H[t,t+1] = -d I       h[t] = A'r[t] + rho_v (a[t] - a[t+1])
        H[eta,eta] = sum_t Z[t]'G[t] Z[t] + diag(d / tau2_eta)               H[t,eta] = A'G[t] Z[t], the border
        h[eta] = sum_t Z[t]'r[t] + rho_eta sum_k~j eta[k] / tau2_eta

    A forward pass eliminates the steps, eta is drawn from what is left, and a backward pass draws the walk.
    """
    neighbours, walk, eta, eta_size = layout.neighbours, state.walk, state.eta, scan.eta_size
    n, width, steps = len(outcomes), len(eta_size), walk.shape[1]
    rng, eliminated, reflection = stack_stream(), scan.eliminated[first], scan.reflection[0]
    noise_sd = narrowing(reflection)
    for block in range(first, stop):
        reseed(rng, key, block)
        factor = matrix(outcomes, outcomes)
        load(outcomes, state.root_u[layout.region[layout.start[block]]], factor)
        for j in range(layout.start[block], layout.start[block + 1]):
            degree = neighbours.degree[j]
            eta_precision, eta_linear = matrix(eta_size, eta_size), vector(eta_size)
            for e in range(width):
                q, a = e // n, e % n
                for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
                    eta_linear[e] += eta[neighbours.indices[edge], q, a]
                eta_linear[e] *= state.rho_eta[a, q] / state.tau2_eta[a, q]
                eta_precision[e, e] = degree / state.tau2_eta[a, q]

            covariance, carried_border = matrix(outcomes, outcomes), matrix(eta_size, outcomes)
            carried, walks_around, around = vector(outcomes), vector(outcomes), vector(outcomes)
            _neighbours_v(outcomes, neighbours, j, 0, walk, walks_around, around)
            for t in range(steps):
                data, residual, fixed = matrix(outcomes, outcomes), vector(outcomes), vector(outcomes)
                load(outcomes, on_mean.precision[j, t], data)
                for p in range(state.beta.shape[1]):
                    for a in range(n):
                        fixed[a] += state.beta[a, p] * design.x[j, p, t]
                for a in range(n):
                    residual[a] = on_mean.linear[j, t, a]
                    for b in range(n):
                        residual[a] -= data[a, b] * fixed[b]

                linear, around_next = vector(outcomes), vector(outcomes)  # h[t]
                upper_times(outcomes, factor, residual, linear)
                if t + 1 < steps:
                    _neighbours_v(outcomes, neighbours, j, t + 1, walk, walks_around, around_next)
                for a in range(n):
                    linear[a] += state.rho_v[a] * (around[a] - around_next[a]) + degree * carried[a]
                    around[a] = around_next[a]

                data_factor, diagonal = matrix(outcomes, outcomes), matrix(outcomes, outcomes)  # G A and H[t,t]
                multiply(outcomes, data, factor, data_factor)
                for a in range(n):
                    diagonal[a, a] = 2 * degree if t + 1 < steps else degree
                    for b in range(n):
                        for c in range(n):
                            if c >= a:
                                diagonal[a, b] += factor[c, a] * data_factor[c, b]
                root, white = matrix(outcomes, outcomes), vector(outcomes)
                factor_step(outcomes, diagonal, degree, covariance, root)
                solve_step(outcomes, root, linear, white, carried)

                border, x = matrix(eta_size, outcomes), vector(eta_size)  # step t's part of eta's Schur complement
                for e in range(width):
                    x[e] = design.x[j, design.varying[e // n], t]
                    column, white_column = vector(outcomes), vector(outcomes)
                    for a in range(n):
                        column[a] = x[e] * data_factor[e % n, a] + degree * carried_border[e, a]
                    solve_step(outcomes, root, column, white_column, column)
                    total = x[e] * residual[e % n]
                    for a in range(n):
                        eliminated[t, a, n + e] = border[e, a] = white_column[a]
                        carried_border[e, a] = column[a]
                        total -= white_column[a] * white[a]
                    eta_linear[e] += total
                for e in range(width):
                    for f in range(width):
                        if f <= e:
                            total = x[e] * x[f] * data[e % n, f % n]
                            for a in range(n):
                                total -= border[e, a] * border[f, a]
                            eta_precision[e, f] += total
                for a in range(n):
                    eliminated[t, a, n + width] = white[a]
                    for b in range(n):
                        eliminated[t, a, b] = root[a, b]

            new_eta, new_walk = vector(eta_size), vector(outcomes)
            for e in range(width):  # a draw with `noise_sd` times the noise is that multiple of one with a scaled mean
                new_eta[e] = eta_linear[e] / noise_sd
            draw_normal(rng, width, eta_precision, new_eta, 0.0)
            for e in range(width):
                new_eta[e] *= noise_sd
                eta[j, e // n, e % n] = reflect(new_eta[e], eta[j, e // n, e % n], reflection)
            for t in range(steps - 1, -1, -1):
                noisy = vector(outcomes)
                for a in range(n):
                    noisy[a] = eliminated[t, a, n + width] + noise_sd * normal(rng)
                    for e in range(width):
                        noisy[a] -= eliminated[t, a, n + e] * new_eta[e]
                back_step(outcomes, eliminated[t], noisy, degree, new_walk)
                for a in range(n):
                    walk[j, t, a] = reflect(new_walk[a], walk[j, t, a], reflection)


@inline
def _neighbours_v(
    outcomes: Size, neighbours: Neighbours, j: int, t: int, walk: np.ndarray, walks_around: np.ndarray, out: np.ndarray
) -> None:
    """Add sum_k~j v[k,t] to a zero `out`. `walks_around` carries the sum of their walks from step to step."""
    for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
        for a in range(len(outcomes)):
            out[a] += walk[neighbours.indices[edge], t, a]
    for a in range(len(outcomes)):
        walks_around[a], out[a] = out[a], out[a] - walks_around[a]
