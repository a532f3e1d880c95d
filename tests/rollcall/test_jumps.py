"""A jump's stages against the dense density, the search for the number of features, and dispersed starts."""

import numpy as np
import pytest
from scipy.special import log_ndtr
from scipy.stats import norm

from raysampler.contract.model import Sweep
from raysampler.models.rollcall import Rollcall
from raysampler.models.rollcall.derived import mean_utilities
from raysampler.models.rollcall.jumps import choice
from raysampler.models.rollcall.start import _mixed
from raysampler.testing import LIMIT, check_model
from tests.rollcall import small
from tests.rollcall.dense import errors_from


def test_a_stages_weight_is_the_ratio_of_densities_times_the_jacobian():
    model, sweep = small.model("independent", votes=small.votes(rollcalls=10)), Sweep(0, 0, 0)
    state, votes = model._sampler.draw_prior(np.random.default_rng(1)) | {"b": np.ones(2, bool)}, model._votes
    state["alpha"][:] = np.linspace(-0.9, 0.9, 30)  # never on the spike, even a unit further
    cast = np.flatnonzero(votes.signs)

    def carried(values, adding=True):
        trial = state | {"x": values[:, :2].astype(np.float32), "alpha": values[:, 2].copy()}
        weight = model._sampler.jumps._carry(trial, 0, 9.0, 2.0, sweep, adding)
        return np.column_stack([trial["x"], trial["alpha"]]), weight

    def log_density(values, precision):
        means = mean_utilities(state | {"x": values[:, :2], "alpha": values[:, 2]}, *votes.pair(cast))
        sds = np.array([precision, 1, state["lambda_alpha"]]) ** -0.5
        return log_ndtr(votes.signs[cast] * means).sum() + norm.logpdf(values, 0, sds).sum()

    before = np.column_stack([state["x"], state["alpha"]])
    after, weight = carried(before)
    jacobians = np.stack([carried(before + step)[0] - after for step in np.eye(3)], axis=2)  # the map is affine
    expected = log_density(after, 2.0) - log_density(before, 9.0) + np.linalg.slogdet(jacobians)[1].sum()
    back, same = carried(after, adding=False)
    assert weight == pytest.approx(expected, abs=1e-3) and same == pytest.approx(weight, abs=1e-3)
    assert back == pytest.approx(before, abs=1e-4) and abs(after - before).max() > 0.5


@pytest.mark.parametrize("prior", ["independent", "mksbp"])
def test_picks_have_the_chance_that_is_claimed(prior):
    """A statistic of the picked feature, by picking, and by weighting uniform picks after a uniform turn."""
    sampler, rng = small.model(prior, features=3)._sampler, np.random.default_rng(0)
    state, picked, weighted = sampler.draw_prior(rng) | {"b": np.ones(3, bool)}, [], []
    state["x"][:] = np.linalg.qr(state["x"])[0] * [3.0, 3.6, 4.2]
    for _ in range(1000):
        k = choice.pick(sampler.prior, state, rng)
        picked.append([1, (state["x"][:, k] ** 2).sum() - 13])
        choice.forget(sampler.prior, state, rng)
        k = int(rng.integers(3))
        weighted.append(
            3 * np.exp(choice.log_chance(sampler.prior, state, k)) * np.array([1, (state["x"][:, k] ** 2).sum() - 13])
        )
    assert (errors_from(np.subtract(weighted, picked), 0) < LIMIT).all()
    assert errors_from(picked, (3.0**2 + 3.6**2 + 4.2**2) / 3 - 13)[1] > 2 * LIMIT  # as if picks were blind


@pytest.mark.parametrize("prior", ["independent", pytest.param("mksbp", marks=pytest.mark.long)])
@pytest.mark.parametrize("count", [1, pytest.param(2, marks=pytest.mark.long), 8])
def test_chains_find_three_features_from_any_start(prior, count):
    tables = Rollcall.simulate(np.random.default_rng(0), seats=100, rollcalls=150, years=2, features=3).inputs.tables
    model = Rollcall(**tables, covariates=["party"], prior=prior, features=8, start_features=count)
    state = model.start(Sweep(1, 0, 0, 1000))
    for index in range(1, 471):
        model.sweep(state, Sweep(1, 0, index, 1000))
    assert state["b"].sum() == 3


def test_chains_with_jumps_pass_the_checks_of_any_model():
    model = small.model("dynamic", features=3)
    model._sampler.searches, model._sampler.jump_period, model._sampler.jumps.stages = (1,), 2, np.array([5.0])
    check_model(model, warmup=2, draws=4)


def test_weak_axes_of_like_strength_change_places_between_starts_and_strong_ones_do_not():
    scores = np.diag([10, 5, 1, 0.95, 0.9])
    starts = np.array([_mixed(scores, np.random.default_rng(seed)) for seed in range(100)])
    leaders = abs(starts).argmax(1)
    assert (starts[..., 0] == scores[:, 0]).all() and (leaders[:, 1] == 1).mean() > 0.85
    assert np.bincount(leaders[:, 2])[2:].min() > 15
    assert np.linalg.norm(starts, axis=1) == pytest.approx(np.tile(scores.diagonal(), (100, 1)))
