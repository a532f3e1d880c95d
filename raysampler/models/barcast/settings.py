"""The run-file keys of the barcast model."""

from typing import Any, Literal, Self

from pydantic import PositiveFloat, PositiveInt, field_validator, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import Beta, InverseGamma, Normal, Uniform
from raysampler.settings import Section


class Intercept(Normal):
    """A prior on beta0 + beta1 * at: a proxy's expected value when the field equals `at`."""

    at: float = 0.0


class Pool(Section):
    """The priors of the mean and the variance of something that differs between the records of a type."""

    mean: Normal
    variance: InverseGamma


class RecordPriors(Section):
    """The calibrated model's priors for a type's records."""

    level: Normal | None = None
    response: Pool | None = None
    memory: Pool | None = None
    log_variance: Pool | None = None
    correlation: Beta | None = None
    local_share: Beta | None = None
    phi_shared: InverseGamma | None = None
    slow_variance: InverseGamma | None = None


class ProxyPriors(Section):
    records: RecordPriors | None = None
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
    smoothness: Beta | None = None
    slow_variance: InverseGamma | None = None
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
    proxy_model: Literal["paper", "calibrated"] = "paper"
    anomalies: tuple[int, int] | None = None
    span: str | None = None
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
        if self.anomalies and self.anomalies[0] > self.anomalies[1]:
            raise ValueError("anomalies must be [first year, last year]. Swap them.")
        return self

    @model_validator(mode="after")
    def _suit_the_proxy_model(self) -> Self:
        stated = [self.priors, *self.priors.by_type.values()]
        if self.proxy_model == "paper":
            given = {f"priors.{name}": getattr(self.priors, name) for name in ("slow_variance", "smoothness")}
            given |= {"span": self.span is not None, "priors.records": any(each.records for each in stated)}
            for key in filter(given.get, given):
                raise ValueError(f'{key} needs proxy_model = "calibrated". Add that, or remove {key}.')
            return self
        if self.prewhiten:
            raise ValueError("the calibrated model learns each record's memory. Remove prewhiten.")
        for old, new in ("beta0", "level"), ("beta1", "response"), ("tau2_proxy", "log_variance"):
            if any(getattr(each, old) for each in stated):
                raise ValueError(f"in the calibrated model each record has its own {old}. State priors.records.{new}.")
        return self
