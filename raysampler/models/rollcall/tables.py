"""The result tables of a roll-call run."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.contract.capabilities import ResultTable
from raysampler.errors import InputError
from raysampler.models.rollcall import derived, standings

Year = Annotated[int | None, "By default the last year with votes."]
Years = Annotated[int | None, "By default every year."]
Level = Annotated[float, "The intervals' probability."]
Attendance = Annotated[float, "Count members who cast at least this share of the most that anyone did that year."]
Rank = Annotated[int | None, "The pivot's place from the left, or from the right if negative. By default the median."]
Party = Annotated[str | None, "A party. By default one of the two largest."]


def _labelled(run: xr.DataTree, values: xr.Dataset) -> pd.DataFrame:
    """A row for each value, after what is known of its member."""
    table = values.reset_coords(drop=True).to_dataframe().reset_index()
    return standings.known_of_members(run).merge(table, on="member").drop(columns="member")


def _last_year(run: xr.DataTree) -> int:
    return int(run["constant_data"]["year"].to_numpy()[run["constant_data"]["votes_cast"].to_numpy() > 0].max())


def ideal_points(run: xr.DataTree, *, level: Level = 0.95) -> pd.DataFrame:
    """Each member's aligned features, standardised within the year, with their sds and intervals."""
    return _labelled(run, derived.ideal_points(run, level))


def positions(run: xr.DataTree, *, level: Level = 0.95) -> pd.DataFrame:
    """Each legislator's path over the years, on one scale, with sds and intervals."""
    table = _labelled(run, derived.positions(run, level))
    return table.iloc[np.lexsort((table["axis"], pd.factorize(table["legislator"])[0]))].reset_index(drop=True)


def ranks(run: xr.DataTree, *, year: Years = None, level: Level = 0.95, attendance: Attendance = 0.5) -> pd.DataFrame:
    """Each member's rank from the left, and the probability of being the leftmost or the rightmost."""
    return standings.ranks(run, year, level, attendance)


def pivots(run: xr.DataTree, *, year: Years = None, rank: Rank = None, attendance: Attendance = 0.5) -> pd.DataFrame:
    """The probability that each member is the chamber's median, or any other pivot."""
    return standings.pivots(run, year, rank, attendance)


def party_medians(run: xr.DataTree, *, level: Level = 0.95, attendance: Attendance = 0.5) -> pd.DataFrame:
    """Each party's median in each year."""
    return standings.party_medians(run, level, attendance)


def party_gap(
    run: xr.DataTree, *, left: Party = None, right: Party = None, level: Level = 0.95, attendance: Attendance = 0.5
) -> pd.DataFrame:
    """The distance between two parties' medians in each year, and its growth if the run kept `position`."""
    return standings.party_gap(run, left, right, level, attendance)


def cut_points(run: xr.DataTree, *, year: Years = None, level: Level = 0.95) -> pd.DataFrame:
    """Where each roll call cuts the first axis, and how sharply."""
    return standings.cut_points(run, year, level)


def member_effects(run: xr.DataTree) -> pd.DataFrame:
    """The probability that each member's beta is not zero."""
    return _labelled(run, derived.effect_probabilities(run)["beta"].to_dataset(name="probability"))


def rollcall_effects(run: xr.DataTree) -> pd.DataFrame:
    """The probability that each roll call's alpha is not zero, beside its tally."""
    table = run["constant_data"].to_dataset()[["yeas", "nays"]].to_dataframe(["rollcall"]).reset_index()
    table = table[["rollcall", "rollcall_year", "yeas", "nays"]].rename(columns={"rollcall_year": "year"})
    return table.assign(probability=derived.effect_probabilities(run)["alpha"].to_numpy())


def feature_count(run: xr.DataTree) -> pd.DataFrame:
    """The share of draws with each number of features. On many votes only strong evidence changes it."""
    return derived.feature_count(run).to_dataframe().reset_index()


def predicted_votes(run: xr.DataTree, *, year: Year = None) -> pd.DataFrame:
    """The probability of a yea by each member on each roll call of one year, whether or not a vote was cast."""
    return _labelled(run, derived.predicted_votes(run, _last_year(run) if year is None else year).to_dataset())


def result_tables(run: xr.DataTree) -> dict[str, ResultTable]:
    tables: list[ResultTable] = [ideal_points, positions, ranks, pivots, party_medians, party_gap, cut_points]
    if "beta" in derived.effect_names(run):
        tables.append(member_effects)
    return {table.__name__: table for table in (*tables, rollcall_effects, feature_count, predicted_votes)}


def headline(run: xr.DataTree) -> pd.DataFrame:
    """The last year's members from one end of the leading feature to the other, of those who usually voted."""
    if "ideal" not in run["posterior"]:
        return pd.DataFrame()
    table = ideal_points(run).query(f"axis == 1 and year == {_last_year(run)}")
    table = table[table["votes_cast"] >= table["votes_cast"].max() / 2].sort_values("mean")
    table = table.filter(["legislator", "name", "party", "year", "mean", "low", "high"]).set_index("legislator")
    table = table.rename(columns={"mean": "ideal", "low": "2.5%", "high": "97.5%"})
    return table.iloc[np.unique(np.linspace(0, len(table) - 1, 11).round().astype(int))]


def place_ids(run: xr.DataTree) -> list[str]:
    if "district" not in run["constant_data"]:
        raise InputError("Outlines are matched to districts, and this run's members have none. Leave the outlines out.")
    return list(dict.fromkeys(run["constant_data"]["district"].to_numpy().tolist()))
