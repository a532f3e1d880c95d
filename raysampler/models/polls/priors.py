"""The default priors, which depend on the units, and the update of a scale under its prior."""

import math
from collections.abc import Callable

import numpy as np

from raysampler.contract.priors import LogNormal
from raysampler.errors import InputError
from raysampler.models.polls.settings import PollsSettings, Scale
from raysampler.moves.slice import slice_step

DAILY_SD = 0.003  # the default prior's guess at a unit's step


def with_defaults(settings: PollsSettings, distance: np.ndarray) -> PollsSettings:
    priors, error, count = settings.priors, settings.polling_error, len(settings.parties or distance)
    df = priors.df or count + 11.0
    if df < count:
        size = f"{count} {'parties' if settings.parties else 'units'}"
        raise InputError(f"model.priors.df is {df:g}, below the {size}. Raise it; the default is {count + 11}.")
    filled = {"df": df, "h": priors.h or LogNormal(median=DAILY_SD**2 * max(df - count - 1, 1), log_sd=2)}
    if settings.space:
        typical = float(np.median(distance[distance > 0]))
        filled["m"] = priors.m or LogNormal(median=typical)
        error = error.model_copy(update={"range": error.range or typical})
    regression = settings.level_regression
    if regression is None:  # a stated `initial` is used as it stands
        regression = settings.kernel != "none" and "initial" not in priors.model_fields_set
    if not regression and "level_sd" in priors.model_fields_set and settings.level_regression is None:
        raise InputError("model.priors.level_sd needs level_regression = true here. Set that, or remove the prior.")
    resolved = {"priors": priors.model_copy(update=filled), "polling_error": error, "level_regression": regression}
    return settings.model_copy(update=resolved)


def scales_in_use(settings: PollsSettings) -> dict[str, Scale]:
    """The prior or fixed value of each positive scalar of the model."""
    used = {"h": True, "m": settings.kernel != "none", "house_sd": settings.house_effects}
    used |= {"extra_sd": settings.extra_variance, "level_sd": bool(settings.level_regression)}
    return {name: getattr(settings.priors, name) for name in used if used[name]}


def slice_scale(
    prior: LogNormal, log_likelihood: Callable[[float], float], value: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A slice step on the logarithm of a positive `value`."""

    def log_density(log_value: float) -> float:
        return log_likelihood(math.exp(log_value)) + prior.log_density(log_value)

    return np.array(math.exp(slice_step(log_density, math.log(value), 1.0, rng)))
