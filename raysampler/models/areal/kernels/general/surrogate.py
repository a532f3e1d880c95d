"""The quadratic surrogate of counts' log likelihood, and the tests that correct for it.

A cell with y events and `size` exposure or trials has log likelihood l(mu) = y mu - size log_partition(mu). The
surrogate has l's mean slope and curvature over the warm-up, and is fixed after it. Any surrogate would be exact.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import Evidence
from raysampler.models.areal.kernels.fixed import Layout
from raysampler.models.areal.kernels.general.bundles import Fit, Remainder
from raysampler.moves.metropolis import accept
from raysampler.moves.slice import slice_ellipse
from raysampler.numerics.jit import inline, lean
from raysampler.numerics.small import Size, stack_stream
from raysampler.numerics.streams import Stream, reseed, uniform

REFUSED, ACCEPTED, SLICED = 0, 1, 2


class Counts(NamedTuple):
    """Sums over each cell's rows."""

    binomial: bool
    events: np.ndarray  # (J, T, M)
    size: np.ndarray  # (J, T, M)


@inline
def log_partition(binomial: bool, mu: float) -> float:
    return max(mu, 0.0) + math.log1p(math.exp(-abs(mu))) if binomial else math.exp(mu)


@lean
def log_likelihood(counts: Counts, mu: np.ndarray) -> float:
    """The sum of l(mu) over all cells."""
    total = 0.0
    for j in range(len(mu)):
        for t in range(mu.shape[1]):
            for a in range(mu.shape[2]):
                size = counts.size[j, t, a]
                if size > 0:
                    total += counts.events[j, t, a] * mu[j, t, a] - size * log_partition(counts.binomial, mu[j, t, a])
    return total


@inline
def remainder_at(binomial: bool, terms: np.ndarray, mu: float) -> float:
    return mu * (terms[0] + terms[1] * mu) - terms[2] * log_partition(binomial, mu) if terms[2] > 0 else 0.0


@inline
def mu_at(outcomes: Size, j: int, t: int, a: int, r: int, fit: Fit, remainder: Remainder) -> float:
    mu = fit.mean[j, t, a] + remainder.held[j, t, a]
    for b in range(len(outcomes)):
        mu += remainder.spread[r, a, b] * fit.score[j, t, b]
    return mu


@lean
def learn_surrogate(
    first: int,
    stop: int,
    layout: Layout,
    counts: Counts,
    tuning: int,
    mean: np.ndarray,
    epsilon: np.ndarray,
    surrogate: np.ndarray,
) -> None:
    """In warm-up, update `surrogate` (J, T, M, 3): running means of mu, l'(mu) and -l''(mu) that forget the start."""
    if not tuning:
        return
    rate = 4 / (tuning + 12)
    for j in range(layout.start[first], layout.start[stop]):
        for t in range(mean.shape[1]):
            for a in range(mean.shape[2]):
                mu, size, running = mean[j, t, a] + epsilon[j, t, a], counts.size[j, t, a], surrogate[j, t, a]
                if size > 0:
                    expected = size / (1 + math.exp(-mu)) if counts.binomial else size * math.exp(mu)
                    curvature = expected / (1 + math.exp(mu)) if counts.binomial else expected
                    running[0] += rate * (mu - running[0])
                    running[1] += rate * (counts.events[j, t, a] - expected - running[1])
                    running[2] += rate * (curvature - running[2])


@lean
def weigh_counts(
    first: int,
    stop: int,
    layout: Layout,
    counts: Counts,
    index: int,
    surrogate: np.ndarray,
    on_mu: Evidence,
    terms: np.ndarray,
) -> None:
    """Set the diagonal G and g from `surrogate`, and r = l - (g mu - G mu^2 / 2). Sweep 0, the start, ignores r."""
    for j in range(layout.start[first], layout.start[stop]):
        for t in range(terms.shape[1]):
            for a in range(terms.shape[2]):
                centre, slope, curvature = surrogate[j, t, a, 0], surrogate[j, t, a, 1], surrogate[j, t, a, 2]
                on_mu.precision[j, t, a, a], on_mu.linear[j, t, a] = curvature, slope + curvature * centre
                terms[j, t, a, 0], terms[j, t, a, 1] = counts.events[j, t, a] - on_mu.linear[j, t, a], curvature / 2
                terms[j, t, a, 2] = counts.size[j, t, a] if index else 0.0


@lean
def sum_remainders(first: int, stop: int, outcomes: Size, layout: Layout, fit: Fit, remainder: Remainder) -> None:
    """Set `remainder.total`."""
    for j in range(layout.start[first], layout.start[stop]):
        total = 0.0
        for t in range(fit.mean.shape[1]):
            for a in range(len(outcomes)):
                mu = mu_at(outcomes, j, t, a, layout.region[j], fit, remainder)
                total += remainder_at(remainder.binomial, remainder.terms[j, t, a], mu)
        remainder.total[j] = total


@lean
def copy_arrays(sources: tuple[np.ndarray, ...], targets: tuple[np.ndarray, ...]) -> None:
    for at in range(len(sources)):
        source, target = sources[at], targets[at]
        for i in range(len(source)):
            target[i] = source[i]


@lean
def keep_or_undo(key: int, moved: tuple[np.ndarray, ...], saved: tuple[np.ndarray, ...], tally: np.ndarray) -> None:
    """Keep a move with probability min(1, exp(the rise in the sum of r)). The first array is `Remainder.total`."""
    rng, rise = stack_stream(), 0.0
    reseed(rng, key, 0)
    for j in range(len(moved[0])):
        rise += moved[0][j] - saved[0][j]
    tally[1] += 1
    if accept(rng, rise):
        tally[0] += 1
    else:
        copy_arrays(saved, moved)


@lean
def remainder_along(pull: float, spread: float, binomial: bool, terms: np.ndarray, line: np.ndarray) -> float:
    """The sum of r at line[0] + pull line[1] + spread line[2], over `terms` and `line`, both (cells, M, 3)."""
    total = 0.0
    for t in range(len(line)):
        for a in range(line.shape[1]):
            total += remainder_at(binomial, terms[t, a], line[t, a, 0] + pull * line[t, a, 1] + spread * line[t, a, 2])
    return total


@lean
def _remainder_at_angle(angle: float, binomial: bool, terms: np.ndarray, line: np.ndarray) -> float:
    return remainder_along(1 - math.cos(angle), math.sin(angle), binomial, terms, line)


@lean
def turn(
    rng: Stream, binomial: bool, terms: np.ndarray, line: np.ndarray, total: float, reflection: float, slicing: float
) -> tuple[float, float, float, int]:
    """An exact step for values whose conditional is a normal times exp(sum r), which is now exp(`total`).

    `line` holds mu, its way to that normal's mean, and a centred draw from it. With probability `slicing` this is an
    elliptical slice step, which moves however poor the surrogate is. Otherwise it tests an over-relaxed draw.
    Returns the multiples of the way and of the draw to add, the new total, and what happened.
    """
    if uniform(rng) < slicing:
        angle, reached = slice_ellipse(_remainder_at_angle, total, rng, (binomial, terms, line))
        return 1 - math.cos(angle), math.sin(angle), reached, SLICED
    pull, spread = 1 + reflection, math.sqrt(1 - reflection**2)
    reached = remainder_along(pull, spread, binomial, terms, line)
    if accept(rng, reached - total):
        return pull, spread, reached, ACCEPTED
    return 0.0, 0.0, total, REFUSED


@lean
def count_turns(happened: np.ndarray, tuning: int, slicing: np.ndarray, tally: np.ndarray) -> None:
    """Tally the areas' tests. In warm-up, an area's share of slice steps follows its refusals, from 0.1 to 0.9."""
    for j in range(len(happened)):
        if happened[j] != SLICED:
            tally[0] += happened[j]
            tally[1] += 1
            if tuning:
                slicing[j] += 0.03 * ((0.9 if happened[j] == REFUSED else 0.1) - slicing[j])
