"""The update of sigma_alpha's Bartlett factor A a row at a time, each with its own walk integrated out.

A priori A's entries are independent: standard normal below the diagonal, and chi on it. The whitened steps x solve
A x[t] = shock[t], so that

    x[j,t] ~ N(coupling[t] / A[j,j], 1 / A[j,j]^2),   coupling[t] = -sum over k < j of A[j,k] x[k,t].

Changing row j and x[j], with all other rows and shocks held, adds one scalar walk c[t] to the support, times the fixed
vector A[j,j] loading[j]. The polls therefore reduce to one number a day, and a scalar filter integrates c out. They
say little about any one row, so elliptical slice sampling from the prior moves it almost freely.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.contract.model import State
from raysampler.models.polls.design import Design
from raysampler.models.polls.periods import Pooled
from raysampler.moves.filters.scalar_walk import Walk, draw_walk, integrate_walk
from raysampler.moves.slice import slice_ellipse
from raysampler.numerics.combination import subtract_rows
from raysampler.numerics.distributions import gamma
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.streams import Stream, normal, stream


class Factor(NamedTuple):
    bartlett: np.ndarray  # (unit, unit)
    chi_df: np.ndarray  # (unit,)
    moves: np.ndarray  # (unit,) slice steps for each row
    loading: np.ndarray  # (unit, series) each shock's effect, before any row moves


class Residuals(NamedTuple):
    """The readings less the support, all (reading,). In order of series, none waits for the sums of the one before."""

    day: np.ndarray
    series: np.ndarray
    precision: np.ndarray
    value: np.ndarray


class RowWalk(NamedTuple):
    """What the likelihood of one row depends on, all (day,)."""

    change: Walk  # of c
    old_step: np.ndarray  # x[j] before the update
    coupling: np.ndarray  # of the row as it stands
    fresh_coupling: np.ndarray  # of a row drawn from the prior


def draw_bartlett_rows(design: Design, state: State, pooled: Pooled, key: int) -> np.ndarray:
    """Update `bartlett`, and return the whitened steps (unit, step) up to the last poll."""
    steps = state["shocks"][: design.readings.time[-1] + 1].T.copy()
    value = np.concatenate([state["level_mean"], pooled.value])[design.by_series]
    precision = np.concatenate([np.full(design.units, state["level_sd"] ** -2), pooled.precision])[design.by_series]
    residuals = Residuals(*design.row_readings, precision, value - state["support"].take(design.row_cells))
    _draw_rows(key, Factor(state["bartlett"], design.chi_df, design.row_moves, state["loading"]), steps, residuals)
    return steps[:, 1:]


@kernel
def _draw_rows(key: int, factor: Factor, steps: np.ndarray, residuals: Residuals) -> None:
    """For each j, move A[j] with c integrated out, then draw c given A[j] and take it from the residuals.

    `steps` (unit, day) comes in as the shocks and leaves as x; its day 0 is not used.
    """
    rng, (units, days), (day, series, precision, residual) = stream(key, 0), steps.shape, residuals
    scratch, fresh = np.zeros((9, days)), np.empty(units)
    walk, change = Walk(scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]), scratch[5]
    work = RowWalk(walk, scratch[6], scratch[7], scratch[8])
    for j in range(units):
        row, effect, diagonal = factor.bartlett[j], factor.loading[j], factor.bartlett[j, j]
        _couple(row, steps, j, work.coupling)
        for t in range(days):
            work.old_step[t] = (steps[j, t] + work.coupling[t]) / diagonal
            walk.precision[t] = walk.information[t] = 0.0
        for n in range(len(day)):
            weight = effect[series[n]] * diagonal
            walk.precision[day[n]] += precision[n] * weight * weight
            walk.information[day[n]] += precision[n] * weight * residual[n]
        density = row_likelihood(0.0, work, diagonal, 0.0, 0.0)
        for _ in range(factor.moves[j]):
            density = _slice_row(rng, row[: j + 1], factor.chi_df[j], density, steps, fresh, work)
        draw_walk(rng, walk, 1 / row[j], change)
        for t in range(1, days):
            steps[j, t] = work.old_step[t] + change[t] - change[t - 1]
        for n in range(len(day)):
            residual[n] -= effect[series[n]] * diagonal * change[day[n]]


@lean
def _couple(row: np.ndarray, steps: np.ndarray, j: int, out: np.ndarray) -> None:
    """out = -row[:j] @ steps[:j]."""
    for t in range(len(out)):
        out[t] = 0.0
    subtract_rows(out, row, steps, 0, j)


@lean
def _slice_row(
    rng: Stream, row: np.ndarray, chi_df: float, density: float, steps: np.ndarray, fresh: np.ndarray, work: RowWalk
) -> float:
    """One elliptical slice step of `row`, from its log likelihood `density`. Returns the new one.

    The diagonal is the length of a normal vector, whose fresh draw has a part `along` it and a squared part `across`.
    """
    j = len(row) - 1
    for k in range(j):
        fresh[k] = normal(rng)
    along, across = normal(rng), 2 * gamma(rng, (chi_df - 1) / 2)
    _couple(fresh, steps, j, work.fresh_coupling)
    angle, density = slice_ellipse(row_likelihood, density, rng, (work, row[j], along, across))
    cos, sin = math.cos(angle), math.sin(angle)
    for k in range(j):
        row[k] = row[k] * cos + fresh[k] * sin
    row[j] = _turned_length(row[j], along, across, cos, sin)
    for t in range(len(work.coupling)):
        work.coupling[t] = work.coupling[t] * cos + work.fresh_coupling[t] * sin
    return density


@inline
def _turned_length(length: float, along: float, across: float, cos: float, sin: float) -> float:
    return math.sqrt((length * cos + along * sin) ** 2 + across * sin * sin)


@lean
def row_likelihood(angle: float, work: RowWalk, diagonal: float, along: float, across: float) -> float:
    """The log likelihood of the row turned by `angle` towards the fresh one, up to a constant.

    At that row, c[t] - c[t-1] ~ N(coupling[t] / A[j,j] - old_step[t], 1 / A[j,j]^2) is integrated out.
    """
    cos, sin = math.cos(angle), math.sin(angle)
    sd, drift = 1 / _turned_length(diagonal, along, across, cos, sin), work.change.drift
    for t in range(len(drift)):
        drift[t] = (cos * work.coupling[t] + sin * work.fresh_coupling[t]) * sd - work.old_step[t]
    return integrate_walk(work.change, sd)
