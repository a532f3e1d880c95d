"""The families of priors that users can state."""

from typing import Self

from pydantic import PositiveFloat, model_validator

from raysampler.settings import Section


class Normal(Section):
    mean: float = 0.0
    sd: PositiveFloat


class InverseGamma(Section):
    """Its mean is scale / (shape - 1)."""

    shape: PositiveFloat
    scale: PositiveFloat


class Uniform(Section):
    low: float = 0.0
    high: float = 1.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high}).")
        return self
