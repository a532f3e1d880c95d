"""The run file's keys for the areal model."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import Uniform
from raysampler.errors import suggest
from raysampler.settings import Section

INTERCEPT = "intercept"
MOST_OUTCOMES = 24  # kernels keep a matrix with a row for each pair of outcomes on the stack

Numbers = float | list[float] | list[list[float]]
CarName = Literal["proper", "leroux"]
DynamicsName = Literal["random_walk", "ar1"]


class Structure(NamedTuple):
    """The form of mu's prior. The defaults are the paper's."""

    car: CarName = "proper"
    dynamics: DynamicsName = "random_walk"
    noise: bool = True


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
    persistence: Uniform = Uniform()

    @field_validator("persistence")
    @classmethod
    def _is_stable(cls, prior: Uniform) -> Uniform:
        if prior.low < -1 or prior.high > 1:
            raise ValueError("low and high must lie between -1 and 1, where u does not explode.")
        return prior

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
    time: str | Literal[False] = "time"
    time_format: str | None = None
    region: str | None = None
    outcomes: list[str] = Field(min_length=1, max_length=MOST_OUTCOMES)
    predictors: list[str] = []
    categorical: list[str] = []
    varying: list[str] = []
    family: Literal["normal", "poisson", "binomial"] = "normal"
    exposure: str | list[str] | None = None
    trials: str | list[str] | None = None
    standard_errors: str | list[str] | None = None
    car: CarName = "proper"
    dynamics: DynamicsName = "random_walk"
    noise: bool = True
    step: PositiveInt | None = None
    standardize: bool = True
    transform: Literal["none", "log", "sqrt"] = "none"
    log_offset: NonNegativeFloat | list[NonNegativeFloat] | None = None
    priors: Priors = Priors()

    @property
    def structure(self) -> Structure:
        return Structure(self.car, self.dynamics, self.noise)

    @property
    def size_columns(self) -> list[str]:
        """Each outcome's column of exposures, trials or standard errors, if there are any."""
        named = self.exposure or self.trials or self.standard_errors or []
        return [named] * len(self.outcomes) if isinstance(named, str) else named

    @field_validator("outcomes", "predictors", "categorical", "varying", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, names: Any) -> Any:
        return [names] if isinstance(names, str) else names

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if INTERCEPT in self.predictors:
            raise ValueError("the intercept is always included. Remove 'intercept' from predictors.")
        columns = [self.area, *([self.time] if self.time else []), *self.outcomes, *self.predictors]
        if self.time in self.predictors:
            raise ValueError(f"'{self.time}' is the time column. For a trend, copy it to a covariate of another name.")
        for names, keys in ((columns, "area, time, outcomes and predictors"), (self.varying, "varying")):
            for name in names:
                if names.count(name) > 1:
                    raise ValueError(f"'{name}' appears twice in {keys}. Name it once.")
        for name in self.varying:
            if name not in (known := [INTERCEPT, *self.predictors]):
                raise ValueError(f"varying names '{name}', which is not among the predictors. {suggest(name, known)}")
        for name in self.categorical:
            if name not in self.predictors:
                raise ValueError(f"categorical names '{name}', which is not among the predictors. Add it there.")
        if self.region is not None and self.areas is None and self.covariates is None:
            raise ValueError(f"region names the column '{self.region}', so add an `areas` table that has it.")
        if self.log_offset is not None and self.transform != "log":
            raise ValueError('log_offset needs transform = "log". Set that, or remove it.')
        if isinstance(self.log_offset, list) and len(self.log_offset) != len(self.outcomes):
            raise ValueError(f"log_offset needs one number, or one for each of the {len(self.outcomes)} outcomes.")
        return self

    @model_validator(mode="after")
    def _keys_suit_the_family(self) -> Self:
        for key, family in (("exposure", "poisson"), ("trials", "binomial"), ("standard_errors", "normal")):
            if (named := getattr(self, key)) is None:
                continue
            if self.family != family:
                raise ValueError(f'{key} needs family = "{family}", not "{self.family}". Set that, or remove {key}.')
            if not named or (isinstance(named, list) and len(named) != len(self.outcomes)):
                raise ValueError(f"{key} needs one column, or one for each of the {len(self.outcomes)} outcomes.")
            for name in set(self.size_columns) & {self.area, self.time, *self.outcomes}:
                raise ValueError(f"{key} names '{name}', which is the area, the time or an outcome. Name another.")
        if self.transform != "none" and self.family != "normal":
            raise ValueError(f'family = "{self.family}" has its own scale. Remove transform.')
        if self.transform != "none" and self.standard_errors is not None:
            raise ValueError("transform would not change standard_errors. Transform both columns, and remove the key.")
        if self.car == "leroux" and min(self.priors.rho_v.low, self.priors.rho_eta.low) < 0:
            raise ValueError('car = "leroux" has no negative rho. Raise low to 0 in priors.rho_v and priors.rho_eta.')
        if self.time is False and (self.time_format is not None or self.step is not None):
            raise ValueError("time = false leaves one step. Remove time_format and step.")
        return self
