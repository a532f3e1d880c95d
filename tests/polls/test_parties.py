"""The sampler for several parties: dense twins, and Geweke's test with a control for each step."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from raysampler.contract.model import Sweep
from raysampler.models.polls import Polls
from raysampler.models.polls.parties import poll_errors, walks
from raysampler.models.polls.parties import sweep as party_sweep
from raysampler.testing import bare_draws, check_model, failures, geweke_z
from tests.polls.cases import (
    assert_moments,
    condition,
    one_series,
    party_keys,
    party_model,
    poll_matrix,
    with_everything,
)

long = partial(pytest.param, marks=pytest.mark.long)

EVERYTHING = with_everything(party_keys())
SERIES = one_series(EVERYTHING)
# Enough polls to follow the steps, so that a wrong likelihood for the walk shows.
INFORMATIVE = with_everything(party_keys(units=2, days=20, polls=200)) | {"known": None}
LIVELY = {"h": {"median": 2e-3, "log_sd": 0.5}, "extra_sd": 0.003}
REGRESSED = party_keys(units=6) | {"level_regression": True}


def poll_covariances(design, extra_sd):
    """Of the named parties that each poll reports."""
    for variance in design.polls.variance:
        reported, extra = ~np.isnan(variance), 4 * design.typical * extra_sd**2
        total = variance[reported] + extra[reported]
        total[-1] += extra[~reported].sum()
        yield (np.diag(total) - np.outer(total, total) / total.sum())[:-1, :-1]


def test_the_sampling_covariance_is_the_multinomials():
    keys, shares = party_keys(gaps=False), np.array([0.4, 0.3, 0.2])
    keys["polls"][keys["support"]], keys["polls"]["n"] = shares, 500
    keys["polls"].loc[::2, "party2"] = np.nan
    design = Polls(**keys)._design
    for share, covariance in zip(design.polls.share, poll_covariances(design, 0), strict=True):
        seen = ~np.isnan(share[:-1])
        assert covariance == pytest.approx(stats.multinomial(500, [*shares, 0.1]).cov()[:3, :3][seen][:, seen] / 500**2)


def test_the_likelihood_and_replicates_are_the_dense_ones():
    model, rng = party_model(EVERYTHING), np.random.default_rng(0)
    design, state = model._design, party_sweep.prior_state(model._design, rng)
    draw = model.record(state, None, [])
    means = poll_matrix(design) @ draw["support"].reshape(-1, 4) + draw["house_effect"][design.polls.pollster]
    seen, covariances = ~np.isnan(design.polls.share[:, :-1]), list(poll_covariances(design, draw["extra_sd"]))
    for poll, covariance in enumerate(covariances):
        dense = stats.multivariate_normal(means[poll, :-1][seen[poll]], covariance)
        assert draw["share"][poll] == pytest.approx(dense.logpdf(design.polls.share[poll, :-1][seen[poll]]))
    errors = np.array([model.replicate(draw, rng) for _ in range(300)]) - means[:, :-1][seen]
    white = np.linalg.solve(np.linalg.cholesky(block_diag(*covariances)), errors.T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("units", [1, long(3)])
def test_the_support_and_house_effects_have_the_dense_posterior(units):
    """With every scale fixed, and so many degrees of freedom that the steps' covariance is too."""
    keys = SERIES if units == 1 else {k: v for k, v in EVERYTHING.items() if k != "known" and "fundamentals" not in k}
    model = party_model(keys, h=1e3, df=1e7, m=2.0, house_sd=0.02, extra_sd=0.01)
    design, draws = model._design, bare_draws(model, chains=1, warmup=20, draws=600)
    shape = 4 * (np.diag(design.typical) - np.outer(design.typical, design.typical))
    days, between = np.arange(design.days), draws["sigma_alpha"][0, 0]
    walk = 0.015**2 * np.kron(np.ones((design.days,) * 2), np.eye(units)) + 1e-4 * np.kron(
        np.minimum.outer(days, days), between
    )
    covariance = np.kron(block_diag(walk, 0.02**2 * np.eye(3)), shape)
    mean = np.append(np.tile(design.typical, len(walk)), np.zeros(12))
    seen = ~np.isnan(design.polls.share) & (np.arange(4) < 3)
    matrix = np.kron(np.hstack([poll_matrix(design), np.eye(3)[design.polls.pollster]]), np.eye(4))[seen.ravel()]
    noise = block_diag(*poll_covariances(design, 0.01))
    mean, covariance = condition(mean, covariance, matrix, design.polls.share[seen], noise)
    assert_moments(np.hstack([draws[name].reshape(600, -1) for name in ("support", "house_effect")]), mean, covariance)


def scores(model, chains=100, sweeps=8):
    design = model._design
    anchors, seen = design.anchors, ~np.isnan(design.polls.share[:, :-1])

    def anchored(state):
        return (design.to_series @ party_sweep.shares(design, state))[anchors.day, anchors.series]

    def draw_data(state, rng):
        polls = np.full(design.polls.share.shape, np.nan)
        draw = model._parameters(state) | {"support": party_sweep.shares(design, state)}
        polls[:, :-1][seen] = model.replicate(draw, rng)
        polls[:, -1] = 1 - np.nansum(polls, axis=1)
        errors = np.sqrt(anchors.variance) * rng.normal(size=anchors.variance.shape)
        errors[anchors.exact] -= np.outer(errors[anchors.exact].sum(1), design.typical)
        return np.vstack([polls, anchored(state) + errors])

    def advance(state, data, sweep):
        design.target = np.nan_to_num(data - design.centre)
        model.sweep(state, sweep)

    def statistics(state, data):
        design.target = np.nan_to_num(data - design.centre)
        draw, walk = model._parameters(state), state["walk"][:, : design.units]
        values = {f"{name} {i}": one for name in design.learned for i, one in enumerate(np.ravel(draw[name]))}
        values |= {f"sigma {i} {j}": draw["sigma_party"][i, j] / state["h"] for i in range(4) for j in range(i + 1)}
        values |= {f"support {t} {k}": draw["support"][t, -1, k] for t in (0, 4, -1) for k in range(4)}
        values |= {f"house {k}": effect for k, effect in enumerate(draw["house_effect"].sum(0))}
        steps = np.linalg.solve(np.linalg.cholesky(draw["sigma_alpha"]), np.diff(walk, axis=0))
        misses = np.nan_to_num((data[len(seen) :] - anchored(state)) ** 2 / anchors.variance)
        errors = poll_errors.errors(design, state)[: len(seen)]
        return values | {
            "determinant": np.linalg.slogdet(state["precision"] * state["h"])[1],
            "steps against sigma": np.sum(steps @ state["precision"] * steps),
            "levels against their mean": np.sum((walk[0] - state["level_mean"]) ** 2) / state["level_sd"] ** 2,
            "level mean": state["level_mean"][0, 0],
            "effects against house_sd": np.sum(
                state["house"] @ poll_errors.house_precision(design, state["house_sd"]) * state["house"]
            ),
            "errors against their variances": np.sum(errors**2 / poll_errors.variances(design, state)[: len(seen)]),
            "known": misses[anchors.exact].sum(),
            "fundamentals": misses[~anchors.exact].sum(),
            "fit": poll_errors.log_likelihoods(design, state).sum(),
        }

    return geweke_z(
        partial(party_sweep.prior_state, design), draw_data, advance, statistics, chains=chains, sweeps=sweeps
    )


@pytest.mark.parametrize(
    "keys, priors",
    [(EVERYTHING, {}), long(SERIES, {"df": 5}), long(REGRESSED, {})],
    ids=["everything", "one series", "level regression"],
)
def test_the_sweep_keeps_the_joint_distribution(keys, priors):
    assert not failures(scores(party_model(keys, **priors)))


@pytest.mark.long
@pytest.mark.parametrize("skipped", ["draw_whole_walk", "draw_directions"])
def test_each_move_of_the_walk_keeps_it_with_no_other_to_hide_behind(monkeypatch, skipped):
    monkeypatch.setattr(walks, skipped, lambda *_: None)
    assert not failures(scores(party_model(INFORMATIVE, **LIVELY)))


def with_more_df(step):
    def broken(design, *rest):
        design.df += 4
        step(design, *rest)
        design.df -= 4

    return broken


def with_noisier_partners(step):
    def broken(design, state, evidence, *rest):
        return step(design, state, evidence._replace(information=-evidence.information), *rest)

    return broken


def with_stale_scores(step):
    return lambda design, state, evidence, *rest: step(
        design, state, evidence._replace(score=evidence.score.copy()), *rest
    )


def forgetting(name):
    def breaker(step):
        def broken(design, state, *rest):
            kept, state[name] = state[name], 0 * state[name]
            step(design, state, *rest)
            state[name] = kept

        return broken

    return breaker


@pytest.mark.parametrize(
    "owner, step, breaker",
    [
        (walks, "draw_direction", with_more_df),
        long(walks, "draw_direction", with_stale_scores),
        long(walks, "draw_h", with_more_df),
        long(poll_errors, "draw_house_effects", forgetting("extra_sd")),
        long(poll_errors, "draw_extra_sd", forgetting("house")),
    ],
)
def test_a_broken_step_is_caught(monkeypatch, owner, step, breaker):
    monkeypatch.setattr(owner, step, breaker(getattr(owner, step)))
    assert failures(scores(party_model(SERIES), chains=60))


@pytest.mark.long
def test_wrong_readings_for_the_whole_walk_are_caught(monkeypatch):
    monkeypatch.setattr(walks, "separate", with_noisier_partners(walks.separate))
    assert failures(scores(party_model(INFORMATIVE, **LIVELY), chains=60))


@pytest.mark.parametrize("keys", [long(EVERYTHING | {"level_regression": True}), SERIES | {"support": ["party1"]}])
def test_it_passes_the_checks_for_any_model(keys):
    check_model(party_model(keys), warmup=2, draws=2)


def test_shares_stay_within_bounds_and_known_results_hold():
    keys = with_everything(party_keys(gaps=False))
    keys["polls"]["party3"], keys["known"]["party3"] = np.arange(25) % 2 / 100, 0.0
    model = Polls(**keys | {"fundamentals": None, "fundamentals_sd": None})
    draws = bare_draws(model, chains=1, warmup=5, draws=20)
    assert draws["support"].min() == 0 and draws["support"].sum(-1) == pytest.approx(1, abs=1e-12)
    assert draws["house_effect"].sum(-1) == pytest.approx(0, abs=1e-12)
    assert np.abs(draws["support"][0, :, 3, 2, :3] - keys["known"].loc[1, keys["support"]].to_numpy(float)).max() < 1e-4
    assert model.record(model.start(Sweep(0, 0, 0)), None, [])["below_zero"] > 0
