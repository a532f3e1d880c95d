"""What the roll-call model makes of its tables, good and bad."""

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.rollcall import Rollcall
from raysampler.testing import bare_draws
from tests.rollcall import small


def changed(table, row=3, **cells):
    frame = getattr(small, table)()
    for column, value in cells.items():
        frame[column] = frame[column].astype(object)
        frame.loc[row, column] = value
    return {table: frame.infer_objects()}


def repeated(table, **cells):
    frame = getattr(small, table)()
    return {table: pd.concat([frame, frame[3:4].assign(**cells)], ignore_index=True)}


def without(*columns):
    return {"members": small.members().drop(columns=list(columns))}


@pytest.mark.parametrize(
    "keys, message",
    [
        (changed("votes", legislator=77), "row.*77.*not in members"),
        (changed("votes", legislator=9), "row.*'9' has no row for 2001"),
        (repeated("votes", vote="nay"), "row.*4 votes a second time on roll call 2001-0"),
        (changed("votes", vote="maybe"), "row.*'maybe' is not a known code"),
        (changed("votes", legislator=7, year=2002), "row.*'2001-0' is in both 2001 and 2002"),
        (changed("votes", year=201), "row.*the year 201"),
        ({"votes": small.votes().assign(vote="absent")}, "no yea or nay"),
        (repeated("members"), "row.*'4' has a second row for 2001"),
        (changed("members", lat=-101), "row.*lat is -101.*swapped"),
        (changed("members", lon=np.nan), "row.*lon"),
        (changed("members", party=None), "row.*party"),
        (without("lon", "lat"), 'needs the columns lon and lat.*"independent"'),
        (without("district_id") | {"prior": "car"}, "no column district_id"),
        ({"prior": "graphical", "adjacency": None}, "Add the key adjacency"),
        ({"prior": "car", "adjacency": small.adjacency() + "x"}, "no district of 2001"),
        ({"prior": "car", "adjacency": small.adjacency().assign(year=2001)}, "no row for year 2002"),
        ({"prior": "car_regression", "identify": "triangular"}, "no factors to identify"),
        ({"covariates": ["age"]}, "no column 'age'"),
        ({"start_features": 3}, "at most features"),
        ({"feature": 3}, "Did you mean 'features'"),
    ],
)
def test_bad_input_is_refused_with_its_place(keys, message):
    with pytest.raises(InputError, match=message):
        small.model(**keys)


def finite_draws(model):
    draws = bare_draws(model, draws=30, chains=1)
    assert all(np.isfinite(values).all() for values in draws.values())
    return draws


@pytest.mark.parametrize("members", [None, small.members()[["legislator", "year"]]])
def test_a_legislature_with_no_coordinates_works_under_independent(members):
    keys = {"votes": small.votes(), "prior": "independent", "features": 2}
    bare, mapped = finite_draws(Rollcall(members=members, **keys)), finite_draws(small.model(covariates=[], **keys))
    for name in ("y", "x", "alpha", "beta", "log_lik"):
        np.testing.assert_array_equal(bare[name], mapped[name])


@pytest.mark.parametrize("present, sign", [("nay", -1), ("missing", 0)])
def test_present_counts_as_asked(present, sign):
    assert small.model(present=present, **changed("votes", vote="present"))._votes.signs[3] == sign


def test_text_becomes_indicators_less_the_first_level_and_numbers_stay():
    members = changed("members", party="I")["members"].assign(age=np.arange(14.0))
    model = small.model(members=members, covariates=["party", "age"])
    assert model.coords()["covariate"] == ["party=I", "party=R", "age"]
    expected = np.column_stack([members["party"] == "I", members["party"] == "R", members["age"]])
    np.testing.assert_array_equal(model._design.covariates, expected)


@pytest.mark.parametrize("prior", small.PRIORS)
def test_members_roll_calls_and_years_with_no_votes_are_kept(prior):
    votes = small.votes(years=2)
    votes.loc[(votes["legislator"] == 4) | (votes["rollcall"] == "2002-1"), "vote"] = "absent"
    draws = finite_draws(small.model(prior, votes=votes))
    assert draws["beta"].shape[2] == 14 and draws["alpha"].shape[2] == 8


def test_the_order_of_rows_changes_no_draw():
    shuffled = {name: getattr(small, name)().sample(frac=1, random_state=0) for name in ("votes", "members")}
    np.testing.assert_array_equal(finite_draws(small.model(**shuffled))["x"], finite_draws(small.model())["x"])


def predecessors(rows):
    members = pd.DataFrame(rows, columns=["legislator", "year", "district_id"])
    votes = members.assign(rollcall=members["year"], vote="yea").drop(columns="district_id")
    constant = Rollcall(votes=votes, members=members, prior="independent").datasets()["constant_data"]
    labels = constant["member"].to_numpy()
    return {labels[i]: labels[p] for i, p in enumerate(constant["predecessor"].to_numpy()) if p >= 0}


@pytest.mark.parametrize(
    "rows, expected",
    [
        pytest.param([(1, 2001, "A"), (2, 2002, "A")], {"2/2002": "1/2001"}, id="a seat changes hands"),
        pytest.param([(1, 2001, "A"), (1, 2002, "B"), (2, 2002, "A")], {"1/2002": "1/2001"}, id="its holder moves"),
        pytest.param([(1, 2001, "A"), (2, 2001, "B"), (1, 2002, "B")], {"1/2002": "1/2001"}, id="two seats merge"),
        pytest.param([(1, 2001, "A"), (2, 2002, "B")], {}, id="a new seat"),
        pytest.param([(1, 2001, "A"), (1, 2003, "A")], {}, id="a year is skipped"),
        pytest.param([(1, 2001, None), (2, 2002, None), (3, 2002, "A")], {}, id="no seat"),
        pytest.param([(10, 2001, "A"), (9, 2001, "A"), (3, 2002, "A")], {"3/2002": "9/2001"}, id="two holders"),
        pytest.param([(1, 2001, "A"), (3, 2002, "A"), (2, 2002, "A")], {"2/2002": "1/2001"}, id="two heirs"),
        pytest.param(
            [(1, 2001, "A"), (2, 2001, "A"), (1, 2002, "A"), (3, 2002, "A")],
            {"1/2002": "1/2001", "3/2002": "2/2001"},
            id="one of two holders stays",
        ),
    ],
)
def test_the_choice_of_predecessor(rows, expected):
    assert predecessors(rows) == expected


@pytest.mark.parametrize("prior", ["car", "graphical"])
def test_redrawn_districts_have_each_years_own_neighbours(prior):
    links = {2001: {"AB", "BC", "CD"}, 2002: {"AC", "BG", "EG"}, 2003: {"AB", "CH"}}
    rows = [(year, *pair) for year, pairs in links.items() for pair in sorted(pairs)]
    model = small.model(prior, adjacency=pd.DataFrame(rows, columns=["year", "district_a", "district_b"]))
    on_graph, members = model._sampler.prior, small.members()
    ids, year = on_graph.graph.ids, np.repeat(list(links), np.diff(on_graph.node_start))
    found = {(year[a], year[b], *sorted(ids[[a, b]])) for a, b in zip(*on_graph.graph.pairs(), strict=True)}
    assert found == {(when, when, a, b) for when, a, b in rows}
    assert ids[on_graph.node].tolist() == members["district_id"].tolist()
    assert year[on_graph.node].tolist() == members["year"].tolist()
    assert "taken as islands: E" in "\n".join(model.describe())
    np.testing.assert_array_equal(finite_draws(Rollcall.from_inputs(model.inputs))["x"], finite_draws(model)["x"])


def test_a_redrawn_district_has_its_new_place():
    members = changed("members", row=6, lon=-80)["members"]
    prior = small.model(members=members)._sampler.prior
    assert len(prior.points) == len(small.POINTS) + 1 and prior.parent[6] == 0
    np.testing.assert_array_equal(prior.points[prior.place], members[["lon", "lat"]])
