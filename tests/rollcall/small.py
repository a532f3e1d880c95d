"""A tiny legislature with every awkward feature: turnover, a shared seat, an island, an empty seat, a rare voter."""

import numpy as np
import pandas as pd

from raysampler.models.rollcall import Rollcall

PRIORS = ("mksbp", "ksbp", "graphical", "independent", "car", "car_regression")
"""The paper's."""
POINTS = {"A": (-100, 40), "B": (-97, 41), "C": (-96, 37), "D": (-101, 36), "E": (-110, 45), "G": (-90, 30)}
SEATS = {
    2001: [(1, "A", "D"), (2, "B", "R"), (3, "C", "R"), (4, "D", "D"), (5, "E", "R"), (6, "B", "D")],
    2002: [(1, "A", "D"), (3, "C", "R"), (5, "E", "R"), (7, "B", "D"), (8, "G", "R")],
    2003: [(3, "C", "R"), (7, "B", "D"), (9, "A", "R")],
}


def members(years=3):
    rows = [(who, year, seat, party, *POINTS[seat]) for year in list(SEATS)[:years] for who, seat, party in SEATS[year]]
    return pd.DataFrame(rows, columns=["legislator", "year", "district_id", "party", "lon", "lat"])


def adjacency():
    """A ring of four, which is not chordal, and a pair. E is an island."""
    return pd.DataFrame({"district_a": list("ABCDF"), "district_b": list("BCDAG")})


def votes(years=3, rollcalls=4, seed=0):
    rng = np.random.default_rng(seed)
    rows = [
        (who, year, f"{year}-{j}", "absent" if (who == 6 and j) or (who, j) == (3, 1) else rng.choice(["yea", "nay"]))
        for year in list(SEATS)[:years]
        for j in range(rollcalls)
        for who, _, _ in SEATS[year]
    ]
    return pd.DataFrame(rows, columns=["legislator", "year", "rollcall", "vote"])


def model(prior="mksbp", years=3, **keys):
    tables = {"votes": votes(years), "members": members(years), "adjacency": adjacency()}
    return Rollcall(**{**tables, "prior": prior, "covariates": ["party"], "features": 2, "atoms": 3, **keys})
