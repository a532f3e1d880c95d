"""The default priors, which depend on the units, and the update of a scale under its prior."""

import math
from collections.abc import Callable

import numpy as np

from raysampler.contract.priors import LogNormal
from raysampler.errors import InputError
from raysampler.models.polls.settings import PollingError, PollsSettings, Scale
from raysampler.moves.slice import slice_step

DAILY_SD = 0.003  # the default prior's guess at a unit's step
CAMPAIGN_DAYS = 30
_LASTING_ERROR, _NEW_ERROR = 0.02, 0.015  # together they make the usual polling error of 0.025
_DRIFTS_FROM = 183  # days: a shorter window shows too little of a drift to be worth its cost


def with_defaults(settings: PollsSettings, distance: np.ndarray, days: int) -> PollsSettings:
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
    resolved = {"polling_error": error, "level_regression": regression}
    if settings.parties:
        drift, campaign = _drift_and_campaign(settings, days)
        resolved |= {"house_drift": drift, "campaign_days": campaign, "polling_error": _divided(error, settings, drift)}
        filled |= {"house_memory": priors.house_memory or LogNormal(median=1000)} if drift else {}
        filled |= {"campaign_pace": priors.campaign_pace or LogNormal(median=2, log_sd=0.5)} if campaign else {}
    return settings.model_copy(update=resolved | {"priors": priors.model_copy(update=filled)})


def _drift_and_campaign(settings: PollsSettings, days: int) -> tuple[bool, int]:
    """A stated `end` is taken for an election, if there are enough days before its campaign to set the usual pace."""
    priors, drift, campaign = settings.priors, settings.house_drift, settings.campaign_days
    if drift is None:
        drift = days >= _DRIFTS_FROM or priors.house_memory is not None
    if campaign is None:
        campaign = CAMPAIGN_DAYS if settings.end and days > 3 * CAMPAIGN_DAYS else 0
    if campaign >= max(days - 1, 1):
        raise InputError(f"model.campaign_days ({campaign}) leaves none of the {days} days before it. Lower it.")
    if priors.campaign_pace and not campaign:
        raise InputError("model.priors.campaign_pace needs a campaign here. Set `campaign_days`, or remove the prior.")
    return drift and settings.house_effects, campaign


def _divided(error: PollingError, settings: PollsSettings, drift: bool) -> PollingError:
    """A known result says something of the polling error, but only of a part that is in the model.

    A stated sd is all of the error. Units have errors of their own, so there the part added later is not cut.
    """
    lasting, stated = error.lasting, "sd" in error.model_fields_set
    if lasting and not settings.house_effects:
        raise InputError("model.polling_error.lasting needs house effects. Name the `pollster` column, or remove it.")
    if lasting is None and drift and settings.known is not None and not stated:
        sd = _NEW_ERROR if settings.units is None else error.sd
        return error.model_copy(update={"lasting": _LASTING_ERROR, "sd": sd})
    return error


def scales_in_use(settings: PollsSettings) -> dict[str, Scale]:
    """The prior or fixed value of each positive scalar of the model."""
    used = {"h": True, "m": settings.kernel != "none", "house_sd": settings.house_effects}
    used |= {"extra_sd": settings.extra_variance, "level_sd": bool(settings.level_regression)}
    used |= {"house_memory": bool(settings.house_drift), "campaign_pace": bool(settings.campaign_days)}
    return {name: getattr(settings.priors, name) for name in used if used[name]}


def slice_scale(
    prior: LogNormal,
    log_likelihood: Callable[[float], float],
    value: np.ndarray,
    rng: np.random.Generator,
    width: float = 1.0,
) -> np.ndarray:
    """A slice step on the logarithm of a positive `value`."""

    def log_density(log_value: float) -> float:
        return log_likelihood(math.exp(log_value)) + prior.log_density(log_value)

    return np.array(math.exp(slice_step(log_density, math.log(value), width, rng)))
