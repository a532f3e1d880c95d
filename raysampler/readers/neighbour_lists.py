"""Tables with a row for each area, and all of its neighbours in one cell or in the columns beside it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from raysampler.readers.ids import as_label, header_key, id_key, listed
from raysampler.readers.numbers import MISSING
from raysampler.readers.table import Table

_NEIGHBOURS = re.compile(r"(neighbou?rs?|nbr?s?|nn|adj(acent)?|borders?)(_ids?|_list)?_?\d*")
_MOST_COLUMNS = 200

Lists = list[list[str]]


def listed_pairs(table: Table) -> Table | None:
    """A row for each pair, if the columns are named for neighbours, or every link is listed from both of its ends."""
    if len(table) < 3 or not 2 <= len(table.names) <= _MOST_COLUMNS:
        return None
    distinct = [table.spellings(at)[1] for at in range(len(table.names))]
    for first, areas in enumerate(distinct):
        others = [at for at in range(len(distinct)) if at != first]
        # Most areas are some other's neighbour, whereas few of the numbers of pairs are also ids.
        if len(areas) < len(table) or len(set().union(*(distinct[at] for at in others))) < 0.4 * len(table):
            continue
        rows = {id_key(label): row for row, label in enumerate(areas)}
        found = {at: _lists(table, at, rows) for at in others}
        columns = {at: lists for at, lists in found.items() if lists is not None}
        for chosen in _choices(columns):
            lists = [[label for at in chosen for label in columns[at][row]] for row in range(len(table))]
            named = all(_NEIGHBOURS.fullmatch(header_key(table.names[at])) for at in chosen)
            if (named and not _may_be_pairs(lists, rows)) or len(table.names) == 2 or _is_mutual(lists, rows):
                table.note(f"each row lists an area's neighbours, in {listed(map(table.name, chosen), 4)}")
                owners = np.repeat(np.arange(len(table)), [max(len(each), 1) for each in lists])
                ends = np.array([label for each in lists for label in each or [""]], dtype=object)
                pairs = table.take(owners).holding({"area": areas[owners], "neighbour": ends})
                return replace(pairs, names=[table.name(first), "its neighbour"])
    return None


def _lists(table: Table, position: int, rows: Mapping[str, int]) -> Lists | None:
    """Each cell as a list, if most of what the column holds are the areas' ids."""
    codes, labels = table.spellings(position)
    cells = zip(np.append(labels, "")[codes], table.cells[position], strict=True)
    lists = [
        [label] if id_key(label) in rows else _split("" if pd.isna(cell) is True else as_label(cell), rows)
        for label, cell in cells
    ]
    known = [id_key(label) in rows for each in lists for label in each]
    return lists if 2 * sum(known) > len(known) else None


def _split(cell: str, rows: Mapping[str, int]) -> list[str]:
    inner = re.sub(r"^(c?\(|[\[{])(.*)[)\]}]$", r"\2", cell)
    if inner.lower() in MISSING or (id_key(inner) == "0" and "0" not in rows):
        return []
    for mark in (";", "|", ",", " "):
        parts = list(filter(None, (part.strip(" '\"") for part in inner.split(mark))))
        known = sum(id_key(part) in rows for part in parts)
        if known == len(parts) or (known and mark != " "):
            return parts
    return [cell]


def _choices(columns: Mapping[int, Lists]) -> Iterator[list[int]]:
    """Each column of lists by itself; then all columns together, without one that only counts the others' ids."""
    yield from ([at] for at, lists in columns.items() if any(len(each) > 1 for each in lists))
    total = np.sum([list(map(len, lists)) for lists in columns.values()], axis=0)

    def is_count(lists: Lists) -> bool:
        return all(each == [str(count - 1)] if each else count == 0 for each, count in zip(lists, total, strict=True))

    if len(chosen := [at for at, lists in columns.items() if not is_count(lists)]) > 1:
        yield chosen


def _may_be_pairs(lists: Lists, rows: Mapping[str, int]) -> bool:
    """Whether the first column may just number pairs: then many of its ids are in none, or one is in its own."""
    if any(len(each) != 2 for each in lists):
        return False
    ends = [[rows.get(id_key(label)) for label in each] for each in lists]
    return len(set().union(*ends)) < 0.6 * len(rows) or any(row in each for row, each in enumerate(ends))


def _is_mutual(lists: Lists, rows: Mapping[str, int]) -> bool:
    links = [(row, rows.get(id_key(label))) for row, each in enumerate(lists) for label in each]
    distinct = {(one, other) for one, other in links if one != other}
    return sum((other, one) in distinct for one, other in distinct) >= 0.9 * len(links)
