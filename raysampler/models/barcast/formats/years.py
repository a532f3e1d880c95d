"""Which of a table's columns holds the years, and in what era."""

import re

from raysampler.errors import InputError
from raysampler.readers.ids import header_key
from raysampler.readers.table import Table
from raysampler.readers.units import counts_backwards, is_uncalibrated, states_era

_TIME = re.compile(r"(years?|yrs?|ages?|a|cal|calendar|ad|ce|bce?|bp|b2k|ka|kyrs?|14c|before|present|ago|1950|2000)+")
_BARE_ERAS = ("ad", "ce", "bc", "bp", "ka")  # these may as well be the names of records
_OTHER_ORIGIN = re.compile(r"\b(since|before|elapsed|floating|hijri|buddhist|vor heute|avant)\b", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"\b(after|days?|months?|[cm]m|a\.?h)\b", re.IGNORECASE)
_DATED = re.compile(
    r"\d[\s_]*(cal\w*\.?[\s_]*)?(k?yrs?|years?|ka)?\.?[\s_]*(cal\.? )?(b\.?p|before present|ago|ka|kyr)", re.I
)
# BP must follow a word of time, since it is also an author's initials.
_BACKWARDS = re.compile(
    r"\b(cal|k?yrs?|years?|ages?|dates?|time|time_unit|units?|ka)(([\W_]+[^\W_]+){0,3}?[\W_]+)?b\.?p\b|\bybp\b"
    r"|before (the )?present|years ago|b2k|(years|yrs?) before \d{4}( ad| ce)?($|[,;)\]]|\.$)|\b(in|units?:) k(a|yr)\b",
    re.IGNORECASE,
)


def other_times(table: Table) -> list[int]:
    """The columns that give the years again, on another scale."""
    spare = [at for at in range(len(table.names)) if at != table.position("year")]
    return [at for at in spare if _is_time(table.names[at]) and table.names[at].lower() not in _BARE_ERAS]


def _is_time(name: str) -> bool:
    """Whether the name says no more than that the column holds years, and of what kind."""
    letters = re.sub(r"[\W_]+", "", name.lower())
    return _TIME.fullmatch(letters) is not None and (states_era(name) or letters in ("year", "years", "yr", "age"))


def with_years(table: Table) -> Table:
    """With a column 'year' of calendar years, if any column holds years."""
    times = [name for name in table.columns if _is_time(name) and (table.names[0] or name.lower() not in _BARE_ERAS)]
    times.sort(key=lambda name: (name.lower() in _BARE_ERAS, counts_backwards(name), name.lower() == "age"))
    name = "year" if table.has("year") else next(iter(times), None)
    if name is None:
        return _with_row_names(table) if not table.has("site") and table.names[0] == "" else table
    if table.has("site") and not table.has("value") and not table.has("year") and name.lower() == "age":
        return table
    said = (table.unit(name), name, table.declared.descriptions.get(header_key(name), ""))
    unit = next(filter(states_era, said), "")
    other = _OTHER_UNIT.search(said[0]) or any(_OTHER_ORIGIN.search(text) or is_uncalibrated(text) for text in said)
    if not unit and (name.lower() == "age" or other or is_remarked_backwards(table)):
        raise InputError(
            f"{table.origin}: by its name, its unit or the file's notes, '{name}' may not hold calendar years. "
            "Name it year_CE if it does, or age_BP if it counts calendar years before present. Convert any other kind."
        )
    table = table.renamed({"year": [name]})
    if not unit:
        return table
    values = table.as_written("year", whole=not counts_backwards(unit))
    return table.with_column("year", table.converted("year", values, unit, years=True))


def is_remarked_backwards(table: Table) -> bool:
    """Whether a note gives the unit of time as BP. One that dates an event, as in "8200 yr BP", does not."""
    remarks = [line for line in table.declared.remarks if not line.startswith("##")]
    stated = [line for line in remarks if re.search(r"time[ _]unit", line, re.IGNORECASE)]
    undated = (_DATED.sub("", line) for line in stated or remarks)
    return any(counts_backwards(line) and _BACKWARDS.search(line) for line in undated)


def _with_row_names(table: Table) -> Table:
    """R's row names, or a DataFrame's index, as the years, unless they only count the rows."""
    labels = list(table.spellings(0)[1])
    if len(table) < 1700 and any(labels == list(map(str, range(start, start + len(table)))) for start in (0, 1)):
        raise InputError(f"{table.origin} has no column 'year': its first only counts the rows. Add the years.")
    return with_years(table.renamed({"year": [""]}))
