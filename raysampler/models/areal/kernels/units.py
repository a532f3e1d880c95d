"""sigma_delta and the log likelihood, from the scatter of units around mu."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.evidence import masked_root
from raysampler.models.areal.kernels.fixed import Layout, Units, Wishart
from raysampler.moves.wishart import bartlett_row
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.small import (
    Size,
    gram,
    inverse_root,
    invert_lower,
    load,
    lower_times,
    matrix,
    stack_stream,
    upper_times,
    vector,
)
from raysampler.numerics.streams import Stream, normal, reseed


class Regressions(NamedTuple):
    prior: Wishart
    order: np.ndarray  # (J, M) each area's outcomes, from the most to the least often measured
    sums: np.ndarray  # (blocks, M, M, M) scratch


@inline
def _residual(outcomes: Size, units: Units, group: int, row: int, mu: np.ndarray, out: np.ndarray) -> None:
    """A row as one unit's residual from an area's `mu` (T, M), and zero where missing."""
    t, weight = units.step[row], math.sqrt(units.count[row])
    for a in range(len(outcomes)):
        centre = mu[t, a] if t >= 0 and units.seen[group, a] else 0.0
        out[a] = weight * (units.value[row, a] - centre)


@lean
def _complete_scatter(
    outcomes: Size, rng: Stream, units: Units, group: int, mu: np.ndarray, sigma: np.ndarray, scatter: np.ndarray
) -> None:
    """Add a group's scatter with its missing outcomes imputed. Its spare units add a Wishart draw, row by row."""
    n, seen = len(outcomes), units.seen[group]
    precision, root, hidden = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
    load(outcomes, sigma, precision)
    inverse_root(outcomes, precision, root)
    gram(outcomes, root, precision)
    masked_root(outcomes, precision, seen, False, hidden)
    spare, stop = units.spare[group], units.group_start[group + 1]
    for row in range(units.group_start[group], stop + n):
        residual, pull, z = vector(outcomes), vector(outcomes), vector(outcomes)
        lead = row - stop
        if lead < 0:
            _residual(outcomes, units, group, row, mu, residual)
            for a in range(n):
                for b in range(n):
                    pull[a] -= precision[a, b] * residual[b]
            lower_times(outcomes, hidden, pull, z)
        elif seen[lead] or spare == 0:
            continue
        else:
            z[lead] = math.sqrt(2 * gamma(rng, spare / 2))
            spare -= 1
        for a in range(n):
            if a > lead and not seen[a]:
                z[a] += normal(rng)
        upper_times(outcomes, hidden, z, pull)
        for a in range(n):
            for b in range(n):
                scatter[a, b] += (residual[a] + pull[a]) * (residual[b] + pull[b])


@lean
def draw_sigma_delta(
    first: int,
    stop: int,
    outcomes: Size,
    key: int,
    layout: Layout,
    units: Units,
    regressions: Regressions,
    mu: np.ndarray,
    sigma_delta: np.ndarray,
) -> None:
    """sigma_delta[j] | mu ~ IW(df + n[j], scale + sum_i e[i] e[i]'), for the n[j] residuals e = y - mu of area j.

    It is drawn as regressions of each outcome on those before it in the area's order. A unit joins them up to its last
    measured outcome, so only gaps before that are imputed, and an outcome that an area never measures comes from its
    prior. Regression m has its own scatter `sums[m]` (M, M) and `counts[m]`.
    """
    n, rng, (df, scale) = len(outcomes), stack_stream(), regressions.prior
    order, sums = regressions.order, regressions.sums[first]
    for block in range(first, stop):
        reseed(rng, key, block)
        for j in range(layout.start[block], layout.start[block + 1]):
            counts = vector(outcomes)
            for m in range(n):
                for a in range(n):
                    for b in range(n):
                        sums[m, a, b] = scale[layout.region[j], a, b]
            for group in range(units.area_start[j], units.area_start[j + 1]):
                reach = measured = 0
                for m in range(n):
                    if units.seen[group, order[j, m]]:
                        reach, measured = m + 1, measured + 1
                scatter = matrix(outcomes, outcomes)
                if measured < reach:
                    _complete_scatter(outcomes, rng, units, group, mu[j], sigma_delta[j], scatter)
                else:
                    for row in range(units.group_start[group], units.group_start[group + 1]):
                        residual = vector(outcomes)
                        _residual(outcomes, units, group, row, mu[j], residual)
                        for a in range(n):
                            for b in range(n):
                                scatter[a, b] += residual[a] * residual[b]
                for m in range(reach):
                    counts[m] += units.group_start[group + 1] - units.group_start[group] + units.spare[group]
                    for a in range(n):
                        for b in range(n):
                            sums[m, a, b] += scatter[a, b]
            _draw_regressions(outcomes, rng, order[j], sums, counts, df, sigma_delta[j])


@lean
def _draw_regressions(
    outcomes: Size, rng: Stream, order: np.ndarray, sums: np.ndarray, counts: np.ndarray, df: float, sigma: np.ndarray
) -> None:
    """Bartlett's decomposition, with its own scatter and count for each row of the inverse Cholesky factor."""
    n = len(outcomes)
    whitener, factor, root = matrix(outcomes, outcomes), matrix(outcomes, outcomes), matrix(outcomes, outcomes)
    for m in range(n):
        if m == 0 or counts[m] != counts[m - 1]:
            square = matrix(outcomes, outcomes)
            for a in range(n):
                for b in range(n):
                    square[a, b], root[a, b] = sums[m, order[a], order[b]], 0.0
            inverse_root(outcomes, square, root)
        bartlett_row(rng, m, counts[m] + df, root, whitener)
    invert_lower(outcomes, whitener, factor)
    for a in range(n):
        for b in range(n):
            total = 0.0
            for c in range(n):
                total += factor[a, c] * factor[b, c]
            sigma[order[a], order[b]] = total


@lean
def log_likelihood(outcomes: Size, units: Units, mu: np.ndarray, sigma_delta: np.ndarray) -> float:
    """sum_i log N(y[i]; mu, sigma_delta), over each unit's measured outcomes."""
    total = 0.0
    for j in range(len(mu)):
        for group in range(units.area_start[j], units.area_start[j + 1]):
            root = matrix(outcomes, outcomes)
            masked_root(outcomes, sigma_delta[j], units.seen[group], True, root)
            count = units.group_start[group + 1] - units.group_start[group] + units.spare[group]
            for a in range(len(outcomes)):
                if units.seen[group, a]:
                    total += count * math.log(root[a, a] / math.sqrt(2 * math.pi))
            for row in range(units.group_start[group], units.group_start[group + 1]):
                residual, z = vector(outcomes), vector(outcomes)
                _residual(outcomes, units, group, row, mu[j], residual)
                lower_times(outcomes, root, residual, z)
                for a in range(len(outcomes)):
                    total -= z[a] * z[a] / 2
    return total
