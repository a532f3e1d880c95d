"""The parties' walk (day, series, D) and its covariance, moved one direction at a time.

    walk[0] ~ N(level_mean, level_sd^2 I),   a step (unit, D) has the covariance pace^2 R(m) ⊗ precision^-1
    precision ~ Wishart(df, I / h)

R is the units' correlation, and the pace is `campaign_pace` in the campaign and 1 before it. Along one direction the
walk is a number for each unit, which `serial_walk` integrates out.
"""

import math
from functools import partial

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.polls.parties.design import PartyDesign
from raysampler.models.polls.parties.houses import lean_prior
from raysampler.models.polls.parties.poll_errors import Evidence
from raysampler.models.polls.periods import Pooled
from raysampler.models.polls.priors import slice_scale
from raysampler.models.polls.space import correlation
from raysampler.moves.filters.serial_walk import Filter, accumulate
from raysampler.moves.gaussian import cholesky_factor, draw_normals
from raysampler.moves.metropolis import random_walk
from raysampler.moves.slice import slice_step

_PROPOSALS = 2  # for h and m, in a sweep
_NO_INFORMATION = 1e-9  # keeps a variance finite; a poll of ten people has over 1e10 times as much
_MARGIN = 1.001  # over an information's largest eigenvalue, so that the difference factorises


def unit_root(design: PartyDesign, m: float | np.ndarray) -> np.ndarray:
    """(unit, series), whose Gram matrix is the correlation of the series' steps."""
    return (design.to_series @ cholesky_factor(correlation(design.distance, float(m), design.kernel))).T


class Clock:
    """What all directions' walks share: the first day's spread, the `pace` (day,), and each reading's sum of pace^2."""

    def __init__(self, design: PartyDesign, state: State) -> None:
        self.level_sd, self.pace = float(state["level_sd"]), design.pace(state["campaign_pace"])
        self.first_cov = self.level_sd**2 * design.series_overlap
        self.elapsed = ((self.pace**2).cumsum() - 1)[design.periods.readings.time]


class Strand:
    """The filter of one direction's walk from a prior mean of zero, with steps whose root is pace * `loading`."""

    def __init__(self, design: PartyDesign, clock: Clock, precision: np.ndarray, loading: np.ndarray) -> None:
        self.design, self.clock, self.precision, self.loading = design, clock, precision, loading
        self.filter = Filter(
            design.periods.readings, 1 / precision, clock.first_cov, loading.T @ loading, clock.elapsed
        )

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The walk (day, series) given its readings, by Durbin and Koopman's simulation smoother."""
        design, shocks = self.design, rng.standard_normal((self.design.days, self.design.units))
        simulated = self._path(shocks).take(design.cells) + rng.standard_normal(len(values)) / np.sqrt(self.precision)
        pull = self.filter.smooth(values - simulated, design.days)
        shocks[0] += self.clock.level_sd * pull[0] @ design.to_series
        shocks[1:] += pull[1:].dot(self.loading.T) * self.clock.pace[1:, None]
        return self._path(shocks)

    def _path(self, shocks: np.ndarray) -> np.ndarray:
        steps = shocks.dot(self.loading) * self.clock.pace[:, None]
        steps[0] = self.clock.level_sd * self.design.to_series @ shocks[0]
        accumulate(steps)
        return steps


def draw_directions(design: PartyDesign, state: State, evidence: Evidence, rng: np.random.Generator) -> None:
    root = unit_root(design, state["m"])
    for frame in design.frames:
        draw_direction(design, state, evidence, frame, root, rng)


def draw_direction(
    design: PartyDesign, state: State, evidence: Evidence, frame: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> None:
    """Redraw the walk along q = frame[:, 0], with its part of `precision`, given the walk along Q = frame[:, 1:].

    A step along q is slopes' (the step along Q) + N(0, pace^2 sd^2 R). Under the Wishart prior these are independent
    of the covariance along Q, with h / sd^2 ~ chi-square(df) and slopes ~ N(0, sd^2 I / h). With the walk along q
    integrated out, sd takes a slice step. The slopes, and a lean (knot,) along q that is added to every pollster's
    effects, are then the coefficients of a regression with normal priors. Last comes the walk. `evidence.score`
    follows the changes.
    """
    periods, walk, h, clock = design.periods, state["walk"], float(state["h"]), Clock(design, state)
    along, across, size = frame[:, 0].copy(), frame[:, 1:], len(frame)
    flat, pull = walk.reshape(-1, size), evidence.information.reshape(-1, size).dot(along).reshape(-1, size)
    own, information = flat.dot(along).reshape(walk.shape[:2]), np.maximum(pull.dot(along), _NO_INFORMATION)
    before = periods.means(own)
    pooled = periods.pool(own, before + evidence.score.dot(along) / information, 1 / information, rng)
    level = design.to_series @ state["level_mean"] @ along
    values = pooled.value - level[periods.readings.series]
    moved = across.T @ (walk - walk[0]).reshape(-1, size).T
    regressors = moved.take(design.cells, axis=1)

    column = state["precision"] @ along
    weight = along @ column
    slopes = -(column @ across) / weight
    rest, squares = values - slopes @ regressors, h * (1 + slopes @ slopes)

    def log_density(log_sd: float) -> float:
        strand = Strand(design, clock, pooled.precision, math.exp(log_sd) * root)
        return (
            strand.filter.log_likelihood(rest) - (design.df + size - 1) * log_sd - squares * math.exp(-2 * log_sd) / 2
        )

    sd = math.exp(slice_step(log_density, -0.5 * math.log(weight), 3 / math.sqrt(design.df + size), rng))
    strand = Strand(design, clock, pooled.precision, sd * root)
    regressors = np.vstack([regressors, design.lean_readings]) if design.pollsters else regressors
    white = np.array([strand.filter.innovations(row) for row in (values, *regressors)])
    gram = white[1:] @ white.T
    linear, precision = gram[:, 0], gram[:, 1:]
    precision[: size - 1, : size - 1] += h / sd**2 * np.eye(size - 1)
    if design.pollsters:
        prior_precision, prior_linear = lean_prior(design, state, along)
        precision[size - 1 :, size - 1 :] += prior_precision
        linear[size - 1 :] += prior_linear
    coefficients = draw_normals(rng, precision, linear)
    slopes, lean = coefficients[: size - 1], coefficients[size - 1 :]

    new = level + (slopes @ moved).reshape(own.shape) + strand.draw(values - coefficients @ regressors, rng)
    flat += (new - own).reshape(-1, 1).dot(along[None])
    shock = (along - across @ slopes) / sd
    state["precision"] += np.outer(shock, shock) - np.outer(column, column) / weight
    change = periods.means(new) - before
    if design.pollsters:
        state["house"] += np.outer(lean, along)
        state["shared"] += np.outer(lean, along) * bool(design.lasting_sd)
        change[: len(design.polls.day)] += design.knot_weights @ lean
    evidence.score[...] -= pull * change[:, None]


def draw_h(design: PartyDesign, state: State, rng: np.random.Generator) -> None:
    """p(h | precision) = prior * h^(df D / 2) exp(-h trace(precision) / 2)."""
    power, trace = design.df * len(state["precision"]) / 2, np.trace(state["precision"])
    state["h"] = slice_scale(design.learned["h"], lambda h: power * math.log(h) - h * trace / 2, state["h"], rng)


def separate(
    design: PartyDesign, state: State, evidence: Evidence, axes: np.ndarray, rng: np.random.Generator
) -> list[Pooled]:
    """Independent readings of the walk along each of the orthonormal `axes`, less the first day's prior mean.

    A row with information I gets a made-up partner with information b - I, for a number b that bounds I. The two make
    a reading with precision b in every direction: the row's mean + (score + N(0, b - I)) / b.
    """
    periods, bound = design.periods, _MARGIN * evidence.bound
    roots = np.linalg.cholesky(bound[:, None, None] * np.eye(len(axes)) - evidence.information)
    score = evidence.score + (roots @ rng.standard_normal((*evidence.score.shape, 1)))[..., 0]
    centred = state["walk"] - design.to_series @ state["level_mean"]
    values = axes.T @ (periods.means(centred) + score / bound[:, None]).T
    paths = axes.T @ centred.reshape(-1, len(axes)).T
    return [periods.pool(path, value, 1 / bound, rng) for path, value in zip(paths, values, strict=True)]


def filtered(design: PartyDesign, state: State, pooled: list[Pooled], sds: np.ndarray) -> tuple[float, list[Strand]]:
    """The log likelihood of independent walks whose steps have these sds, and their filters."""
    root, clock = unit_root(design, state["m"]), Clock(design, state)
    strands = [Strand(design, clock, one.precision, sd * root) for one, sd in zip(pooled, sds, strict=True)]
    return sum(strand.filter.log_likelihood(one.value) for strand, one in zip(strands, pooled, strict=True)), strands


def draw_pace(
    design: PartyDesign, state: State, pooled: list[Pooled], sds: np.ndarray, rng: np.random.Generator
) -> None:
    """p(campaign_pace) = prior * the filters' likelihood. It leaves the walk stale."""

    def log_likelihood(pace: float) -> float:
        return filtered(design, state | {"campaign_pace": np.array(pace)}, pooled, sds)[0]

    state["campaign_pace"] = slice_scale(design.learned["campaign_pace"], log_likelihood, state["campaign_pace"], rng)


def draw_whole_walk(design: PartyDesign, state: State, evidence: Evidence, sweep: Sweep, repeat: int = 0) -> None:
    """Move h and m at a fixed h * precision, and campaign_pace, with the whole walk integrated out; then draw it.

    Along the precision's eigenvectors the walks are independent, and `separate` makes their readings so too.
    """
    rng, (weights, axes) = sweep.rng("whole walk", repeat), np.linalg.eigh(state["precision"])
    pooled, old_h = separate(design, state, evidence, axes, rng), float(state["h"])
    names = [name for name in ("h", "m") if name in design.learned]

    def at(scales: State) -> tuple[float, State, list[Strand]]:
        density, strands = filtered(design, state | scales, pooled, np.sqrt(scales["h"] / old_h / weights))
        return density + sum(design.learned[one].log_density(math.log(scales[one])) for one in names), scales, strands

    def propose(density: float, scales: State, jump: np.ndarray) -> tuple[float, tuple[float, State, list[Strand]]]:
        moved = at(scales | {name: np.array(scales[name] * math.exp(by)) for name, by in zip(names, jump, strict=True)})
        return moved[0] - density, moved

    if "campaign_pace" in design.learned and sweep.index:
        draw_pace(design, state, pooled, weights**-0.5, rng)
    density, scales, strands = at({"h": state["h"], "m": state["m"]})
    for _ in range(_PROPOSALS if names and sweep.index else 0):
        accepted = random_walk(partial(propose, density, scales), state["proposal"], rng, sweep.tuning)
        sweep.tally(accepted is not None)
        density, scales, strands = accepted or (density, scales, strands)
    paths = np.stack([strand.draw(one.value, rng) for strand, one in zip(strands, pooled, strict=True)], axis=-1)
    walk = (paths.reshape(-1, len(axes)) @ axes.T).reshape(paths.shape) + design.to_series @ state["level_mean"]
    state.update(scales, walk=walk, precision=state["precision"] * (old_h / scales["h"]))
