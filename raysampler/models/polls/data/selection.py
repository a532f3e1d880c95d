"""Which rows of the polls count, and the days that are fitted."""

import datetime

import numpy as np

from raysampler.errors import InputError
from raysampler.models.polls.data.shares import results_of
from raysampler.models.polls.data.sizes import sample_sizes
from raysampler.models.polls.settings import PollsSettings
from raysampler.readers import Table
from raysampler.readers.ids import counted, listed, locate

LONGEST_SILENCE = 3 * 365  # days with no poll, beyond which a year is taken to be mistyped
SUSPECT_SILENCE = 300  # the same for a poll that alone would stretch an unstated window
LONGEST_PERIOD = 300


def periods(table: Table, settings: PollsSettings) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first and last day. Where it gives one of them, that is both."""
    first, last = (table.dates(name, missing=True) for name in settings.dates)
    return np.where(np.isnat(first), last, first), np.where(np.isnat(last), first, last)


def release_days(table: Table, settings: PollsSettings) -> np.ndarray:
    """When each poll could first be known: never before its last day."""
    last = periods(table, settings)[1]
    return np.fmax(last, table.dates(settings.published, missing=True)) if settings.published else last


def ranks(table: Table, settings: PollsSettings) -> np.ndarray:
    """Each row's place in `prefer`, negative if it has none."""
    codes, labels = table.factor(str(settings.population), missing=True)
    return np.append(locate(labels, settings.prefer or ()), locate([""], settings.prefer or ()))[codes]


def usable_polls(table: Table, settings: PollsSettings) -> tuple[Table, dict[str, int]]:
    """Drop the rows that are outside the window, of another population or incomplete, and count them by reason."""
    dropped = {}

    def without(rows: np.ndarray, reason: str) -> Table:
        if rows.any():
            dropped[reason] = int(rows.sum())
        return table.take(~rows)

    if settings.population:
        _check_preferences(table, settings)
    table = without(np.isnat(periods(table, settings)[1]), f"with no '{settings.dates[1]}'")
    if settings.start:
        table = without(periods(table, settings)[1] < np.datetime64(settings.start), f"before start ({settings.start})")
    if settings.end:
        table = without(periods(table, settings)[1] > np.datetime64(settings.end), f"after end ({settings.end})")
    if day := settings.as_of:
        table = without(release_days(table, settings) > np.datetime64(day), f"after as_of ({day})")
    if settings.population:
        others = ranks(table, settings) < 0
        values = listed(np.unique(table.labels(settings.population, missing=True)[others]), 3)
        table = without(others, f"whose '{settings.population}' is not in `prefer` ({values})")
    if settings.parties:
        table = without(np.isnan(results_of(table, settings.parties)).all(1), "with no party's share")
    for name in [*(() if settings.parties else settings.results), *filter(None, [settings.standard_error])]:
        table = without(np.isnan(table.numbers(name, missing=True)), f"with no '{name}'")
    if not (settings.standard_error or _fills_sizes(settings)):
        if (unsized := np.isnan(sample_sizes(table, settings.n))).any():
            table.note(f"`default_n` would keep the polls with no '{settings.n}'")
        table = without(unsized, f"with no '{settings.n}'")
    if not len(table):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items()) or "it has no rows"
        raise InputError(f"{table.origin} leaves no poll to fit: {reasons}. Check the file, start, end and as_of.")
    _check_periods(table, settings)
    return table, dropped


def _fills_sizes(settings: PollsSettings) -> bool:
    """Release 0.2.0 dropped polls with no sample size, and a run file that it could read keeps its posterior."""
    keys = (settings.default_n, settings.population, settings.fundamentals, settings.published, settings.parties)
    return any(keys) or settings.known is not None or settings.units is None or not isinstance(settings.date, str)


def _check_preferences(table: Table, settings: PollsSettings) -> None:
    found, prefer = table.factor(str(settings.population), missing=True)[1], np.array(settings.prefer or (), object)
    absent = prefer[(locate(prefer, found) < 0) & (prefer != "")]
    if len(absent) == len(prefer):
        raise InputError(
            f"{table.origin}: '{settings.population}' holds {listed(found, 12)}. List those that count under "
            "`prefer`, the best first."
        )
    if len(absent):
        table.note(f"no row's '{settings.population}' is {listed(absent)}, listed in `prefer`")


def _check_periods(table: Table, settings: PollsSettings) -> None:
    first, last = periods(table, settings)
    length = (last - first).astype(np.int64)
    for wrong, problem in ((length < 0, "ends before it starts"), (length > LONGEST_PERIOD, "is too long for a poll")):
        if wrong.any():
            row = int(wrong.argmax())
            raise table.error(row, f"the field period {first[row]} to {last[row]} {problem}. Correct its dates.")
    if halves := int(np.logical_xor(*(np.isnat(table.dates(name, missing=True)) for name in settings.dates)).sum()):
        table.note(f"{counted(halves, 'row')} with only one of the two dates read as polled on that day")


def window(table: Table, settings: PollsSettings, known: np.ndarray) -> tuple[datetime.date, datetime.date]:
    """An unstated start goes back to the latest of the `known` days before the polls."""
    begins, dates = periods(table, settings)
    first, last, earlier = begins.min().item(), dates.max().item(), known[known <= begins.min()]
    start, end = settings.start or (earlier.max().item() if earlier.size else first), settings.end or last
    longest = LONGEST_SILENCE * (2 if known.size or settings.as_of else 1)  # either may span a parliament
    for key, day, gap in (("start", start, first - start), ("end", end, end - last)):
        if gap.days > longest:
            cure = "Correct its year." if getattr(settings, key) else "Correct the year in `known`, or state `start`."
            raise InputError(f"model.{key} ({day}) is {gap.days:,} days from the nearest poll. {cure}")
    order = np.argsort(dates, kind="stable")
    gaps = np.diff(dates[order]).astype(np.int64)
    if gaps.size:
        cut = int(gaps.argmax())
        early = cut < gaps.size / 2
        key, row, strays = ("start", order[cut], cut + 1) if early else ("end", order[cut + 1], gaps.size - cut)
        suspect = gaps[cut] > SUSPECT_SILENCE and strays <= len(dates) / 20
        if getattr(settings, key) is None and (suspect or gaps[cut] > LONGEST_SILENCE):
            text = f"{dates[row]} is {gaps[cut]:,} days from the other polls. Correct its year, or state `{key}`."
            raise table.error(row, text)
    return start, end
