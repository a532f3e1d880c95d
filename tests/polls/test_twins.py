"""Each fast step against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from raysampler.models.polls import sweep
from raysampler.models.polls.kernels import rows
from raysampler.models.polls.kernels.covariance import draw_bartlett_given_steps
from raysampler.models.polls.kernels.levels import LevelRegression
from raysampler.models.polls.kernels.poll_errors import (
    draw_extra_sd,
    draw_house_effects,
    offsets,
    pool,
    residuals,
    variances,
)
from raysampler.models.polls.kernels.support import Filtered, draw_support, log_evidence
from raysampler.models.polls.settings import Initial
from raysampler.models.polls.space import correlation, distances
from raysampler.moves.filters.scalar_walk import Walk
from raysampler.testing import bare_draws
from tests.polls.cases import (
    POSTER,
    assert_moments,
    assert_normal,
    condition,
    poll_matrix,
    small_keys,
    small_model,
    support_covariance,
    with_everything,
)


def prior_state(seed=1, **keys):
    model = small_model(**keys)
    state = sweep.prior_state(model._design, np.random.default_rng(seed))
    return model._design, state, model._parameters(state)["sigma_alpha"]


@pytest.mark.parametrize("metric", ["mahalanobis", "euclidean"])
def test_distances(metric):
    points = np.random.default_rng(0).normal(size=(9, 3)) @ [[1, 5, 0], [0, 20, 1], [0, 0, 0.1]]
    options = {"VI": np.linalg.inv(np.cov(points.T))} if metric == "mahalanobis" else {}
    assert distances(points, ("a", "b", "c"), metric, "units") == pytest.approx(
        cdist(points, points, metric, **options)
    )


@pytest.mark.parametrize("kernel, order", [("matern12", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_kernels_match_the_bessel_form(kernel, order):
    scaled = np.sqrt(2 * order) * 1.3 / 2.0
    between = 2 ** (1 - order) / gamma(order) * scaled**order * kv(order, scaled)
    assert correlation(1.3 * (1 - np.eye(2)), 2.0, kernel) == pytest.approx(np.array([[1, between], [between, 1]]))


@pytest.mark.parametrize("kernel", ["matern32", "none"])
def test_the_prior_of_sigma_alpha_is_the_inverse_wishart(kernel):
    model, rng = small_model({"h": 2e-3, "m": 1.5, "df": 6.5}, kernel=kernel), np.random.default_rng(0)
    ours = np.array([model.draw_prior(rng)["sigma_alpha"] for _ in range(2000)])
    theirs = stats.invwishart(6.5, 2e-3 * correlation(model._design.distance, 1.5, kernel)).rvs(20_000, rng)
    assert stats.ks_2samp(ours.reshape(-1, 16), theirs.reshape(-1, 16)).pvalue.min() > 1e-4


def test_the_filter_gives_the_dense_evidence():
    design, state, _ = prior_state()
    pooled, matrix, gaps = pool(design, state), poll_matrix(design), []
    assert len(pooled.value) < len(matrix) and (design.polls.series == design.units).any()
    for seed in range(3):
        _, other, sigma_alpha = prior_state(seed)
        covariance = matrix @ support_covariance(design, sigma_alpha) @ matrix.T + np.diag(variances(design, state))
        dense = stats.multivariate_normal(0.45 + offsets(design, state), covariance).logpdf(design.polls.share)
        gaps.append(dense - log_evidence(design, state, Filtered(design, state, other["loading"], pooled)))
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("keys", [POSTER, {}], ids=["poster", "additions"])
def test_the_support_has_the_dense_conditional(keys):
    design, state, sigma_alpha = prior_state(**keys)
    pooled, draws = pool(design, state), []
    filtered = Filtered(design, state, state["loading"], pooled)
    for key in range(5000):
        draw_support(design, state, filtered, key)
        draws.append(state["support"][:, :-1].ravel())
    prior = np.full(len(draws[0]), 0.45), support_covariance(design, sigma_alpha)
    values = design.polls.share - offsets(design, state)
    assert_normal(draws, *condition(*prior, poll_matrix(design), values, variances(design, state)))
    assert state["support"][:, -1] == pytest.approx(state["support"][:, :-1] @ design.to_series[-1])


def test_field_periods_and_anchors_give_the_dense_posterior():
    """Every scale is fixed, and so many degrees of freedom fix sigma_alpha too."""
    keys = with_everything(small_keys())
    model = small_model({"h": 4e3, "m": 2.0, "df": 1e7, "house_sd": 0.02, "extra_sd": 0.01}, **keys)
    design, draws = model._design, bare_draws(model, chains=1, warmup=20, draws=1200)
    polls, anchors = design.polls, design.anchors
    anchored = np.array(
        [np.kron(np.eye(design.days)[day], design.to_series[at]) for day, at in zip(*anchors[:2], strict=True)]
    )
    matrix = np.block([[poll_matrix(design), np.eye(3)[polls.pollster]], [anchored, np.zeros((len(anchored), 3))]])
    walk = support_covariance(design, 4e-4 * correlation(design.distance, 2.0, "matern32"))
    prior = np.repeat([0.45, 0], [len(walk), 3]), block_diag(walk, 0.02**2 * np.eye(3))
    data = np.append(polls.share, anchors.share), np.append(polls.variance + 0.01**2, anchors.variance)
    mean, covariance = condition(*prior, matrix, *data)
    assert_moments(np.hstack([draws[name].reshape(1200, -1) for name in ("support", "house_effect")]), mean, covariance)


def test_levels_and_house_effects_have_the_dense_conditional():
    design, state, _ = prior_state(priors={"house_sd": 0.02})
    polls, rng, draws = design.polls, np.random.default_rng(0), []
    values = polls.share - (state["support"] - state["support"][0])[polls.day, polls.series]
    for _ in range(4000):
        draw_house_effects(design, state, rng)
        draws.append(np.append(state["support"][0, :-1], state["house_effect"]))
    matrix = np.hstack([design.to_series[polls.series], np.eye(3)[polls.pollster]])
    prior = np.repeat([0.45, 0], [4, 3]), np.diag(np.repeat([0.04, 0.02], [4, 3]) ** 2)
    assert_normal(draws, *condition(*prior, matrix, values, variances(design, state)))


@pytest.mark.parametrize("units, columns", [(8, 2), (3, 4)])
def test_the_level_regression_has_the_dense_conditional(units, columns):
    rng = np.random.default_rng(0)
    points, levels = rng.normal(5, 3, (units, columns)), rng.uniform(0.3, 0.7, units)
    regression = LevelRegression(points, Initial(mean=0.45, sd=0.1))
    design = np.column_stack([np.ones(units), stats.zscore(points, ddof=1)])
    mean, covariance, identity = np.full(units, 0.45), 0.1**2 * design @ design.T, np.eye(units)
    gaps = [
        stats.multivariate_normal(mean, covariance + sd**2 * identity).logpdf(levels)
        - regression.log_likelihood(levels)(sd)
        for sd in (0.01, 0.05, 0.3)
    ]
    assert np.ptp(gaps) < 1e-9
    mean, covariance = condition(mean, covariance, identity, levels, np.full(units, 0.15**2))
    draws = np.array([regression.draw_mean(levels, 0.15, rng) for _ in range(5000)])
    assert_normal(draws[:, :3], mean[:3], covariance[:3, :3])  # three units span either design


@pytest.mark.parametrize("name", ["house_sd", "extra_sd"])
def test_the_polls_own_scales_have_the_dense_conditional(name):
    design, start, _ = prior_state()
    polls, rng, state, draws = design.polls, np.random.default_rng(0), dict(start), []
    same_house = polls.pollster[:, None] == polls.pollster
    step = draw_house_effects if name == "house_sd" else draw_extra_sd
    for _ in range(3000):
        state["support"] = start["support"].copy()
        step(design, state, rng)
        draws.append(np.log(state[name]))

    def log_likelihood(sd):
        if name == "house_sd":
            mean, covariance = 0, np.diag(variances(design, start)) + sd**2 * same_house
        else:
            mean, covariance = offsets(design, start), np.diag(polls.variance + sd**2)
        return stats.multivariate_normal(cov=covariance).logpdf(residuals(design, start) - mean)

    grid = np.log(0.02) + np.linspace(-4, 4, 400)
    weights = stats.norm(np.log(0.02), 0.6).pdf(grid) * np.exp([log_likelihood(sd) for sd in np.exp(grid)])
    for power in (1, 2):
        batches = ((np.reshape(draws, (50, -1)) - np.average(grid, weights=weights)) ** power).mean(1)
        exact = np.average((grid - np.average(grid, weights=weights)) ** power, weights=weights)
        assert abs(batches.mean() - exact) < 4.5 * stats.sem(batches)


@pytest.mark.parametrize("days", [1, 9, 400])
def test_a_rows_likelihood_is_the_dense_integral(days):
    rng = np.random.default_rng(0)
    walk = Walk(rng.exponential(size=days) * (np.arange(days) % 3 != 1), *rng.normal(size=(4, days)))
    work = rows.RowWalk(walk, *rng.normal(size=(3, days)))
    difference = np.diff(np.eye(days), axis=0)
    for angle, length, along, across in [(0.0, 1.0, 0.0, 0.0), (0.7, 0.3, 0.1, 0.04), (-2.0, 5.0, -1.0, 20.0)]:
        diagonal = np.linalg.norm(
            np.cos(angle) * np.array([length, 0]) + np.sin(angle) * np.array([along, across**0.5])
        )
        coupling = np.cos(angle) * work.coupling + np.sin(angle) * work.fresh_coupling
        drift = (coupling / diagonal - work.old_step)[1:]
        precision = np.diag(walk.precision) + diagonal**2 * difference.T @ difference
        score = walk.information + diagonal**2 * drift @ difference
        exponent = score @ np.linalg.solve(precision, score) - diagonal**2 * drift @ drift
        dense = (exponent - np.linalg.slogdet(precision)[1]) / 2 + (days - 1) * np.log(diagonal)
        assert rows.row_likelihood(angle, work, length, along, across) == pytest.approx(dense)


def test_the_conjugate_step_is_the_inverse_wishart():
    design, state, _ = prior_state()
    rng, draws = np.random.default_rng(0), []
    steps = rng.normal(size=(4, 6))
    for key in range(3000):
        draw_bartlett_given_steps(design, state, steps, key)
        draws.append(np.linalg.inv(state["bartlett"].T @ state["bartlett"]))
    theirs = stats.invwishart(design.df + 6, np.eye(4) + steps @ steps.T).rvs(20_000, rng)
    assert stats.ks_2samp(np.reshape(draws, (-1, 16)), theirs.reshape(-1, 16)).pvalue.min() > 1e-4
