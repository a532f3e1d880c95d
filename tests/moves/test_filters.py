"""Each filter against the dense normal distribution of the whole path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from raysampler.moves.filters import scalar_ar, scalar_walk, serial_walk, small_walk, vector_ar
from raysampler.numerics.small import size_of
from raysampler.numerics.streams import normal, stream


def dense(mean, covariance, precision, information):
    """log E exp(information x - precision x^2 / 2), and the posterior mean, for a flat normal x."""
    prior = np.linalg.inv(covariance)
    total, linear = prior + np.diag(precision.ravel()), prior @ mean + information.ravel()
    centre = np.linalg.solve(total, linear)
    return (linear @ centre - mean @ prior @ mean - np.linalg.slogdet(covariance @ total)[1]) / 2, centre


def autoregression(times, alpha, shocks, initial_variance):
    """The path's covariance, its response to the shocks, and the decay of the initial mean."""
    response = np.tril(alpha ** np.abs(np.subtract.outer(np.arange(times), np.arange(times))))
    decay, sites = alpha * response[:, 0], np.eye(len(shocks))
    covariance = np.kron(response @ response.T, shocks) + initial_variance * np.kron(np.outer(decay, decay), sites)
    return covariance, response, np.repeat(decay, len(shocks))


def smoothed(pull, response, alpha, shocks, initial_variance):
    return (response @ pull @ shocks + np.outer(alpha * response[:, 0], initial_variance * alpha * pull[0])).ravel()


def test_vector_autoregression_with_late_sites_a_gap_and_repeats():
    rng, times, sites, alpha = np.random.default_rng(0), 30, 36, 0.2
    shocks = np.cov(rng.normal(size=(sites, 80)))
    precision = np.tile(rng.gamma(2, size=sites), (times, 1))
    precision[:27, 33:] = precision[25] = 0
    information = precision * rng.normal(size=precision.shape)
    repeats = np.append(False, (precision[1:] == precision[:-1]).all(axis=1))
    kalman = vector_ar.Filter(vector_ar.Pattern(*np.nonzero(precision), sites, repeats))
    covariance, response, decay = autoregression(times, alpha, shocks, 2.0)
    log_det = kalman.factorise(shocks, alpha, 2.0, precision)
    expected = dense(0.7 * decay, covariance, precision, information)[0]
    assert kalman.quadratic(information, 0.7) - log_det == pytest.approx(expected, abs=1e-7)
    centre = dense(0 * decay, covariance, precision, information)[1]
    assert_allclose(smoothed(kalman.smooth(information), response, alpha, shocks, 2.0), centre, atol=1e-8)


def test_scalar_autoregressions():
    rng, shape, alpha = np.random.default_rng(1), (11, 3), 0.8
    variance, shared = rng.gamma(2, size=3), rng.normal(size=shape)
    precision = rng.gamma(2, size=shape) * (rng.random(shape) < 0.7)
    information = precision * rng.normal(size=shape)
    covariance, response, decay = autoregression(11, alpha, np.diag(variance), 2.0)
    found = scalar_ar.log_likelihood(precision, information, shared, variance, alpha, 0.7, 2.0)
    assert found == pytest.approx(dense(0.7 * decay + shared.ravel(), covariance, precision, information)[0])
    pull = scalar_ar.smooth(precision, information, variance, alpha, 2.0)
    centre = dense(0 * decay, covariance, precision, information)[1]
    assert_allclose(smoothed(pull, response, alpha, np.diag(variance), 2.0), centre)


def test_serial_walk():
    rng, times, count = np.random.default_rng(2), 7, 12
    first_cov, step_cov = (np.cov(rng.normal(size=(5, 9))) for _ in range(2))
    time, series = np.sort(rng.integers(times - 1, size=count)), rng.integers(5, size=count)
    noise, errors = rng.gamma(2, size=count), rng.normal(size=count)
    kalman = serial_walk.Filter(
        serial_walk.Readings(time.astype("u4"), series.astype("u4")), noise, first_cov, step_cov
    )
    elapsed, cells = np.minimum.outer(np.arange(times), np.arange(times)), 5 * time + series
    covariance = np.kron(np.ones_like(elapsed), first_cov) + np.kron(elapsed, step_cov)
    marginal = covariance[np.ix_(cells, cells)] + np.diag(noise)
    expected = stats.multivariate_normal(cov=marginal).logpdf(errors) + count / 2 * np.log(2 * np.pi)
    assert kalman.log_likelihood(errors) == pytest.approx(expected)
    pull = kalman.smooth(errors, times)
    path = np.vstack([first_cov @ pull[0], pull[1:] @ step_cov])
    serial_walk.accumulate(path)
    assert_allclose(path.ravel(), covariance[:, cells] @ np.linalg.solve(marginal, errors))


@pytest.mark.parametrize("times", [6, 400])  # the longer makes the filter rescale its message
def test_scalar_walk(times):
    rng, sd = np.random.default_rng(3), 0.8
    precision, (information, drift) = rng.gamma(2, size=times), rng.normal(size=(2, times))
    walk = scalar_walk.Walk(precision, information, drift, np.empty(times), np.empty(times))
    steps = np.diff(np.eye(times), axis=0) / sd
    total, linear = steps.T @ steps + np.diag(precision), information + steps.T @ drift[1:] / sd
    centre = np.linalg.solve(total, linear)
    expected = (linear @ centre - drift[1:] @ drift[1:] / sd**2 - np.linalg.slogdet(total)[1]) / 2
    assert scalar_walk.integrate_walk(walk, sd) == pytest.approx(expected - (times - 1) * np.log(sd))
    drawn, twin = np.empty(times), stream(1, 0)
    scalar_walk.draw_walk(stream(1, 0), walk, sd, drawn)
    noise = [normal(twin) for _ in range(times)]
    assert_allclose(drawn, centre + np.linalg.cholesky(np.linalg.inv(total)) @ noise, atol=1e-9)


def test_small_walk():
    rng, size, times, coupling = np.random.default_rng(4), size_of(2), 5, 1.5
    blocks = [np.cov(rng.normal(size=(2, 5))) + 2 * coupling * np.eye(2) for _ in range(times)]
    linear, noise = rng.normal(size=(2, times, 2))
    total = -coupling * (np.eye(2 * times, k=2) + np.eye(2 * times, k=-2))
    roots, white = np.zeros((times, 2, 2)), np.empty((times, 2))
    covariance, carried, x = np.zeros((2, 2)), np.zeros(2), np.zeros(2)
    for t, block in enumerate(blocks):
        total[2 * t : 2 * t + 2, 2 * t : 2 * t + 2] = block
        small_walk.factor_step(size, block, coupling, covariance, roots[t])
        small_walk.solve_step(size, roots[t], linear[t] + coupling * carried, white[t], carried)
    expected = np.linalg.solve(total, linear.ravel() + np.linalg.cholesky(total) @ noise.ravel()).reshape(times, 2)
    for t in reversed(range(times)):
        small_walk.back_step(size, roots[t], white[t] + noise[t], coupling, x)
        assert_allclose(x, expected[t])
