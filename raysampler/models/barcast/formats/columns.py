"""Which of a wide table's columns are records. A name raises the doubt, and the values may rule it out."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.barcast.formats.evidence import FEW_ROWS, LOWER, SEASONS, UPPER, Candidate, correlation
from raysampler.readers.fills import could_be_fill
from raysampler.readers.ids import header_key, listed
from raysampler.readers.layout import looks_numeric
from raysampler.readers.options import choosing_columns, is_among
from raysampler.readers.table import Table

_FEW_COLUMNS = 6  # among more, a name like SD or N is taken for a place's
_QUANTILE = re.compile(r"(?<![a-z])([qpul])_?(0?5|0?25|2[._]5|10|16|75|84|90|95|97[._]?5)$")
_THE_RECORD = re.compile(r"index|chron(ology)?|crn|rwi|trsgi|recon(struction)?|estimate|measurement")
_QUANTITIES = {
    "temperature": r"temp|temperature|tas|tavg|tmean|tmp",
    "maximum temperature": r"tmax|tasmax|tmx",
    "minimum temperature": r"tmin|tasmin|tmn",
    "precipitation": r"prec|precip|precipitation|prcp|ppt|rain|rainfall",
    "a drought index": r"(sc)?pdsi|spei",
    "pressure": r"pressure|slp",
    "another quantity": r"humidity|wind|snow|snowfall|sunshine|runoff|streamflow",
}


class _Role(NamedTuple):
    """The `certain` words name no place. The others need values that `fit`, and those that count only `alone` must be
    the whole name or stand beside another column's, since "Upper Lake" and "SE Ridge" are places."""

    name: str
    certain: str
    anywhere: str
    alone: str
    fit: Callable[[Candidate], bool]


_ROLES = (
    _Role(
        "a count of samples",
        r"(n|num)(samp(le)?s?|cores|trees|obs|series|stations|days|months)|sampdepth|replication",
        r"samp(le)?s?|cores|radii",
        r"n|num|no|number|count|trees|series|stations|sites|records|obs|days|months",
        Candidate.may_count,
    ),
    _Role(
        "an uncertainty",
        r"err|errors?|unc|uncert\w*|stdev|stddev|stderr|rmse|variance|percentile|quantile|confidence|credible",
        r"sigma",
        r"sd|se|sem|sig|std|var|ci|minus|plus|spread|precision|weight|wt",
        Candidate.may_be_spread,
    ),
    _Role("an uncertainty", "", r"bound|limit|conf", "|".join([*UPPER, *LOWER, "ci|%|pctl"]), Candidate.may_be_bound),
    _Role(
        "a place, a date or a flag",
        r"qc",
        r"depth|elev|elevation|altitude|flag|quality|coverage",
        r"alt|age|month|day|date|time|id|row|x|code",
        Candidate.may_describe_rows,
    ),
    _Role(
        "a statistic of the records",
        r"rbar|eps|smooth\w*|spline|lowess|loess|lowpass|filtered|detrended",
        r"running|moving|rolling|composite",
        r"mean|average|avg|median|total|sum|trend|ars|arstan|res|residual|raw|anomaly|anom|std|zscore|scaled",
        Candidate.may_be_derived,
    ),
    _Role("one season of a record", r"djf|mam|jja|ndj|jjas|jfm|metann", "", SEASONS, Candidate.may_be_season),
)


def record_columns(table: Table, spare: Sequence[int], instruments: bool) -> list[int]:
    """The spare columns that are records. One that may well be something else is refused."""
    numeric = [position for position in spare if _has_numbers(table, position)]
    if unread := [table.names[position] for position in sorted(set(spare) - set(numeric))]:
        table.note(f"no numbers in {listed(unread)}, so not read")
    if len(numeric) < 2:  # a lone column is the record, whatever it is called
        return numeric
    unstated = [position for position in numeric if not is_among(table.names[position], table.options.data_columns)]
    if not unstated:
        return numeric
    names = {header_key(table.names[position]) for position in numeric}
    words = {position: _words(table.names[position], names) for position in numeric}
    numbers = {position: _rough_numbers(table, position) for position in numeric}
    columns = [Candidate(position, words, numbers) for position in unstated]
    for doubts in (_by_name(table, columns), _by_values(columns, instruments), _by_quantity(columns, instruments)):
        for position, role in doubts:
            name = table.names[position]
            problem = f"each column of numbers would be a record, but '{name}' looks like {role}."
            cure = f"{choosing_columns(name, 'is a record')} To read one column alone, set variable to its name."
            raise InputError(f"{table.origin}: {problem} {cure}")
    return numeric


def _by_name(table: Table, columns: list[Candidate]) -> Iterator[tuple[int, str]]:
    words = columns[0].words
    about = {}
    for at in words:
        description = table.declared.descriptions.get(header_key(table.names[at]), "").partition(",")[0]
        about[at] = _words(f"{description} {table.unit(at)}")
    common = set.intersection(*({*words[at], *about[at]} for at in words))  # as in A_detrended and B_detrended
    for role in _ROLES:
        certain, anywhere, alone = map(re.compile, (role.certain, role.anywhere, role.alone))
        for column in columns:
            own = [word for word in (*words[column.position], *about[column.position]) if word not in common]
            column.rest = tuple(w for w in words[column.position] if w in common or not alone.fullmatch(w))
            named = any(map(anywhere.fullmatch, own)) or _stands_alone(column, role)
            named |= about[column.position] == ("count",) and role is _ROLES[0] and "count" in own
            if any(map(certain.fullmatch, own)) or (named and role.fit(column)):
                yield column.position, role.name
    # dplR's versions of one chronology are ABCstd, ABCres and ABCars.
    letters = {at: "".join(each) for at, each in words.items()}
    versions = Counter(name[:-3] for name in letters.values() if name.endswith(("std", "res", "ars")))
    for column in columns:
        if letters[column.position].endswith(("res", "ars")) and versions[letters[column.position][:-3]] > 1:
            yield column.position, "another version of a chronology"
    if set(letters.values()) == {"q1", "q2", "q3", "q4"}:
        yield columns[0].position, "one quarter of a record"
    # Records side by side have names of their own, so what stands beside "index" describes it.
    main = [at for at in words if _THE_RECORD.fullmatch(letters[at])]
    if len(main) == 1 and not Candidate(main[0], words, columns[0].numbers).is_steady():  # pandas' index counts rows
        detail = f"a detail of '{table.names[main[0]]}'"
        yield from ((column.position, detail) for column in columns if column.position != main[0])


def _stands_alone(column: Candidate, role: _Role) -> bool:
    words, rest = column.words[column.position], column.rest
    if len(rest) == len(words):
        return False
    stem = {word for word in rest if not word.isdecimal()}
    if not stem:
        return (not rest or role.name == "an uncertainty") and (len(column.words) <= _FEW_COLUMNS or len(words[0]) > 2)
    others = (each for at, each in column.words.items() if at != column.position)
    return stem <= {"yr", "year", "years", "pt", "of"} or any(stem <= set(each) for each in others)


def _by_values(columns: list[Candidate], instruments: bool) -> Iterator[tuple[int, str]]:
    def role(column: Candidate) -> str | None:
        values, distinct = column.values, np.unique(column.values)
        if instruments and len(distinct) == 1 and len(values) > 2:
            return "a station's number or height, as it never changes"
        if len(column.words) <= _FEW_COLUMNS and column.is_on_another_scale():
            return "another column on another scale"
        if len(values) < FEW_ROWS:
            return None
        if set(distinct) == {0, 1}:
            return "a flag, as it holds only 0 and 1"
        if len(distinct) > 2 and distinct[0] >= 0 and column.is_whole() and column.is_steady():
            return "a count, as its whole numbers hardly ever turn"
        small = 0 <= distinct[0] < distinct[-1] < 100 and column.is_whole()
        if small and all((other % 1 > 0).any() for other in column.others()) and not column.is_like_another():
            return "a count, as it alone holds small whole numbers"
        return "a depth or an age, as it never turns" if len(distinct) >= 20 and not column.turns() else None

    roles = {column.position: found for column in columns if (found := role(column))}
    if len(roles) < len(columns[0].words):
        yield from roles.items()
    yield from _sums(columns)


def _sums(columns: list[Candidate]) -> Iterator[tuple[int, str]]:
    """A column that is the mean or the sum of all others, but for its rounding, while they go their own ways."""
    frame = pd.DataFrame(columns[0].numbers)
    total, count = frame.sum(axis=1).to_numpy(), frame.count(axis=1).to_numpy() - 1
    for column in columns:
        own = column.numbers[column.position]
        rows = ~np.isnan(own) & (count > 1)
        if rows.sum() < FEW_ROWS:
            continue
        values, rest = own[rows], (total - own)[rows]
        step = next((10.0**-k for k in range(6) if np.allclose(values, values.round(k), rtol=0, atol=1e-9)), 1e-6)
        for name, made, slack in (("mean", rest / count[rows], 1.01), ("sum", rest, count[rows] / 2 + 0.51)):
            if values.std() > 3 * step and (np.abs(values - made) <= slack * step).all():
                pairs = (pair for pair in map(column.beside, column.others()) if len(pair[0]) >= FEW_ROWS)
                if any(theirs.var() * (1 - correlation(own, theirs) ** 2) > 4 * step**2 for own, theirs in pairs):
                    yield column.position, f"the {name} of the others"


def _by_quantity(columns: list[Candidate], instruments: bool) -> Iterator[tuple[int, str]]:
    """Instruments measure one field."""
    found: dict[str, int] = {}
    for column in columns if instruments else ():
        words = column.words[column.position]
        named = [name for name, forms in _QUANTITIES.items() if any(re.fullmatch(forms, word) for word in words)]
        if named:
            found.setdefault(named[0], column.position)
    return ((found[quantity], f"{quantity}, beside {next(iter(found))}") for quantity in list(found)[1:])


def _has_numbers(table: Table, position: int) -> bool:
    cells = table.cells[position].dropna()
    return len(cells) > 0 if cells.dtype.kind in "iuf" else any(looks_numeric(str(c).strip()) for c in cells.unique())


def _rough_numbers(table: Table, position: int) -> np.ndarray:
    """Good enough as evidence, with NaN for whatever is no plain number or may be a code."""
    cells = table.cells[position]
    if cells.dtype.kind not in "iuf":
        cells = pd.Series([str(cell).strip().replace(",", ".").replace("−", "-") for cell in cells], dtype=object)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isinf(values) | could_be_fill(values), np.nan, values)


def _words(name: str, names: Collection[str] = ()) -> tuple[str, ...]:
    """A name like q05 or U95 is a quantile's, unless it is one of a series, as P5 is beside P1."""
    spaced = re.sub(r"\b([a-z])-([a-z])-([a-z])\b", r"\1\2\3", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())
    spaced = _QUANTILE.sub(lambda found: found[0] if f"{found[1]}1" in names else "pctl", spaced)
    return tuple(re.findall(r"[^\W\d_]+|\d+|%", re.sub(r"(standard|std)[ _.]dev\w*", "stdev", spaced)))
