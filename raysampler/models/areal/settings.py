"""The run file's keys for the areal model."""

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import Uniform
from raysampler.errors import suggest
from raysampler.settings import Section

INTERCEPT = "intercept"
MOST_OUTCOMES = 24  # kernels keep a matrix with a row for each pair of outcomes on the stack

Numbers = float | list[float] | list[list[float]]


class Normals(Section):
    """One value for all, one for each outcome, or a row for each outcome with a value for each predictor."""

    mean: Numbers = 0.0
    sd: Numbers


class InverseWishart(Section):
    df: PositiveFloat
    scale: Numbers


class InverseGammas(Section):
    shape: PositiveFloat
    scale: Numbers


class Priors(Section):
    beta: Normals | None = None
    sigma_delta: InverseWishart | None = None
    sigma_epsilon: InverseWishart | None = None
    sigma_u: InverseWishart | None = None
    tau2_eta: InverseGammas | None = None
    rho_v: Uniform = Uniform()
    rho_eta: Uniform = Uniform()

    @field_validator("rho_v", "rho_eta")
    @classmethod
    def _is_proper(cls, prior: Uniform) -> Uniform:
        if prior.low < -1 or prior.high > 1:
            raise ValueError("low and high must lie between -1 and 1, where a CAR prior is proper.")
        return prior


class ArealSettings(ModelSettings):
    observations: Any
    adjacency: Any
    covariates: Any = None
    areas: Any = None
    outlines: Any = None
    area: str = "area"
    time: str = "time"
    region: str | None = None
    outcomes: list[str] = Field(min_length=1, max_length=MOST_OUTCOMES)
    predictors: list[str] = []
    varying: list[str] = []
    step: PositiveInt | None = None
    standardize: bool = True
    transform: Literal["none", "log", "sqrt"] = "none"
    log_offset: NonNegativeFloat | list[NonNegativeFloat] | None = None
    priors: Priors = Priors()

    @field_validator("outcomes", "predictors", "varying", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, names: Any) -> Any:
        return [names] if isinstance(names, str) else names

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if INTERCEPT in self.predictors:
            raise ValueError("the intercept is always included. Remove 'intercept' from predictors.")
        columns = [self.area, self.time, *self.outcomes, *self.predictors]
        if self.time in self.predictors:
            raise ValueError(f"'{self.time}' is the time column. For a trend, copy it to a covariate of another name.")
        for names, keys in ((columns, "area, time, outcomes and predictors"), (self.varying, "varying")):
            for name in names:
                if names.count(name) > 1:
                    raise ValueError(f"'{name}' appears twice in {keys}. Name it once.")
        for name in self.varying:
            if name not in (known := [INTERCEPT, *self.predictors]):
                raise ValueError(f"varying names '{name}', which is not among the predictors. {suggest(name, known)}")
        if self.region is not None and self.areas is None and self.covariates is None:
            raise ValueError(f"region names the column '{self.region}', so add an `areas` table that has it.")
        if self.log_offset is not None and self.transform != "log":
            raise ValueError('log_offset needs transform = "log". Set that, or remove it.')
        if isinstance(self.log_offset, list) and len(self.log_offset) != len(self.outcomes):
            raise ValueError(f"log_offset needs one number, or one for each of the {len(self.outcomes)} outcomes.")
        return self
