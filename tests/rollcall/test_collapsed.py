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
from raysampler.models.rollcall.joint import STEP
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
    factors = rows.rollcalls if by_member else rows.members
    slopes = signs * np.exp(norm.logpdf(margins) - log_ndtr(margins))
    allowed = (1e-3 * abs(slopes) + 2e-6 + 0.19 * (margins < -5)) @ abs(factors)  # the far tail's slope is rough
    found = likelihood.slopes(rows, SWEEP)[1]
    assert (abs(found - slopes @ factors) < allowed).all()
    np.testing.assert_array_equal(likelihood.both_slopes(rows, SWEEP)[not by_member], found)
    factors = factors[:, :3]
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
        found = Likelihood(votes, by_member).slopes(Rows(members, rollcalls), SWEEP, True)[0]
        errors.append(found - logs.sum(int(not by_member)))
        assert (abs(errors[-1]) <= bound).all()
    assert abs(errors[1] - errors[0]).max() < 1e-3


@pytest.fixture(scope="module")
def fitted():
    """A chain on 270,000 votes, part of the way through its warm-up."""
    inputs = Rollcall.simulate(np.random.default_rng(0), seats=280, rollcalls=500, years=2, features=2).inputs
    model = Rollcall(**inputs.tables, prior="dynamic", features=3, start_features=2, member_effects=True)
    model._sampler.searches, state = (), model.start(Sweep(0, 0, 0))
    for index in range(1, 31):
        model.sweep(state, Sweep(0, 0, index, 100))
    return model._sampler, state


def copied(state):
    return {name: value.copy() for name, value in state.items()}


@pytest.mark.parametrize("move", ["joint", "add", "drop"])
def test_rounding_hardly_changes_a_ratio_over_all_votes(fitted, move, monkeypatch):
    """Every sum of logs that the move takes, against float64. A staged jump adds the errors of its stages."""
    (sampler, state), right, errors = fitted, Likelihood.logs, []

    def compared(likelihood, rows, sweep):
        found, error = right(likelihood, rows, sweep), 0.0
        for own, calls, signs in likelihood.votes.by_year():
            margins = signs * (rows.rollcalls[calls].astype(float) @ rows.members[own].astype(float).T)
            error += found[calls].sum() - log_ndtr(margins[signs != 0]).sum()
        errors.append(error)
        return found

    monkeypatch.setattr(Likelihood, "logs", compared)
    monkeypatch.setattr(sampler.jumps, "stages", np.array([12, 3]))
    if move == "joint":
        sampler.joint.move(copied(state), SWEEP)
    else:
        sampler.jumps._jump(copied(state), move, True, np.random.default_rng(0), SWEEP)
    assert len(errors) == (2 if move == "joint" else 6)
    assert 0 < abs(np.diff(errors)[::2]).sum() < 0.01


def test_short_leaps_keep_the_energy_of_a_joint_step(fitted):
    """Its forces, which are compiled apart from its density, are then that density's gradient."""
    sampler, state, meter = fitted[0], copied(fitted[1]) | {STEP: np.array(0.02)}, Meter()
    for index in range(1, 9):
        sampler.joint.move(state, Sweep(0, 0, index, meter=meter))
    assert meter.totals()["other"].accepted >= 7


def test_rows_that_switch_together_are_never_tied_and_each_has_its_turn():
    prior = small.model()._sampler.prior
    band = prior.conditional(prior.draw(np.random.default_rng(0)), np.arange(2)).band
    followers, turns = prior.lineages.followers, [band.untied(parity) for parity in (0, 1)]
    assert len(followers) and (turns[0] | turns[1]).all()
    assert not any((turn[followers] & turn[prior.parent[followers]]).any() for turn in turns)


def test_threads_change_no_draw_where_a_year_has_several_tiles():
    inputs = Rollcall.simulate(np.random.default_rng(0), seats=150, rollcalls=300, years=2, features=1).inputs
    model = Rollcall(**inputs.tables, prior="dynamic", features=2, start_features=1, hamiltonian_period=1)
    assert len(model._votes.tiles.year) == 4
    check_threads(model, warmup=2, draws=1, threads=[3])


def test_the_typical_fit_and_the_leaps_size_are_learned_in_the_warm_up_alone():
    model = small.model(hamiltonian_period=1)
    model._sampler.joint.path, state, fits = 1.5, model.start(Sweep(0, 0, 0, 2)), []
    for index in range(1, 5):
        model.sweep(state, Sweep(0, 0, index, 2))
        fits.append(copied(state))
    for name in (TYPICAL[0], STEP):
        assert (fits[0][name] != fits[1][name]).any() and (fits[1][name] == fits[3][name]).all()


def test_a_state_from_before_these_steps_goes_on_without_them():
    model, meter = small.model(hamiltonian_period=1), Meter()
    state = {name: value for name, value in model.start(Sweep(0, 0, 0)).items() if name not in TYPICAL}
    model.sweep(state, Sweep(0, 0, 1, meter=meter))
    assert "members" in meter.totals() and "members, collapsed" not in meter.totals()
