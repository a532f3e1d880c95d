"""Ways to withhold instrumental data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from raysampler.errors import InputError, suggest

SCHEMES = ("early", "sites")


def withhold(
    instrumental: pd.DataFrame, scheme: str | None, count: int, rng: np.random.Generator, share: float | None
) -> Iterator[np.ndarray]:
    """Masks of rows: the earliest `share` of the instrumental years, once; or disjoint sets of whole records."""
    scheme = scheme or SCHEMES[0]
    if scheme not in SCHEMES:
        raise InputError(f"The barcast model has no scheme '{scheme}'. {suggest(scheme, SCHEMES)}")
    column = instrumental.year if scheme == "early" else instrumental.site
    units = np.unique(column) if scheme == "early" else rng.permutation(column.unique().astype(object))
    if len(units) < 2:
        raise InputError(f"The scheme '{scheme}' needs instruments in two or more {column.name}s. Try the other.")
    size = int(np.clip(round(len(units) * (share or (1 / 3 if scheme == "early" else 0.2))), 1, len(units) - 1))
    for fold in range(1 if scheme == "early" else min(count, len(units) // size)):
        yield column.isin(units[fold * size : (fold + 1) * size]).to_numpy()


def with_baseline(withheld: pd.DataFrame, kept: pd.DataFrame) -> pd.DataFrame:
    """Predict each withheld value by its record's mean over the years kept, or else by the mean of all that is kept."""
    own = kept.groupby("site").value.agg(["mean", "std"])
    own = own[own["std"] > 0]
    return withheld[["site", "year"]].assign(
        actual=withheld.value,
        baseline=withheld.site.map(own["mean"]).fillna(kept.value.mean()),
        baseline_sd=withheld.site.map(own["std"]).fillna(kept.value.std()),
    )
