"""Reproducibility, recovery of a known truth, folds and forecasts."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import raysampler as rs
from raysampler.contract.capabilities import Inputs
from raysampler.contract.model import Sweep
from raysampler.contract.steps import Meter
from raysampler.diagnostics.convergence import diagnose
from raysampler.models.polls import Polls, forecast, national_support
from raysampler.testing import bare_draws, check_model
from tests.polls.cases import POSTER, small_keys


def same_draws(first, second, **options):
    a, b = bare_draws(first, draws=4, warmup=3), bare_draws(second, draws=4, warmup=3, **options)
    return a.keys() == b.keys() and all(np.array_equal(a[name], b[name]) for name in a)


def test_draws_depend_on_the_data_alone(tmp_path):
    keys = small_keys()
    model = Polls(**keys)
    keys["polls"].assign(unit=keys["polls"].unit.str.upper())[::-1].to_csv(tmp_path / "polls.csv", index=False)
    keys["units"][::-1].to_parquet(tmp_path / "units.parquet")
    assert same_draws(model, Polls(**keys | {"polls": tmp_path / "polls.csv", "units": tmp_path / "units.parquet"}))
    assert same_draws(
        model, Polls.from_inputs(Inputs(json.loads(json.dumps(model.inputs.settings)), model.inputs.tables))
    )
    assert not same_draws(model, model, seed=2)


def test_it_passes_the_checks_for_any_model():
    check_model(Polls(**small_keys()), warmup=4, draws=4)


def test_each_step_is_named_and_the_metropolis_step_counts_its_moves():
    model, meter, moves = Polls(**small_keys()), Meter(), 0
    state = model.start(Sweep(1, 0, 0))
    for index in range(1, 21):
        before = float(state["h"])
        model.sweep(state, Sweep(1, 0, index, meter=meter))
        moves += before != state["h"]
    totals = meter.totals()
    assert len(totals) == 7 and {name for name, step in totals.items() if step.proposed} == {"h and m"}
    assert totals["h and m"].proposed == 40 and 0 < moves <= totals["h and m"].accepted <= 2 * moves


def test_as_of_is_the_same_as_having_no_later_polls():
    keys = small_keys()
    earlier = keys["polls"][keys["polls"].date <= "2030-06-04"]
    assert same_draws(Polls(**keys, as_of="2030-06-04"), Polls(**keys | {"polls": earlier}))


def test_the_pointwise_log_likelihood():
    model = Polls(**small_keys())
    draws = bare_draws(model, draws=1, chains=1, names=list(model.variables()))
    draw, data = {name: values[0, 0] for name, values in draws.items()}, model.datasets()["observed_data"]
    replicates = np.array([model.replicate(draw, np.random.default_rng(seed)) for seed in range(2000)])
    polls = model._data.polls
    mean = (draw["support"] @ model._design.to_series.T)[polls.day, polls.series] + draw["house_effect"][polls.pollster]
    sd = np.hypot(data["standard_error"].to_numpy(), draw["extra_sd"])
    assert draw["share"] == pytest.approx(stats.norm(mean, sd).logpdf(data["share"]))
    assert stats.kstest(((replicates - mean) / sd).ravel(), "norm").pvalue > 1e-4


def test_a_simulated_campaign_is_recovered_and_mixes():
    simulated = Polls.simulate(np.random.default_rng(0), units=15, days=60, polls=400, pollsters=6)
    draws = bare_draws(Polls.from_inputs(simulated.inputs), draws=400, warmup=100)
    for name, truth in simulated.truth.items():
        values, truth = (np.log(x) if truth.ndim == 0 else x for x in (draws[name], truth.to_numpy()))
        assert np.abs((values.mean((0, 1)) - truth) / values.std((0, 1))).max() < 5, name
    assert draws["support"].std((0, 1)).mean() < 0.02
    assert np.median(diagnose(draws["sigma_alpha"]).ess_bulk) > 800 / 10


def test_the_calibration_case_holds_its_variances():
    model, truth = Polls.calibration_case(np.random.default_rng(0))
    assert model._data.polls.variance == pytest.approx(model.inputs.tables["polls"]["error"].to_numpy() ** 2)
    assert truth.keys() == {name for name, variable in model.variables().items() if variable.group == "posterior"} - {
        "final_support"
    }


@pytest.mark.parametrize("scheme", [None, "units"])
def test_folds_predict_polls_that_they_never_saw(scheme):
    keys, rng = small_keys(units=6, days=30, polls=120), np.random.default_rng(0)
    keys["polls"].loc[keys["polls"].date.idxmax(), "pollster"] = "a latecomer"
    folds = list(Polls(**keys).folds(scheme, 3, rng, None))
    assert len(folds) == 3
    for fold in folds:
        seen, withheld = fold.model.observed(), fold.withheld
        assert (
            seen["time"].max() < withheld["time"].min() if scheme is None else not seen.unit.isin(withheld.unit).any()
        )
        draw = fold.model.draw_prior(rng)
        assert set(fold.needs) <= draw.keys()
        effects = pd.Series(10.0 * np.arange(1, len(draw["house_effect"]) + 1), fold.model.coords()["pollster"])
        predicted = fold.predict(draw | {"house_effect": effects.to_numpy()}, rng)
        assert predicted.round(-1) == pytest.approx(effects.reindex(withheld.pollster, fill_value=0).to_numpy())
        assert (withheld.baseline_sd > 0).all() and withheld.baseline.between(0.44, 0.56).all()
    with pytest.raises(rs.InputError, match="Did you mean 'late'"):
        next(Polls(**keys).folds("later", 1, rng, None))


def known_run(last_day, seats, **keys):
    """A run whose every draw ends at `last_day`."""
    model = Polls(**small_keys() | {"units": small_keys()["units"].assign(seats=seats)} | keys)
    support = np.full((2, 10, 9, 4), 0.2)
    support[:, :, -1] = last_day
    coords = {name: model.coords()[name] for name in ("time", "unit")}
    posterior = xr.Dataset({"support": (("chain", "draw", "time", "unit"), support)}, coords)
    return xr.DataTree.from_dict({"posterior": posterior, **model.datasets()})


def test_the_forecast_adds_a_shared_polling_error():
    last = np.array([0.5, 0.51, 0.47, 0.9])
    run = known_run(last, [3, 3, 0, 0])
    outcome, correlation = forecast(run), run["constant_data"]["polling_error_correlation"].to_numpy()
    assert outcome["win_probability"].to_numpy() == pytest.approx(stats.norm.cdf((last - 0.5) / 0.025))
    quantile_error = 0.025 * np.sqrt(0.05 * 0.95 / 40_000) / stats.norm.pdf(stats.norm.ppf(0.95))
    assert outcome["upper"].to_numpy() == pytest.approx(stats.norm.ppf(0.95, last, 0.025), abs=5 * quantile_error)
    both = stats.multivariate_normal(cov=0.025**2 * correlation[:2, :2]).cdf(last[:2] - 0.5)
    assert correlation[0, 1] > 0.2
    assert outcome["majority_probability"].item() == pytest.approx(both, abs=5 * 0.5 / 200)
    assert outcome["tie_probability"].item() == outcome["seats_probability"].sel(seats=3).item()
    assert outcome["seats_probability"].sum().item() == pytest.approx(1)
    assert outcome.identical(forecast(run))


def test_the_forecast_without_polling_error_is_the_posterior():
    run = known_run([0.49, 0.51, 0.47, 0.9], [1, 2, 4, 8])
    outcome = forecast(run, polling_error=0)
    assert outcome["seats_probability"].sel(seats=10) == outcome["majority_probability"] == 1
    assert outcome["national_share"].item() == pytest.approx(national_support(run)[0, 0, -1].item())
    with pytest.raises(rs.InputError, match="0-1 scale"):
        forecast(run, polling_error=2.5)


@pytest.mark.parametrize("keys", [{}, POSTER | {"space": [], "kernel": "none", "seats": None}])
def test_a_stored_run_resumes_exactly_and_forecasts(tmp_path, keys):
    model, options = Polls(**small_keys() | keys), {"ray": False, "progress": False}
    rs.sample(model, tmp_path / "run", chains=2, warmup=5, draws=10, seed=1, log_likelihood=True, **options)
    run = rs.resume(tmp_path / "run", draws=20, **options)
    assert np.array_equal(run["posterior"]["support"], bare_draws(model, draws=20, warmup=5)["support"])
    headline = model.headline(run)
    assert len(headline) == (5 if keys else 6)
    assert (headline["5%"] <= headline["mean"]).all() and (headline["mean"] <= headline["95%"]).all()
    assert rs.table(run, "forecast", level=0.5)["upper"].tolist() == forecast(run, level=0.5)["upper"].values.tolist()
    assert list(model.result_tables(run)) == [
        "headline",
        "forecast",
        *["seats"] * (not keys),
        "outcomes",
        "support",
        *["house_effects"] * (not keys),
    ]
    assert model.notes(run, []) == model.notes(run, ["national_support"]) != model.notes(run, ["h"]) == []


def test_the_table_of_seats():
    run = known_run([0.5, 0.9, 0.1, 0.1], [1, 2, 0, 0])
    table = Polls.result_tables(run)["seats"](run)
    assert table["seats"].tolist() == [0, 1, 2, 3]
    assert table["probability"].tolist() == pytest.approx([0, 0, 0.5, 0.5], abs=5 * 0.5 / 200)
    assert table["at_least"].tolist() == pytest.approx([1, 1, 1, table["probability"][3]])


def test_a_run_without_support_has_an_empty_headline():
    assert Polls.headline(xr.DataTree.from_dict({"posterior": xr.Dataset({"h": (("chain", "draw"), [[1.0]])})})).empty
