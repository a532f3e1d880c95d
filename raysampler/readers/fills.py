"""The numbers that publishers write where there is no value, and the evidence that one is meant so."""

import json
from collections.abc import Collection

import numpy as np

from raysampler.readers.options import stating

_NINES = (99.9, 99.99, 999, *(float(f"{'9' * whole}.{'9' * part}") for whole in range(3, 8) for part in (1, 2, 3)))
_RUNS = [int(digit * count) for digit in "789" for count in range(4, 10)]
_NEAR_RUNS = [10**count - less for count in (4, 5, 6) for less in (2, 3, 10)]  # 9998, 9997, 9990
_EITHER_SIGN = (*_NINES, *_RUNS, *_NEAR_RUNS, 9.99, 32767, 2147483647, 1e10, 1e15)
_SHORT_RUNS = (9.999, 77, 77.7, 88, 88.8, 97, 98, 99, 99.999, 666, 777, 777.7, 888, 888.8, 997, 998)
_NEGATIVE = (*_SHORT_RUNS, 1111, 2222, 3333, 4444, 5555, 6666, 32768, 2147483648, 1e9)
_FILLS = np.array([*_EITHER_SIGN, 65535, *(-code for code in (*_EITHER_SIGN, *_NEGATIVE))], float)
_FILLS = np.append(_FILLS, _FILLS[np.abs(_FILLS) < 1e6].astype(np.float32))  # -999.9 may come as -999.9000244140625
_SMALL = -np.arange(1.0, 10)
_CENSUS_CODES = -111111111.0 * np.array([2, 3, 5, 6, 8, 9])
_CENSUS_TOPS, _CENSUS_BOTTOM = (250001, 1000001, 2000001), 2499


def is_census_code(values: np.ndarray) -> np.ndarray:
    """The Census Bureau's codes for no value, also as single precision or a spreadsheet's -6.67E+08 rounds them."""
    found = values < -2e8
    if found.any():
        rounded = [float(f"{code:.{digits}e}") for code in _CENSUS_CODES for digits in (2, 4, 5, 6, 7, 8)]
        coded = np.isin(values, [*rounded, *_CENSUS_CODES.astype(np.float32)])
        # Among other numbers of that size, such as deficits in dollars, only the exact codes count.
        found = np.isin(values, _CENSUS_CODES) if (values[~coded] < -2e7).any() else coded
    return found


def census_bound(values: np.ndarray) -> float | None:
    """The largest or smallest value, if it is one that the Census Bureau's API gives for "or more" or "or less"."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return high if high in _CENSUS_TOPS else low if low == _CENSUS_BOTTOM and high > 20_000 else None


def could_be_fill(values: np.ndarray) -> np.ndarray:
    found = np.abs(values) >= 9.99
    large = values[found]
    near = np.where(np.abs(large) < 1e6, large.clip(-1e6, 1e6).astype(np.float32), large)
    found[found] = np.isin(near, _FILLS) | (np.abs(large) >= 1e20)
    return found


def find_fills(values: np.ndarray, genuine: Collection[float]) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the customary fill values that lie far beyond the other values, and of those that are only suspect."""
    usual = could_be_fill(values) & ~np.isin(values, list(genuine))
    if not usual.any():
        return usual, usual
    others = values[~usual & ~np.isnan(values)]
    if len(others) == 0:
        return np.zeros_like(usual), usual & ((values <= -999) | (values >= 9990))
    reach = np.abs(others).max()
    far = (np.abs(values) > 10 * reach) & (reach > 0)
    apart = (values > 3 * reach) | (values < 2 * min(others.min(), 0))
    # Small codes are also everyday values, so a few rows say less against them.
    known = (len(others) >= 20) | (values <= -999) | (values >= 7777) | np.isin(values, (-99.99, -99.999))
    stark = (len(others) >= 3) & (far | ((values < 0) & (others.min() >= 0)))
    certain = usual & far & (np.abs(values) > 10) & (known | (stark & (values < 0)))
    return certain, usual & ~certain & apart & (known | stark)


def find_small_codes(values: np.ndarray, genuine: Collection[float]) -> np.ndarray:
    """A mask of the codes of surveys and images, -1 to -9, 99 and 255, where the other values make them suspect."""
    coded = np.isin(values, [*_SMALL, 99, 255]) & ~np.isin(values, list(genuine))
    if not coded.any():
        return coded
    others = values[~coded & ~np.isnan(values) & ~could_be_fill(values)]
    distinct, negative = np.unique(others), coded & (values < 0)
    if len(distinct) < 4:
        return np.zeros_like(coded)
    far = coded & (np.abs(values) >= 9) & (np.abs(values) > 10 * np.abs(distinct).max())
    codes = np.unique(values[negative])
    if distinct[0] < 0 or not 0 < len(codes) <= 3:
        return far
    apart = distinct[0] - codes[-1] > np.ptp(distinct) * (1 if len(distinct) < 10 else 0.5)
    large = distinct[0] >= 10 and codes[-1] in (-1, -9)
    # Measurements that pile up at exactly 0 have their floor there.
    floored = np.count_nonzero(others == 0) >= max(3, len(others) / 20) and np.mean(distinct % 1 > 0) > 0.5
    return far | (negative & (apart or large or floored))


def fill_cure(value: float, column: str) -> str:
    """A small code may be a real value in another column, so it is to be stated for its own."""
    codes = f"[{value:.15g}]"
    stated = f"{{ {json.dumps(column, ensure_ascii=False)} = {codes} }}" if -999 < value < 7777 else codes
    return f"If it means no value, {stating(f'missing = {stated}')}; if it is real, genuine = {codes}."
