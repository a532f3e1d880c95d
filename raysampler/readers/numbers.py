"""Numbers as people write them, parsed to the nearest float64."""

from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysampler.readers.fills import is_census_code
from raysampler.readers.options import stating

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "missing", "\\n"}
    | {".", "..", "...", "-", "--", "---", "—", "–", "?"}
)
_WITHHELD = frozenset({"(x)", "(na)", "(d)", "(s)", ":", *("*" * count for count in range(2, 10))})  # by publishers
_BOUND = (
    r"^([<>≤≥]=?|under|over|below|above|up to|at (least|most)|(less|more|fewer) than) ?\$?[+-]?[.,]?\d"
    r"|\d ?%? ?(\+|(or|and) (less|more|fewer|over|under|above|below|earlier|later))$"
    r"|^\d{1,3} ?(-|to) ?\d{1,3}$|^\$[\d,.]+-$|^(trace|bdl|< ?(lod|loq|dl))$"
)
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
        varied = len(bounds) > 1 and (len(plain) == 0 or (bounds % 1).all())
        if not (beneath or varied or len(bounds) > 3):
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


def widen(values: np.ndarray) -> np.ndarray:
    """A float64 copy. A float32 becomes the decimal that it prints as, which is what its CSV would hold."""
    if values.dtype != np.float32:
        return values.astype(np.float64)
    decimals = pc.cast(pc.cast(pa.array(values.ravel()), pa.large_string()), pa.float64())
    return decimals.to_numpy().reshape(values.shape).copy()
