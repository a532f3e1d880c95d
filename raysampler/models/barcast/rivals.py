"""The simple reconstructions that validation scores beside the model: a composite, and principal components.

Both regress each instrument on something made from the proxies. Leave-one-out error over the years kept chooses the
composite's distance scale and the number of components, so neither sees a withheld value.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from raysampler.models.barcast.design import Design
from raysampler.spatial.distances import great_circle

RIVALS = ("composite", "pcr")
_SCALES = (100, 300, 700, 1500, 5000)  # km
_MOST_COMPONENTS = 15
_FEWEST_YEARS = 10


def with_rivals(withheld: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Add each rival's prediction and sd, from the `design` of the data kept. Where it has none, the baseline's."""
    records, series = design.records, design.series
    table = np.full((records.years, len(series)), np.nan)
    for back in range(design.span.max()):
        rows = design.span > back
        table[records.year[rows] - back, design.record[rows]] = records.value[rows]
    is_proxy, places = series.kind.to_numpy() > 0, series[["lon", "lat"]].to_numpy()
    instruments, proxies = table[:, ~is_proxy], pd.DataFrame(table[:, is_proxy])
    overlap = proxies[np.isfinite(instruments).any(axis=1)]
    scaled = (proxies - overlap.mean()) / overlap.std().where((overlap.count() >= _FEWEST_YEARS) & (overlap.std() > 0))
    present, filled = scaled.notna().to_numpy(), scaled.fillna(0.0).to_numpy()
    distances = great_circle(places[is_proxy], places[~is_proxy])

    def composite(scale: float) -> np.ndarray:
        weights = np.exp(-distances / scale)
        with np.errstate(invalid="ignore"):
            return (filled @ weights / (present @ weights)).T[:, :, None]

    counts = present[overlap.index].sum(axis=1)
    calibration = overlap.index[counts >= counts.max() / 2]
    scores = filled @ np.linalg.svd(filled[calibration], full_matrices=False)[2][:_MOST_COMPONENTS].T
    scores[~present.any(axis=1)] = np.nan
    for_components = np.where(np.isin(np.arange(records.years), calibration)[:, None], instruments, np.nan)
    most = min(scores.shape[1], max(len(calibration) // 3, 1))
    fits = (
        _best(instruments, map(composite, _SCALES)),
        _best(for_components, ([scores[:, :count]] * instruments.shape[1] for count in range(1, most + 1))),
    )
    year, column = withheld.year - design.years[0], pd.Index(series.site[~is_proxy]).get_indexer(withheld.site)
    for name, fit in zip(RIVALS, fits, strict=True):
        mean, sd = np.where(column >= 0, fit[:, year, column], np.nan)
        withheld[name] = np.where(np.isfinite(mean), mean, withheld.baseline)
        withheld[f"{name}_sd"] = np.where(np.isfinite(mean), sd, withheld.baseline_sd)
    return withheld


def _best(instruments: np.ndarray, candidates: Iterable[Iterable[np.ndarray]]) -> np.ndarray:
    """The best candidate's means and sds, as (2, year, instrument). Each has (year, predictor) by instrument."""
    fits = [[_regress(*pair) for pair in zip(instruments.T, each, strict=True)] for each in candidates]
    best = min(fits, key=lambda fit: sum(error for _, error in fit))
    return np.stack([forecast for forecast, _ in best], axis=-1)


def _regress(values: np.ndarray, predictors: np.ndarray) -> tuple[np.ndarray, float]:
    """Predictive means and sds for all years, and the leave-one-out squared error; the mean's, if years are too few."""
    design = np.column_stack([np.ones(len(values)), predictors])
    known = np.isfinite(values) & np.isfinite(design).all(axis=1)
    x, y = design[known], values[known]
    if len(y) < max(_FEWEST_YEARS, 2 * x.shape[1]):
        return np.full((2, len(values)), np.nan), float(y.var() * len(y)) if len(y) else 0.0
    solve = np.linalg.pinv(x)
    residuals, leverage = y - x @ (solve @ y), ((design @ solve) ** 2).sum(axis=1)
    sd = np.sqrt(residuals @ residuals / (len(y) - x.shape[1]) * (1 + leverage))
    return np.array([design @ (solve @ y), sd]), float(((residuals / np.maximum(1 - leverage[known], 1e-6)) ** 2).sum())
