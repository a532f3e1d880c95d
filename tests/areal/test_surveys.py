"""Zeros, repeated units, their predictors, survey weights, smearing and regional priors, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats
from scipy.special import expit

import raysampler as rs
from raysampler.contract.model import Sweep
from raysampler.contract.plan import Plan
from raysampler.errors import InputError
from raysampler.models.areal import Areal, area_means, coefficients, direct_estimates, presence
from raysampler.models.areal.kernels.bundles import empty_cells
from raysampler.testing import bare_draws, check_model, check_record, check_threads
from tests.areal.test_families import again, fitted
from tests.areal.test_model import as_run, assert_identical, few

SIZES = {"areas": 30, "steps": 4, "outcomes": 2, "regions": 2, "units": 1200}
KINDS = {
    "zeros": {"zeros": True, "survey_weight": True},
    "zeros and unit": {"zeros": True, "visits": 2},
    "unit": {"visits": 3, "unit_predictors": True},
    "weighted predictors": {"survey_weight": True, "unit_predictors": True},
}


def simulated(**options):
    return Areal.simulate(np.random.default_rng(1), **SIZES | options)


def keys_of(**options):
    inputs = simulated(**options).inputs
    return inputs.settings | inputs.tables


def warnings_of(model):
    return [line for line in model.describe() if line.startswith("Warning")]


def first_draw(draws):
    return {name: values[0, 0] for name, values in draws.items()}


def places(rows):
    return rows["year"].to_numpy() - 2001, rows["area"].str[1:].astype(int).to_numpy() - 1


@pytest.mark.parametrize("kind", KINDS)
def test_draws_depend_on_the_data_alone(kind):
    model = Areal(**keys_of(**KINDS[kind]), prior_scale="region")
    draws = few(model)
    assert_identical(draws, few(again(model)))
    check_record(model, warmup=1, draws=1)
    check_threads(model, warmup=1, draws=1, threads=[2])
    assert not warnings_of(model)
    truth, prior = simulated(**KINDS[kind]).truth, model.draw_prior(np.random.default_rng(1))
    shapes = {name: values.shape[2:] for name, values in draws.items() if not name.startswith(("log_", "smearing"))}
    assert shapes == {name: truth[name].shape for name in truth} == {name: prior[name].shape for name in prior}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_command(kind, tmp_path):
    model, quiet = Areal(**keys_of(**KINDS[kind])), {"ray": False, "progress": False}
    check_model(model, warmup=11, draws=2)
    rs.sample(model, tmp_path / "run.zarr", chains=2, warmup=100, draws=30, log_likelihood=True, **quiet)
    run = rs.resume(tmp_path / "run.zarr", draws=60, **quiet)
    assert np.isfinite(rs.compare(run)["elpd_loo"]).all() and np.isfinite(rs.posterior_predictive(run)["p_value"]).all()
    assert len(rs.table(run, "estimates")) == 240 and len(rs.prior_predictive(model, draws=3)["replicate"]) == 3
    result = rs.validate(model, folds=1, ray=False, chains=1, warmup=100, draws=200, thin=1)
    assert 0.8 < result.scores.loc[("y1", "model"), "coverage"] < 0.99
    assert result.scores.loc[("y1", "model"), "crps"] < result.scores.loc[("y1", "baseline"), "crps"]


def test_the_log_likelihood_of_two_parts():
    keys = keys_of(zeros=True)
    model, rows = Areal(**keys), keys["observations"]
    draws = few(model, names=list(model.variables()))
    draw, y, at = first_draw(draws), rows[["y1", "y2"]].to_numpy(), places(rows)
    expected = np.nansum(stats.bernoulli.logpmf(np.sign(y), expit(draw["presence_mu"][at])), axis=1)[:40]
    for i in np.flatnonzero((y[:40] > 0).any(axis=1)):
        on = y[i] > 0
        covariance = draw["sigma_delta"][at[1][i]][on][:, on]
        expected[i] += stats.multivariate_normal.logpdf(np.sqrt(y[i, on]), draw["mu"][at][i, on], covariance)
    np.testing.assert_allclose(draw["y"][:40], expected)
    assert draw["y"].sum() == pytest.approx(draw["log_density"])
    run = as_run(model, draws)
    np.testing.assert_allclose(model.log_jacobian(run)["y"], -np.log(2 * np.sqrt(np.where(y > 0, y, 0.25))).sum(axis=1))
    np.testing.assert_allclose(presence(run), expit(draws["presence_mu"]))
    assert (coefficients(run, presence=True) > 0).all() and "not zero" in model.notes(run, ["mu"])[0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "transform"),
    [
        ({"zeros": True}, "log"),
        ({"zeros": True, "visits": 2}, "sqrt"),
        ({"visits": 2, "unit_predictors": True}, "sqrt"),
    ],
)
def test_area_means_are_the_means_of_new_units(options, transform):
    keys = keys_of(**options) | {"transform": transform, "back_transform": "normal"}
    keys["observations"][["y1", "y2"]] = keys["observations"][["y1", "y2"]].abs()
    model, rng = Areal(**keys), np.random.default_rng(1)
    draws, rows = bare_draws(model, draws=1, chains=1, warmup=30), model.observed()
    draw, means, errors = first_draw(draws), area_means(as_run(model, draws))[0, 0].load(), []
    expected = means.sel({dim: xr.Variable("row", rows[dim].to_numpy()) for dim in means.dims}).to_numpy()
    survey = model._survey
    for _ in range(30):  # each with new subjects, and the predictors' deviations as likely to be high as low
        if "unit_effect" in draw:
            root = np.linalg.cholesky(draw["sigma_unit"])[survey.region[survey.unit_columns.subject_area]]
            draw["unit_effect"] = np.einsum("sab,sb->sa", root, rng.standard_normal(draw["unit_effect"].shape))
        if "unit_beta" in draw:
            draw["unit_beta"] = -draw["unit_beta"]
        errors.append((model.replicate(draw, rng) - expected).mean())
    assert abs(np.mean(errors)) < 4.5 * np.std(errors) / np.sqrt(30)


@pytest.mark.parametrize("back_transform", ["smearing", "normal"])
def test_only_smearing_keeps_the_mean_of_values_whose_logs_are_skewed(back_transform):
    keys, rng = keys_of(units=4000), np.random.default_rng(2)
    keys["observations"][["y1", "y2"]] = rng.gamma(0.7, 10 / 0.7, (4000, 2))
    keys["observations"] = keys["observations"].query("area != 'a3'")
    model = Areal(**keys, transform="log", back_transform=back_transform)
    means = area_means(as_run(model, bare_draws(model, draws=150, chains=1, warmup=30))).load()
    for drawn in (means.mean(("time", "area")), means.sel(area="a3").mean("time")):
        z = (drawn.mean(("chain", "draw")) - 10) / drawn.std(("chain", "draw"))
        assert back_transform == "normal" or (abs(z) < 4).all()
    assert (abs(means.median() - 10) < 1) == (back_transform == "smearing")


@pytest.mark.long
def test_smearing_keeps_the_correction_for_a_sample_whose_predictor_is_high():
    keys = keys_of(unit_predictors=True, units=4000)
    rows = keys["observations"]
    rows[["y1", "y2"]] = (rows[["y1", "y2"]] / 10) ** 2
    keys["observations"] = rows[rows["cover"] > rows.groupby("area")["cover"].transform("quantile", 0.25)]
    models = (Areal(**keys, transform="sqrt", back_transform=way) for way in ("smearing", "normal"))
    smeared, normal = (area_means(fitted(model, 60))[0, 10:, ..., 0].mean(("time", "area")).load() for model in models)
    error = np.hypot(smeared.std(), normal.std())
    assert abs(smeared.mean() - normal.mean()) < 2 * error < (keys["observations"]["y1"].mean() - rows["y1"].mean()) / 2


def test_the_effects_have_their_dense_conditional_and_levels_leave_the_likelihood():
    keys = keys_of(areas=4, units=30, visits=3, unit_predictors=True)
    model, rows = Areal(**keys), keys["observations"]
    sampler, state = model._sampler, model.start(Sweep(1, 0, 0))
    model.sweep(state, Sweep(1, 0, 1))
    draw, (step, area) = model.record(state, Sweep(1, 0, 1), ["mu"]), places(rows)
    y, subject = rows[["y1", "y2"]].to_numpy(), model._survey.rows.subject
    seen, x = ~np.isnan(y).ravel(), np.kron(model._survey.rows.deviation, np.eye(2))
    shared = np.einsum("ik,iab->iakb", subject[:, None] == subject, draw["sigma_unit"][model._survey.region[area]])
    covariance = (linalg.block_diag(*draw["sigma_delta"][area]) + shared.reshape(60, 60))[seen][:, seen]
    weighted = np.linalg.solve(covariance, x[seen])
    precision = x[seen].T @ weighted + np.diag(sampler.priors.unit_beta_sd.ravel() ** -2)
    mean = np.linalg.solve(precision, weighted.T @ (y - draw["mu"][step, area]).ravel()[seen])

    cells = empty_cells(sampler.occupied, 2)._replace(
        mean=np.ascontiguousarray(draw["mu"].swapaxes(0, 1)[sampler.order])
    )
    plan, root, slopes = Plan(state), state["root_unit"].copy(), []
    sampler.effects.draw_effects(plan, cells)
    for index in range(2000):
        state["root_unit"][:] = root
        plan.run(Sweep(2, 0, index))
        slopes.append(state["unit_beta"].ravel().copy())
    white = (np.array(slopes) - mean) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(0)).max() < 4.5 / np.sqrt(2000)
    assert np.abs(np.cov(white.T) - np.eye(2)).max() < 4.5 * np.sqrt(2 / 2000)

    def fitted_values():
        now, design = model.record(state, Sweep(1, 0, 1), ["u"]), model._design()
        fixed = np.einsum("mp,jpt->tjm", now["beta"], design) + np.einsum("jmq,jqt->tjm", now["eta"], design[:, :2])
        return (now["u"] + fixed)[step, area], now["unit_effect"][subject]

    before, plan = fitted_values(), Plan(state)
    sampler.effects.shift_levels(plan, cells)
    plan.run(Sweep(3, 0, 1))
    assert not np.allclose(fitted_values()[1], before[1])
    np.testing.assert_allclose(sum(fitted_values()), sum(before))


def test_a_unit_in_two_areas_is_two_units_and_is_withheld_whole():
    keys = keys_of(visits=3)
    rows = keys["observations"]
    rows["plot"] = rows.groupby("area")["plot"].transform(lambda ids: pd.factorize(ids)[0] + 1)
    model = Areal(**keys)
    assert model.coords()["subject"][:2] == ["a1/1", "a1/2"] and any(
        "more than one area" in x for x in model.describe()
    )
    assert_identical(few(model), few(Areal(**keys_of(visits=3))))
    fold = next(model.folds(None, 5, np.random.default_rng(1), None))
    assert (fold.withheld.query("outcome == 'y1'").groupby(fold.withheld["unit"] // 3).size() == 3).all()
    assert np.isfinite(fold.predict(first_draw(few(fold.model)), np.random.default_rng(1))).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["unit", "weighted predictors"])
def test_unit_predictors_come_back_in_their_own_units(kind):
    keys, truth = keys_of(**KINDS[kind]), simulated(**KINDS[kind]).truth
    for name in ("observations", "covariates"):
        keys[name]["cover"] = 40 + 20 * keys[name]["cover"]
    model = Areal(**keys)
    slopes = coefficients(as_run(model, bare_draws(model, draws=100, chains=1, warmup=20)))
    slopes = slopes.sel(predictor="cover (unit)")[0].to_numpy()
    assert (abs(slopes.mean(0) - truth["unit_beta"][:, 0] / 20) < 4.5 * slopes.std(0)).all()
    keys["observations"]["cover"] /= 100
    assert "measure it in the same way" in warnings_of(Areal(**keys))[0]


def test_weights_give_each_cell_its_weighted_mean_and_effective_size():
    keys = keys_of(survey_weight=True, areas=10) | {"outcomes": ["y1"], "varying": []}
    model, rows = Areal(**keys), keys["observations"]
    cell = rows.query("area == 'a2' and year == 2003")
    w, y = cell["weight"].to_numpy(), cell["y1"].to_numpy()
    mean, units, j = np.average(y, weights=w), model._sampler.units, model._sampler.position[1]
    own = np.arange(*units.group_start[j : j + 2])
    row = own[units.step[own] == 2].item()
    assert (units.count[row], units.value[row, 0]) == pytest.approx((w.sum() ** 2 / (w**2).sum(), mean))
    direct = model.datasets()["constant_data"].sel(area="a2", time=2003, outcome="y1")
    se = np.sqrt(len(y) / (len(y) - 1) * ((w * (y - mean)) ** 2).sum()) / w.sum()
    assert (direct["direct"], direct["direct_se"], direct["units"]) == pytest.approx((mean, se, len(y)))
    rows["weight"] = 7.0
    for equal, plain in zip(
        *(Areal(**keys | {"survey_weight": w})._sampler.units for w in ("weight", None)), strict=True
    ):
        np.testing.assert_allclose(1.0 * equal, 1.0 * plain)


def test_weighted_trials():
    keys = keys_of(survey_weight=True, areas=10) | {"family": "binomial"}
    rows = keys["observations"]
    rows[["y1", "y2"]] = 1.0 * (rows[["y1", "y2"]] > 100)
    model, cell = Areal(**keys), rows.query("area == 'a2' and year == 2003")
    w, at = cell["weight"].to_numpy(), (model._sampler.position[1], 2, 0)
    events, size = model._sampler.counts.events[at], model._sampler.counts.size[at]
    assert (events / size, size) == pytest.approx((np.average(cell["y1"], weights=w), w.sum() ** 2 / (w**2).sum()))
    assert direct_estimates(fitted(model))["direct"][2, 1, 0] == pytest.approx(events / size)


def coverages(name, key, **options):
    """Of the 90% intervals, with the key and without. The cells of one data set are too correlated to judge by."""
    covered = np.empty((3, 2))
    for at in range(3):
        case = Areal.simulate(np.random.default_rng(at + 1), areas=100, steps=8, regions=2, units=12_000, **options)
        keys, truth = case.inputs.settings | case.inputs.tables, case.truth[name].to_numpy()
        for way, model in enumerate((Areal(**keys), Areal(**keys | {key: None}))):
            draws = bare_draws(model, draws=300, chains=1, warmup=100, names=[name])[name]
            low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
            covered[at, way] = ((low < truth) & (truth < high))[..., 0].mean()
    return covered.mean(axis=0)


@pytest.mark.long
@pytest.mark.parametrize(("options", "key"), [({"survey_weight": True}, "survey_weight"), ({"visits": 8}, "unit")])
def test_intervals_cover_with_the_key_and_not_without(options, key):
    heeded, ignored = coverages("mu", key, **options)
    assert 0.84 < heeded < 0.97 and ignored < 0.8


@pytest.mark.long
def test_weighing_down_repeated_trials_restores_most_of_the_coverage_of_presence():
    """Not all of it: docs/surveys.md gives the shortfall."""
    heeded, ignored = coverages("presence_mu", "unit", zeros=True, visits=8)
    assert 0.9 - heeded < (0.9 - ignored) / 2


def test_each_region_gets_the_scale_of_its_own_data():
    keys = keys_of(regions=4, areas=40, units=3000)
    rows, region = keys["observations"], keys["observations"]["area"].map(keys["areas"].set_index("area")["region"])
    before = Areal(**keys, prior_scale="region").inputs.settings["priors"]
    rows.loc[region == "r1", ["y1", "y2"]] /= 100
    rows.loc[region == "r3", "y1"] = 0.0
    rows.loc[region == "r4", "y2"] = np.nan
    after, whole = (Areal(**keys, prior_scale=scale).inputs.settings["priors"] for scale in ("region", "map"))
    for name in ("sigma_delta", "sigma_epsilon", "sigma_u"):
        scale = after[name]["scale"]
        np.testing.assert_allclose(scale["r1"], np.array(before[name]["scale"]["r1"]) / 1e4)
        assert scale["r2"] == before[name]["scale"]["r2"] and scale["r3"][0][0] == scale["r1"][0][0]
        assert scale["r4"][1][1] == whole[name]["scale"][1][1]


@pytest.mark.parametrize(
    ("options", "dropped", "cure"),
    [({"zeros": True}, "zeros", "zeros = true"), ({"visits": 3}, "unit", 'unit = "plot"')],
)
def test_the_missing_key_is_suggested_before_and_after_a_run(options, dropped, cure):
    model = Areal(**{key: value for key, value in keys_of(**options).items() if key != dropped})
    assert {cure in line for line in warnings_of(model)} == {True} and cure in model.cautions(fitted(model))[0]


def test_columns_that_are_no_ids_of_repeated_units_raise_no_doubt():
    keys = keys_of()
    rows = keys["observations"]
    rows["rounded"], rows["large"], rows["plot"] = (
        rows["y1"].round(),
        rows["y1"] > 100,
        rows.groupby(["area", "year"]).cumcount(),
    )
    rows["id"], rows["remark"] = rows.index, "#REF!"
    assert not warnings_of(Areal(**keys))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"zeros": True}, {"family": "poisson", "transform": "none"}, "zeros is for measurements on single units"),
        ({"zeros": True}, {"priors": {"presence_sigma_u": {"df": 1, "scale": 1}}}, "presence_sigma_u.df is 1"),
        ({"zeros": True}, {"y1": lambda rows: 3 * np.sign(rows["y1"])}, "'y1' is 3 wherever it is not 0"),
        ({"unit_predictors": True}, {"zeros": True}, "zeros does not combine with unit_predictors"),
        ({"unit_predictors": True}, {"unit_predictors": "y2"}, "'y2' already has another use"),
        (
            {"unit_predictors": True},
            {"cover": lambda rows: rows["cover"].mask(rows.index == 7)},
            "row 7: 'cover' has no",
        ),
        (
            {"survey_weight": True},
            {"survey_weight": None, "unit_predictors": "weight"},
            "has no column 'weight'. A unit",
        ),
        ({"survey_weight": True}, {"weight": lambda rows: rows["weight"].mask(rows.index == 7, 0)}, "row 7.*positive"),
        ({"visits": 2}, {"survey_weight": "w"}, "survey_weight does not combine with unit"),
        ({"visits": 2}, {"plot": lambda rows: rows.index}, "no unit is repeated"),
        ({"visits": 2}, {"plot": lambda rows: rows["plot"].mask(rows.index == 7)}, "row 7: 'plot' has no value"),
        ({}, {"back_transform": "smearing"}, "back_transform needs transform"),
        ({}, {"prior_scale": "region", "region": None}, "needs `region`"),
        ({}, {"priors": {"sigma_u": {"df": 4, "scale": {"r1": 1}}}}, "lacks the region 'r2'"),
        ({}, {"priors": {"sigma_u": {"df": 4, "scale": {"r1": 1, "r22": 1}}}}, "'r22', which is no region"),
    ],
)
def test_what_does_not_fit_is_refused(options, change, message):
    keys = keys_of(**options, areas=8, units=100)
    keys["observations"] = keys["observations"].assign(**{key: one for key, one in change.items() if callable(one)})
    with pytest.raises(InputError, match=message):
        Areal(**keys | {key: one for key, one in change.items() if not callable(one)})


@pytest.mark.parametrize("key", ["zeros", "unit"])
def test_a_calibration_case_has_true_values_for_all_it_stores(key):
    model, truth = Areal.calibration_case(np.random.default_rng(1), **{key: True})
    assert model.inputs.settings[key] and set(truth) == set(few(model)) - {"log_density"}
