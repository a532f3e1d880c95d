"""The run-file keys of the barcast model."""

from typing import Any, Self

from pydantic import PositiveFloat, PositiveInt, field_validator, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import InverseGamma, Normal, Uniform
from raysampler.settings import Section


class Intercept(Normal):
    """A prior on beta0 + beta1 * at: a proxy's expected value when the field equals `at`."""

    at: float = 0.0


class ProxyPriors(Section):
    beta0: Intercept | None = None
    beta1: Normal | None = None
    tau2_proxy: InverseGamma | None = None


class Priors(ProxyPriors):
    initial: Normal | None = None
    mu: Normal | None = None
    alpha: Uniform = Uniform()
    sigma2: InverseGamma | None = None
    phi: InverseGamma | None = None
    tau2_instrumental: InverseGamma | None = None
    by_type: dict[str, ProxyPriors] = {}

    @field_validator("alpha")
    @classmethod
    def _is_stationary(cls, alpha: Uniform) -> Uniform:
        if alpha.low < 0 or alpha.high > 1:
            raise ValueError("low and high must lie between 0 and 1.")
        return alpha


class Grid(Section):
    """Target sites at the centres of cells `step` degrees wide, in the box of the data unless one is stated."""

    step: PositiveFloat
    lon: tuple[float, float] | None = None
    lat: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _is_on_earth(self) -> Self:
        if self.lat and not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise ValueError("lat must be [south, north], between -90 and 90.")
        if self.lon and not (min(self.lon) >= -180 and max(self.lon) <= 360):
            raise ValueError("lon must be [west, east], between -180 and 360.")
        return self


class Settings(ModelSettings):
    instrumental: Any
    proxies: Any
    instrumental_sites: Any = None
    proxy_sites: Any = None
    targets: Any = None
    grid: Grid | None = None
    knots: PositiveInt | None = None
    knot_sites: Any = None
    start: int | None = None
    end: int | None = None
    standardize: bool = True
    prewhiten: bool = False
    weight_by_sample_depth: bool = False
    priors: Priors = Priors()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.start is not None and self.end is not None and self.start > self.end:
            raise ValueError(f"start ({self.start}) is after end ({self.end}). Swap them.")
        if self.knots is not None and self.knot_sites is not None:
            raise ValueError("give knots (a number to choose) or knot_sites (a table of places), not both.")
        if self.prewhiten and not self.standardize:
            raise ValueError("prewhiten works on standardised records. Remove it, or set standardize = true.")
        return self
