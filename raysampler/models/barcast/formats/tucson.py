"""Tree-ring chronologies in the Tucson (.crn) format.

A data line has the site's id in columns 1-6, a year in 7-10, and up to ten pairs of an index times 1000 (four
columns) and a sample depth (three). 9990 fills the years of a decade that have no index. Three header lines may
come before each chronology, and a line of statistics after it.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.files import File
from raysampler.readers.ids import counted, id_key, listed
from raysampler.readers.limits import check_memory
from raysampler.readers.options import ReadOptions
from raysampler.readers.table import Table, categorical

_FILLS = (9990, 9999, -999)
_INTEGER = re.compile(r" *-?[0-9]+")
_DECADE = re.compile(r"(?m)^.{6}[ \d-]{3}\d(?:[ \d]{3}\d[ \d]{2}\d){10}")
_POSITION = re.compile(r"([+ -])(\d\d)([0-5]\d)([NS]?) ?([+ -]?)([ \d]?\d\d)([0-5]\d)([EW]?)(?!\d)")


@dataclass
class _Chronology:
    site: str
    kind: str
    position: tuple[float, float]
    rows: list[tuple[int, int, float, float]] = field(default_factory=list)  # line, year, index, depth
    next_year: int = 0
    closed: bool = False


def is_tucson(file: File) -> bool:
    decades = _DECADE.findall(file.head())
    return file.suffix in (".crn", ".rwl") or (len(decades) > 1 and all(map(_pairs, decades[:2])))


def read_tucson(file: File, options: ReadOptions) -> Table:
    if file.suffix == ".rwl":
        raise InputError(f"{file.origin} holds the ring widths of single cores. Give their chronology (.crn).")
    check_memory(file.origin, 40 * len(file.utf8))
    chronologies = [chronology for chronology in _parse(file) if chronology.rows]
    if not chronologies:
        raise InputError(f"{file.origin} has no line of a Tucson chronology. Check that it is the right file.")
    sites = np.repeat(np.arange(len(chronologies)), [len(chronology.rows) for chronology in chronologies])
    lines, years, values, depths = np.array([row for chronology in chronologies for row in chronology.rows]).T
    names = _distinct_names(chronologies)
    columns = {"site": categorical(sites, names), "year": years, "value": values, "sample_depth": depths}
    positions = np.array([chronology.position for chronology in chronologies])
    if not np.isnan(positions).all():
        columns["lon"], columns["lat"] = positions[sites].T
    origin, cells = file.origin, [pd.Series(column) for column in columns.values()]
    table = Table(cells, list(columns), origin, options, lambda row: f"{origin}, line {lines[row]:.0f}")
    for note in file.notes:
        table.note(note)
    table.note(
        f"read as Tucson format, where 9990, or 0 or 999 from no cores, is no value: {counted(len(names), 'record')}"
    )
    for name, (lon, lat) in list(zip(names, positions, strict=True))[:3]:
        if not np.isnan(lon):
            table.note(f"the header puts {name} at lon {lon:.2f}, lat {lat:.2f}")
    if twins := [name for name, chronology in zip(names, chronologies, strict=True) if name != chronology.site]:
        table.note(f"{listed(twins)} share an id: if they are versions of one chronology, keep only one")
    return table


def _parse(file: File) -> list[_Chronology]:
    chronologies: list[_Chronology] = []
    current, position = None, (np.nan, np.nan)
    for number, line in enumerate(file.fixed_lines(), start=1):
        if not line.strip():
            continue
        if not _looks_like_data(line):
            position = _position(line) or (position if current is None else (np.nan, np.nan))
            current = None
            continue
        split = 5 if line[5] == "-" and line[6] in "123456789" and _is_before_era(line, current) else 6
        pairs = _pairs(line)
        if not pairs or not _INTEGER.fullmatch(line[split:10]):
            raise InputError(
                f"{file.origin}, line {number}: this is not a line of a Tucson chronology, which has a year in "
                "columns 7-10 and then seven columns for each index and depth. Mend the line."
            )
        site, year, kind = line[:split].strip() or "chronology", int(line[split:10]), line[80:].strip()
        lead = year % 10
        if len(pairs) > lead and all(index is None for index, _ in pairs[:lead]):
            year -= lead  # the first line names the first year, but is padded back to the start of its decade
        overlaps = current is not None and year < current.next_year
        if current is None or site != current.site or (overlaps and _starts_afresh(current, year, kind)):
            same_place = current is None or site[:3] == current.site[:3]
            current = _Chronology(site, kind, position if same_place else (np.nan, np.nan))
            chronologies.append(current)
        elif year != current.next_year and (overlaps or not current.closed):
            raise InputError(
                f"{file.origin}, line {number}: it starts at {year}, but the line before leads to {current.next_year}. "
                "Mend the line that is repeated, missing or cut short."
            )
        for offset, (index, depth) in enumerate(pairs):
            if index is not None:
                current.rows.append((number, year + offset, index / 1000, depth or np.nan))
        current.next_year, current.closed = year + len(pairs), pairs[-1][0] is None
    return chronologies


def _starts_afresh(current: _Chronology, year: int, kind: str) -> bool:
    """Whether a step back in time begins another chronology of the site, and is not a repeated line."""
    return current.closed or kind != current.kind or year < current.next_year - 20


def _looks_like_data(line: str) -> bool:
    """Damaged data must not pass for a header, so this is lenient and `_pairs` is strict."""
    body = line[10:80]
    is_header = re.fullmatch(" [123] ", line[6:9]) or body.count(".") > 2
    return not is_header and sum(map(str.isdigit, body)) >= max(2, 4 * sum(map(str.isalpha, body)))


def _is_before_era(line: str, current: _Chronology | None) -> bool:
    """A year before -999 takes the id's last column for its sign. So may an id that ends in a dash."""
    return int(line[6:10]) > 2100 if line[6:10].isdecimal() and current and current.site.endswith("-") else True


def _pairs(line: str) -> list[tuple[int | None, int]]:
    """Each index (None for a fill) and depth, or nothing if the columns are out of line."""
    body, pairs = line[10:80].rstrip(), []
    for start in range(0, len(body), 7):
        index, depth = body[start : start + 4], body[start + 4 : start + 7]
        if not all(_INTEGER.fullmatch(part) or not part.strip() for part in (index, depth)):
            return []
        if len(index) < 4 or len(depth) in (1, 2):
            return []
        absent = not index.strip() or int(index) in _FILLS
        pairs.append((None if absent else int(index), int(depth.strip() or 0)))
    if any(depth for _, depth in pairs):  # some programs pad with 0 or 999, over a depth of 0
        return [(None if index in (0, 999) and not depth else index, depth) for index, depth in pairs]
    return pairs


def _position(line: str) -> tuple[float, float] | None:
    """Longitude and latitude from the second header line, which gives degrees and minutes."""
    found = _POSITION.search(line[45:61]) if line[6:9] == " 2 " else None
    if found is None or not (found[4] or found[5] or len(found[6].strip()) == 3):
        return None
    lat = (int(found[2]) + int(found[3]) / 60) * (-1 if found[1] == "-" or found[4] == "S" else 1)
    lon = (int(found[6]) + int(found[7]) / 60) * (-1 if found[5] == "-" or found[8] == "W" else 1)
    return (lon, lat) if abs(lat) <= 90 and abs(lon) <= 180 and (lon or lat) else None


def _distinct_names(chronologies: list[_Chronology]) -> list[str]:
    sites = Counter(id_key(chronology.site) for chronology in chronologies)
    kinds = Counter((id_key(chronology.site), id_key(chronology.kind)) for chronology in chronologies)
    names = []
    for number, chronology in enumerate(chronologies, start=1):
        key = id_key(chronology.site)
        suffix = chronology.kind if chronology.kind and kinds[key, id_key(chronology.kind)] == 1 else number
        names.append(chronology.site if sites[key] == 1 else f"{chronology.site}_{suffix}")
    return names
