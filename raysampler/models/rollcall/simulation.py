"""Synthetic legislatures."""

import numpy as np
import pandas as pd
import xarray as xr

_TURNOVER = 0.12
_ABSENCE = 0.04


def seat_members(rng: np.random.Generator, seats: int, years: int) -> pd.DataFrame:
    """A row for each seat and year, by year and legislator. Seats change hands, and parties have their regions."""
    lon, lat = rng.uniform(-122, -72, seats).round(3), rng.uniform(28, 48, seats).round(3)
    holder, party, frames = np.zeros(seats, np.int64), np.full(seats, "D"), []
    for year in range(years):
        new = rng.random(seats) < (_TURNOVER if year else 1)
        holder[new] = holder.max() + 1 + np.arange(new.sum())
        party[new] = np.where(rng.random(seats) < 0.5 + 0.3 * np.cos((lon + 97) / 8), "R", "D")[new]
        districts = [f"D{seat + 1}" for seat in range(seats)]
        columns = {"legislator": holder.copy(), "year": 2001 + year, "party": party.copy(), "district_id": districts}
        frames.append(pd.DataFrame({**columns, "lon": lon, "lat": lat}).sort_values("legislator"))
    return pd.concat(frames, ignore_index=True).astype({"legislator": str})


def draw_truth(rng: np.random.Generator, members: pd.DataFrame, rollcalls: int, features: int) -> xr.Dataset:
    """Features that mix region, a lasting personal part and yearly noise; the first follows party too."""
    person, people = pd.factorize(members["legislator"])
    angle = members[["lon", "lat"]].to_numpy() @ rng.normal(0, 0.1, (2, features)) + rng.uniform(0, 7, features)
    y = 0.6 * np.sign(np.sin(angle)) + rng.normal(0, 0.6, (len(people), features))[person]
    y += rng.normal(0, 0.15, y.shape)
    y[:, 0] += np.where(members["party"] == "R", 1.2, -1.2)
    count = rollcalls * members["year"].nunique()
    x = rng.standard_normal((count, features))
    alpha = rng.normal(0, 1.5, count) * (rng.random(count) < 0.7)
    beta = rng.normal(0, 0.5, len(y)) * (rng.random(len(y)) < 0.1)
    factors = {"y": (("member", "feature"), y), "x": (("rollcall", "feature"), x)}
    return xr.Dataset(factors | {"alpha": ("rollcall", alpha), "beta": ("member", beta)})


def cast_votes(rng: np.random.Generator, members: pd.DataFrame, truth: dict[str, np.ndarray]) -> pd.DataFrame:
    """Every member's vote on each roll call of the year; each year has as many roll calls."""
    frames, count = [], len(truth["alpha"]) // members["year"].nunique()
    for t, (year, rows) in enumerate(members.groupby("year").indices.items()):
        calls = np.arange(t * count, (t + 1) * count)
        means = truth["x"][calls] @ truth["y"][rows].T + truth["alpha"][calls, None] + truth["beta"][rows]
        vote = np.where(means + rng.standard_normal(means.shape) > 0, "yea", "nay")
        vote = np.where(rng.random(means.shape) < _ABSENCE, "absent", vote)
        voters = np.tile(members["legislator"].to_numpy()[rows], count)
        columns = {"legislator": voters, "year": year, "rollcall": np.repeat(calls + 1, len(rows))}
        frames.append(pd.DataFrame({**columns, "vote": vote.ravel()}))
    return pd.concat(frames, ignore_index=True)
