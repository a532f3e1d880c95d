"""What each vote's code means: as stated, as a word, or by a customary scheme that the codes leave no doubt about."""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from raysampler.errors import InputError
from raysampler.models.rollcall.formats.voteview import CAST_CODES
from raysampler.readers.ids import counted, id_key, listed
from raysampler.readers.numbers import MISSING
from raysampler.readers.options import stating
from raysampler.readers.table import Table

VOTES = ("yea", "nay", "present", "absent")
WORDS = {
    word: vote
    for vote, words in {
        "yea": ("yea", "aye", "yes", "y", "true"),
        "nay": ("nay", "no", "n", "false"),
        "present": ("present", "p"),
        "absent": ("absent", "not voting", "nv"),
    }.items()
    for word in words
}
_BINARY = ({"1": "yea", "0": "nay"}, {"1": "yea", "-1": "nay"})


def decode(table: Table, blank: str, of_congress: Callable[[], bool]) -> np.ndarray:
    """Each row's position in VOTES, or -1 for no seat. `of_congress` tells whether the voters have Voteview's ids."""
    column = "vote" if table.has("vote") else "cast_code"
    codes, labels = table.spellings(column)
    keys = [id_key(label) for label in labels]
    blanks = dict.fromkeys(map(id_key, MISSING - {"-"}), blank)
    stated = {id_key(code): vote for code, vote in (table.options.vote_codes or {}).items()}
    numbers = table.declared.codes.get(column, {})
    stated |= {id_key(label): stated[key] for label, n in numbers.items() if (key := f"{n:g}") in stated}
    counts: Counter[str] = Counter()
    for key, count in zip(keys, np.bincount(codes + 1, minlength=len(keys) + 1)[1:], strict=True):
        if key not in blanks:
            counts[key] += count
    scheme = stated or (CAST_CODES if column == "cast_code" else _nearest_scheme(counts))
    meanings = {**blanks, **WORDS, **scheme}
    if not stated and scheme is not CAST_CODES and counts.keys() & WORDS.keys() and counts.keys() & scheme.keys():
        meanings = {**blanks, **scheme}  # words and numbers are not mixed unasked
    if unknown := [position for position, key in enumerate(keys) if key not in meanings]:
        raise table.error(
            int(np.argmax(codes == unknown[0])),
            f"the vote '{labels[unknown[0]][:40]}' is not a known code (the file has {listed(labels)}). Correct it "
            f"or, {_cure(counts)}",
        )
    if scheme is CAST_CODES:
        cast = np.array([int(key) if key in CAST_CODES else -1 for key in (*keys, "")], np.int8)[codes]
        if column == "cast_code":
            doubt = _doubt_of_recoding(counts)
        elif (doubt := _doubt(table, counts, cast)) and max(counts["2"], counts["0"]) <= 3 * counts["6"]:
            doubt = None if of_congress() else doubt
        if doubt:
            raise InputError(
                f"{table.origin}: the votes may not be in Voteview's codes, as {doubt}. So, {_cure(counts)}"
            )
        table.note("votes are Voteview's codes: 1-3 yea, 4-6 nay, 7-8 present, 9 absent, 0 not a member")
    elif scheme in _BINARY and not stated:
        table.note(f"1 is read as yea, and {list(scheme)[1]} as nay")
    elif words := [f"'{key}' as {meanings[key]}" for key in counts if key not in (*stated, *VOTES)]:
        table.note(f"read {listed(words)}")
    if blank == "absent" and (gaps := np.isin(codes, [-1, *(i for i, key in enumerate(keys) if key in blanks)])).any():
        table.note(f"{counted(gaps.sum(), 'empty vote')} read as {meanings['']}")
    positions = {"skip": -1, **{vote: position for position, vote in enumerate(VOTES)}}
    return np.array([positions[meanings[key]] for key in (*keys, "")], np.int8)[codes]


def _cure(counts: Counter[str]) -> str:
    """It suggests no meanings, since a user might copy them."""
    blanks = ", ".join(f'"{key[:20]}" = "..."' for key in sorted(counts)[:10])
    return f"to say which of {', '.join(VOTES)} and skip each code is, {stating(f'vote_codes = {{ {blanks} }}')}."


def _nearest_scheme(counts: Counter[str]) -> Mapping[str, str]:
    """The scheme that covers most votes, so that a refusal blames a cell outside it. Empty for words."""
    schemes: list[Mapping[str, str]] = [scheme for scheme in _BINARY if scheme.keys() <= counts.keys()]
    if {"1", "6"} <= counts.keys():
        schemes.append(CAST_CODES)
    best = max([WORDS, *schemes], key=lambda scheme: sum(counts[key] for key in scheme))
    return {} if best is WORDS else best


def _doubt_of_recoding(counts: Counter[str]) -> str | None:
    """A column may keep Voteview's name after it has been recoded."""
    unopposed = not any(counts[key] for key in "456") and counts["1"] and (counts["0"] or counts["2"])
    return "there would be no nay among them" if unopposed else None


def _doubt(table: Table, counts: Counter[str], cast: np.ndarray) -> str | None:
    """There, 6 is the ordinary nay, 2 to 5 are paired and announced votes, and 0 lasts for whole terms."""
    rare = {"yea": ("2", "3"), "nay": ("4", "5")}
    totals = {meaning: sum(counts[key] for key in keys) for meaning, keys in rare.items()}
    pairs, odds = _pairs(table, counts, cast), counts["1"] / counts["6"]
    legislator, voteview = table.spellings("legislator")[0], table.has("rollnumber")
    for meaning, opposite, ratio in (("yea", "nay", odds), ("nay", "yea", 1 / odds)):
        count, used = totals[meaning], " and ".join(key for key in rare[meaning] if counts[key])
        said = f"{used}, there a rare kind of {meaning}, {_times(count)}"
        if (1 if voteview else 3) * (count - pairs) > counts["6"]:
            return f"{said} and 6, the usual nay, {_times(counts['6'])}"
        usual = max(2 + 3 * max(ratio, 1) * totals[opposite], (counts["1"] + counts["6"]) / 50)
        casters = legislator[np.isin(cast, list(map(int, rare[meaning])))]
        if count > usual and not voteview and len(np.unique(casters)) > 2:  # one absentee may announce many votes
            return f"{said} and the like kind of {opposite} {_times(totals[opposite])}"
    if counts["0"] and not voteview:
        order, members = np.argsort(legislator, kind="stable"), legislator.max() + 1
        changes = np.count_nonzero(np.diff(cast[order] == 0) & (np.diff(legislator[order]) == 0))
        common, widespread = counts["0"] > counts["6"], 2 * len(np.unique(legislator[cast == 0])) > members
        if (common and 5 * counts["6"] < counts["1"]) or ((common or widespread) and changes > 1.5 * members):
            return f"0, there no seat, {_times(counts['0'])} among members' other votes and 6 {_times(counts['6'])}"
    return None


def _pairs(table: Table, counts: Counter[str], cast: np.ndarray) -> int:
    """How many paired yeas (2) have their paired nay (5) in the same roll call, if nearly all of them do."""
    if not 3 <= min(counts["2"], counts["5"]) <= counts["6"]:
        return 0
    calls = table.spellings("rollnumber" if table.has("rollnumber") else "rollcall")[0] + 1
    yeas, nays = (np.bincount(calls[cast == code], minlength=calls.max() + 1) for code in (2, 5))
    pairs = int(np.minimum(yeas, nays).sum())
    return pairs if 2 * pairs >= 0.8 * (counts["2"] + counts["5"]) else 0


def _times(count: int) -> str:
    return f"occurs {counted(count, 'time')}"
