"""Which numbers can be sample sizes. Each is judged by the others, so part of a checked table is exempt."""

import numpy as np

from raysampler.readers import Table
from raysampler.readers.ids import counted

_FEW = 10
_LARGEST = 1e8
_ROUNDING = 0.01  # of a published share


def sample_sizes(table: Table, column: str) -> np.ndarray:
    """People are counted in whole numbers, which settles what 1,502 means."""
    return table.holding({column: table.parsed(column, whole=True)}).numbers(column, missing=True)


def check_sizes(table: Table, sizes: np.ndarray, column: str) -> None:
    """Refuse 1.502, 12.345 and 1.5 as thousands, unless other sizes show that these are effective ones."""
    decimals, small, longer = sizes % 1 > 0, sizes < _FEW, sizes != sizes.round(3)
    effective = (decimals & ~small & ((sizes >= 100) | longer)).any()
    thousands = decimals & ~longer & (sizes != sizes.round(2)) & (small | (sizes < 100) & ~(sizes >= 1000).any())
    all_modest = (decimals & ~small).any() and not (sizes >= 100).any()
    doubtful = (thousands | decimals & small & ~all_modest) & ~effective & (not table.checked)
    _refuse(table, (sizes < 1) | (sizes > _LARGEST) | doubtful, sizes, column, "")


def check_few(table: Table, sizes: np.ndarray, shares: np.ndarray, column: str) -> None:
    """A column of mostly tiny numbers may be margins of error or thousands. Three people cannot give 47%."""
    small = sizes < _FEW
    people = shares * sizes[:, None]
    impossible = small & (np.abs(people - people.round()) > _ROUNDING * sizes[:, None]).any(1)
    if 2 * impossible.sum() > (~np.isnan(sizes)).sum() and not table.checked:
        _refuse(table, impossible, sizes, column, ", as so few people cannot give these results")
    if small.any():
        where = table.place(int(small.argmax()))
        table.note(f"'{column}' is under {_FEW} in {counted(small.sum(), 'row')}, as at {where}: read as people")


def _refuse(table: Table, wrong: np.ndarray, sizes: np.ndarray, column: str, why: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        cure = "Give the number of respondents with no thousands separator, or leave it empty."
        raise table.error(row, f"'{column}' ({sizes[row]:g}) is no sample size{why}. {cure}")
