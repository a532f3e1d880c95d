"""The field on a latitude and longitude grid, with the attributes of the CF conventions."""

from typing import Annotated

import numpy as np
import xarray as xr

from raysampler.analysis.figures.draws import estimate, opened, settings_of
from raysampler.errors import InputError

_EMPTIEST = 20  # cells for each site, beyond which scattered sites are not taken for a grid
_NO_GRID = "The sites lie on no regular grid. Fit with a key such as grid = { step = 5 }, or use `raysampler export`."


def field_grid(
    run: xr.DataTree,
    *,
    members: Annotated[int, "The draws in the ensemble."] = 20,
    level: Annotated[float, "The probability between `lower` and `upper`."] = 0.9,
    units: Annotated[str | None, "The instruments' units, such as K."] = None,
) -> xr.Dataset:
    """The field's mean, sd, quantiles and some draws on its grid, for a .nc file."""
    run = opened(run, "barcast", "field")
    sites = run["constant_data"].to_dataset()[["lon", "lat", "area_weight"]].to_dataframe().reset_index()
    sites = sites[sites.area_weight > 0].dropna()
    step = settings_of(run).get("grid", {}).get("step")
    axes = {"lat": _axis(sites.lat.to_numpy(), step), "lon": _axis(_eastward(sites.lon.to_numpy()), step)}
    if not len(sites) or np.prod([each[0].size for each in axes.values()]) > _EMPTIEST * len(sites):
        raise InputError(_NO_GRID)
    draws = run["posterior"].to_dataset()["field"].isel(site=sites.index.to_numpy())
    chains, length = draws.sizes["chain"], draws.sizes["draw"]
    if not 0 <= members <= chains * length:
        raise InputError(f"members is {members}, but must be from 0 to {chains * length}, the draws read.")
    chain, draw = np.divmod(np.linspace(0, chains * length - 1, members).round().astype(int), length)
    quantiles, (lat, row), (lon, column) = estimate(draws, level), *axes.values()

    def on_grid(values: xr.DataArray, name: str, *lead: str) -> xr.Variable:
        flat = values.transpose(*lead, "time", "site").to_numpy()
        cells = np.full((*flat.shape[:-1], lat.size, lon.size), np.nan, np.float32)
        cells[..., row, column] = flat
        return xr.Variable(
            (*lead, "time", "lat", "lon"), cells, {"long_name": name} | ({"units": units} if units else {})
        )

    variables = {
        "mean": on_grid(draws.mean(("chain", "draw")), "posterior mean of the field"),
        "sd": on_grid(draws.std(("chain", "draw")), "posterior standard deviation"),
        "lower": on_grid(quantiles["lower"], f"posterior {50 * (1 - level):g}% quantile"),
        "median": on_grid(quantiles["centre"], "posterior median"),
        "upper": on_grid(quantiles["upper"], f"posterior {50 * (1 + level):g}% quantile"),
    }
    coords = {
        "time": ("time", draws["time"].to_numpy().astype(np.int32), {"long_name": "calendar year"}),
        "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}),
        "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}),
    }
    if members:
        chosen = xr.concat([draws.isel(chain=c, draw=draw[chain == c], drop=True) for c in np.unique(chain)], "draw")
        variables["ensemble"] = on_grid(chosen.rename(draw="realization"), "posterior draws", "realization")
        coords["realization"] = ("realization", np.arange(members, dtype=np.int32), {"standard_name": "realization"})
    source = f"raysampler barcast, {settings_of(run).get('proxy_model', 'paper')} proxy model"
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.8", "title": "Field reconstruction", "source": source})


def _eastward(lon: np.ndarray) -> np.ndarray:
    """Longitudes that run on past 180 if the region crosses the date line."""
    return lon % 360 if lon.size and np.ptp(lon % 360) < np.ptp(lon) - 1e-6 else lon


def _axis(degrees: np.ndarray, step: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced coordinates that hold all of `degrees`, and the position of each."""
    distinct = np.unique(degrees.round(6))
    if distinct.size < 2:
        return distinct, np.zeros(degrees.size, int)
    step = step or np.diff(distinct).min()
    steps = (degrees - distinct[0]) / step
    if np.abs(steps - steps.round()).max() > 0.01 or steps.max() > _EMPTIEST * degrees.size:
        raise InputError(_NO_GRID)
    return (distinct[0] + step * np.arange(steps.round().max() + 1)).round(6), steps.round().astype(int)
