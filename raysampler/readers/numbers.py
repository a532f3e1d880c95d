"""Numbers as people write them, parsed to the nearest float64, and the fill values that stand for none."""

from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysampler.readers.options import stating

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "missing", "\\n"}
    | {".", "..", "...", "-", "--", "---", "—", "–", "?"}
)
_WITHHELD = frozenset({"(x)", "(na)", "(d)", "(s)", ":", *("*" * count for count in range(2, 10))})  # by publishers
_NINES = (99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 32767)
_LONG_NINES = (9999999, 99999999, 999999999)
_REPEATED = (-777, -888, -5555, -6666, -7777, -8888, -88888)
_FILLS = np.array([*(sign * value for value in (*_NINES, *_LONG_NINES) for sign in (1, -1)), *_REPEATED])
_FILLS = np.append(_FILLS, [-99, -99.999, -32768, -2147483647, -2147483648, 9990, 9.99, -9.99, -9.999])
_CENSUS_CODES = -111111111.0 * np.array([2, 3, 5, 6, 8, 9])
_BOUND = r"^([<>≤≥]=?|under|over|(less|more) than) ?[+-]?[.,]?\d|\d ?%? ?(\+|or (less|more|fewer)|and (over|under))$"
_BOUND_CURE = "Replace it with the number to fit: leaving out only the lowest or highest values would bias the fit."


class CellError(Exception):
    """What is wrong with the value at `position`. The table adds the file, line and column."""

    def __init__(self, position: int | np.integer, problem: str) -> None:
        self.position, self.problem = int(position), problem


def is_no_value(cell: str) -> bool:
    return cell.lower() in MISSING or cell.lower() in _WITHHELD


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _written_with(mark: str) -> str:
    separator = ",' ’" if mark == "." else ".' ’"
    whole = rf"(\d+|[1-9]\d{{0,2}}([{separator}]\d{{3}})+)"
    return rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)$|^[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)e[+-]?\d+$"


def _plain(texts: pa.Array) -> pa.Array:
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pc.replace_substring_regex(pc.utf8_normalize(texts, "NFKC"), "[−–]", "-")
    return pc.utf8_lower(pc.utf8_trim_whitespace(texts))


def _signed(texts: pa.Array) -> pa.Array:
    """Without percent signs, with accountants' negatives turned round, and with true and false as 1 and 0."""
    if matches(texts, r"[%)e-]$").any():
        for pattern, plain in (
            (r" ?%$", ""),
            (r"^\(([\d.,' ]+)\)$", r"-\1"),
            (r"^([\d.,' ]+)-$", r"-\1"),
            ("^true$", "1"),
            ("^false$", "0"),
        ):
            texts = pc.replace_substring_regex(texts, pattern, plain)
    return texts


def marks_shown(texts: pa.Array) -> set[str]:
    """The decimal marks that a column proves, if it is one of numbers."""
    texts = _signed(_plain(texts))
    point, comma = matches(texts, _written_with(".")), matches(texts, _written_with(","))
    if (point | comma).sum() < 0.5 * len(texts):
        return set()
    return {mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()}


def parse_numbers(
    texts: pa.Array, missing: Collection[str], settle_mark: Callable[[str], str | None]
) -> tuple[np.ndarray, list[str]]:
    """The values, with NaN where missing, and notes.

    `settle_mark` is asked, with the separator in doubt, when the column has only numbers such as 1,234 or 1.234.
    """
    written = _plain(texts)
    marks = pa.array(sorted({*MISSING, *_WITHHELD, *missing}), written.type)
    absent = pc.is_in(written, marks).to_numpy(zero_copy_only=False)
    signs = sorted(set(written.filter(absent).to_pylist()) - MISSING)
    notes = [f"has {', '.join(map(repr, signs))} for no value"] if signs else []
    written = pc.if_else(absent, "0", written)
    percent, texts = matches(written, "%$"), _signed(written)
    point, comma = matches(texts, _written_with(".")), matches(texts, _written_with(","))
    if not (point | comma).all():
        if matches(written, _BOUND)[np.argmin(point | comma)]:
            raise CellError(np.argmin(point | comma), f"is not a number, but a bound. {_BOUND_CURE}")
        cure = stating("missing = [...]")
        raise CellError(np.argmin(point | comma), f"is not a number. Correct it or, if it means no value, {cure}.")
    if not point.all() and not comma.all():
        odd = np.argmin(point if point.sum() >= comma.sum() else comma)
        raise CellError(odd, "has another decimal mark than the rest of its column. Use one mark throughout.")
    mark = "." if point.all() else ","
    if not texts.equals(written):
        notes += _check_negatives(written, texts, absent, mark)
    if point.all() and comma.all() and (doubtful := matches(texts, "[.,]")).any():
        settled = settle_mark("," if matches(texts, ",").any() else ".")
        if settled is None:
            cure = stating('decimal = "." or decimal = ","')
            raise CellError(doubtful.argmax(), f"may have a decimal mark or a thousands separator. To say, {cure}.")
        mark = settled

    if matches(texts, _separators(mark)).any():
        notes.append("has thousands separators")
    if mark == ",":
        notes.append("is read with a decimal comma")
    values = np.where(absent, np.nan, _values(texts, mark))
    if percent.any():
        if (bare := ~percent & ~absent & (values != 0)).any():
            odd = np.argmax(percent if percent.sum() < bare.sum() else bare)
            raise CellError(odd, "is in a column where only some numbers have a % sign. Write them all alike.")
        notes.append("has % signs: 44% is read as 44")
    return values, notes


def _separators(mark: str) -> str:
    return "[,' ’]" if mark == "." else "[.' ’]"


def _values(texts: pa.Array, mark: str) -> np.ndarray:
    if matches(texts, _separators(mark)).any():
        texts = pc.replace_substring_regex(texts, _separators(mark), "")
    return pc.cast(pc.replace_substring(texts, ",", ".") if mark == "," else texts, pa.float64()).to_numpy()


def _check_negatives(written: pa.Array, signed: pa.Array, absent: np.ndarray, mark: str) -> list[str]:
    """Accountants write negatives as 12- and (12). Publishers mean "12 or less" by one, and a footnote by the other."""
    trailing, bracketed = matches(written, r"\d[.,]?-%?$"), matches(written, r"^\(")
    if not (trailing | bracketed).any():
        return []
    values = _values(signed, mark)
    plain = values[~(trailing | bracketed | absent)]
    plain = plain[~is_census_code(plain)]
    if trailing.any():
        # No value is reported below a bound. A column has few bounds and, if it has several, they are whole.
        bounds = -values[trailing]
        beneath = ((plain > 0) & (plain < (bounds.max() if (bounds % 1).any() else bounds.min()))).any()
        if not (beneath or trailing.sum() > 3):
            problem = 'may be a bound ("or less") and no negative number.'
            raise CellError(
                trailing.argmax(), f"{problem} If it is negative, put the sign first. If not: {_BOUND_CURE}"
            )
    markers = matches(written, r"^\(\d\)$")
    if (
        markers.any()
        and (markers == bracketed).all()
        and ((plain < 0).any() or not np.isin(plain, range(1, 100)).any())
    ):
        cure = stating(f'missing = ["{written[int(markers.argmax())]}"]')
        problem = "may be the mark of a footnote. If it is a negative number, write it with a minus sign"
        raise CellError(markers.argmax(), f"{problem}; if it means no value, {cure}.")
    first = int((trailing | bracketed).argmax())
    return [f"has negative numbers written like '{written[first]}'"]


def is_census_code(values: np.ndarray) -> np.ndarray:
    """The Census Bureau's codes for no value, also as single precision or a spreadsheet's -6.67E+08 rounds them."""
    found = values < -2e8
    if found.any():
        rounded = [float(f"{code:.{digits}e}") for code in _CENSUS_CODES for digits in (2, 4, 5, 6, 7, 8)]
        coded = np.isin(values, [*rounded, *_CENSUS_CODES.astype(np.float32)])
        # Among other numbers of that size, such as deficits in dollars, only the exact codes count.
        found = np.isin(values, _CENSUS_CODES) if (values[~coded] < -2e7).any() else coded
    return found


def widen(values: np.ndarray) -> np.ndarray:
    """A float64 copy. A float32 becomes the decimal that it prints as, which is what its CSV would hold."""
    if values.dtype != np.float32:
        return values.astype(np.float64)
    decimals = pc.cast(pc.cast(pa.array(values.ravel()), pa.large_string()), pa.float64())
    return decimals.to_numpy().reshape(values.shape).copy()


def could_be_fill(values: np.ndarray) -> np.ndarray:
    return np.isin(values, _FILLS) | (np.abs(values) >= 1e20)


def find_fills(values: np.ndarray, genuine: Collection[float]) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the customary fill values that lie far beyond the other values, and of those that are only suspect."""
    usual = could_be_fill(values) & ~np.isin(values, list(genuine))
    if not usual.any():
        return usual, usual
    others = values[~usual & ~np.isnan(values)]
    if len(others) == 0:
        return np.zeros_like(usual), usual & ((values <= -999) | (values >= 9990))
    reach = np.abs(others).max()
    # Small codes are also everyday values, so a few rows cannot speak against them.
    usual &= (len(others) >= 20) | (values <= -999) | (values >= 9990) | np.isin(values, (-99.99, -99.999))
    certain = usual & (np.abs(values) > 10 * reach) & (reach > 0) & (np.abs(values) > 10)
    return certain, usual & ~certain & ((values > 3 * reach) | (values < 2 * min(others.min(), 0)))


def fill_cure(value: float) -> str:
    return f"If it means no value, {stating(f'missing = [{value:.15g}]')}; if it is real, genuine = [{value:.15g}]."
