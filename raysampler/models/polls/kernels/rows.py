"""The update of sigma_alpha's Bartlett factor a row at a time, each with its own walk integrated out.

With sigma_alpha = root A^-1 A^-T root', the prior makes the lower triangle A independent: standard normal below the
diagonal, and chi on it. The whitened steps x solve A x[t] = shock[t]. Changing row j and its shocks, with all other
rows and shocks held, adds one scalar walk to the support, times a fixed loading. The polls therefore reduce to one
number a day, and a scalar filter integrates the walk out. The polls say little about any one row, so elliptical
slice sampling from the prior moves it almost freely.
"""

import math

import numpy as np

from raysampler.numerics.combination import subtract_rows
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.streams import Stream, exponential, normal, stream, uniform

# Rows of the scratch array, each with one entry a day.
_PRECISION, _SCORE, _STEP, _PULL, _OTHER_PULL, _SHRINK, _MESSAGE, _CHANGE = range(8)


@kernel
def draw_bartlett(key: int, chi_df: np.ndarray) -> np.ndarray:
    """A lower triangle of standard normals, with chi variables on its diagonal."""
    rng, factor = stream(key, 0), np.zeros((len(chi_df), len(chi_df)))
    for j in range(len(chi_df)):
        for k in range(j):
            factor[j, k] = normal(rng)
        factor[j, j] = math.sqrt(2 * gamma(rng, chi_df[j] / 2))
    return factor


@kernel
def draw_rows(
    key: int,
    bartlett: np.ndarray,
    chi_df: np.ndarray,
    repeats: np.ndarray,
    loading: np.ndarray,
    steps: np.ndarray,
    day: np.ndarray,
    series: np.ndarray,
    precision: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Update `bartlett` (unit, unit), and the readings' `residual` with it.

    `steps` (unit, day) comes in as the shocks and leaves as the whitened steps; its day 0 is not used. `loading`
    (unit, series) is each shock's effect. The readings include the first day's prior, as one reading a unit. In
    order of series, no reading has to wait for the sums of the one before.
    """
    rng = stream(key, 0)
    units, days = steps.shape
    work, other = np.zeros((8, days)), np.empty(units)
    for j in range(units):
        row, effect, diagonal = bartlett[j], loading[j], bartlett[j, j]
        _pull(row, steps, j, work[_PULL])
        for t in range(days):
            work[_STEP, t] = (steps[j, t] + work[_PULL, t]) / diagonal
            work[_PRECISION, t] = work[_SCORE, t] = 0.0
        for n in range(len(day)):
            weight = effect[series[n]] * diagonal
            work[_PRECISION, day[n]] += precision[n] * weight * weight
            work[_SCORE, day[n]] += precision[n] * weight * residual[n]
        density = _integrate_walk(work, 1.0, 0.0, diagonal)
        for _ in range(repeats[j]):
            density = _slice_row(rng, row, j, chi_df[j], density, steps, other, work)
        _draw_walk(rng, work, row[j], steps[j])
        for n in range(len(day)):
            residual[n] -= effect[series[n]] * diagonal * work[_CHANGE, day[n]]


@lean
def _pull(weights: np.ndarray, steps: np.ndarray, count: int, out: np.ndarray) -> None:
    """out = -weights[:count] @ steps[:count]: how the earlier rows' steps move this row's."""
    for t in range(len(out)):
        out[t] = 0.0
    subtract_rows(out, weights, steps, 0, count)


@lean
def _slice_row(
    rng: Stream,
    row: np.ndarray,
    j: int,
    chi_df: float,
    density: float,
    steps: np.ndarray,
    other: np.ndarray,
    work: np.ndarray,
) -> float:
    """One elliptical slice step, with the diagonal taken as the length of a normal vector. Returns the new density."""
    for k in range(j):
        other[k] = normal(rng)
    along, across = normal(rng), 2 * gamma(rng, (chi_df - 1) / 2)
    _pull(other, steps, j, work[_OTHER_PULL])
    level = density - exponential(rng)
    angle = 2 * math.pi * uniform(rng)
    low, high = angle - 2 * math.pi, angle
    while True:
        cos, sin = math.cos(angle), math.sin(angle)
        diagonal = math.sqrt((row[j] * cos + along * sin) ** 2 + across * sin * sin)
        density = _integrate_walk(work, cos, sin, diagonal)
        if density > level or high - low < 1e-12:  # the second ends the loop on NaN, which then shows in the draws
            break
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * uniform(rng)
    for k in range(j):
        row[k] = row[k] * cos + other[k] * sin
    row[j] = diagonal
    for t in range(work.shape[1]):
        work[_PULL, t] = work[_PULL, t] * cos + work[_OTHER_PULL, t] * sin
    return density


@lean
def _integrate_walk(work: np.ndarray, cos: float, sin: float, diagonal: float) -> float:
    """The log likelihood of a row, up to a constant, by a backward information filter.

    The unknown is the change c[t] in the walk. It has the likelihood exp(score c - precision c^2 / 2) each day, and
    steps N(pull / diagonal - step, 1 / diagonal^2), where pull mixes the two pulls by `cos` and `sin`.
    """
    sd = 1 / diagonal
    variance, last = sd * sd, work.shape[1] - 1
    # The message's precision is carried as top / bottom, so that no day waits for the division of the day before.
    top, bottom, score, total = work[_PRECISION, last], 1.0, work[_SCORE, last], 0.0
    for t in range(last, 0, -1):
        drift = (cos * work[_PULL, t] + sin * work[_OTHER_PULL, t]) * sd - work[_STEP, t]
        before, bottom = bottom, bottom + variance * top
        reciprocal = 1 / bottom
        shrink, precision, message = before * reciprocal, top * reciprocal, drift + variance * score
        work[_SHRINK, t], work[_MESSAGE, t] = shrink, message
        total += shrink * score * (message + drift) - precision * drift * drift
        score = shrink * score + (work[_SCORE, t - 1] - precision * drift)
        top += work[_PRECISION, t - 1] * bottom
        if bottom > 1e100:
            top, bottom, total = top * reciprocal, 1.0, total - math.log(bottom)
    work[_SHRINK, 0], work[_MESSAGE, 0] = bottom / top, score
    return 0.5 * (total + score * score * bottom / top - math.log(top))


@lean
def _draw_walk(rng: Stream, work: np.ndarray, diagonal: float, step: np.ndarray) -> None:
    """Draw the change in the walk from the last filter's messages, and write the new steps."""
    sd = 1 / diagonal
    change = work[_SHRINK, 0] * work[_MESSAGE, 0] + math.sqrt(work[_SHRINK, 0]) * normal(rng)
    work[_CHANGE, 0] = change
    for t in range(1, len(step)):
        shrink, before = work[_SHRINK, t], change
        change = shrink * change + (shrink * work[_MESSAGE, t] + sd * math.sqrt(shrink) * normal(rng))
        work[_CHANGE, t] = change
        step[t] = work[_STEP, t] + change - before
