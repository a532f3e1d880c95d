"""What belongs to a row and not to its cell: the effect of a repeated unit, or subject, and the unit's own predictors.

    y[i] ~ N(mu[j,t] + a[s] + gamma d[i], sigma_delta[j]),    a[s] ~ N(0, sigma_unit[r]),

where a is `unit_effect` (S, M), gamma is `unit_beta` (M, K), and d[i] (K,) holds the row's deviations from its area's
means. S or K is 0 where the model lacks that part. With subjects, `Units` has a row for each row of the data.
Without, it has the usual sufficient statistics, taken of y and d together.
"""

from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.evidence import masked_root
from raysampler.models.areal.kernels.fixed import BetaPrior, Layout, Units
from raysampler.moves.gaussian import draw_normal
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, gram, matrix, vector
from raysampler.numerics.streams import stream


class Visits(NamedTuple):
    """In the order of the rows of `Units`."""

    subject: np.ndarray  # (rows,)
    deviation: np.ndarray  # (rows, K)


class Effects(NamedTuple):
    unit_effect: np.ndarray  # (S, M)
    unit_beta: np.ndarray  # (M, K)


class RowSums(NamedTuple):
    """The log likelihood in a and in gamma, flattened to (M K,), given mu. All are zero at first."""

    precision: np.ndarray  # (S, 1, M, M) G[s]
    linear: np.ndarray  # (S, 1, M) g[s]
    cross: np.ndarray  # (S, M, M K) H[s], the curvature between a[s] and gamma
    slopes: np.ndarray  # (blocks, M K, M K + 1) each block's part of gamma's curvature B, and then of its slope b


@lean
def subtract_effects(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    units: Units,
    visits: Visits,
    effects: Effects,
    out: np.ndarray,
) -> None:
    """out[i] = y[i] - a[s] - gamma d[i], and zero where missing."""
    for group in range(units.area_start[layout.start[first]], units.area_start[layout.start[stop]]):
        for row in range(units.group_start[group], units.group_start[group + 1]):
            for a in range(len(outcomes)):
                value = units.value[row, a]
                if len(effects.unit_effect):
                    value -= effects.unit_effect[visits.subject[row], a]
                for k in range(visits.deviation.shape[1]):
                    value -= effects.unit_beta[a, k] * visits.deviation[row, k]
                out[row, a] = value if units.seen[group, a] else 0.0


@lean
def measure_rows(
    first: int,
    stop: int,
    outcomes: Size,
    layout: Layout,
    units: Units,
    visits: Visits,
    mu: np.ndarray,
    sigma_delta: np.ndarray,
    out: RowSums,
) -> None:
    """G = sum S, g = sum S e and H = sum S (x) d' over a subject's rows; B = sum S (x) d d' and b = sum S e (x) d.

    e is y - mu, and S is the row's count times the inverse of sigma_delta on its measured outcomes.
    """
    n, width, deviation = len(outcomes), visits.deviation.shape[1], visits.deviation
    for block in range(first, stop):
        for j in range(layout.start[block], layout.start[block + 1]):
            for group in range(units.area_start[j], units.area_start[j + 1]):
                root, inverse = matrix(outcomes, outcomes), matrix(outcomes, outcomes)
                masked_root(outcomes, sigma_delta[j], units.seen[group], True, root)
                gram(outcomes, root, inverse)
                for row in range(units.group_start[group], units.group_start[group + 1]):
                    pull, weight = vector(outcomes), matrix(outcomes, outcomes)
                    s, t = visits.subject[row], units.step[row]
                    for a in range(n):
                        for b in range(n):
                            weight[a, b] = units.count[row] * inverse[a, b]
                            pull[a] += weight[a, b] * (units.value[row, b] - (mu[j, t, b] if t >= 0 else 0.0))
                    for a in range(n if len(out.linear) else 0):
                        out.linear[s, 0, a] += pull[a]
                        for b in range(n):
                            out.precision[s, 0, a, b] += weight[a, b]
                            for k in range(width):
                                out.cross[s, a, b * width + k] += weight[a, b] * deviation[row, k]
                    for k in range(width):
                        for a in range(n):
                            line = out.slopes[block, a * width + k]
                            line[n * width] += pull[a] * deviation[row, k]
                            for b in range(a + 1):
                                for h in range(width):
                                    line[b * width + h] += weight[a, b] * deviation[row, k] * deviation[row, h]


@kernel
def draw_unit_beta(key: int, sums: RowSums, root: np.ndarray, prior: BetaPrior, unit_beta: np.ndarray) -> None:
    """gamma | mu, with every a integrated out. V[s] = root[s]' root[s] = (G[s] + sigma_unit^-1)^-1, and

        gamma ~ Nc(prior precision * mean + b - sum_s H' V g,  prior precision + B - sum_s H' V H).

    Each g[s] then loses H[s] gamma, which leaves the likelihood of a given gamma.
    """
    (n, width), size = unit_beta.shape, unit_beta.size
    precision, linear, white = np.zeros((size, size)), np.zeros(size), np.empty(size + 1)
    for e in range(size):
        m, k = divmod(e, width)
        precision[e, e], linear[e] = prior.precision[m, k], prior.precision[m, k] * prior.mean[m, k]
        for block in range(len(sums.slopes)):
            linear[e] += sums.slopes[block, e, size]
            for f in range(e + 1):
                precision[e, f] += sums.slopes[block, e, f]
    for s in range(len(root)):
        for a in range(n):
            for e in range(size + 1):
                white[e] = 0.0
                for b in range(a + 1):
                    white[e] += root[s, 0, a, b] * (sums.cross[s, b, e] if e < size else sums.linear[s, 0, b])
            for e in range(size):
                linear[e] -= white[e] * white[size]
                for f in range(e + 1):
                    precision[e, f] -= white[e] * white[f]
    draw_normal(stream(key, 0), size, precision, linear, 0.0)
    for e in range(size):
        unit_beta[e // width, e % width] = linear[e]
    for s in range(len(root)):
        for a in range(n):
            for e in range(size):
                sums.linear[s, 0, a] -= sums.cross[s, a, e] * linear[e]
