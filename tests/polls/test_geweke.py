"""The sweep keeps the joint distribution of parameters and polls, and a broken sweep does not."""

from functools import partial

import numpy as np
import pytest

from raysampler.models.polls import sweep as polls_sweep
from raysampler.models.polls.kernels import covariance
from raysampler.models.polls.kernels.levels import LevelRegression
from raysampler.models.polls.kernels.poll_errors import log_likelihoods, pool
from raysampler.models.polls.kernels.support import Filtered, log_evidence
from raysampler.models.polls.periods import Periods
from raysampler.testing import failures, geweke_z
from tests.polls.cases import POSTER, REGRESSED, one_series, set_shares, small_keys, small_model, with_everything

FIXED = {"h": 2e-3, "m": 2.0, "df": 7}
# Enough polls to say something about h and m, so that a wrong likelihood for them shows.
INFORMATIVE = small_keys(days=30, polls=200) | POSTER | {"priors": {"df": 40, "h": {"median": 6e-3}}}
# Steps that are large beside the sampling error, so that a period's mean is far from any one of its days.
EVERYTHING = with_everything(small_keys()) | {"priors": {"h": {"median": 8e-3, "log_sd": 0.6}}}
ONE_SERIES = one_series(EVERYTHING) | dict.fromkeys(("units", "national", "weight", "seats")) | {"space": ()}
ONE_SERIES["known"] = EVERYTHING["known"].drop(columns="unit")[1:2]


def scores(model, chains=150):
    design = model._design

    def observe(data):
        set_shares(design, data[0])
        design.anchors = design.anchors._replace(share=data[1])
        return data[0]

    def advance(state, data, sweep):
        observe(data)
        model.sweep(state, sweep)

    def statistics(state, data):
        shares = observe(data)
        draw = model._parameters(state)
        support, sigma = draw["support"], draw["sigma_alpha"]
        steps = np.diff(support, axis=0)
        values = {name: draw[name] for name in design.learned}
        values |= {f"sigma {i} {j}": sigma[i, j] for i in range(min(design.units, 4)) for j in range(i + 1)}
        values |= {f"support {t} {i}": support[t, i] for t in (0, 4, -1) for i in {0, min(design.units - 1, 3)}}
        values |= {f"house {i}": effect for i, effect in enumerate(state["house_effect"])}
        if design.regression:
            values |= {f"level mean {i}": mean for i, mean in enumerate(state["level_mean"])}
            values["levels against their mean"] = (
                np.sum((support[0] - state["level_mean"]) ** 2) / state["level_sd"] ** 2
            )
        if "h" in design.learned:  # wrongly weighted polls leave h's own distribution almost as it was, but not this
            pooled = pool(design, state, np.random.default_rng(0))
            low, high = (
                log_evidence(design, state, Filtered(design, state, by * state["loading"], pooled)) for by in (0.9, 1.1)
            )
            values["slope of the evidence"] = high - low
        if design.anchors.day.size:
            misses = (data[1] - anchored_support(state)) ** 2 / design.anchors.variance
            values |= {"known": misses[design.anchors.exact].sum(), "fundamentals": misses[~design.anchors.exact].sum()}
            values["common lean"] = state["house_effect"].sum() / state["house_sd"]
        return values | {
            "determinant": np.linalg.slogdet(sigma)[1],
            "steps against sigma": np.trace(steps @ np.linalg.solve(sigma, steps.T)),
            "sigma against h": np.trace(sigma) / state["h"],
            "sigma against polls": np.trace(sigma) / np.var(np.diff(shares)),
            "fit": log_likelihoods(design, state).sum(),
        }

    def anchored_support(state):
        return state["support"][design.anchors.day, design.anchors.series]

    def draw_data(state, rng):
        shares = model.replicate(model._parameters(state), rng)
        return shares, rng.normal(anchored_support(state), np.sqrt(design.anchors.variance))

    return geweke_z(partial(polls_sweep.prior_state, design), draw_data, advance, statistics, chains=chains, sweeps=12)


@pytest.mark.parametrize(
    "keys",
    [
        POSTER | {"priors": FIXED},
        POSTER | {"priors": {"df": 4}, "kernel": "none"},
        INFORMATIVE,
        {},
        REGRESSED,
        {"kernel": "matern12", "distance": "euclidean", "priors": {"h": 0.02}, "as_of": "2030-06-05"},
        EVERYTHING,
    ],
    ids=["poster", "unsmoothed", "learned scales", "additions", "level regression", "options", "periods and anchors"],
)
def test_the_sweep_keeps_the_joint_distribution(keys):
    assert not failures(scores(small_model(**keys)))


@pytest.mark.long
def test_the_sweep_of_one_series_keeps_it():
    assert not failures(scores(small_model(**ONE_SERIES)))


def test_the_rows_update_keeps_it_with_no_conjugate_step_to_hide_behind(monkeypatch):
    monkeypatch.setattr(covariance, "draw_bartlett_given_steps", lambda *_: None)
    assert not failures(scores(small_model(FIXED, **POSTER), chains=200))


def overconfident(step):
    return lambda design, state, pooled, *rest: step(
        design, state, pooled._replace(precision=3 * pooled.precision), *rest
    )


def with_inflated_steps(step):
    return lambda design, state, steps, *rest: step(design, state, 1.2 * steps, *rest)


def with_tempered_evidence(step):
    def broken(design, *arguments):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(covariance, "log_evidence", lambda *given: log_evidence(*given) / 4)
            return step(design, *arguments)

    return broken


def with_narrow_levels(step):
    def broken(regression, prior, state, rng):
        kept = state["support"]
        state["support"] = state["level_mean"].mean() + (kept - state["level_mean"].mean()) * 0.7
        step(regression, prior, state, rng)
        state["support"] = kept

    return broken


def forgetting(name):
    def breaker(step):
        def broken(design, state, *rest):
            kept, state[name] = state[name], 0 * state[name]
            step(design, state, *rest)
            state[name] = kept

        return broken

    return breaker


def with_noiseless_days(step):
    return lambda periods, path, value, variance, rng: step(periods, path, value, variance, NoNoise)


class NoNoise:
    standard_normal = staticmethod(np.zeros)


def without_the_house_prior(step):
    def broken(design, state, *rest):
        kept, state["house_sd"] = state["house_sd"], np.array(1.0)
        step(design, state, *rest)
        state["house_sd"] = kept

    return broken


@pytest.mark.parametrize(
    "step, breaker, keys",
    [
        ("draw_bartlett_rows", overconfident, POSTER | {"priors": FIXED}),
        ("draw_bartlett_given_steps", with_inflated_steps, POSTER | {"priors": FIXED}),
        ("draw_h_and_m", with_tempered_evidence, INFORMATIVE),
        ("draw_house_effects", forgetting("extra_sd"), {}),
        ("draw_extra_sd", forgetting("house_effect"), {}),
        ("draw", with_narrow_levels, REGRESSED),
        pytest.param("pool", with_noiseless_days, EVERYTHING, marks=pytest.mark.long),
        pytest.param("draw_common_lean", without_the_house_prior, EVERYTHING, marks=pytest.mark.long),
        pytest.param("draw_common_lean", without_the_house_prior, ONE_SERIES, marks=pytest.mark.long),
    ],
)
def test_a_broken_step_is_caught(monkeypatch, step, breaker, keys):
    owner = next(owner for owner in (Periods, polls_sweep, covariance, LevelRegression) if hasattr(owner, step))
    monkeypatch.setattr(owner, step, breaker(getattr(owner, step)))
    assert failures(scores(small_model(**keys)))
