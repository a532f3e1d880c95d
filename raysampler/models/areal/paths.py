"""The Gibbs scan over the graph: each area's whole path and eta at once, with mu integrated out.

A path is kept as its `walk`, the running sum of v, so that u = root_u walk.
"""

import math

import numpy as np

from raysampler.models.areal.arrays import Design, Layout, Neighbours
from raysampler.models.areal.conditionals import draw_normal
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.small import (
    Size,
    gram,
    inverse_root,
    load,
    lower_times,
    matrix,
    multiply,
    stack_stream,
    upper_times,
    vector,
)
from raysampler.numerics.streams import normal, reseed


@lean
def best_reflection(rho: float, areas: int) -> float:
    """The over-relaxation that is fastest for the smoothest patterns of a CAR field on a map of this many areas."""
    gap = math.sqrt(1 - (max(rho, 0.0) * areas / (areas + 10)) ** 2)
    return min((1 - gap) / (1 + gap), 0.85)


@lean
def choose_reflection(rho_v: np.ndarray, areas: int, out: np.ndarray) -> None:
    """Set `out[0]` to suit the smoothest outcome."""
    out[0] = 0.0
    for rho in rho_v:
        out[0] = max(out[0], best_reflection(rho, areas))


@lean
def draw_paths(
    first: int,
    stop: int,
    outcomes: Size,
    effects: Size,
    key: int,
    layout: Layout,
    neighbours: Neighbours,
    design: Design,
    precision: np.ndarray,
    shift: np.ndarray,
    beta: np.ndarray,
    root_u: np.ndarray,
    rho_v: np.ndarray,
    tau2: np.ndarray,
    rho_eta: np.ndarray,
    over_relaxation: np.ndarray,
    scratch: np.ndarray,
    walk: np.ndarray,
    eta: np.ndarray,
) -> None:
    """Update walk (J, T, M) and eta (J, Q, M), block by block.

    Given its neighbours, an area's precision is block tridiagonal in time, with a border for its Q M `effects`. A
    forward pass eliminates the steps, eta is drawn, and a backward pass draws the path. The new value is Adler's
    over-relaxation: its deviation from the conditional mean has correlation -`over_relaxation[0]` with the old
    one's. `scratch` is (blocks, T, M, M + Q M + 1): each step's inverse root, border and right-hand side.
    """
    n, width, steps = len(outcomes), len(effects), walk.shape[1]
    rng, kept, last = stack_stream(), scratch[first], n + width
    reflection = over_relaxation[0]
    spread = math.sqrt((1 - reflection) / (1 + reflection))
    for block in range(first, stop):
        reseed(rng, key, block)
        factor = matrix(outcomes, outcomes)
        load(outcomes, root_u[layout.region[layout.start[block]]], factor)
        for j in range(layout.start[block], layout.start[block + 1]):
            degree = neighbours.degree[j]
            corner, corner_side = matrix(effects, effects), vector(effects)
            for e in range(width):
                q, a = e // n, e % n
                for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
                    corner_side[e] += eta[neighbours.indices[edge], q, a]
                corner_side[e] *= rho_eta[a, q] / tau2[a, q]
                corner[e, e] = degree / tau2[a, q]

            covariance, carried, carried_side = matrix(outcomes, outcomes), matrix(effects, outcomes), vector(outcomes)
            around, pull = vector(outcomes), vector(outcomes)
            _neighbours_step(outcomes, neighbours, j, 0, walk, around, pull)
            for t in range(steps):
                data, slope, fixed = matrix(outcomes, outcomes), vector(outcomes), vector(outcomes)
                load(outcomes, precision[j, t], data)
                for p in range(beta.shape[1]):
                    for a in range(n):
                        fixed[a] += beta[a, p] * design.x[j, p, t]
                for a in range(n):
                    slope[a] = shift[j, t, a]
                    for b in range(n):
                        slope[a] -= data[a, b] * fixed[b]

                side, next_pull = vector(outcomes), vector(outcomes)
                upper_times(outcomes, factor, slope, side)
                if t + 1 < steps:
                    _neighbours_step(outcomes, neighbours, j, t + 1, walk, around, next_pull)
                for a in range(n):
                    side[a] += rho_v[a] * (pull[a] - next_pull[a]) + degree * carried_side[a]
                    pull[a] = next_pull[a]

                mixed, pivot, root = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                multiply(outcomes, data, factor, mixed)
                for a in range(n):
                    pivot[a, a] = 2 * degree if t + 1 < steps else degree
                    for b in range(n):
                        for c in range(n):
                            if c >= a:
                                pivot[a, b] += factor[c, a] * mixed[c, b]
                        pivot[a, b] -= degree * degree * covariance[a, b]
                inverse_root(outcomes, pivot, root)
                gram(outcomes, root, covariance)

                solved, border, x = vector(outcomes), matrix(effects, outcomes), vector(effects)
                lower_times(outcomes, root, side, solved)
                upper_times(outcomes, root, solved, carried_side)
                for e in range(width):
                    x[e] = design.x[j, design.varying[e // n], t]
                    column, reduced = vector(outcomes), vector(outcomes)
                    for a in range(n):
                        column[a] = x[e] * mixed[e % n, a] + degree * carried[e, a]
                    lower_times(outcomes, root, column, reduced)
                    upper_times(outcomes, root, reduced, column)
                    gain = x[e] * slope[e % n]
                    for a in range(n):
                        kept[t, a, n + e] = border[e, a] = reduced[a]
                        carried[e, a] = column[a]
                        gain -= reduced[a] * solved[a]
                    corner_side[e] += gain
                for e in range(width):
                    for f in range(width):
                        if f <= e:
                            gain = x[e] * x[f] * data[e % n, f % n]
                            for a in range(n):
                                gain -= border[e, a] * border[f, a]
                            corner[e, f] += gain
                for a in range(n):
                    kept[t, a, last] = solved[a]
                    for b in range(n):
                        kept[t, a, b] = root[a, b]

            for e in range(width):  # a draw with `spread` times the noise is `spread` times one with a scaled mean
                corner_side[e] /= spread
            draw_normal(rng, width, corner, corner_side, 0.0)
            for e in range(width):
                corner_side[e] *= spread
                eta[j, e // n, e % n] = (1 + reflection) * corner_side[e] - reflection * eta[j, e // n, e % n]
            later = vector(outcomes)
            for t in range(steps - 1, -1, -1):
                z = vector(outcomes)
                lower_times(outcomes, kept[t], later, z)
                for a in range(n):
                    own = kept[t, a, last] + spread * normal(rng)
                    for e in range(width):
                        own -= kept[t, a, n + e] * corner_side[e]
                    z[a] = own + degree * z[a]
                upper_times(outcomes, kept[t], z, later)
                for a in range(n):
                    walk[j, t, a] = (1 + reflection) * later[a] - reflection * walk[j, t, a]


@inline
def _neighbours_step(
    outcomes: Size, neighbours: Neighbours, j: int, t: int, walk: np.ndarray, around: np.ndarray, out: np.ndarray
) -> None:
    """Add the neighbours' v at step t to a zero `out`. `around` carries the sum of their walks from step to step."""
    for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
        for a in range(len(outcomes)):
            out[a] += walk[neighbours.indices[edge], t, a]
    for a in range(len(outcomes)):
        around[a], out[a] = out[a], out[a] - around[a]
