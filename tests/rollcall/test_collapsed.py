"""The likelihood with the utilities integrated out, against float64, and the steps that use it."""

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm

from raysampler.contract.model import Sweep
from raysampler.contract.steps import Meter
from raysampler.models.rollcall import Rollcall
from raysampler.models.rollcall.collapsed import TYPICAL
from raysampler.models.rollcall.data.design import Votes
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.likelihood import Likelihood
from raysampler.testing.checks import check_threads
from tests.rollcall import small

SWEEP = Sweep(0, 0, 0, threads=2)


@pytest.fixture(scope="module")
def house():
    """Two years of a House's size with 9 features, absences, and votes that defy all odds."""
    rng, width = np.random.default_rng(0), 11
    members, rollcalls = (rng.normal(0, 1, (count, width)).astype(np.float32) for count in (435 + 101, 700 + 50))
    votes = Votes(np.array([0, 435, 536]), np.array([0, 700, 750]), np.zeros(435 * 700 + 101 * 50, np.int8))
    for own, calls, signs in votes.by_year():
        signs[:] = np.sign(rollcalls[calls] @ members[own].T + rng.normal(size=signs.shape))
        signs *= rng.choice(np.array([1, 0, -1], np.int8), signs.shape, p=[0.949, 0.05, 0.001])
    return votes, Rows(members, rollcalls)


def dense(votes, members, rollcalls):
    """(roll call, member) signs and margins in float64."""
    signs = np.zeros((votes.rollcalls, votes.members))
    for own, calls, block in votes.by_year():
        signs[calls, own] = block
    return signs, signs * (rollcalls.astype(float) @ members.astype(float).T)


@pytest.mark.parametrize("by_member", [True, False])
def test_gradients_and_information_match_their_dense_twins(house, by_member):
    (votes, rows), likelihood = house, Likelihood(house[0], by_member)
    signs, margins = (each.T if by_member else each for each in dense(votes, *rows))
    factors = (rows.rollcalls if by_member else rows.members)[:, :3]
    slopes = signs * np.exp(norm.logpdf(margins) - log_ndtr(margins))
    allowed = (1e-3 * abs(slopes) + 1e-6 + 0.23 * (margins < -4)) @ abs(factors)  # the far tail's slope is rough
    assert (abs(likelihood.slopes(rows, factors, SWEEP)[1] - slopes @ factors) < allowed).all()
    expected = np.einsum("rv,va,vb->rab", abs(signs) * ndtr((0.5 - margins) / 1.4), factors, factors, optimize=True)
    np.testing.assert_allclose(likelihood.information(rows, factors, SWEEP), expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("by_member", [True, False])
def test_rounding_in_an_accept_step_is_within_its_bound(house, by_member):
    """The bound adds each vote's error in log Phi to what rounding its margin can do. It is a worst case."""
    (votes, rows), rng, errors = house, np.random.default_rng(1), []
    moved = [each + np.float32(0.1) * rng.standard_normal(each.shape, np.float32) for each in rows]
    proposal = Rows(moved[0], rows.rollcalls) if by_member else Rows(rows.members, moved[1])
    for members, rollcalls in (rows, proposal):
        signs, margins = dense(votes, members, rollcalls)
        logs, sizes = abs(signs) * log_ndtr(margins), abs(rollcalls) @ abs(members).T
        rounding = (members.shape[1] + 2) * 2.0**-24 * sizes * (1 - margins.clip(max=0))
        bound = (abs(signs) * (1e-6 + 1e-5 * abs(logs) + rounding)).sum(int(not by_member))
        factors = rollcalls if by_member else members
        found = Likelihood(votes, by_member).slopes(Rows(members, rollcalls), factors, SWEEP, True)[0]
        errors.append(found - logs.sum(int(not by_member)))
        assert (abs(errors[-1]) <= bound).all()
    assert abs(errors[1] - errors[0]).max() < 1e-3


def test_threads_change_no_draw_where_a_year_has_several_tiles():
    inputs = Rollcall.simulate(np.random.default_rng(0), seats=150, rollcalls=300, years=2, features=1).inputs
    model = Rollcall(**inputs.tables, prior="dynamic", features=2, start_features=1, hamiltonian_period=1)
    assert len(model._votes.tiles.year) == 4
    check_threads(model, warmup=2, draws=1, threads=[3])


def test_the_typical_fit_is_learned_in_the_warm_up_alone():
    model = small.model(hamiltonian_period=1)
    state, fits = model.start(Sweep(0, 0, 0, 2)), []
    for index in range(1, 5):
        model.sweep(state, Sweep(0, 0, index, 2))
        fits.append(state[TYPICAL[0]].copy())
    assert (fits[0] != fits[1]).any() and (fits[1] == fits[3]).all()


def test_a_state_from_before_these_steps_goes_on_without_them():
    model, meter = small.model(hamiltonian_period=1), Meter()
    state = {name: value for name, value in model.start(Sweep(0, 0, 0)).items() if name not in TYPICAL}
    model.sweep(state, Sweep(0, 0, 1, meter=meter))
    assert "members" in meter.totals() and "members, collapsed" not in meter.totals()
