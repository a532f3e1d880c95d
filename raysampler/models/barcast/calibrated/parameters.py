"""The calibrated model's parameters, and their places in one vector."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from raysampler.contract.model import Draw

POOLED = ("response", "memory", "log_variance")
"""Partly pooled within a type. A record's signal has the variance exp(log_variance), and the correlation tanh(response)
with what its type has in common. The data fix that variance even for a lone record, so the two hardly trade off."""

SCALARS = 6
OF_TYPES = ("phi_shared", "local_share")
OF_PROXIES = ("beta0", "beta1", "shared_variance", "memory", "tau2_proxy")

_SHORTEST, _TIME_SCALE, _MOST_WAVES = 20, 50, 200  # years, years and a count


def slow_waves(years: int) -> np.ndarray:
    """(year, wave): cosines with periods of 20 years or more, weighted by the spectrum of an AR(1) of unit variance."""
    frequency = np.pi * np.arange(1, min(max(2 * years // _SHORTEST, 1), _MOST_WAVES) + 1) / years
    power = 2 * _TIME_SCALE / years / (1 + (frequency * _TIME_SCALE) ** 2)
    return np.sqrt(2 * power) * np.cos(np.outer(np.arange(years) + 0.5, frequency))


class Parameters(NamedTuple):
    """Two arrays have an entry for each type, and the later ones for each proxy. A level is beta0 + beta1 mu.

    `slow` is (year, 1 + type): the slow part of the field, and of each type's shared signal.
    """

    alpha: float
    sigma2: float
    phi: float
    tau2_instrumental: float
    mu: float
    smoothness: float
    phi_shared: np.ndarray
    local_share: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    loading: np.ndarray
    memory: np.ndarray
    noise: np.ndarray
    slow: np.ndarray

    @property
    def variance(self) -> float:
        """The field's stationary variance."""
        return self.sigma2 / (1 - self.alpha**2)

    def named(self, rank: np.ndarray) -> dict[str, Any]:
        """The stored variables. `rank` gives each stored proxy's place in the arrays here."""
        by_proxy = self.level - self.slope * self.mu, self.slope, self.loading**2, self.memory, self.noise
        shared = {name: getattr(self, name) for name in (*self._fields[:SCALARS], *OF_TYPES)}
        shared |= {"slow": self.slow[:, 0], "slow_shared": self.slow[:, 1:]}
        return shared | {name: values[rank] for name, values in zip(OF_PROXIES, by_proxy, strict=True)}

    @classmethod
    def of(cls, draw: Draw, order: np.ndarray) -> "Parameters":
        """The reverse of `named`, where `order` is the inverse of its `rank`."""
        alpha, sigma2, phi, tau2, mu, smoothness = (float(draw[name]) for name in cls._fields[:SCALARS])
        ranges, local = (np.asarray(draw[name], float) for name in OF_TYPES)
        beta0, slope, shared, memory, noise = (np.asarray(draw[name], float)[order] for name in OF_PROXIES)
        loading = np.copysign(np.sqrt(shared), slope)
        slow = np.column_stack([draw["slow"], draw["slow_shared"]])
        scalars = alpha, sigma2, phi, tau2, mu, smoothness
        return cls(*scalars, ranges, local, beta0 + slope * mu, slope, loading, memory, noise, slow)


class Layout:
    """Where the parameters lie in a `position`, the unconstrained vector that Hamiltonian steps move.

    It holds alpha's place in its range, from 0 to 1; the logs of sigma2, phi and tau2_instrumental; mu; the logit of
    smoothness; three numbers a type; each proxy's level; for each name in POOLED, each proxy's value; the slow waves'
    amplitudes; and last, for each name in POOLED, each type's mean.
    """

    def __init__(self, proxy_type: np.ndarray, years: int, low: float, high: float) -> None:
        self.proxy_type, self.low, self.width = proxy_type, low, high - low
        types, proxies = proxy_type.max() + 1, proxy_type.size
        self.waves = slow_waves(years)
        amplitudes = self.waves.shape[1] * (1 + types)
        edges = np.cumsum(
            [SCALARS, 3 * types, proxies, len(POOLED) * proxies, amplitudes, len(POOLED) * types]
        ).tolist()
        self._types, self.levels, self._own, self._slow, self._means = (slice(*edges[i : i + 2]) for i in range(5))
        self.seen, self.size = edges[-2:]  # the likelihood depends on the first `seen`

    def of_types(self, position: np.ndarray) -> np.ndarray:
        """A view of (3, type): log phi_shared, logit local_share, and the logit of (1 + correlation) / 2."""
        return position[self._types].reshape(3, -1)

    def correlations(self, position: np.ndarray) -> np.ndarray:
        """Between the field and the whole signal that a type's records have in common."""
        return np.tanh(self.of_types(position)[2] / 2)

    def own(self, position: np.ndarray) -> np.ndarray:
        """A view of (pooled, proxy)."""
        return position[self._own].reshape(len(POOLED), -1)

    def amplitudes(self, position: np.ndarray) -> np.ndarray:
        """A view of (wave, 1 + type)."""
        return position[self._slow].reshape(self.waves.shape[1], -1)

    def means(self, position: np.ndarray) -> np.ndarray:
        """A view of (pooled, type)."""
        return position[self._means].reshape(len(POOLED), -1)

    def unpack(self, position: np.ndarray) -> Parameters:
        sigma2, phi, tau2 = np.exp(position[1:4]).tolist()
        alpha, (response, memory, log_variance) = self.alpha(position[0]), self.own(position)
        (log_range, logit, _), correlation = self.of_types(position), self.correlations(position)[self.proxy_type]
        sd = np.exp(log_variance / 2)
        common = sd * np.tanh(response)
        slope = common * correlation * math.sqrt((1 - alpha**2) / sigma2)
        by_proxy = position[self.levels].copy(), slope, common * np.sqrt(1 - correlation**2), memory.copy()
        scalars = alpha, sigma2, phi, tau2, float(position[4]), float(expit(position[5]))
        return Parameters(
            *scalars,
            np.exp(log_range),
            expit(logit),
            *by_proxy,
            (sd / np.cosh(response)) ** 2,
            self.waves @ self.amplitudes(position),
        )

    def alpha(self, place: float) -> float:
        """Trajectories bounce off the range's ends. Unlike a logit, that leaves no long tail when alpha is near 0."""
        return self.low + self.width * float(place)
