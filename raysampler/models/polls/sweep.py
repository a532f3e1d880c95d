"""The sweep of the polls model.

sigma_alpha = loading' loading, where loading = sqrt(h) (root bartlett^-1)' and root root' is the units' correlation.
`root`, `loading` and `support` carry the nation as one more series, so every poll reads a single series.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from raysampler.contract.model import State, Sweep
from raysampler.contract.priors import LogNormal
from raysampler.models.polls import kalman
from raysampler.models.polls.data import PollsData
from raysampler.models.polls.kernels.levels import LevelRegression
from raysampler.models.polls.kernels.rows import draw_bartlett, draw_rows
from raysampler.models.polls.settings import PollsSettings, Scale
from raysampler.models.polls.space import correlation
from raysampler.numerics.slice import slice_step
from raysampler.numerics.streams import fill_normal

SCALE_PROPOSALS = 2  # Metropolis steps for h and m in a sweep
TARGET_ACCEPTANCE = 0.35


@dataclass(frozen=True)
class Pooled:
    """The polls less their house effects, pooled into one reading for each polled day and series."""

    value: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class Filtered:
    """A pass of the filter under one sigma_alpha."""

    loading: np.ndarray
    gains: np.ndarray
    scale: np.ndarray


class Sampler:
    def __init__(self, data: PollsData, settings: PollsSettings) -> None:
        self.polls, self.distance, self.kernel = data.polls, data.units.distance, settings.kernel
        self.days, self.units, self.pollsters = len(data.days), len(data.units.labels), len(data.pollsters)
        self.initial, self.df = settings.priors.initial, float(settings.priors.df or 0)
        used = {"h": True, "m": self.kernel != "none"}
        used |= {"house_sd": settings.house_effects, "extra_sd": settings.extra_variance}
        used["level_sd"] = bool(settings.level_regression)
        self.regression = LevelRegression(data.units.points, self.initial) if settings.level_regression else None
        self.scales: dict[str, Scale] = {name: getattr(settings.priors, name) for name in used if used[name]}
        self.learned = {name: prior for name, prior in self.scales.items() if isinstance(prior, LogNormal)}

        self.lift = np.vstack([np.eye(self.units), data.units.weight])  # from units to series
        self.overlap = np.einsum("ik,jk->ij", self.lift, self.lift)
        self.poll_cell = self.polls.day * len(self.lift) + self.polls.series
        self.cells, self.poll_reading = np.unique(self.poll_cell, return_inverse=True)
        # Unsigned indices spare the kernels a test for negative ones.
        self.day, self.series = (part.astype(np.uint32) for part in np.divmod(self.cells, len(self.lift)))
        # The rows' update reads the first day's prior as one more reading of each unit, and goes by series.
        cells = np.concatenate([np.arange(self.units), self.cells])
        self.by_series = np.argsort(cells % len(self.lift), kind="stable")
        self.row_cells = cells[self.by_series]
        self.row_day, self.row_series = (part.astype(np.uint32) for part in np.divmod(self.row_cells, len(self.lift)))
        self.chi_df = self.df - self.units + 1 + np.arange(self.units)
        self.repeats = 1 + 24 // (3 + np.arange(self.units))  # the best informed rows take the smallest steps

    def sweep(self, state: State, sweep: Sweep) -> None:
        if self.pollsters:
            self.draw_house_effects(state, sweep.rng("house effects"))
        if "extra_sd" in self.learned:
            self.draw_extra_sd(state, sweep.rng("extra sd"))
        pooled = self.pool(state)
        steps = self.draw_bartlett_rows(state, pooled, sweep.key("rows"))
        self.draw_bartlett_given_steps(state, steps, sweep.key("bartlett"))
        filtered = self.draw_h_and_m(state, pooled, sweep)
        self.draw_support(state, pooled, filtered, sweep.key("support"))
        if self.regression:
            self.draw_level_regression(state, self.regression, sweep.rng("level regression"))

    def start(self, sweep: Sweep) -> State:
        state = self.draw_prior(sweep.rng("start"), widest=1.0)
        state["level_mean"][:] = self.initial.mean  # a line from the prior would start unpolled units far outside 0-1
        pooled = self.pool(state)
        self.draw_support(state, pooled, self.filter(state, state["loading"], pooled), sweep.key("support"))
        return state

    def draw_prior(self, rng: np.random.Generator, widest: float = math.inf) -> State:
        """A state from the prior, with no scale's log sd above `widest`."""
        state = {"m": np.array(1.0), "house_sd": np.array(0.0), "extra_sd": np.array(0.0)}
        state |= {"level_mean": np.full(self.units, self.initial.mean), "level_sd": np.array(self.initial.sd)}
        if self.regression:
            state["level_mean"] = self.regression.draw_prior_mean(rng)
        for name, prior in self.scales.items():
            if isinstance(prior, LogNormal):
                prior = prior.median * math.exp(min(prior.log_sd, widest) * rng.normal())
            state[name] = np.array(prior)
        state["proposal"] = 0.3 * np.eye(len(self.learned.keys() & {"h", "m"}))
        state["house_effect"] = state["house_sd"] * rng.normal(size=self.pollsters)
        state["to_basis"] = self.informative_basis()
        state["from_basis"] = self.lift @ np.linalg.inv(state["to_basis"])
        state["root"] = self.root(state, float(state["m"]))
        state["bartlett"] = np.tril(rng.normal(size=(self.units,) * 2), -1) + np.diag(rng.chisquare(self.chi_df) ** 0.5)
        state["loading"] = _loading(float(state["h"]), state["root"], _invert_lower(state["bartlett"]))
        state["shocks"] = rng.normal(size=(self.days, self.units))
        state["support"] = self.walk(state, state["shocks"], state["loading"])
        return state

    def informative_basis(self) -> np.ndarray:
        """Contrasts of the units that the polls inform separately, the best informed first.

        Any basis gives the same posterior. In this one a row of the Bartlett factor disturbs only directions that
        the polls know less about.
        """
        prior = self.scales.get("m", 1.0)
        reach = prior.median if isinstance(prior, LogNormal) else prior
        totals = np.bincount(self.polls.series, 1 / self.polls.variance, len(self.lift))
        totals[:-1] += 0.01 * totals.mean()  # keeps unpolled units in the basis
        half = _cholesky(self.lift.T * totals @ self.lift)
        _, vectors = np.linalg.eigh(half.T @ correlation(self.distance, reach, self.kernel) @ half)
        return np.ascontiguousarray((half @ vectors).T[::-1])

    def root(self, state: State, m: float) -> np.ndarray:
        """A square root of the correlation (series, unit) that is triangular in the basis, and so smooth in m."""
        in_basis = state["to_basis"] @ correlation(self.distance, m, self.kernel) @ state["to_basis"].T
        return state["from_basis"] @ _cholesky(in_basis)

    def walk(self, state: State, shocks: np.ndarray, loading: np.ndarray) -> np.ndarray:
        """The support (day, series) that standard normal shocks (day, unit) make. Day 0's set the level."""
        steps = shocks @ loading
        steps[0] = self.lift @ (state["level_mean"] + state["level_sd"] * shocks[0])
        kalman.accumulate(steps)
        return steps

    def offsets(self, state: State) -> np.ndarray | float:
        return state["house_effect"][self.polls.pollster] if self.pollsters else 0.0

    def variances(self, state: State) -> np.ndarray:
        return self.polls.variance + state["extra_sd"] ** 2

    def residuals(self, state: State) -> np.ndarray:
        """Each poll less the support that it measures."""
        return self.polls.share - state["support"].take(self.poll_cell)

    def log_likelihood(self, state: State) -> np.ndarray:
        variance = self.variances(state)
        return -0.5 * (np.log(2 * np.pi * variance) + (self.residuals(state) - self.offsets(state)) ** 2 / variance)

    def draw_house_effects(self, state: State, rng: np.random.Generator) -> None:
        """Draw house_sd and then a shift of each unit's level, both with the effects integrated out; then those."""
        polls, width = self.polls, len(self.lift)
        weight = 1 / self.variances(state)
        weighted = weight * self.residuals(state)
        table = np.bincount(polls.pollster * width + polls.series, weight, self.pollsters * width).reshape(-1, width)
        totals, scores = table.sum(1), np.bincount(polls.pollster, weighted, self.pollsters)

        def log_likelihood(sd: float) -> float:
            inflation = 1 + sd * sd * totals
            return 0.5 * (sd * sd * (scores / inflation) @ scores - np.log(inflation).sum())

        if "house_sd" in self.learned:
            self._slice_scale(state, "house_sd", log_likelihood, rng)
        variance, cross = 1 / (totals + state["house_sd"] ** -2), table @ self.lift
        precision = self.lift.T * table.sum(0) @ self.lift - cross.T * variance @ cross
        precision.flat[:: self.units + 1] += state["level_sd"] ** -2
        score = np.bincount(polls.series, weighted, width) @ self.lift - (scores * variance) @ cross
        score += (state["level_mean"] - state["support"][0, :-1]) / state["level_sd"] ** 2
        half = _invert_lower(_cholesky(precision))
        shift = (half @ score + rng.normal(size=self.units)) @ half
        state["support"] += self.lift @ shift
        state["house_effect"] = variance * (scores - cross @ shift) + np.sqrt(variance) * rng.normal(size=len(scores))

    def draw_extra_sd(self, state: State, rng: np.random.Generator) -> None:
        squares = (self.residuals(state) - self.offsets(state)) ** 2

        def log_likelihood(sd: float) -> float:
            variance = self.polls.variance + sd * sd
            return -0.5 * (np.log(variance) + squares / variance).sum()

        self._slice_scale(state, "extra_sd", log_likelihood, rng)

    def draw_level_regression(self, state: State, regression: LevelRegression, rng: np.random.Generator) -> None:
        """Given the first day's support, draw level_sd with the regression integrated out; then the regression."""
        levels = state["support"][0, :-1]
        if "level_sd" in self.learned:
            self._slice_scale(state, "level_sd", lambda sd: regression.log_likelihood(levels, sd), rng)
        state["level_mean"] = regression.draw_mean(levels, float(state["level_sd"]), rng)

    def _slice_scale(
        self, state: State, name: str, log_likelihood: Callable[[float], float], rng: np.random.Generator
    ) -> None:
        def log_density(log_value: float) -> float:
            return log_likelihood(math.exp(log_value)) + _log_prior(self.learned[name], log_value)

        state[name] = np.array(math.exp(slice_step(log_density, math.log(state[name]), 1.0, rng)))

    def pool(self, state: State) -> Pooled:
        weight = 1 / self.variances(state)
        precision = np.bincount(self.poll_reading, weight)
        total = np.bincount(self.poll_reading, weight * (self.polls.share - self.offsets(state)))
        return Pooled(total / precision, precision)

    def draw_bartlett_rows(self, state: State, pooled: Pooled, key: int) -> np.ndarray:
        """Returns the whitened steps (unit, step) up to the last poll. The support is stale until it is drawn anew."""
        steps = state["shocks"][: self.day[-1] + 1].T.copy()
        value = np.concatenate([state["level_mean"], pooled.value])[self.by_series]
        precision = np.concatenate([np.full(self.units, state["level_sd"] ** -2), pooled.precision])[self.by_series]
        readings = self.row_day, self.row_series, precision, value - state["support"].take(self.row_cells)
        draw_rows(key, state["bartlett"], self.chi_df, self.repeats, state["loading"], steps, *readings)
        return steps[:, 1:]

    def draw_bartlett_given_steps(self, state: State, steps: np.ndarray, key: int) -> None:
        """The conjugate draw, bartlett' bartlett ~ Wishart(df + steps, (I + steps steps')^-1).

        It does most where the rows' update does least: when the polls pin the steps down.
        """
        scatter = steps @ steps.T
        scatter.flat[:: self.units + 1] += 1
        state["bartlett"] = draw_bartlett(key, self.chi_df + steps.shape[1]) @ _invert_lower(_cholesky(scatter))

    def draw_h_and_m(self, state: State, pooled: Pooled, sweep: Sweep) -> Filtered:
        """Metropolis steps with the Bartlett factor held and the support integrated out. Returns the last filter."""
        inverse = _invert_lower(state["bartlett"])
        filtered = self.filter(state, _loading(float(state["h"]), state["root"], inverse), pooled)
        names = [name for name in ("h", "m") if name in self.learned]
        if not names:
            return filtered

        def log_density(values: State, filtered: Filtered) -> float:
            prior = sum(_log_prior(self.learned[name], math.log(values[name])) for name in names)
            return prior + self.log_evidence(state, filtered, pooled)

        density, rng = log_density(state, filtered), sweep.rng("h and m")
        for _ in range(SCALE_PROPOSALS):
            direction = rng.normal(size=len(names))
            jump = state["proposal"] @ direction
            moved = state | {name: np.array(state[name] * math.exp(by)) for name, by in zip(names, jump, strict=True)}
            if "m" in names:
                moved["root"] = self.root(state, float(moved["m"]))
            proposed = self.filter(state, _loading(float(moved["h"]), moved["root"], inverse), pooled)
            change = log_density(moved, proposed) - density
            acceptance = 0.0 if math.isnan(change) else math.exp(min(change, 0.0))
            if rng.random() < acceptance:
                state.update(moved)
                filtered, density = proposed, density + change
            if sweep.adapting:  # Vihola's robust adaptive Metropolis
                stretch = math.sqrt(1 + sweep.index**-0.5 * (acceptance - TARGET_ACCEPTANCE)) - 1
                state["proposal"] += stretch * np.outer(jump, direction) / (direction @ direction)
        return filtered

    def filter(self, state: State, loading: np.ndarray, pooled: Pooled) -> Filtered:
        width, count = len(self.lift), len(self.cells)
        gains, scale = np.empty((count, width)), np.empty(count)
        readings = self.day, self.series, 1 / pooled.precision
        first_cov = state["level_sd"] ** 2 * self.overlap
        kalman.fill_gains(first_cov, loading.T @ loading, *readings, gains, scale, np.zeros(width, int))
        return Filtered(loading, gains, scale)

    def log_evidence(self, state: State, filtered: Filtered, pooled: Pooled) -> float:
        """The log density of the pooled polls with the support integrated out, up to a constant."""
        innovations = self._innovations(filtered, pooled.value - (self.lift @ state["level_mean"])[self.series])
        return float(np.log(filtered.scale).sum() - 0.5 * innovations @ innovations)

    def draw_support(self, state: State, pooled: Pooled, filtered: Filtered, key: int) -> None:
        """Durbin and Koopman's simulation smoother: correct prior shocks by the smoothed error of their own polls."""
        shocks, noise, loading = np.empty((self.days, self.units)), np.empty(len(self.cells)), filtered.loading
        fill_normal(key, 0, shocks)
        fill_normal(key, 1, noise)
        simulated = self.walk(state, shocks, loading).take(self.cells) + noise / np.sqrt(pooled.precision)
        innovations = self._innovations(filtered, pooled.value - simulated)
        scores = np.zeros((self.days, len(self.lift)))
        kalman.fill_scores(self.day, self.series, filtered.gains, filtered.scale, innovations, scores)
        shocks[0] += state["level_sd"] * scores[0] @ self.lift
        shocks[1:] += scores[1:] @ loading.T
        state.update(loading=loading, shocks=shocks, support=self.walk(state, shocks, loading))

    def _innovations(self, filtered: Filtered, errors: np.ndarray) -> np.ndarray:
        kalman.standardise(self.series, filtered.gains, filtered.scale, errors, np.zeros(len(self.lift)))
        return errors


def _loading(h: float, root: np.ndarray, inverse_bartlett: np.ndarray) -> np.ndarray:
    return math.sqrt(h) * (inverse_bartlett.T @ root.T)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    upper, failed = dpotrf(matrix.T)
    if failed:
        raise FloatingPointError("a covariance of the polls model is not positive definite")
    return upper.T


def _invert_lower(matrix: np.ndarray) -> np.ndarray:
    return dtrtri(matrix.T)[0].T  # the transpose is already in LAPACK's order


def _log_prior(prior: LogNormal, log_value: float) -> float:
    return -0.5 * ((log_value - math.log(prior.median)) / prior.log_sd) ** 2
