"""Result tables of a reconstruction."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.models.barcast.derived import bands, extremes, regional_mean, running_mean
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
    run: xr.DataTree, *, lon: Longitudes = None, lat: Latitudes = None, sites: Sites = None, smooth: Smooth = 1
) -> pd.DataFrame:
    """Each year's probability of having the warmest and the coldest regional mean."""
    return (
        extremes(running_mean(regional_mean(run, lon=lon, lat=lat, sites=sites), smooth)).to_dataframe().reset_index()
    )


def headline(run: xr.DataTree) -> pd.DataFrame:
    """The shared scalars, the first slopes, and the regional mean at its extremes, as far as they were kept."""
    posterior = run["posterior"]
    draws = {name: posterior[name] for name in SHARED if name in posterior}
    for name in posterior["proxy_type"].to_numpy()[:2] if "beta1" in posterior else ():
        draws[f"beta1[{name}]"] = posterior["beta1"].sel(proxy_type=name)
    if "field" in posterior:
        series = regional_mean(run)
        mean = series.mean(("chain", "draw")).to_series()
        for word, year in ("lowest", int(mean.idxmin())), ("highest", int(mean.idxmax())):
            draws[f"regional mean in {year}, the {word}"] = series.sel(time=year)
        draws["regional mean over all years"] = series.mean("time")
    values = {name: each.to_numpy() for name, each in draws.items()}
    rows = [(name, x.mean(), x.std(), *np.quantile(x, [0.05, 0.95])) for name, x in values.items()]
    return pd.DataFrame(rows, columns=["quantity", "mean", "sd", "q5", "q95"])
