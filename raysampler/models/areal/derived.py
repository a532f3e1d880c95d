"""Quantities that follow from the draws, in the outcomes' original units. They stay as lazy as the run is."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from raysampler.contract.capabilities import check_kind
from raysampler.errors import InputError, suggest
from raysampler.models.areal.families import Rows
from raysampler.models.areal.settings import INTERCEPT, PRESENCE
from raysampler.models.areal.smearing import SMEARING
from raysampler.models.areal.transform import Transform
from raysampler.readers.ids import as_label, locate

_OF_ROWS = ("unit_weight", "unit_subject")


def area_means(run: xr.DataTree) -> xr.DataArray:
    """Draws of each area's mean, rate or probability: (chain, draw, time, area, outcome). Often this is just mu."""
    check_kind(run, "areal")
    settings = json.loads(run.attrs["settings"])
    needed = xr.Dataset({name: _stored(run, name) for name in mean_needs(settings)})
    return means_of(needed, run["constant_data"].to_dataset(), settings)


def mean_needs(settings: Mapping[str, Any]) -> list[str]:
    """The variables that `area_means` reads, under a run's stored settings."""
    needs = ["mu", "presence_mu"] if settings.get("zeros") else ["mu"]
    if settings["transform"] == "none":
        return needs
    if settings.get("back_transform") == "smearing":
        return [*needs, *SMEARING]
    spreads = {"sigma_unit": settings.get("unit"), "unit_beta": settings.get("unit_predictors")}
    return [*needs, "sigma_delta", *(name for name, has in spreads.items() if has)]


def means_of(posterior: xr.Dataset, constant: xr.Dataset, settings: Mapping[str, Any]) -> xr.DataArray:
    mu, family = posterior["mu"], settings.get("family", "normal")
    if family != "normal":
        return xr.apply_ufunc(np.exp if family == "poisson" else expit, mu, dask="allowed").rename("area_mean")
    means = mu.variable
    if settings["transform"] != "none":
        place = pd.Index(settings["outcomes"]).get_indexer(mu.indexes["outcome"])
        offsets = np.zeros(len(settings["outcomes"])) + settings.get("log_offset", 0)
        transform = Transform(settings["transform"], xr.Variable("outcome", offsets[place]))
        if settings.get("back_transform") == "smearing":
            means = transform.smeared_mean(means, *(posterior[name].variable.astype(float) for name in SMEARING))
        else:
            means = transform.mean(means, _unit_variance(posterior, constant, settings, place))
    if settings.get("zeros"):
        means = means * xr.apply_ufunc(expit, posterior["presence_mu"].variable, dask="allowed")
    return xr.DataArray(means.transpose(*mu.dims), mu.coords, name="area_mean")


def has_means(run: xr.DataTree) -> bool:
    """Whether the run kept all that `area_means` needs."""
    try:
        area_means(run)
    except InputError:
        return False
    return True


def presence(run: xr.DataTree) -> xr.DataArray:
    """Under `zeros`, draws of the chance that a unit is not zero: (chain, draw, time, area, outcome)."""
    return xr.apply_ufunc(expit, _stored(run, "presence_mu"), dask="allowed").rename("presence")


def change(run: xr.DataTree, start: int | str, end: int | str) -> xr.DataArray:
    """Draws of each area's mean at time `end` less that at `start`: (chain, draw, area, outcome)."""
    means = area_means(run)
    start, end = (time_of(run, time) for time in (start, end))
    return (means.sel(time=end, drop=True) - means.sel(time=start, drop=True)).rename("change")


def exceedance(run: xr.DataTree, threshold: float) -> xr.DataArray:
    """The probability that each area's mean, rate or probability is above `threshold`: (time, area, outcome)."""
    if not np.isfinite(threshold):
        raise InputError(f"threshold is {threshold}. Give a number, in the units of the areas' means.")
    return (area_means(run) > threshold).mean(("chain", "draw")).rename("exceedance")


def coefficients(run: xr.DataTree, presence: bool = False) -> xr.DataArray:
    """Draws of beta for one unit of each predictor as given, and of the intercept where all are 0.

    For counts, and for the `presence` of values other than zero, they are exponentiated, to ratios of risks or of odds.
    The slopes of any unit predictors follow, as "NAME (unit)".
    """
    beta, constant = _stored(run, "presence_beta" if presence else "beta"), run["constant_data"].to_dataset()
    slopes = beta / constant["predictor_scale"]
    own = slopes - (beta["predictor"] == INTERCEPT) * (slopes * constant["predictor_centre"]).sum("predictor")
    if "unit_beta" in run["posterior"].data_vars:
        within = (_stored(run, "unit_beta") / constant["unit_predictor_scale"]).rename(unit_predictor="predictor")
        labels = [f"{name} (unit)" for name in within["predictor"].to_numpy()]
        own = xr.concat([own, within.assign_coords(predictor=labels)], "predictor")
    own = own.transpose(*beta.dims).rename("coefficient")
    return xr.apply_ufunc(np.exp, own, dask="allowed") if presence or family_of(run) != "normal" else own


def totals(
    run: xr.DataTree, weights: Mapping[Any, float] | pd.Series, groups: Mapping[Any, Any] | pd.Series | None = None
) -> xr.DataArray:
    """Draws of the sum of weight times mean over each group of areas: (chain, draw, time, group, outcome).

    Both arguments are keyed by area. Without `groups`, the areas in `weights` form the one group "all".
    """
    from raysampler.models.areal.results.sums import weighted_sums  # chains need no Dask

    means = area_means(run)
    ids = [str(label) for label in means["area"].to_numpy()]
    weight = pd.to_numeric(by_area(weights, ids, "weights"), errors="coerce")
    group = pd.Series("all", weight.index) if groups is None else by_area(groups, ids, "groups").dropna()
    weight = weight.reindex(group.index).astype(float)
    if group.empty:
        raise InputError("There is no area to add up. Give `weights` and `groups` a value for at least one.")
    for area in group.index[~np.isfinite(weight)][:1]:
        raise InputError(f"Area '{ids[area]}' has no numeric weight. Give it one, or leave it out of the groups.")
    codes, labels = pd.factorize(group.map(as_label))
    member, factors = np.full((1, len(ids)), -1), np.zeros((len(ids), 1))
    member[0, group.index], factors[group.index, 0] = codes, weight
    sums = weighted_sums(means, factors, member, len(labels))
    return sums.assign_coords(group=pd.Index(list(labels), dtype=object)).rename("total")


def direct_estimates(run: xr.DataTree) -> xr.Dataset:
    """Each cell's own mean or rate `direct`, its standard error `direct_se` and its rows `units`, in original units."""
    constant = run["constant_data"].to_dataset()
    suffix = "_original" if "direct_original" in constant else ""
    return xr.Dataset(
        {name: constant[name + suffix] for name in ("direct", "direct_se")} | {"units": constant["units"]}
    )


def family_of(run: xr.DataTree) -> str:
    return json.loads(run.attrs["settings"]).get("family", "normal")


def time_of(run: xr.DataTree, time: int | str) -> Any:
    """The run's own label of a step, which is a whole number or text."""
    times = run["constant_data"]["time"].to_numpy().tolist()
    for label in times:
        if as_label(label) == as_label(np.asarray(time).item()):
            return label
    raise InputError(f"The run has no time {time!r}. Choose one of its steps, {times[0]} to {times[-1]}.")


def stored_rows(run: xr.DataTree) -> tuple[Rows, np.ndarray]:
    """The rows that were fitted, and a number for each one's area-step."""
    constant, y = run["constant_data"], run["observed_data"]["y"].to_numpy()
    area, step = (
        constant["unit_area"].to_numpy(),
        constant.indexes["time"].get_indexer(constant["unit_time"].to_numpy()),
    )
    size = constant["unit_size"].to_numpy() if "unit_size" in constant else np.broadcast_to(1.0, y.shape)
    weight, subject = (constant[name].to_numpy() if name in constant else None for name in _OF_ROWS)
    return Rows(area, step, y, size, weight, subject), step * constant.sizes["area"] + area


def measured_times(run: xr.DataTree, outcome: str | slice = slice(None)) -> np.ndarray:
    units = run["constant_data"]["units"].sel(outcome=outcome)
    return units["time"].to_numpy()[units.to_numpy().reshape(len(units), -1).any(axis=1)]


def precision_gain(mu: xr.DataArray, direct_se: xr.DataArray) -> pd.DataFrame:
    """By outcome, the medians of mu's posterior sd, of the direct standard errors and of their ratio."""
    direct, cells = direct_se.where(direct_se > 0), ["time", "area"]
    modelled = mu.std(("chain", "draw")).where(direct.notnull())
    gain = direct / modelled
    columns = {"n": gain.count(cells), "direct_se": direct.median(cells), "posterior_sd": modelled.median(cells)}
    columns |= {"gain": gain.median(cells), "share_more_precise": (gain > 1).sum(cells) / gain.count(cells)}
    return xr.Dataset(columns).to_dataframe().rename_axis("group")


def _unit_variance(
    posterior: xr.Dataset, constant: xr.Dataset, settings: Mapping[str, Any], place: np.ndarray
) -> xr.Variable:
    """Of a unit around mu, on the model's scale. `place` is each outcome's among all of the run's."""
    diagonal = {"outcome": xr.Variable("outcome", np.arange(len(place))), "outcome_bis": xr.Variable("outcome", place)}
    variance = posterior["sigma_delta"].variable.isel(diagonal).astype(float)
    if settings.get("unit"):
        region = posterior.indexes["region"].get_indexer(constant["area_region"].to_numpy())
        variance = variance + posterior["sigma_unit"].variable.isel(diagonal).isel(region=xr.Variable("area", region))
    if settings.get("unit_predictors"):
        slopes, moments = posterior["unit_beta"].variable, constant["unit_predictor_moments"].variable.compute()
        for k, h in np.ndindex(moments.shape[1:]):
            variance = variance + slopes.isel(unit_predictor=k) * slopes.isel(unit_predictor=h) * moments[:, k, h]
    return variance


def _stored(run: xr.DataTree, name: str) -> xr.DataArray:
    check_kind(run, "areal")
    if name.startswith(PRESENCE) and not json.loads(run.attrs["settings"]).get("zeros"):
        raise InputError("Only a run with zeros = true has a field of presence.")
    if name not in run["posterior"].data_vars:
        raise InputError(f"This needs '{name}', which the run did not keep. Sample again with it in `keep`.")
    return run["posterior"].to_dataset()[name]


def by_area(values: Mapping[Any, Any] | pd.Series, ids: list[str], name: str) -> pd.Series:
    series = pd.Series(values)
    labels = [as_label(key) for key in series.index]
    series = series.set_axis(locate(labels, ids))
    for row in np.flatnonzero(series.index < 0)[:1]:
        raise InputError(f"`{name}` has the area '{labels[row]}', which the run has not. {suggest(labels[row], ids)}")
    for row in np.flatnonzero(series.index.duplicated())[:1]:
        raise InputError(f"`{name}` has the area '{labels[row]}' twice. Give it once.")
    return series
