"""The roles of a table's columns: which holds the years, and which of a wide table's are records."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.ids import header_key, listed
from raysampler.readers.layout import looks_numeric
from raysampler.readers.options import choosing_columns, is_among
from raysampler.readers.table import Table
from raysampler.readers.units import counts_backwards, states_era

_TIME = re.compile(r"(years?|yrs?|ages?|cal|calendar|ad|ce|bce?|bp|b2k|ka|kyrs?|14c|before|present|ago|1950|2000)+")
_BARE_ERAS = ("ad", "ce", "bc", "bp", "ka")  # these may as well be the names of records
_ELAPSED = re.compile(r"\b(since|after|days?|months?|[cm]m)\b", re.IGNORECASE)
_DATED = re.compile(
    r"\d[\s_]*(cal\w*\.?[\s_]*)?(k?yrs?|years?|ka)?\.?[\s_]*(cal\.? )?(b\.?p|before present|ago|ka|kyr)", re.I
)

# Words that give a column another role than a record's wherever they stand in its name, and then only alone or
# beside another column's name, since "Upper Lake" and "SE Ridge" are places.
_ROLES = {
    "a count of samples": (
        r"(n|num)?(samp(le)?s?|cores)|numtrees|sampdepth|replication",
        r"n|num|count|trees|series|nobs",
    ),
    "an uncertainty": (
        r"err|errors?|unc|uncert\w*|stdev|stddev|stderr|sigma|rmse|variance|percentile|quantile",
        r"sd|se|sem|std|var|ci|lower|upper|low|high|lo|hi|lwr|upr|min|max|minus|plus|%",
    ),
    "a statistic of the records": (
        r"rbar|eps|smooth\w*|spline|lowess|loess|filtered|running|detrended|composite",
        r"mean|average|avg|median|total|sum|trend|ars|arstan|res|residual|raw|anomaly|anom",
    ),
    "a place or a date": (r"depth|elev|elevation|altitude|flag|qc", r"alt|age|month|day|date|time|id|row|x"),
    "one season of a record": (r"djf|mam|jja|ndj|jjas", r"son|annual|ann|winter|spring|summer|autumn|fall"),
}
_FEW_COLUMNS = 6  # among more, a name like SD or N is taken for a place's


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
    if not unit and (name.lower() == "age" or _ELAPSED.search(said[0]) or _is_remarked_backwards(table)):
        raise InputError(
            f"{table.origin}: by its name, its unit or the file's notes, '{name}' may not hold calendar years. "
            "Name it year_CE if it does, or age_BP if it counts years before present."
        )
    table = table.renamed({"year": [name]})
    if not unit:
        return table
    table = table.with_column("year", table.cells[table.position("year")])  # the unit is applied once, here
    values = table.parsed("year", whole=not counts_backwards(unit))
    return table.with_column("year", table.converted("year", values, unit, years=True))


def _is_remarked_backwards(table: Table) -> bool:
    """Whether a note gives the unit of time as BP. One that dates an event, as in "8200 yr BP", does not."""
    remarks = [line for line in table.declared.remarks if not line.startswith("##")]
    stated = [line for line in remarks if re.search(r"time[ _]unit", line, re.IGNORECASE)]
    undated = (_DATED.sub("", line) for line in stated or remarks)
    return any(
        counts_backwards(line) and re.search(r"B\.?P\b|(?i:before present|years ago|b2k)", line) for line in undated
    )


def _with_row_names(table: Table) -> Table:
    """R's row names, or a DataFrame's index, as the years, unless they only count the rows."""
    labels = list(table.spellings(0)[1])
    if len(table) < 1700 and any(labels == list(map(str, range(start, start + len(table)))) for start in (0, 1)):
        raise InputError(f"{table.origin} has no column 'year': its first only counts the rows. Add the years.")
    return table.renamed({"year": [""]})


def record_columns(table: Table, spare: Sequence[int]) -> list[int]:
    """The spare columns that are records. One that may well be something else is refused."""
    numeric = [position for position in spare if _has_numbers(table, position)]
    if unread := [table.names[position] for position in sorted(set(spare) - set(numeric))]:
        table.note(f"no numbers in {listed(unread)}, so not read")
    words = {position: _words(table.names[position]) for position in numeric}
    if len(numeric) < 2:  # a lone column is the record, whatever it is called
        return numeric
    steady = {position for position in numeric if _is_steady_count(table, position)}
    names = set(words.values())
    # dplR's versions of one chronology are ABCstd, ABCres and ABCars.
    versions = Counter(name[:-3] for name in map("".join, names) if name.endswith(("std", "res", "ars")))
    for position in numeric:
        name, letters = table.names[position], "".join(words[position])
        if is_among(name, table.options.data_columns):
            continue
        described = table.declared.descriptions.get(header_key(name), "").partition(",")[0]
        role = _named_role(words[position], names) or _described_role(_words(f"{described} {table.unit(position)}"))
        if role is None and letters.endswith(("res", "ars")) and versions[letters[:-3]] > 1:
            role = "another version of a chronology"
        if role is None and position in steady and len(steady) < len(numeric):
            role = "a count, as its whole numbers hardly ever turn"
        if role is not None:
            problem = f"each column of numbers would be a record, but '{name}' looks like {role}."
            raise InputError(f"{table.origin}: {problem} {choosing_columns(name, 'is a record')}")
    return numeric


def _has_numbers(table: Table, position: int) -> bool:
    cells = table.cells[position].dropna()
    return len(cells) > 0 if cells.dtype.kind in "iuf" else any(looks_numeric(str(c).strip()) for c in cells.unique())


def _words(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    return tuple(re.findall(r"[^\W\d_]+|\d+|%", re.sub(r"(standard|std)[ _.]dev\w*", "stdev", spaced)))


def _described_role(words: Sequence[str]) -> str | None:
    if tuple(words) == ("count",):
        return "a count of samples"
    return next((role for role, (anywhere, _) in _ROLES.items() if any(re.fullmatch(anywhere, w) for w in words)), None)


def _named_role(words: tuple[str, ...], names: set[tuple[str, ...]]) -> str | None:
    for role, (_, alone) in _ROLES.items():
        rest = tuple(word for word in words if not re.fullmatch(alone, word))
        if len(rest) < len(words):
            bare = all(map(str.isdecimal, rest)) and (not rest or role == "an uncertainty")
            shared = rest in names or tuple(word for word in rest if not word.isdecimal()) in names
            if (rest and shared) or (bare and (len(names) <= _FEW_COLUMNS or len(words[0]) > 2)):
                return role
    return _described_role(words)


def _is_steady_count(table: Table, position: int) -> bool:
    """Climate goes up and down from year to year. A count of samples, a row number or an age does not."""
    values = pd.to_numeric(table.cells[position].astype(object), errors="coerce").dropna().to_numpy(float)
    moves = np.sign(np.diff(values))
    turns = np.count_nonzero(np.diff(moves[moves != 0]))
    whole = len(values) >= 6 and (values == np.rint(values)).all() and values.min() >= 0
    return bool(whole and turns <= (len(values) + 2) // 10 and len(np.unique(values)) > 2)
