"""Dates as people write them. The order of day and month is proved or stated, never guessed."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np

from raysampler.readers.numbers import CellError
from raysampler.readers.options import stating

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = re.compile(r"(?:t|,? )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ORDERS = ("dmy", "mdy", "ymd")
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")  # 1982 to 2091: other programs' day counts for these years are lower
_SERIAL_ZERO = date(1899, 12, 30)


def month_number(word: str) -> int:
    """1 to 12 for a month's English name, or its first three letters or more. Otherwise 0."""
    word = word.casefold().removesuffix(".")
    return next((number for number, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)


def _readings(text: str) -> dict[str, date]:
    """The date that the text means under each order. One that can only be read one way has it under all three."""
    text = _WEEKDAY.sub("", _TIME.sub("", text.casefold()))
    if _SERIAL.fullmatch(text):
        return dict.fromkeys(_ORDERS, _SERIAL_ZERO + timedelta(int(text[:5])))
    if compact := re.fullmatch(r"([12]\d{3})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text))
    if len(parts) != 3:
        return {}
    found = {}
    for order in _ORDERS:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        month = str(month_number(month) or month)
        if re.fullmatch(r"\d\d? \d\d? (\d\d|\d{4})", f"{day} {month} {year}"):
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
            try:
                found[order] = date(century + int(year), int(month), int(day))
            except ValueError:
                continue
    if parts[1].isalpha() and "dmy" in found:  # spreadsheets write 05-Jun-08 with the day first in every country
        found.pop("ymd", None)
    if found and (len(parts[0]) == 4 or any(part.isalpha() for part in parts)):
        return dict.fromkeys(_ORDERS, next(iter(found.values())))
    return found


def orders_allowed(texts: Sequence[str]) -> set[str]:
    """The orders under which all of a column's dates exist."""
    return set(_ORDERS).intersection(*filter(None, map(_readings, texts)))


def parse_dates(
    texts: Sequence[str], stated: str | None, allowed_elsewhere: Callable[[], set[str]]
) -> tuple[np.ndarray, list[str]]:
    readings = [_readings(text) for text in texts]
    orders = {stated} if stated else set(_ORDERS)
    for position, reading in enumerate(readings):
        if not reading:
            raise CellError(position, "is not a date. Write it as year-month-day, like 2008-11-04.")
        if not orders & set(reading):
            basis = f'date_order = "{stated}"' if stated else "the order of day and month in the dates above it"
            raise CellError(position, f"does not fit {basis}. Write the dates as year-month-day.")
        orders &= set(reading)
    if len(orders) > 1 and any(len(set(reading.values())) > 1 for reading in readings):
        orders = orders & allowed_elsewhere() or orders
    for position, reading in enumerate(readings):
        if len(meanings := sorted({str(reading[order]) for order in orders})) > 1:
            cure = stating("date_order = " + " or ".join(f'"{order}"' for order in sorted(orders)))
            raise CellError(position, f"may be {' or '.join(meanings)}: the order is ambiguous. To say which, {cure}.")
    days = np.array([reading[min(orders)] for reading in readings], dtype="datetime64[D]")
    unusual = [position for position, text in enumerate(texts) if not text.startswith(str(days[position]))]
    return days, [f"has dates like '{texts[position]}', read as {days[position]}" for position in unusual[:1]]
