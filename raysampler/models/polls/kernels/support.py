"""The support's random walk, integrated out or drawn on all days at once.

support[0] ~ N(level_mean, level_sd^2 I), support[t] ~ N(support[t-1], loading' loading), and a pooled reading is
N(support[day, series], 1 / precision).
"""

import numpy as np

from raysampler.contract.model import State
from raysampler.models.polls.design import Design
from raysampler.models.polls.periods import Pooled
from raysampler.moves.filters.serial_walk import Filter, accumulate
from raysampler.numerics.streams import fill_normal


class Filtered:
    """The Kalman filter of the pooled polls under one `loading` (unit, series)."""

    def __init__(self, design: Design, state: State, loading: np.ndarray, pooled: Pooled) -> None:
        self.loading, self.pooled = loading, pooled
        first_cov = state["level_sd"] ** 2 * design.series_overlap
        self.filter = Filter(design.readings, 1 / pooled.precision, first_cov, loading.T @ loading)


def log_evidence(design: Design, state: State, filtered: Filtered) -> float:
    """The log density of the pooled polls with the support integrated out, up to a constant."""
    prior_mean = (design.to_series @ state["level_mean"])[design.readings.series]
    return filtered.filter.log_likelihood(filtered.pooled.value - prior_mean)


def draw_common_lean(design: Design, state: State, filtered: Filtered, rng: np.random.Generator) -> None:
    """Add one number to every house effect, with the support integrated out.

    An anchor blocks the shift of all days' support, which otherwise does this job. With a and e the filter's
    innovations of the polls' indicator and of the readings, the number is N(b / P, 1 / P):

        P = a'a + pollsters / house_sd^2,   b = a'e - sum of house_effect / house_sd^2
    """
    pooled, polled, prior_precision = filtered.pooled, design.periods.polled, state["house_sd"] ** -2
    errors = pooled.value - (design.to_series @ state["level_mean"])[design.readings.series]
    indicator = filtered.filter.innovations(polled)
    precision = indicator @ indicator + design.pollsters * prior_precision
    linear = indicator @ filtered.filter.innovations(errors) - state["house_effect"].sum() * prior_precision
    lean = linear / precision + rng.normal() / np.sqrt(precision)
    state["house_effect"] = state["house_effect"] + lean
    filtered.pooled = pooled._replace(value=pooled.value - lean * polled)


def walk(design: Design, state: State, shocks: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """The support (day, series) that standard normal shocks (day, unit) make. Day 0's set the level."""
    steps = shocks @ loading
    steps[0] = design.to_series @ (state["level_mean"] + state["level_sd"] * shocks[0])
    accumulate(steps)
    return steps


def draw_support(design: Design, state: State, filtered: Filtered, key: int) -> None:
    """Durbin and Koopman's simulation smoother: shocks = shocks* + E[shocks | readings - readings*].

    The starred shocks (day, unit) and readings are drawn from the prior, and the expectation takes a prior mean of 0.
    """
    shocks, noise = np.empty((design.days, design.units)), np.empty(len(design.cells))
    fill_normal(key, 0, shocks)
    fill_normal(key, 1, noise)
    loading, pooled = filtered.loading, filtered.pooled
    simulated = walk(design, state, shocks, loading).take(design.cells) + noise / np.sqrt(pooled.precision)
    pull = filtered.filter.smooth(pooled.value - simulated, design.days)
    shocks[0] += state["level_sd"] * pull[0] @ design.to_series
    shocks[1:] += pull[1:] @ loading.T
    state.update(loading=loading, shocks=shocks, support=walk(design, state, shocks, loading))
