"""The families of priors that users can state."""

import math
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from raysampler.settings import Section


class Normal(Section):
    mean: float = 0.0
    sd: PositiveFloat


class LogNormal(Section):
    """The prior of a positive number whose logarithm is normal."""

    median: PositiveFloat
    log_sd: float = Field(default=1.0, gt=0, le=10)

    def log_density(self, log_value: float) -> float:
        """Of the logarithm, up to a constant."""
        return -0.5 * ((log_value - math.log(self.median)) / self.log_sd) ** 2


class Beta(Section):
    a: PositiveFloat = 1.0
    b: PositiveFloat = 1.0


class Gamma(Section):
    """Its mean is shape / rate."""

    shape: PositiveFloat = 1.0
    rate: PositiveFloat = 1.0

    def draw(self, rng: np.random.Generator, shape: float = 0.0, rate: float = 0.0) -> np.ndarray:
        """A draw, never zero, after adding what conjugate data give to the shape and the rate."""
        return np.array(max(rng.gamma(self.shape + shape) / (self.rate + rate), 1e-200))


class InverseGamma(Section):
    """Its mean is scale / (shape - 1)."""

    shape: PositiveFloat
    scale: PositiveFloat

    def draw(self, rng: np.random.Generator, shape: float = 0.0, scale: float = 0.0) -> np.ndarray:
        """A finite draw, after adding what conjugate data give to the shape and the scale."""
        return np.array(1 / Gamma(shape=self.shape, rate=self.scale).draw(rng, shape, scale))


class Uniform(Section):
    low: float = 0.0
    high: float = 1.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high}).")
        return self
