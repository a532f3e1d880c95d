"""The sweep for several parties, where a chain starts, and what a state gives.

Beside the scalars h, m, campaign_pace, house_memory and level_sd, a state holds, in `design`'s coordinates:

    walk                (day, series, D)
    level_mean          (unit, D)         the first day's prior mean
    precision           (D, D)            of one unit's step
    house               (pollster, knot, D)
    shared              (knot, D)         the part of `house` that all pollsters have
    house_sd, extra_sd  (party,)
    proposal            (0 to 2 square)   the root of the Metropolis proposal for log h and log m
"""

import math

import numpy as np

from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.contract.priors import LogNormal
from raysampler.models.polls.data import PollRows
from raysampler.models.polls.parties import houses, poll_errors, walks
from raysampler.models.polls.parties.design import PartyDesign, lumped
from raysampler.models.polls.parties.poll_errors import evidence, summing_to_zero
from raysampler.models.polls.periods import period_means
from raysampler.models.polls.priors import slice_scale
from raysampler.models.polls.space import correlation
from raysampler.moves.wishart import draw_inverse_wishart

_BY_PARTY = ("house_sd", "extra_sd")
_UNUSED = {"m": 1.0, "house_sd": 0.0, "extra_sd": 0.0, "house_memory": 1.0, "campaign_pace": 1.0}
_SETTLING = 4  # draws of the walk that bring a start from the prior to the polls and the known results


def advance(design: PartyDesign, state: State, sweep: Sweep) -> None:
    step = sweep.step
    if design.pollsters:
        step("house effects", houses.draw_house_effects, design, state, sweep.rng("house effects"))
    if design.lasting_sd:
        step("shared lean", houses.draw_shared_lean, design, state, sweep.rng("shared lean"))
    if "extra_sd" in design.learned:
        step("extra_sd", poll_errors.draw_extra_sd, design, state, sweep.rng("extra sd"))
    rows = evidence(design, state)
    step("party by party", walks.draw_directions, design, state, rows, sweep.rng("directions"))
    if "h" in design.learned:
        step("h", walks.draw_h, design, state, sweep.rng("h"))
    step("h, m and support", walks.draw_whole_walk, design, state, rows, sweep)
    if design.regression:
        step("level regression", draw_levels, design, state, sweep.rng("level regression"))


def draw_levels(design: PartyDesign, state: State, rng: np.random.Generator) -> None:
    """Each coordinate of the first day has its own regression, and all share level_sd."""
    regression, levels = design.regression, state["walk"][0, : design.units].T
    assert regression is not None
    if prior := design.learned.get("level_sd"):
        parts = [regression.log_likelihood(column) for column in levels]
        state["level_sd"] = slice_scale(prior, lambda sd: sum(part(sd) for part in parts), state["level_sd"], rng)
    state["level_mean"] = np.column_stack([regression.draw_mean(one, float(state["level_sd"]), rng) for one in levels])


def start(design: PartyDesign, sweep: Sweep) -> State:
    state = prior_state(design, sweep.rng("start"), widest=1.0)
    state["level_mean"][:] = 0
    for repeat in range(_SETTLING):
        walks.draw_whole_walk(design, state, evidence(design, state), sweep, repeat)
    return state


def prior_state(design: PartyDesign, rng: np.random.Generator, widest: float = math.inf) -> State:
    """A state from the prior, with no scale's log sd above `widest`."""
    size, parties = design.to_shares.shape
    state = {}
    for name, prior in (_UNUSED | {"level_sd": design.initial.sd} | design.scales).items():
        shape = (parties,) if name in _BY_PARTY else ()
        if isinstance(prior, LogNormal):
            state[name] = np.array(prior.median * np.exp(min(prior.log_sd, widest) * rng.normal(size=shape)))
        else:
            state[name] = np.full(shape, prior)
    state["proposal"] = 0.3 * np.eye(len(design.learned.keys() & {"h", "m"}))
    effects = houses.prior_effects(design, design.pollsters, state["house_sd"], state["house_memory"], rng)
    shared = houses.knot_root(design, state["house_memory"]) @ rng.normal(size=(len(design.knots), size))
    state["shared"] = design.lasting_sd * shared
    state["house"] = state["shared"] + effects / (2 * np.sqrt(design.typical)) @ design.basis
    state["level_mean"] = np.zeros((design.units, size))
    if design.regression:
        state["level_mean"] = np.column_stack([design.regression.draw_prior_mean(rng) for _ in range(size)])
    covariance = draw_inverse_wishart(rng, design.df, state["h"] * np.eye(size), 1)[0]
    inverse = np.linalg.inv(covariance)
    state["precision"] = (inverse + inverse.T) / 2
    shocks = rng.normal(size=(design.days, design.units, size))
    steps = walks.unit_root(design, state["m"]).T @ shocks @ np.linalg.cholesky(covariance).T
    steps *= design.pace(state["campaign_pace"])[:, None, None]
    steps[0] = design.to_series @ (state["level_mean"] + state["level_sd"] * shocks[0])
    state["walk"] = steps.cumsum(0)
    return state


def variables(design: PartyDesign) -> dict[str, Variable]:
    stored = {"support": Variable(("time", "unit", "party")), "sigma_party": Variable(("party", "party_bis"))}
    stored["sigma_alpha"] = Variable(("unit", "unit_bis"), identified=False)  # a function of m, or a constant
    stored |= {name: Variable(("party",) if name in _BY_PARTY else ()) for name in design.learned}
    stored |= {"house_effect": Variable(("pollster", "party"))} if design.pollsters else {}
    stored |= {"house_path": Variable(("pollster", "knot", "party"))} if "house_memory" in design.scales else {}
    stored |= {"shared_lean": Variable(("knot", "party"))} if design.lasting_sd else {}
    return stored | {"below_zero": Variable(group="sample_stats")}


def shares(design: PartyDesign, state: State) -> np.ndarray:
    """The walk as shares (day, unit, party), which sum to 1 but may be negative."""
    flat = state["walk"][:, : design.units].reshape(-1, len(design.to_shares))
    return (design.typical + flat @ design.to_shares).reshape(design.days, design.units, -1)


def within_bounds(values: np.ndarray) -> np.ndarray:
    """Shares (..., party) with any negative one raised to 0, at the others' expense."""
    if values.min() >= 0:
        return values
    values = np.maximum(values, 0)
    return values / values.sum(-1, keepdims=True)


def parameters(design: PartyDesign, state: State) -> Draw:
    draw = {
        "support": within_bounds(shares(design, state)),
        "sigma_party": design.to_shares.T @ np.linalg.solve(state["precision"], design.to_shares),
        "sigma_alpha": correlation(design.distance, float(state["m"]), design.kernel),
    }
    if design.pollsters:
        path = state["house"] @ design.to_shares
        weights = design.by_knot.sum(1).reshape(design.pollsters, 1, -1)
        draw["house_effect"] = (weights @ path)[:, 0] / weights.sum(2)
        draw |= {"house_path": path} if "house_memory" in design.scales else {}
        draw |= {"shared_lean": state["shared"] @ design.to_shares} if design.lasting_sd else {}
    return draw | {name: state[name].copy() for name in design.learned}


def record(design: PartyDesign, state: State) -> Draw:
    below_zero = np.array(max(-shares(design, state).min(), 0.0))
    return {**parameters(design, state), "share": poll_errors.log_likelihoods(design, state), "below_zero": below_zero}


def predict(design: PartyDesign, polls: PollRows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    """Simulate the named parties' shares that the polls report, poll by poll. A pollster past the draw's is new."""
    values, reported = {**_UNUSED, **design.fixed, **draw}, ~np.isnan(polls.share)
    mean = period_means(np.asarray(values["support"]), design.weight, polls)
    if "house_effect" in values:
        known = np.asarray(values.get("house_path", np.asarray(values["house_effect"])[:, None]))
        count = max(polls.pollster.max() + 1 - len(known), 0)
        new = houses.prior_effects(
            design, count, np.asarray(values["house_sd"]), np.asarray(values["house_memory"]), rng
        )
        new = new + values.get("shared_lean", 0.0)
        mean = mean + (design.weights_of(polls)[:, None] @ np.vstack([known, new])[polls.pollster])[:, 0]
    variance = np.nan_to_num(polls.variance) + lumped(4 * design.typical * np.square(values["extra_sd"]), reported)
    return (mean + summing_to_zero(variance, rng))[:, :-1][reported[:, :-1]]
