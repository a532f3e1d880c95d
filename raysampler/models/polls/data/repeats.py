"""Tables with several rows for one poll. `rows` has a poll's keys, and its index is the position in the table."""

import numpy as np
import pandas as pd

from raysampler.models.polls.settings import PollsSettings
from raysampler.readers import Table
from raysampler.readers.ids import counted, header_key, listed

UNNAMED = "(unnamed)"
ONE_POLL = ["last", "first", "series", "pollster"]

_ANSWER_WORDS = {"answer", "candidate", "choice", "party", "response", "option"}
_BEYOND_CHANCE = 16  # times the sampling variance
_NOT_NOBODY = 0.02  # a share that the same sample cannot also put at 0


def refuse_row_per_candidate(table: Table, rows: pd.DataFrame, settings: PollsSettings) -> None:
    """Refuse a table in which most rows share a sample with others, and some column splits its answers among them.

    That column's parts of a sample must never exceed the whole. It must also be named as a column of answers, or
    its parts must differ by far more than chance, which two modes or two wordings of a question do not.
    """
    if len(settings.results) > 1:
        return
    sample = rows.groupby([name for name in (*ONE_POLL, "rank", "size") if name in rows], dropna=False).ngroup()
    shared = (np.bincount(sample)[sample] > 1).nonzero()[0]
    if 2 * len(shared) < len(rows):
        return
    values = table.numbers(settings.results[0], missing=True)
    share = pd.Series(values / (100 if values.max() > 1 else 1))[shared]
    variance = rows["size"] ** 2 / (1e4 if values.max() > 1 else 1) if settings.standard_error else 0.25 / rows["size"]
    used = {table.position(name) for name in (*settings.results, settings.n) if table.has(name)}
    found = []
    for position in sorted(set(range(len(table.names))) - used):
        labels = table.cells[position].astype(str).to_numpy()[shared]
        parts = share.groupby([sample[shared], labels]).mean().groupby(level=0)
        if (parts.size() > 1).mean() < 0.5 or (parts.sum() > 1.05).mean() > 0.1:
            continue
        named = bool(_ANSWER_WORDS & set(header_key(table.names[position]).split("_")))
        recurs = 2 * len(set(labels)) <= len(labels)
        if named or (recurs and (parts.var() / variance.groupby(sample).mean()).mean() > _BEYOND_CHANCE):
            found.append((not named, position, listed(dict.fromkeys(labels), 4)))
    if found:
        _, position, answers = min(found)
        raise table.error(
            shared[0],
            f"rows share a unit, date, pollster and sample size but differ in '{table.name(position)}' ({answers}), "
            "so there is a row for each candidate. Give a row for each poll, with a column for each candidate, and "
            "name those columns as `support` and `opponent`, or list them all in `support`.",
        )


def merge(rows: pd.DataFrame, results: list[str], whole: float, several: bool, notes: list[str]) -> pd.DataFrame:
    """One row a poll: the mean of its rows that come first in `prefer`. Rows with no pollster stay apart.

    Shares of different lists of parties have no mean, so of tied rows only those with the longest list count.
    A 0 is off the list if a tied row gives that party a real share: it stands for a name that was not offered.
    """
    measures = ["size", *results]
    alone = np.where(rows["pollster"] == UNNAMED, rows.index, -1)
    rows = rows.assign(poll=rows.groupby([*ONE_POLL, alone]).ngroup()).sort_values(measures)
    best = rows[rows["rank"] == rows.groupby("poll")["rank"].transform("min")]
    unasked = (best[results] == 0) & (best.groupby("poll")[results].transform("max") >= _NOT_NOBODY * whole)
    if zeros := int(unasked.to_numpy().sum()):
        notes.append(f"Read as not asked, since the same poll also gives a share: {counted(zeros, 'zero')}.")
    reported = best[results].notna() & ~unasked
    if several:
        best = best.assign(**best[results].mask(unasked))
    lists = reported.groupby(results).ngroup() + len(best) * reported.sum(axis=1)
    best = best[lists == lists.groupby(best["poll"]).transform("max")]
    polls = best.groupby("poll")
    merged = best.assign(**polls[measures].transform("mean"), released=polls["released"].transform("max"))
    merged = merged.drop_duplicates("poll")
    notes.append(
        f"One row a poll: {counted(len(rows), 'row')} make {counted(len(merged), 'poll')}. "
        f"Dropped {counted(len(rows) - len(best), 'row')} of a less preferred population or shorter list, "
        f"and averaged {counted(polls.size()[polls.size() > 1].sum(), 'tied row')} into {(polls.size() > 1).sum():,}."
    )
    return merged


def own_parts(table: Table, rows: pd.DataFrame) -> np.ndarray:
    """The part of each poll's sample that it counts, if one pollster's polls of a unit share each day's interviews."""
    first, last = (rows[name].to_numpy("M8[D]").astype(np.int64) for name in ("first", "last"))
    length = last - first + 1
    poll = np.repeat(np.arange(len(rows)), length)
    day = np.arange(len(poll)) + (first - length.cumsum() + length)[poll]
    source = rows.groupby(["pollster", "series"]).ngroup().to_numpy()
    source = np.where(rows["pollster"] == UNNAMED, -1 - np.arange(len(rows)), source)
    _, place, sharing = np.unique([source[poll], day], axis=1, return_inverse=True, return_counts=True)
    parts = np.bincount(poll, 1 / sharing[place.ravel()]) / length
    if overlaps := int((parts < 1).sum()):
        table.note(
            f"{counted(overlaps, 'poll')} with field days in common with the same pollster's others count those days' "
            "interviews once (if their samples are separate, set shared_samples = false)"
        )
    return parts


def warnings(table: Table, rows: pd.DataFrame, shared: bool) -> list[str]:
    """Signs that polls in order of time share respondents. With `shared`, overlaps are allowed for already."""
    named, lines = rows[rows["pollster"] != UNNAMED], []
    repeated = rows.duplicated([*ONE_POLL, "size"]) | (rows.duplicated(ONE_POLL) & (rows["pollster"] != UNNAMED))
    if repeated.any():
        lines.append(
            f"Warning: likely duplicates, each fitted as a poll: {counted(repeated.sum(), 'row')} with the unit, dates "
            f"and {'pollster' if len(named) else 'sample size'} of another, as at {table.place(repeated.idxmax())}. "
            "If they are one poll's subgroups or questions, set `population` and `prefer`."
        )
    named = named.drop_duplicates(ONE_POLL)
    overlaps = int((named["first"] <= named.groupby(["pollster", "series"])["last"].shift()).sum())
    if overlaps and not shared:
        lines.append(
            f"Overlapping the same pollster's previous poll: {counted(overlaps, 'poll')}. "
            "If these are tracking polls that share respondents, they count for too much."
        )
    return lines
