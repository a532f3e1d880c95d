"""How polls of several parties differ from the support.

A poll's errors are independent N(0, v[k]) given that they sum to zero, v = sampling variance + 4 p extra_sd^2. A
pollster's effects are likewise N(0, 4 p house_sd^2) given a zero sum, so in the walk's coordinates they have the
precision H = E' diag(house_sd^-2) E, whose determinant is sum(p house_sd^2) / prod(house_sd^2).
"""

import math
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
        mean[: len(design.polls.day)] += state["house"][design.polls.pollster]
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


def house_precision(design: PartyDesign, house_sd: np.ndarray) -> np.ndarray:
    return design.basis.T / house_sd**2 @ design.basis


def draw_house_effects(design: PartyDesign, state: State, rng: np.random.Generator) -> None:
    """Draw each party's house_sd with the effects integrated out; then the effects.

    T (D, D) and s (D,) are the sums of a pollster's information and of its scores at no effect, and V = (T + H)^-1:

        p(house_sd) = prior * prod over pollsters of |H|^1/2 |V|^1/2 exp(s'V s / 2),   effect ~ N(V s, V)

    One party's house_sd changes H by a multiple of E[k] E[k]', and so V by a matrix of rank one.
    """
    polls, size, sd = len(design.polls.day), len(design.to_shares), state["house_sd"]
    information, score, _ = evidence(design, state)
    totals = (design.by_house @ information[:polls].reshape(polls, -1)).reshape(-1, size, size)
    scores = design.by_house @ score[:polls] + (totals @ state["house"][..., None])[..., 0]
    prior = design.learned.get("house_sd")
    for party, axis in enumerate(design.basis):
        if prior is None:
            break
        column = np.linalg.inv(totals + house_precision(design, sd)) @ axis
        spread, squares, old = column @ axis, (column * scores).sum(1) ** 2, sd[party]
        others = design.typical @ sd**2 - design.typical[party] * old**2
        given = spread, squares, old, others, design.typical[party]
        sd[party] = slice_scale(prior, partial(_house_likelihood, *given), old, rng)
    root = np.linalg.cholesky(totals + house_precision(design, sd))
    white = np.linalg.solve(root, scores[..., None]) + rng.standard_normal((*scores.shape, 1))
    state["house"] = np.linalg.solve(root.transpose(0, 2, 1), white)[..., 0].copy()


def _house_likelihood(
    spread: np.ndarray, squares: np.ndarray, old: float, others: float, typical: float, sd: float
) -> float:
    change = sd**-2 - old**-2
    inflation = 1 + change * spread
    return 0.5 * (
        len(spread) * math.log(typical + others / sd**2) - (np.log(inflation) + change * squares / inflation).sum()
    )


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
