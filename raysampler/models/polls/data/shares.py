"""Results: their scale, whether they are possible, and their sampling variances."""

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.polls.settings import PollsSettings
from raysampler.readers import Table
from raysampler.readers.ids import counted

NEARBY = 9  # polls of one series, around a poll, that say what its share should be
SMALLEST_SHARE = 0.005  # for a variance: a share of 0 may be rounded from this
_SMALLEST_TYPICAL = 0.01
_NEVER_ZERO = 0.1  # no sample finds nobody for a side with this share
_SELDOM_ZERO, _NEVER_MISSED = 0.04, 20  # nor for a party with this share, if it should hold this many of its voters


def refuse(table: Table, wrong: np.ndarray, column: str, text: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(row, f"'{column}' ({table.numbers(column, missing=True)[row]:g}) {text}")


def results_of(table: Table, columns: list[str] | tuple[str, ...]) -> np.ndarray:
    return np.column_stack([table.numbers(name, missing=True) for name in columns])


def detect_scale(table: Table, settings: PollsSettings) -> str:
    """Percent or fraction, from what the file says, or else from values that allow only one of them."""
    names, results = settings.results, results_of(table, settings.results)
    signs = (table.cells[table.position(name)].astype(str).str.contains("%").any() for name in names)
    if any(signs) or any("%" in table.name(name) + table.unit(name) for name in names):
        table.note("results are read as percentages, as the file marks them so")
        return "percent"
    largest = np.nanmax(results, axis=1)
    percent = bool(np.median(largest) > 1)
    kind = "percentages" if percent else "fractions"
    if (odd := (largest > 0) & (largest <= 1) if percent else largest > 1).any():
        column = names[int(np.nanargmax(results[odd.argmax()]))]
        refuse(table, odd, column, f'but most polls give {kind}. Correct it, or set shares = "percent".')
    table.note(f"results are read as {kind}, as {'they exceed' if percent else 'none exceeds'} 1 (`shares` overrides)")
    return "percent" if percent else "fraction"


def check_results(table: Table, settings: PollsSettings, whole: float) -> None:
    results = results_of(table, settings.results)
    for name, values in zip(settings.results, results.T, strict=True):
        refuse(table, (values < 0) | (values > whole), name, f"is outside 0 to {whole:g}. Correct it.")
    total = np.nansum(results, axis=1) / whole
    if settings.opponent:
        text = f"and '{settings.opponent}' must add up to more than 0 and at most {whole:g}. Correct them."
        refuse(table, (total == 0) | (total > 1.02), settings.results[0], text)  # 2% for rounding
    elif (wrong := total > 1.01 + 0.005 * len(settings.parties)).any():
        row = int(wrong.argmax())
        raise table.error(row, f"the parties add up to {whole * total[row]:g}, above {whole:g}. Correct them.")


def two_sides(
    table: Table, rows: pd.DataFrame, settings: PollsSettings, results: np.ndarray, whole: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each poll's share on the 0-1 scale, and its sampling variance, which is 0 for a share of 0 or 1."""
    counted_in = results.sum(1) if settings.opponent else np.full(len(rows), whole)
    share, size = results[:, 0] / counted_in, rows["size"].to_numpy()
    if settings.standard_error:
        text = f"must be above 0 and below {whole / 2:g}, on the scale of '{settings.support}'. Correct it."
        refuse(table, (size <= 0) | (size >= whole / 2), settings.standard_error, text)
        return share, (size / whole) ** 2
    return share, share * (1 - share) / (size * counted_in / whole)


def edge_variances(table: Table, series: np.ndarray, share: np.ndarray, sizes: np.ndarray, column: str) -> np.ndarray:
    """For polls in order of time: the variance that one with a share of 0 or 1 takes from those around it."""
    edge, distance = (share == 0) | (share == 1), np.minimum(share, 1 - share)
    text = "makes a share of exactly 0 or 1, unlike the polls around it. Correct it, or leave it empty."
    few = np.bincount(series)[series] < 3  # too few to outvote one
    usual = np.where(few, np.median(distance), _nearby(series, distance[:, None], "median")[:, 0])
    refuse(table, edge & (usual >= _NEVER_ZERO), column, text)
    table.note(f"the variance of {counted(edge.sum(), 'poll')} with a share of 0 or 1 is that of nearby polls' share")
    expected = np.maximum(_nearby(series, distance[:, None], "mean")[:, 0], SMALLEST_SHARE)
    return expected * (1 - expected) / sizes


def several_parties(
    table: Table, series: np.ndarray, shares: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `share` and `variance` of PollRows, from the named parties' shares in order of time.

    A variance is taken at the mean of nearby polls. At the poll's own share, a low reading would count for more than
    a high one, and a zero would be exact.
    """
    usual = _nearby(series, shares, "median")
    large = (usual >= _NEVER_ZERO) | (usual >= _SELDOM_ZERO) & (usual * sizes[:, None] >= _NEVER_MISSED)
    if (gaps := (shares == 0) & large & (np.nansum(shares, axis=1) > 0)[:, None]).any():
        table.note(f"{counted(gaps.sum(), 'zero')} read as not reported, as nearby polls give that party far more")
        shares = np.where(gaps, np.nan, shares)
    if over := int((np.nansum(shares, axis=1) > 1 + 1e-9).sum()):
        table.note(f"scaled down {counted(over, 'poll')} whose rounded shares add up to more than the whole")
    shares = with_remainder(shares)
    expected = with_remainder(np.where(np.isnan(shares[:, :-1]), np.nan, _nearby(series, shares[:, :-1], "mean")))
    return shares, np.maximum(expected, SMALLEST_SHARE) / sizes[:, None]


def marginal_variances(variance: np.ndarray) -> np.ndarray:
    """Each party's own variance, from the `variance` of PollRows."""
    return variance * (1 - variance / np.nansum(variance, axis=1, keepdims=True))


def with_remainder(named: np.ndarray) -> np.ndarray:
    total = np.nansum(named, axis=1, keepdims=True)
    return np.hstack([named / np.maximum(total, 1), np.maximum(1 - total, 0)])


def typical_shares(shares: np.ndarray, settings: PollsSettings, origin: str) -> np.ndarray:
    for name, values in zip(settings.parties, shares.T, strict=False):
        if np.isnan(values).all():
            raise InputError(f"{origin}: no poll that is fitted reports '{name}'. Remove it from `support`.")
    if settings.priors.typical:
        return with_remainder(np.array([settings.priors.typical]))[0]
    typical = np.maximum(with_remainder(np.nanmean(shares[:, :-1], axis=0)[None])[0], _SMALLEST_TYPICAL)
    return typical / typical.sum()


def _nearby(series: np.ndarray, values: np.ndarray, statistic: str) -> np.ndarray:
    windows = pd.DataFrame(values).groupby(series).rolling(NEARBY, center=True, min_periods=1)
    return windows.agg(statistic).droplevel(0).sort_index().to_numpy()
