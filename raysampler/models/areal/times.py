"""The time column as evenly spaced steps: whole numbers, or days, weeks, months or quarters of the calendar."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from raysampler.errors import InputError
from raysampler.readers import Table
from raysampler.readers.ids import counted

_QUARTER = re.compile(r"(?P<year>\d{4})[ ./_-]?q?(?P<n>[1-4])|q(?P<n2>[1-4])[ ./_-]?(?P<year2>\d{4})", re.IGNORECASE)
_WEEK = re.compile(r"(\d{4})(?:[ /_-]?w|[ /_-]|(?=\d\d))(\d\d?)", re.IGNORECASE)
_YEAR, _MONTH = r"(18|19|2[01])\d\d", r"(0[1-9]|1[0-2])"
_LOOKS = {
    "%Y%m": _YEAR + _MONTH,
    "%Y-%m": f"{_YEAR}-{_MONTH}",
    "%Y/%m": f"{_YEAR}/{_MONTH}",
    "%YM%m": f"{_YEAR}M{_MONTH}",
    "%Y%m%d": rf"{_YEAR}{_MONTH}[0-3]\d",
    "quarter": rf"{_YEAR}[ ./_-]?[Qq]?[1-4]|[Qq][1-4][ ./_-]?{_YEAR}",
    "iso_week": rf"{_YEAR}[ /_-]?([Ww]\d\d?|[0-4]\d|5[0-3])",
}


class Steps(NamedTuple):
    times: np.ndarray  # every step's label: whole numbers, or text
    of_rows: list[np.ndarray]  # each table's rows' steps
    notes: list[str]
    warnings: list[str]


class _Clock(NamedTuple):
    """Each table's times as whole numbers of a `unit`, and the way back to a label."""

    ticks: list[np.ndarray]
    label: Callable[[int], Any] = int
    unit: str = ""


def read_steps(tables: list[Table], column: str, time_format: str | None, stated: int | None) -> Steps:
    looks = None if time_format else _looks_like(tables[0], column)
    hint = f' If these times are dates, set time_format = "{looks}".' if looks else ""
    try:
        clock = _read_clock(tables, column, time_format)
        ticks, step = _space_evenly(tables, column, clock, stated)
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    of_rows = [(own - ticks[0]) // step for own in clock.ticks]
    if clock.unit:
        times = np.array([clock.label(int(tick)) for tick in ticks], dtype=object)
        if len(set(times)) < len(times):
            raise InputError(f'time_format = "{time_format}" gives several steps one label. Include the year, as %Y.')
        empty = len(times) - len(np.unique(np.concatenate(of_rows)))
        length = f"a step is {counted(step, clock.unit)}"
        sparse = f"The dates are uneven, so {length} and {empty:,} of {len(times):,} are empty. To group them, set "
        sparse += 'time_format to "%Y-%m", "quarter" or "iso_week".'
        return Steps(times, of_rows, [length], [sparse] * (empty > 0.75 * len(times)))
    warning = f"'{column}' is read as plain numbers, which makes {counted(len(ticks), 'step')}.{hint}"
    return Steps(ticks, of_rows, [], [warning] * bool(looks))


def _looks_like(table: Table, column: str) -> str | None:
    labels = table.spellings(column)[1]
    fits = (name for name, look in _LOOKS.items() if all(re.fullmatch(look, label) for label in labels))
    return next(fits, None) if len(labels) else None


def _read_clock(tables: list[Table], column: str, time_format: str | None) -> _Clock:
    if time_format is not None:
        return _on_calendar([_read_days(table, column, time_format) for table in tables], _translators(time_format)[1])
    try:
        return _Clock([table.integers(column) for table in tables])
    except InputError:
        first = tables[0].spellings(column)[1][:1]
        if not any(len(re.findall(r"\d+|[^\W\d]+", label)) >= 3 for label in first) or _looks_like(tables[0], column):
            raise
    return _on_calendar([table.dates(column) for table in tables], date.isoformat)


def _translators(time_format: str) -> tuple[Callable[[str], date], Callable[[date], str]]:
    """From a label to the first day of its period, and from a day to its period's label."""
    if time_format == "quarter":
        return _read_quarter, lambda day: f"{day.year}Q{(day.month + 2) // 3}"
    if time_format == "iso_week":
        return _read_week, lambda day: "{}-W{:02}".format(*day.isocalendar())
    directives = set(re.findall(r"%(.)", time_format))
    if not directives & set("YyGx") or (directives & set("UWV") and not directives & set("uwaA")):
        raise InputError(
            f'time_format = "{time_format}" cannot be read. Give "quarter", "iso_week", or a pattern with the year, '
            'such as "%Y%m" or "%d/%m/%Y".'
        )
    if directives & set("HIMSfpXc"):
        raise InputError(f'time_format = "{time_format}" has a time of day, but a step is at least a day. Remove that.')
    return lambda text: datetime.strptime(text, time_format).date(), lambda day: day.strftime(time_format)


def _read_quarter(text: str) -> date:
    if not (found := _QUARTER.fullmatch(text)):
        raise ValueError(text)
    return date(int(found["year"] or found["year2"]), 3 * int(found["n"] or found["n2"]) - 2, 1)


def _read_week(text: str) -> date:
    if not (found := _WEEK.fullmatch(text)):
        raise ValueError(text)
    return date.fromisocalendar(int(found[1]), int(found[2]), 1)


def _read_days(table: Table, column: str, time_format: str) -> np.ndarray:
    """A full ISO date, as a spreadsheet makes of a month, stands for the period that holds it."""
    (codes, labels), (read, write), days = table.spellings(column), _translators(time_format), []
    for row in np.flatnonzero(codes < 0)[:1]:
        raise table.error(row, f"'{column}' has no value. Fill in what is missing, or remove the row.")
    for code, label in enumerate(labels):
        with suppress(ValueError, re.error):
            days.append(read(label))
            continue
        with suppress(ValueError, re.error):
            if re.match(r"\d{4}-\d\d-\d\d", label):
                days.append(read(write(date.fromisoformat(label[:10]))))
                continue
        example = write(date(2024, 3, 25))
        problem = f'{column} {label[:60]!r} is no time under time_format = "{time_format}", which reads {example}.'
        raise table.error(int((codes == code).argmax()), f"{problem} Correct one of the two.")
    return np.array(days, dtype="datetime64[D]")[codes]


def _on_calendar(days: list[np.ndarray], write: Callable[[date], str]) -> _Clock:
    """In months if all days are the same one of their months, or the last. Otherwise in days."""
    found = np.unique(np.concatenate(days))
    into = (found - found.astype("datetime64[M]")).astype(int)
    last = bool(((found + 1).astype("datetime64[M]") > found.astype("datetime64[M]")).all())
    if not last and (np.ptp(into) or into[0] >= 28):
        return _Clock(
            [own.astype(np.int64) for own in days], lambda tick: write(date(1970, 1, 1) + timedelta(tick)), "day"
        )

    def label(tick: int) -> str:
        year, month = divmod(tick + last, 12)
        return write(date(1970 + year, month + 1, 1) + timedelta(-1 if last else int(into[0])))

    return _Clock([own.astype("datetime64[M]").astype(np.int64) for own in days], label, "month")


def _space_evenly(tables: list[Table], column: str, clock: _Clock, stated: int | None) -> tuple[np.ndarray, int]:
    """Every step's tick, and the ticks in a step."""
    found, rows = np.unique(np.concatenate(clock.ticks), return_counts=True)
    gaps = np.diff(found)
    step = stated or int(np.gcd.reduce(gaps)) or 1

    def error(tick: int, text: str) -> InputError:
        table, ticks = next(pair for pair in zip(tables, clock.ticks, strict=True) if tick in pair[1])
        return table.error(int((ticks == tick).argmax()), f"{column} {clock.label(int(tick))} {text}")

    if (astray := (found - found[0]) % step != 0).any():
        length, start = counted(step, clock.unit) if clock.unit else step, clock.label(int(found[0]))
        raise error(found[astray][0], f"is not a whole number of steps of {length} from {start}. Correct it or `step`.")
    if len(gaps):
        at = int(gaps.argmax())
        if gaps[at] > max((1000 if stated else 25) * step, 2 * (found[-1] - found[0] - gaps[at])):
            stray, near = (at, at + 1) if rows[: at + 1].sum() < rows[at + 1 :].sum() else (at + 1, at)
            cure = "Correct it" if stated else f"Correct it, or state step = {step} if the gap is real"
            beside = clock.label(int(found[near]))
            raise error(found[stray], f"leaves {gaps[at] // step - 1:,} empty steps next to {beside}. {cure}.")
    if (found[-1] - found[0]) // step > max(10_000, 20 * len(found)):
        raise error(
            found[-1], f"is {(found[-1] - found[0]) // step:,} steps from the start. Use a coarser unit of time."
        )
    return np.arange(found[0], found[-1] + 1, step), step
