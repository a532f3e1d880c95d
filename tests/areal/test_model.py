"""The areal model as a user meets it: inputs, refusals, reproducibility and derived quantities."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import raysampler
from raysampler.contract.model import Sweep
from raysampler.contract.steps import Meter
from raysampler.errors import InputError
from raysampler.models.areal import Areal, area_means, change, direct_estimates, totals
from raysampler.testing import bare_draws, check_model


@pytest.fixture(scope="module")
def simulated():
    return Areal.simulate(np.random.default_rng(1), areas=90, steps=5, outcomes=2, regions=3, units=2500)


@pytest.fixture
def keys(simulated):
    return simulated.inputs.settings | {name: table.copy() for name, table in simulated.inputs.tables.items()}


def few(model, **options):
    return bare_draws(model, draws=3, chains=1, warmup=4, **options)


def assert_identical(first, second):
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], name)


def as_run(model, draws):
    coords = model.coords()
    dims = {name: variable.dims for name, variable in model.variables().items() if variable.group == "posterior"}
    posterior = xr.Dataset({name: (("chain", "draw", *dims[name]), draws[name]) for name in dims})
    posterior = posterior.assign_coords({dim: coords[dim] for dim in posterior.dims if dim in coords})
    run = xr.DataTree.from_dict({"posterior": posterior.chunk(area=20), **model.datasets()})
    run.attrs = {"kind": "areal", "settings": json.dumps(model.inputs.settings)}
    return run


def test_draws_depend_on_the_data_alone(keys, tmp_path):
    model = Areal(**keys)
    expected = few(model)
    assert max(np.diff(model._sampler.colour_start)) > 1
    assert_identical(expected, few(Areal(**json.loads(json.dumps(model.inputs.settings)), **model.inputs.tables)))
    for name in ("observations", "covariates", "areas", "adjacency"):
        table = keys[name].replace(r"^a(\d+)$", r"00\1" if name == "areas" else r"\1", regex=True)
        keys[name] = tmp_path / f"{name}.csv"
        table.to_csv(keys[name], index=False)
    assert_identical(expected, few(Areal(**keys)))


def test_the_checks_of_any_model(keys):
    check_model(Areal(**keys), warmup=3, draws=3)


def test_every_step_is_metered_and_rho_v_reports_its_acceptance(keys):
    model, meter = Areal(**keys), Meter()
    state, moves = model.start(Sweep(1, 0, 0)), 0
    for index in range(1, 11):
        before = state["rho_step"].copy()
        model.sweep(state, Sweep(1, 0, index, warmup=10, meter=meter))
        moves += (state["rho_step"] > before).sum()  # an acceptance lengthens the step
    steps = meter.totals()
    assert list(steps) == [name for name, _ in model._sampler.steps()]
    assert {name: step[1:] for name, step in steps.items() if step.proposed} == {"rho_v with v": (moves, 20)}
    assert 0 < moves < 20


def test_default_priors_follow_a_change_of_units(keys):
    keys["standardize"] = False
    before = few(Areal(**keys))
    keys["observations"]["y1"] = 1e6 * keys["observations"]["y1"] + 3e7
    keys["observations"]["y2"] *= 1e-5
    keys["covariates"]["cover"] *= 100
    after = few(Areal(**keys))
    np.testing.assert_allclose((after["mu"] - [3e7, 0]) / [1e6, 1e-5], before["mu"], atol=1e-4)
    np.testing.assert_allclose(after["rho_eta"], before["rho_eta"], atol=1e-6)


def test_intervals_cover_the_true_means(simulated, keys):
    mu = bare_draws(Areal(**keys), draws=400, warmup=100, names=["mu"])["mu"]
    low, high = np.quantile(mu, [0.05, 0.95], axis=(0, 1))
    truth = simulated.truth["mu"].to_numpy()
    assert 0.84 < ((low < truth) & (truth < high)).mean() < 0.96


def test_the_least_model_has_one_outcome_one_step_and_no_links():
    units = pd.DataFrame({"area": ["a", "a", "b", "b"], "time": 2020, "y": [1.0, 2.0, 4.0, 3.0]})
    edges, areas = pd.DataFrame({"a": ["a", "b", "c"], "b": None}), pd.DataFrame({"area": ["a", "b", "c"]})
    model = Areal(observations=units, adjacency=edges, areas=areas, outcomes="y")
    draws = few(Areal.from_inputs(model.inputs))
    assert draws["mu"].shape == (1, 3, 1, 3, 1) and np.isfinite(draws["mu"]).all() and "eta" not in draws


def test_time_runs_by_the_common_divisor_into_a_forecast(keys):
    for name in ("observations", "covariates"):
        keys[name]["year"] = 2000 + 5 * (keys[name]["year"] - 2001)
    keys["observations"] = keys["observations"].query("year in (2000, 2010, 2015)")
    model = Areal(**keys)
    assert list(model.coords()["time"]) == [2000, 2005, 2010, 2015, 2020]
    assert "steps with no units, estimated from the rest: 2005, 2020" in model.describe()


def rewrite(table, formula):
    return lambda keys: keys.update({table: keys[table].eval(formula)})


def spoil(table, column, value):
    def edit(keys):
        keys[table].loc[7, column] = value

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (spoil("observations", "year", 20003), "row [78].*year 20003 leaves"),
        (spoil("observations", "area", "nowhere"), "'nowhere' is not in"),
        (spoil("observations", "year", 2007), "no 'cover' for area 'a1' at 2006"),
        (spoil("covariates", "year", 2001), "already has another 'cover'"),
        (spoil("covariates", "cover", np.nan), "'cover' has no value"),
        (spoil("areas", "area", "a1"), "listed twice"),
        (
            rewrite("covariates", "elevation = 2 * cover + 1"),
            "'elevation' is collinear with 'cover'",
        ),
        (rewrite("covariates", "elevation = 4.2"), "'elevation' is constant"),
        (rewrite("observations", "y2 = 0"), "'y2' is 0 wherever"),
        ({"outcomes": ["y1", "y3"]}, "no column 'y3'"),
        ({"varying": ["cuver"]}, "Did you mean 'cover'"),
        ({"step": 2}, "not a whole number of steps"),
        ({"transform": "sqrt"}, "has no sqrt"),
        ({"priors": {"sigma_u": {"df": 1, "scale": 1}}}, "must exceed 1"),
        ({"priors": {"sigma_u": {"df": 4, "scale": [[1, 2], [2, 1]]}}}, "must be positive"),
        ({"priors": {"tau2_eta": {"shape": 1, "scale": [1, 2, 3]}}}, "wrong shape"),
        ({"priors": {"beta": {"sd": 0}}}, "greater than 0"),
        ({"priors": {"rho_v": {"high": 1.5}}}, "between -1 and 1"),
    ],
)
def test_bad_input_is_refused_with_its_cure(keys, edit, message):
    keys["observations"].loc[3, "y1"] = -1.0
    edit(keys) if callable(edit) else keys.update(edit)
    with pytest.raises(InputError, match=message):
        Areal(**keys)


def test_pointwise_log_likelihood_is_each_units_density(keys):
    model = Areal(**keys)
    draw = {name: values[0, 0] for name, values in few(model, names=list(model.variables())).items()}
    assert draw["y"].sum() == pytest.approx(draw["log_density"])
    unit = keys["observations"].iloc[0]
    j, y = model.coords()["area"].index(unit["area"]), unit[["y1", "y2"]].to_numpy(float)
    seen = ~np.isnan(y)
    mean, covariance = draw["mu"][unit["year"] - 2001, j, seen], draw["sigma_delta"][j][seen][:, seen]
    assert draw["y"][0] == pytest.approx(stats.multivariate_normal.logpdf(y[seen], mean, covariance))


@pytest.mark.parametrize("transform", ["none", "log", "sqrt"])
def test_area_means_are_the_means_of_replicated_units(keys, transform):
    keys["observations"][["y1", "y2"]] = np.maximum(keys["observations"][["y1", "y2"]] - 60, 0)
    model, rng = Areal(**keys, transform=transform), np.random.default_rng(1)
    draws, rows = few(model), model.observed()
    run, draw = as_run(model, draws), {name: values[0, 0] for name, values in draws.items()}
    where = {dim: xr.Variable("row", rows[dim].to_numpy()) for dim in ("time", "area", "outcome")}
    errors = np.array([model.replicate(draw, rng) for _ in range(40)]) - area_means(run)[0, 0].load().sel(where).values
    assert abs(errors.mean()) < 4.5 * errors.mean(1).std() / np.sqrt(40)
    direct = direct_estimates(run).to_dataframe(["time", "area", "outcome"]).query("units > 0").sort_index()
    expected = rows.groupby(["time", "area", "outcome"])["value"].agg(["mean", "sem", "size"])
    np.testing.assert_allclose(direct.loc[expected.index], expected, atol=1e-9)
    assert len(model.headline(run)) == 14
    assert len(model.notes(run, ["mu"])) == (transform != "none") and not model.notes(run, ["area_mean"])


def test_means_of_empty_areas_stay_in_range_back_from_logs(keys):
    rng, units = np.random.default_rng(1), keys["observations"]
    units[["y1", "y2"]] = rng.lognormal(-0.5, 1, (len(units), 2))
    keys["observations"] = units[units["area"].str[1:].astype(int) > 20]
    model = Areal(**keys, transform="log")
    means = area_means(as_run(model, bare_draws(model, draws=200, chains=1, warmup=50)))
    assert means.sel(area=[f"a{j}" for j in range(1, 21)]).mean("area").compute().quantile(0.95) < 2


def test_change_and_totals_come_from_the_draws(keys):
    model = Areal(**keys)
    draws = few(model)
    run, mu = as_run(model, draws), draws["mu"]
    np.testing.assert_allclose(change(run, 2002, 2005), mu[:, :, 4] - mu[:, :, 1])
    sums = totals(run, {"a3": 2, "a1": 10, "a2": 1, "a9": 7}, {"a3": "west", "a2": "east", "a1": "west"})
    assert sums.chunks and list(sums["group"].values) == ["west", "east"]
    np.testing.assert_allclose(sums.sel(group="west"), 10 * mu[..., 0, :] + 2 * mu[..., 2, :])
    np.testing.assert_allclose(totals(run, {"a2": 3}).sel(group="all"), 3 * mu[..., 1, :])
    for call, message in [
        (lambda: change(run, 1990, 2002), "no time 1990"),
        (lambda: totals(run, {"zz": 1}), "area 'zz'"),
        (lambda: totals(run, {"a1": 1}, {"a2": "east"}), "'a2' has no numeric weight"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("scheme", ["units", "areas"])
def test_folds_hide_each_value_once_and_predict_it_from_the_rest(keys, scheme):
    model, rng = Areal(**keys), np.random.default_rng(1)
    folds = list(model.folds(scheme, 5, rng, None))
    assert sorted(pd.concat(fold.withheld for fold in folds)["actual"]) == sorted(model.observed()["value"])
    withheld, rest = folds[0].withheld, folds[0].model.observed()
    assert not set(withheld[scheme[:-1]]) & set(rest[scheme[:-1]])
    by = ["time", "outcome"] + ["area"] * (scheme == "units")
    np.testing.assert_allclose(withheld["baseline"], withheld.join(rest.groupby(by)["value"].mean(), by)["value"])
    assert folds[0].predict(model.draw_prior(rng), rng).shape == (len(withheld),)


def test_a_calibration_case_has_true_values_for_all_it_stores():
    model, truth = Areal.calibration_case(np.random.default_rng(1))
    draws = few(model)
    assert {name: values.shape for name, values in truth.items()} == {
        name: values.shape[2:] for name, values in draws.items() if name != "log_density"
    }


def test_the_demo_keeps_its_ids_and_outlines_through_its_inputs():
    folder = Path(raysampler.__file__).parent / "models" / "areal" / "demo"
    keys = tomllib.loads((folder / "run.toml").read_text())["model"]
    model = Areal(
        **{key: folder / value if key in Areal.sources else value for key, value in keys.items() if key != "kind"}
    )
    constant = Areal.from_inputs(model.inputs).datasets()["constant_data"]
    xr.testing.assert_identical(constant, model.datasets()["constant_data"])
    assert "POLYGON" in constant["outline"].sel(area="08013").item() and constant["name"].sel(area="08013") == "Boulder"
