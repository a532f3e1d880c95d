"""Graphs that come as tables: lists of pairs, square matrices and the Census Bureau's county file."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.readers.fills import find_fills
from raysampler.readers.ids import UNKNOWN, counted, header_key, id_key, listed, locate, respelling
from raysampler.readers.layout import TOTAL, looks_numeric, require_rows, under_header
from raysampler.readers.links import Ids, Links, numbered, stranger_cure
from raysampler.readers.neighbour_lists import listed_pairs
from raysampler.readers.numbers import MISSING
from raysampler.readers.table import Column, Table, blanked, match_ids

_END = re.compile(r"(^|_)(a|b|i|j|x|y|u|v|from|to|source|target|origin|destination|left|right)($|_)|[12]$")
_HEADING = re.compile(r"neighbou?r|focal|adjacent|(^|_)(id|area|node|fips|geoid|county|region|district)($|_)")
_PERIODS = ("year", "congress", "period", "time")
WEIGHTS = ("weight", "weights", "w", "adjacent")
_FLAG = re.compile(r"^(is_|are_)?(neighbou?rs?|contig\w*|adj\w*|touch\w*|link\w*|connected|borders?|value|freq)$")
_MARGINS = 10  # the most rows or columns of totals and remarks round a matrix


def read_graph_table(page: Table, ids: Ids) -> Links:
    """`page` may or may not start with a header."""
    if (links := _matrix(_squared(page))) is None:
        if _is_old_census(page):
            return _census(page, 1, 3)
        if page.delimiter and len(page) > 2 and _is_under_groups(page, ids):
            page = page.take(np.arange(1, len(page)))
        table = under_header(page) if page.delimiter and _is_header(page, ids) else page
        if table.has("county_geoid") and table.has("neighbor_geoid"):
            return _census(require_rows(table), "county_geoid", "neighbor_geoid")
        if (pairs := listed_pairs(table)) is not None:
            links = pair_links(pairs, 0, 1, ids, table.options.graph_subset, np.ones(len(pairs), bool))
            return replace(links, form=f"the neighbours of each '{pairs.name(0)}'")
        links = _edge_list(require_rows(table) if ids is None else table, ids)
    return links


def pair_links(table: Table, first: Column, second: Column, ids: Ids, subset: bool, linked: np.ndarray) -> Links:
    """A link for each `linked` row. Any other row, and one with an empty end, only names its nodes."""
    ends = [table.spellings(column) for column in (first, second)]
    spelled = np.concatenate([labels for _, labels in ends])
    keys = np.array([id_key(label) for label in spelled], dtype=object)
    if ids is None:
        for column, (_, labels) in zip((first, second), ends, strict=True):
            if (twins := pd.Series([id_key(label) for label in labels]).duplicated(keep=False)).any():
                raise InputError(
                    f"{table.origin}: it is ambiguous whether {listed(labels[twins], 2)} in '{table.name(column)}' are "
                    "one area. Spell them alike, or give a table of the areas."
                )
        nodes = pd.factorize(keys)[0]
        labels = pd.Series(spelled).groupby(nodes).first().to_numpy(object)
    else:
        found = locate(spelled, ids)
        for column, (codes, _) in zip((first, second), ends, strict=True):
            _refuse_strangers(table.take(codes >= 0), column, ids, subset, found)
        nodes, labels = pd.factorize(np.where(found >= 0, np.append(np.array(ids, object), [None] * 2)[found], spelled))
    split = len(ends[0][1])
    one, other = np.append(nodes[:split], -1)[ends[0][0]], np.append(nodes[split:], -1)[ends[1][0]]
    linked = linked & (one >= 0) & (other >= 0)
    form = f"pairs in '{table.name(first)}' and '{table.name(second)}'"
    return Links(table.origin, form, labels, one[linked], other[linked], complete=False, wide=subset)


def _refuse_strangers(
    table: Table, column: Column, ids: Sequence[str] | np.ndarray, subset: bool, found: np.ndarray
) -> None:
    strangers = match_ids(table, column, ids, "the areas", unknown=True) == UNKNOWN
    if strangers.any() and not subset:
        row = int(strangers.argmax())
        label = table.row(row)[table.position(column)][:40]
        cure = stranger_cure(label, ids, found)
        raise table.error(row, f"'{label}' is not among the areas ({listed(ids, 3)}). {cure}")


def _edge_list(table: Table, ids: Ids) -> Links:
    first, second = _end_columns(table, ids)
    others = [position for position in range(len(table.names)) if position not in (first, second)]
    flags = [position for position in others if _is_flag(table, position)]
    weights = [position for position in others if header_key(table.names[position]) in WEIGHTS]
    weights += [position for position in flags if not table.columns or _FLAG.match(header_key(table.names[position]))]
    for position in others:
        if header_key(table.names[position]) in _PERIODS and len(table.spellings(position)[1]) > 1:
            raise InputError(f"{table.origin} has a graph for each {table.name(position)}. Keep the rows of one.")
    linked = table.numbers(weights[0]) != 0 if weights else np.ones(len(table), bool)
    table = _without_placeholders(table, first, second, ids)
    links = pair_links(table, first, second, ids, table.options.graph_subset, linked)
    if weights:
        skipped = f"{counted(np.sum(~linked), 'row')} of weight 0 skipped"
        links.notes.append(f"'{table.name(weights[0])}' is the weight: {skipped}, and the other links count alike")
        if len(np.unique(table.numbers(weights[0])[linked])) > 1:
            links.refuse_full("Keep only the rows of neighbours.", above=5)
    elif unused := [table.name(position) for position in others if table.names[position] or not table.columns]:
        links.notes.append(f"not used: {listed(unused)}")
        cure = f"Keep only the rows of neighbours, or mark them 1 and the others 0 in a column '{WEIGHTS[0]}'."
        measured = any(all(map(looks_numeric, table.spellings(at)[1])) for at in others if table.name(at) in unused)
        links.refuse_full(cure, above=2 if flags else 3 if measured else 5)
    return links


def _is_flag(table: Table, position: int) -> bool:
    return set(map(id_key, table.spellings(position)[1])) in ({"0", "1"}, {"true", "false"})


def _without_placeholders(table: Table, first: int, second: int, ids: Ids) -> Table:
    """NA opposite an island is no neighbour, unless an area has that name."""
    codes, labels = table.spellings(second)
    known = table.spellings(first)[1] if ids is None else ids
    if ids is None and not all(map(looks_numeric, known)):
        return table
    blank = np.array([label.lower() in MISSING for label in labels], bool) & (locate(labels, known) == UNKNOWN)
    if not blank.any():
        return table
    cells = list(table.cells)
    cells[second] = pd.Series(np.append(blanked(labels, blank), [None])[codes])
    return replace(table, cells=cells)


def _end_columns(table: Table, ids: Ids) -> tuple[int, int]:
    usable = [position for position, name in enumerate(table.names) if name or not table.columns]
    if len(usable) == 2 or (len(usable) == 3 and not table.columns):
        return usable[0], usable[1]
    binary = [at for at in usable[:30] if len(set(map(id_key, table.spellings(at)[1])) - {"0", "1"}) <= 1]
    if len(usable) > 3 and len(table) > 1 and len(binary) >= len(usable[:30]) - 1 and "0" in table.row(1):
        raise InputError(
            f"{table.origin} looks like a matrix, but its rows do not match its columns. Give it a row and a column "
            "for each area, under the same ids."
        )
    if 2 < len(usable) <= 30:
        keys = {position: {id_key(label) for label in table.spellings(position)[1]} for position in usable}
        if ids is None:
            pairs = [(a, b) for a, b in combinations(usable, 2) if 5 * len(keys[a] & keys[b]) > len(keys[a] | keys[b])]
        else:
            known = {id_key(str(label)) for label in ids}
            holding = [p for p in usable if 2 * len(keys[p] & known) >= min(len(keys[p]), len(known)) and keys[p]]
            pairs = list(combinations(holding, 2))
        ends = [position for position in usable if _END.search(header_key(table.names[position]))]
        for choice in ([pair for pair in pairs if set(pair) <= set(ends)], pairs, list(combinations(ends, 2))):
            if len(choice) == 1:
                return choice[0]
    raise InputError(
        f"{table.origin} is not a square matrix, and it is not clear which two of its columns "
        f"({listed(table.name(position) for position in usable)}) hold the ids of neighbours. If a row is a pair, "
        "keep just those two; if it lists an area's neighbours, name their columns neighbour1, neighbour2 and so on."
    )


def _is_under_groups(page: Table, ids: Ids) -> bool:
    """Whether the header is the second row, under a title or the names of groups of columns."""
    second = [header_key(cell) for cell in page.row(1) if cell]
    return (
        not any(map(looks_numeric, page.row(0)))
        and all(_HEADING.search(name) or name.endswith(("_a", "_b")) or name in ("from", "to") for name in second)
        and not any(re.search(r"\d", name) for name in second)
        and _is_header(page.take(np.arange(1, len(page))), ids)
        and not set(page.row(1)) & set(page.row(2))
    )


def _is_header(page: Table, ids: Ids) -> bool:
    row = page.row(0)
    filled = [cell for cell in row if cell]
    below = page.take(np.arange(1, len(page)))
    used = {label for position in range(min(len(row), 30)) for label in below.spellings(position)[1]}
    known = used | set(() if ids is None else ids)
    if tuple(filled) in (("a", "b"), ("i", "j")) and set(filled) <= known:
        raise _in_doubt(page)
    if any(map(looks_numeric, filled)) or set(filled) & known:
        return False
    if ids is not None:
        return not (locate(filled, ids) >= 0).all() or all(_END.search(header_key(cell)) for cell in filled)
    if any(_HEADING.search(header_key(cell)) for cell in filled) or all(map(looks_numeric, used)):
        return True
    if sum(_END.search(header_key(cell)) is not None and not re.search(r"\d\d", cell) for cell in filled) > 1:
        return True
    if all(re.search(r"\d", label) for label in used):
        return not any(re.search(r"\d", cell) for cell in filled)
    raise _in_doubt(page)


def _in_doubt(page: Table) -> InputError:
    cure = "Start the file with a header that names the columns 'from' and 'to'."
    return page.error(0, f"it is ambiguous whether '{listed(page.row(0))}' is a header or a pair of neighbours. {cure}")


def _is_old_census(page: Table) -> bool:
    """The 2010 layout: no header, and a county's name and code only beside its first neighbour."""
    row = page.row(0) if page.delimiter and len(page.names) == 4 else ["", "", "", ""]
    return all(re.fullmatch(r"\d{4,5}", code) for code in row[1::2]) and all(", " in name for name in row[::2])


def _census(table: Table, county: Column, neighbour: Column) -> Links:
    codes, labels = table.spellings(county)
    filled = codes[np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))]
    pairs = table.holding({"county": np.append(labels, [None])[filled], "neighbour": table.labels(neighbour, True)})
    links = pair_links(pairs, 0, 1, None, True, np.ones(len(pairs), bool))
    return replace(links, form="the Census Bureau's county adjacency file", complete=True)


def _squared(page: Table) -> Table:
    """A matrix with ids on both sides, without any totals, units or remarks, and with the rows' ids first.

    Any other page comes back as it is. A spare column of numbers may be an area whose row was lost, so it stays.
    """
    if len(page) < 3 or abs(len(page) - len(page.names)) > _MARGINS:
        return page
    table = replace(page, notes=[])
    table = under_header(table) if page.delimiter else table
    if len(table) < 3:
        return page
    positions = range(len(table.names))
    for side in dict.fromkeys([*positions[:_MARGINS], *positions[-_MARGINS:]]):
        columns = locate(table.spellings(side)[1], table.names)
        if len(set(columns[columns >= 0]) - {side}) == len(table):
            break
    else:
        return page
    spare = sorted(set(positions) - {side, *columns})
    for position in spare:
        if not TOTAL.fullmatch(table.names[position]) and any(map(looks_numeric, table.spellings(position)[1])):
            return page
    if spare:
        table.note(f"not used: {listed(table.name(position) for position in spare)}")
    page.notes.extend(table.notes)
    cells, names = zip(*((table.cells[at], table.names[at]) for at in (side, *columns)), strict=True)
    return replace(table, cells=list(cells), names=["", *names[1:]], notes=page.notes, delimiter=None)


def _matrix(page: Table) -> Links | None:
    """The links, if the page is a square of numbers with ids above it, beside it, both or neither."""
    width, height = len(page.names), len(page) + (page.delimiter is None)
    if width < 3 or abs(height - width) > 1:
        return None
    top = page.row(0) if page.delimiter else page.names
    below = page.take(np.arange(1, len(page))) if page.delimiter else page
    if not all(looks_numeric(cell) or cell.lower() in {*MISSING, "true", "false"} for cell in below.row(0)[1:]):
        return None
    codes, labels = below.spellings(0)
    side = list(np.append(labels, "")[codes])
    columns = None
    if height == width and not looks_numeric(top[0]):
        body, names = replace(below, names=top), side
        columns = locate(top[1:], side)
        if (columns < 0).all():  # R puts an X before a name that starts with a digit, whose zeros may be lost since
            columns = locate([name.removeprefix("X") for name in top[1:]], side)
        if sorted(columns) != list(range(width - 1)):
            if _are_positions(top[1:]) and not (columns >= 0).any():
                columns = None
            elif np.mean(columns >= 0) > 0.5:
                odd = [name for name, at in zip(top[1:], columns, strict=True) if at < 0]
                odd = sorted([*odd, *(name for at, name in enumerate(side) if at not in columns)])
                raise InputError(
                    f"{page.origin}: the rows and columns differ in {listed(odd)}. Give both the same ids."
                )
            else:
                return None
    elif height == width + 1:
        body, names = replace(below, names=top), top
    elif page.delimiter:
        body, names = page, [top[0], *side] if height < width else []
    else:
        return None

    size = len(body)
    try:
        entries = body.melted(range(width - size, width), "the entry").parsed(0)
    except InputError:
        if columns is None and width < 6:
            return None
        raise
    entries[find_fills(entries, page.options.genuine)[0] & (entries < 0)] = np.nan
    values = np.nan_to_num(entries).reshape(size, size).T
    if columns is None and (len(set(np.diag(values))) > 1 or (values.all() and width < 6)):
        return None
    first, second = np.nonzero(values)
    anonymous = not names or (names is top and _are_positions(names))
    links = Links(page.origin, "a matrix", numbered(size) if anonymous else names, first, second, anonymous=anonymous)
    links.second = second if columns is None else columns[second]
    links.named = not _are_positions(list(links.labels))
    if gaps := np.count_nonzero(np.isnan(entries)):
        links.notes.append(f"{counted(gaps, 'cell')} with no value read as no link")
    if columns is not None and (changes := respelling(top[1:], columns, side)):
        links.notes.append(f"of the columns, matched {changes}")
    return links.weighted_by(values)


def _are_positions(names: list[str]) -> bool:
    """Whether these are the names that R and pandas give to rows and columns that have none."""
    return [re.sub("^[VX]", "", name) for name in names] in (numbered(len(names), 0), numbered(len(names), 1))
