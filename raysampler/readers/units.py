"""The stated units that change what a number means: years that count backwards, and degrees west or south."""

import re

import numpy as np

from raysampler.readers.options import stating

_BACKWARDS = re.compile(r"\b(cal|k?yrs?|k?y|k?a)?bp\b|before (the )?present|\bago\b|\b(ka|kyrs?|b2k)\b|before \d{4}")
_NOT_CALENDAR = re.compile(r"14 ?c\b|\bc ?14|14c|radiocarbon|uncal|\b(ma|myrs?)\b")
_CALIBRATED = re.compile(r"\bcal(endar|ibrated)?\b")
_COMMON_ERA = re.compile(r"\b(year|yr|age)?(ad|ce)\b|(?<!before )(?<!before the )common era")
_BEFORE_ERA = re.compile(r"\bbce?\b|before (christ|(the )?common era)|\bv chr\b")
_TIME = re.compile(r"(cal|calendar|k?yrs?|years?|ages?|time|date|ka|14c|(cal|k?yrs?|k?y|k?a)?bp|b2k|bce?)\b")
_OPPOSITE = {"lon": "w(est)?", "long": "w(est)?", "longitude": "w(est)?", "lat": "s(outh)?", "latitude": "s(outh)?"}


class UnitError(Exception):
    """Why the unit gives no value, and the cure. The reader adds the file and the column."""


def _plain(unit: str) -> str:
    """`ageBP`, `age_BP` and `age (B.P.)` alike become `age bp`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]{2})", " ", unit).lower()
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"\b([a-z])\.(?=[a-z]\b)", r"\1", spaced.replace("_", " "))))


def counts_backwards(unit: str) -> bool:
    """Of two eras the first is the unit's, as in "BP (1950 CE)" and "year CE (1950 - BP)"."""
    backwards, forwards = (pattern.search(_plain(unit)) for pattern in (_BACKWARDS, _COMMON_ERA))
    return backwards is not None and (forwards is None or backwards.start() < forwards.start())


def is_time(name: str, unit: str) -> bool:
    """Whether the column holds times. A count of people who "entered before 1990" does not."""
    return bool(unit) and any(_TIME.match(_plain(text)) for text in (name, unit))


def is_uncalibrated(unit: str) -> bool:
    return _NOT_CALENDAR.search(_plain(unit)) is not None and not _CALIBRATED.search(_plain(unit))


def states_era(unit: str) -> bool:
    return any(pattern.search(_plain(unit)) for pattern in (_BACKWARDS, _COMMON_ERA, _BEFORE_ERA))


def calendar_years(values: np.ndarray, unit: str, present: int | None) -> tuple[np.ndarray, str | None]:
    """Years of the common era, in which 1 BCE is 0, and a note if the unit is another."""
    words = _plain(unit)
    if counts_backwards(unit):
        if is_uncalibrated(unit):
            raise UnitError(f"is in '{unit[:60]}', which gives no calendar year. Give calibrated years CE.")
        stated = re.search(r"(?:before|bp|present)(?: ad| ce)? (19\d\d|20\d\d)\b", words)
        origin = 2000 if "b2k" in words else int(stated[1]) if stated else present
        if origin is None:
            raise UnitError(
                f"is in '{unit[:60]}', years before present (BP), and not in calendar years. To convert them, "
                f"{stating('present = 1950')}, or whichever year they count back from."
            )
        scale = 1000 if re.search(r"\b(ka|kyr?s?)(bp)?\b|kilo|thousand", words) else 1
        formula = f"{origin} minus {'1000 times ' * (scale > 1)}the value"
        return np.round(origin - scale * values, 6), f"is in '{unit[:60]}', so the year is {formula}"
    if _BEFORE_ERA.search(words) and not _COMMON_ERA.search(words) and not (values <= 0).any():
        return 1 - values, f"is in '{unit[:60]}', so the year is 1 minus the value"
    return values, None


def signed_degrees(values: np.ndarray, axis: str, unit: str) -> tuple[np.ndarray, str | None]:
    """Degrees east or north, if `axis` names a coordinate, and a note if the unit is another."""
    if axis in _OPPOSITE and re.fullmatch(r"rad(ians?)?", _plain(unit)):
        return np.degrees(values), "is in radians, and is read as degrees"
    if axis not in _OPPOSITE or not re.fullmatch(rf"(decimal )?(deg(rees?)? ?|º ?)?{_OPPOSITE[axis]}", _plain(unit)):
        return values, None
    if not (values > 0).any():
        return values, f"is in '{unit}' but is negative already, so its sign is kept"
    if (values < 0).any():
        raise UnitError(f"is in '{unit}', but has both signs. Give degrees east and north, and say so in the unit.")
    return -values, f"is in '{unit}', so its sign is changed"
