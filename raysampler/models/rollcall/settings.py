"""The run-file keys of the roll-call model."""

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import Beta, Gamma, InverseGamma
from raysampler.settings import Section

ON_POINTS = ("mksbp", "ksbp")
ON_GRAPH = ("graphical", "car", "car_regression")
OVER_TIME = ("mksbp", "dynamic")


class Bandwidths(Section):
    """Log-spaced multiples of the data's extent."""

    low: PositiveFloat = 0.05
    high: PositiveFloat = 2.0
    count: PositiveInt = 10


class HyperInverseWishart(Section):
    df: PositiveFloat = 5.0
    scale: PositiveFloat = 1.0


class Anchors(Section):
    """Each is a legislator's id or name, or a party."""

    left: str | int
    right: str | int


class Priors(Section):
    pi_alpha: Beta = Beta()
    lambda_alpha: Gamma = Gamma()
    pi_beta: Beta = Beta()
    lambda_beta: Gamma = Gamma()
    buffet_concentration: PositiveFloat = 1.0
    mu_sd: PositiveFloat = 1.0
    ar_sd: PositiveFloat = 1.0
    atom_sd: PositiveFloat = 1.0
    first_variance: PositiveFloat = 5.0
    sigma2_eta: InverseGamma = InverseGamma(shape=1, scale=1)
    step_variance: InverseGamma = InverseGamma(shape=1, scale=0.01)
    gamma_u: Gamma = Gamma()
    gamma_w: Gamma = Gamma()
    bandwidths: Bandwidths = Bandwidths()
    precision: Gamma = Gamma()
    psi: HyperInverseWishart = HyperInverseWishart()


class RollcallSettings(ModelSettings):
    votes: Any
    members: Any = None
    rollcalls: Any = None
    adjacency: Any = None
    prior: Literal["mksbp", "ksbp", "graphical", "independent", "car", "car_regression", "dynamic"] = "mksbp"
    member_effects: bool | None = None
    anchors: Anchors | None = None
    covariates: list[str] = []
    district: str | None = None
    features: int = Field(default=30, ge=1, le=200)
    start_features: PositiveInt | None = None
    aligned_features: PositiveInt = 2
    atoms: int = Field(default=50, ge=1, le=1000)
    identify: Literal["align", "triangular"] = "align"
    present: Literal["nay", "missing"] = "nay"
    hamiltonian_period: NonNegativeInt = 5
    priors: Priors = Priors()

    @property
    def has_beta(self) -> bool:
        return self.prior != "dynamic" if self.member_effects is None else self.member_effects

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.start_features and self.start_features > self.features:
            raise ValueError(f"start_features ({self.start_features}) must be at most features ({self.features}).")
        if len(set(self.covariates)) < len(self.covariates):
            raise ValueError("covariates lists a column twice. Remove the repeat.")
        if self.prior == "car_regression" and self.identify == "triangular":
            raise ValueError('prior = "car_regression" has no factors to identify. Remove the key identify.')
        if self.prior == "car_regression" and self.anchors:
            raise ValueError('prior = "car_regression" has no axis to turn. Remove the key anchors.')
        if self.prior == "dynamic" and self.identify == "triangular":
            raise ValueError('prior = "dynamic" cannot be constrained year by year. Remove the key identify.')
        if self.prior in ON_GRAPH and self.adjacency is None:
            raise ValueError(f'prior = "{self.prior}" needs the districts\' neighbours. Add the key adjacency.')
        return self
