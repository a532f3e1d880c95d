"""How polls of several parties differ from the support.

A poll's errors are independent N(0, v[k]) given that they sum to zero, v = sampling variance + 4 p extra_sd^2.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from raysampler.contract.model import State
from raysampler.models.polls.parties.design import PartyDesign, lumped
from raysampler.models.polls.priors import slice_scale


class Evidence(NamedTuple):
    """A row's log likelihood rises by score'd - d' information d / 2 when its mean moves by d (D,)."""

    information: np.ndarray  # (row, D, D)
    score: np.ndarray  # (row, D)
    bound: np.ndarray  # (row,) at least the information's largest eigenvalue


def variances(design: PartyDesign, state: State) -> np.ndarray:
    variance, polls = design.variance.copy(), len(design.polls.day)
    variance[:polls] += lumped(4 * design.typical * state["extra_sd"] ** 2, design.reported[:polls])
    return variance


def errors(design: PartyDesign, state: State) -> np.ndarray:
    """Each row less its support and house effect (row, party)."""
    mean = design.periods.means(state["walk"])
    if design.pollsters:
        mean[: len(design.polls.day)] += design.by_knot.T @ state["house"].reshape(-1, mean.shape[1])
    return design.target - (design.loading @ mean[..., None])[..., 0]


def evidence(design: PartyDesign, state: State) -> Evidence:
    weight = 1 / variances(design, state)
    weighted = np.ascontiguousarray((design.loading * weight[..., None]).transpose(0, 2, 1))
    score = (weighted @ errors(design, state)[..., None])[..., 0]
    return Evidence(weighted @ design.loading, score, (4 * design.centre * weight).max(1))


def log_likelihoods(design: PartyDesign, state: State) -> np.ndarray:
    """The log density of the shares that each poll reports."""
    polls = len(design.polls.day)
    reported, squares = design.reported[:polls], errors(design, state)[:polls] ** 2
    variance = np.where(reported, variances(design, state)[:polls], 1.0)
    apart = (reported * (np.log(2 * np.pi * variance) + squares / variance)).sum(1)
    return 0.5 * (np.log(2 * np.pi * (reported * variance).sum(1)) - apart)


def draw_extra_sd(design: PartyDesign, state: State, rng: np.random.Generator) -> None:
    """For each party, p(extra_sd) = prior * prod over polls of sqrt(sum v / prod v) exp(-sum error^2 / 2v)."""
    rows, sd = np.arange(len(design.polls.day)), state["extra_sd"]
    reported, squares = design.reported[rows], errors(design, state)[rows] ** 2
    variance = np.where(reported, variances(design, state)[rows], 0.0)
    for party, scale in enumerate(4 * design.typical):
        place = rows, np.where(reported[:, party], party, -1)
        variance[place] -= scale * sd[party] ** 2
        likelihood = partial(_extra_likelihood, variance[place], variance.sum(1), squares[place], scale)
        sd[party] = slice_scale(design.learned["extra_sd"], likelihood, sd[party], rng)
        variance[place] += scale * sd[party] ** 2


def _extra_likelihood(own: np.ndarray, total: np.ndarray, squares: np.ndarray, scale: float, sd: float) -> float:
    variance = own + scale * sd * sd
    return 0.5 * (np.log((total + scale * sd * sd) / variance) - squares / variance).sum()


def summing_to_zero(variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Independent normals (row, party) with these variances, given that each row sums to zero."""
    free = np.sqrt(variance) * rng.normal(size=variance.shape)
    return free - variance * (free.sum(1) / variance.sum(1))[:, None]
