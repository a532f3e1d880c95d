"""Quantities computed from the draws of the field. A series is a DataArray of (chain, draw, time)."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from raysampler.errors import InputError, suggest
from raysampler.models.barcast.places import eastward

_DRAWS = ("chain", "draw")


def regional_mean(
    run: xr.DataTree,
    *,
    lon: tuple[float, float] | None = None,
    lat: tuple[float, float] | None = None,
    sites: Sequence[str] | Mapping[str, float] | None = None,
) -> xr.DataArray:
    """Draws of the area-weighted mean of the field, read a chunk at a time.

    The region is the box `lon` (west, east) by `lat` (south, north). It is averaged over the grid's cells, or with no
    grid over the instrumental and target sites, weighted by the cosine of latitude. `sites` names other sites to
    average instead, or maps them to their areas.
    """
    if "field" not in run["posterior"]:
        raise InputError("This run did not store the field. Run it again with `field` among the variables kept.")
    where = run["constant_data"].to_dataset()[["lon", "lat", "area_weight"]].to_dataframe()
    weights = where.area_weight
    if sites is not None:
        names = [sites] if isinstance(sites, str) else list(sites)
        for name in (name for name in names if name not in where.index):
            raise InputError(f"The run has no site '{name}'. {suggest(str(name), where.index)}")
        areas = where.index.map(sites) if isinstance(sites, Mapping) else np.cos(np.radians(where.lat.fillna(0)))
        weights = where.assign(area=areas).area.where(where.index.isin(names), 0.0)
        if not (weights >= 0).all():
            raise InputError("The areas in `sites` must be positive numbers.")
    if lon is not None:
        weights = weights * ((where.lon - lon[0] + 1e-9) % 360 <= eastward(*lon) + 2e-9)
    if lat is not None:
        weights = weights * where.lat.between(*lat)
    if not weights.sum() > 0:
        raise InputError("No site of the mean lies in that region. Widen it, name `sites`, or fit with a grid.")
    inside = np.flatnonzero(weights)
    shares = xr.DataArray(weights.to_numpy()[inside] / weights.sum(), dims="site")
    field = run["posterior"]["field"].isel(site=inside)
    return (field * shares).sum("site", skipna=False).compute().rename("regional_mean")


def running_mean(series: xr.DataArray, years: int) -> xr.DataArray:
    """Each draw's centred mean over `years`, for the years whose whole window was fitted."""
    if not 1 <= years <= series.sizes["time"]:
        raise InputError(f"A running mean needs from 1 to {series.sizes['time']} years, not {years}.")
    complete = slice(years // 2, series.sizes["time"] - (years - 1) // 2)
    return series.rolling(time=years, center=True).mean().isel(time=complete)


def decade_means(series: xr.DataArray) -> xr.DataArray:
    """Each draw's mean over each whole decade fitted, labelled by its first year: 1600 is 1600 to 1609."""
    means = running_mean(series, min(10, series.sizes["time"]))
    means = means.assign_coords(time=means["time"] - 5)
    if series.sizes["time"] < 10 or not (whole := (means["time"] % 10 == 0).to_numpy()).any():
        raise InputError("The years fitted hold no whole decade, such as 1900 to 1909.")
    return means.isel(time=whole)


def bands(series: xr.DataArray, level: float = 0.9) -> xr.Dataset:
    """The mean with two bands: `lower` to `upper` holds `level` of each year's draws, and `simultaneous_lower` to
    `simultaneous_upper` holds `level` of whole paths."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, such as 0.9.")
    series = series.compute()
    mean, sd = series.mean(_DRAWS), series.std(_DRAWS)
    lower, upper = (series.quantile(p, _DRAWS).drop_vars("quantile") for p in ((1 - level) / 2, (1 + level) / 2))
    reach = sd * (abs(series - mean) / sd).max("time").quantile(level, _DRAWS, method="higher").drop_vars("quantile")
    whole = {
        "simultaneous_lower": np.minimum(mean - reach, lower),
        "simultaneous_upper": np.maximum(mean + reach, upper),
    }
    return xr.Dataset({"mean": mean, "sd": sd, "lower": lower, "upper": upper, **whole}, attrs={"level": level})


def extremes(series: xr.DataArray) -> xr.Dataset:
    """Each year's probability of being the `warmest` (highest) and the `coldest` of the series."""
    warmest, coldest = series == series.max("time"), series == series.min("time")
    return xr.Dataset({"warmest": warmest.mean(_DRAWS), "coldest": coldest.mean(_DRAWS)}).compute()
