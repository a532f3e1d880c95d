"""What is known of the support apart from the polls: past results, and fundamentals."""

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.polls.data.arrays import Anchors
from raysampler.models.polls.data.shares import check_results, refuse, results_of, with_remainder
from raysampler.models.polls.settings import PollsSettings
from raysampler.readers import Table, read_table
from raysampler.readers.ids import counted

EXACT_SD = 1e-5  # of a known result: far below its rounding, and far above that of the filters' arithmetic
_NARROWEST = 0.2  # points: fundamentals' sds that are all below this are fractions


def read_known(settings: PollsSettings) -> Table:
    table = read_table(settings.known, "known", settings.reading, settings.results)
    return table.renamed({"date": [settings.dates[1]]})


def known_in_window(table: Table, settings: PollsSettings, days: np.ndarray) -> Table:
    dates = table.dates("date")
    if (dates < days[0]).all():
        cure = f"Set start = {dates.max()}, or remove `known`."
        raise InputError(f"{table.origin} has no result from start ({days[0]}) on. {cure}")
    last = min(days[-1], np.datetime64(settings.as_of)) if settings.as_of else days[-1]
    if (outside := (dates < days[0]) | (dates > last)).any():
        table.note(f"left out {counted(outside.sum(), 'result')} dated outside {days[0]} to {last}")
    return table.take(~outside)


def known_results(
    table: Table, settings: PollsSettings, day: np.ndarray, series: np.ndarray, units: int, typical: np.ndarray
) -> Anchors:
    whole, results = _whole(settings), results_of(table, settings.results)
    for name, values in zip(settings.results, results.T, strict=True):
        if np.isnan(values).any():
            raise table.error(int(np.isnan(values).argmax()), f"'{name}' has no value. Give 0 if it did not stand.")
    check_results(table, settings, whole)
    _check_scale(table, results, settings.results[0], whole)
    if (twice := pd.DataFrame({"day": day, "series": series}).duplicated()).any():
        raise table.error(int(twice.argmax()), "this date and unit have a result already. Keep one of them.")
    if (implied := (series == units) & (np.bincount(day)[day] > units)).any():
        raise table.error(int(implied.argmax()), "the nation's result follows from those of all units. Remove it.")
    exact = np.ones(len(table), bool)
    if settings.parties:  # in proportion to `typical`, so that every direction is pinned alike
        return Anchors(day, series, with_remainder(results / whole), np.outer(exact, 4 * typical * EXACT_SD**2), exact)
    share = results[:, 0] / (results.sum(1) if settings.opponent else whole)
    return Anchors(day, series, share, np.full(len(table), EXACT_SD**2), exact)


def fundamentals(table: Table, settings: PollsSettings, day: int) -> Anchors:
    """From the units' table. A unit or party with no value has no such prior, and nor has the last party."""
    whole, names, sd_names = _whole(settings), settings.fundamentals or (), settings.fundamentals_sd or ()
    means = results_of(table, names)
    sds = np.broadcast_to(results_of(table, sd_names), means.shape)
    for position, name in enumerate(names):
        mean, sd, sd_name = means[:, position], sds[:, position], sd_names[position % len(sd_names)]
        refuse(table, (mean < 0) | (mean > whole), name, f"is outside 0 to {whole:g}, the polls' scale. Correct it.")
        refuse(table, ~np.isnan(mean) & ~(sd > 0), sd_name, f"must be above 0 wherever '{name}' is given.")
        refuse(table, sd >= whole / 2, sd_name, f"is too wide for a share of 0 to {whole:g}. Use the polls' scale.")
    given = ~np.isnan(means).all(1)
    if not given.any():
        raise InputError(f"{table.origin}: '{names[0]}' is empty. Fill it in, or remove `fundamentals`.")
    _check_scale(table, means, names[0], whole)
    if whole > 1 and np.nanmax(sds) < _NARROWEST:
        raise InputError(
            f"{table.origin}: '{sd_names[0]}' is under {_NARROWEST} throughout, but the polls are in percent. Give "
            "it in percentage points; an exact result belongs in `known`."
        )
    share, variance = means[given] / whole, np.where(np.isnan(means), np.nan, (sds / whole) ** 2)[given]
    if settings.parties:
        share, variance = (np.pad(part, ((0, 0), (0, 1)), constant_values=np.nan) for part in (share, variance))
    else:
        share, variance = share[:, 0], variance[:, 0]
    return Anchors(np.full(given.sum(), day), given.nonzero()[0], share, variance, np.zeros(given.sum(), bool))


def joined(parts: list[Anchors], parties: int) -> Anchors:
    """In an order that does not depend on the tables' own."""
    values = np.zeros((0, parties) if parties else 0)
    none = Anchors(np.zeros(0, int), np.zeros(0, int), values, values, np.zeros(0, bool))
    anchors = Anchors(*map(np.concatenate, zip(none, *parts, strict=True)))
    order = np.lexsort((anchors.exact, anchors.series, anchors.day))
    return Anchors(*(column[order] for column in anchors))


def _whole(settings: PollsSettings) -> float:
    return 100.0 if settings.shares == "percent" else 1.0


def _check_scale(table: Table, values: np.ndarray, column: str, whole: float) -> None:
    if whole > 1 and 0 < np.nanmax(values) < 1 and (values.shape[1] > 1 or np.nanmax(values) > 0.2):
        raise InputError(
            f"{table.origin}: '{column}' is below 1 throughout, but the polls are in percent. Give percentages here "
            "too, or fractions in both."
        )
