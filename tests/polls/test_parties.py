"""The sampler for several parties: dense twins, and Geweke's test with a control for each step."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from raysampler.contract.model import Sweep
from raysampler.errors import InputError
from raysampler.models.polls import Polls
from raysampler.models.polls.parties import houses, poll_errors, walks
from raysampler.models.polls.parties import sweep as party_sweep
from raysampler.models.polls.parties.walks import filtered, separate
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

CHANGING = {"house_drift": True, "campaign_days": 4, "polling_error": {"lasting": 0.02}}
EVERYTHING = with_everything(party_keys()) | CHANGING
SERIES = one_series(EVERYTHING) | CHANGING
# Enough polls to follow the steps, so that a wrong likelihood for the walk shows.
INFORMATIVE = with_everything(party_keys(units=2, days=20, polls=200)) | {"known": None}
CAMPAIGN = INFORMATIVE | {"house_drift": True, "campaign_days": 12}
LIVELY = {"h": {"median": 2e-3, "log_sd": 0.5}, "extra_sd": 0.003}
REGRESSED = party_keys(units=6) | {"level_regression": True}


def poll_covariances(design, extra_sd):
    """Of the named parties that each poll reports."""
    for variance in design.polls.variance:
        reported, extra = ~np.isnan(variance), 4 * design.typical * extra_sd**2
        total = variance[reported] + extra[reported]
        total[-1] += extra[~reported].sum()
        yield (np.diag(total) - np.outer(total, total) / total.sum())[:-1, :-1]


def house_matrix(design):
    """From the effects, flattened by pollster and knot, to the polls' means."""
    matrix, polls = np.zeros((len(design.polls.day), design.pollsters, len(design.knots))), design.polls
    for row, first, last, pollster in zip(matrix, polls.first_day, polls.day, polls.pollster, strict=True):
        row[pollster] = [np.interp(range(first, last + 1), design.knots, one).mean() for one in np.eye(len(row[0]))]
    return matrix.reshape(len(matrix), -1)


def knot_correlation(design, memory):
    return np.exp(-np.abs(np.subtract.outer(design.knots, design.knots)) / memory)


def test_the_sampling_covariance_is_the_multinomials():
    keys, shares = party_keys(gaps=False), np.array([0.4, 0.3, 0.2])
    keys["polls"][keys["support"]], keys["polls"]["n"] = shares, 500
    keys["polls"].loc[::2, "party2"] = np.nan
    design = Polls(**keys, shared_samples=False)._design
    for share, covariance in zip(design.polls.share, poll_covariances(design, 0), strict=True):
        seen = ~np.isnan(share[:-1])
        assert covariance == pytest.approx(stats.multinomial(500, [*shares, 0.1]).cov()[:3, :3][seen][:, seen] / 500**2)


def test_the_likelihood_and_replicates_are_the_dense_ones():
    model, rng = party_model(EVERYTHING), np.random.default_rng(0)
    design, state = model._design, party_sweep.prior_state(model._design, rng)
    draw = model.record(state, None, [])
    leans = house_matrix(design) @ draw["house_path"].reshape(-1, 4)
    means = poll_matrix(design) @ draw["support"].reshape(-1, 4) + leans
    assert draw["house_effect"][1] == pytest.approx(leans[design.polls.pollster == 1].mean(0))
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
    model = party_model(keys, h=1e3, df=1e7, m=2.0, house_sd=0.02, extra_sd=0.01, house_memory=5, campaign_pace=2)
    design, draws = model._design, bare_draws(model, chains=1, warmup=20, draws=600)
    shape = 4 * (np.diag(design.typical) - np.outer(design.typical, design.typical))
    days, between = np.arange(design.days), draws["sigma_alpha"][0, 0]
    elapsed = days + 3 * np.maximum(days - days[-5], 0)
    walk = 0.015**2 * np.kron(np.ones((design.days,) * 2), np.eye(units)) + 1e-4 * np.kron(
        np.minimum.outer(elapsed, elapsed), between
    )
    covariance = np.kron(block_diag(walk, 0.02**2 * np.kron(np.eye(3) + 1, knot_correlation(design, 5))), shape)
    mean = np.append(np.tile(design.typical, len(walk)), np.zeros(36))
    seen = ~np.isnan(design.polls.share) & (np.arange(4) < 3)
    matrix = np.kron(np.hstack([poll_matrix(design), house_matrix(design)]), np.eye(4))[seen.ravel()]
    noise = block_diag(*poll_covariances(design, 0.01))
    mean, covariance = condition(mean, covariance, matrix, design.polls.share[seen], noise)
    assert_moments(np.hstack([draws[name].reshape(600, -1) for name in ("support", "house_path")]), mean, covariance)


def test_the_house_scales_have_the_dense_likelihood(monkeypatch):
    model, rng = party_model(SERIES), np.random.default_rng(0)
    design, state = model._design, party_sweep.prior_state(model._design, rng)
    seen = ~np.isnan(design.polls.share) & (np.arange(4) < 3)
    errors = (design.polls.share - poll_matrix(design) @ party_sweep.shares(design, state)[:, 0])[seen]
    matrix, shared = np.kron(house_matrix(design), np.eye(4))[seen.ravel()], state["shared"].copy()
    errors -= matrix @ np.tile((shared @ design.to_shares).ravel(), 3)
    noise, rises = block_diag(*poll_covariances(design, state["extra_sd"])), []

    def dense(scales):
        apart = 4 * design.typical * scales[:4] ** 2
        one = np.kron(knot_correlation(design, scales[4]), np.diag(apart) - np.outer(apart, apart) / apart.sum())
        prior = stats.multivariate_normal(cov=0.02**2 * knot_correlation(design, scales[4])).logpdf(shared.T).sum()
        covariance = matrix @ np.kron(np.eye(3), one) @ matrix.T + noise
        return prior + stats.multivariate_normal(cov=covariance).logpdf(errors)

    def doubled(prior, likelihood, value, *_, **__):
        rises.append(likelihood(2 * value) - likelihood(value))
        return 2 * value

    scales = np.append(state["house_sd"], state["house_memory"])
    monkeypatch.setattr(houses, "slice_scale", doubled)
    houses.draw_house_effects(design, state, rng)
    assert rises == pytest.approx(np.diff([dense(scales * (1 + (np.arange(5) < done))) for done in range(6)]))


@pytest.mark.parametrize(
    "days, keys, drift, campaign",
    [(400, {}, True, 30), (400, {"end": None, "house_drift": False}, False, 0), (60, {}, False, 0)],
)
def test_long_windows_get_drift_and_a_stated_end_a_campaign(days, keys, drift, campaign):
    model = Polls(**one_series(party_keys(days=days)) | keys)
    for one in model, Polls.from_inputs(model.inputs):
        assert ("house_path" in one.variables(), one._design.in_campaign.sum()) == (drift, campaign)


@pytest.mark.parametrize(
    "keys, lasting, added",
    [({}, 0.02, 0.015), ({"known": None}, 0, 0.025), ({"polling_error": {"sd": 0.03}}, 0, 0.03)],
)
def test_a_known_result_brings_part_of_the_polling_error_into_the_model(keys, lasting, added):
    model = Polls(**one_series(party_keys(days=400)) | {"known": EVERYTHING["known"].drop(columns="unit")[:1]} | keys)
    for one in model, Polls.from_inputs(model.inputs):
        assert (one._design.lasting_sd, one.datasets()["constant_data"]["polling_error_sd"]) == (lasting, added)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"campaign_days": 8}, "none of the 9 days"),
        ({"priors": {"campaign_pace": 2}}, "needs a campaign"),
        ({"house_effects": False, "polling_error": {"lasting": 0.01}}, "needs house effects"),
        ({"support": "party1", "house_drift": True}, "for several parties"),
    ],
)
def test_a_campaign_or_drift_that_cannot_be_fitted_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Polls(**one_series(party_keys()) | keys)


def evidence_slopes(design, state):
    """Wrongly weighted polls leave a scale's own distribution almost as it was, but not the likelihood's slope."""
    if len(design.polls.day) < 100:  # too few to say much of the scales
        return {}
    weights, axes = np.linalg.eigh(state["precision"])
    pooled = separate(design, state, poll_errors.evidence(design, state), axes, np.random.default_rng(0))

    def at(by=1.0, **scales):
        return filtered(design, state | scales, pooled, by * weights**-0.5)[0]

    here, names = at(), design.learned.keys() & {"m", "campaign_pace"}
    return {"slope h": at(1.05) - here} | {f"slope {name}": at(**{name: 1.05 * state[name]}) - here for name in names}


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
        steps /= design.pace(state["campaign_pace"])[1:, None, None]
        knots, own = houses.knot_precision(design, state["house_memory"]), state["house"] - state["shared"]
        values |= {"shared lean": np.sum(knots @ state["shared"] * state["shared"]), "own leans": own.sum()}
        misses = np.nan_to_num((data[len(seen) :] - anchored(state)) ** 2 / anchors.variance)
        errors = poll_errors.errors(design, state)[: len(seen)]
        return (
            values
            | evidence_slopes(design, state)
            | {
                "determinant": np.linalg.slogdet(state["precision"] * state["h"])[1],
                "steps against sigma": np.sum(steps @ state["precision"] * steps),
                "levels against their mean": np.sum((walk[0] - state["level_mean"]) ** 2) / state["level_sd"] ** 2,
                "level mean": state["level_mean"][0, 0],
                "effects against house_sd": np.sum(
                    knots @ own @ houses.party_precision(design, state["house_sd"]) * own
                ),
                "errors against their variances": np.sum(errors**2 / poll_errors.variances(design, state)[: len(seen)]),
                "known": misses[anchors.exact].sum(),
                "fundamentals": misses[~anchors.exact].sum(),
                "fit": poll_errors.log_likelihoods(design, state).sum(),
            }
        )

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
    assert not failures(scores(party_model(CAMPAIGN, **LIVELY)))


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


def with_one_determinant_too_many(step):
    def broken(design, *rest):
        return step(design, *rest) + 3 * np.linalg.slogdet(knot_correlation(design, rest[-1]))[1] / 2

    return broken


def with_no_pull_to_zero(step):
    return lambda *given: (step(*given)[0], 0.0)


def with_the_evidence_of_other_scales(step):
    """The Metropolis ratio is wrong, but the walk is still drawn rightly."""

    def broken(design, state, pooled, sds):
        return step(design, state | {"m": 2 * state["m"]}, pooled, sds / 1.5)[0], step(design, state, pooled, sds)[1]

    return broken


def with_smaller_steps(step):
    return lambda design, state, pooled, sds, rng: step(design, state, pooled, sds / 1.5, rng)


def with_narrow_levels(step):
    def broken(design, state, rng):
        kept, state["walk"] = state["walk"], 0.7 * state["walk"]
        step(design, state, rng)
        state["walk"] = kept

    return broken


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
        long(houses, "draw_house_effects", forgetting("extra_sd")),
        long(houses, "memory_likelihood", with_one_determinant_too_many),
        long(houses, "draw_shared_lean", forgetting("house")),
        long(walks, "lean_prior", with_no_pull_to_zero),
        long(poll_errors, "draw_extra_sd", forgetting("house")),
    ],
)
def test_a_broken_step_is_caught(monkeypatch, owner, step, breaker):
    monkeypatch.setattr(owner, step, breaker(getattr(owner, step)))
    assert failures(scores(party_model(SERIES), chains=60))


@pytest.mark.long
@pytest.mark.parametrize(
    "step, breaker, keys",
    [
        ("separate", with_noisier_partners, INFORMATIVE),
        ("filtered", with_the_evidence_of_other_scales, INFORMATIVE),
        ("draw_pace", with_smaller_steps, CAMPAIGN),
    ],
    ids=["readings", "h and m", "campaign_pace"],
)
def test_a_broken_move_of_the_whole_walk_is_caught(monkeypatch, step, breaker, keys):
    monkeypatch.setattr(walks, step, breaker(getattr(walks, step)))
    assert failures(scores(party_model(keys, **LIVELY), chains=60))


@pytest.mark.long
@pytest.mark.parametrize(
    "owner, step, breaker",
    [(party_sweep, "draw_levels", with_narrow_levels), (walks, "lean_prior", with_no_pull_to_zero)],
    ids=["level regression", "common lean"],
)
def test_a_broken_step_is_caught_among_units_with_constant_effects(monkeypatch, owner, step, breaker):
    monkeypatch.setattr(owner, step, breaker(getattr(owner, step)))
    assert failures(scores(party_model(REGRESSED), chains=60))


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
