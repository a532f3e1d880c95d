"""The sweep of the polls model, and where a chain starts.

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

from raysampler.contract.model import State, Sweep
from raysampler.contract.priors import LogNormal
from raysampler.models.polls.design import Design
from raysampler.models.polls.kernels import covariance
from raysampler.models.polls.kernels.poll_errors import draw_extra_sd, draw_house_effects, pool
from raysampler.models.polls.kernels.rows import draw_bartlett_rows
from raysampler.models.polls.kernels.support import Filtered, draw_support, walk
from raysampler.moves.gaussian import invert_factor


def advance(design: Design, state: State, sweep: Sweep) -> None:
    """From the rows' update until its own step the support is stale: the steps between do not read it."""
    step = sweep.step
    if design.pollsters:
        step("house effects", draw_house_effects, design, state, sweep.rng("house effects"))
    if "extra_sd" in design.learned:
        step("extra_sd", draw_extra_sd, design, state, sweep.rng("extra sd"))
    pooled = pool(design, state)
    steps = step("sigma_alpha by rows", draw_bartlett_rows, design, state, pooled, sweep.key("rows"))
    step("sigma_alpha given steps", covariance.draw_bartlett_given_steps, design, state, steps, sweep.key("bartlett"))
    filtered = step("h and m", covariance.draw_h_and_m, design, state, pooled, sweep)
    step("support", draw_support, design, state, filtered, sweep.key("support"))
    if design.regression:
        rng = sweep.rng("level regression")
        step("level regression", design.regression.draw, design.learned.get("level_sd"), state, rng)


def start(design: Design, sweep: Sweep) -> State:
    state = prior_state(design, sweep.rng("start"), widest=1.0)
    state["level_mean"][:] = design.initial.mean  # a line from the prior would start unpolled units far outside 0-1
    draw_support(design, state, Filtered(design, state, state["loading"], pool(design, state)), sweep.key("support"))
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
