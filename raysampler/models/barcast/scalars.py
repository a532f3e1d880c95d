"""The model's scalars and the observations' distribution given them.

A `position` holds the scalars as one unconstrained vector:
logit alpha; the logs of sigma2, phi and each kind's noise; mu; each proxy type's intercept; its slope.
The intercept is beta0 + beta1 pivot, with the pivot at the instruments' mean, where it hardly depends on the slope.
"""

from typing import Any, NamedTuple

import numpy as np

from raysampler.contract.model import Draw

SHARED = ("alpha", "mu", "sigma2", "phi", "tau2_instrumental")
BY_TYPE = ("beta0", "beta1", "tau2_proxy")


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
