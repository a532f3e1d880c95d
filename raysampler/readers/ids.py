"""When two spellings name one thing, and an order of ids that no respelling changes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

UNKNOWN, AMBIGUOUS = -1, -2

_WHOLE_NUMBER = re.compile(r"\+?(-?)0*([0-9]{1,40}?)(?:\.0*)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_TYPOGRAPHIC = str.maketrans("‘’ʼ“”‐–—−", "'''\"\"----")


def tidy(text: str) -> str:
    """The text without invisible characters or stray spaces, and with its accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def as_label(value: Any) -> str:
    """A cell as text, with the whole numbers that a spreadsheet made into floats made whole again."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 2**53:
        return str(int(value))
    return tidy(str(value))


def id_key(label: str) -> str:
    """What all spellings of an id share: `01001`, `1001` and `1001.0` have one key, as have `NY` and `ny`."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label)
        if len(label) > 1:  # a dash on its own is a mark for no value, and no hyphen
            label = label.translate(_TYPOGRAPHIC)
    number = _WHOLE_NUMBER.fullmatch(label)
    return number[1] + number[2] if number else label.casefold().removesuffix(".")


def is_whole(label: str) -> bool:
    return _WHOLE_NUMBER.fullmatch(label) is not None


def header_key(name: Any) -> str:
    return re.sub(r"[ ._-]+", "_", id_key(re.sub(r"^# (?=\w)", "", as_label(name))))


def id_order(labels: Iterable[str]) -> np.ndarray:
    """The positions that sort ids: whole numbers by value, and then the rest without regard to case."""

    def rank(label: str) -> tuple[int, int, str, str]:
        key = id_key(label)
        return (0, int(key), "", label) if is_whole(key) else (1, 0, key, label)

    ranks = [rank(label) for label in labels]
    return np.array(sorted(range(len(ranks)), key=ranks.__getitem__), dtype=np.int64)


def locate(labels: Iterable[str], known: Sequence[str] | np.ndarray) -> np.ndarray:
    """Each label's position in `known`, or UNKNOWN or AMBIGUOUS. An exact spelling wins over a respelling."""
    exact = {as_label(label): position for position, label in enumerate(known)}
    labels = list(labels)
    if all(label in exact for label in labels):
        return np.array([exact[label] for label in labels], dtype=np.int64)
    loose: dict[str, int] = {}
    for label, position in exact.items():
        key = id_key(label)
        loose[key] = AMBIGUOUS if key in loose else position
    found = np.array([exact.get(label, loose.get(id_key(label), UNKNOWN)) for label in labels], dtype=np.int64)
    for rewrite in (r_name, _without_summary_level):
        if (found == UNKNOWN).any():
            _match_rewritten(labels, exact, found, rewrite)
    return found


def r_name(label: str) -> str:
    """The label as R makes it into a column's name."""
    name = re.sub(r"[^\w.]", ".", label)
    return name if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{name}"


def _without_summary_level(label: str) -> str:
    """The Census Bureau's 0500000US01001 is the county 01001."""
    return re.sub(r"^\d{3}[0-9A-Z]{4}US(?=\d)", "", label)


def _match_rewritten(
    labels: list[str], known: dict[str, int], found: np.ndarray, rewrite: Callable[[str], str]
) -> None:
    """Match the strangers to ids that are not in use, where one side is the other as a program rewrites it.

    A program rewrites every id, so one that it would have changed, on the same side, speaks against it.
    """
    used = set(found.tolist())
    free = {label: position for label, position in known.items() if label and position not in used}
    if not any(all(rewrite(label) == label for label in side if label) for side in (labels, known)):
        return
    targets: dict[str, int] = {}
    for label, position in free.items():
        key = id_key(rewrite(label))
        targets[key] = AMBIGUOUS if key in targets else position
    strangers = [at for at in np.flatnonzero(found == UNKNOWN) if labels[at]]
    keys = {labels[at]: id_key(rewrite(labels[at])) for at in strangers}
    uses = Counter(keys.values())
    for at in strangers:
        key = keys[labels[at]]
        found[at] = AMBIGUOUS if key in targets and uses[key] > 1 else targets.get(key, UNKNOWN)


def respelling(labels: Sequence[str] | np.ndarray, found: np.ndarray, known: Sequence[str] | np.ndarray) -> str:
    """Some of the labels that `locate` matched to another spelling, for a note. Empty if there are none."""
    pairs = ((label, as_label(known[at])) for label, at in zip(labels, found, strict=True) if at >= 0)
    return listed(dict.fromkeys(f"'{ours}' as '{theirs}'" for ours, theirs in pairs if ours != theirs), 3, 100)


def nearest_unused(label: str, known: Sequence[str] | np.ndarray, found: np.ndarray) -> str | None:
    """The id that a stranger may be a misspelling of. Numbers that are nearly alike are simply other ids."""
    unused = [as_label(known[at]) for at in np.setdiff1d(np.arange(len(known)), found)[:20_000]]
    near = [] if re.search(r"\d", label) else get_close_matches(label, unused, n=1, cutoff=0.8)
    return near[0] if near else None


def listed(labels: Iterable[Any], most: int = 8, width: int = 40) -> str:
    """The first few labels, for a message."""
    names = [str(label)[:width] for label in labels]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
