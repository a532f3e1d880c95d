"""The model's scalars as one unconstrained vector, and their joint prior.

The vector is logit alpha; the logs of sigma2, phi and each kind's noise; mu; each proxy type's intercept; its slope.
The intercept is beta0 + beta1 pivot, with the pivot at the instruments' mean, where it hardly depends on the slope.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from raysampler.contract.model import Draw
from raysampler.models.barcast.settings import Priors

_LOG_LIMIT = 200.0  # beyond it products of variances overflow


class Scalars(NamedTuple):
    """The arrays have an entry for the instruments, then one for each proxy type. A level is beta0 + beta1 mu."""

    alpha: float
    sigma2: float
    phi: float
    mu: float
    noise: np.ndarray
    level: np.ndarray
    slope: np.ndarray

    def named(self) -> dict[str, Any]:
        return {
            "alpha": self.alpha,
            "mu": self.mu,
            "sigma2": self.sigma2,
            "phi": self.phi,
            "tau2_instrumental": self.noise[0],
            "beta0": self.level[1:] - self.slope[1:] * self.mu,
            "beta1": self.slope[1:],
            "tau2_proxy": self.noise[1:],
        }


def simulate_values(
    draw: Draw, year: np.ndarray, site: np.ndarray, kind: np.ndarray, weight: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """New observations, given a draw of the stored variables."""
    mean, variance = expected_values(draw, year, site, kind, weight)
    return rng.normal(mean, np.sqrt(variance))


def expected_values(
    draw: Draw, year: np.ndarray, site: np.ndarray, kind: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of observations, given a draw of the stored variables."""
    intercept, slope = np.append(0.0, draw["beta0"]), np.append(1.0, draw["beta1"])
    noise = np.append(draw["tau2_instrumental"], draw["tau2_proxy"])
    return intercept[kind] + slope[kind] * np.asarray(draw["field"])[year, site], noise[kind] / weight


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
