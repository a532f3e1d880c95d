"""Kernels for priors on a graph's nodes with density exp(-|F nodes|^2 / 2), F being a sparse matrix of contrasts."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.rollcall.evidence import Evidence
from raysampler.models.rollcall.gaussian import draw_backward, factorise, follow_change, relaxed_step
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.streams import Stream, stream


class Layout(NamedTuple):
    """For each node, in compressed form: its members, and its contrasts with their positions among F's weights."""

    member_start: np.ndarray
    members: np.ndarray
    contrast_start: np.ndarray
    contrasts: np.ndarray
    entries: np.ndarray


@inline
def _add_node(layout: Layout, weights: np.ndarray, node: int, sign: float, direction: np.ndarray) -> None:
    for e in range(layout.contrast_start[node], layout.contrast_start[node + 1]):
        direction[layout.contrasts[e]] += sign * weights[layout.entries[e]]


@lean
def _draw_move(
    rng: Stream,
    move: np.ndarray,
    seen: Evidence,
    layout: Layout,
    weights: np.ndarray,
    positive: np.ndarray,
    residuals: np.ndarray,
    nodes: np.ndarray,
    y: np.ndarray,
    direction: np.ndarray,
    work: np.ndarray,
) -> None:
    """Raise node move[0] and lower node move[1], if there is one, by the same Gaussian amount in each feature."""
    sides, size, prior_precision = 1 + (move[1] >= 0), len(seen.live), 0.0
    for at in range(size):
        work[at] = 0
    for side in range(sides):
        _add_node(layout, weights, move[side], 1.0 - 2 * side, direction)
    for side in range(sides):
        for e in range(layout.contrast_start[move[side]], layout.contrast_start[move[side] + 1]):
            row = layout.contrasts[e]
            weight, residual = direction[row], residuals[row]
            prior_precision += weight * weight
            direction[row] = 0
            for at in range(size):
                work[at] -= weight * residual[at]
    for at, k in enumerate(seen.live):  # work[at] turns from the prior's gradient into the change
        gradient, precision, low, high = work[at], prior_precision, -math.inf, math.inf
        for side in range(sides):
            for i in layout.members[layout.member_start[move[side]] : layout.member_start[move[side] + 1]]:
                gradient += (1 - 2 * side) * seen.score[i, at]
                precision += seen.gram[seen.group[i], at, at]
                if positive[i] == k:
                    low, high = (low, y[i, k]) if side else (-y[i, k], high)
        change = relaxed_step(rng, gradient, precision)
        work[at] = change if low < change < high else 0.0
        for side in range(sides):
            change = (1 - 2 * side) * work[at]
            nodes[move[side], k] += change
            for i in layout.members[layout.member_start[move[side]] : layout.member_start[move[side] + 1]]:
                y[i, k] += change
                follow_change(seen.gram[seen.group[i]], seen.score[i], at, change)
    for side in range(sides):
        for e in range(layout.contrast_start[move[side]], layout.contrast_start[move[side] + 1]):
            weight, residual = (1 - 2 * side) * weights[layout.entries[e]], residuals[layout.contrasts[e]]
            for at in range(size):
                residual[at] += weight * work[at]


@kernel
def draw_nodes(
    first: int,
    stop: int,
    key: int,
    move_start: np.ndarray,
    moves: np.ndarray,
    seen: Evidence,
    layout: Layout,
    weights: np.ndarray,
    positive: np.ndarray,
    residuals: np.ndarray,
    nodes: np.ndarray,
    y: np.ndarray,
) -> None:
    """Make each year's `moves`. A pair keeps its component's sum. `residuals` is F nodes, for the live features."""
    direction, work = np.zeros(len(residuals)), np.empty(len(seen.live))
    for t in range(first, stop):
        rng = stream(key, t)
        for move in moves[move_start[t] : move_start[t + 1]]:
            _draw_move(rng, move, seen, layout, weights, positive, residuals, nodes, y, direction, work)


@kernel
def draw_regressions(
    first: int,
    stop: int,
    key: int,
    node_start: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    nodes: np.ndarray,
    df: float,
    scale: float,
    weights: np.ndarray,
) -> None:
    """Each year's hyper-inverse Wishart precision F'F, given the columns of `nodes` as draws.

    Row v of F lists the neighbours of node v that are eliminated after it, and then v. Its regression on those q
    nodes has variance IG((df + draws + q) / 2, residual squares / 2) and Gaussian coefficients.
    """
    for t in range(first, stop):
        rng = stream(key, t)
        for v in range(node_start[t], node_start[t + 1]):
            clique, row = indices[indptr[v] : indptr[v + 1]], weights[indptr[v] : indptr[v + 1]]
            q = len(clique) - 1
            lower = np.empty((q + 1, q + 1))
            for a in range(q + 1):
                for b in range(a + 1):
                    total = scale * (a == b)
                    for k in range(nodes.shape[1]):
                        total += nodes[clique[a], k] * nodes[clique[b], k]
                    lower[a, b] = total
            factorise(lower, q + 1)
            sd = lower[q, q] / math.sqrt(2 * gamma(rng, 0.5 * (df + nodes.shape[1] + q)))
            draw_backward(rng, lower, lower[q, :q], sd)
            for a in range(q):
                row[a] = -lower[q, a] / sd
            row[q] = 1 / sd
