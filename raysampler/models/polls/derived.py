"""Forecasts of the outcome, derived from a run."""

import math

import numpy as np
import xarray as xr
from scipy.special import ndtr

from raysampler.errors import InputError

SIMULATIONS = 40_000
_BLOCK = 1_000


def national_support(run: xr.DataTree) -> xr.DataArray:
    """The weighted mean of the units' support (chain, draw, time). It is computed when its values are asked for."""
    _require_polls(run)
    return (run["posterior"]["support"] * run["constant_data"]["weight"]).sum("unit").rename("national_support")


def forecast(
    run: xr.DataTree,
    *,
    level: float = 0.9,
    polling_error: float | None = None,
    threshold: float = 0.5,
    seed: int = 0,
) -> xr.Dataset:
    """The outcome on the last day: that day's support, plus a polling error shared between similar units.

    For each unit there are `share`, its central interval `lower` to `upper` at `level`, and `win_probability`, the
    chance of a share above `threshold`. The same four with the prefix `national_` are for the weighted mean. A model
    with seats adds `seats_probability` (seats), `expected_seats`, `majority_probability` and `tie_probability`.
    `polling_error` replaces the run's own sd. The same run and `seed` give the same numbers.
    """
    _require_polls(run)
    constants = run["constant_data"]
    sd = float(constants["polling_error_sd"]) if polling_error is None else polling_error
    if not (0 < level < 1 and 0 < threshold < 1 and 0 <= sd < 0.5):
        raise InputError("level, threshold and polling_error are on the 0-1 scale: write 0.025 for 2.5 points.")
    support = _last_day(run)
    weight, correlation = constants["weight"].to_numpy(), constants["polling_error_correlation"].to_numpy()
    repeats = math.ceil(SIMULATIONS / len(support))
    errors = np.random.default_rng(seed).normal(size=(repeats, *support.shape)) @ np.linalg.cholesky(correlation).T
    outcomes = (support + sd * errors).reshape(-1, len(weight))

    result = xr.Dataset(coords={"unit": constants["unit"].to_numpy()})
    for prefix, dims, centre, simulated, spread in (
        ("", ("unit",), support, outcomes, sd),
        ("national_", (), support @ weight, outcomes @ weight, sd * math.sqrt(weight @ correlation @ weight)),
    ):
        lower, upper = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], axis=0)
        wins = ndtr((centre - threshold) / spread) if spread else centre > threshold
        columns = {"share": centre.mean(0), "lower": lower, "upper": upper, "win_probability": wins.mean(0)}
        result.update({prefix + name: (dims, np.clip(values, 0, 1)) for name, values in columns.items()})
    if "seats" in constants:
        seats = constants["seats"].to_numpy()
        counts = np.arange(seats.sum() + 1)
        chance = np.bincount((outcomes > threshold) @ seats, minlength=len(counts)) / len(outcomes)
        result["seats_probability"] = xr.DataArray(chance, coords={"seats": counts})
        result["expected_seats"] = result["win_probability"].to_numpy() @ seats
        result["majority_probability"] = chance[2 * counts > counts[-1]].sum()
        result["tie_probability"] = chance[2 * counts == counts[-1]].sum()
    day = str(run["posterior"]["time"].to_numpy()[-1])[:10]
    return result.assign_attrs(day=day, level=level, polling_error=sd, threshold=threshold)


def place_ids(run: xr.DataTree) -> list[str]:
    return run["constant_data"]["unit"].to_numpy().tolist()


def _require_polls(run: xr.DataTree) -> None:
    if "posterior" not in run or "support" not in run["posterior"] or not run["posterior"].sizes["draw"]:
        raise InputError("This run has no draws of `support`. Give a run of the polls model that keeps them.")


def _last_day(run: xr.DataTree) -> np.ndarray:
    """About SIMULATIONS evenly spaced draws at most (draw, unit), so memory does not grow with the run."""
    support = run["posterior"]["support"].isel(time=-1)
    stride = math.ceil(support.sizes["chain"] * support.sizes["draw"] / SIMULATIONS)
    support = support.isel(draw=slice(None, None, stride))
    blocks = [support.isel(draw=slice(i, i + _BLOCK)).to_numpy() for i in range(0, support.sizes["draw"], _BLOCK)]
    return np.concatenate(blocks, axis=1).reshape(-1, support.sizes["unit"])
