"""The tables of polls and units, checked and turned into arrays."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.polls.priors import with_defaults
from raysampler.models.polls.settings import PollsSettings
from raysampler.models.polls.space import distances
from raysampler.readers import Table, id_order, match_ids, read_table
from raysampler.readers.ids import UNKNOWN, counted, listed, locate

LONGEST_SILENCE = 3 * 365  # days with no poll, beyond which a year is taken to be mistyped
SUSPECT_SILENCE = 300  # the same for a poll that alone would stretch an unstated window
UNNAMED = "(unnamed)"


class Units(NamedTuple):
    labels: np.ndarray
    weight: np.ndarray  # sums to 1
    seats: np.ndarray | None
    points: np.ndarray  # (unit, column of the space)
    distance: np.ndarray  # all zero when there is no space


class PollRows(NamedTuple):
    """The polls that are fitted, in order of day and series. The series are the units and then the nation."""

    day: np.ndarray
    series: np.ndarray
    pollster: np.ndarray
    share: np.ndarray
    variance: np.ndarray


class PollsData(NamedTuple):
    units: Units
    polls: PollRows
    days: np.ndarray
    series: np.ndarray
    pollsters: np.ndarray  # empty when there are no house effects
    dropped: dict[str, int]
    notes: list[str]


def load_data(settings: PollsSettings) -> tuple[PollsData, PollsSettings, dict[str, pd.DataFrame]]:
    """The arrays, the settings with every default written out, and clean tables that give the same arrays."""
    unit_table = read_table(settings.units, "units", settings.reading, [settings.unit, *settings.space])
    units, clean_units = _read_units(unit_table, settings)
    series = units.labels
    if settings.national is not None:
        if locate([settings.national], series)[0] != UNKNOWN:
            raise InputError(f"{unit_table.origin} lists '{settings.national}', the `national` label. Remove that row.")
        series = np.append(series, settings.national)

    measures = [name for name in (settings.support, settings.opponent, settings.standard_error or settings.n) if name]
    table = read_table(settings.polls, "polls", settings.reading, [settings.unit, settings.date, *measures])
    table, dropped = _usable_polls(table, settings, measures)
    dates = table.dates(settings.date)
    start, end = _window(table, dates, settings)
    hint = "" if settings.national else " (for national polls, set `national`)"
    polled = match_ids(table, settings.unit, series, unit_table.origin + hint)
    shares = settings.shares or _detect_shares(table, settings)
    share, variance = _shares(table, settings, 100.0 if shares == "percent" else 1.0)
    column = settings.pollster or "pollster"
    house_effects = settings.house_effects and (settings.pollster is not None or table.has(column))
    pollster, pollsters = _pollsters(table, column) if house_effects else (np.zeros(len(table), int), series[:0])

    order = np.lexsort((variance, share, pollster, polled, dates))
    day = (dates - np.datetime64(start)).astype(np.int64)
    polls = PollRows(*(values[order] for values in (day, polled, pollster, share, variance)))
    clean = {settings.unit: series[polled], settings.date: dates} | {name: table.numbers(name) for name in measures}
    if house_effects:
        clean[column] = pollsters[pollster]

    notes = [*unit_table.notes, *table.notes]
    if settings.house_effects and not house_effects:
        notes.append("No house effects: the polls have no 'pollster' column.")
    if repeats := int(pd.DataFrame(clean).duplicated().sum()):
        notes.append(f"Kept {counted(repeats, 'poll')} with the same unit, date, size and result as another.")
    twins = units.labels[(units.distance == 0).sum(1) > 1]
    if settings.kernel != "none" and twins.size:
        notes.append(f"Units at one point of the space move in parallel: {listed(twins)}.")

    days = np.arange(np.datetime64(start), np.datetime64(end) + np.timedelta64(1, "D"))
    found = {"start": start, "end": end, "shares": shares, "house_effects": house_effects}
    resolved = with_defaults(settings, units.distance).model_copy(update=found)
    tables = {"polls": pd.DataFrame(clean).iloc[order].reset_index(drop=True), "units": clean_units}
    return PollsData(units, polls, days, series, pollsters, dropped, notes), resolved, tables


def _read_units(table: Table, settings: PollsSettings) -> tuple[Units, pd.DataFrame]:
    if not len(table):
        raise InputError(f"{table.origin} has no rows. List one unit a row.")
    codes, labels = table.factor(settings.unit, sort=True)
    if len(labels) < len(table):
        row = int(pd.Series(codes).duplicated().argmax())
        raise table.error(row, f"{settings.unit} '{labels[codes[row]]}' is listed twice. Keep one row for each unit.")
    table = table.take(np.argsort(codes))
    columns = {name: table.numbers(name) for name in (*settings.space, settings.weight) if name}
    if settings.seats:
        columns[settings.seats] = table.integers(settings.seats)
    for name in filter(None, (settings.weight, settings.seats)):
        _refuse(table, columns[name] < 0, name, "is negative. Correct it.")
        if not columns[name].any():
            raise InputError(f"{table.origin}: '{name}' is 0 for every unit. Name another column.")
    seats = columns[settings.seats] if settings.seats else None
    if seats is not None and seats.sum() > 100_000:
        raise InputError(f"{table.origin}: '{settings.seats}' adds up to {seats.sum():,} seats. Name another column.")
    weight = columns[settings.weight] if settings.weight else np.ones(len(labels))
    points, distance = np.zeros((len(labels), 0)), np.zeros((len(labels), len(labels)))
    if settings.space:
        points = np.column_stack([columns[name] for name in settings.space]).astype(float)
        distance = distances(points, settings.space, settings.distance, table.origin)
    units = Units(labels, weight / weight.sum(), seats, points, distance)
    return units, pd.DataFrame({settings.unit: labels} | columns)


def _usable_polls(table: Table, settings: PollsSettings, measures: list[str]) -> tuple[Table, dict[str, int]]:
    """Drop the polls that are outside the window or incomplete, and count them by reason."""
    dropped = {}

    def without(rows: np.ndarray, reason: str) -> Table:
        if rows.any():
            dropped[reason] = int(rows.sum())
        return table.take(~rows)

    table = without(np.isnat(table.dates(settings.date, missing=True)), f"with no '{settings.date}'")
    for key, side, outside in (
        ("start", "before", np.less),
        ("end", "after", np.greater),
        ("as_of", "after", np.greater),
    ):
        if day := getattr(settings, key):
            table = without(outside(table.dates(settings.date), np.datetime64(day)), f"{side} {key} ({day})")
    for name in measures:
        table = without(np.isnan(table.numbers(name, missing=True)), f"with no '{name}'")
    if not len(table):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items()) or "it has no rows"
        raise InputError(f"{table.origin} leaves no poll to fit: {reasons}. Check the file, start, end and as_of.")
    return table, dropped


def _window(table: Table, dates: np.ndarray, settings: PollsSettings) -> tuple[datetime.date, datetime.date]:
    first, last = dates.min().item(), dates.max().item()
    start, end = settings.start or first, settings.end or last
    for key, day, gap in (("start", start, first - start), ("end", end, end - last)):
        if gap.days > LONGEST_SILENCE:
            raise InputError(f"model.{key} ({day}) is {gap.days:,} days from the nearest poll. Correct its year.")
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


def _detect_shares(table: Table, settings: PollsSettings) -> str:
    largest = np.max([table.numbers(name) for name in (settings.support, settings.opponent) if name], axis=0)
    percent = bool(np.median(largest) > 1)
    odd = (largest > 0) & (largest <= 1) if percent else largest > 1
    kind = "percentages" if percent else "fractions"
    _refuse(table, odd, settings.support, f'but most polls give {kind}. Correct it, or set shares = "percent".')
    return "percent" if percent else "fraction"


def _shares(table: Table, settings: PollsSettings, whole: float) -> tuple[np.ndarray, np.ndarray]:
    """Each poll's share on the 0-1 scale, and its sampling variance."""
    for name in filter(None, (settings.support, settings.opponent)):
        values = table.numbers(name)
        _refuse(table, (values < 0) | (values > whole), name, f"is outside 0 to {whole:g}. Correct it.")
    support = table.numbers(settings.support)
    counted_in = np.full(len(table), whole)
    if settings.opponent:
        counted_in = support + table.numbers(settings.opponent)
        text = f"and '{settings.opponent}' must add up to more than 0 and at most {whole:g}. Correct them."
        _refuse(table, (counted_in == 0) | (counted_in > 1.02 * whole), settings.support, text)  # 2% for rounding
    share = support / counted_in
    if settings.standard_error:
        error = table.numbers(settings.standard_error) / whole
        text = f"must be above 0 and below {whole / 2:g}, on the scale of '{settings.support}'. Correct it."
        _refuse(table, (error <= 0) | (error >= 0.5), settings.standard_error, text)
        return share, error**2
    size = table.numbers(settings.n)
    _refuse(table, size < 1, settings.n, "is no sample size. Correct it, or leave it empty to drop the poll.")
    text = "makes a share of exactly 0 or 1, which has no sampling variance. Correct it, or use `standard_error`."
    _refuse(table, (share == 0) | (share == 1), settings.support, text)
    return share, share * (1 - share) / (size * counted_in / whole)


def _pollsters(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    names = table.labels(column, missing=True)
    if unnamed := int((names == "").sum()):
        table.notes.append(f"One house effect, {UNNAMED}, covers {counted(unnamed, 'poll')} with no '{column}'.")
    codes, labels = pd.factorize(np.where(names == "", UNNAMED, names))
    order = id_order(labels)
    return np.argsort(order)[codes], labels[order]


def _refuse(table: Table, wrong: np.ndarray, column: str, text: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(row, f"'{column}' ({table.numbers(column)[row]:g}) {text}")
