"""Synthetic campaigns."""

from typing import Any

import numpy as np
import pandas as pd

START = pd.Timestamp("2030-06-01")
NATION = "nation"


def campaign(rng: np.random.Generator, units: int, days: int, polls: int, pollsters: int) -> dict[str, Any]:
    """The keys of a model whose polls all read 50%. Large units, large houses and late days get the most polls."""
    labels = np.array([f"unit{i + 1:0{len(str(units))}}" for i in range(units)], dtype=object)
    voters = np.round(1e6 * rng.lognormal(0, 0.8, units))
    space = {name: rng.normal(size=units).round(3) for name in ("income", "age", "urban")[: units - 1]}
    seats = 1 + np.round(voters / 2e5).astype(int)
    houses = 1 / np.arange(1, pollsters + 1)
    table = {
        "unit": rng.choice(np.append(labels, NATION), polls, p=np.append(0.8 * voters / voters.sum(), 0.2)),
        "date": START + pd.to_timedelta((days * rng.random(polls) ** 0.7).astype(int), "D"),
        "pollster": [f"house{i + 1}" for i in rng.choice(pollsters, polls, p=houses / houses.sum())],
        "n": rng.integers(400, 1500, polls),
        "support": 0.5,
    }
    return {
        "polls": pd.DataFrame(table),
        "units": pd.DataFrame({"unit": labels, "voters": voters, "seats": seats, **space}),
        "space": list(space),
        "kernel": "matern32" if space else "none",
        "national": NATION,
        "weight": "voters",
        "seats": "seats",
        "start": START.date(),
        "end": (START + pd.Timedelta(days=days - 1)).date(),
    }


def realistic_priors(days: int) -> dict[str, Any]:
    """Priors to draw a truth from: units about 7 points apart, which drift by 3 points over the whole campaign."""
    scales = {"h": 10 * 0.03**2 / max(days, 100), "m": 2.5, "house_sd": 0.012, "extra_sd": 0.01, "level_sd": 0.04}
    priors = {name: {"median": median, "log_sd": 0.3} for name, median in scales.items()}
    return {"initial": {"mean": 0.5, "sd": 0.03}, **priors}
