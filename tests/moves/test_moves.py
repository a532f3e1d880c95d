"""A move must turn exact draws of its target into other exact draws. An exact draw must match its dense twin."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from raysampler.contract.priors import Gamma, InverseGamma
from raysampler.moves import car, gaussian, laplace, metropolis, relaxation, wishart
from raysampler.moves.scale import draw_scale
from raysampler.moves.slice import slice_between, slice_ellipse, slice_step
from raysampler.moves.tuning import tuned_step
from raysampler.numerics.jit import lean
from raysampler.numerics.streams import normal, stream
from raysampler.spatial.car import log_determinant_table
from raysampler.spatial.graph import Graph

COUNT = 4000
COVARIANCE = np.array([[2.0, 0.9, 0.0], [0.9, 1.0, -0.3], [0.0, -0.3, 0.5]])
GRAPH = Graph.from_links("abcde", [0, 1, 2, 0], [1, 2, 3, 2])  # e is an island
W, D = GRAPH.matrix().toarray(), np.diag(np.maximum(GRAPH.degree, 1))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def follows(values, cdf):
    return stats.kstest(values, cdf).pvalue > 1e-4


def tabulated(log_density, low, high):
    """The distribution function and quantile function of a density, by quadrature."""
    grid = np.linspace(low, high, 4001)
    total = integrate.cumulative_trapezoid(np.exp([log_density(x) for x in grid]), initial=0)
    return lambda x: np.interp(x, grid, total / total[-1]), lambda p: np.interp(p, total / total[-1], grid)


def is_normal(rows, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (rows - mean).T)
    return all(follows(each, "norm") for each in white) and follows((white**2).sum(0), stats.chi2(len(white)).cdf)


@lean
def log_gamma(x, shape):
    return shape * x - math.exp(x)


@lean
def compiled_slice(x, rng, most_steps):
    return slice_step(log_gamma, x, 0.3, rng, (2.0,), most_steps)


@pytest.mark.parametrize("most_steps", [0, 3, 32])
def test_slice_step_in_python_and_in_a_kernel(rng, most_steps):
    start, source = np.log(rng.gamma(2, size=COUNT)), stream(0, 0)
    for moved in (
        [slice_step(log_gamma, x, 0.3, rng, (2.0,), most_steps) for x in start],
        [compiled_slice(x, source, most_steps) for x in start],
    ):
        assert (moved != start).all()
        assert follows(np.exp(moved), stats.gamma(2).cdf)


def test_the_check_fails_on_the_wrong_target(rng):
    moved = [slice_step(log_gamma, x, 1.0, rng, (2.3,)) for x in np.log(rng.gamma(2, size=COUNT))]
    assert not follows(np.exp(moved), stats.gamma(2).cdf)


def test_a_slice_through_nan_ends(rng):
    with pytest.raises(FloatingPointError, match="log density is nan"):
        slice_step(log_gamma, math.nan, 1.0, rng, (2.0,))
    assert math.isnan(compiled_slice(math.nan, stream(0, 0), 0))


def test_slice_between(rng):
    start = rng.beta(5, 1, COUNT)
    moved = [slice_between(lambda x: 4 * math.log(x), x, 0.0, 1.0, rng) for x in start]
    assert (moved != start).all()
    assert follows(moved, stats.beta(5, 1).cdf)


def test_slice_ellipse(rng):
    def log_likelihood(angle, x, z):
        return -2 * (x * math.cos(angle) + z * math.sin(angle) - 1) ** 2

    target, moved = stats.norm(0.8, 0.2**0.5), []
    for x, z in zip(target.rvs(COUNT, rng), rng.normal(size=COUNT), strict=True):
        angle, density = slice_ellipse(log_likelihood, log_likelihood(0, x, z), rng, (x, z))
        assert angle != 0
        assert density == log_likelihood(angle, x, z)
        moved.append(x * math.cos(angle) + z * math.sin(angle))
    assert follows(moved, target.cdf)


def test_scale_of_a_standard_deviation(rng):
    """sd^2 ~ IG(3, 2), and the log likelihood is -2 (sd - 1.5)^2."""
    cdf, quantile = tabulated(lambda sd: -7 * math.log(sd) - 2 / sd**2 - 2 * (sd - 1.5) ** 2, 0.05, 6)
    source, start = stream(0, 0), quantile(rng.random(COUNT))
    moved = [sd * draw_scale(source, -6.0, 4 * (1.5 - sd) * sd, 4 * sd * sd, 4 / sd**2) for sd in start]
    assert (moved != start).all()
    assert follows(moved, cdf)


def test_a_tuned_step_reaches_its_acceptance_within_its_limits(rng):
    source, x, step, accepted = stream(0, 0), 0.0, 0.01, []
    for jump in rng.normal(size=2 * COUNT):
        proposal = x + step * jump
        accepted.append(metropolis.accept(source, (x * x - proposal**2) / 2))
        x, step = proposal if accepted[-1] else x, tuned_step(step, accepted[-1], 10.0, 0.0, 100.0)
    assert np.mean(accepted[COUNT:]) == pytest.approx(0.3, abs=4 * (0.21 / COUNT) ** 0.5)
    assert (tuned_step(1.0, True, 1.0, 0.9, 1.1), tuned_step(1.0, False, 1.0, 0.9, 1.1)) == (1.1, 0.9)
    assert not metropolis.accept(source, math.nan)


def test_a_random_walk_learns_its_shape_and_then_keeps_its_target(rng):
    precision, root = np.linalg.inv(COVARIANCE), 0.05 * np.eye(3)

    def move(x, tuning):
        def propose(jump):
            return -jump @ precision @ (x + jump / 2), x + jump

        moved = metropolis.random_walk(propose, root, rng, tuning)
        return x if moved is None else moved

    x = np.zeros(3)
    for index in range(1, COUNT):
        x = move(x, index)
    tuned, start = root.copy(), rng.multivariate_normal(np.zeros(3), COVARIANCE, COUNT)
    moved = np.array([move(x, 0) for x in start])
    assert (root == tuned).all()
    assert np.linalg.cond(root.T @ precision @ root) < np.linalg.cond(precision) / 3
    assert 0.25 < (moved != start).mean() < 0.45
    assert is_normal(moved, 0, COVARIANCE)


def test_laplace_finds_a_normal_and_its_moves_keep_it(rng):
    target = stats.multivariate_normal([1.0, -2.0, 0.5], COVARIANCE)

    def density(rows):
        return np.atleast_1d(target.logpdf(rows))

    state = laplace.approximate(density, np.zeros(3), np.ones(3))
    assert_allclose(state["root"] @ state["root"].T, COVARIANCE, atol=1e-6)
    assert_allclose(laplace.newton_centre(state, density), target.mean, atol=1e-6)
    start, moved = target.rvs(1000, rng), []
    for x in start:
        state.update(position=x, log_density=density(x)[0], step=np.array(0.7))
        accepted, proposed = laplace.crank_nicolson(state, density, np.zeros(3), rng, 0)
        assert (accepted > 0) == (state["position"] != x).any()
        assert accepted <= proposed
        moved.append(state["position"])
    assert (moved != start).mean() > 0.3
    assert is_normal(np.array(moved), target.mean, COVARIANCE)


def test_normal_draws_match_the_dense_solution():
    precision, linear, twin = np.linalg.inv(COVARIANCE), np.array([1.0, -2.0, 0.5]), stream(0, 0)
    lower, drawn = np.linalg.cholesky(precision), linear.copy()
    gaussian.draw_normal(stream(0, 0), 3, precision.copy(), drawn, 0.0)
    noise = [normal(twin) for _ in range(3)][::-1]
    assert_allclose(drawn, COVARIANCE @ (linear + lower @ noise))
    factor, halved = precision.copy(), linear.copy()
    gaussian.factorise(3, factor)
    gaussian.solve_forward(3, factor, halved)
    gaussian.draw_backward(stream(0, 0), 3, factor, halved, 0.5)
    assert_allclose(halved, COVARIANCE @ (linear + lower @ noise / 2))
    for given in linear, np.outer(linear, [1, 2]), np.empty((3, 0)):
        expected = COVARIANCE @ (given + lower @ np.random.default_rng(1).normal(size=given.shape))
        assert_allclose(gaussian.draw_normals(np.random.default_rng(1), precision, given), expected)
    with pytest.raises(FloatingPointError, match="not positive definite"):
        gaussian.draw_normals(np.random.default_rng(1), -precision, linear)


@pytest.mark.parametrize("centre", [-2.0, 1.5])
def test_a_tilted_normal(centre):
    source, drawn = stream(0, 0), np.full((COUNT, 1), 4 * centre)
    for row in drawn:
        gaussian.draw_normal(source, 1, np.full((1, 1), 4.0), row, 3.0)
    assert follows(drawn[:, 0], tabulated(lambda x: 3 * math.log(x) - 2 * (x - centre) ** 2, 1e-9, 6)[0])


def test_both_forms_of_over_relaxation(rng):
    source, old = stream(0, 0), rng.normal(1, 0.5, COUNT)
    narrowed = rng.normal(1, 0.5 * relaxation.narrowing(0.6), COUNT)
    for new in (
        [x + relaxation.relaxed_step(source, 4 * (1 - x), 4.0, 0.6) for x in old],
        [relaxation.reflect(draw, x, 0.6) for draw, x in zip(narrowed, old, strict=True)],
    ):
        assert is_normal(np.column_stack([old, new]), 1, np.array([[1, -0.6], [-0.6, 1]]) / 4)


def is_wishart(matrices, df, scale):
    directions = [*np.eye(3), np.ones(3)]
    return all(follows(matrices @ a @ a / (a @ scale @ a), stats.chi2(df).cdf) for a in directions)


def test_wishart_draws(rng):
    precision, source, rows = np.linalg.inv(COVARIANCE), stream(0, 0), np.zeros((COUNT, 3, 3))
    assert is_wishart(np.linalg.inv(wishart.draw_inverse_wishart(rng, 5.5, COVARIANCE, COUNT)), 5.5, precision)
    factors = np.array([wishart.draw_bartlett(key, 3.5 + np.arange(3)) for key in range(COUNT)])
    assert is_wishart(factors.swapaxes(1, 2) @ factors, 5.5, np.eye(3))
    root = np.linalg.inv(np.linalg.cholesky(COVARIANCE))
    for out in rows:
        for m in range(3):
            wishart.bartlett_row(source, m, 5.5, root, out)
    assert is_wishart(rows.swapaxes(1, 2) @ rows, 5.5, precision)


def test_a_factor_keeps_its_prior_when_its_data_are_drawn_given_it(rng):
    source, scale = stream(0, 0), np.empty((3, 3))
    factors = np.linalg.cholesky(wishart.draw_inverse_wishart(rng, 5.5, COVARIANCE, COUNT))
    start = factors.copy()
    for factor in factors:
        wishart.whiten_scale(np.ascontiguousarray(np.linalg.inv(factor)), COVARIANCE, scale)
        wishart.draw_factor(source, factor, 5.5, scale, 2 * rng.normal(size=6), 4 * np.eye(6))
    assert (factors != start)[:, *np.tril_indices(3)].all()
    assert is_wishart(np.linalg.inv(factors @ factors.swapaxes(1, 2)), 5.5, np.linalg.inv(COVARIANCE))
    expected = factors[0] @ np.linalg.inv(factors[1])
    wishart.divide_right(factors[0], factors[1])
    assert_allclose(factors[0], expected, atol=1e-12)


@pytest.mark.parametrize("rho", [-0.7, 0.9])
def test_car_draws_and_scans(rng, rho):
    assert is_normal(car.draw_car(rng, GRAPH, rho, COUNT), 0, np.linalg.inv(D - rho * W))
    neighbours, source = car.Neighbours.of(GRAPH.matrix()), stream(0, 0)
    shift, precision = rng.normal(size=5), rng.gamma(2, size=5)
    covariance = np.linalg.inv(2 * (D - rho * W) + np.diag(precision))
    fields = rng.multivariate_normal(covariance @ shift, covariance, COUNT)
    for x in fields:
        y, changes = x.copy(), car.scan_field(source, neighbours, rho, 2.0, shift, precision, x)
    assert (x != y).all()
    assert is_normal(fields, covariance @ shift, covariance)
    assert_allclose(changes, [x @ D @ x - y @ D @ y, x @ W @ x - y @ W @ y])
    assert_allclose(car.car_products(neighbours, x, y), [x @ D @ x, x @ W @ x, y @ D @ x, y @ W @ x])


def test_rho_and_weight_keep_their_prior_when_the_field_is_drawn_given_them(rng):
    table, bounds, source, moved = log_determinant_table(GRAPH.matrix()), np.array([0.0, 1.0]), stream(0, 0), []
    for rho, weight in zip(rng.random(COUNT), rng.gamma(3, 1 / 2, COUNT), strict=True):
        x = gaussian.draw_normals(rng, weight * (D - rho * W), np.zeros(5))
        moved.append(car.draw_rho(source, rho, bounds, table, 1, 5 + 6.0, x @ D @ x + 4, x @ W @ x))
        assert moved[-1][0] != rho
    rho, weight = np.transpose(moved)
    assert follows(rho, "uniform")
    assert follows(weight, stats.gamma(3, scale=1 / 2).cdf)


def test_conjugate_priors(rng):
    precision, variance = Gamma(shape=2, rate=3), InverseGamma(shape=2, scale=3)
    assert follows([precision.draw(rng, 1, 2) for _ in range(COUNT)], stats.gamma(3, scale=1 / 5).cdf)
    assert follows([variance.draw(rng, 1, 2) for _ in range(COUNT)], stats.invgamma(3, scale=5).cdf)
