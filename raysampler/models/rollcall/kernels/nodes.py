"""Kernels for priors on a graph's nodes with density exp(-|F nodes|^2 / 2), F being a sparse matrix of contrasts."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.rollcall.kernels.arrays import Evidence, Members, follow_change
from raysampler.moves.gaussian import draw_backward, factorise
from raysampler.moves.relaxation import MOST_REFLECTION, relaxed_step
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.streams import Stream, stream


class Incidence(NamedTuple):
    """Each year's nodes, and each node's members and column of F. Those of item n lie from start[n] to start[n + 1]."""

    node_start: np.ndarray  # (year + 1)
    member_start: np.ndarray  # (node + 1), into `member`
    member: np.ndarray
    entry_start: np.ndarray  # (node + 1), into the next two
    contrast: np.ndarray  # an entry's row of F
    entry: np.ndarray  # its position among F's weights


class Field(NamedTuple):
    graph: Incidence
    nodes: np.ndarray  # (node, feature)
    weights: np.ndarray  # F's entries, row by row
    residuals: np.ndarray  # (contrast, A): F nodes, kept current


class Wishart(NamedTuple):
    """A hyper-inverse Wishart prior on each year's covariance, with F's pattern in compressed rows."""

    node_start: np.ndarray  # (year + 1)
    indptr: np.ndarray
    indices: np.ndarray
    df: float
    scale: float


@lean
def _draw_pair(rng: Stream, pair: np.ndarray, evidence: Evidence, field: Field, members: Members, spare: tuple) -> int:
    """One pair's step in each live feature. Returns the number refused."""
    (graph, nodes, weights, residuals), (column, work), y = field, spare, members.y
    sides, size, prior_precision, refused = 1 + (pair[1] >= 0), len(evidence.live), 0.0, 0
    for slot in range(size):
        work[slot] = 0
    for side in range(sides):  # column = F d; the next loop leaves it zero again
        for e in range(graph.entry_start[pair[side]], graph.entry_start[pair[side] + 1]):
            column[graph.contrast[e]] += (1.0 - 2 * side) * weights[graph.entry[e]]
    for side in range(sides):
        for e in range(graph.entry_start[pair[side]], graph.entry_start[pair[side] + 1]):
            row = graph.contrast[e]
            weight, residual = column[row], residuals[row]
            prior_precision += weight * weight
            column[row] = 0
            for slot in range(size):
                work[slot] -= weight * residual[slot]
    for slot, k in enumerate(evidence.live):  # work[slot] turns from the prior's gradient into the step
        gradient, precision, low, high = work[slot], prior_precision, -math.inf, math.inf
        for side in range(sides):
            for i in graph.member[graph.member_start[pair[side]] : graph.member_start[pair[side] + 1]]:
                gradient += (1 - 2 * side) * evidence.score[i, slot]
                precision += evidence.gram[evidence.group[i], slot, slot]
                if members.positive[i] == k:
                    low, high = (low, y[i, k]) if side else (-y[i, k], high)
        step = relaxed_step(rng, gradient, precision, MOST_REFLECTION)
        work[slot] = step if low < step < high else 0.0
        refused += not low < step < high
        for side in range(sides):
            change = (1 - 2 * side) * work[slot]
            nodes[pair[side], k] += change
            for i in graph.member[graph.member_start[pair[side]] : graph.member_start[pair[side] + 1]]:
                y[i, k] += change
                follow_change(evidence, i, slot, change)
    for side in range(sides):
        for e in range(graph.entry_start[pair[side]], graph.entry_start[pair[side] + 1]):
            weight, residual = (1 - 2 * side) * weights[graph.entry[e]], residuals[graph.contrast[e]]
            for slot in range(size):
                residual[slot] += weight * work[slot]
    return refused


@kernel
def draw_nodes(
    first: int, stop: int, key: int, pairs: np.ndarray, evidence: Evidence, field: Field, members: Members
) -> None:
    """For each of a year's (node, 2) `pairs`: nodes += s d, where d is 1 at the first node and -1 at the second, unless
    that is -1. A full pair keeps its component's sum. s | rest ~ N(g / P, 1 / P), over-relaxed, with sums over members:

        P = |F d|^2 + sum d[i]^2 gram[i],   g = -(F d)'F nodes + sum d[i] score[i]
    """
    start, spare = field.graph.node_start, (np.zeros(len(field.residuals)), np.empty(len(evidence.live)))
    for t in range(first, stop):
        rng, refused = stream(key, t), 0
        for pair in pairs[start[t] : start[t + 1]]:
            refused += _draw_pair(rng, pair, evidence, field, members, spare)
        members.refused[t] = refused


@kernel
def draw_regressions(first: int, stop: int, key: int, prior: Wishart, nodes: np.ndarray, weights: np.ndarray) -> None:
    """Each year's hyper-inverse Wishart precision F'F, given the columns of `nodes` as draws.

    Row v of F lists the neighbours of node v that are eliminated after it, and then v. Its regression on those q
    nodes has variance IG((df + draws + q) / 2, residual squares / 2) and Gaussian coefficients.
    """
    node_start, indptr, indices, df, scale = prior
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
            factorise(q + 1, lower)  # 1 / lower[q, q] is now the root of the residual squares
            sd = 1 / (lower[q, q] * math.sqrt(2 * gamma(rng, 0.5 * (df + nodes.shape[1] + q))))
            draw_backward(rng, q, lower, lower[q, :q], sd)
            for a in range(q):
                row[a] = -lower[q, a] / sd
            row[q] = 1 / sd
