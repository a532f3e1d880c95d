"""Result tables of a reconstruction."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.errors import InputError
from raysampler.models.barcast.derived import bands, decade_means, extremes, regional_mean, running_mean
from raysampler.models.barcast.scalars import SHARED

Longitudes = Annotated[tuple[float, float] | None, "The region's west and east edges."]
Latitudes = Annotated[tuple[float, float] | None, "The region's south and north edges."]
Sites = Annotated[list[str] | None, "The sites to average, in place of the grid or the instruments."]
Smooth = Annotated[int, "The years in a running mean of each draw."]


def regional_table(
    run: xr.DataTree,
    *,
    lon: Longitudes = None,
    lat: Latitudes = None,
    sites: Sites = None,
    smooth: Smooth = 1,
    level: Annotated[float, "The probability that a band holds."] = 0.9,
) -> pd.DataFrame:
    """The regional mean by year, with a band for each year and one for the whole path."""
    series = running_mean(regional_mean(run, lon=lon, lat=lat, sites=sites), smooth)
    return bands(series, level).to_dataframe().reset_index()


def extremes_table(
    run: xr.DataTree,
    *,
    lon: Longitudes = None,
    lat: Latitudes = None,
    sites: Sites = None,
    smooth: Smooth = 1,
    decades: Annotated[bool, "Compare whole decades, named by their first year."] = False,
) -> pd.DataFrame:
    """Each year's or decade's probability of having the warmest and the coldest regional mean."""
    if decades and smooth != 1:
        raise InputError("Give decades or smooth, not both.")
    series = regional_mean(run, lon=lon, lat=lat, sites=sites)
    series = decade_means(series) if decades else running_mean(series, smooth)
    table = extremes(series).assign(mean=series.mean(("chain", "draw"))).to_dataframe().reset_index()
    return table.assign(rank=table["mean"].rank(method="min").astype(int))


def headline(run: xr.DataTree) -> pd.DataFrame:
    """The shared scalars, the first types' slopes or climate shares, and the regional mean at its extremes, if kept."""
    posterior = run["posterior"]
    draws = {name: posterior[name] for name in SHARED if name in posterior}
    by_type = "climate_share" if settings_of(run).get("proxy_model") == "calibrated" else "beta1"
    for name in posterior["proxy_type"].to_numpy()[:2] if by_type in posterior else ():
        draws[f"{by_type}[{name}]"] = posterior[by_type].sel(proxy_type=name)
    if "field" in posterior:
        series = regional_mean(run)
        mean = series.mean(("chain", "draw")).to_series()
        for word, year in ("lowest", int(mean.idxmin())), ("highest", int(mean.idxmax())):
            draws[f"regional mean in {year}, the {word}"] = series.sel(time=year)
        draws["regional mean over all years"] = series.mean("time")
    values = {name: each.to_numpy() for name, each in draws.items()}
    rows = [(name, x.mean(), x.std(), *np.quantile(x, [0.05, 0.95])) for name, x in values.items()]
    return pd.DataFrame(rows, columns=["quantity", "mean", "sd", "q5", "q95"])
