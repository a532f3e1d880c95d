"""A run's settings: those that decide its draws, and those that only decide where it runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from raysampler.contract.model import Model
from raysampler.diagnostics.nested import can_nest
from raysampler.errors import InputError, suggest
from raysampler.settings import Section, parse
from raysampler.store.layout import Layout


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a whole number, not true or false.")
    return value


Whole = Annotated[int, BeforeValidator(_not_boolean)]


class Until(Section):
    """Converged means that every identified parameter has at most this R-hat, and this bulk and tail ESS."""

    rhat: float = Field(default=1.01, gt=1)
    ess: float = Field(default=400, gt=0)


class Sampling(Section):
    """The [sampling] table. `warmup` counts sweeps, and `draws` the kept draws of each chain."""

    chains: Whole = Field(default=4, ge=1, le=10_000)
    warmup: Whole = Field(default=1000, ge=0)
    draws: Whole = Field(default=1000, ge=1, le=10**12)
    thin: Whole = Field(default=1, ge=1)
    seed: Whole = Field(default=0, ge=0)
    until: Until | None = None
    keep: list[str] | None = Field(None, min_length=1)
    precision: Literal["float32", "float64"] | None = None
    log_likelihood: bool = False
    superchains: Whole | None = Field(default=None, ge=2)

    @model_validator(mode="after")
    def _comparable(self) -> Self:
        if self.until and self.chains == 1:
            raise ValueError("`until` compares chains, so it needs at least two. Raise `chains`, or remove `until`.")
        if self.superchains and not can_nest(self.chains, self.superchains):
            raise ValueError(
                f"{self.chains} chains do not make {self.superchains} superchains of the same size, with at least two "
                f"in each. Make `chains` a multiple of {self.superchains}, and at least {2 * self.superchains}."
            )
        return self

    def to_json(self) -> str:
        """Without an unused key that earlier releases would refuse."""
        return self.model_dump_json(exclude=None if self.superchains else {"superchains"})

    def override(self, keys: Mapping[str, Any]) -> "Sampling":
        """These settings with others laid over them. None changes nothing."""
        return parse(Sampling, self.model_dump() | {k: v for k, v in keys.items() if v is not None}, "sampling")

    def draws_after(self, sweeps: int) -> int:
        return max(sweeps - self.warmup, 0) // self.thin

    def sweeps_for(self, draws: int) -> int:
        return self.warmup + draws * self.thin

    def layout(self, model: Model) -> Layout:
        """What a run of `model` stores under these settings."""
        offered = model.variables()
        for name in self.keep or ():
            if name not in offered:
                raise InputError(f"sampling.keep names '{name}', which is no variable. {suggest(name, offered)}")
        chosen = {}
        for name, variable in offered.items():
            by_default = {
                "posterior": self.keep is None and not variable.optional,
                "sample_stats": not variable.optional,
                "log_likelihood": self.log_likelihood,
            }
            if by_default[variable.group] or name in (self.keep or ()):
                resize = self.precision and variable.dtype.startswith("float")
                chosen[name] = replace(variable, dtype=str(self.precision)) if resize else variable
        posterior = [variable for variable in chosen.values() if variable.group == "posterior"]
        if not posterior:
            raise InputError("No posterior variable would be stored. Add one to sampling.keep.")
        if self.until and not any(variable.identified for variable in posterior):
            raise InputError("sampling.until has no identified variable to judge. Add one to sampling.keep.")
        if self.log_likelihood and not any(variable.group == "log_likelihood" for variable in chosen.values()):
            raise InputError("This model has no pointwise log likelihood. Remove sampling.log_likelihood.")
        return Layout.of(chosen, model.coords())


class Execution(Section):
    """Where chains run. None of it changes a draw."""

    threads: Whole = Field(default=1, ge=1)
    address: str | None = None
    ray: bool = True
    patience: float = Field(default=600, gt=0)
    """Seconds to wait for a silent chain, or for a node that could run one."""
