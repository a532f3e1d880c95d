"""What is worked out from a roll-call run. Each function reads the store a block at a time."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import ndtr

from raysampler.contract.capabilities import check_kind
from raysampler.contract.model import Draw
from raysampler.diagnostics.blocks import apply_to_variables
from raysampler.errors import InputError

_DRAWS_AT_ONCE = 200
_CHUNK = 1 << 16


def mean_utilities(draw: Draw, member: np.ndarray, rollcall: np.ndarray) -> np.ndarray:
    """The probit of a yea for these pairs, given one draw."""
    y, x = np.asarray(draw["y"]), np.asarray(draw["x"])
    means = np.asarray(draw["alpha"], float)[rollcall] + (np.asarray(draw["beta"])[member] if "beta" in draw else 0)
    for first in range(0, len(means), _CHUNK):
        part = slice(first, first + _CHUNK)
        means[part] += np.einsum("nk,nk->n", y.take(member[part], 0), x.take(rollcall[part], 0))
    return means


def effect_names(run: xr.DataTree) -> tuple[str, ...]:
    """The effects that the run's model has."""
    return ("alpha", "beta") if json.loads(run.attrs.get("settings", "{}")).get("member_effects", True) else ("alpha",)


def _stored(run: xr.DataTree, *names: str) -> xr.Dataset:
    check_kind(run, "rollcall")
    for name in names:
        if name not in run["posterior"]:
            prior = ', under prior = "dynamic" or "mksbp"' * (name == "position")
            raise InputError(f"This run did not keep '{name}'. Add it to `keep` and sample again{prior}.")
    return run["posterior"].to_dataset()[list(names)]


def in_year(run: xr.DataTree, year: int, *names: str) -> xr.Dataset:
    stored, years = _stored(run, *names), run["constant_data"]["rollcall_year"].to_numpy()
    if year not in years:
        known = ", ".join(map(str, np.unique(years)))
        raise InputError(f"The run has no roll call in {year!r}. Its years are {known}.")
    rows = {"member": run["constant_data"]["year"].to_numpy() == year, "rollcall": years == year}
    spans = {dim: slice(chosen.argmax(), chosen.argmax() + chosen.sum()) for dim, chosen in rows.items()}
    return stored.isel(spans, missing_dims="ignore")


def each_draw(posterior: xr.Dataset) -> Iterator[tuple[np.ndarray, ...]]:
    """Each draw's variables, in the dataset's order."""
    for chain in range(posterior.sizes["chain"]):
        for first in range(0, posterior.sizes["draw"], _DRAWS_AT_ONCE):
            block = posterior.isel(chain=chain, draw=slice(first, first + _DRAWS_AT_ONCE))
            yield from zip(*(variable.to_numpy() for variable in block.data_vars.values()), strict=True)


def _like_one_draw(variable: xr.DataArray, values: np.ndarray) -> xr.DataArray:
    return variable.isel(chain=0, draw=0, drop=True).copy(data=values)


def ideal_points(run: xr.DataTree, level: float = 0.95) -> xr.Dataset:
    """The `mean`, `sd` and central interval (`low`, `high`) of each aligned feature, by (member, axis).

    They are NaN in a year with no roll call.
    """
    points = _described(run, "ideal", level)
    return points.where(points["year"].isin(run["constant_data"]["rollcall_year"].to_numpy()))


def positions(run: xr.DataTree, level: float = 0.95) -> xr.Dataset:
    """The same of `position`, which is on one scale for all years."""
    return _described(run, "position", level)


def tails(level: float) -> list[float]:
    """The ends of a central interval, as probabilities."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but should lie between 0 and 1, such as 0.95.")
    return [(1 - level) / 2, (1 + level) / 2]


def _described(run: xr.DataTree, name: str, level: float) -> xr.Dataset:
    ends = tails(level)

    def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
        low, high = np.quantile(draws, ends, axis=(0, 1))
        return {"mean": draws.mean((0, 1), float), "sd": draws.std((0, 1), float), "low": low, "high": high}

    draws = _stored(run, name)[name]
    columns = apply_to_variables(describe, [draws])[name]
    return xr.Dataset({key: _like_one_draw(draws, values) for key, values in columns.items()})


def member_correlations(run: xr.DataTree, year: int, axis: int | None = None) -> xr.DataArray:
    """Correlations between one year's members, by (member, member_bis).

    With no `axis`: the posterior mean correlation, over the year's roll calls, of how far the features move two
    members from the chamber's mean utility. With one (from 1): the correlation of that aligned feature over draws.
    """
    posterior = in_year(run, year, *(("y", "x") if axis is None else ("ideal",)))
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if axis is None:
        total = np.zeros((posterior.sizes["member"],) * 2)
        for y, x in each_draw(posterior):
            y, x = y - y.mean(0, float), x - x.mean(0, float)
            total += _as_correlations(y @ (x.T @ x) @ y.T)
        values = total / count
    else:
        if axis not in posterior["axis"]:
            raise InputError(f"axis is {axis!r}, but the run has axes 1 to {posterior.sizes['axis']}.")
        first = second = np.zeros(1)
        for (ideal,) in each_draw(posterior.sel(axis=axis)):
            first, second = first + ideal, second + np.outer(ideal.astype(float), ideal)
        values = _as_correlations(second - np.outer(first, first) / count)
    coords = {**posterior["member"].coords, "member_bis": posterior["member"].to_numpy()}
    return xr.DataArray(values, coords, ("member", "member_bis"), "correlation")


def _as_correlations(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariance.diagonal().clip(1e-100))
    return covariance / np.outer(sd, sd)


def effect_probabilities(run: xr.DataTree) -> xr.Dataset:
    """The probability that each roll call's `alpha` and any member's `beta` is not zero."""
    effects = _stored(run, *effect_names(run))
    shares = apply_to_variables(lambda draws: {"share": (draws != 0).mean((0, 1))}, list(effects.data_vars.values()))
    return xr.Dataset({name: _like_one_draw(effects[name], columns["share"]) for name, columns in shares.items()})


def feature_count(run: xr.DataTree) -> xr.DataArray:
    """The share of draws with each number of features on."""
    counts, draws = np.unique(_stored(run, "n_features")["n_features"].to_numpy(), return_counts=True)
    return xr.DataArray(draws / draws.sum(), {"n_features": counts}, ("n_features",), "share")


def predicted_votes(run: xr.DataTree, year: int) -> xr.DataArray:
    """The posterior probability of a yea for each (member, rollcall) of one year, whether or not a vote was cast."""
    posterior = in_year(run, year, "y", "x", *effect_names(run))
    total = np.zeros((posterior.sizes["member"], posterior.sizes["rollcall"]))
    for y, x, alpha, *beta in each_draw(posterior):
        total += ndtr(y @ x.T + alpha + (beta[0][:, None] if beta else 0))
    coords = {**posterior["member"].coords, **posterior["rollcall"].coords}
    total /= posterior.sizes["chain"] * posterior.sizes["draw"]
    return xr.DataArray(total, coords, ("member", "rollcall"), "yea")
