"""A table whose columns are read on request as labels, numbers or dates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest
from raysampler.readers.ids import as_label, header_key, id_order, locate
from raysampler.readers.options import ReadOptions


@dataclass(eq=False)
class Table:
    frame: pd.DataFrame
    origin: str
    options: ReadOptions
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def has(self, column: str) -> bool:
        return header_key(column) in map(header_key, self.columns)

    def _cells(self, column: str) -> pd.Series:
        for name in self.columns:
            if header_key(name) == header_key(column):
                return self.frame[name]
        raise InputError(f"{self.origin} has no column '{column}'. {suggest(column, self.columns)}")

    def require(self, *columns: str) -> None:
        for column in columns:
            self._cells(column)

    def error(self, row: int, text: str) -> InputError:
        return InputError(f"{self.place(int(row))}: {text}")

    def take(self, rows: np.ndarray) -> Self:
        kept = np.arange(len(self))[rows]
        return replace(self, frame=self.frame.iloc[kept], place=lambda row: self.place(kept[row]))

    def factor(self, column: str, missing: bool = False, sort: bool = False) -> tuple[np.ndarray, np.ndarray]:
        codes, values = pd.factorize(self._cells(column))
        if not missing and (codes < 0).any():
            raise self.error(int(np.argmin(codes)), f"'{column}' is empty. Fill it in or remove the row.")
        labels = np.array([as_label(value) for value in values], dtype=object)
        if sort:
            order = id_order(labels)
            return np.append(np.argsort(order), -1)[codes], labels[order]
        return codes, labels

    def labels(self, column: str, missing: bool = False) -> np.ndarray:
        codes, labels = self.factor(column, missing)
        return np.append(labels, "")[codes]

    def numbers(self, column: str, missing: bool = False) -> np.ndarray:
        values = self._cells(column).replace({"": None, "NA": None}).astype(float).to_numpy(copy=True)
        if not missing and np.isnan(values).any():
            raise self.error(int(np.isnan(values).argmax()), f"'{column}' is empty. Fill it in or remove the row.")
        return values

    def integers(self, column: str) -> np.ndarray:
        return self.numbers(column).astype(np.int64)

    def dates(self, column: str, missing: bool = False) -> np.ndarray:
        return pd.to_datetime(self._cells(column), format="ISO8601").to_numpy().astype("datetime64[D]")


def match_ids(
    table: Table, column: str, known: Sequence[str] | np.ndarray, where: str, unknown: bool = False
) -> np.ndarray:
    codes, labels = table.factor(column)
    found = locate(labels, known)[codes]
    if not unknown and (found < 0).any():
        row = int(np.argmax(found < 0))
        raise table.error(row, f"{column} '{labels[codes[row]]}' is not in {where}. Correct it, or add it there.")
    return found
