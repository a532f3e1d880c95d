"""What a row of the observations is, given mu: a unit, a direct estimate or a count.

`size` is a row's standard error, exposure or trials. Like y it is (rows, M), but units need none. y is NaN
where missing.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit, xlogy

from raysampler.contract.model import Draw
from raysampler.models.areal.kernels.fixed import sum_by
from raysampler.models.areal.priors import Spread, measure_spread
from raysampler.models.areal.settings import ArealSettings
from raysampler.models.areal.transform import Transform

_MOST_EVENTS = 1e18  # NumPy draws no larger Poisson, which a wide prior can ask for


class Rows(NamedTuple):
    area: np.ndarray
    step: np.ndarray
    y: np.ndarray
    size: np.ndarray
    weight: np.ndarray | None = None  # design weights, on any scale
    subject: np.ndarray | None = None  # the number of the unit that is measured again and again
    deviation: np.ndarray | None = None  # (rows, K) the unit predictors, less their areas' means

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows._make(None if column is None else column[rows] for column in self)

    def mu(self, draw: Draw) -> np.ndarray:
        return np.asarray(draw["mu"], float)[self.step, self.area]

    def own_effects(self, draw: Draw) -> np.ndarray | float:
        """What a row's subject and predictors add to mu."""
        effect = 0.0 if self.subject is None else np.asarray(draw["unit_effect"], float)[self.subject]
        return effect if self.deviation is None else effect + self.deviation @ np.asarray(draw["unit_beta"], float).T

    def nonzero(self) -> "Rows":
        return self._replace(y=np.where(self.y == 0, np.nan, self.y))

    def presence(self) -> "Rows":
        """Each value as one trial, which succeeds unless it is zero."""
        return Rows(self.area, self.step, np.abs(np.sign(self.y)), np.ones(self.y.shape), self.weight)

    def effective_weights(self, group: np.ndarray) -> np.ndarray:
        """The weights of measured rows, scaled so that each group's add up to its effective sample size."""
        measured = ~np.isnan(self.y).all(axis=1, keepdims=True)
        return measured[:, 0] * (1.0 if self.weight is None else _effective(self.weight, group, 1.0 * measured)[:, 0])


class Direct(NamedTuple):
    """Each group's number of rows, and its estimate from them alone, with NaN where they are too few."""

    rows: np.ndarray
    mean: np.ndarray
    se: np.ndarray


class Family(ABC):
    noun: str
    needs: tuple[str, ...] = ("mu",)

    @abstractmethod
    def draw(self, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        """New values (rows, M) in original units. Those that were missing mean nothing."""

    @abstractmethod
    def log_densities(self, rows: Rows, draw: Draw) -> np.ndarray:
        """Each row's, on the model's scale."""

    @abstractmethod
    def direct(self, rows: Rows, group: np.ndarray, groups: int) -> Direct:
        """In original units."""

    def direct_for_mu(self, rows: Rows, group: np.ndarray, groups: int) -> Direct | None:
        """On mu's scale, where that is another."""
        return None

    def spread(self, rows: Rows, cell: np.ndarray) -> Spread:
        """The scale of rows that are already transformed, for default priors and starts."""
        return measure_spread(rows.y, rows.area, cell, rows.subject)


@dataclass(frozen=True)
class Units(Family):
    transform: Transform
    needs: tuple[str, ...] = ("mu", "sigma_delta")
    noun = "unit"

    def draw(self, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        values = draw_units(rng, draw["mu"], draw["sigma_delta"], rows.area, rows.step)
        return self.transform.back(values + rows.own_effects(draw))

    def log_densities(self, rows: Rows, draw: Draw) -> np.ndarray:
        residual = self.transform.forward(rows.y) - rows.mu(draw) - rows.own_effects(draw)
        total, covariance = np.zeros(len(residual)), draw["sigma_delta"][rows.area]
        for m in range(residual.shape[1]):  # each outcome given the measured ones before it
            seen, variance = ~np.isnan(rows.y[:, m]), covariance[:, m, m]
            surprise = np.where(seen, residual[:, m], 0)
            total -= (seen * np.log(2 * np.pi * variance) + surprise**2 / variance) / 2
            gain = covariance[:, :, m] * (seen / variance)[:, None]
            residual = residual - gain * surprise[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, m]
        return total

    def direct(self, rows: Rows, group: np.ndarray, groups: int) -> Direct:
        if rows.weight is not None or rows.subject is not None:
            return _by_design(rows, group, groups)
        count, mean, variance = summarise_groups(group, rows.y, groups)
        return Direct(count, mean, np.sqrt(variance / np.maximum(count, 1)))

    def direct_for_mu(self, rows: Rows, group: np.ndarray, groups: int) -> Direct | None:
        return None if self.transform.name == "none" else self.direct(self._forward(rows), group, groups)

    def _forward(self, rows: Rows) -> Rows:
        return rows._replace(y=self.transform.forward(rows.y))


@dataclass(frozen=True)
class TwoPart(Units):
    """A unit that is zero unless a trial succeeds. mu and sigma_delta describe the other values."""

    def draw(self, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        values = super().draw(rows, draw, rng)
        return np.where(PRESENT.draw(rows.presence(), {"mu": draw["presence_mu"]}, rng) > 0, values, 0.0)

    def log_densities(self, rows: Rows, draw: Draw) -> np.ndarray:
        trials = PRESENT.log_densities(rows.presence(), {"mu": draw["presence_mu"]})
        return trials + super().log_densities(rows.nonzero(), draw)

    def direct_for_mu(self, rows: Rows, group: np.ndarray, groups: int) -> Direct:
        return self.direct(self._forward(rows.nonzero()), group, groups)


class Estimates(Family):
    noun = "estimate"

    def draw(self, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return rows.mu(draw) + rows.size * rng.standard_normal(rows.size.shape)

    def log_densities(self, rows: Rows, draw: Draw) -> np.ndarray:
        z = (rows.y - rows.mu(draw)) / rows.size
        return -np.nansum(z**2 + np.log(2 * np.pi * rows.size**2), axis=1) / 2

    def direct(self, rows: Rows, group: np.ndarray, groups: int) -> Direct:
        count, weighted, precision = _sums(rows, group, groups, rows.y / rows.size**2, rows.size**-2.0)
        return Direct(count, weighted / precision, precision**-0.5)


@dataclass(frozen=True)
class Counts(Family):
    binomial: bool
    noun = "row"

    def rate(self, mu: np.ndarray) -> np.ndarray:
        return expit(mu) if self.binomial else np.exp(np.minimum(mu, 700))

    def variance(self, rate: np.ndarray) -> np.ndarray:
        """Of the events in one trial, or one unit of exposure."""
        return rate * (1 - rate) if self.binomial else rate

    def draw(self, rows: Rows, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        rate, size = self.rate(rows.mu(draw)), np.nan_to_num(rows.size)
        if self.binomial:
            return rng.binomial(size.astype(np.int64), rate).astype(float)
        return rng.poisson(np.minimum(size * np.minimum(rate, 1e200), _MOST_EVENTS)).astype(float)

    def log_densities(self, rows: Rows, draw: Draw) -> np.ndarray:
        mu = rows.mu(draw)
        partition = np.logaddexp(0, mu) if self.binomial else self.rate(mu)
        return np.nansum(rows.y * mu - rows.size * partition + self.log_constant(rows), axis=1)

    def log_constant(self, rows: Rows) -> np.ndarray:
        y, size = rows.y, rows.size
        return (gammaln(size + 1) - gammaln(size - y + 1) if self.binomial else xlogy(y, size)) - gammaln(y + 1)

    def deviance(self, y: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        rest = xlogy(size - y, (size - y) / (size - expected)) if self.binomial else expected - y
        return 2 * (xlogy(y, y / expected) + rest)

    def totals(self, rows: Rows, group: np.ndarray, groups: int) -> list[np.ndarray]:
        """Each group's rows, events and size."""
        return _sums(rows, group, groups, rows.y, rows.size)

    def weighted(self, rows: Rows, group: np.ndarray) -> Rows:
        """With any weights multiplied in, so that each group has its weighted rate and its effective size."""
        if rows.weight is None:
            return rows
        factor = _effective(rows.weight, group, np.where(np.isnan(rows.y), 0, rows.size))
        return rows._replace(y=factor * rows.y, size=factor * rows.size, weight=None)

    def direct(self, rows: Rows, group: np.ndarray, groups: int) -> Direct:
        count, events, size = self.totals(self.weighted(rows, group), group, groups)
        variance = self.variance(events / size)
        return Direct(count, events / size, np.sqrt(np.where(variance > 0, variance, np.nan) / size))

    def direct_for_mu(self, rows: Rows, group: np.ndarray, groups: int) -> Direct:
        count, rate, se = self.direct(rows, group, groups)
        rate = np.where(se > 0, rate, np.nan)
        return Direct(count, logit(rate) if self.binomial else np.log(rate), se / self.variance(rate))

    def spread(self, rows: Rows, cell: np.ndarray) -> Spread:
        """A log or a logit has no units, so the total is 1. Rates that hardly change get finer default priors."""
        cells, first, which = np.unique(cell, return_index=True, return_inverse=True)
        _, events, size = self.totals(rows, which, len(cells))
        mu, total = shrunk_link(np.nan_to_num(events), np.nan_to_num(size), self.binomial), np.ones(size.shape[1])
        _, means, _ = summarise_groups(rows.area[first], np.where(size > 0, mu, np.nan), rows.area.max() + 1)
        seen = (size > 0).sum(axis=0)
        freedom = seen - np.isfinite(means).sum(axis=0)
        within = np.where(size > 0, (mu - means[rows.area[first]]) ** 2, 0).sum(axis=0) / np.maximum(freedom, 1)
        # Shrunk rates of rare events hardly vary, which says nothing of the true ones.
        fewer = np.minimum(events, size - events) if self.binomial else events
        sampling = np.nansum(1 / (fewer + 1), axis=0) / np.maximum(seen, 1)
        within = np.where(freedom >= 10, np.clip(within, sampling, 1), 0.5)
        rate = overall_rate(np.nan_to_num(events), np.nan_to_num(size), self.binomial)
        return Spread(logit(rate) if self.binomial else np.log(rate), total, within, within)


PRESENT = Counts(binomial=True)


def choose_family(s: ArealSettings, transform: Transform) -> Family:
    if s.family != "normal" or s.standard_errors:
        return Estimates() if s.standard_errors else Counts(s.family == "binomial")
    further = {"unit_effect": s.unit, "unit_beta": s.unit_predictors, "presence_mu": s.zeros}
    needs = (*Units.needs, *(name for name, has in further.items() if has))
    return (TwoPart if s.zeros else Units)(transform, needs)


def overall_rate(events: np.ndarray, size: np.ndarray, binomial: bool) -> np.ndarray:
    """Of each outcome, the last axis, with half an event added."""
    events, size = (values.reshape(-1, values.shape[-1]).sum(axis=0) for values in (events, size))
    return (events + 0.5) / (size + 1 if binomial else np.where(size > 0, size, 1))


def shrunk_link(events: np.ndarray, size: np.ndarray, binomial: bool) -> np.ndarray:
    """The log or logit of each rate, shrunk to its outcome's by the worth of one event, or of one failure if rarer."""
    rate = overall_rate(events, size, binomial)
    weight = 1 / (np.minimum(rate, 1 - rate) if binomial else rate)
    return np.log(events + rate * weight) - np.log(size - events + (1 - rate) * weight if binomial else size + weight)


def draw_units(
    rng: np.random.Generator, mu: np.ndarray, sigma_delta: np.ndarray, area: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """(units, M) on the model's scale."""
    factor, y = np.linalg.cholesky(np.asarray(sigma_delta, float)), np.asarray(mu, float)[step, area]
    for m in range(y.shape[1]):
        y += factor[area, :, m] * rng.standard_normal((len(y), 1))
    return y


def summarise_groups(group: np.ndarray, y: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The count, mean and sample variance of each outcome in each group, NaN where there are too few units."""
    seen = ~np.isnan(y)
    count = sum_by(group, seen, groups)
    mean = sum_by(group, np.where(seen, y, 0), groups) / np.where(count > 0, count, np.nan)
    squares = sum_by(group, np.where(seen, y - mean[group], 0) ** 2, groups)
    return count, mean, squares / np.where(count > 1, count - 1, np.nan)


def _effective(weight: np.ndarray, group: np.ndarray, size: np.ndarray) -> np.ndarray:
    """w sum(w n) / sum(w^2 n) over each group, for sizes n (rows, columns). Its sum(that n) is Kish's sample size."""
    w, groups = weight[:, None] / weight.max(initial=1e-300), group.max(initial=0) + 1
    total, squares = (sum_by(group, w**power * size, groups) for power in (1, 2))
    return w * (total / np.where(squares > 0, squares, 1))[group]


def _by_design(rows: Rows, group: np.ndarray, groups: int) -> Direct:
    """Hajek's weighted mean, and its linearised standard error, in which a subject's rows form one cluster."""
    w = np.ones((len(group), 1)) if rows.weight is None else rows.weight[:, None]
    count, weighted, total = _sums(rows, group, groups, w * rows.y, w)
    subject = np.arange(len(group)) if rows.subject is None else rows.subject
    _, first, cluster = np.unique(subject * groups + group, return_index=True, return_inverse=True)
    visits, influence = _sums(rows, cluster, len(first), w * (rows.y - (weighted / total)[group]))
    clusters, squares = (sum_by(group[first], each, groups) for each in (visits > 0, np.nan_to_num(influence) ** 2))
    variance = squares * clusters / np.where(clusters > 1, clusters - 1, np.nan)
    return Direct(count, weighted / total, np.sqrt(variance) / total)


def _sums(rows: Rows, group: np.ndarray, groups: int, *columns: np.ndarray) -> list[np.ndarray]:
    """The number of rows with a value, and each column's sums over them, which are NaN if there are none."""
    seen = ~np.isnan(rows.y)
    count = sum_by(group, seen, groups)
    sums = (sum_by(group, np.where(seen, column, 0), groups) for column in columns)
    return [count, *(np.where(count > 0, total, np.nan) for total in sums)]
