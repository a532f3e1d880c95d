"""The calibrated model's sweeps leave the joint distribution alone; broken ones do not."""

import numpy as np
import pytest

from raysampler.models.barcast import Barcast
from raysampler.models.barcast.calibrated import gaps
from raysampler.models.barcast.calibrated.field import draw_signal, draw_values
from raysampler.models.barcast.calibrated.initial import Departure
from raysampler.models.barcast.calibrated.precisions import Precisions
from raysampler.models.barcast.calibrated.priors import Prior
from raysampler.testing import failures, geweke_z
from tests.barcast.cases import calibrated_keys


def drifts(name, chains=100, initial=False):
    """Under `initial` the instruments begin in the first year, where it matters most."""
    model = Barcast(**calibrated_keys(name, initial=initial, start=1) if initial else calibrated_keys(name))
    form, stairs, seen = model._form, model._form.stairs, model._form.prior.layout.seen
    tuning = {"curvature": 8 * np.eye(seen), "step": np.array(0.45)}

    def draw_prior(rng):
        state = form.prior.draw(rng)
        return state | tuning | {"field": form.with_field(state, rng)["field"]}

    def draw_data(state, rng):
        """The fill is drawn with the data."""
        given = form.prior.layout.unpack(state["position"])
        signal = draw_signal(form.likelihood, given, state["field"][:, model._design.order], rng)
        values = draw_values(form.likelihood, given, signal, rng)
        stairs.values = np.where(stairs.covered, stairs.spread(values), stairs.centres)
        state["fill"] = (signal - form.likelihood.signal(given)[0]) * stairs.inside
        return values

    def advance(state, values, this):
        model.sweep(state, this)
        state["field"] = model.record(state, this, ["field"])["field"]

    def statistics(state, values):
        draw, field, design = form.named(state), state["field"], model._design
        given = form.prior.layout.unpack(state["position"])
        under = field[design.records.year, design.order[design.records.site]] - given.mu
        slope, level = (stairs.by_column(*pair)[stairs.column] for pair in [(1, given.slope), (given.mu, given.level)])
        misfit, proxy = values - level - slope * under, design.records.kind > 0
        return {
            **{f"{key} {i}": x for key, each in draw.items() for i, x in enumerate(np.ravel(each))},
            **{f"field {t}": field[t, t % field.shape[1]] for t in (0, 2, -3, -1)},
            "instruments' misfit": (misfit[~proxy] ** 2).sum() / given.tau2_instrumental,
            "proxies' misfit": (misfit[proxy] ** 2).sum() / (given.noise + given.loading**2).sum(),
            "agreement": ((values - level) * slope * under)[proxy].sum(),
            "signs": state["signs"] @ form.prior.layout.own(state["position"])[0],
        }

    return failures(geweke_z(draw_prior, draw_data, advance, statistics, chains=chains, sweeps=8))


@pytest.mark.parametrize(
    ("name", "initial"),
    [
        ("awkward", False),
        *(pytest.param(name, False, marks=pytest.mark.long) for name in ("staggered", "one site")),
        pytest.param("plain", True, marks=pytest.mark.long),
    ],
)
def test_sweeps_keep_the_joint_distribution(name, initial):
    assert not drifts(name, initial=initial)


def test_a_wrong_conditional_for_the_pools_is_caught(monkeypatch):
    right = Prior.draw_variances
    monkeypatch.setattr(Prior, "draw_variances", lambda *given: 1.3 * right(*given))
    assert drifts("awkward", chains=40)


@pytest.mark.long
def test_filling_gaps_with_the_mean_is_caught(monkeypatch):
    monkeypatch.setattr(gaps, "cg", lambda system, target, **options: (0 * target, 0))
    assert drifts("awkward")


@pytest.mark.long
def test_turning_records_at_half_their_cost_is_caught(monkeypatch):
    right = Precisions.couplings
    monkeypatch.setattr(Precisions, "couplings", lambda *given: 0.5 * right(*given))
    assert drifts("awkward", chains=40)


@pytest.mark.long
def test_ignoring_the_initial_prior_is_caught(monkeypatch):
    monkeypatch.setattr(Departure, "log_ratio", lambda self, shocks: 0.0)
    assert drifts("plain", initial=True)
