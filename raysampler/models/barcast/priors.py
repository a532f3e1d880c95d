"""The scalars' joint prior, and what follows the data's scale: its defaults, and the first guess at a start."""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from raysampler.contract.priors import InverseGamma, Normal
from raysampler.errors import InputError, suggest
from raysampler.models.barcast.design import Design
from raysampler.models.barcast.kernels.evidence import Records
from raysampler.models.barcast.places import unit_vectors
from raysampler.models.barcast.scalars import Scalars
from raysampler.models.barcast.settings import Intercept, Priors, ProxyPriors
from raysampler.spatial.distances import EARTH_RADIUS_KM

_PAPER_SD = math.sqrt(8)  # of beta0 and beta1, for proxies and instruments of unit variance
_LOG_LIMIT = 200.0  # beyond it products of variances overflow


class Prior:
    """The joint prior, from `priors` with every default filled in and `by_type` in the order of the types."""

    def __init__(self, priors: Priors, pivot: float) -> None:
        stated: Any = priors  # nothing in it is None any more
        types = list(stated.by_type.values())
        self.kinds = 1 + len(types)
        self.initial_mean, self.initial_variance = stated.initial.mean, stated.initial.sd**2
        self._low, self._width = priors.alpha.low, priors.alpha.high - priors.alpha.low
        positive = [stated.sigma2, stated.phi, stated.tau2_instrumental, *(each.tau2_proxy for each in types)]
        self._gammas = [(each.shape, each.scale) for each in positive]
        normal = [stated.mu, *(each.beta0 for each in types), *(each.beta1 for each in types)]
        self._normals = [(each.mean, each.sd) for each in normal]
        self._pivot, self._from_pivot = pivot, [each.beta0.at - pivot for each in types]

    def unpack(self, position: np.ndarray) -> Scalars:
        positive, mu = np.exp(position[1 : 3 + self.kinds]), position[3 + self.kinds]
        slope = position[2 + 2 * self.kinds :].copy()
        slope[0] = 1.0
        level = position[3 + self.kinds : 3 + 2 * self.kinds] + slope * (mu - self._pivot)
        level[0] = mu
        alpha = self._low + self._width / (1 + math.exp(-position[0]))
        return Scalars(alpha, positive[0], positive[1], mu, positive[2:], level, slope)

    def log_density(self, position: np.ndarray) -> float:
        """Up to a constant, with the Jacobian. Plain floats are several times faster than arrays this short."""
        logit, *rest = position.tolist()
        logs, normals = rest[: 2 + self.kinds], rest[2 + self.kinds :]
        if not (abs(logit) < 30 and all(abs(log) < _LOG_LIMIT for log in logs)):
            return -math.inf
        for k, shift in enumerate(self._from_pivot):
            normals[1 + k] += normals[self.kinds + k] * shift
        return (
            -abs(logit)
            - 2 * math.log1p(math.exp(-abs(logit)))
            - sum(shape * log + scale * math.exp(-log) for log, (shape, scale) in zip(logs, self._gammas, strict=True))
            - sum(((x - mean) / sd) ** 2 for x, (mean, sd) in zip(normals, self._normals, strict=True)) / 2
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        shape, scale = np.transpose(self._gammas)
        normals = rng.normal(*np.transpose(self._normals))
        normals[1 : self.kinds] -= normals[self.kinds :] * self._from_pivot
        return np.concatenate([[rng.logistic()], np.log(scale / rng.gamma(shape)), normals])


def fill_priors(stated: Priors, design: Design) -> Priors:
    """`stated` with every default written out, and the proxies' priors under `by_type` in the order of the types."""
    check_types(stated, design)
    records = design.records
    means, sds = moments(records)
    mu = stated.mu or Normal(mean=means[0], sd=5 * sds[0])
    sigma2 = stated.sigma2 or InverseGamma(shape=1, scale=sds[0] ** 2 / 2)
    by_type = {}
    for kind, name in enumerate(design.types, 1):
        own, sd = stated.by_type.get(name, ProxyPriors()), sds[kind]
        depth = float(np.median(records.weight[records.kind == kind]))
        noise = own.tau2_proxy or stated.tau2_proxy or InverseGamma(shape=1, scale=depth * sd**2 / 2)
        slope = math.sqrt(max(sd**2 - _mode(noise) / depth, 0) * (1 - 0.5**2) / _mode(sigma2))
        by_type[name] = ProxyPriors(
            beta0=own.beta0 or stated.beta0 or Intercept(mean=means[kind], sd=_PAPER_SD * sd, at=means[0]),
            beta1=own.beta1 or stated.beta1 or Normal(mean=slope, sd=max(_PAPER_SD * sd / sds[0], slope)),
            tau2_proxy=noise,
        )
    return Priors(
        initial=stated.initial or Normal(mean=means[0], sd=2 * sds[0]),
        mu=mu,
        alpha=stated.alpha,
        sigma2=sigma2,
        phi=stated.phi or InverseGamma(shape=1, scale=0.1 / radius(design)),
        tau2_instrumental=stated.tau2_instrumental or InverseGamma(shape=1, scale=sds[0] ** 2 / 50),
        by_type=by_type,
    )


def check_types(stated: Priors, design: Design) -> None:
    for name in stated.by_type.keys() - set(design.types):
        raise InputError(f"model.priors.by_type names '{name}', which is no proxy type. {suggest(name, design.types)}")


def first_guess(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """A rough position, with each slope from a regression on the nearest instrument, and each scalar's unit."""
    records, points = design.records, unit_vectors(design.places)
    means, sds = moments(records)
    nearby = np.full(records.value.size, np.nan)
    for rows in np.split(np.arange(nearby.size), np.flatnonzero(np.diff(records.year)) + 1):
        gauges, proxies = rows[records.kind[rows] == 0], rows[records.kind[rows] > 0]
        if gauges.size and proxies.size:
            nearest = KDTree(points[records.site[gauges]]).query(points[records.site[proxies]])[1]
            nearby[proxies] = records.value[gauges[nearest]]
    slopes, noises = [], [0.1 * sds[0] ** 2]
    for kind in range(1, records.kinds):
        rows = (records.kind == kind) & ~np.isnan(nearby)
        x, y = nearby[rows] - nearby[rows].mean(), records.value[rows] - means[kind]
        slopes.append(x @ y / (x @ x + sds[0] ** 2))
        noises.append(0.7 * sds[kind] ** 2 * np.median(records.weight[rows]))
    logs = np.log([0.7 * sds[0] ** 2, 0.5 / radius(design), *noises])
    return np.concatenate([[-0.5], logs, means, slopes]), np.concatenate(
        [np.ones(1 + logs.size), sds, sds[1:] / sds[0]]
    )


def moments(records: Records) -> tuple[np.ndarray, np.ndarray]:
    values = [records.value[records.kind == kind] for kind in range(records.kinds)]
    return np.array([each.mean() for each in values]), np.array([each.std() or 1.0 for each in values])


def radius(design: Design) -> float:
    """The root mean square distance of the sites with data from their centre, in km."""
    return EARTH_RADIUS_KM * math.sqrt(unit_vectors(design.places[: design.records.sites]).var(axis=0).sum()) or 1.0


def _mode(prior: InverseGamma) -> float:
    return prior.scale / (prior.shape + 1)
