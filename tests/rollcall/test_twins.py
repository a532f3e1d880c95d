"""The lag, atom and stick kernels against dense algebra."""

import numpy as np
import pytest

from raysampler.contract.model import Sweep
from raysampler.models.rollcall.kernels.arrays import Evidence
from raysampler.models.rollcall.kernels.sticks import Chances, Process, Sticks, choose_atom, draw_sticks, tabulate
from raysampler.moves.relaxation import MOST_REFLECTION
from raysampler.numerics.streams import normal, stream
from raysampler.testing import LIMIT
from tests.rollcall import dense, small

PRIORS = {"first_variance": 2.0, "mu_sd": 0.7, "atom_sd": 1.3, "bandwidths": {"low": 0.2, "high": 2, "count": 3}}
PARENT = [-1, -1, -1, -1, -1, -1, 0, 2, 4, 1, -1, 7, 9, 6]
SIZE, FRESH = len(PARENT), (1 - MOST_REFLECTION**2) ** 0.5


def prior_state(name="mksbp", **keys):
    prior, rng = small.model(name, priors=PRIORS, **keys)._sampler.prior, np.random.default_rng(0)
    state = prior.draw(rng) | {"gamma_u": np.array(0.4), "gamma_w": np.array(0.7), "sigma2_eta": np.array(0.3)}
    prior.redraw(state, np.arange(prior.design.features), rng)
    return prior, state, rng


def random_evidence(rng, features=2):
    roots = rng.standard_normal((SIZE, features + 1, features + 2))
    score = rng.standard_normal((SIZE, features + 1))
    return Evidence(np.arange(features), np.arange(SIZE), roots @ roots.mT, score)


def lag_precision(state, k):
    """Of one feature's y - centre."""
    parent = np.array(PARENT)
    steps = np.eye(SIZE) - state["ar"][k] * (parent[:, None] == np.arange(SIZE))
    return steps.T @ (steps / np.where(parent < 0, PRIORS["first_variance"], state["sigma2_eta"])[:, None])


def test_the_energy_is_the_dense_quadratic_form():
    prior, state, _ = prior_state()
    count, squares = prior.energy(state, np.arange(2))
    assert count == SIZE + 3 + 1
    for k, gap in enumerate((state["y"] - state["centre"]).T):
        others = ((state["atoms"][:, k] / 1.3) ** 2).sum() + ((state["mu"][:, k] / 0.7) ** 2).sum()
        assert squares[k] == pytest.approx(gap @ lag_precision(state, k) @ gap + others)


def test_lagged_members_follow_the_dense_conditionals():
    prior, state, rng = prior_state()
    evidence, sweep, y = random_evidence(rng), Sweep(0, 0, 1), state["y"].copy()

    def scores():
        return evidence.score - np.einsum("iab,ib->ia", evidence.gram[:, :, :2], y - state["y"])

    for parity, years in enumerate([[range(6, 11)], [range(6), range(11, 14)]]):
        for block, members in enumerate(years):
            source = stream(sweep.key("y", parity), block)
            for k in range(2):
                lags = lag_precision(state, k)
                for i in members:
                    variance = 1 / (lags[i, i] + evidence.gram[i, k, k])
                    mean = y[i, k] + variance * (scores()[i, k] - lags[i] @ (y - state["centre"])[:, k])
                    y[i, k] = mean - MOST_REFLECTION * (y[i, k] - mean) + FRESH * variance**0.5 * normal(source)
    expected = scores()
    prior.draw_members(state, evidence, sweep)
    assert state["y"] == pytest.approx(y)
    assert evidence.score == pytest.approx(expected)


@pytest.mark.parametrize("name", ["mksbp", "ksbp"])
def test_mu_and_the_atoms_follow_their_dense_conditional(name):
    """Whitened by that conditional, given the new allocations, each draw is standard normal."""
    prior, state, rng = prior_state(name, features=1)
    evidence, whitened = random_evidence(rng, 1), []
    for index in range(1500):
        y, score = state["y"][:, 0].copy(), evidence.score[:, 0].copy()
        if name == "mksbp":
            weight, score = lag_precision(state, 0), 0
            prior._draw_mixtures(state, evidence, Sweep(0, 0, index))
        else:
            weight = np.diag(evidence.gram[:, 0, 0])
            prior.draw_members(state, evidence, Sweep(0, 0, index))
        design = np.column_stack([prior.design.covariates, np.eye(3)[state["allocation"][0]]])
        precision = design.T @ weight @ design + np.diag([0.7**-2, *[1.3**-2] * 3])
        drawn = np.append(state["mu"], state["atoms"])
        mean = np.linalg.solve(precision, design.T @ (weight @ y + score))
        whitened.append((drawn - mean) @ np.linalg.cholesky(precision))
    whitened = np.array(whitened)
    assert state["centre"][:, 0] == pytest.approx(design @ drawn)
    assert dense.errors_from(whitened, 0).max() < LIMIT
    assert dense.errors_from(whitened[:, None] * whitened[:, :, None], np.eye(4)).max() < LIMIT


def sticks_of(state):
    return Sticks(*(state[name] for name in Sticks._fields))


@pytest.mark.parametrize("name", ["mksbp", "ksbp"])
def test_the_tables_give_the_papers_weights(name):
    prior, state, _ = prior_state(name, atoms=12)
    for k, expected in enumerate(dense.weights(prior, state)):
        heights, by_year, by_place, *_ = tabulate(prior.library, sticks_of(state), k)
        chances = heights[:, None] * by_year[:, prior.library.year] * by_place[:, prior.library.place]
        assert np.cumprod(1 - chances, 0) == pytest.approx(1 - np.cumsum(expected, 0)[:-1], abs=1e-5)


@pytest.mark.parametrize("precision, floor", [(0.0, -np.inf), (2.0, -np.inf), (2.0, -0.7)])
def test_the_choice_of_an_atom_keeps_its_dense_conditional(precision, floor):
    atoms, peak, rng = np.array([0.3, -1.0, 1.2, -0.5, 0.9]), 0.1, stream(0, 0)
    tables = (np.array([0.5, 0.8, 0.4, 0.9]), np.full((4, 1), 0.8, np.float32), np.full((4, 1), 0.5, np.float32))
    chances = np.append(0.4 * tables[0], 1)
    exact = chances * np.append(1, np.cumprod(1 - chances[:-1])) * np.exp(-0.5 * precision * (atoms - peak) ** 2)
    exact = exact * (atoms > floor) / exact[atoms > floor].sum()
    old = np.random.default_rng(0).choice(5, 20_000, p=exact)
    gradients, v = precision * (peak - atoms), Chances(*tables, np.zeros(1, int), np.zeros(1, int), np.empty(5))
    new = np.array([choose_atom(rng, v, 0, atoms, h, gradients[h], precision, floor) for h in old])
    assert (new != old).mean() > 0.3
    assert dense.errors_from(np.eye(5)[new], exact).max() < LIMIT


def stick_drift(name, gammas):
    """Features are independent chains here. Each starts at a joint draw of its sticks and allocations."""
    prior, state, rng = prior_state(name, features=200)
    features, changes, tallies = np.arange(200), [], np.zeros((200, 2), np.int64)
    moving = ["depth_w", "place_centre", "place_band"] + ["depth_u", "year_centre", "year_band"] * prior.timed

    def statistics():
        chosen = np.take_along_axis(dense.weights(prior, state), state["allocation"][:, None], 1)[:, 0]
        own = np.column_stack([state[field] for field in moving])
        return np.column_stack([own, own**2, chosen, np.log(chosen).sum(1)])

    for batch in range(60):
        prior.redraw(state, features, rng)
        before = statistics()
        for step in range(10):
            draw_sticks(0, 200, 10 * batch + step, features, Process(prior.library, sticks_of(state), gammas, tallies))
        changes.append(statistics() - before)
    changes = np.concatenate(changes)
    assert (changes != 0).mean(0).min() > 0.2
    return dense.errors_from(changes, 0).max()


@pytest.mark.parametrize("name", ["mksbp", "ksbp"])
def test_stick_moves_keep_the_dense_joint_distribution(name):
    assert stick_drift(name, (0.4, 0.7)) < LIMIT
    assert stick_drift(name, (0.4, 0.8)) > LIMIT
