"""The run file's keys for the areal model."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import Uniform
from raysampler.errors import suggest
from raysampler.settings import Section

INTERCEPT = "intercept"
PRESENCE = "presence_"  # starts the names of the second field under `zeros`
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
    """One scale for the map, or one for each region by name."""

    df: PositiveFloat
    scale: Numbers | dict[str, Numbers]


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
    sigma_unit: InverseWishart | None = None
    unit_beta: Normals | None = None
    presence_beta: Normals | None = None
    presence_sigma_epsilon: InverseWishart | None = None
    presence_sigma_u: InverseWishart | None = None
    presence_tau2_eta: InverseGammas | None = None
    presence_rho_v: Uniform = Uniform()
    presence_rho_eta: Uniform = Uniform()
    presence_persistence: Uniform = Uniform()

    def of_presence(self) -> "Priors":
        """Those of the presence field, under their plain names."""
        return Priors(**{name.removeprefix(PRESENCE): prior for name, prior in self if name.startswith(PRESENCE)})

    @field_validator("persistence", "presence_persistence")
    @classmethod
    def _is_stable(cls, prior: Uniform) -> Uniform:
        if prior.low < -1 or prior.high > 1:
            raise ValueError("low and high must lie between -1 and 1, where u does not explode.")
        return prior

    @field_validator("rho_v", "rho_eta", "presence_rho_v", "presence_rho_eta")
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
    back_transform: Literal["normal", "smearing"] | None = None
    zeros: bool = False
    unit: str | None = None
    unit_predictors: list[str] = []
    survey_weight: str | None = None
    prior_scale: Literal["map", "region"] = "map"
    priors: Priors = Priors()

    @property
    def smears(self) -> bool:
        return self.transform != "none" and (self.back_transform or "smearing" * self.zeros) == "smearing"

    @property
    def unit_columns(self) -> list[str]:
        """What the observations say of a row besides its place, time and outcomes."""
        return [name for name in (self.unit, self.survey_weight, *self.unit_predictors) if name is not None]

    @property
    def structure(self) -> Structure:
        return Structure(self.car, self.dynamics, self.noise)

    @property
    def size_columns(self) -> list[str]:
        """Each outcome's column of exposures, trials or standard errors, if there are any."""
        named = self.exposure or self.trials or self.standard_errors or []
        return [named] * len(self.outcomes) if isinstance(named, str) else named

    @field_validator("outcomes", "predictors", "categorical", "varying", "unit_predictors", mode="before")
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
        for name, prior in self.priors:
            if self.car == "leroux" and "rho_" in name and prior.low < 0:
                raise ValueError(f'car = "leroux" has no negative rho. Raise low to 0 in priors.{name}.')
        if self.time is False and (self.time_format is not None or self.step is not None):
            raise ValueError("time = false leaves one step. Remove time_format and step.")
        return self

    @model_validator(mode="after")
    def _keys_of_surveys_agree(self) -> Self:
        rows = f'family = "{self.family}"' if self.family != "normal" else "standard_errors"
        for key in ("zeros", "unit", "unit_predictors"):
            if getattr(self, key) and (self.family != "normal" or self.standard_errors):
                raise ValueError(f"{key} is for measurements on single units, and not for {rows}. Remove one of them.")
        if self.survey_weight and self.standard_errors:
            raise ValueError("standard_errors already weigh each estimate. Remove survey_weight.")
        if self.survey_weight and self.unit:
            raise ValueError(
                "survey_weight does not combine with unit. Remove one of them, or fit your design's own estimates "
                "with `standard_errors`."
            )
        if self.zeros and self.unit_predictors:
            raise ValueError(
                "zeros does not combine with unit_predictors: an area's mean of a predictor does not give its mean "
                "among the units that are not zero. List the areas' means under `predictors` instead."
            )
        if self.back_transform and self.transform == "none":
            raise ValueError('back_transform needs transform = "log" or "sqrt". Set that, or remove it.')
        if self.prior_scale == "region" and self.region is None:
            raise ValueError('prior_scale = "region" needs `region`, a column of the areas table. Name it.')
        columns = [self.area, self.time, *self.outcomes, *self.size_columns, *self.unit_columns]
        for name in self.unit_columns:
            if columns.count(name) > 1:
                raise ValueError(f"'{name}' already has another use, so it cannot be a unit's id, weight or predictor.")
        if self.unit_predictors and self.covariates is None and self.areas is None:
            raise ValueError("unit_predictors needs each area's mean of them. Add a `covariates` table that has those.")
        return self
