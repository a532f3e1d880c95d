"""A table whose columns are read on request as labels, numbers or dates.

Each distinct cell is parsed once, so the cost of a long table is one pass of hashing a column.
"""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from raysampler.readers.cells import Column, blanked, categorical, regroup
from raysampler.readers.ids import as_label, id_key, id_order, listed
from raysampler.readers.joins import match_ids, refuse_repeats, stack
from raysampler.readers.numbers import CellError, parse_numbers
from raysampler.readers.values import Values

__all__ = ["Column", "Table", "blanked", "categorical", "match_ids", "refuse_repeats", "stack"]

_NO_LABEL = frozenset({"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "."})
_FORMULA_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)")
_FORMATTED = re.compile(r"\d+([.,]0+)?|[1-9]\d{0,2}([,.' ]\d{3})+|\d[.,]\d+E\+\d\d|\dE\+0\d")


class Table(Values):
    """Cells that are also read as labels. Rows are counted from 0, and `notes` grows as columns are read."""

    def factor(self, column: Column, missing: bool = False, sort: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A code for each row (-1 if missing), and the labels, by first appearance or else in `id_order`.

        Spellings of one id are merged, unless no label repeats: then the column is a list of distinct things.
        """
        codes, labels = self.spellings(column)
        if missing and (blank := np.isin(labels, [*_NO_LABEL, *map(as_label, self._missing(column))])).any():
            self.note(f"in '{self.name(column)}', {listed(labels[blank])} is read as no value")
            codes, labels = regroup(codes, blanked(labels, blank))
        if not missing:
            self._refuse_gaps(column, codes < 0)
        groups, keys = pd.factorize(np.array([id_key(label) for label in labels], dtype=object))
        if len(keys) < len(labels) < len(self):
            uses = pd.Series(np.bincount(codes + 1, minlength=len(labels) + 1)[1:])
            uses += [0.5 * label.isascii() for label in labels]  # a tie goes to the plainer spelling
            commonest = labels[uses.groupby(groups).idxmax().to_numpy()[groups]]
            changes = (f"'{old}' as '{new}'" for old, new in zip(labels, commonest, strict=True) if old != new)
            self.note(f"in '{self.name(column)}', read {listed(changes, 3, 100)}")
            codes, labels = regroup(codes, commonest)
        if sort:
            order = id_order(labels)
            return np.append(np.argsort(order), -1)[codes], labels[order]
        return codes, labels

    def labels(self, column: Column, missing: bool = False) -> np.ndarray:
        """A string for each row, empty if missing."""
        codes, labels = self.factor(column, missing)
        return np.append(labels, "")[codes]

    def categories(self, column: Column, missing: bool = False) -> pd.Categorical:
        return categorical(*self.factor(column, missing))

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
        return regroup(codes, np.array([label or None for label in labels], dtype=object))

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
