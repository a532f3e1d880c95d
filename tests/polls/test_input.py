"""What the polls model makes of its tables, good and bad."""

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.polls import Polls
from raysampler.testing import bare_draws
from tests.polls.cases import small_keys


def changed(table, row=3, **cells):
    frame = small_keys()[table]
    for column, value in cells.items():
        if column not in frame:
            frame[column] = 0.4
        frame[column] = frame[column].astype(object)
        frame.loc[row, column] = value
    return {table: frame.infer_objects()}


def units_with(**columns):
    return {"units": small_keys()["units"].assign(**columns)}


@pytest.mark.parametrize(
    "keys, message",
    [
        (changed("polls", unit="Atlantis"), "row.*Atlantis.*not in units"),
        ({"national": None}, "nation.*set `national`"),
        ({"national": "unit2"}, "lists 'unit2'"),
        ({"weight": None}, "need `weight`"),
        (changed("polls", n=0), r"row.*'n' \(0\) is no sample size"),
        ({"n": "size"}, "no column 'size'"),
        ({"pollster": "firm"}, "no column 'firm'"),
        (changed("polls", support=0.0), "row.*exactly 0 or 1"),
        (changed("polls", support=1.0), "row.*exactly 0 or 1"),
        (changed("polls", support=-0.2), "row.*outside 0 to 1"),
        (changed("polls", support=47.0), "row.*most polls give fractions"),
        (changed("polls", support=147.0) | {"shares": "percent"}, "row.*outside 0 to 100"),
        (changed("polls", other=0.9) | {"opponent": "other"}, "row.*at most 1"),
        (changed("polls", se=0.0) | {"standard_error": "se"}, "row.*must be above 0"),
        (changed("polls", date=pd.Timestamp("2003-06-03")) | {"start": None}, "row.*2003-06-03.*year"),
        (changed("polls", date=pd.Timestamp("2031-06-03")) | {"end": None}, "row.*2031-06-03.*year"),
        ({"end": "2300-06-09"}, "model.end.*year"),
        ({"end": "2030-01-01"}, "before start"),
        ({"as_of": 2030}, "not a date"),
        ({"start": "2030-06-08"}, "no poll to fit: 25 before start"),
        (changed("units", unit="unit1"), "row.*listed twice"),
        (changed("units", voters=-1.0), "row.*negative"),
        (changed("units", income=np.nan), "row.*income"),
        (units_with(age=1.0), "'age' is the same for every unit"),
        (units_with(age=lambda units: 2 * units.income + 1), "'age' is a linear function of income"),
        ({"space": []}, "`space` is missing"),
        ({"priors": {"df": 3}}, "below the 4 units"),
        ({"priors": {"h": -1}}, "priors.h"),
        ({"priors": {"initial": {"mean": 50, "sd": 5}}}, "0-1 scale"),
        ({"as_off": "2030-06-03"}, "Did you mean 'as_of'"),
    ],
)
def test_bad_input_is_refused_with_its_place(keys, message):
    with pytest.raises(InputError, match=message):
        Polls(**small_keys() | keys)


def test_every_dropped_poll_is_counted():
    polls = small_keys()["polls"].assign(date=pd.Timestamp("2030-06-03")).astype({"n": float})
    polls.loc[0, "date"], polls.loc[1:2, "date"] = pd.NaT, pd.Timestamp("2030-05-03")
    polls.loc[3:5, "date"], polls.loc[6:9, "date"] = pd.Timestamp("2030-07-03"), pd.Timestamp("2030-06-06")
    polls.loc[10:14, "n"], polls.loc[15, "support"] = np.nan, np.nan
    model = Polls(**small_keys() | {"polls": polls, "as_of": "2030-06-05"})
    assert [line for line in model.describe() if line.startswith("Dropped")] == [
        "Dropped 1 poll with no 'date'.",
        "Dropped 2 polls before start (2030-06-01).",
        "Dropped 3 polls after end (2030-06-09).",
        "Dropped 4 polls after as_of (2030-06-05).",
        "Dropped 1 poll with no 'support'.",
        "Dropped 5 polls with no 'n'.",
    ]
    assert len(model.observed()) == 9
    assert "4 after as_of" in model.datasets()["observed_data"].attrs["dropped"]


@pytest.mark.parametrize("whole", [1, 100])
def test_an_opponent_makes_a_two_way_share_of_fewer_respondents(whole):
    poll = {"unit": ["unit1"], "date": ["2030-06-02"], "n": [1000], "support": [0.48 * whole], "other": [0.32 * whole]}
    observed = Polls(**small_keys() | {"polls": pd.DataFrame(poll)}, opponent="other").datasets()["observed_data"]
    assert observed["share"].item() == pytest.approx(0.6)
    assert observed["standard_error"].item() ** 2 == pytest.approx(0.6 * 0.4 / 800)


ONE_POLL = pd.DataFrame({"unit": ["unit1"], "date": ["2030-06-01"], "n": [500], "support": [0.5]})
TWINS = units_with(income=[0.0, 0.0, 1.0, 3.0]) | {"space": "income", "kernel": "matern52"}


@pytest.mark.parametrize(
    "keys, note",
    [
        (TWINS, "move in parallel: unit1, unit2"),
        ({"polls": ONE_POLL}, "No polls of unit2, unit3, unit4"),
        ({"polls": ONE_POLL, "start": None, "end": None}, "Days: 1 "),
        ({"polls": ONE_POLL.assign(unit="nation")}, "No house effects"),
        ({"polls": ONE_POLL, "units": small_keys()["units"][:1], "space": [], "kernel": "none"}, "of 1 unit"),
        (changed("polls", pollster=None), "(unnamed)"),
        ({"priors": {"m": 1e6}}, "Fixed: m"),
    ],
)
def test_awkward_input_is_noted_and_sampled(keys, note):
    model = Polls(**small_keys() | keys)
    assert note in "\n".join(model.describe())
    assert all(np.isfinite(values).all() for values in bare_draws(model, draws=20, warmup=20).values())


def test_units_at_one_point_take_the_same_steps():
    steps = np.diff(bare_draws(Polls(**small_keys() | TWINS), draws=20)["support"], axis=2)
    assert np.abs(steps[..., 0] - steps[..., 1]).max() < 1e-2 * steps[..., 0].std()


def test_a_stated_initial_sd_keeps_the_default_mean():
    model = Polls(**small_keys() | {"priors": {"initial": {"sd": 0.1}}})
    assert model.inputs.settings["priors"]["initial"] == {"mean": 0.5, "sd": 0.1}


@pytest.mark.parametrize(
    "keys, used",
    [
        ({}, True),
        ({"level_regression": False}, False),
        ({"kernel": "none"}, False),
        ({"priors": {"initial": {"sd": 0.1}}}, False),
        ({"priors": {"initial": {"sd": 0.1}}, "level_regression": True}, True),
    ],
)
def test_levels_are_regressed_unless_their_prior_is_stated(keys, used):
    model = Polls(**small_keys() | keys)
    assert ("level_sd" in model.variables()) == ("level_sd" in Polls.from_inputs(model.inputs).variables()) == used


def test_only_the_regression_finds_the_level_of_an_unpolled_unit():
    keys = small_keys(units=12, polls=300) | {"national": None}
    truth = 0.5 + 0.05 * keys["units"].set_index("unit")["income"]
    unpolled = int(np.abs(truth - 0.5).argmax())
    polls = keys["polls"][keys["polls"]["unit"].isin(truth.index.delete(unpolled))]
    keys["polls"] = polls.assign(support=truth[polls["unit"]].to_numpy())
    regressed, independent = (
        bare_draws(Polls(**keys, level_regression=on), draws=300, warmup=100)["support"][..., -1, unpolled]
        for on in (True, False)
    )
    assert np.sqrt(np.mean((regressed - truth.iloc[unpolled]) ** 2)) < 0.03
    assert independent.std() > 0.15
