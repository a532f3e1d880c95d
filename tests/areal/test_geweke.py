"""The whole sweep must leave the joint distribution of parameters and data unchanged."""

import numpy as np
import pytest

from raysampler.spatial.blocks import partition
from raysampler.testing import failures, geweke_z
from tests.areal.cases import Case, run, scored


def scores(case, chains=200, sweeps=12):
    def advance(state, y, sweep):
        case.observe(state, y)
        for index in (1, 2):
            case.sampler.sweep(state, type(sweep)(index, sweep.key("chain"), 1))

    def statistics(state, y):
        chosen = {name: state[name] for name in ("beta", "tau2_eta", "rho_eta", "rho_v")}
        chosen |= {name: state[name][:, *np.tril_indices(case.n)] for name in ("root_u", "root_epsilon")}
        at = case.sampler.position
        chosen |= {"sigma_delta": state["sigma_delta"][at[[0, 2, 4]]][:, *np.tril_indices(case.n)]}
        chosen |= {"eta": state["eta"][at[[1, 6]]], "walk": state["walk"][at[[2, 3]], -1]}
        chosen |= {"misfit": case.log_likelihood(state, y), "effects": case.log_effects(state)}
        v = np.diff(state["walk"][at], axis=1, prepend=0)
        chosen |= {"smoothness": np.einsum("jtm,jk,ktm->m", v, case.w, v), "first step": (v[:, 0] ** 2).sum(0)}
        return {f"{name}{at}": value for name, values in chosen.items() for at, value in np.ndenumerate(values)}

    return geweke_z(case.draw_prior, case.draw_data, advance, statistics, chains=chains, sweeps=sweeps)


@pytest.fixture(autouse=True)
def as_on_a_large_map(monkeypatch):
    """Seven areas would get next to no over-relaxation, and no extra scans of eta."""
    monkeypatch.setattr("raysampler.models.areal.sweep.Sampler.reflection", lambda self, plan: np.array([0.6]))
    monkeypatch.setattr("raysampler.models.areal.sweep.Sampler.most_scans", 2)


@pytest.mark.parametrize(
    "design", [{}, {"outcomes": 3}, {"varying": (2, 1), "unit_variance": 8.0}], ids=["two", "three", "no intercept"]
)
def test_the_sweep_keeps_the_joint_distribution(design):
    assert not failures(scores(Case(**design)))


def test_direct_estimates_in_place_of_units():
    case, se = Case(), np.random.default_rng(2).uniform(0.3, 1.5, (21, 2))
    draw_units = case.draw_data

    def draw_data(state, rng):
        return draw_units(state | {"sigma_delta": 1e-20 * state["sigma_delta"]}, rng) + rng.normal(0, se)

    case.draw_data, case.observe = draw_data, lambda _, y: case.sampler.observe_estimates(case.area, case.step, y, se)
    assert not failures(scores(case, chains=150, sweeps=8))


def test_constant_predictors_and_several_blocks_in_a_region(monkeypatch):
    monkeypatch.setattr("raysampler.models.areal.sweep.partition", lambda *given, most: partition(*given, most=2))
    monkeypatch.setattr("raysampler.models.areal.sweep.Sampler.smooths", False)
    case = Case(moving=False)
    assert case.sampler.blocks > 2 and not case.sampler.design.moving.any()
    assert not failures(scores(case))


@pytest.mark.parametrize("determinant", [1, 0], ids=["right", "broken control"])
def test_the_non_centred_move_of_rho_v_alone(determinant):
    case = Case()
    sampler = case.sampler
    sampler.log_determinants = determinant * sampler.log_determinants

    sampler.sweep = lambda state, sweep: run(sampler.move_smoothness, state, sweep, scored(case, state))
    found = failures(scores(case))
    assert not found if determinant else any("rho_v" in name for name in found)


def test_a_wrong_power_in_the_conditional_of_sigma_u_is_caught():
    case = Case()
    case.sampler.region_cells = case.sampler.region_cells + 2
    assert any("root_u" in name for name in failures(scores(case)))


def test_leaving_out_the_determinant_of_the_car_prior_is_caught():
    case = Case()
    case.sampler.log_determinants = np.zeros_like(case.sampler.log_determinants)
    assert any("rho_v" in name for name in failures(scores(case, chains=80)))
