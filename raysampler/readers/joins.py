"""Tables put end to end, and their rows matched by id."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from raysampler.readers.cells import Column, categorical
from raysampler.readers.ids import (
    AMBIGUOUS,
    UNKNOWN,
    as_label,
    counted,
    id_key,
    is_whole,
    listed,
    locate,
    nearest_unused,
    r_name,
    respelling,
)

if TYPE_CHECKING:
    from raysampler.readers.table import Table


def stack(tables: Sequence[Table]) -> Table:
    """Typed tables end to end. A column that one of them lacks is empty there."""
    if len(tables) == 1:
        return tables[0]
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for table in tables for name in table.names):
        parts = [table.cells[table.position(name)] if table.has(name) else None for table in tables]
        labelled = any(part is not None and part.dtype == "category" for part in parts)
        filled = [
            part if part is not None else categorical(np.full(size, -1), []) if labelled else np.full(size, np.nan)
            for part, size in zip(parts, map(len, tables), strict=True)
        ]
        columns[name] = pd.api.types.union_categoricals(filled) if labelled else np.concatenate(filled)
    starts, places = np.cumsum([0, *map(len, tables)]), [table.place for table in tables]

    def place(row: int) -> str:
        part = np.searchsorted(starts, row, side="right") - 1
        return places[part](row - starts[part])

    notes = [note for table in tables for note in table.notes]
    origin = f"{tables[0].origin} and {counted(len(tables) - 1, 'other')}"
    return replace(tables[0].holding(columns), origin=origin, place=place, notes=notes)


def refuse_repeats(
    table: Table, keys: np.ndarray, describe: Callable[[int], str], cure: str = "Keep one of them."
) -> None:
    """Refuse two rows with one key. `describe` words the problem, given the later row."""
    ordered = np.sort(keys)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        first, second = np.flatnonzero(keys == repeated[0])[:2]
        raise table.error(second, f"{describe(second)} The first is at {table.place(first)}. {cure}")


def match_ids(
    table: Table, column: Column, known: Sequence[str] | np.ndarray, where: str, unknown: bool = False
) -> np.ndarray:
    """Each row's position in `known`, the ids listed in `where`. With `unknown`, a stranger is -1 and no error."""
    codes, labels = table.spellings(column)
    table._refuse_gaps(column, codes < 0)
    found = locate(labels, known)
    if (coded := table._codes(column)) and (found == UNKNOWN).all():
        labels = np.array([as_label(coded[label]) for label in labels], dtype=object)
        found = locate(labels, known)
        table.note(f"'{table.name(column)}' is matched by the numbers behind its value labels")
    if table.delimiter or table.cells[table.position(column)].dtype.kind in "iuf":
        # If both 01 and 1 are known and only 1 is used, the zeros may have been lost on the way.
        unused = {as_label(label) for label in known} - set(labels)
        padded = {id_key(label) for label in unused if is_whole(label) and label != id_key(label)}
        found[np.isin(labels, list(padded & {as_label(label) for label in known}))] = AMBIGUOUS
    if len(faulty := np.flatnonzero(found == AMBIGUOUS if unknown else found < 0)):
        label, name = labels[faulty[0]], table.name(column)
        if found[faulty[0]] == AMBIGUOUS:
            alike = (each for each in map(as_label, known) if id_key(label) in (id_key(each), id_key(r_name(each))))
            twins = " or ".join(f"'{other}'" for other in alike) or "another"
            problem = f"{name} '{label}' is ambiguous: it may be {twins} in {where}. Rename one of those."
        else:
            others = f" (nor {'is' if len(faulty) == 2 else 'are'} {listed(labels[faulty[1:]], 4)})" * (len(faulty) > 1)
            near = nearest_unused(label, known, found)
            hint = f" Did you mean '{near}'?" if near else ""
            problem = f"{name} '{label[:60]}' is not in {where}{others}.{hint} Correct it, or add it there."
        raise table.error(int(np.argmax(codes == faulty[0])), problem)
    if changes := respelling(labels, found, known):
        table.note(f"in '{table.name(column)}', matched {changes}")
    return found[codes]
