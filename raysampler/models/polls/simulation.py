"""Synthetic campaigns."""

from typing import Any

import numpy as np
import pandas as pd

from raysampler.contract.model import Draw
from raysampler.models.polls.data.anchors import EXACT_SD
from raysampler.models.polls.design import Design
from raysampler.models.polls.parties.design import PartyDesign
from raysampler.models.polls.periods import period_means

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


def with_parties(keys: dict[str, Any], parties: int) -> dict[str, Any]:
    """A campaign whose polls all give the same shares to parties of falling size, who get seats by D'Hondt."""
    if not parties:
        return keys
    sizes = 1 / np.arange(2, parties + 3)
    shares = {f"party{i + 1}": share for i, share in enumerate(sizes[:-1] / sizes.sum())}
    polls = keys["polls"].drop(columns="support").assign(**shares)
    return keys | {"polls": polls, "support": list(shares), "allocation": "dhondt"}


def as_published(values: np.ndarray, polls: int) -> np.ndarray:
    shares = values.reshape(polls, -1).clip(0.01, 0.99)
    return (shares / np.maximum(shares.sum(1, keepdims=True), 1)).round(4)


def with_periods(keys: dict[str, Any], rng: np.random.Generator, longest: int = 6) -> dict[str, Any]:
    polls = keys["polls"]
    began = polls["date"] - pd.to_timedelta(rng.integers(0, longest, len(polls)), "D")
    return keys | {"polls": polls.assign(began=began), "date": ["began", "date"]}


def calibration_keys(rng: np.random.Generator, units: int, parties: int, periods: bool) -> dict[str, Any]:
    """Polls of two sides state their standard errors, which would otherwise depend on the shares drawn."""
    keys = with_parties(campaign(rng, units, days=12, polls=40, pollsters=3), parties)
    scales = {"h": 5e-4, "m": 2.0, "house_sd": 0.015, "extra_sd": 0.012, "level_sd": 0.02}
    priors: dict[str, Any] = {name: {"median": median, "log_sd": 0.5} for name, median in scales.items()}
    priors["initial"] = {"mean": 0.5, "sd": 0.01 if parties else 0.02}
    if parties:
        priors["typical"] = keys["polls"].loc[0, keys["support"]].tolist()
        priors |= {"house_memory": {"median": 10, "log_sd": 0.5}, "campaign_pace": {"median": 1.5, "log_sd": 0.3}}
        keys |= {"campaign_days": 4, "polling_error": {"lasting": 0.01}}
    else:
        keys["polls"]["error"], keys["standard_error"] = 0.5 / np.sqrt(keys["polls"]["n"]), "error"
    keys |= {"level_regression": bool(keys["space"]), "priors": priors}
    return with_periods(keys, rng) if periods else keys


def without_error(design: Design | PartyDesign, truth: Draw) -> np.ndarray:
    """The named parties' shares that the polls measure."""
    assert isinstance(design, PartyDesign)
    return period_means(np.asarray(truth["support"]), design.weight, design.polls)[:, :-1]


def anchors(keys: dict[str, Any], truth: Draw, rng: np.random.Generator, sd: float = 0.015) -> dict[str, Any]:
    """The keys of a result known in every unit on the second day, and of fundamentals, both drawn from the truth."""
    names = [keys["support"]] if isinstance(keys["support"], str) else keys["support"]
    support = np.asarray(truth["support"]).reshape(*np.shape(truth["support"])[:2], -1)
    errors = EXACT_SD * rng.normal(size=support.shape[1:])
    if typical := keys["priors"].get("typical"):
        typical = np.append(typical, 1 - sum(typical))
        errors *= 2 * np.sqrt(typical)
        errors -= np.outer(errors.sum(1), typical)
    known = pd.DataFrame((support[1] + errors)[:, : len(names)], columns=names)
    known = known.assign(unit=keys["units"]["unit"], date=START + pd.Timedelta(days=1))
    expected = {f"expected_{name}": rng.normal(last, sd) for name, last in zip(names, support[-1].T, strict=False)}
    units = keys["units"].assign(**expected, doubt=sd)
    return {"known": known, "units": units, "fundamentals": list(expected), "fundamentals_sd": "doubt"}
