"""Whole chains of the calibrated model, its keys, and what is made from its runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raysampler as rs
from raysampler import plots
from raysampler.contract.model import Sweep
from raysampler.errors import InputError
from raysampler.models.barcast import Barcast, regional_mean, skill
from raysampler.models.barcast.calibrated import sweep
from raysampler.testing import bare_draws, check_model
from tests.barcast.cases import calibrated_keys, keys

YEARS = np.arange(1901, 1981)


def network(seed=0, response=0.6):
    """Four cells from 1931, and six records that share a signal of their own. The last responds the other way."""
    rng = np.random.default_rng(seed)
    climate, shared = rng.normal(size=(2, YEARS.size))

    def record(site, lon, lat, value):
        return pd.DataFrame({"site": site, "lon": lon, "lat": lat, "year": YEARS, "value": value})

    cells = [(f"cell{i}", -107.5 + 5 * (i % 2), 37.5 + 5 * (i // 2)) for i in range(4)]
    instruments = pd.concat([record(*cell, rng.normal(climate, 0.3)) for cell in cells]).query("year > 1930")
    signals = [sign * (response * climate + 0.5 * shared) for sign in (1, 1, 1, 1, 1, -1)]
    proxies = pd.concat([record(f"tree{i}", -107 + i, 39, rng.normal(each, 0.5)) for i, each in enumerate(signals)])
    tables = {"instrumental": instruments.reset_index(drop=True), "proxies": proxies.reset_index(drop=True)}
    return tables | {"proxy_model": "calibrated"}, climate


def fit(given, store, draws=100):
    return rs.sample(Barcast(**given), store, chains=1, warmup=40, draws=draws, seed=1, ray=False, progress=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fit(network()[0], tmp_path_factory.mktemp("calibrated") / "run.zarr")


def test_draws_depend_on_the_seed_alone(monkeypatch):
    monkeypatch.setattr(sweep, "_REFITS", (2,))
    monkeypatch.setattr(sweep, "_MOST_STEPS", 3)
    model = Barcast(**calibrated_keys("awkward", priors={}, standardize=True, anomalies=[1, 4]))
    check_model(model, warmup=3, draws=2)
    first, again = (
        bare_draws(each, chains=1, warmup=3, draws=2) for each in (model, Barcast.from_inputs(model.inputs))
    )
    np.testing.assert_array_equal(first["field"], again["field"])


def test_units_and_row_order_change_nothing(monkeypatch):
    given = network()[0]
    other = {
        "instrumental": given["instrumental"].assign(value=given["instrumental"].value * 1800 + 5e5),
        "proxies": given["proxies"].assign(value=given["proxies"].value / 50 + 1).sample(frac=1, random_state=0),
    }
    plain, converted = (bare_draws(Barcast(**each), chains=1, warmup=3, draws=2) for each in (given, given | other))
    np.testing.assert_allclose((converted["field"][..., :4] - 5e5) / 1800, plain["field"][..., :4], atol=1e-3)


def test_the_early_climate_and_each_sign_are_recovered(run):
    early = regional_mean(run).sel(time=slice(None, 1930))
    errors = (early.mean(("chain", "draw")) - network()[1][:30]) / early.std(("chain", "draw"))
    assert 0.6 < errors.std() < 1.4 and early.std(("chain", "draw")).max() < 0.85
    table = rs.table(run, "records").set_index("record")
    assert list(table.positive.round()) == [1, 1, 1, 1, 1, 0] and (table.weight * table.slope > 0).all()
    assert table.signal_share.mean() == pytest.approx(0.36 / 0.86, abs=0.15)
    assert table.influence.sum() == pytest.approx(1) and (table["first"] == 1901).all()
    assert rs.table(run, "skill").CE.min() > 0.2 and not Barcast(**network()[0]).cautions(run)


def test_negating_half_the_records_leaves_the_reconstruction(run, tmp_path):
    given = network()[0]
    signs = np.where(given["proxies"].site.isin(["tree0", "tree2", "tree4"]), -1, 1)
    given["proxies"]["value"] *= signs
    other = rs.sample(
        Barcast(**given), tmp_path / "run.zarr", chains=1, warmup=40, draws=100, seed=2, ray=False, progress=False
    )
    first, second = (rs.summary(regional_mean(each)) for each in (run, other))
    assert ((first["mean"] - second["mean"]).abs() < 4.5 * np.hypot(first.mcse_mean, second.mcse_mean)).all()


def test_a_group_that_starts_the_wrong_way_up_is_righted():
    given, rng = network()[0], np.random.default_rng(1)
    signal = rng.normal(network()[1], 1.0)
    twins = [{"site": f"far{i}", "lon": -104, "lat": 42, "value": rng.normal(signal, 0.2)} for i in range(3)]
    given["proxies"] = pd.concat([given["proxies"], *(pd.DataFrame(each | {"year": YEARS}) for each in twins)])
    model = Barcast(**given)
    form, state = model._form, model.start(Sweep(1, 0, 0, 10))
    far = form.stairs.rank[-3:]
    form.prior.layout.own(state["position"])[0, far], state["signs"][far] = -2.0, -1.0
    for index in range(1, 4):
        model.sweep(state, Sweep(1, 0, index, 10))
    assert (form.named(state)["beta1"][-3:] * form.named(state)["beta1"][0] > 0).all()


def test_proxies_with_no_climate_in_them_get_a_caution(tmp_path):
    given = network(response=0)[0]
    given["instrumental"]["value"] += 0.03 * (given["instrumental"].year - 1955)
    assert "CE is -" in Barcast(**given).cautions(fit(given, tmp_path / "run.zarr", 20))[0]


def test_the_field_goes_to_a_grid(run, tmp_path):
    rs.table(run, "field", tmp_path / "field.nc", members=3, level=0.5, units="K")
    grid, cell = xr.load_dataset(tmp_path / "field.nc"), run["posterior"]["field"].sel(site="cell1")
    assert grid.ensemble.dims == ("realization", "time", "lat", "lon") and grid.lon.units == "degrees_east"
    here = grid.sel(lon=-102.5, lat=37.5)
    np.testing.assert_allclose(here["mean"], cell.mean(("chain", "draw")), atol=1e-5)
    np.testing.assert_allclose(here.upper, cell.quantile(0.75, ("chain", "draw")), atol=1e-5)
    np.testing.assert_allclose(here.ensemble[-1], cell[0, -1], atol=1e-5)


def test_decades_are_compared_draw_by_draw(run):
    table = rs.table(run, "extremes", decades=True)
    means = regional_mean(run).sel(time=slice(1910, 1979)).to_numpy().reshape(-1, 7, 10).mean(axis=2)
    assert list(table.time) == list(range(1910, 1980, 10))
    np.testing.assert_allclose(table.coldest, np.bincount(means.argmin(axis=1), minlength=7) / len(means))
    assert table["rank"][means.mean(axis=0).argmin()] == 1


def test_the_report_scores_withheld_predictions(run, tmp_path):
    rows = pd.DataFrame({"site": "cell0", "actual": [1.0, 2, 3], "predicted": [0.0, 1, 2], "baseline": 0.0})
    assert skill.scores(rows) == pytest.approx({"n": 3, "RE": 1 - 3 / 14, "CE": 1 - 3 / 2, "r": 1})
    rows.to_csv(tmp_path / "predictions.csv")
    parts = dict(Barcast(**network()[0]).gallery(run, None, predictions=tmp_path / "predictions.csv"))
    assert sum("CE is negative" in heading for heading in parts) == 1
    assert "withheld" in parts["Skill by site"]().get_label() and "lowest" in parts["The extreme years"]().get_label()
    assert "instruments' mean" in [line.get_label() for line in plots.regional_series(run).axes[0].lines]
    assert 0.7 < plots.proxy_fit(run).axes[-1].collections[-1].get_offsets()[:, 0].mean() < 1.3


def test_rivals_see_no_withheld_value():
    given, rng = network()[0], np.random.default_rng(0)
    rows = next(Barcast(**given).folds(None, 1, rng, None)).withheld
    assert all(skill.scores(rows, name)["RE"] > 0.2 for name in ("composite", "pcr"))
    given["instrumental"].loc[given["instrumental"].year <= rows.year.max(), "value"] *= -3
    changed = next(Barcast(**given).folds(None, 1, rng, None)).withheld
    pd.testing.assert_frame_equal(rows.drop(columns="actual"), changed.drop(columns="actual"))


def test_absolute_values_get_a_warning_and_anomalies_cure_it():
    given = network()[0]
    given["instrumental"]["value"] += 50 - given["instrumental"].lat
    assert any("look like absolute" in line for line in Barcast(**given).describe())
    model = Barcast(**given, anomalies=[1961, 1980], end=1970)
    assert not any("warning" in line for line in model.describe())
    rows = given["instrumental"]
    expected = rows.value - rows.site.map(rows.query("year > 1960").groupby("site").value.mean())
    np.testing.assert_allclose(model.inputs.tables["instrumental"].value, expected[rows.year <= 1970])


def test_a_calibration_case_matches_its_own_truth():
    model, truth = Barcast.calibration_case(np.random.default_rng(0), proxy_model="calibrated")
    rows, rng = model.observed(), np.random.default_rng(1)
    copies = np.array([model.replicate(truth, rng) for _ in range(200)])
    assert np.std((rows.value - copies.mean(0)) / copies.std(0)) == pytest.approx(1, abs=0.3)


def with_spans(*lengths):
    given = calibrated_keys("awkward")
    given["proxies"].loc[given["proxies"].site == "mud", "length"] = lengths
    return given


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (keys(span="length"), 'span needs proxy_model = "calibrated"'),
        (keys(priors={"records": {"correlation": {"a": 2}}}), "priors.records needs"),
        (keys(anomalies=[1961, 1990]), "lack any value from 1961"),
        (keys(anomalies=[4, 1]), "Swap them"),
        (calibrated_keys(span="length"), "no column 'length'"),
        (keys(priors={"smoothness": {"a": 2}}), "priors.smoothness needs"),
        (calibrated_keys(priors={"by_type": {"MXD": {"beta1": {"sd": 1}}}}), "priors.records.response"),
        (calibrated_keys(standardize=True, prewhiten=True), "Remove prewhiten"),
        (with_spans(2, 4, 2), "overlap the record's value for -2"),
        (with_spans(2, 2.5, 2), "length is 2.5"),
    ],
)
def test_keys_that_cannot_work_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        Barcast(**given)
