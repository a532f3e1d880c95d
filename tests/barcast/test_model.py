"""Whole chains: reproducibility, units, recovery of simulated truth, and folds."""

import pickle

import numpy as np
import pandas as pd
import pytest

from raysampler.contract.model import Sweep
from raysampler.contract.steps import Meter
from raysampler.models.barcast import Barcast, sweep
from raysampler.models.barcast.kernels import collapsed, knots
from raysampler.testing import bare_draws, check_model
from tests.barcast.cases import KNOTS, keys, variant, with_knot_sampler


def short(model, **options):
    return bare_draws(model, **{"chains": 1, "warmup": 26, "draws": 6, **options})


def assert_identical(first, second):
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


@pytest.mark.parametrize("extra", [{}, {"standardize": True, "prewhiten": True}, {"knots": 3, "grid": {"step": 5}}])
def test_inputs_and_pickles_give_the_same_draws(extra):
    model = Barcast(**keys(priors={}, weight_by_sample_depth=True, **extra))
    expected = short(model)
    assert_identical(expected, short(Barcast.from_inputs(model.inputs)))
    assert_identical(expected, short(pickle.loads(pickle.dumps(model))))


def test_row_order_longitude_convention_and_file_format_change_no_draw(tmp_path):
    given = keys(standardize=True, priors={})
    model, other = Barcast(**given), dict(given)
    for name in "instrumental", "proxies":
        other[name] = tmp_path / f"{name}.csv"
        given[name].assign(lon=given[name].lon % 360).sample(frac=1, random_state=1).to_csv(other[name], index=False)
    other = Barcast(**other)
    draws = short(other)
    draws["field"] = draws["field"][..., pd.Index(other.coords()["site"]).get_indexer(model.coords()["site"])]
    assert_identical(short(model), draws)


@pytest.mark.parametrize("name", ["exact", "linear"])
def test_threads_and_checkpoints_change_no_draw(name, monkeypatch):
    monkeypatch.setattr(collapsed, "_THREADED_SIZE", 0)
    monkeypatch.setattr(knots, "_BLOCK_SITES", 2)
    monkeypatch.setattr(sweep, "_REFITS", (5,))
    check_model(variant(name), warmup=26 if name == "exact" else 5, draws=2)  # past a new queue, or a refit


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("exact", {"scalars, independent": 12, "scalars, local": 48, "field": 0}),
        ("linear", {"scalars given knots": 48, "knots and field": 0}),
    ],
)
def test_each_step_is_named_and_counts_its_proposals(name, steps):
    model, meter, moves = variant(name), Meter(), 0
    state = model.start(Sweep(1, 0, 0)) | {"acceptance": np.array(0.0)}
    for index in range(1, 13):
        before, this = state["position"], Sweep(1, 0, index, meter=meter)
        model.sweep(state, this)
        model.record(state, this, ["field"])
        moves += (before != state["position"]).any()
    assert {name: step.proposed for name, step in meter.totals().items()} == steps
    assert 0 < moves <= sum(step.accepted for step in meter.totals().values()) < sum(steps.values())


def test_default_priors_follow_a_change_of_units():
    given = keys(30, priors={})
    converted = {
        "instrumental": given["instrumental"].assign(value=given["instrumental"].value * 1800 + 5e5),
        "proxies": given["proxies"].assign(value=given["proxies"].value / 50 + 1),
    }
    plain, other = short(Barcast(**given)), short(Barcast(**given | converted))
    np.testing.assert_allclose((other["field"] - 5e5) / 1800, plain["field"], atol=0.02)


@pytest.mark.parametrize("linear", [False, True])
def test_a_simulated_field_is_recovered(linear):
    simulation = Barcast.simulate(np.random.default_rng(0), sites=12, proxies=12, years=60)
    model = Barcast.from_inputs(simulation.inputs)
    if linear:
        places = simulation.inputs.tables["proxies"][["lon", "lat"]]
        model = with_knot_sampler(Barcast(**simulation.inputs.tables, standardize=False, knot_sites=places))
    draws, truth = bare_draws(model, chains=1, warmup=24, draws=200), simulation.truth
    lower, mean, upper = np.quantile(draws["field"], [0.05, 0.5, 0.95], axis=(0, 1))
    assert 0.82 < ((lower < truth.field) & (truth.field < upper)).mean() < 0.96
    assert np.corrcoef(mean.ravel(), truth.field.to_numpy().ravel())[0, 1] > 0.6
    for name in "alpha", "sigma2", "beta1", "tau2_proxy":
        assert (abs(draws[name].mean((0, 1)) - truth[name]) < 4 * draws[name].std((0, 1))).all(), name


def test_a_calibration_case_matches_its_own_truth():
    model, truth = Barcast.calibration_case(np.random.default_rng(0))
    rows, rng = model.observed(), np.random.default_rng(1)
    copies = np.array([model.replicate(truth, rng) for _ in range(300)])
    assert np.std((rows.value - copies.mean(0)) / copies.std(0)) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("scheme", "count"), [(None, 1), ("sites", 3)])
def test_folds_predict_what_they_withhold(scheme, count):
    model, rng = Barcast(**keys(20, knot_sites=KNOTS)), np.random.default_rng(0)
    folds = list(model.folds(scheme, 5, rng, None))
    assert len(folds) == count
    for fold in folds:
        kept = fold.model.inputs.tables["instrumental"]
        assert len(kept) + len(fold.withheld) == len(model.inputs.tables["instrumental"])
        assert kept.merge(fold.withheld, on=["site", "year"]).empty
        assert scheme or fold.withheld.year.max() < kept.year.min()
        lon = fold.model.datasets()["constant_data"].lon.to_numpy()
        marked = {"field": 1000.0 * fold.model.coords()["time"][:, None] + lon, "tau2_instrumental": 0.0}
        rows = fold.withheld.merge(model.inputs.tables["instrumental"], on=["site", "year"])
        np.testing.assert_array_equal(fold.predict(marked, rng), 1000 * rows.year + rows.lon)
