"""Counts and direct estimates as a user meets them, with categories, calendars and maps."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import raysampler as rs
from raysampler import plots
from raysampler.errors import InputError
from raysampler.models.areal import Areal, area_means, change, coefficients, direct_estimates, exceedance
from raysampler.testing import bare_draws, check_record, check_resume, check_seed, check_threads
from tests.areal.test_model import as_run, assert_identical, few

FAMILIES = {
    "poisson": {"car": "leroux", "dynamics": "ar1"},
    "binomial": {"noise": False},
    "direct": {},
    "normal": {"dynamics": "ar1", "noise": False},
}
SIZES = {"areas": 40, "steps": 5, "outcomes": 2, "regions": 2, "units": 1500}


def simulated(family, **options):
    return Areal.simulate(np.random.default_rng(1), family=family, **FAMILIES[family], **SIZES | options)


def keys_of(family, **options):
    inputs = simulated(family, **options).inputs
    return inputs.settings | inputs.tables


def fitted(model, draws=3):
    return as_run(model, bare_draws(model, draws=draws, chains=1, warmup=4))


def again(model):
    return Areal(**json.loads(json.dumps(model.inputs.settings)), **model.inputs.tables)


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_depend_on_the_data_alone(family):
    model = Areal(**keys_of(family))
    assert_identical(few(model), few(again(model)))
    for check in check_seed, check_record, check_threads, *[check_resume] * (family == "poisson"):
        check(model, warmup=11, draws=2)
    assert not [line for line in model.describe() if "Warning" in line] and not model.cautions(fitted(model))
    assert (
        set(simulated(family).truth)
        == set(few(model)) - {"log_density"}
        == set(model.draw_prior(np.random.default_rng(1)))
    )


@pytest.mark.parametrize(("family", "events"), [("poisson", 1), ("poisson", 1e5), ("binomial", 1e6), ("direct", 1)])
def test_intervals_cover_the_truth_through_gaps_and_a_forecast(family, events):
    keys, truth = keys_of(family, events=events), simulated(family, events=events).truth["mu"].to_numpy()
    keys["observations"] = keys["observations"].query("year < 2005 and area != 'a3'")
    mu = bare_draws(Areal(**keys), draws=300, warmup=150, names=["mu"])["mu"]
    low, high = np.quantile(mu, [0.05, 0.95], axis=(0, 1))
    assert 0.8 < ((low < truth) & (truth < high)).mean() < 0.97


@pytest.mark.parametrize("family", ["poisson", "binomial", "direct"])
def test_log_likelihoods_and_direct_estimates_with_several_rows_a_cell(family):
    keys = keys_of(family)
    rows = keys["observations"] = pd.concat(
        [keys["observations"], keys["observations"][1:].assign(area="a1", year=2001)[:2]]
    )
    model, y, size = Areal(**keys), rows[["y1", "y2"]].to_numpy(), rows.iloc[:, -1:].to_numpy()
    draws = few(model, names=list(model.variables()))
    mu = draws["mu"][0, 0][rows["year"] - 2001, rows["area"].str[1:].astype(int) - 1]
    own = ((rows["area"] == "a1") & (rows["year"] == 2001)).to_numpy()
    if family == "direct":
        expected, means, direct = stats.norm.logpdf(y, mu, size), mu, np.average(y[own, 0], weights=size[own, 0] ** -2)
    else:
        means, direct = np.exp(mu) if family == "poisson" else expit(mu), y[own, 0].sum() / size[own].sum()
        expected = stats.poisson.logpmf(y, size * means) if family == "poisson" else stats.binom.logpmf(y, size, means)
    np.testing.assert_allclose(draws["y"][0, 0], np.nansum(expected, axis=1), rtol=1e-8)
    assert draws["log_density"][0, 0] == pytest.approx(np.nansum(expected))
    run = as_run(model, draws)
    np.testing.assert_allclose(area_means(run)[0, 0, 0, 0], means[0])
    assert direct_estimates(run)["direct"][0, 0, 0] == pytest.approx(direct)
    np.testing.assert_allclose(exceedance(run, direct), (area_means(run).to_numpy() > direct).mean((0, 1)))
    rng, draw = np.random.default_rng(1), {"mu": draws["mu"][0, 0]}
    centre = (means * (1 if family == "direct" else size))[~np.isnan(y)]
    errors = [(model.replicate(draw, rng) - centre).mean() for _ in range(50)]
    assert abs(np.mean(errors)) < 4.5 * np.std(errors) / np.sqrt(50)


@pytest.mark.parametrize(("family", "scheme"), [("poisson", "units"), ("binomial", "areas"), ("direct", "units")])
def test_validation_scores_the_model_beside_a_baseline(family, scheme):
    length = {"chains": 1, "warmup": 60, "draws": 60, "thin": 1}
    result = rs.validate(Areal(**keys_of(family)), scheme=scheme, folds=1, ray=False, **length)
    assert np.isfinite(result.scores.loc["y1"].loc[["model", "baseline"]]).all(axis=None)
    assert result.scores.loc[("y1", "model"), "coverage"] > 0.7
    assert len(result.own_scores) == (family != "direct")
    assert all((table > 0).all(axis=None) for table in result.own_scores.values())


def test_single_trials_are_scored_as_binary():
    keys = keys_of("binomial")
    keys["observations"][["y1", "y2"]] %= 2
    del keys["trials"]
    fold = next(Areal(**keys).folds(None, 1, np.random.default_rng(1), None))
    assert fold.binary and fold.withheld["baseline"].between(0, 1, "neither").all()
    assert (fold.predict({"mu": np.zeros((5, 40, 2))}, None) == 0.5).all()


@pytest.mark.parametrize(
    ("family", "cells", "message"),
    [
        ("poisson", {"y1": -1}, "row 7: 'y1' is -1, but a count"),
        ("poisson", {"y2": 2.5}, "row 7: 'y2' is 2.5.*not a rate"),
        ("poisson", {"y1": 2, "population": 0}, "row 7.*events need exposure"),
        ("poisson", {"population": -3}, "row 7.*cannot be negative"),
        ("poisson", {"population": np.nan}, "row 7.*'population' has none"),
        ("binomial", {"y1": 12, "trials": 11}, "row 7: 'y1' is 12, but 'trials' is only 11"),
        ("binomial", {"trials": 1000.5}, "row 7: 'trials' is 1000.5"),
        ("direct", {"se": 0}, "row 7.*must be positive"),
        ("direct", {"se": np.nan}, "row 7.*'se' has none"),
    ],
)
def test_an_impossible_row_is_refused(family, cells, message):
    keys = keys_of(family)
    keys["observations"].loc[7, list(cells)] = list(cells.values())
    with pytest.raises(InputError, match=message):
        Areal(**keys)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": "normal"}, 'exposure needs family = "poisson"'),
        ({"family": "binomial", "exposure": None}, "Name the column of `trials`"),
        ({"exposure": ["population"] * 3}, "one for each of the 2"),
        ({"transform": "log"}, "Remove transform"),
        ({"priors": {"rho_v": {"low": -0.5}}}, "no negative rho"),
        ({"time": "when"}, "no column 'when'.*time = false"),
        ({"time_format": "%m"}, "cannot be read"),
        ({"time_format": "quarter"}, "row 0: year '2001' is no time.*2024Q1"),
        ({"categorical": ["cover"]}, "needs 2 to 60 categories"),
        ({"predictors": ["cover", "soil"]}, "no column 'soil'"),
    ],
)
def test_keys_that_do_not_fit_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Areal(**keys_of("poisson") | change)


def test_a_margin_of_error_is_no_standard_error():
    keys = keys_of("direct") | {"standard_errors": "y_moe"}
    with pytest.raises(InputError, match="Divide it by 1.645"):
        Areal(**keys | {"observations": keys["observations"].rename(columns={"se": "y_moe"})})


def test_no_events_and_no_exposure_are_data_and_a_gap():
    keys = keys_of("poisson")
    keys["observations"][["y1", "y2"]] *= 0
    keys["observations"].loc[7, "population"] = 0
    model = Areal(**keys)
    assert model.inputs.settings["priors"]["sigma_u"]["scale"][0][0] == pytest.approx(0.02)  # no data, no narrowing
    assert 7 not in model.coords()["unit"] and np.exp(few(model)["mu"]).mean() < 1e-4


@pytest.mark.parametrize(
    ("family", "dropped", "cure"),
    [("poisson", ["family", "exposure"], 'family = "poisson"'), ("direct", ["standard_errors"], "`standard_errors`")],
)
def test_the_wrong_family_is_warned_of_before_and_after_a_run(family, dropped, cure):
    model = Areal(
        **{key: value for key, value in keys_of(family).items() if key not in dropped and key not in FAMILIES[family]}
    )
    assert any(line.startswith("Warning") and cure in line for line in model.describe())
    assert cure in model.cautions(fitted(model))[0]


def test_rows_that_one_rate_cannot_explain_are_warned_of():
    keys = keys_of("poisson")
    rows = keys["observations"]
    keys["observations"] = pd.concat([rows, rows.assign(y1=rows["y1"] * 3)])
    assert ["'y1'" in line for line in Areal(**keys).describe() if "Warning" in line] == [True]


def test_categories_from_the_observations_and_coefficients_in_the_users_units():
    keys = keys_of("poisson") | {"predictors": ["cover", "soil"]}
    soil = np.array(["sand", "clay", "loam"])[keys["observations"]["area"].str[1:].astype(int) % 3]
    keys["observations"]["soil"] = soil
    keys["covariates"]["cover"] = 50 + 20 * keys["covariates"]["cover"]
    model = Areal(**keys)
    assert model.coords()["predictor"] == ["intercept", "cover", "soil=loam", "soil=sand"]
    assert_identical(few(model), few(again(model)))
    run = fitted(model)
    given = np.column_stack([np.ones(200), keys["covariates"]["cover"], soil == "loam", soil == "sand"])
    beta, x = run["posterior"]["beta"][0, 0, 0].to_numpy(), run["constant_data"]["x"].to_numpy().swapaxes(0, 1)
    np.testing.assert_allclose(given @ np.log(coefficients(run)[0, 0, 0].to_numpy()), (x @ beta).ravel())
    assert list(model.result_tables(run)["coefficients"](run)["measure"][1:4]) == ["risk ratio"] * 3
    assert "standard deviation" in model.notes(run, ["beta"])[-1]
    keys["observations"].loc[7, "soil"] = "1.5"
    with pytest.raises(InputError, match='categorical = ."soil"'):
        Areal(**keys)
    with pytest.raises(InputError, match="row 7: area 'a2' at 2003 already has another 'soil'"):
        twice = pd.concat([keys["observations"][7:8].assign(soil="sand").set_axis([900]), keys["observations"]])
        Areal(**keys | {"observations": twice, "categorical": ["soil"]})


@pytest.mark.parametrize(
    ("time_format", "given", "steps"),
    [
        ("%Y%m", [202311, 202312, 202402], ["202311", "202312", "202401", "202402"]),
        ("%b %Y", ["Nov 2023", "Jan 2024", "2024-05-01"], ["Nov 2023", "Jan 2024", "Mar 2024", "May 2024"]),
        ("quarter", ["2023 Q3", "2023q4", "Q2 2024"], ["2023Q3", "2023Q4", "2024Q1", "2024Q2"]),
        ("iso_week", ["2020-W52", "202053", "2021W2"], ["2020-W52", "2020-W53", "2021-W01", "2021-W02"]),
        (None, ["2024-01-31", "2024-02-29", "2024-04-30"], ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]),
        (None, ["2021-07-01", "2022-07-01", "2024-07-01"], ["2021-07-01", "2022-07-01", "2023-07-01", "2024-07-01"]),
        (
            None,
            pd.to_datetime(["2024-02-19", "2024-02-26", "2024-03-11"]),
            [f"2024-0{day}" for day in ["2-19", "2-26", "3-04", "3-11"]],
        ),
    ],
)
def test_steps_follow_the_calendar(time_format, given, steps):
    rows = pd.DataFrame({"area": ["a", "b", "a"], "time": given, "y": [1, 2, 3]})
    edges = pd.DataFrame({"a": ["a"], "b": ["b"]})
    model = Areal(observations=rows, adjacency=edges, outcomes="y", family="poisson", time_format=time_format)
    assert list(model.coords()["time"]) == list(again(model).coords()["time"]) == steps
    assert list(model.observed()["time"]) == [steps[0], steps[1], steps[3]]


def test_months_as_plain_numbers_are_warned_of():
    months = pd.period_range("2020-01", periods=60, freq="M").strftime("%Y%m").astype(int)
    rows, edges = pd.DataFrame({"area": "a", "time": months, "y": 1}), pd.DataFrame({"a": ["a"], "b": ["b"]})
    keys = {"observations": rows, "adjacency": edges, "outcomes": "y", "family": "poisson"}
    assert "412 steps" in (warning := Areal(**keys).describe()[-1]) and 'time_format = "%Y%m"' in warning
    with pytest.raises(InputError, match='time_format = "%Y%m"'):
        Areal(**keys | {"observations": rows[:24]})


def test_a_stored_run_with_quarters_and_a_map_in_metres(tmp_path):
    keys = keys_of("poisson") | {"time_format": "quarter"}
    for name in ("observations", "covariates"):
        keys[name]["year"] = keys[name]["year"].map({2001 + t: f"{2001 + t // 4}Q{t % 4 + 1}" for t in range(5)})
    keys["areas"] = keys["areas"].eval("easting = 1e4 * lon\nnorthing = 1e4 * lat").drop(columns=["lon", "lat"])
    rs.sample(Areal(**keys), tmp_path / "run.zarr", chains=1, warmup=5, draws=4, ray=False, progress=False)
    run = rs.resume(tmp_path / "run.zarr", draws=6, ray=False, progress=False)
    assert change(run, "2001Q2", "2002Q1").shape == (1, 6, 40, 2)
    assert set(rs.table(run, "change", start="2001Q3")["end"]) == {"2002Q1"}
    points = plots.area_exceedance(run, threshold=1e-3).axes[0].collections[-1].get_offsets()
    np.testing.assert_allclose(points, keys["areas"][["easting", "northing"]])
    assert plots.area_series(run).axes[-1].get_xticklabels()[0].get_text() == "2001Q1"


def test_without_time_there_is_one_step():
    keys = keys_of("binomial") | {"time": False, "covariates": None, "predictors": [], "varying": ["intercept"]}
    keys["observations"] = keys["observations"].query("year == 2001").drop(columns="year")
    run = fitted(again(Areal(**keys)))
    assert run["posterior"]["mu"].shape == (1, 3, 1, 40, 2)
    assert [make().axes[0].get_title("left") for _, make in list(Areal.gallery(run, None))[1:2]] == ["Estimate"]


@pytest.mark.parametrize("family", ["poisson", "binomial", "direct"])
def test_a_calibration_case_has_true_values_for_all_it_stores(family):
    model, truth = Areal.calibration_case(np.random.default_rng(1), family=family, **FAMILIES[family])
    assert {name: values.shape for name, values in truth.items()} == {
        name: values.shape[2:] for name, values in few(model).items() if name != "log_density"
    }
