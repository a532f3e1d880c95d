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
_NINES = (99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 32767)
_FILLS = np.array([*_NINES, *(-value for value in _NINES), -99, -99.999, -32768, 9990, 9.99])


class CellError(Exception):
    """What is wrong with the value at `position`. The table adds the file, line and column."""

    def __init__(self, position: int | np.integer, problem: str) -> None:
        self.position, self.problem = int(position), problem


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
    texts = _plain(texts)
    absent = pc.is_in(texts, pa.array(sorted({*MISSING, *missing}), texts.type)).to_numpy(zero_copy_only=False)
    percent = matches(texts, "%$") & ~absent
    texts = _signed(pc.if_else(absent, "0", texts))
    point, comma = matches(texts, _written_with(".")), matches(texts, _written_with(","))
    if not (point | comma).all():
        cure = stating("missing = [...]")
        raise CellError(np.argmin(point | comma), f"is not a number. Correct it or, if it means no value, {cure}.")
    if not point.all() and not comma.all():
        odd = np.argmin(point if point.sum() >= comma.sum() else comma)
        raise CellError(odd, "has another decimal mark than the rest of its column. Use one mark throughout.")
    mark = "." if point.all() else ","
    if point.all() and comma.all() and (doubtful := matches(texts, "[.,]")).any():
        settled = settle_mark("," if matches(texts, ",").any() else ".")
        if settled is None:
            cure = stating('decimal = "." or decimal = ","')
            raise CellError(doubtful.argmax(), f"may have a decimal mark or a thousands separator. To say, {cure}.")
        mark = settled

    notes = []
    separators = "[,' ’]" if mark == "." else "[.' ’]"
    if matches(texts, separators).any():
        texts = pc.replace_substring_regex(texts, separators, "")
        notes.append("has thousands separators")
    if mark == ",":
        texts = pc.replace_substring(texts, ",", ".")
        notes.append("is read with a decimal comma")
    values = np.where(absent, np.nan, pc.cast(texts, pa.float64()).to_numpy())
    if percent.any():
        if (bare := ~percent & ~absent & (values != 0)).any():
            odd = np.argmax(percent if percent.sum() < bare.sum() else bare)
            raise CellError(odd, "is in a column where only some numbers have a % sign. Write them all alike.")
        notes.append("has % signs: 44% is read as 44")
    return values, notes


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
    certain = usual & (np.abs(values) > 10 * reach) & (reach > 0) & (values != 9.99)
    return certain, usual & ~certain & ((values > 3 * reach) | (values < 2 * min(others.min(), 0)))


def fill_cure(value: float) -> str:
    return f"If it means no value, {stating(f'missing = [{value:.15g}]')}; if it is real, genuine = [{value:.15g}]."
