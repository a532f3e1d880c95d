"""How polls differ from the support: share = support + house_effect + N(0, sampling variance + extra_sd^2)."""

import numpy as np

from raysampler.contract.model import State
from raysampler.models.polls.design import Design
from raysampler.models.polls.periods import Pooled
from raysampler.models.polls.priors import slice_scale
from raysampler.moves.gaussian import draw_normals


def offsets(design: Design, state: State) -> np.ndarray | float:
    return state["house_effect"][design.polls.pollster] if design.pollsters else 0.0


def variances(design: Design, state: State) -> np.ndarray:
    return design.polls.variance + state["extra_sd"] ** 2


def residuals(design: Design, state: State) -> np.ndarray:
    """Each poll less the support that it measures."""
    return design.polls.share - design.periods.means(state["support"])[: len(design.polls.day)]


def log_likelihoods(design: Design, state: State) -> np.ndarray:
    variance, errors = variances(design, state), residuals(design, state) - offsets(design, state)
    return -0.5 * (np.log(2 * np.pi * variance) + errors**2 / variance)


def pool(design: Design, state: State, rng: np.random.Generator | None = None) -> Pooled:
    """The polls less their house effects, and the anchors, as readings of single days."""
    value = np.concatenate([design.polls.share - offsets(design, state), design.anchors.share])
    variance = np.concatenate([variances(design, state), design.anchors.variance])
    return design.periods.pool(state["support"], value, variance, rng)


def draw_house_effects(design: Design, state: State, rng: np.random.Generator) -> None:
    """Draw house_sd, then a `shift` (unit,) of every day's support, both with the effects integrated out; then those.

    W holds the polls' precisions and r their residuals; X (poll, unit) and Z (poll, pollster) are their designs.
    With T = diag Z'WZ, s = Z'Wr, C = Z'WX and V = 1 / (T + house_sd^-2):

        p(house_sd) = prior * prod (1 + house_sd^2 T)^-1/2 exp(V s^2 / 2)
        shift ~ N(P^-1 b, P^-1),  P = X'WX - C'VC + I / level_sd^2
                                  b = X'Wr - C'Vs + (level_mean - support[0]) / level_sd^2
        house_effect ~ N(V (s - C shift), V)

    Anchors are further rows of X, W and r, with zeros in Z.
    """
    polls, to_series, width = design.polls, design.to_series, len(design.to_series)
    weight = 1 / variances(design, state)
    weighted = weight * residuals(design, state)
    table = np.bincount(polls.pollster * width + polls.series, weight, design.pollsters * width).reshape(-1, width)
    totals, scores = table.sum(1), np.bincount(polls.pollster, weighted, design.pollsters)

    def log_likelihood(sd: float) -> float:
        inflation = 1 + sd * sd * totals
        return 0.5 * (sd * sd * (scores / inflation) @ scores - np.log(inflation).sum())

    if prior := design.learned.get("house_sd"):
        state["house_sd"] = slice_scale(prior, log_likelihood, state["house_sd"], rng)
    variance, cross = 1 / (totals + state["house_sd"] ** -2), table @ to_series
    precision = to_series.T * table.sum(0) @ to_series - cross.T * variance @ cross
    precision.flat[:: design.units + 1] += state["level_sd"] ** -2
    linear = np.bincount(polls.series, weighted, width) @ to_series - (scores * variance) @ cross
    linear += (state["level_mean"] - state["support"][0, :-1]) / state["level_sd"] ** 2
    if (anchors := design.anchors).day.size:
        reads = to_series[anchors.series]
        precision += reads.T / anchors.variance @ reads
        linear += (anchors.share - state["support"][anchors.day, anchors.series]) / anchors.variance @ reads
    shift = draw_normals(rng, precision, linear)
    state["support"] += to_series @ shift
    state["house_effect"] = variance * (scores - cross @ shift) + np.sqrt(variance) * rng.normal(size=len(scores))


def draw_extra_sd(design: Design, state: State, rng: np.random.Generator) -> None:
    """p(extra_sd) = prior * prod N(residual; house_effect, sampling variance + extra_sd^2), over the polls."""
    squares = (residuals(design, state) - offsets(design, state)) ** 2

    def log_likelihood(sd: float) -> float:
        variance = design.polls.variance + sd * sd
        return -0.5 * (np.log(variance) + squares / variance).sum()

    state["extra_sd"] = slice_scale(design.learned["extra_sd"], log_likelihood, state["extra_sd"], rng)
