"""Forecasts of the outcome, derived from a run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from raysampler.errors import InputError
from raysampler.models.polls.settings import Allocation
from raysampler.models.polls.simulated import Outcomes


def national_support(run: xr.DataTree) -> xr.DataArray:
    """The weighted mean of the units' support (chain, draw, time, ...). It is computed when it is asked for."""
    if "posterior" not in run or "support" not in run["posterior"] or not run["posterior"].sizes["draw"]:
        raise InputError("This run has no draws of `support`. Give a run of the polls model that keeps them.")
    return (run["posterior"]["support"] * run["constant_data"]["weight"]).sum("unit").rename("national_support")


def forecast(
    run: xr.DataTree,
    *,
    level: float = 0.9,
    polling_error: float | None = None,
    threshold: float | None = None,
    given: Mapping[Any, str] | None = None,
    seats: int | None = None,
    allocation: Allocation | None = None,
    first_divisor: float | None = None,
    coalitions: Mapping[str, str | Sequence[str]] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """The outcome on the last day: that day's support, plus a polling error shared between similar units.

    For each unit there are `share`, its central interval `lower` to `upper` at `level`, and `win_probability`. The
    same four with the prefix `national_` are for the weighted mean. Seats add `seats_probability`, `expected_seats`,
    `majority_probability` and `tie_probability`. With several parties all have the dimension `party`.

    `given` maps units to their winners, as in {"FL": "trump"}. The other options replace the run file's keys with no
    refit. The same run and `seed` give the same numbers. docs/forecasts.md lists every result.
    """
    rules = {"threshold": threshold, "allocation": allocation, "first_divisor": first_divisor, "coalitions": coalitions}
    return summarised(Outcomes(run, polling_error=polling_error, given=given, seats=seats, seed=seed, **rules), level)


def outcome_draws(run: xr.DataTree, **options: Any) -> xr.Dataset:
    """The joint draws behind `forecast`, polling error included. It takes the same options, but for `level`.

    Along the dimension `outcome` there are each unit's `share` and `winner`, the `national_share`, and any `seats` and
    `tipping_point`.
    """
    return as_draws(Outcomes(run, **options))


def as_draws(outcomes: Outcomes) -> xr.Dataset:
    variables = {
        "share": (("outcome", "unit", "party"), outcomes.share.clip(0, 1)),
        "winner": (("outcome", "unit"), np.array(outcomes.parties, object)[outcomes.winner]),
        "national_share": (("outcome", "party"), outcomes.national.clip(0, 1)),
    }
    draws = xr.Dataset(variables, {"unit": outcomes.units, "party": outcomes.parties})
    if outcomes.seats is not None:
        draws["seats"] = ("outcome", "party"), outcomes.seats
    if outcomes.tipping_point is not None:
        draws["tipping_point"] = "outcome", np.append(outcomes.units.astype(object), "")[outcomes.tipping_point]
    return _finished(draws, outcomes)


def summarised(outcomes: Outcomes, level: float) -> xr.Dataset:
    if not 0 < level < 1:
        raise InputError("level is on the 0-1 scale: write 0.9 for 90%.")
    rules, parties = outcomes.rules, np.arange(len(outcomes.parties))
    result = xr.Dataset(coords={"unit": outcomes.units, "party": outcomes.parties}, attrs={"level": level})
    for prefix, dims, share, winner in (
        ("", ("unit", "party"), outcomes.share, outcomes.winner),
        ("national_", ("party",), outcomes.national, outcomes.national_winner),
    ):
        columns = interval(share, level) | {"win_probability": (winner[..., None] == parties).mean(0)}
        result.update({prefix + name: (dims, values) for name, values in columns.items()})
    if not rules.several and not outcomes.given:
        _without_simulation_error(result, outcomes)
    if rules.several and rules.threshold:
        result["threshold_probability"] = "party", outcomes.eligible.mean(0)
    if outcomes.seats is not None and rules.seats is not None:
        counts = np.arange(rules.seats.sum() + 1)
        chance = np.array([np.bincount(won, minlength=len(counts)) for won in outcomes.seats.T]) / len(outcomes.seats)
        result["seats_probability"] = xr.DataArray(chance, dims=("party", "seats"), coords={"seats": counts})
        by_unit = rules.allocation == "winner" and not rules.several
        result["expected_seats"] = (
            "party",
            rules.seats @ result["win_probability"].values if by_unit else chance @ counts,
        )
        result["majority_probability"] = "party", chance[:, 2 * counts > counts[-1]].sum(1)
        result["tie_probability"] = "party", chance[:, 2 * counts == counts[-1]].sum(1)
    if (tipping := outcomes.tipping_point) is not None:
        result["tipping_probability"] = (
            "unit",
            np.bincount(tipping + 1, minlength=len(outcomes.units) + 1)[1:] / len(tipping),
        )
    if rules.coalitions:
        result = result.merge(_coalitions(outcomes, level), combine_attrs="override")
    return _finished(result, outcomes)


def interval(share: np.ndarray, level: float) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(share, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {"share": share.mean(0).clip(0, 1), "lower": lower.clip(0, 1), "upper": upper.clip(0, 1)}


def _without_simulation_error(result: xr.Dataset, outcomes: Outcomes) -> None:
    """With two sides and no condition, the first's mean and chance of a win are known given each draw."""
    weight, threshold = outcomes.weight, outcomes.rules.threshold
    for prefix, centre, spread in (
        ("", outcomes.support, outcomes.sd),
        ("national_", outcomes.support @ weight, outcomes.sd * math.sqrt(weight @ outcomes.correlation @ weight)),
    ):
        wins = ndtr((centre - threshold) / spread) if spread else centre > threshold
        result[f"{prefix}share"][..., 0] = np.clip(centre.mean(0), 0, 1)
        result[f"{prefix}win_probability"][..., 0] = wins.mean(0)


def _coalitions(outcomes: Outcomes, level: float) -> xr.Dataset:
    members = outcomes.rules.coalitions.values()
    columns = interval(np.column_stack([outcomes.national[:, own].sum(1) for own in members]), level)
    columns["majority_probability"] = np.array([outcomes.majority(own).mean() for own in members])
    if outcomes.seats is not None:
        columns["expected_seats"] = np.array([outcomes.seats[:, own].sum(1).mean() for own in members])
    variables = {f"coalition_{name}": ("coalition", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"coalition": list(outcomes.rules.coalitions)})


def _finished(result: xr.Dataset, outcomes: Outcomes) -> xr.Dataset:
    """Two sides are shown as the first one's results."""
    about = {"day": outcomes.day, "polling_error": outcomes.sd, "threshold": outcomes.rules.threshold}
    if outcomes.given:
        about |= {"given_probability": outcomes.given_probability, "simulations": len(outcomes.share)}
    return (result if outcomes.rules.several else result.isel(party=0, drop=True)).assign_attrs(about)


def place_ids(run: xr.DataTree) -> list[str]:
    return run["constant_data"]["unit"].to_numpy().tolist()
