"""The tables of polls, units and known results, checked and turned into arrays."""

from typing import Any

import numpy as np
import pandas as pd

from raysampler.errors import InputError
from raysampler.models.polls.data import anchors, repeats, selection, shares, sizes
from raysampler.models.polls.data.arrays import Anchors, PollRows, PollsData
from raysampler.models.polls.data.units import BLANK_NATION, in_order, one_unit, read_units, series_of
from raysampler.models.polls.priors import with_defaults
from raysampler.models.polls.settings import PollsSettings
from raysampler.readers import Table, id_order, read_table
from raysampler.readers.ids import UNKNOWN, counted, listed, locate

__all__ = ["Anchors", "PollRows", "PollsData", "load_data"]


def load_data(settings: PollsSettings) -> tuple[PollsData, PollsSettings, dict[str, pd.DataFrame]]:
    """The arrays, the settings with every default written out, and clean tables that give the same arrays."""
    tables, unit_table, national = {}, None, settings.national
    if settings.units is None:
        units, settings = one_unit(int(settings.seats or 0)), settings.model_copy(update={"kernel": "none"})
    else:
        unit_table = read_table(settings.units, "units", settings.reading, [settings.unit, *settings.space])
        unit_table = in_order(unit_table, settings)
        units, tables["units"] = read_units(unit_table, settings)
    series, listed_in = units.labels, "" if unit_table is None else unit_table.origin
    if national is not None:
        national = national or BLANK_NATION
        if locate([national], series)[0] != UNKNOWN:
            raise InputError(f"{listed_in} lists '{national}', the `national` label. Remove that row.")
        series = np.append(series, national)

    table, dropped = selection.usable_polls(_open_polls(settings, len(series)), settings)
    known = None if settings.known is None else anchors.read_known(settings)
    start, end = selection.window(table, settings, np.zeros(0, "M8[D]") if known is None else known.dates("date"))
    days = np.arange(np.datetime64(start), np.datetime64(end) + np.timedelta64(1, "D"))
    notes: list[str] = []
    rows, settings = _rows(table, settings, series_of(table, settings, series, listed_in), notes)
    polls, rows, pollsters = _poll_arrays(table, rows, settings, days[0])
    tables = {"polls": _clean_polls(rows, settings, series)} | tables
    typical = shares.typical_shares(polls.share, settings, table.origin) if settings.parties else np.zeros(0)

    parts = []
    if known is not None and len(known := anchors.known_in_window(known, settings, days)):
        dates, where = known.dates("date"), series_of(known, settings, series, listed_in)
        parts.append(
            anchors.known_results(known, settings, (dates - days[0]).astype(int), where, len(units.labels), typical)
        )
        results = {name: known.numbers(name) for name in settings.results}
        tables["known"] = pd.DataFrame({"date": dates, settings.unit: series[where], **results})
    if unit_table is not None and settings.fundamentals:
        parts.append(anchors.fundamentals(unit_table, settings, len(days) - 1))

    notes = [note for one in (unit_table, table, known) if one is not None for note in one.notes] + notes
    notes += repeats.warnings(table, rows, bool(settings.parties) and settings.shared_samples is not False)
    if twice := int(tables["polls"].duplicated().sum()):
        notes.append(f"Kept {counted(twice, 'poll')} with the same unit, date, size and result as another.")
    if early := int((rows["first"] < days[0]).sum()):
        notes.append(f"Begun before start, and counted from there: {counted(early, 'poll')}.")
    twins = units.labels[(units.distance == 0).sum(1) > 1]
    if settings.kernel != "none" and twins.size:
        notes.append(f"Units at one point of the space move in parallel: {listed(twins)}.")
    resolved = with_defaults(settings, units.distance, len(days))
    resolved = resolved.model_copy(update={"start": start, "end": end, "national": national})
    anchored = anchors.joined(parts, len(typical))
    return PollsData(units, polls, anchored, days, series, pollsters, typical, dropped, notes), resolved, tables


def _open_polls(settings: PollsSettings, series: int) -> Table:
    size = settings.standard_error or (None if settings.default_n else settings.n)
    columns = [settings.unit if series > 1 else None, *settings.dates, *settings.results, size]
    columns += [settings.population, settings.published]
    return read_table(settings.polls, "polls", settings.reading, list(dict.fromkeys(filter(None, columns))))


def _rows(
    table: Table, settings: PollsSettings, series: np.ndarray, notes: list[str]
) -> tuple[pd.DataFrame, PollsSettings]:
    """A row a poll, indexed by position in the table, and the settings with what the table has settled.

    `size` is the sample size or the standard error, and `result0` onwards are the results as written.
    """
    first, last = selection.periods(table, settings)
    columns = {"first": first, "last": last, "released": selection.release_days(table, settings), "series": series}
    column = settings.pollster or "pollster"
    named = table.has(column) or bool(settings.population or (settings.pollster and settings.house_effects))
    names = table.labels(column, missing=True) if named else np.full(len(table), "", object)
    found: dict[str, Any] = {"house_effects": settings.house_effects and named}
    if settings.house_effects and not named:
        notes.append("No house effects: the polls have no 'pollster' column.")
    elif settings.house_effects and settings.pollster is None:
        table.note(f"house effects are by the column '{table.name(column)}' (`pollster` names another)")
    if found["house_effects"] and (unnamed := int((names == "").sum())):
        notes.append(f"One house effect, {repeats.UNNAMED}, covers {counted(unnamed, 'poll')} with no '{column}'.")
    rows = pd.DataFrame(columns | {"pollster": np.where(names == "", repeats.UNNAMED, names), "size": np.nan})
    if settings.standard_error:
        rows["size"] = table.numbers(settings.standard_error)
    elif table.has(settings.n):
        rows["size"] = sizes.sample_sizes(table, settings.n)
        sizes.check_sizes(table, rows["size"].to_numpy(), settings.n)
    if settings.population:
        rows["rank"] = selection.ranks(table, settings)
    repeats.refuse_row_per_candidate(table, rows, settings)
    found["shares"] = settings.shares or shares.detect_scale(table, settings)
    whole = 100.0 if found["shares"] == "percent" else 1.0
    shares.check_results(table, settings, whole)
    rows[_result_names(settings)] = results = shares.results_of(table, settings.results)
    if not settings.standard_error:
        sizes.check_few(table, rows["size"].to_numpy(), results / whole, settings.n)
    if settings.population:
        rows = repeats.merge(rows, _result_names(settings), whole, bool(settings.parties), notes)
    if unsized := int(rows["size"].isna().sum()):
        if unsized == len(rows) and not settings.default_n:
            raise InputError(f"{table.origin}: no poll has a '{settings.n}'. State a sample size as `default_n`.")
        found["default_n"] = settings.default_n or float(rows["size"].median())
        rows["size"] = rows["size"].fillna(found["default_n"])
        source = "`default_n`" if settings.default_n else "the median of the rest (`default_n` sets another)"
        notes.append(
            f"Sample size {found['default_n']:g} for {counted(unsized, 'poll')} with no '{settings.n}': {source}."
        )
    return rows, settings.model_copy(update=found)


def _poll_arrays(
    table: Table, rows: pd.DataFrame, settings: PollsSettings, start: np.datetime64
) -> tuple[PollRows, pd.DataFrame, np.ndarray]:
    """The polls, `rows` in the same order, and the pollsters."""
    pollster, pollsters = np.zeros(len(rows), int), np.zeros(0, object)
    if settings.house_effects:
        codes, labels = pd.factorize(rows["pollster"].to_numpy(object))
        pollster, pollsters = np.argsort(id_order(labels))[codes], labels[id_order(labels)]
    whole, results = 100.0 if settings.shares == "percent" else 1.0, rows[_result_names(settings)].to_numpy()
    first, day = ((rows[name].to_numpy("M8[D]") - start).astype(np.int64) for name in ("first", "last"))
    series, size = rows["series"].to_numpy(), rows["size"].to_numpy()
    share = variance = results / whole
    if not settings.parties:
        share, variance = shares.two_sides(table.take(rows.index.to_numpy()), rows, settings, results, whole)
    values = share.T if settings.parties else (variance, share)
    order = np.lexsort((size, *values, first, pollster, series, day))
    polls = PollRows(*(column[order] for column in (day, series, pollster, share, variance, first.clip(0))))
    rows, size = rows.iloc[order], size[order]
    table = table.take(rows.index.to_numpy())
    if settings.parties:
        if settings.shared_samples is not False:
            size = size * repeats.own_parts(table, rows)
        share, variance = shares.several_parties(table, polls.series, polls.share, size)
        polls = polls._replace(share=share, variance=variance)
    elif not polls.variance.all():
        size = size * (results[order].sum(1) / whole if settings.opponent else 1)
        borrowed = shares.edge_variances(table, polls.series, polls.share, size, settings.results[0])
        polls = polls._replace(variance=np.where(polls.variance > 0, polls.variance, borrowed))
    return polls, rows, pollsters


def _clean_polls(rows: pd.DataFrame, settings: PollsSettings, series: np.ndarray) -> pd.DataFrame:
    clean = {} if settings.units is None else {settings.unit: series[rows["series"]]}
    days = [*zip(settings.dates, ("first", "last"), strict=True), (settings.published, "released")]
    clean |= {column: rows[name].to_numpy("M8[D]") for column, name in days[::-1] if column}
    clean |= dict(zip(settings.results, rows[_result_names(settings)].to_numpy().T, strict=True))
    clean[settings.standard_error or settings.n] = rows["size"].to_numpy()
    if settings.house_effects or settings.population:
        clean[settings.pollster or "pollster"] = rows["pollster"].to_numpy(object)
    if settings.population:
        clean[settings.population] = np.array(settings.prefer, object)[rows["rank"]]
    return pd.DataFrame(clean)


def _result_names(settings: PollsSettings) -> list[str]:
    return [f"result{position}" for position in range(len(settings.results))]
