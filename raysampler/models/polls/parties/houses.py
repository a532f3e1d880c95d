"""The pollsters' effects (pollster, knot, D), which drift: they run straight from one knot to the next.

On one day a pollster's effects are independent N(0, 4 p house_sd^2) given a zero sum, so in the walk's coordinates
they have the precision H = E' diag(house_sd^-2) E, whose determinant is sum(p house_sd^2) / prod(house_sd^2).
Knots that are d days apart correlate at exp(-d / house_memory). With K that matrix, the precision is K^-1 ⊗ H.
Constant effects have one knot. They are centred on `shared` (knot, D), the lasting part of the polling error, which has
the precision K^-1 ⊗ I / lasting_sd^2, or is 0.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg.blas import dtrsv

from raysampler.contract.model import State
from raysampler.models.polls.parties.design import PartyDesign
from raysampler.models.polls.parties.poll_errors import evidence, summing_to_zero
from raysampler.models.polls.priors import slice_scale
from raysampler.moves.gaussian import cholesky_factor, draw_normals, invert_factor

_FOREVER = 1e8  # days: a longer memory acts as this one, so that K factorises


def party_precision(design: PartyDesign, house_sd: np.ndarray) -> np.ndarray:
    """H."""
    return design.basis.T / house_sd**2 @ design.basis


def knot_root(design: PartyDesign, memory: float | np.ndarray) -> np.ndarray:
    """The lower factor of K."""
    gaps = np.abs(design.knots[:, None] - design.knots)
    return cholesky_factor(np.exp(-gaps / min(float(memory), _FOREVER)))


def knot_precision(design: PartyDesign, memory: float | np.ndarray) -> np.ndarray:
    whitener = invert_factor(knot_root(design, memory))
    return whitener.T @ whitener


def prior_effects(
    design: PartyDesign, count: int, house_sd: np.ndarray, memory: float | np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What `count` new pollsters add to the shared lean, as shares (pollster, knot, party)."""
    knots, variance = len(design.knots), 4 * design.typical * np.square(house_sd)
    apart = summing_to_zero(np.tile(variance, (count * knots, 1)), rng)
    return knot_root(design, memory) @ apart.reshape(count, knots, len(variance))


def draw_house_effects(design: PartyDesign, state: State, rng: np.random.Generator) -> None:
    """Draw each party's house_sd and house_memory with the effects integrated out; then the effects.

    T (knot D, knot D) and s are the sums of a pollster's information and of its scores at the shared lean,
    P = K^-1 ⊗ H, and V = (T + P)^-1:

        p(house_sd, house_memory) = prior * p(shared) * prod over pollsters of |P|^1/2 |V|^1/2 exp(s'V s / 2)
        effect ~ N(shared + V s, V)
    """
    polls, (count, knots, size) = len(design.polls.day), state["house"].shape
    information, score, _ = evidence(design, state)
    totals = (design.by_knot_pair @ information[:polls].reshape(polls, -1)).reshape(count, knots, knots, size, size)
    totals = totals.transpose(0, 1, 3, 2, 4).reshape(count, knots * size, -1)
    scores = (design.by_knot @ score[:polls]).reshape(count, -1)
    scores += (totals @ (state["house"] - state["shared"]).reshape(count, -1, 1))[..., 0]
    if "house_sd" in design.learned:
        draw_house_sd(design, state, totals, scores, rng)
    parties = party_precision(design, state["house_sd"])
    if prior := design.learned.get("house_memory"):
        likelihood = partial(memory_likelihood, design, state["shared"], parties, totals, scores)
        state["house_memory"] = slice_scale(prior, likelihood, state["house_memory"], rng, width=2.0)
    precisions = totals + np.kron(knot_precision(design, state["house_memory"]), parties)
    effects = [draw_normals(rng, precision, linear) for precision, linear in zip(precisions, scores, strict=True)]
    state["house"] = state["shared"] + np.reshape(effects, (count, knots, size))


def draw_shared_lean(design: PartyDesign, state: State, rng: np.random.Generator) -> None:
    """With W = (pollsters H + I / lasting_sd^2)^-1, shared ~ N(the sum of the effects @ H W, K ⊗ W)."""
    parties = party_precision(design, state["house_sd"])
    whitener = invert_factor(cholesky_factor(design.pollsters * parties + np.eye(len(parties)) / design.lasting_sd**2))
    noise = knot_root(design, state["house_memory"]) @ rng.standard_normal(state["shared"].shape)
    state["shared"] = (state["house"].sum(0) @ parties @ whitener.T + noise) @ whitener


def lean_prior(design: PartyDesign, state: State, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior's precision and linear term for a lean (knot,) that is added to every effect, and to any `shared`."""
    knots = knot_precision(design, state["house_memory"])
    if design.lasting_sd:
        return knots / design.lasting_sd**2, -knots @ state["shared"] @ along / design.lasting_sd**2
    tie = party_precision(design, state["house_sd"]) @ along
    return design.pollsters * (tie @ along) * knots, -knots @ state["house"].sum(0) @ tie


def memory_likelihood(
    design: PartyDesign, shared: np.ndarray, parties: np.ndarray, totals: np.ndarray, scores: np.ndarray, memory: float
) -> float:
    whitener = invert_factor(knot_root(design, memory))
    density = (len(totals) + bool(design.lasting_sd)) * len(parties) * np.log(whitener.diagonal()).sum()
    if design.lasting_sd:
        density -= np.sum((whitener @ shared / design.lasting_sd) ** 2) / 2
    prior = np.kron(whitener.T @ whitener, parties)
    for total, score in zip(totals, scores, strict=True):
        root = cholesky_factor(total + prior)
        white = dtrsv(root.T, score, trans=1)
        density += white @ white / 2 - np.log(root.diagonal()).sum()
    return density


def draw_house_sd(
    design: PartyDesign, state: State, totals: np.ndarray, scores: np.ndarray, rng: np.random.Generator
) -> None:
    """One party's house_sd changes P by a multiple of U U', with U = (a root of K^-1) ⊗ E[party].

    So only U'V U and U'V s matter, and Woodbury's identity carries those of the later parties along.
    """
    sd, whitener = state["house_sd"], invert_factor(knot_root(design, state["house_memory"]))
    prior, knots = np.kron(whitener.T @ whitener, party_precision(design, sd)), len(whitener)
    axes = np.einsum("ji,kd->idkj", whitener, design.basis).reshape(len(prior), -1)  # each party's U, side by side
    white = np.array([invert_factor(cholesky_factor(total + prior)) for total in totals])
    across = white @ axes
    gram = across.transpose(0, 2, 1) @ np.concatenate([across, white @ scores[..., None]], axis=2)
    for party, typical in enumerate(design.typical):
        spread, turn = np.linalg.eigh(gram[:, :knots, :knots])
        rows, old = turn.transpose(0, 2, 1) @ gram[:, :knots, knots:], sd[party]
        given = spread.ravel(), rows[..., -1].ravel() ** 2, old, design.typical @ sd**2 - typical * old**2, typical
        sd[party] = slice_scale(design.learned["house_sd"], partial(_sd_likelihood, *given), old, rng)
        change = sd[party] ** -2 - old**-2
        shrunk = (change / (1 + change * spread))[..., None] * rows
        gram = gram[:, knots:, knots:] - rows[..., :-1].transpose(0, 2, 1) @ shrunk


def _sd_likelihood(
    spread: np.ndarray, squares: np.ndarray, old: float, others: float, typical: float, sd: float
) -> float:
    change = sd**-2 - old**-2
    inflation = 1 + change * spread
    return 0.5 * (
        len(spread) * math.log(typical + others / sd**2) - (np.log(inflation) + change * squares / inflation).sum()
    )
