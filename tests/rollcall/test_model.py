"""Recovery, alignment, the verdict and the derived quantities."""

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

import raysampler as rs
from raysampler.contract.model import Sweep
from raysampler.contract.steps import Meter
from raysampler.diagnostics.verdict import judge
from raysampler.models import rollcall
from raysampler.models.rollcall import Rollcall
from raysampler.testing import bare_draws, check_model
from tests.rollcall import small

JUDGED = ("ideal", "fitted_probit", "log_lik", "n_features")


@pytest.fixture(scope="module")
def simulation():
    return Rollcall.simulate(np.random.default_rng(0), seats=100, rollcalls=150, years=2, features=3)


@pytest.fixture(scope="module")
def run(simulation, tmp_path_factory):
    model, store = Rollcall.from_inputs(simulation.inputs), tmp_path_factory.mktemp("rollcall") / "run"
    options = {"chains": 2, "warmup": 400, "draws": 60, "thin": 10, "seed": 1, "ray": False, "progress": False}
    return rs.sample(model, store, **options)


def pooled(run, name):
    values = run["posterior"][name].to_numpy()
    return values.reshape(-1, *values.shape[2:]).astype(float)


def test_three_features_come_back(run):
    """On this many votes the pilot chain finds the number, and the sweeps must then keep it."""
    assert run["posterior"].sizes["feature"] == 8
    shares = rollcall.feature_count(run)
    assert shares.idxmax() == 3 and shares.sum() == pytest.approx(1)


def test_aligned_features_agree_with_the_truth_in_every_chain(simulation, run):
    """In posterior sds, whose mean square is 1 when the intervals are right. A flipped or swapped axis gives 100s."""
    ideal = run["posterior"]["ideal"]
    errors = (ideal.mean("draw") - simulation.truth["ideal"]) / ideal.std("draw")
    squares = (errors**2).transpose("member", ...).to_numpy()
    assert (np.abs(squares.mean(0) - 1) < 4.5 * squares.std(0) / np.sqrt(len(squares))).all()
    assert ideal.std(("chain", "draw")).mean() < 0.5  # of features with sd 1, so the intervals say something


def test_the_first_axis_points_along_the_covariate_in_every_year(run):
    first, constant = rollcall.ideal_points(run)["mean"].sel(axis=1), run["constant_data"]
    for year in (2001, 2002):
        rows = (constant["year"] == year).to_numpy()
        assert np.corrcoef(first[rows], constant["party"][rows] == "R")[0, 1] > 0.5


def test_no_rotation_scaling_shift_or_relabelling_changes_what_is_judged(simulation):
    model, rng, sweep = Rollcall.from_inputs(simulation.inputs), np.random.default_rng(1), Sweep(0, 0, 0)
    state = model._sampler.draw_prior(rng) | {"b": np.arange(8) < 3}
    state |= {name: simulation.truth[name].to_numpy().copy() for name in ("y", "x", "alpha", "beta")}
    y, x, turn, (up, along) = state["y"][:, :3], state["x"][:, :3], rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    other = {"y": rng.normal(size=state["y"].shape), "x": rng.normal(size=state["x"].shape)}
    other["y"][:, [6, 1, 4]], other["x"][:, [6, 1, 4]] = (y + up) @ turn, (x + along) @ np.linalg.inv(turn).T
    other |= {"alpha": state["alpha"] - (x + along) @ up, "beta": state["beta"] - y @ along}
    other["b"] = np.isin(np.arange(8), [6, 1, 4])
    first, second = model.record(state, sweep, JUDGED), model.record(state | other, sweep, JUDGED)
    for name in JUDGED:
        assert second[name] == pytest.approx(first[name], rel=1e-4, abs=1e-4), name


def test_aligned_features_are_standardised_and_uncorrelated_in_each_year(run):
    ideal, constant = pooled(run, "ideal")[-1], run["constant_data"]
    for year in (2001, 2002):
        rows = (constant["year"] == year).to_numpy()
        weights = constant["votes_cast"].to_numpy()[rows]
        assert np.average(ideal[rows], 0, weights) == pytest.approx([0, 0], abs=1e-5)
        assert np.cov(ideal[rows].T, aweights=weights, ddof=0) == pytest.approx(np.eye(2), abs=1e-5)


@pytest.mark.parametrize("prior", small.PRIORS)
def test_only_invariant_variables_are_judged(prior):
    variables = small.model(prior).variables()
    judged = {name for name, one in variables.items() if one.identified and one.group == "posterior"}
    assert judged == {*JUDGED, *["position"] * (prior == "mksbp")}


@pytest.mark.parametrize("apart", [None, *JUDGED])
def test_unidentified_features_never_decide_the_verdict(run, apart):
    """The store's own variables and marks, filled with chains that either agree perfectly or not at all."""
    few = dict.fromkeys(("member", "rollcall", "probe"), slice(2))
    posterior, rng = run["posterior"].to_dataset().isel(few).load(), np.random.default_rng(0)
    posterior = posterior.isel(draw=np.zeros(2000, int)).assign_coords(draw=np.arange(2000))
    for name, variable in posterior.data_vars.items():
        values = rng.standard_normal(variable.shape)
        values[0] += 10 * (name == apart if apart else name not in JUDGED)
        posterior[name] = variable.copy(data=values)
    verdict = judge(posterior)
    assert verdict.converged == (apart is None)
    assert all(parameter.label.startswith(apart or JUDGED) for parameter in verdict.worst)


def test_the_log_likelihood_is_that_of_the_stored_draw(run):
    y, x, alpha, beta, log_lik = (pooled(run, name)[-1] for name in ("y", "x", "alpha", "beta", "log_lik"))
    vote, i, j = (run["observed_data"][name].to_numpy() for name in ("vote", "member_index", "rollcall_index"))
    means = (y[i] * x[j]).sum(1) + alpha[j] + beta[i]
    assert log_lik == pytest.approx(log_ndtr((2 * vote - 1) * means).sum(), rel=1e-5)


def test_ideal_points_and_effect_probabilities(run):
    points, ideal = rollcall.ideal_points(run, 0.8), pooled(run, "ideal")
    expected = [ideal.mean(0), ideal.std(0), *np.quantile(ideal, [0.1, 0.9], axis=0)]
    for name, values in zip(("mean", "sd", "low", "high"), expected, strict=True):
        assert points[name].to_numpy() == pytest.approx(values, abs=1e-5)
    for name, shares in rollcall.effect_probabilities(run).items():
        assert shares.to_numpy() == pytest.approx((pooled(run, name) != 0).mean(0))
        assert shares.min() < 0.5 < shares.max()


def test_predicted_votes_and_correlations(run, monkeypatch):
    monkeypatch.setattr(rollcall.derived, "_DRAWS_AT_ONCE", 25)
    y, beta, ideal = (pooled(run, name)[:, 100:] for name in ("y", "beta", "ideal"))
    x, alpha = (pooled(run, name)[:, 150:] for name in ("x", "alpha"))
    products, predicted = y @ x.mT, rollcall.predicted_votes(run, 2002)
    assert set(predicted["year"].to_numpy()) == set(predicted["rollcall_year"].to_numpy()) == {2002}
    expected = ndtr(products + alpha[:, None] + beta[:, :, None]).mean(0)
    np.testing.assert_allclose(predicted, expected, atol=1e-5)
    expected = np.mean([np.corrcoef(draw - draw.mean(0)) for draw in products], 0)
    np.testing.assert_allclose(rollcall.member_correlations(run, 2002), expected, atol=1e-5)
    np.testing.assert_allclose(rollcall.member_correlations(run, 2002, 2), np.corrcoef(ideal[..., 1].T), atol=1e-5)


@pytest.mark.parametrize(
    "function, arguments, message",
    [
        (rollcall.predicted_votes, [1999], "no roll call in 1999.*2001, 2002"),
        (rollcall.member_correlations, [2001, 3], "axes 1 to 2"),
        (rollcall.ideal_points, [95], "between 0 and 1"),
    ],
)
def test_bad_questions_are_refused(run, function, arguments, message):
    with pytest.raises(rs.InputError, match=message):
        function(run, *arguments)


@pytest.mark.parametrize("prior", small.PRIORS[:-1])
def test_triangular_draws_meet_the_constraint_in_every_year(prior):
    draws = bare_draws(small.model(prior, identify="triangular"), draws=100, names=["y", "b"])
    y, on = draws["y"], draws["b"] == 1
    assert on.any((0, 1)).all()
    for first in (0, 6, 11):
        assert not y[:, :, first, 1].any()
        for k in (0, 1):
            np.testing.assert_array_equal(np.sign(y[:, :, first + k, k]), on[..., k])


@pytest.mark.parametrize("prior", small.PRIORS)
def test_the_checks_of_any_model(prior):
    check_model(small.model(prior), warmup=20, draws=6)


@pytest.mark.parametrize("identify", ["align", "triangular"])
@pytest.mark.parametrize("prior", small.PRIORS[:-1])
def test_steps_report_their_acceptance_and_use_no_key_twice(prior, identify, monkeypatch):
    model, meter, used, key = small.model(prior, identify=identify), Meter(), [], Sweep.key
    state = model.start(Sweep(0, 0, 0))
    monkeypatch.setattr(Sweep, "key", lambda *given: used.append(key(*given)) or used[-1])
    for index in range(1, 101):
        model.sweep(state, Sweep(0, 0, index, meter=meter))
    assert len(set(used)) == len(used) > 100
    totals, constrained = meter.totals(), {"members", "mu"} if identify == "triangular" else set()
    assert list(totals)[:4] == ["roll calls", "members' evidence", "beta", "members"] and "other" not in totals
    rates = {name: step.accepted / step.proposed for name, step in totals.items() if step.proposed}
    collapsed = {"roll calls, collapsed", "members, collapsed", "alpha switches", "beta switches"}
    assert set(rates) == ({"roll calls", "sticks"} | collapsed | constrained) & set(totals)
    assert all(0 < rate < 1 for rate in rates.values())
    assert totals["roll calls"].proposed == 100 * 12


def test_result_tables_label_the_derived_quantities(run):
    tables, constant = Rollcall.result_tables(run), run["constant_data"]
    points = tables["ideal_points"](run, level=0.8).query("axis == 2")
    assert points["high"].to_numpy() == pytest.approx(np.quantile(pooled(run, "ideal")[..., 1], 0.9, 0), abs=1e-5)
    for name in ("legislator", "party", "year"):
        assert points[name].tolist() == constant[name].to_numpy().tolist()
    for table, name in (("member_effects", "beta"), ("rollcall_effects", "alpha")):
        assert tables[table](run)["probability"].to_numpy() == pytest.approx((pooled(run, name) != 0).mean(0))
    assert tables["feature_count"](run)["share"].sum() == pytest.approx(1)
    votes, expected = tables["predicted_votes"](run), rollcall.predicted_votes(run, 2002)
    cell = expected[3, 7].compute()
    row = votes[(votes["legislator"] == cell["legislator"].item()) & (votes["rollcall"] == cell["rollcall"].item())]
    assert len(votes) == expected.size and row["yea"].tolist() == [cell.item()]


def test_the_headline_runs_across_the_last_year_and_is_empty_without_ideal(run):
    headline, without = Rollcall.headline(run), run.copy()
    assert len(headline) == 11 and headline["ideal"].is_monotonic_increasing and set(headline["year"]) == {2002}
    without["posterior"] = run["posterior"].to_dataset().drop_vars("ideal")
    assert Rollcall.headline(without).empty


def test_the_calibration_case_ranks_the_lag_and_updates_everything_in_every_sweep():
    model, truth = Rollcall.calibration_case(np.random.default_rng(0))
    prior, variables = model._sampler.prior, model.variables()
    assert all(name in truth and variables[name].identified for name in (*JUDGED, "ar", "sigma2_eta"))
    assert ((prior.parent >= 0) & (prior.child >= 0)).sum() == 10
    assert model._sampler.switch_period == model._sampler.structure_period == 1
