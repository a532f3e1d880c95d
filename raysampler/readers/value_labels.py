"""Columns of numbers with value labels, as Stata, SPSS and R's haven keep them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from raysampler.readers.ids import as_label, counted, header_key, id_key, listed
from raysampler.readers.options import stating
from raysampler.readers.table import Table

_REASON = (
    r"(missing( data| value)?|refus(ed|al)|do(n'?t| not) know|dk|n/?a|no (answer|data|response)|unknown|suppressed"
    r"|not (applicable|available|asked|ascertained|reported|in universe)|inapplicable|n\.?i\.?u)"
)
_NO_ANSWER = re.compile(rf"(-?\d+[.:]? )?(\(vol\.?\) )?{_REASON}(( ?/ ?|, | or ){_REASON})*( \(vol\.?\))?")


def with_value_labels(table: Table, labels: Mapping[str, Mapping[Any, str]]) -> Table:
    """A column whose every value has a label of its own holds those labels, and still gives its numbers on request.

    In any other, labels such as "Refused" mark the codes for no value.
    """
    for name, given in labels.items():
        cells = table.cells[table.position(name)]
        used = list(cells.dropna().unique())
        names = {value: as_label(given[value]) for value in used if given.get(value)}
        if not names or cells.dtype.kind not in "iuf":
            continue
        absent = [value for value, label in names.items() if _NO_ANSWER.fullmatch(id_key(label))]
        complete = len(set(map(id_key, names.values()))) == len(used) > len(absent)
        if absent:
            codes = listed(f"{as_label(value)} ('{names.pop(value)}')" for value in absent)
            table.note(f"'{name}' has {codes} in {counted(cells.isin(absent).sum(), 'row')}: no value")
            cells = cells.mask(cells.isin(absent))
        if complete and table.options.value_labels:
            table = table.with_column(name, cells.map(names).astype(object))
            numbers = {header_key(name): {label: float(value) for value, label in names.items()}}
            table = replace(table, declared=replace(table.declared, codes={**table.declared.codes, **numbers}))
        else:
            table = table.with_column(name, cells)
    if labelled := [name for name in labels if header_key(name) in table.declared.codes]:
        cure = stating("value_labels = false")
        table.note(f"value labels stand for the numbers in {listed(labelled)}; to read the numbers, {cure}")
    return table
