"""The run-file keys of the polls model."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import LogNormal, Normal
from raysampler.settings import Section


def _calendar_day(value: Any) -> Any:
    if isinstance(value, int | float) or str(value).isdigit():  # these would be read as seconds since 1970
        raise ValueError(f"{value} is not a date. Write it as year-month-day, such as 2008-11-04.")
    return value.date() if isinstance(value, datetime.datetime) else value


Day = Annotated[datetime.date, BeforeValidator(_calendar_day)]
Columns = Annotated[tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Kernel = Literal["matern12", "matern32", "matern52", "none"]
Scale = PositiveFloat | LogNormal  # a number is fixed, and a prior is learned from


class Initial(Normal):
    mean: float = 0.5
    sd: PositiveFloat = 0.2


class Priors(Section):
    """None stands for a default that depends on the units."""

    initial: Initial = Initial()
    df: PositiveFloat | None = None
    h: Scale | None = None
    m: Scale | None = None
    house_sd: Scale = LogNormal(median=0.01)
    extra_sd: Scale = LogNormal(median=0.01)
    level_sd: Scale = LogNormal(median=0.05)

    @model_validator(mode="after")
    def _on_the_unit_scale(self) -> Self:
        if not 0 <= self.initial.mean <= 1 or self.initial.sd > 10:
            raise ValueError("initial is on the 0-1 scale, even for percentages. Write 0.5 for 50%.")
        return self


class PollingError(Section):
    """The error that all of a unit's polls share, and the distance over which units share it."""

    sd: float = Field(default=0.025, ge=0, lt=0.5)
    range: PositiveFloat | None = None


class PollsSettings(ModelSettings):
    polls: Any
    units: Any
    unit: str = "unit"
    date: str = "date"
    support: str = "support"
    opponent: str | None = None
    shares: Literal["fraction", "percent"] | None = None
    n: str = "n"
    standard_error: str | None = None
    pollster: str | None = None
    national: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    weight: str | None = None
    seats: str | None = None
    space: Columns = ()
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"
    kernel: Kernel = "matern32"
    start: Day | None = None
    end: Day | None = None
    as_of: Day | None = None
    house_effects: bool = True
    extra_variance: bool = True
    level_regression: bool | None = None
    polling_error: PollingError = PollingError()
    priors: Priors = Priors()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.space and self.kernel != "none":
            raise ValueError('`space` is missing. List the units\' covariates there, or set kernel = "none".')
        if self.level_regression and not self.space:
            raise ValueError("level_regression needs `space`. List the units' covariates there, or set it to false.")
        if self.national is not None and self.weight is None:
            raise ValueError("national polls need `weight`: name the units' column of voters or population.")
        for key, day in (("end", self.end), ("as_of", self.as_of)):
            if self.start and day and day < self.start:
                raise ValueError(f"{key} ({day}) is before start ({self.start}). Correct one of them.")
        return self
