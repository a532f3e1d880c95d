"""The sweep for two sides, where a chain starts, and what a state gives.

Beside the stored scalars and `house_effect`, a state holds:

    support     (day, series)   the running sum of shocks @ loading, from the first day's level
    shocks      (day, unit)     standard normal a priori; day 0's set the level
    level_mean  (unit,)         the first day's prior mean
    bartlett    (unit, unit)    A, with A'A ~ Wishart(df, I)
    root        (series, unit)  root root' is the series' correlation; to_basis @ root is triangular
    loading     (unit, series)  sqrt(h) (root A^-1)', so that sigma_alpha = loading' loading
    proposal    (0 to 2 square) the root of the Metropolis proposal for log h and log m
    to_basis    (unit, unit)    fixed at the start, as is its inverse on the series, from_basis (series, unit)
"""

import math

import numpy as np

from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.contract.priors import LogNormal
from raysampler.models.polls.data import PollRows
from raysampler.models.polls.design import Design
from raysampler.models.polls.kernels import covariance
from raysampler.models.polls.kernels.poll_errors import draw_extra_sd, draw_house_effects, log_likelihoods, pool
from raysampler.models.polls.kernels.rows import draw_bartlett_rows
from raysampler.models.polls.kernels.support import Filtered, draw_common_lean, draw_support, walk
from raysampler.models.polls.periods import period_means
from raysampler.moves.gaussian import invert_factor


def advance(design: Design, state: State, sweep: Sweep) -> None:
    """From the rows' update until its own step the support is stale: the steps between do not read it."""
    step = sweep.step
    if design.pollsters:
        step("house effects", draw_house_effects, design, state, sweep.rng("house effects"))
    if "extra_sd" in design.learned:
        step("extra_sd", draw_extra_sd, design, state, sweep.rng("extra sd"))
    pooled = pool(design, state, sweep.rng("field days") if design.periods.spread else None)
    steps = step("sigma_alpha by rows", draw_bartlett_rows, design, state, pooled, sweep.key("rows"))
    step("sigma_alpha given steps", covariance.draw_bartlett_given_steps, design, state, steps, sweep.key("bartlett"))
    filtered = step("h and m", covariance.draw_h_and_m, design, state, pooled, sweep)
    if design.pollsters and design.anchors.day.size:
        step("common lean", draw_common_lean, design, state, filtered, sweep.rng("common lean"))
    step("support", draw_support, design, state, filtered, sweep.key("support"))
    if design.regression:
        rng = sweep.rng("level regression")
        step("level regression", design.regression.draw, design.learned.get("level_sd"), state, rng)


def start(design: Design, sweep: Sweep) -> State:
    state = prior_state(design, sweep.rng("start"), widest=1.0)
    state["level_mean"][:] = design.initial.mean  # a line from the prior would start unpolled units far outside 0-1
    pooled = pool(design, state, sweep.rng("field days"))
    draw_support(design, state, Filtered(design, state, state["loading"], pooled), sweep.key("support"))
    return state


def prior_state(design: Design, rng: np.random.Generator, widest: float = math.inf) -> State:
    """A state from the prior, with no scale's log sd above `widest`."""
    units = design.units
    state = {"m": np.array(1.0), "house_sd": np.array(0.0), "extra_sd": np.array(0.0)}
    state |= {"level_mean": np.full(units, design.initial.mean), "level_sd": np.array(design.initial.sd)}
    if design.regression:
        state["level_mean"] = design.regression.draw_prior_mean(rng)
    for name, prior in design.scales.items():
        if isinstance(prior, LogNormal):
            prior = prior.median * math.exp(min(prior.log_sd, widest) * rng.normal())
        state[name] = np.array(prior)
    state["proposal"] = 0.3 * np.eye(len(design.learned.keys() & {"h", "m"}))
    state["house_effect"] = state["house_sd"] * rng.normal(size=design.pollsters)
    state["to_basis"] = covariance.informative_basis(design)
    state["from_basis"] = design.to_series @ np.linalg.inv(state["to_basis"])
    state["root"] = covariance.correlation_root(design, state)
    state["bartlett"] = np.tril(rng.normal(size=(units, units)), -1) + np.diag(rng.chisquare(design.chi_df) ** 0.5)
    state["loading"] = covariance.loading(state, invert_factor(state["bartlett"]))
    state["shocks"] = rng.normal(size=(design.days, units))
    state["support"] = walk(design, state, state["shocks"], state["loading"])
    return state


def variables(design: Design) -> dict[str, Variable]:
    stored = {"support": Variable(("time", "unit")), "sigma_alpha": Variable(("unit", "unit_bis"))}
    stored |= {name: Variable() for name in design.learned}
    return stored | ({"house_effect": Variable(("pollster",))} if design.pollsters else {})


def parameters(design: Design, state: State) -> Draw:
    loading = state["loading"][:, :-1]
    names = [*design.learned, *(["house_effect"] if design.pollsters else [])]
    draw = {"support": state["support"][:, :-1].copy(), "sigma_alpha": loading.T @ loading}
    return draw | {name: state[name].copy() for name in names}


def record(design: Design, state: State) -> Draw:
    return {**parameters(design, state), "share": log_likelihoods(design, state)}


def predict(design: Design, polls: PollRows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    """Simulate polls from a draw. A `pollster` past the end of the draw's house effects is a new house."""
    values = {"extra_sd": 0.0, **design.fixed, **draw}
    mean = period_means(np.asarray(values["support"]), design.to_series[-1], polls)
    if "house_effect" in values:
        known = np.asarray(values["house_effect"])
        new = float(values["house_sd"]) * rng.normal(size=max(polls.pollster.max() + 1 - len(known), 0))
        mean = mean + np.append(known, new)[polls.pollster]
    return rng.normal(mean, np.sqrt(polls.variance + float(values["extra_sd"]) ** 2))
