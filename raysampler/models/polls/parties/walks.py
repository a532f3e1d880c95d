"""The parties' walk (day, series, D) and its covariance, moved one direction at a time.

    walk[0] ~ N(level_mean, level_sd^2 I),   a step (unit, D) has the covariance R(m) ⊗ precision^-1
    precision ~ Wishart(df, I / h)

R is the units' correlation. Along one direction the walk is a number for each unit, which `serial_walk` integrates out.
"""

import math
from functools import partial

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.polls.parties.design import PartyDesign
from raysampler.models.polls.parties.poll_errors import Evidence, house_precision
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


class Strand:
    """The filter of one direction's walk from a prior mean of zero, with steps whose root is `loading`."""

    def __init__(self, design: PartyDesign, state: State, precision: np.ndarray, loading: np.ndarray) -> None:
        self.design, self.precision, self.loading, self.level_sd = design, precision, loading, float(state["level_sd"])
        first_cov = self.level_sd**2 * design.series_overlap
        self.filter = Filter(design.periods.readings, 1 / precision, first_cov, loading.T @ loading)

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The walk (day, series) given its readings, by Durbin and Koopman's simulation smoother."""
        design, shocks = self.design, rng.standard_normal((self.design.days, self.design.units))
        simulated = self._path(shocks).take(design.cells) + rng.standard_normal(len(values)) / np.sqrt(self.precision)
        pull = self.filter.smooth(values - simulated, design.days)
        shocks[0] += self.level_sd * pull[0] @ design.to_series
        shocks[1:] += pull[1:].dot(self.loading.T)
        return self._path(shocks)

    def _path(self, shocks: np.ndarray) -> np.ndarray:
        steps = shocks.dot(self.loading)
        steps[0] = self.level_sd * self.design.to_series @ shocks[0]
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

    A step along q is slopes' (the step along Q) + N(0, sd^2 R). Under the Wishart prior these are independent of the
    covariance along Q, with h / sd^2 ~ chi-square(df) and slopes ~ N(0, sd^2 I / h). With the walk along q integrated
    out, sd takes a slice step. The slopes, and a lean along q that is added to every house effect, are then the
    coefficients of a regression with normal priors. Last comes the walk. `evidence.score` follows the changes.
    """
    periods, walk, h = design.periods, state["walk"], float(state["h"])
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
        strand = Strand(design, state, pooled.precision, math.exp(log_sd) * root)
        return (
            strand.filter.log_likelihood(rest) - (design.df + size - 1) * log_sd - squares * math.exp(-2 * log_sd) / 2
        )

    sd = math.exp(slice_step(log_density, -0.5 * math.log(weight), 3 / math.sqrt(design.df + size), rng))
    strand = Strand(design, state, pooled.precision, sd * root)
    prior, linear = np.full(size - 1, h / sd**2), np.zeros(size - 1)
    if design.pollsters:
        tie = house_precision(design, state["house_sd"]) @ along
        regressors = np.vstack([regressors, periods.polled])
        prior, linear = (
            np.append(prior, design.pollsters * tie @ along),
            np.append(linear, -state["house"].sum(0) @ tie),
        )
    white = np.array([strand.filter.innovations(row) for row in (values, *regressors)])
    gram = white[1:] @ white.T
    coefficients = draw_normals(rng, gram[:, 1:] + np.diag(prior), linear + gram[:, 0])
    slopes, lean = coefficients[: size - 1], coefficients[size - 1 :].sum()

    new = level + (slopes @ moved).reshape(own.shape) + strand.draw(values - coefficients @ regressors, rng)
    flat += (new - own).reshape(-1, 1).dot(along[None])
    state["house"] += lean * along
    shock = (along - across @ slopes) / sd
    state["precision"] += np.outer(shock, shock) - np.outer(column, column) / weight
    change = periods.means(new) - before
    change[: len(design.polls.day)] += lean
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


def draw_whole_walk(design: PartyDesign, state: State, evidence: Evidence, sweep: Sweep, repeat: int = 0) -> None:
    """Metropolis steps for h and m at a fixed h * precision, with the whole walk integrated out; then the walk.

    Along the precision's eigenvectors the walks are independent, and `separate` makes their readings so too.
    """
    rng, (weights, axes) = sweep.rng("whole walk", repeat), np.linalg.eigh(state["precision"])
    pooled, old_h = separate(design, state, evidence, axes, rng), float(state["h"])
    names = [name for name in ("h", "m") if name in design.learned]

    def at(scales: State) -> tuple[float, State, list[Strand]]:
        root, sds = unit_root(design, scales["m"]), np.sqrt(scales["h"] / old_h / weights)
        strands = [Strand(design, state, one.precision, sd * root) for one, sd in zip(pooled, sds, strict=True)]
        density = sum(strand.filter.log_likelihood(one.value) for strand, one in zip(strands, pooled, strict=True))
        return (
            density + sum(design.learned[name].log_density(math.log(scales[name])) for name in names),
            scales,
            strands,
        )

    def propose(density: float, scales: State, jump: np.ndarray) -> tuple[float, tuple[float, State, list[Strand]]]:
        moved = at(scales | {name: np.array(scales[name] * math.exp(by)) for name, by in zip(names, jump, strict=True)})
        return moved[0] - density, moved

    density, scales, strands = at({"h": state["h"], "m": state["m"]})
    for _ in range(_PROPOSALS if names and sweep.index else 0):
        accepted = random_walk(partial(propose, density, scales), state["proposal"], rng, sweep.tuning)
        sweep.tally(accepted is not None)
        density, scales, strands = accepted or (density, scales, strands)
    paths = np.stack([strand.draw(one.value, rng) for strand, one in zip(strands, pooled, strict=True)], axis=-1)
    walk = (paths.reshape(-1, len(axes)) @ axes.T).reshape(paths.shape) + design.to_series @ state["level_mean"]
    state.update(scales, walk=walk, precision=state["precision"] * (old_h / scales["h"]))
