"""Columns read as numbers or dates, in the light of how the rest of the table writes them."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from raysampler.errors import InputError
from raysampler.readers.cells import Cells, Column, regroup
from raysampler.readers.dates import orders_allowed, parse_dates
from raysampler.readers.fills import census_bound, fill_cure, find_fills, find_small_codes, is_census_code
from raysampler.readers.ids import as_label, counted, header_key, listed
from raysampler.readers.numbers import MISSING, marks_shown, parse_numbers, widen
from raysampler.readers.units import UnitError, calendar_years, is_time, signed_degrees

_SAMPLE = 2000
_COORDINATES = ("lon", "lat", "longitude", "latitude")


class Values(Cells):
    def numbers(self, column: Column, missing: bool = False, whole: bool = False) -> np.ndarray:
        """Finite float64 values, with NaN for gaps if `missing` allows them. With `whole`, 1,502 is no fraction."""
        values = self.parsed(column, whole)
        if not self.checked:
            self._blank_fills(column, values, missing)
        if not missing:
            self._refuse_gaps(column, np.isnan(values))
        return values

    def integers(self, column: Column) -> np.ndarray:
        values = self.as_written(column, whole=True)
        if is_time(header_key(self.name(column)), self.unit(column)):
            values = self.converted(column, values, self.unit(column), years=True)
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
        codes, texts = regroup(codes, np.array([None if text.lower() in blank else text for text in texts], object))
        if not missing:
            self._refuse_gaps(column, codes < 0)
        with self._blaming(column, codes):
            days, notes = parse_dates(list(texts), self.options.date_order, self._date_orders)
        for note in notes:
            self.note(f"'{self.name(column)}' {note}")
        return np.append(days, np.datetime64("NaT", "D"))[codes]

    def parsed(self, column: Column, whole: bool = False) -> np.ndarray:
        """Numbers with NaN for gaps, not yet searched for fill values."""
        declared = [code for code in self.declared.missing if code not in self.options.genuine]
        values = self.as_written(column, whole, [code for code in declared if not isinstance(code, str)])
        return self.converted(column, values, self.unit(column), years=False)

    def as_written(self, column: Column, whole: bool, gap_codes: Sequence[float] = ()) -> np.ndarray:
        """Whatever the unit. A file's own code for no value counts only among `gap_codes`, since 999 is also a year."""
        cells, coded = self.cells[self.position(column)], self._codes(column)
        stated = [*self._missing(column), *gap_codes, *(c for c in self.declared.missing if isinstance(c, str))]
        # Stata's `encode` makes labels of numbers that were text, and the codes behind those are only their ranks.
        if coded and all(label == as_label(coded[label]) for label in coded if re.fullmatch(r"-?[\d,.]+", label)):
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
        gaps = is_census_code(values) & (not self.checked)
        if gaps.any() and (gaps := gaps & ~np.isin(values, self.options.genuine)).any():
            code = f"the Census Bureau's code {values[gaps][0]:.0f}"
            self.note(f"'{self.name(column)}' has {code} or its like in {counted(gaps.sum(), 'row')}: no value")
            values[gaps] = np.nan
        if (endless := np.isinf(values)).any():
            raise self.error(int(endless.argmax()), f"{self.name(column)} is infinite. Correct it or leave it empty.")
        return values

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

    def _blank_fills(self, column: Column, values: np.ndarray, allowed: bool) -> None:
        name = self.name(column)
        certain, suspect = find_fills(values, self.options.genuine)
        if header_key(name) in _COORDINATES:  # -77 is a place, however far from the others
            certain, suspect = (found & (np.abs(values) >= 99) for found in (certain, suspect))
        else:
            suspect = suspect | find_small_codes(values, self.options.genuine)
        if (refused := suspect if allowed else suspect | certain).any():
            row = int(refused.argmax())
            problem = f"{name} is {values[row]:g}, which looks like a fill value."
            raise self.error(row, f"{problem} {fill_cure(values[row], name)}")
        if certain.any():
            fills = listed(f"{value:g}" for value in np.unique(values[certain]))
            self.note(f"'{name}' has the fill value {fills} in {counted(certain.sum(), 'row')}: no value")
            values[certain] = np.nan
        if (bound := census_bound(values)) and bound not in self.options.genuine:
            self.note(f"warning: '{name}' ends at {bound:.0f}, the Census Bureau's code for a bound, fitted as it is")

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
