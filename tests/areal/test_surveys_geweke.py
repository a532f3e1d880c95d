"""Geweke's test of the two-part model and of repeated units, through the model's own sweep, record and replicates."""

from functools import partial

import numpy as np
import pytest

from raysampler.contract.model import Sweep
from raysampler.models.areal import Areal, simulation
from raysampler.models.areal.calibration import calibration_keys
from raysampler.models.areal.general_sweep import GeneralSampler, first_surrogate
from raysampler.models.areal.kernels import levels
from raysampler.models.areal.sweep import Sampler
from raysampler.spatial.blocks import partition
from raysampler.testing import failures, geweke_z

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def as_on_a_large_map(monkeypatch):
    for sampler in (Sampler, GeneralSampler):
        monkeypatch.setattr(sampler, "reflection", lambda self, plan: np.array([0.5]))
    monkeypatch.setattr("raysampler.models.areal.sweep.partition", lambda *given, most: partition(*given, most=2))


@pytest.fixture(autouse=True)
def dense_fields(monkeypatch):
    """On seven areas, a dense factor draws the prior's fields many times faster."""

    def draw(leroux, rng, graph, rho, copies):
        w = np.zeros((len(graph), len(graph)))
        w[graph.pairs()] = w[graph.pairs()[::-1]] = 1
        diagonal = rho * w.sum(1) + 1 - rho if leroux else np.maximum(w.sum(1), 1)
        root = np.linalg.cholesky(np.diag(diagonal) - rho * w)
        return np.linalg.solve(root.T, rng.standard_normal((len(w), copies))).T

    monkeypatch.setattr(simulation, "draw_car", partial(draw, False))
    monkeypatch.setattr(simulation, "draw_leroux", partial(draw, True))


def small_model(varying=("intercept", "cover"), **options):
    """Seven areas, of which one has no rows, in two regions whose priors differ."""
    rng = np.random.default_rng(3)
    keys = calibration_keys(rng, Areal.simulate(rng, areas=7, steps=3, regions=2, units=33, **options).inputs, "normal")
    rows = keys["observations"] = keys["observations"].query("area != 'a7'").reset_index(drop=True)
    rows.loc[rows.index % 5 == 1, "y1"] = np.nan
    for name, prior in keys["priors"].items():
        if "sigma" in name and name != "sigma_unit":
            prior["scale"] = {"r1": prior["scale"], "r2": (4 * np.array(prior["scale"])).tolist()}
    return Areal(**keys | {"varying": list(varying)})


def state_of(part, draw, tuning):
    """A field's state at a draw of its stored variables."""
    sampler, own = part.sampler, {name.removeprefix(part.prefix): draw[name] for name in part.dims()}
    order, state = sampler.order, {name: values.copy() for name, values in part._held(tuning).items()}
    state |= {name: own[name] for name in ("beta", "tau2_eta", "rho_eta", "rho_v", "persistence") if name in own}
    state |= {name: own[name] for name in ("unit_beta",) if name in own}
    state |= {
        f"root_{of}": np.linalg.cholesky(own[f"sigma_{of}"]) for of in ("u", "epsilon", "unit") if f"sigma_{of}" in own
    }
    state["eta"], u = own["eta"][order].swapaxes(1, 2), own["u"].swapaxes(0, 1)[order]
    if "walk" in state:
        state["walk"] = np.einsum("jab,jtb->jta", np.linalg.inv(state["root_u"])[sampler.layout.region], u)
    else:
        state |= {"u": u, "data_share": np.zeros(2)}
    if "sigma_delta" in own:
        state["sigma_delta"] = own["sigma_delta"][order]
    if "unit_effect" in own:
        state["unit_effect"] = own["unit_effect"][sampler.effects.measured]
    if "surrogate" in state:
        state["surrogate"] = first_surrogate(sampler.counts)
    if "epsilon" in state:
        x, varying = sampler.design.x, sampler.design.varying
        mean = u + np.einsum("mp,jpt->jtm", own["beta"], x) + np.einsum("jqm,jqt->jtm", state["eta"], x[:, varying])
        state["epsilon"] = (own["mu"].swapaxes(0, 1)[order] - mean) * sampler.occupied[..., None]
    return {part.prefix + name: np.array(values, order="C") for name, values in state.items()}


def scores(model, chains, sweeps=3, spoil=lambda model: None):
    rows, tuning, names = (
        model._survey.rows,
        model.start(Sweep(1, 0, 0)),
        list(model.draw_prior(np.random.default_rng(0))),
    )

    def draw_data(draw, rng):
        return np.where(np.isnan(rows.y), np.nan, model._family.draw(rows, draw, rng))

    def advance(draw, y, sweep):
        state = {}
        for part in model._parts:
            part.observe(rows._replace(y=y))
            state |= state_of(part, draw, tuning)
        spoil(model)
        for index in range(1, 7):
            model.sweep(state, Sweep(sweep.key("chain"), 0, index))
        recorded = model.record(state, sweep, names)
        draw.update({name: np.array(recorded[name]) for name in names})

    def statistics(draw, y):
        chosen = {"fit": model._family.log_densities(rows._replace(y=y), draw).sum()}
        for name, values in draw.items():
            if "sigma" in name:
                chosen[name] = values[:2, *np.tril_indices(2)]
            elif name.endswith(("mu", "_u")) or name == "u":
                chosen |= {name: values[-1, [0, 6]], f"{name} mean": values.mean((0, 1))}
                chosen[f"{name} steps"] = (np.diff(values, axis=0, prepend=0) ** 2).sum(1)[[0, -1]]
            elif name in ("eta", "presence_eta", "unit_effect"):
                chosen |= {name: values[0], f"{name} size": (values**2).sum(0), f"{name} mean": values.mean(0)}
            else:
                chosen[name] = values
        return {f"{name}{at}": value for name, values in chosen.items() for at, value in np.ndenumerate(values)}

    return geweke_z(model.draw_prior, draw_data, advance, statistics, chains=chains, sweeps=sweeps)


DESIGNS = {
    "zeros": {"zeros": True},
    "zeros in the general sweep": {"zeros": True, "car": "leroux", "dynamics": "ar1", "noise": False},
    "repeated units": {"visits": 2, "varying": ["cover", "intercept"]},
    "repeated units with predictors": {"visits": 3, "unit_predictors": True, "car": "leroux", "dynamics": "ar1"},
    "no varying intercept or noise": {"visits": 2, "varying": ["cover", "elevation"], "noise": False},
    "unit predictors": {"unit_predictors": True},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_sweep_keeps_the_joint_distribution(design):
    assert not failures(scores(small_model(**DESIGNS[design]), chains=150))


@pytest.mark.parametrize("structure", [{}, {"car": "leroux", "dynamics": "ar1"}], ids=["walk", "u"])
def test_the_moves_of_levels_alone_keep_the_joint_distribution(structure):
    """In a whole sweep, the other steps could repair most of what they get wrong."""

    def levels_alone(model):
        sampler, step = model._sampler, model._sampler.effects.steps()[1:]
        sampler.steps, sampler.general_steps = lambda: step, lambda full: step

    assert not failures(scores(small_model(visits=2, **structure), chains=200, sweeps=2, spoil=levels_alone))


def test_zeros_taken_for_values_are_caught():
    model = small_model(zeros=True)
    model._parts[0].zeros = False
    assert failures(scores(model, chains=40))


def test_missing_values_taken_for_zeros_are_caught(monkeypatch):
    model, observe = small_model(zeros=True), GeneralSampler.observe_counts
    rows = model._survey.rows
    rows.y[np.arange(len(rows.y)) % 3 > 0, 0] = np.nan

    def as_zeros(self, area, step, y, size, binomial):
        observe(self, area, step, np.where(np.isnan(y).all(1, keepdims=True), y, np.nan_to_num(y)), size, binomial)

    monkeypatch.setattr(GeneralSampler, "observe_counts", as_zeros)
    assert any(name.startswith("presence") for name in failures(scores(model, chains=60)))


def test_a_wrong_power_in_the_conditional_of_sigma_unit_is_caught():
    def two_more_subjects(model):
        model._sampler.effects.by_region.occupied_count[:] += 2

    found = failures(scores(small_model(visits=2), chains=80, spoil=two_more_subjects))
    assert any("sigma_unit" in name for name in found)


def test_a_level_that_moves_without_its_units_is_caught(monkeypatch):
    monkeypatch.setattr(levels, "give_up", lambda *given: None)
    assert failures(scores(small_model(visits=2), chains=40))


def test_one_regions_prior_for_both_is_caught():
    model = small_model(visits=2)
    model._sampler.priors.sigma_u.scale[1] = model._sampler.priors.sigma_u.scale[0]
    assert any("sigma_u(1" in name for name in failures(scores(model, chains=40)))
