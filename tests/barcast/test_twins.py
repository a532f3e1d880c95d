"""The fast likelihoods and field draws against dense linear algebra."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

from raysampler.contract.model import Sweep
from raysampler.models.barcast import Barcast
from raysampler.models.barcast.kernels import field, knots
from raysampler.models.barcast.sweep import KnotSampler
from raysampler.moves import laplace
from raysampler.moves.filters import vector_ar
from tests.barcast.cases import Dense, keys, variant, with_knot_sampler

SWEEP = Sweep(1, 0, 1)


def somewhere(model, alpha=0.6):
    position = model._form.prior.draw(np.random.default_rng(3))
    position[0] = logit(alpha)
    return position, model._form.prior.unpack(position).named()


def log_likelihood(model, position, state=None):
    return model._form.sampler.log_densities(state or {}, SWEEP, position[None])[0] - model._form.prior.log_density(
        position
    )


def field_moments(model, position, monkeypatch):
    """A draw is linear in its normals, so switching them on one at a time gives its exact mean and covariance."""
    stream = {"next": 0, "on": -1}

    def normal(_=None):
        stream["next"] += 1
        return float(stream["next"] - 1 == stream["on"])

    def fill_normal(key, block, out):
        out.flat = [normal() for _ in range(out.size)]

    def draw(on):
        stream.update(next=0, on=on)
        state = {"position": position, "log_density": 0.0}
        if isinstance(model._form.sampler, KnotSampler):
            model._form.sampler.draw_field(state, SWEEP, 1)
        return model.record(state, SWEEP, ["field"])["field"].ravel()

    with monkeypatch.context() as patch:
        patch.setattr(field, "fill_normal", fill_normal)
        patch.setattr(field, "normal", normal)
        patch.setattr(field, "_information_gap", field._information_gap.py_func)
        mean = draw(-1)
        columns = np.array([draw(on) - mean for on in range(stream["next"])])
    return mean, columns.T @ columns


@pytest.mark.parametrize("name", ["exact", "depth", "knots"])
@pytest.mark.parametrize(("years", "alpha"), [(8, 0.6), (150, 0.3), (150, 0.97)])
def test_collapsed_likelihood(name, years, alpha, monkeypatch):
    monkeypatch.setattr(vector_ar, "_FEW_SITES", 0)
    model = variant(name, years)
    position, draw = somewhere(model, alpha)
    assert log_likelihood(model, position) == pytest.approx(Dense(model, draw).log_likelihood(), abs=1e-8)


@pytest.mark.parametrize("name", ["exact", "depth", "knots", "linear"])
@pytest.mark.parametrize("alpha", [0.2, 0.97])
def test_field_draw(name, alpha, monkeypatch):
    monkeypatch.setattr(knots, "_BLOCK_SITES", 2)
    model = variant(name)
    position, draw = somewhere(model, alpha)
    for fast, dense in zip(field_moments(model, position, monkeypatch), Dense(model, draw).posterior(), strict=True):
        np.testing.assert_allclose(fast, dense, atol=1e-7)


def test_shared_factors_and_late_sites_leave_the_field_exact(monkeypatch):
    monkeypatch.setattr(vector_ar, "_FEW_SITES", 0)
    model = variant("exact", 80)
    position, draw = somewhere(model, 0.25)
    for fast, dense in zip(field_moments(model, position, monkeypatch), Dense(model, draw).posterior(), strict=True):
        np.testing.assert_allclose(fast, dense, atol=1e-9)
    used = model._form.sampler._latest.at[position.tobytes()].filter
    assert np.unique(used._source).size < 70
    assert model._form.sampler._pattern.reach(0.25, vector_ar.TOLERANCE)[5] < model._form.sampler.records.sites


def test_likelihood_given_knot_paths(monkeypatch):
    monkeypatch.setattr(knots, "_BLOCK_SITES", 2)
    model = variant("linear", 20)
    position, draw = somewhere(model)
    paths = np.random.default_rng(0).normal(size=(20, 3))
    fast = log_likelihood(model, position, {"knots": paths}) - paths.size * np.log(2 * np.pi) / 2
    assert fast == pytest.approx(Dense(model, draw).log_joint_with_knots(paths - draw["mu"]), abs=1e-8)


def test_a_knot_at_every_site_is_the_exact_model(monkeypatch):
    exact, predictive = Barcast(**keys()), Barcast(**keys(knots=6))
    position, _ = somewhere(exact)
    assert log_likelihood(predictive, position) == pytest.approx(log_likelihood(exact, position), abs=1e-9)
    expected = field_moments(exact, position, monkeypatch)
    for model in predictive, with_knot_sampler(Barcast(**keys(knots=6))):
        for got, wanted in zip(field_moments(model, position, monkeypatch), expected, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-7)


def test_one_site_and_a_zero_slope():
    tables = {name: keys()[name].drop(columns=["lon", "lat"]) for name in ("instrumental", "proxies")}
    model, located = Barcast(**tables), Barcast(**{name: t.assign(lon=0, lat=0) for name, t in tables.items()})
    position, _ = somewhere(model)
    position[-1] = 0.0
    dense = Dense(located, model._form.prior.unpack(position).named())
    assert log_likelihood(model, position) == pytest.approx(dense.log_likelihood(), abs=1e-8)


def test_prior_density():
    model = variant("exact")

    def by_scipy(position):
        draw = model._form.prior.unpack(position).named()
        positive = np.hstack([draw[name] for name in ("sigma2", "phi", "tau2_instrumental", "tau2_proxy")])
        normals = np.hstack([draw["mu"], draw["beta0"] + 0.7 * draw["beta1"], draw["beta1"]])
        return (
            np.log(expit(position[0]) * expit(-position[0]))
            + (stats.invgamma(6, scale=[4, 0.004, 0.6, 2.5, 2.5]).logpdf(positive) + np.log(positive)).sum()
            + stats.norm([0.3, 0.2, 0.2, 1, 1], [0.5, 0.5, 0.5, 0.25, 0.25]).logpdf(normals).sum()
        )

    positions = [model._form.prior.draw(np.random.default_rng(seed)) for seed in range(5)]
    assert np.ptp([model._form.prior.log_density(x) - by_scipy(x) for x in positions]) < 1e-10


def test_proposals_follow_their_stated_density():
    state = {"centre": np.array([1.0, -2.0, 0.0]), "root": np.array([[2.0, 0, 0], [1, 0.5, 0], [0, 1, 1]])}
    draws = laplace.independent_proposals(state, 50_000, np.random.default_rng(0))
    radii = np.linalg.norm(np.linalg.solve(state["root"], (draws - state["centre"]).T), axis=0)
    grid = np.geomspace(1e-3, 300, 4000)
    density = np.exp([laplace.log_proposal(state, state["centre"] + r * state["root"][:, 0]) for r in grid])
    mass = integrate.cumulative_trapezoid(density * grid**2, grid, initial=0)
    assert stats.kstest(radii, lambda r: np.interp(r, grid, mass / mass[-1])).pvalue > 1e-3


def test_pointwise_log_likelihood():
    model = variant("depth")
    draw = model.record(model.start(SWEEP), SWEEP, ["value"])
    dense = Dense(model, draw)
    errors = dense.residual - dense.observe @ (draw["field"].ravel() - dense.mean)
    np.testing.assert_allclose(draw["value"], stats.norm(0, np.sqrt(dense.noise)).logpdf(errors))
