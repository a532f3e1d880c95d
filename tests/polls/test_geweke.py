"""The sweep keeps the joint distribution of parameters and polls, and a broken sweep does not."""

from dataclasses import replace

import numpy as np
import pytest

from raysampler.models.polls.sweep import Sampler
from raysampler.testing import failures, geweke_z
from tests.polls.cases import POSTER, REGRESSED, set_shares, small_keys, small_model

FIXED = {"h": 2e-3, "m": 2.0, "df": 7}
# Enough polls to say something about h and m, so that a wrong likelihood for them shows.
INFORMATIVE = small_keys(days=30, polls=200) | POSTER | {"priors": {"df": 40, "h": {"median": 6e-3}}}


def scores(model, chains=150):
    sampler = model._sampler

    def advance(state, shares, sweep):
        set_shares(sampler, shares)
        model.sweep(state, sweep)

    def statistics(state, shares):
        set_shares(sampler, shares)
        draw = model._parameters(state)
        support, sigma = draw["support"], draw["sigma_alpha"]
        steps = np.diff(support, axis=0)
        values = {name: draw[name] for name in sampler.learned}
        values |= {f"sigma {i} {j}": sigma[i, j] for i in range(4) for j in range(i + 1)}
        values |= {f"support {t} {i}": support[t, i] for t in (0, 4, -1) for i in (0, 3)}
        values |= {f"house {i}": effect for i, effect in enumerate(state["house_effect"])}
        if sampler.regression:
            values |= {f"level mean {i}": mean for i, mean in enumerate(state["level_mean"])}
            values["levels against their mean"] = (
                np.sum((support[0] - state["level_mean"]) ** 2) / state["level_sd"] ** 2
            )
        if "h" in sampler.learned:  # wrongly weighted polls leave h's own distribution almost as it was, but not this
            pooled = sampler.pool(state)
            low, high = (
                sampler.log_evidence(state, sampler.filter(state, by * state["loading"], pooled), pooled)
                for by in (0.9, 1.1)
            )
            values["slope of the evidence"] = high - low
        return values | {
            "determinant": np.linalg.slogdet(sigma)[1],
            "steps against sigma": np.trace(steps @ np.linalg.solve(sigma, steps.T)),
            "sigma against h": np.trace(sigma) / state["h"],
            "sigma against polls": np.trace(sigma) / np.var(np.diff(shares)),
            "fit": sampler.log_likelihood(state).sum(),
        }

    def draw_data(state, rng):
        return model.replicate(model._parameters(state), rng)

    return geweke_z(sampler.draw_prior, draw_data, advance, statistics, chains=chains, sweeps=12)


@pytest.mark.parametrize(
    "keys",
    [
        POSTER | {"priors": FIXED},
        POSTER | {"priors": {"df": 4}, "kernel": "none"},
        INFORMATIVE,
        {},
        REGRESSED,
        {"kernel": "matern12", "distance": "euclidean", "priors": {"h": 0.02}, "as_of": "2030-06-05"},
    ],
    ids=["poster", "unsmoothed", "learned scales", "additions", "level regression", "options"],
)
def test_the_sweep_keeps_the_joint_distribution(keys):
    assert not failures(scores(small_model(**keys)))


def test_the_rows_update_keeps_it_with_no_conjugate_step_to_hide_behind(monkeypatch):
    monkeypatch.setattr(Sampler, "draw_bartlett_given_steps", lambda *_: None)
    assert not failures(scores(small_model(FIXED, **POSTER), chains=200))


def overconfident(step):
    return lambda self, state, pooled, *rest: step(self, state, replace(pooled, precision=3 * pooled.precision), *rest)


def with_inflated_steps(step):
    return lambda self, state, steps, *rest: step(self, state, 1.2 * steps, *rest)


def with_tempered_evidence(step):
    def broken(self, *arguments):
        self.log_evidence = lambda *given: Sampler.log_evidence(self, *given) / 4
        filtered = step(self, *arguments)
        del self.log_evidence
        return filtered

    return broken


def with_narrow_levels(step):
    def broken(self, state, *rest):
        kept = state["support"]
        state["support"] = state["level_mean"].mean() + (kept - state["level_mean"].mean()) * 0.7
        step(self, state, *rest)
        state["support"] = kept

    return broken


def forgetting(name):
    def breaker(step):
        def broken(self, state, *rest):
            kept, state[name] = state[name], 0 * state[name]
            step(self, state, *rest)
            state[name] = kept

        return broken

    return breaker


@pytest.mark.parametrize(
    "step, breaker, keys",
    [
        ("draw_bartlett_rows", overconfident, POSTER | {"priors": FIXED}),
        ("draw_bartlett_given_steps", with_inflated_steps, POSTER | {"priors": FIXED}),
        ("draw_h_and_m", with_tempered_evidence, INFORMATIVE),
        ("draw_house_effects", forgetting("extra_sd"), {}),
        ("draw_extra_sd", forgetting("house_effect"), {}),
        ("draw_level_regression", with_narrow_levels, REGRESSED),
    ],
)
def test_a_broken_step_is_caught(monkeypatch, step, breaker, keys):
    monkeypatch.setattr(Sampler, step, breaker(getattr(Sampler, step)))
    assert failures(scores(small_model(**keys)))
