"""The run-file keys of the polls model."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator

from raysampler.contract.base import ModelSettings
from raysampler.contract.priors import LogNormal, Normal
from raysampler.readers.ids import header_key
from raysampler.settings import Section

OTHER = "other"  # the last party: all that the named ones leave
MOST_SEATS = 100_000


def _calendar_day(value: Any) -> Any:
    if isinstance(value, int | float) or str(value).isdigit():  # these would be read as seconds since 1970
        raise ValueError(f"{value} is not a date. Write it as year-month-day, such as 2008-11-04.")
    return value.date() if isinstance(value, datetime.datetime) else value


def _as_labels(value: Any) -> Any:
    return [str(label) for label in value] if isinstance(value, list | tuple) else value


Day = Annotated[datetime.date, BeforeValidator(_calendar_day)]
Columns = Annotated[tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Labels = Annotated[Columns, BeforeValidator(_as_labels)]
Kernel = Literal["matern12", "matern32", "matern52", "none"]
Allocation = Literal["winner", "dhondt", "sainte_lague"]
Scale = PositiveFloat | LogNormal  # a number is fixed, and a prior is learned from


class Initial(Normal):
    mean: float = 0.5
    sd: PositiveFloat = 0.2


class Priors(Section):
    """None stands for a default that depends on the data."""

    initial: Initial = Initial()
    df: PositiveFloat | None = None
    h: Scale | None = None
    m: Scale | None = None
    house_sd: Scale = LogNormal(median=0.01)
    extra_sd: Scale = LogNormal(median=0.01)
    level_sd: Scale = LogNormal(median=0.05)
    house_memory: Scale | None = None
    campaign_pace: Scale | None = None
    typical: tuple[Annotated[float, Field(gt=0, lt=1)], ...] | None = None

    @model_validator(mode="after")
    def _on_the_unit_scale(self) -> Self:
        if not 0 <= self.initial.mean <= 1 or self.initial.sd > 10:
            raise ValueError("initial is on the 0-1 scale, even for percentages. Write 0.5 for 50%.")
        return self


class PollingError(Section):
    """The error that all of a unit's polls share, and the distance over which units share it.

    `lasting` is the sd of a further part that is in the model: a lean of all pollsters, which drifts as theirs do.
    """

    sd: float = Field(default=0.025, ge=0, lt=0.5)
    range: PositiveFloat | None = None
    lasting: float | None = Field(default=None, ge=0, lt=0.5)


class PollsSettings(ModelSettings):
    polls: Any
    units: Any = None
    known: Any = None
    unit: str = "unit"
    date: str | tuple[str, str] = "date"
    published: str | None = None
    support: str | Annotated[tuple[str, ...], Field(min_length=1)] = "support"
    opponent: str | None = None
    shares: Literal["fraction", "percent"] | None = None
    n: str = "n"
    default_n: float | None = Field(default=None, ge=1)
    standard_error: str | None = None
    pollster: str | None = None
    population: str | None = None
    prefer: Labels | None = None
    national: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    weight: str | None = None
    seats: str | Annotated[PositiveInt, Field(le=MOST_SEATS)] | None = None
    allocation: Allocation | None = None
    first_divisor: float | None = Field(default=None, ge=1, lt=3)
    threshold: float | None = Field(default=None, ge=0, lt=1)
    coalitions: dict[str, Columns] | None = None
    fundamentals: Columns | None = None
    fundamentals_sd: Columns | None = None
    space: Columns = ()
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"
    kernel: Kernel = "matern32"
    start: Day | None = None
    end: Day | None = None
    as_of: Day | None = None
    house_effects: bool = True
    house_drift: bool | None = None
    campaign_days: int | None = Field(default=None, ge=0)
    shared_samples: bool | None = None
    extra_variance: bool = True
    level_regression: bool | None = None
    polling_error: PollingError = PollingError()
    priors: Priors = Priors()

    @property
    def parties(self) -> tuple[str, ...]:
        """The named parties, or none where there are two sides."""
        return () if isinstance(self.support, str) else self.support

    @property
    def results(self) -> list[str]:
        """The columns that hold a poll's results."""
        return [name for name in (*(self.parties or [str(self.support)]), self.opponent) if name]

    @property
    def dates(self) -> tuple[str, str]:
        """The columns of a poll's first and last day."""
        return (self.date, self.date) if isinstance(self.date, str) else self.date

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.units is None:
            for key in ("space", "weight", "fundamentals", "national"):
                if getattr(self, key) not in (None, ()):
                    raise ValueError(f"`{key}` needs `units`. Give that table, or for one series remove `{key}`.")
        elif not self.space and self.kernel != "none":
            raise ValueError('`space` is missing. List the units\' covariates there, or set kernel = "none".')
        if isinstance(self.seats, str if self.units is None else int):
            raise ValueError("`seats` names a column of `units`. With no `units`, it is the number of seats.")
        if self.prefer is not None and self.population is None:
            raise ValueError("`prefer` needs `population`: name the polls' column that holds those values.")
        if self.default_n and self.standard_error:
            raise ValueError("`default_n` has no use beside `standard_error`. Remove one of them.")
        named, sds = len(self.fundamentals or ()), len(self.fundamentals_sd or ())
        if (named or sds) and (named != max(len(self.parties), 1) or sds not in (1, named)):
            raise ValueError(
                "`fundamentals` names a column of the units for each column in `support`, and `fundamentals_sd` "
                "one column, or as many. Give both."
            )
        if self.level_regression and not self.space:
            raise ValueError("level_regression needs `space`. List the units' covariates there, or set it to false.")
        if self.national is not None and self.weight is None:
            raise ValueError("national polls need `weight`: name the units' column of voters or population.")
        for key, day in (("end", self.end), ("as_of", self.as_of)):
            if self.start and day and day < self.start:
                raise ValueError(f"{key} ({day}) is before start ({self.start}). Correct one of them.")
        return self

    @model_validator(mode="after")
    def _suits_the_parties(self) -> Self:
        typical = self.priors.typical
        if typical is not None and not (len(typical) == len(self.parties) > 0 and sum(typical) < 1):
            raise ValueError("priors.typical needs a share for each party listed in `support`, adding up to under 1.")
        if not self.parties:
            stated = {key: getattr(self, key) for key in ("house_drift", "campaign_days", "shared_samples")}
            stated["polling_error.lasting"] = self.polling_error.lasting
            stated |= {f"priors.{key}": getattr(self.priors, key) for key in ("house_memory", "campaign_pace")}
            for key in filter(stated.get, stated):
                raise ValueError(f"`{key}` is for several parties. List them in `support`, or remove it.")
            return self
        for key in ("opponent", "standard_error"):
            if getattr(self, key):
                raise ValueError(f"`{key}` is for two sides, but `support` is a list of parties. Remove `{key}`.")
        if len({header_key(name) for name in (*self.parties, OTHER)}) <= len(self.parties):
            raise ValueError(f"list each party once in `support`, and leave out '{OTHER}', which is the remainder.")
        if self.priors.initial.mean != Initial().mean:
            raise ValueError("several parties start around priors.typical. State that in place of initial's mean.")
        return self
