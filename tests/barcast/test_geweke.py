"""Whole sweeps leave the joint distribution of scalars, field and data alone; broken ones do not."""

from dataclasses import replace

import numpy as np
import pytest

from raysampler.contract.model import Sweep
from raysampler.models.barcast.kernels.field import accumulate, draw_prior_field
from raysampler.moves import laplace
from raysampler.moves.filters import scalar_ar
from raysampler.testing import failures, geweke_z
from tests.barcast.cases import variant


def drifts(name):
    model = variant(name, years=6)
    prior, sampler = model._form.prior, model._form.sampler
    positions = np.array([prior.draw(np.random.default_rng(seed)) for seed in range(200)])
    centre, root = positions.mean(0), 0.85 * np.linalg.cholesky(np.cov(positions.T))
    if name == "linear":  # given the knots the scalars are far tighter than their prior, and would seldom move
        root = 0.8 * model.start(Sweep(0, 0, 0))["root"]

    def draw_prior(rng):
        position = prior.draw(rng)
        scalars = prior.unpack(position)
        field, paths = draw_prior_field(sampler.space.root(scalars), scalars, prior, 6, int(rng.integers(2**62)))
        state = {"position": position, "field": scalars.mu + field, "centre": centre, "root": root}
        if name == "linear":
            accumulate(scalars.alpha, np.zeros(paths.shape[1]), paths)
            state["knots"] = scalars.mu + paths @ sampler.space.knots.root(scalars).basis.T
        return state | {"step": np.array(0.6), "acceptance": np.array(0.0 if name == "depth" else 1.0)}

    def named(state):
        return prior.unpack(state["position"]).named() | {"field": state["field"][:, model._design.rank]}

    def advance(state, values, sweep):
        fresh = type(sampler)(replace(sampler.records, value=values), sampler.space, prior)
        state["log_density"] = fresh.log_densities(state, sweep, state["position"][None])[0]
        fresh.sweep(state, sweep)
        state["field"] = fresh.field(state, sweep)

    def statistics(state, values):
        draw, records = named(state), sampler.records
        field, noise = draw.pop("field"), np.append(draw["tau2_instrumental"], draw["tau2_proxy"])[records.kind]
        misfit = (values - state["field"][records.year, records.site])[records.kind == 0]
        return {
            **{f"{key} {i}": x for key, each in draw.items() for i, x in enumerate(np.ravel(each))},
            **{f"field {t} {i}": field[t, i] for t, i in [(0, 0), (2, 3), (5, 1), (4, 5)]},
            "roughness": np.var(field[3:, 0] - field[3:, 1]) / draw["sigma2"],
            "misfit": (misfit**2 / noise[records.kind == 0]).sum(),
            "level": (values.mean() - draw["mu"] - draw["beta0"].mean()) ** 2,
        }

    def draw_data(state, rng):
        return model.replicate(named(state), rng)

    return failures(geweke_z(draw_prior, draw_data, advance, statistics, chains=200, sweeps=8))


@pytest.mark.parametrize("name", ["exact", "depth", "knots", "linear"])
def test_sweeps_keep_the_joint_distribution(name):
    assert not drifts(name)


def test_leaving_out_the_proposal_density_is_caught(monkeypatch):
    monkeypatch.setattr(laplace, "log_proposal", lambda state, position: 0.0)
    assert drifts("exact")


def test_leaving_out_the_sites_own_paths_is_caught(monkeypatch):
    right = scalar_ar.log_likelihood
    monkeypatch.setattr(scalar_ar, "log_likelihood", lambda d, h, x, own, *rest: right(d, h, x, 0 * own, *rest))
    assert drifts("linear")
