"""The dynamic prior on a made-up court and parliament, and the tables that say who stands where."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import raysampler as rs
from raysampler import plots
from raysampler.cli.examples import init
from raysampler.models import rollcall
from raysampler.models.rollcall import Rollcall
from raysampler.testing import bare_draws, check_model
from tests.rollcall import small

YEARS = [2001, 2002, 2003]
NAMES = list("ABCDEFGHIJ")
TRUTH = np.outer([1, 1.3, 1.6], [-1.5, -1.2, -0.9, -0.6, -0.3, 0.3, 0.6, 0.9, 1.2, 1.5])  # the gap grows by 60%
BRIEF = {"chains": 2, "seed": 1, "ray": False, "progress": False}


def chamber(one_sided=False, calls=150):
    rng = np.random.default_rng(0)
    x, alpha = rng.normal(size=(2, 3, calls, 1))
    yea = (-abs(x) if one_sided else x) * TRUTH[:, None] + alpha + rng.normal(size=(3, calls, 10)) > 0
    votes = pd.DataFrame(yea.reshape(-1, 10).astype(int), columns=range(101, 111))
    votes = votes.assign(rollcall=range(3 * calls), year=np.repeat(YEARS, calls))
    members = pd.DataFrame({"legislator": range(101, 111), "name": NAMES, "party": ["Red"] * 5 + ["Blue"] * 5})
    return {"votes": votes, "members": members, "prior": "dynamic", "features": 1}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    model = Rollcall(**chamber(one_sided=True), anchors={"left": "Red", "right": "Blue"})
    return rs.sample(model, tmp_path_factory.mktemp("court") / "run", warmup=150, draws=250, **BRIEF)


def draws_in(run, year, name="position"):
    return run["posterior"][name].to_numpy()[..., 0].reshape(-1, 3, 10)[:, YEARS.index(year)].astype(float)


def test_positions_recover_the_paths_on_one_scale(run):
    table = rs.table(run, "positions")
    assert table["name"].tolist() == np.repeat(NAMES, 3).tolist() and table["year"].tolist() == YEARS * 10
    assert (abs(table["mean"] - (TRUTH / TRUTH.std()).T.ravel()) < 4 * table["sd"]).all() and table["sd"].max() < 0.3
    assert np.concatenate([draws_in(run, year) for year in YEARS], 1).std(1) == pytest.approx(1, abs=1e-4)
    assert "beta" not in run["posterior"] and "member_effects" not in rs.table(run).index
    assert not Rollcall.cautions(run)


def test_ranks_and_pivots_count_the_draws(run):
    order = draws_in(run, 2002).argsort(1)
    shares = np.array([np.bincount(order[:, place], minlength=10) / len(order) for place in range(10)])
    table = rs.table(run, "ranks", year=2002).set_index("name").loc[NAMES]
    for column, expected in {"leftmost": shares[0], "rightmost": shares[9], "rank": np.arange(1, 11) @ shares}.items():
        assert table[column].to_numpy() == pytest.approx(expected)
    for rank, expected in {None: shares[4:6].mean(0), 3: shares[2], -3: shares[7]}.items():
        table = rs.table(run, "pivots", year=2002, rank=rank).set_index("name")
        assert table["probability"].reindex(NAMES, fill_value=0).to_numpy() == pytest.approx(expected)
    assert rs.table(run, "pivots").groupby("year")["probability"].sum().tolist() == pytest.approx([1, 1, 1])


def test_rare_voters_do_not_count_unless_asked(run):
    other = run.copy(deep=False)
    constant = run["constant_data"].to_dataset()
    other["constant_data"] = constant.assign(votes_cast=constant["votes_cast"].where(constant["name"] != "A", 5))
    assert set(rollcall.ranks(other)["name"]) == set(NAMES[1:])
    assert set(rollcall.ranks(other, attendance=0)["name"]) == set(NAMES)


def test_party_medians_and_their_gap(run):
    red, blue = (
        np.array([np.median(draws_in(run, y)[:, own], 1) for y in YEARS]) for own in np.split(np.arange(10), 2)
    )
    medians, gap = rs.table(run, "party_medians").query("party == 'Red'"), rs.table(run, "party_gap", level=0.999)
    assert medians["high"].to_numpy() == pytest.approx(np.quantile(red, 0.975, axis=1), abs=1e-6)
    assert set(gap["left"]) == {"Red"} and gap["gap"].to_numpy() == pytest.approx((blue - red).mean(1), abs=1e-6)
    growth = (blue - red) / (blue - red)[0] - 1
    for column, quantile in {"growth": 0.5, "growth_low": 0.0005, "growth_high": 0.9995}.items():
        assert gap[column].to_numpy() == pytest.approx(np.quantile(growth, quantile, axis=1), abs=1e-5)
    assert rs.table(run, "party_gap", left="Blue")["gap"].to_numpy() == pytest.approx(-gap["gap"].to_numpy())


@pytest.mark.long
def test_enough_votes_show_the_gaps_growth(tmp_path):
    """On a tenth of these votes the walk's prior, which expects no common drift, outweighs them."""
    run = rs.sample(
        Rollcall(**chamber(calls=1500)), tmp_path / "run", warmup=300, draws=600, keep=["position"], **BRIEF
    )
    gap = rs.table(run, "party_gap", level=0.99).iloc[2]
    assert 0.2 < gap["growth_low"] < 0.6 < gap["growth_high"]


def test_cut_points_give_back_the_votes_probabilities(run):
    one = run.isel(chain=[0], draw=[7])
    table, position = rollcall.cut_points(one, 2003), draws_in(one, 2003).T
    fitted = ndtr(table["discrimination"].to_numpy() * (position - table["cut"].to_numpy()))
    np.testing.assert_allclose(fitted, rollcall.predicted_votes(one, 2003), atol=1e-4)
    assert (rs.table(run, "cut_points", year=2003)["discrimination"] < 0).mean() > 0.8  # the left votes yea


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("pivots", {"rank": 11}, "1 to 10 from the left"),
        ("pivots", {"rank": 0}, "1 to 10 from the left"),
        ("ranks", {"year": 1999}, "2001, 2002, 2003"),
        ("ranks", {"attendance": 50}, "between 0 and 1"),
        ("party_gap", {"left": "Redd"}, "Did you mean 'Red'"),
        ("party_gap", {"left": "Red", "right": "Red"}, "two parties"),
    ],
)
def test_bad_questions_are_refused(run, name, options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.table(run, name, **options)


def test_labels_have_names_and_ids_still_find_them(run):
    assert rs.summary(run["posterior"]["position"][:, :, :1]).index.tolist() == ["position[101/2001, 1]"]
    assert plots.traces(run, ["ideal[101/2001, 1]"]).axes[0].get_title("left") == "ideal[A (Red) 2001, 1]"
    members = chamber()["members"].assign(name=["A", *NAMES[:9]])
    labels = Rollcall(**chamber(calls=2) | {"members": members}).coords()["member_label"][1]
    assert labels[:3].tolist() == ["A #101 (Red) 2001", "A #102 (Red) 2001", "B (Red) 2001"]


def test_every_part_of_the_report_can_be_made(run):
    parts = {name: make() for name, make in Rollcall.gallery(run.isel(draw=slice(20)), None)}
    assert {"Who is the median", "Members over time", "Parties over time"} <= set(parts)


@pytest.mark.parametrize("left, right", [("Blue", "Red"), (110, "a"), ("J", "Blue")])
def test_anchors_turn_the_first_axis_and_nothing_else(left, right):
    keys = chamber(calls=60) | {"features": 2, "start_features": 2}
    one, other = (
        bare_draws(Rollcall(**keys, anchors={"left": a, "right": b}), draws=2, chains=1)
        for a, b in ((left, right), (right, left))
    )
    np.testing.assert_array_equal(one["y"], other["y"])
    for name in ("ideal", "position"):
        np.testing.assert_allclose(one[name], other[name] * [-1, 1], atol=1e-6)
        assert (one[name][..., 9::10, 0] < one[name][..., ::10, 0]).all()


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"anchors": {"left": "Redd", "right": "Blue"}}, "anchors.left is 'Redd'.*Did you mean 'Red'"),
        ({"anchors": {"left": "A", "right": 101}}, "the same members"),
        ({"anchors": {"left": "A"}}, "'right' is missing"),
        ({"anchors": {"left": "A", "right": 110}, "members": chamber()["members"].assign(name="A")}, "fits 101, 102"),
        ({"identify": "triangular"}, "Remove the key identify"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(rs.InputError, match=message):
        Rollcall(**chamber(calls=2) | keys)


@pytest.mark.parametrize("one_sided, effects", [(True, True), (True, False), (False, True)])
def test_beta_on_one_sided_votes_is_warned_of_before_sampling(one_sided, effects):
    lines = Rollcall(**chamber(one_sided), member_effects=effects).describe()
    assert any("Set member_effects = false" in line for line in lines) == (one_sided and effects)


def test_the_cautions(run, tmp_path):
    keys = chamber(one_sided=True)
    votes = keys["votes"].melt(["rollcall", "year"], var_name="legislator", value_name="vote")
    votes["legislator"] = votes["legislator"].astype(int) + 100 * (votes["year"] == 2003)
    model = Rollcall(votes=votes, prior="dynamic", features=1, member_effects=True)
    coding, spells = Rollcall.cautions(rs.sample(model, tmp_path / "run", warmup=0, draws=4, **BRIEF))
    assert "member_effects = false" in coding and "link 2003 to the years before" in spells
    turned = run.copy(deep=False)
    turned["posterior"] = run["posterior"].to_dataset().assign(position=-run["posterior"]["position"])
    assert "in only 0% of the draws" in Rollcall.cautions(turned)[0]


def test_position_is_offered_only_where_years_are_linked():
    offered = {prior: small.model(prior).variables().get("position") for prior in (*small.PRIORS, "dynamic")}
    assert {prior: one.optional for prior, one in offered.items() if one} == {"mksbp": True, "dynamic": False}


@pytest.mark.parametrize("prior", small.PRIORS)
def test_without_member_effects_beta_stays_zero(prior):
    model = small.model(prior, member_effects=False)
    assert not {"beta", "pi_beta", "lambda_beta"} & set(model.variables())
    assert not bare_draws(model, draws=10, chains=1, names=["beta"])["beta"].any()
    assert len(model.replicate(model.draw_prior(rng := np.random.default_rng(0)), rng)) == len(model.observed())


def test_votes_with_no_year_are_one_period(tmp_path):
    keys = chamber(calls=10)
    keys["votes"] = keys["votes"].drop(columns="year")
    model = Rollcall(**keys)
    assert "10 members (10 legislators) in one period" in "".join(model.describe())
    run = rs.sample(model, tmp_path / "run", warmup=0, draws=4, **BRIEF)
    assert run["posterior"]["member_label"][0] == "A (Red)" and len(rs.table(run, "ranks")) == 10
    assert plots.member_positions(run).axes[0].get_xlabel() == "feature 1"
    assert Rollcall.from_inputs(model.inputs).coords()["member"].tolist() == model.coords()["member"].tolist()
    with pytest.raises(rs.InputError, match="no column 'year', but members"):
        Rollcall(**keys | {"members": keys["members"].assign(year=2001)})


def test_the_papers_example_gets_the_demos_data(tmp_path):
    init("rollcall", tmp_path, "paper")
    assert 'prior = "mksbp"' in (tmp_path / "run.toml").read_text() and (tmp_path / "votes.csv").is_file()


def test_the_checks_of_any_model_under_dynamic():
    check_model(small.model("dynamic"), warmup=10, draws=6)
