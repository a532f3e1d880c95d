import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from raysampler.analysis import fitting, predictive
from raysampler.analysis.scores import confidence_table, normal_forecast, sample_forecast, score_table
from raysampler.analysis.validation import validate
from raysampler.engine.api import sample
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError
from tests.analysis.toy import Toy, toy
from tests.support.arviz import LEGACY, az

QUICK = {"ray": False, "chains": 2, "warmup": 0, "draws": 400}


def test_crps_is_the_integral_that_defines_it():
    cdf = stats.norm(1, 2).cdf
    exact = integrate.quad(lambda x: cdf(x) ** 2, -30, 4)[0] + integrate.quad(lambda x: (1 - cdf(x)) ** 2, 4, 30)[0]
    assert normal_forecast(np.ones(2), np.array([2.0, 0.0]), np.full(2, 4.0))["crps"] == pytest.approx([exact, 3])
    few_draws = sample_forecast(np.random.default_rng(0).normal(1, 2, (5, 40_000)), np.full(40_000, 4.0))["crps"]
    assert abs(few_draws.mean() - exact) < 4 * stats.sem(few_draws)


def test_scores_are_paired_and_by_group():
    rows = pd.DataFrame(
        {"group": ["a", "a", "a", "b"], "actual": [0, 0, 0, 10.0], "predicted": [3, -3, 100, 11.0], "crps": 1.0}
    ).assign(lower=[-1, 1, 0, 0], upper=20, baseline=[4, 4, np.nan, 10], baseline_sd=1.0)
    scores = score_table(rows, binary=False)
    assert scores["rmse"].to_dict() == {
        ("a", "model"): 3,
        ("a", "baseline"): 4,
        ("a", "model only"): 100,
        ("b", "model"): 1,
        ("b", "baseline"): 0,
    }
    assert scores["coverage"].tolist() == [0.5, 0, 1, 1, 1]


def test_binary_scores_and_confidence_bands():
    rows = pd.DataFrame({"actual": [1, 0, 0, 1], "predicted": [0.95, 0.02, 0.65, 0.7], "baseline": 0.5})
    scores = score_table(rows, binary=True).loc["all"]
    assert scores["log_loss"].tolist() == pytest.approx([-np.log([0.95, 0.98, 0.35, 0.7]).mean(), np.log(2)])
    assert scores["accuracy"].tolist() == [0.75, 0.5]
    bands = confidence_table(rows)
    assert bands["share"].tolist() == [0, 0.25, 0.25, 0, 0.5]
    np.testing.assert_array_equal(bands["accuracy"], [np.nan, 0, 1, np.nan, 1])


def test_a_right_model_covers_and_beats_the_baseline():
    result = validate(toy(sites=400, rows=8), folds=1, **QUICK)
    model, baseline = result.scores.loc["all"].to_dict("records")
    assert abs(model["coverage"] - 0.9) < 4 * np.sqrt(0.09 / model["n"])
    assert model["rmse"] == pytest.approx(np.sqrt(1 + 1 / 7), rel=4 / np.sqrt(2 * model["n"]))
    assert model["crps"] < baseline["crps"] and len(result.predictions) == model["n"]


def test_binary_folds_are_calibrated_and_the_seed_decides_them():
    model = toy(sites=400, rows=8, binary=True)
    result = validate(model, folds=1, **QUICK)
    bands, count = result.confidence, len(result.predictions)
    errors = np.sqrt(bands["confidence"] * (1 - bands["confidence"]) / (count * bands["share"]))
    assert (abs(bands["accuracy"] - bands["confidence"]) < 4 * errors).all()
    pd.testing.assert_frame_equal(validate(model, folds=1, **QUICK).predictions, result.predictions)
    assert not validate(model, folds=1, seed=1, **QUICK).predictions.equals(result.predictions)


def test_unconverged_folds_and_mistakes_are_reported():
    assert "2 of 2 fits did not converge" in repr(validate(toy(), folds=2, **QUICK | {"draws": 20}))
    for keys, message in (
        ({"share": 20}, "share"),
        ({"drows": 5}, "Did you mean 'draws'"),
        ({"share": 1e-9}, "Nothing"),
    ):
        with pytest.raises(InputError, match=message):
            validate(toy(), **QUICK, **keys)


def test_draws_too_large_for_memory_are_thinned_over_the_same_sweeps(monkeypatch):
    sampling = Sampling(chains=2, warmup=0, draws=40)
    whole, _ = fitting.fit(toy(), sampling, ["level"])
    monkeypatch.setattr(fitting, "_MOST_BYTES", whole["level"].nbytes // 4)
    np.testing.assert_array_equal(fitting.fit(toy(), sampling, ["level"])[0]["level"], whole["level"][:, 3::4])


def test_predictive_checks_find_a_misfit_and_only_that(tmp_path):
    def p_values(model, name):
        run = sample(model, tmp_path / name, progress=False, **QUICK)
        return predictive.check_table(predictive.posterior_predictive(run, model=model))["p_value"].loc["value"]

    right = toy(sites=30)
    assert p_values(right, "right").between(0.01, 0.99).all()
    outlier = Toy(data=right.data.assign(value=np.r_[12, right.values[1:]]))
    assert p_values(outlier, "outlier")["max"] == 0
    prior = predictive.prior_predictive(right, draws=400)["replicated"].sel(statistic="sd")
    assert prior.mean() == pytest.approx(np.sqrt(2), rel=0.05)


def test_arviz_loo_on_a_store_gives_the_exact_answer(tmp_path):
    model = toy(rows=20)
    run = sample(model, tmp_path / "run", progress=False, log_likelihood=True, **QUICK)
    others = np.bincount(model.site, model.values)[model.site] - model.values
    exact = stats.norm(others / 20, np.sqrt(1 + 1 / 20)).logpdf(model.values).sum()
    assert loo_of(run.load()) == pytest.approx(exact, abs=0.5)  # p_loo is 6; the Monte Carlo error is about 0.1


def loo_of(run):
    return az.loo(az.from_datatree(run)).elpd_loo if LEGACY else az.loo(run).elpd
