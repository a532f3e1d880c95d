"""A table's cells as they came: their columns' names, their places in the file, and new tables made of them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any, Self

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.readers.declarations import Declarations
from raysampler.readers.ids import as_label, counted, header_key, r_name
from raysampler.readers.limits import check_cells
from raysampler.readers.numbers import MISSING, CellError
from raysampler.readers.options import ReadOptions

Column = str | int
"""A column's name or position."""


@dataclass(eq=False, repr=False)
class Cells:
    """Cells as they came, with `names` over them. Rows are counted from 0, and `place` turns one into a file's line.

    `notes` grows as columns are read. `delimiter` is None where cells have types of their own, as in a DataFrame.
    A table is `checked` if a model has read it before, and then none of its numbers is taken for a code.
    """

    cells: list[pd.Series]
    names: list[str]
    origin: str
    options: ReadOptions
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    declared: Declarations = field(default_factory=Declarations)
    checked: bool = False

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
        names, declared, options = list(self.names), self.declared, self.options
        for name, others in aliases.items():
            if not self.has(name) and (alias := next(filter(self.has, others), None)) is not None:
                names[self.position(alias)] = name
                declared = declared.renamed(self.name(alias), name)
                self.note(f"'{self.name(alias)}' is read as '{name}'")
                if isinstance(options.missing, dict) and (codes := self._missing(alias)):
                    missing = options.missing | {name: (*options.missing.get(name, ()), *codes)}
                    options = options.model_copy(update={"missing": missing})
        return replace(self, names=names, declared=declared, options=options)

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

    def melted(self, positions: Sequence[int], name: str) -> Self:
        """One column made of these, end to end."""
        height, place, names = len(self), self.place, [self.name(position) for position in positions]
        check_cells(self.origin, height * len(positions))
        parts = [self._less_missing(position) for position in positions]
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
        stated = () if self.checked else self.options.missing
        if not isinstance(stated, dict):
            return stated
        key = header_key(self.name(column))
        return [value for name, values in stated.items() if header_key(name) == key for value in values]

    def _less_missing(self, position: int) -> pd.Series:
        """The cells without those that `missing` lists for this column, for when it loses its name."""
        if not isinstance(self.options.missing, dict) or not (stated := self._missing(position)):
            return self.cells[position]
        codes, distinct = self._distinct(position)
        texts = pd.Series([as_label(value).lower() for value in distinct], dtype=object)
        numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        named = texts.isin([as_label(value).lower() for value in stated])
        named |= numbers.isin([value for value in stated if not isinstance(value, str)])
        if (gaps := np.append(named, False)[codes]).any():
            self.note(f"'{self.name(position)}' has a value listed as missing in {counted(gaps.sum(), 'row')}")
        return self.cells[position].mask(gaps)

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


def categorical(codes: np.ndarray, labels: Sequence[str] | np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def blanked(labels: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """A copy with None where `blank` is true."""
    kept = labels.astype(object)
    kept[blank] = None
    return kept


def regroup(codes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the codes whose labels are equal. A label of None makes its rows missing."""
    groups, merged = pd.factorize(labels)
    return codes if len(merged) == len(labels) else np.append(groups, -1)[codes], merged
