"""Prior draws against the paper's Propositions 1 and 2.

Two members draw their atoms independently given G, so both fall in a set A with probability E[G(A) G'(A)]. For the
two who share a place and a year, that gives the variance of G(A).
"""

import numpy as np
import pytest
from scipy.special import ndtr

from raysampler.models.rollcall.kernels.sticks import Sticks, allocate_from_prior
from raysampler.testing import LIMIT
from tests.rollcall import dense, small

ATOMS, FEATURES, ROUNDS = 200, 200, 150
GAMMA_U, GAMMA_W = 0.2, 0.6
CUT = 0.3  # A is everything below this
BASE = ndtr(CUT)
PAIRS = np.triu_indices(len(small.members()), 1)


def process(name, bandwidth=0.4):
    priors = {"bandwidths": {"low": bandwidth, "high": bandwidth, "count": 1}}
    return small.model(name, covariates=[], features=FEATURES, atoms=ATOMS, priors=priors)._sampler.prior


def fixed_state(prior, rng):
    state = prior.draw(rng) | {"gamma_u": np.array(GAMMA_U), "gamma_w": np.array(GAMMA_W)}
    prior.redraw(state, np.arange(FEATURES), rng)
    return state


def worst_error(theta, variance, correlation):
    """Over the mean of G(A) and its covariances, in standard errors. `theta` is (draw, member)."""
    inside = (theta < CUT) - BASE
    covariance = correlation * np.sqrt(np.outer(variance, variance))
    products = inside[:, PAIRS[0]] * inside[:, PAIRS[1]]
    return max(dense.errors_from(inside, 0).max(), dense.errors_from(products, covariance[PAIRS]).max())


def proposition_1(prior, state):
    weights = dense.weights(prior, state)[0]
    norms = np.linalg.norm(weights, axis=0)
    return norms**2 * BASE * (1 - BASE), weights.T @ weights / np.outer(norms, norms)


def proposition_2(prior, gamma_u=GAMMA_U, gamma_w=GAMMA_W):
    mu, joint = 1.0, 1.0
    for (kernel,), gamma in zip(dense.kernels(prior), (gamma_u * prior.timed, gamma_w), strict=True):
        mu = mu * kernel.mean(0) / (1 + gamma)
        joint = joint * (kernel.T @ kernel / len(kernel)) * 2 / ((1 + gamma) * (2 + gamma))
    assert ((1 - mu) ** (ATOMS - 1)).max() < 1e-3, "too few atoms to stand for infinitely many"
    square = joint.diagonal()
    root = np.sqrt(2 * mu / square - 1)
    variance = square / (2 * mu - square) * BASE * (1 - BASE)
    return variance, joint / (np.add.outer(mu, mu) - joint) * np.outer(root, root)


@pytest.mark.parametrize("name", ["mksbp", "ksbp"])
def test_proposition_1_given_the_sticks_and_centres(name):
    prior, rng, theta = process(name), np.random.default_rng(1), []
    state = fixed_state(prior, rng)
    sticks = Sticks(*(state[field] for field in Sticks._fields))
    for array in sticks:
        array[:] = array[0]
    for key in range(ROUNDS):
        allocate_from_prior(key, np.arange(FEATURES), prior.library, sticks)
        theta.append(np.take_along_axis(rng.standard_normal((FEATURES, ATOMS)), sticks.allocation, 1))
    theta = np.concatenate(theta)
    assert worst_error(theta, *proposition_1(prior, state)) < LIMIT
    assert worst_error(theta, *proposition_1(process(name, 0.8), state)) > LIMIT


@pytest.mark.parametrize("name", ["mksbp", "ksbp"])
def test_proposition_2_over_the_sticks_and_centres(name):
    prior, rng, theta = process(name), np.random.default_rng(2), []
    state = fixed_state(prior, rng)
    for _ in range(ROUNDS):
        prior.redraw(state, np.arange(FEATURES), rng)
        theta.append(state["centre"].T.copy())
    theta = np.concatenate(theta)
    assert worst_error(theta, *proposition_2(prior)) < LIMIT
    assert worst_error(theta, *proposition_2(process(name, 0.8))) > LIMIT
    assert worst_error(theta, *proposition_2(prior, gamma_w=0.1)) > LIMIT
