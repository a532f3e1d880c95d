"""What each proxy record contributes to a reconstruction."""

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.access import spaced_draws
from raysampler.models.barcast.calibrated.form import CalibratedForm
from raysampler.models.barcast.paper import PaperForm
from raysampler.models.barcast.scalars import SHARED

_DRAWS, _INFLUENCE_DRAWS = 1000, 40


def describe_records(form: PaperForm | CalibratedForm, posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """A row for each proxy. A weight is its coefficient when the regional mean is regressed on one year of them all."""
    design, series = form.design, form.design.series
    proxies = series[series.kind > 0]
    site, area = design.rank[proxies["at"]], design.sites.area_weight.to_numpy()[design.order]
    names = list(dict.fromkeys(name for name in (*SHARED, *form.needs) if name != "field"))
    draws = list(spaced_draws(posterior, names, _DRAWS))
    slopes, others = np.array([form.by_proxy(draw) for draw in draws]).swapaxes(0, 1)
    signals = slopes**2 * np.array([draw["sigma2"] / (1 - draw["alpha"] ** 2) for draw in draws])[:, None]
    weights = []
    for at in np.unique(np.linspace(0, len(draws) - 1, _INFLUENCE_DRAWS).astype(int)):
        root, total = form.in_one_year(draws[at])
        with_mean = (root.basis[site] @ (area @ root.basis) + (root.remainder * area)[site]) / area.sum()
        weights.append(np.linalg.solve(total, slopes[at] * with_mean))
    weight = np.mean(weights, axis=0)
    pull, years = np.abs(weight) * np.sqrt((signals + others).mean(axis=0)), design.years[design.records.year]
    lower, upper = np.quantile(slopes, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "record": proxies.site.to_numpy(),
        "proxy_type": np.array(design.types, object)[proxies.kind - 1],
        "first": pd.Series(years - design.span + 1).groupby(design.record).min()[proxies.index].to_numpy(),
        "last": pd.Series(years).groupby(design.record).max()[proxies.index].to_numpy(),
        "slope": slopes.mean(axis=0),
        "lower": lower,
        "upper": upper,
        "positive": (slopes > 0).mean(axis=0),
        "signal_share": (signals / (signals + others)).mean(axis=0),
        "weight": weight,
        "influence": pull / pull.sum(),
    }
    return pd.DataFrame(columns)
