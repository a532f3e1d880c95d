"""A table whose columns are read on request as labels, numbers or dates.

Each distinct cell is parsed once, so the cost of a long table is one pass of hashing a column.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from pathlib import PurePath
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from raysampler.errors import InputError, suggest
from raysampler.readers.dates import orders_allowed, parse_dates
from raysampler.readers.declarations import Declarations
from raysampler.readers.ids import (
    AMBIGUOUS,
    UNKNOWN,
    as_label,
    counted,
    header_key,
    id_key,
    id_order,
    is_whole,
    listed,
    locate,
    nearest_unused,
    r_name,
    respelling,
)
from raysampler.readers.limits import check_cells
from raysampler.readers.numbers import (
    MISSING,
    CellError,
    fill_cure,
    find_fills,
    is_census_code,
    marks_shown,
    parse_numbers,
    widen,
)
from raysampler.readers.options import ReadOptions
from raysampler.readers.units import UnitError, calendar_years, signed_degrees

Column = str | int
"""A column's name or position."""

_NO_LABEL = frozenset({"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "."})
_FORMULA_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)")
_FORMATTED = re.compile(r"\d+([.,]0+)?|[1-9]\d{0,2}([,.' ]\d{3})+|\d[.,]\d+E\+\d\d|\dE\+0\d")
_SAMPLE = 2000


@dataclass(eq=False, repr=False)
class Table:
    """Cells as they came, with `names` over them. Rows are counted from 0, and `place` turns one into a file's line.

    `notes` grows as columns are read. `delimiter` is None where cells have types of their own, as in a DataFrame.
    """

    cells: list[pd.Series]
    names: list[str]
    origin: str
    options: ReadOptions
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    declared: Declarations = field(default_factory=Declarations)

    def __len__(self) -> int:
        return len(self.cells[0]) if self.cells else 0

    @property
    def columns(self) -> list[str]:
        return [name for name in self.names if name]

    def has(self, column: str) -> bool:
        return bool(self._positions(column))

    def unit(self, column: Column) -> str:
        """What a row of units or labels under the header says of the column, if anything."""
        return self.declared.units.get(header_key(self.name(column)), "")

    def require(self, *columns: str) -> None:
        for column in columns:
            self.position(column)

    def error(self, row: int, text: str) -> InputError:
        return InputError(f"{self.place(int(row))}: {text}")

    def note(self, text: str) -> None:
        line = f"{PurePath(self.origin).name}: {text}"
        if line not in self.notes:
            self.notes.append(line)

    def take(self, rows: np.ndarray) -> Self:
        """Some rows, by mask or position. They keep their line numbers and share these notes."""
        kept, place = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows, np.int64), self.place
        return replace(self, cells=[cells.iloc[kept] for cells in self.cells], place=lambda row: place(kept[row]))

    def factor(self, column: Column, missing: bool = False, sort: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A code for each row (-1 if missing), and the labels, by first appearance or else in `id_order`.

        Spellings of one id are merged, unless no label repeats: then the column is a list of distinct things.
        """
        codes, labels = self.spellings(column)
        if missing and (blank := np.isin(labels, [*_NO_LABEL, *map(as_label, self._missing(column))])).any():
            self.note(f"in '{self.name(column)}', {listed(labels[blank])} is read as no value")
            codes, labels = _regroup(codes, blanked(labels, blank))
        if not missing:
            self._refuse_gaps(column, codes < 0)
        groups, keys = pd.factorize(np.array([id_key(label) for label in labels], dtype=object))
        if len(keys) < len(labels) < len(self):
            uses = pd.Series(np.bincount(codes + 1, minlength=len(labels) + 1)[1:])
            uses += [0.5 * label.isascii() for label in labels]  # a tie goes to the plainer spelling
            commonest = labels[uses.groupby(groups).idxmax().to_numpy()[groups]]
            changes = (f"'{old}' as '{new}'" for old, new in zip(labels, commonest, strict=True) if old != new)
            self.note(f"in '{self.name(column)}', read {listed(changes, 3, 100)}")
            codes, labels = _regroup(codes, commonest)
        if sort:
            order = id_order(labels)
            return np.append(np.argsort(order), -1)[codes], labels[order]
        return codes, labels

    def labels(self, column: Column, missing: bool = False) -> np.ndarray:
        """A string for each row, empty if missing."""
        codes, labels = self.factor(column, missing)
        return np.append(labels, "")[codes]

    def numbers(self, column: Column, missing: bool = False) -> np.ndarray:
        """Finite float64 values, with NaN for gaps if `missing` allows them."""
        values = self.parsed(column)
        certain, suspect = find_fills(values, self.options.genuine)
        if (refused := suspect if missing else suspect | certain).any():
            row = int(refused.argmax())
            problem = f"{self.name(column)} is {values[row]:g}, which looks like a fill value."
            raise self.error(row, f"{problem} {fill_cure(values[row])}")
        if certain.any():
            fills = listed(f"{value:g}" for value in np.unique(values[certain]))
            self.note(f"'{self.name(column)}' has the fill value {fills} in {counted(certain.sum(), 'row')}: no value")
            values[certain] = np.nan
        if not missing:
            self._refuse_gaps(column, np.isnan(values))
        return values

    def integers(self, column: Column) -> np.ndarray:
        values = self.parsed(column, whole=True)
        self._refuse_gaps(column, np.isnan(values))
        if (broken := (values != np.rint(values)) | (np.abs(values) > 2**53)).any():
            row = int(broken.argmax())
            raise self.error(row, f"{self.name(column)} is {values[row]:.15g}. Give a whole number of under 16 digits.")
        return values.astype(np.int64)

    def dates(self, column: Column, missing: bool = False) -> np.ndarray:
        """Calendar days as written, whatever the time of day or zone, with NaT for gaps if `missing` allows them."""
        codes, distinct = self._distinct(column)
        texts = np.array([as_label(value) for value in distinct], dtype=object)
        blank = {*MISSING, *(as_label(value).lower() for value in self._missing(column))}
        codes, texts = _regroup(codes, np.array([None if text.lower() in blank else text for text in texts], object))
        if not missing:
            self._refuse_gaps(column, codes < 0)
        with self._blaming(column, codes):
            days, notes = parse_dates(list(texts), self.options.date_order, self._date_orders)
        for note in notes:
            self.note(f"'{self.name(column)}' {note}")
        return np.append(days, np.datetime64("NaT", "D"))[codes]

    # The rest serves the readers of particular formats.

    def position(self, column: Column) -> int:
        if not isinstance(column, str):
            return column
        found = self._positions(column)
        found = [position for position in found if self.names[position] == column] or found
        if not found:
            raise InputError(f"{self.origin} has no column '{column}'. {suggest(column, self.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.origin} has {len(found)} columns named '{column}'. Rename all but one.")
        if header_key(column) not in self._keys:
            self.note(f"'{self.names[found[0]]}' is read as '{column}', as R would write it")
        return found[0]

    def name(self, column: Column) -> str:
        position = self.position(column)
        return self.names[position] or f"column {position + 1}"

    def row(self, row: int) -> list[str]:
        return ["" if pd.isna(cells.iloc[row]) is True else as_label(cells.iloc[row]) for cells in self.cells]

    def renamed(self, aliases: Mapping[str, Sequence[str]]) -> Self:
        """Where a column is absent, the first of its aliases that is present takes its name."""
        names, declared = list(self.names), self.declared
        for name, others in aliases.items():
            if not self.has(name) and (alias := next(filter(self.has, others), None)) is not None:
                names[self.position(alias)] = name
                declared = declared.renamed(self.name(alias), name)
                self.note(f"'{self.name(alias)}' is read as '{name}'")
        return replace(self, names=names, declared=declared)

    def holding(self, columns: Mapping[str, Any]) -> Self:
        """The same rows with other columns, to which no unit or label of the file's applies."""
        cells = [pd.Series(values, copy=False) for values in columns.values()]
        return replace(self, cells=cells, names=list(columns), declared=Declarations(missing=self.declared.missing))

    def with_column(self, name: str, values: Any) -> Self:
        """One column more, or other cells for one that is there, to which its unit no longer applies."""
        cells, names = list(self.cells), list(self.names)
        position = self.position(name) if self.has(name) else len(names)
        cells[position : position + 1], names[position : position + 1] = [pd.Series(values)], [name]
        declared = replace(self.declared.renamed(name, None), descriptions=self.declared.descriptions)
        return replace(self, cells=cells, names=names, declared=declared)

    def categories(self, column: Column, missing: bool = False) -> pd.Categorical:
        return categorical(*self.factor(column, missing))

    def melted(self, positions: Sequence[int], name: str) -> Self:
        """One column made of these, end to end."""
        height, place, names = len(self), self.place, [self.name(position) for position in positions]
        check_cells(self.origin, height * len(positions))
        parts = [self.cells[position] for position in positions]
        declared = Declarations(missing=self.declared.missing)
        if len({str(part.dtype) for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]
        return replace(
            self,
            cells=[pd.concat(parts, ignore_index=True)],
            names=[name],
            declared=declared,
            place=lambda row: f"{place(row % height)}, under '{names[row // height]}'",
        )

    def spellings(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """Codes and labels with every spelling kept apart. Only an empty cell is missing."""
        codes, distinct = self._distinct(column)
        labels = [as_label(value) for value in distinct]
        with self._blaming(column, codes):
            for position, label in enumerate(labels):
                if _FORMULA_ERROR.fullmatch(label):
                    raise CellError(position, "is a spreadsheet's error. Mend the formula.")
                if re.fullmatch(r"\d[.,]\d{1,5}E\+1[1-9]", label):
                    raise CellError(position, "is an id whose digits a spreadsheet has cut. Export the ids as text.")
        filled = list(filter(None, labels))
        if not all(map(str.isdigit, filled)) and all(map(_FORMATTED.fullmatch, filled)):
            written, labels = labels, self._unformatted(labels)
            if changed := [pair for pair in zip(written, labels, strict=True) if id_key(pair[0]) != id_key(pair[1])]:
                self.note(f"in '{self.name(column)}', ids like '{changed[0][0]}' are read as '{changed[0][1]}'")
        return _regroup(codes, np.array([label or None for label in labels], dtype=object))

    def parsed(self, column: Column, whole: bool = False) -> np.ndarray:
        """Numbers with NaN for gaps, not yet searched for fill values."""
        cells, stated = self.cells[self.position(column)], self._missing(column)
        # A file's code for no value is meant for its measurements: 999 is also a year.
        declared = [code for code in self.declared.missing if not whole or isinstance(code, str)]
        stated = [*stated, *(code for code in declared if code not in self.options.genuine)]
        coded = self._codes(column)
        if coded and not all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in coded):
            self.note(f"'{self.name(column)}' has value labels, and is read by the numbers behind them")
            values = cells.map(coded).to_numpy(np.float64, na_value=np.nan, copy=True)
        elif cells.dtype.kind in "iufb":
            single = cells.dtype.kind == "f" and cells.dtype.itemsize == 4
            values = widen(cells.to_numpy(np.float32 if single else np.float64, na_value=np.nan))
        else:
            codes, distinct = self._distinct(column)
            texts, typed = _split_by_type(distinct)
            with self._blaming(column, codes):
                spelled = [value.strip().lower() for value in stated if isinstance(value, str)]
                values, notes = parse_numbers(texts, spelled, lambda doubt: self._decimal_mark(doubt, whole))
            values = np.append(np.where(np.isnan(typed), values, typed), np.nan)[codes]
            for note in notes:
                self.note(f"'{self.name(column)}' {note}")
        if (gaps := np.isin(values, [value for value in stated if not isinstance(value, str)])).any():
            self.note(f"'{self.name(column)}' has a value listed as missing in {counted(gaps.sum(), 'row')}")
            values[gaps] = np.nan
        if (gaps := is_census_code(values)).any() and (gaps := gaps & ~np.isin(values, self.options.genuine)).any():
            code = f"the Census Bureau's code {values[gaps][0]:.0f}"
            self.note(f"'{self.name(column)}' has {code} or its like in {counted(gaps.sum(), 'row')}: no value")
            values[gaps] = np.nan
        if (endless := np.isinf(values)).any():
            raise self.error(int(endless.argmax()), f"{self.name(column)} is infinite. Correct it or leave it empty.")
        return self.converted(column, values, self.unit(column), years=whole)

    def converted(self, column: Column, values: np.ndarray, unit: str, years: bool) -> np.ndarray:
        """The values as calendar years, or as degrees east and north, where `unit` says that they are not."""
        if not unit:
            return values
        try:
            if years:
                values, note = calendar_years(values, unit, self.options.present)
            else:
                values, note = signed_degrees(values, header_key(self.name(column)), unit)
        except UnitError as fault:
            raise InputError(f"{self.origin}: '{self.name(column)}' {fault}") from None
        if note:
            self.note(f"'{self.name(column)}' {note}")
        return values

    def _positions(self, column: str) -> list[int]:
        return self._keys.get(header_key(column)) or [at for at in self._dotted.get(r_name(column), ()) if column]

    def _codes(self, column: Column) -> Mapping[str, float]:
        return self.declared.codes.get(header_key(self.name(column)), {})

    @cached_property
    def _dotted(self) -> dict[str, list[int]]:
        return {name: [position] for position, name in enumerate(self.names) if re.search(r"\.|^X\d", name)}

    @cached_property
    def _keys(self) -> dict[str, list[int]]:
        keys: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            keys.setdefault(header_key(name), []).append(position)
        return keys

    def _missing(self, column: Column) -> Sequence[float | str]:
        stated = self.options.missing
        if not isinstance(stated, dict):
            return stated
        key = header_key(self.name(column))
        return [value for name, values in stated.items() if header_key(name) == key for value in values]

    def _distinct(self, column: Column) -> tuple[np.ndarray, pd.Index]:
        try:
            return pd.factorize(self.cells[self.position(column)])
        except (TypeError, NotImplementedError):
            raise InputError(f"{self.origin}: '{self.name(column)}' holds lists. Give one value a cell.") from None

    @contextmanager
    def _blaming(self, column: Column, codes: np.ndarray) -> Iterator[None]:
        try:
            yield
        except CellError as fault:
            row = int(np.argmax(codes == fault.position))
            cell = as_label(self.cells[self.position(column)].iloc[row])
            raise self.error(row, f"{self.name(column)} {cell[:60]!r} {fault.problem}") from None

    def _refuse_gaps(self, column: Column, gaps: np.ndarray) -> None:
        if gaps.any():
            others = f" (nor in {counted(gaps.sum() - 1, 'more row')})" if gaps.sum() > 1 else ""
            cell = self.row(int(gaps.argmax()))[self.position(column)]
            sign = f" '{cell[:40]}' stands for none." if cell.lower() not in MISSING else ""
            problem = f"'{self.name(column)}' has no value{others}.{sign} Fill in what is missing, or remove the row."
            raise self.error(int(gaps.argmax()), problem)

    def _samples(self) -> Iterator[pa.Array]:
        """Some of the text of each column, as evidence of how the file writes numbers and dates."""
        for cells in self.cells[:200]:
            if cells.dtype.kind not in "iufbM":
                texts = {cell for cell in cells.iloc[:: len(self) // _SAMPLE + 1] if isinstance(cell, str)}
                yield pa.array(sorted(texts), pa.large_string())

    @cached_property
    def _marks(self) -> set[str]:
        return set().union(*map(marks_shown, self._samples()))

    def _date_orders(self) -> set[str]:
        return set.intersection(orders_allowed([]), *(orders_allowed(texts.to_pylist()) for texts in self._samples()))

    def _decimal_mark(self, doubt: str, whole: bool) -> str | None:
        if doubt == "." and self.delimiter in (",", None) and "," not in self._marks:
            return "." if self.delimiter else self.options.decimal or "."
        if self.options.decimal:
            return self.options.decimal
        if len(self._marks) == 1:
            return min(self._marks)
        return {".": ",", ",": "."}[doubt] if whole else None

    def _unformatted(self, labels: list[str]) -> list[str]:
        """Ids that a spreadsheet has dressed as numbers, such as 1001.0 and 53,001, as digits again."""
        try:
            values, _ = parse_numbers(pa.array(labels, pa.large_string()), (), lambda d: self._decimal_mark(d, True))
        except CellError:
            return labels
        if np.any(values % 1 > 0) or np.any(values > 2**53):
            return labels
        pairs = zip(labels, values, strict=True)
        return [label if label.isdigit() or not label else str(int(value)) for label, value in pairs]


def categorical(codes: np.ndarray, labels: Sequence[str] | np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def blanked(labels: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """A copy with None where `blank` is true."""
    kept = labels.astype(object)
    kept[blank] = None
    return kept


def _regroup(codes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the codes whose labels are equal. A label of None makes its rows missing."""
    groups, merged = pd.factorize(labels)
    return codes if len(merged) == len(labels) else np.append(groups, -1)[codes], merged


def _split_by_type(distinct: pd.Index) -> tuple[pa.Array, np.ndarray]:
    """The cells that are text, with blanks for the others, and the cells that are numbers already, with NaN."""
    if isinstance(distinct.dtype, pd.StringDtype) or distinct.dtype.kind == "U":
        texts = pa.array(distinct.array).cast(pa.large_string())
        return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts, np.full(len(distinct), np.nan)
    cells = [(cell, isinstance(cell, Real | Decimal)) for cell in distinct]
    return (
        pa.array(["" if typed else as_label(cell) for cell, typed in cells], pa.large_string()),
        np.array([float(cell) if typed else np.nan for cell, typed in cells]),
    )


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
