"""Each kernel beside its dense twin: the joint density of cases.py, or a textbook formula."""

import numpy as np
import pytest
from scipy import stats

from raysampler.contract.model import Sweep
from raysampler.models.areal.kernels import centred, coefficients, fields, noncentred, smoothness
from raysampler.moves.car import best_reflection, draw_rho
from raysampler.moves.wishart import draw_factor
from raysampler.numerics.distributions import tilted_normal
from raysampler.numerics.streams import stream
from tests.areal.cases import Case, copied, quadratic, run, scored

SWEEP = Sweep(1, 0, 1)
LIMIT = 4.5


@pytest.fixture(scope="module", params=[2, 3])
def fitted(request):
    return observed(Case(outcomes=request.param))


def observed(case):
    rng = np.random.default_rng(2)
    state = case.draw_prior(rng)
    y = case.draw_data(state, rng)
    case.sampler.observe(case.area, case.step, y)
    return case, state, y


def spy(monkeypatch, module, name):
    """Stop a kernel from running, and keep its arguments by name."""
    seen, code = {}, getattr(module, name).py_func.__code__
    monkeypatch.setattr(module, name, lambda *arguments: seen.update(zip(code.co_varnames, arguments, strict=False)))
    return seen


def assert_normal(draws, slope, curvature):
    """Whitened by the exact conditional, the draws must have mean 0 and covariance I."""
    white = (np.array(draws) - np.linalg.solve(curvature, slope)) @ np.linalg.cholesky(curvature)
    count, size = white.shape
    assert np.abs(white.mean(0)).max() * np.sqrt(count) < LIMIT
    assert (np.abs(white.T @ white / count - np.eye(size)) / np.sqrt((1 + np.eye(size)) / count)).max() < LIMIT


def assert_follows(draws, grid, log_density):
    weights = np.exp(log_density - log_density.max())
    cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
    assert stats.kstest(np.interp(draws, grid, cdf), "uniform").pvalue > 1e-4


def test_the_log_likelihood_from_sufficient_statistics_is_that_of_the_units(fitted):
    case, state, y = fitted
    mu = case.sampler.draw_mu(state, SWEEP)
    residual = (y - mu[case.sampler.position[case.area], case.step])[case.seen]
    expected = stats.multivariate_normal.logpdf(residual, cov=case.covariances(state)[0])
    assert case.sampler.log_likelihood(state, mu) == pytest.approx(expected)


def test_mu_has_its_conditional_in_full_partly_measured_and_empty_cells(fitted):
    case, state, y = fitted
    at, mean, own = case.sampler.position[0], case.mean(state), case.covariances(state)[0]

    def density(values):
        mu = mean.copy()
        mu[0] = values.reshape(case.steps, case.n)
        residual = (y - mu[case.area, case.step])[case.seen]
        noise = np.linalg.solve(state["root_epsilon"][case.region[0]], (mu - mean)[0].T)
        return -(residual @ np.linalg.solve(own, residual) + (noise**2).sum()) / 2

    draws = [case.sampler.draw_mu(state, Sweep(1, 0, i))[at].ravel() for i in range(3000)]
    assert_normal(draws, *quadratic(density, case.steps * case.n))


@pytest.mark.parametrize("reflection", [0.0, 0.7])
def test_the_first_area_of_a_scan_has_the_conditional_of_its_path_and_eta(fitted, monkeypatch, reflection):
    case, state, y = fitted
    monkeypatch.setattr(case.sampler, "reflection", lambda plan: np.array([reflection]))
    cells, cut = scored(case, state), case.steps * case.n

    def values(state):
        return np.append(state["walk"][0], state["eta"][0])

    def density(new):
        moved = copied(state)
        moved["walk"][0].flat, moved["eta"][0].flat = new[:cut], new[cut:]
        return case.log_likelihood(moved, y) + case.log_effects(moved)

    draws = []
    for index in range(4000):
        moved = copied(state)
        run(case.sampler.draw_paths, moved, Sweep(1, 0, index), cells)
        draws.append((values(moved) + reflection * values(state)) / (1 + reflection))
    tightening = (1 + reflection) / (1 - reflection)
    assert_normal(draws, *(tightening * part for part in quadratic(density, len(values(state)))))
    assert best_reflection(0.0, 100) == 0 < best_reflection(0.9, 100) < 1


def carried(case, v, rho, proposed):
    both, sampler = np.stack([v, v], axis=1), case.sampler
    scratch = np.empty((7, 2)), np.empty((2, case.steps))
    change = smoothness.carry_innovations(
        sampler.linked.neighbours, sampler.level_direction, rho, proposed, *scratch, both
    )
    return both[:, 1], change


def test_carrying_v_to_another_rho_is_reversible_and_gives_its_jacobian_and_prior(fitted):
    case, state, _ = fitted
    v, order = np.diff(state["walk"][..., 0], axis=1, prepend=0), case.sampler.order
    new, change = carried(case, v, 0.3, 0.95)
    np.testing.assert_allclose(carried(case, new, 0.95, 0.3)[0], v, atol=1e-12)
    np.testing.assert_allclose((new - v) @ case.sampler.level_direction, 0, atol=1e-12)

    def exponent(v, rho):
        return -np.trace(v.T @ (case.d - rho * case.w)[order][:, order] @ v) / 2

    matrix = [carried(case, unit.reshape(v.shape), 0.3, 0.95)[0].ravel() for unit in np.eye(v.size)]
    assert change == pytest.approx(np.linalg.slogdet(matrix)[1] + exponent(new, 0.95) - exponent(v, 0.3))


def test_smoothing_the_walks_keeps_the_cells_score_current(fitted):
    case, state, _ = fitted
    moved = copied(state)
    cells = scored(case, moved)
    for index in range(1, 21):
        run(case.sampler.move_smoothness, moved, Sweep(1, 0, index), cells)
    assert (moved["rho_v"] != state["rho_v"]).all()
    np.testing.assert_array_equal(moved["rho_step"], state["rho_step"])
    np.testing.assert_allclose(cells.score, scored(case, moved).score, atol=1e-9)


def test_the_non_centred_move_of_root_u_has_the_likelihoods_slope_and_curvature(fitted, monkeypatch):
    case, state, y = fitted
    sampler, seen = case.sampler, spy(monkeypatch, noncentred, "draw_root_u")
    run(sampler.draw_walk_factors, state, SWEEP, scored(case, state))
    rows, columns = np.tril_indices(case.n)

    def density(change):
        moved = copied(state)
        moved["root_u"][1, rows, columns] += change
        taken = (seen["likelihood"].offsets * change) @ np.eye(case.n)[rows]
        moved["eta"][:, sampler.intercept] -= taken * (sampler.layout.region == 1)[:, None]
        return case.log_likelihood(moved, y)

    sums = seen["likelihood"].sums[sampler.layout.region[sampler.layout.start[:-1]] == 1].sum(0)
    slope, curvature = quadratic(density, len(rows))
    np.testing.assert_allclose(sums, np.vstack([curvature, slope]), atol=1e-8)


def test_each_areas_quadratic_in_eta_is_the_likelihoods(fitted, monkeypatch):
    case, state, y = fitted
    seen = spy(monkeypatch, fields, "draw_tau2_rho")
    spy(monkeypatch, fields, "scan_eta")
    run(case.sampler.draw_field_scales, state, SWEEP, scored(case, state))
    for j in range(7):

        def density(change, j=j):
            moved = copied(state)
            moved["eta"][j] += change.reshape(-1, case.n)
            return case.log_likelihood(moved, y)

        slope, curvature = quadratic(density, state["eta"][j].size)
        np.testing.assert_allclose(seen["likelihood"].slope[:, j], slope, atol=1e-8)
        np.testing.assert_allclose(seen["likelihood"].curvature[..., j], curvature, atol=1e-8)


@pytest.mark.parametrize("varying", [(1, 0), (2, 1)])
def test_redrawing_eta_gives_the_first_area_its_conditional_and_keeps_the_slopes_current(varying, monkeypatch):
    case, state, y = observed(Case(varying=varying))
    kernel, seen = fields.scan_eta, spy(monkeypatch, fields, "scan_eta")
    spy(monkeypatch, fields, "draw_tau2_rho")
    run(case.sampler.draw_field_scales, state, SWEEP, scored(case, state))

    def density(new):
        moved = copied(state)
        moved["eta"][0].flat = new
        return case.log_likelihood(moved, y) + case.log_effects(moved)

    draws = []
    for key in range(4000):
        moved, slopes = copied(state), seen["likelihood"].slope.copy()
        likelihood = seen["likelihood"]._replace(slope=slopes)
        kernel(**seen | {"key": key, "likelihood": likelihood, "state": seen["state"]._replace(eta=moved["eta"])})
        draws.append(moved["eta"][0].ravel())
    assert_normal(draws, *quadratic(density, state["eta"][0].size))
    run(case.sampler.draw_field_scales, moved, SWEEP, scored(case, moved))
    np.testing.assert_allclose(slopes, seen["likelihood"].slope, atol=1e-8)


@pytest.mark.parametrize("varying", [(1, 0), (2, 1)])
def test_scaling_the_fields_keeps_the_slopes_current(varying, monkeypatch):
    case, state, _ = observed(Case(varying=varying))
    moved, seen = copied(state), spy(monkeypatch, fields, "scan_eta")
    run(case.sampler.draw_field_scales, moved, SWEEP, scored(case, moved))
    fresh = spy(monkeypatch, fields, "draw_tau2_rho")
    slopes = seen["likelihood"].slope
    run(case.sampler.draw_field_scales, moved, SWEEP, scored(case, moved))
    assert not np.allclose(moved["walk"], state["walk"])
    np.testing.assert_allclose(slopes, fresh["likelihood"].slope, atol=1e-8)


def test_beta_drawn_with_shifts_of_eta_has_its_marginal(fitted, monkeypatch):
    case, state, y = fitted
    kernel, directions = coefficients.draw_beta, case.sampler.directions
    seen = spy(monkeypatch, coefficients, "draw_beta")
    run(case.sampler.draw_coefficients, state, SWEEP, scored(case, state))

    def density(change):
        moved, change = copied(state), change.reshape(-1, case.n)
        moved["beta"] += change[directions.field < 0].T
        for c in np.flatnonzero(directions.field >= 0):
            moved["eta"][:, directions.field[c]] += np.outer(directions.weight[0, :, c], change[c])
        return case.log_likelihood(moved, y) + case.log_effects(moved)

    draws = []
    for key in range(4000):
        moved = copied(state)
        kernel(**seen | {"key": key, "beta": moved["beta"], "state": seen["state"]._replace(eta=moved["eta"])})
        draws.append((moved["beta"] - state["beta"]).T.ravel())
    slope, curvature = quadratic(density, len(directions.field) * case.n)
    own = np.repeat(directions.field < 0, case.n)
    marginal = np.linalg.inv(np.linalg.inv(curvature)[own][:, own])
    assert_normal(draws, marginal @ np.linalg.solve(curvature, slope)[own], marginal)


def test_the_centred_updates_move_beta_by_its_conditional_and_no_mean_of_mu(fitted):
    case, state, _ = fitted
    whitener = np.linalg.inv(state["root_u"])[case.sampler.layout.region]

    def density(change):
        moved, change = copied(state), change.reshape(case.n, -1)
        moved["beta"] += change
        moved["walk"] -= np.einsum("jab,bp,jpt->jta", whitener, change, case.sampler.design.x)
        return case.log_effects(moved)

    draws = []
    for index in range(4000):
        moved = copied(state)
        run(case.sampler.draw_centred, moved, Sweep(1, 0, index), None)
        draws.append((moved["beta"] - state["beta"]).ravel())
    assert_normal(draws, *quadratic(density, state["beta"].size))
    np.testing.assert_allclose(case.mean(moved), case.mean(state), atol=1e-9)
    assert not np.allclose(moved["root_u"], state["root_u"])


def test_products_by_pair_of_regions_are_those_of_the_shifted_walks(fitted, monkeypatch):
    case, state, _ = fitted
    seen, moved = spy(monkeypatch, centred, "draw_sigma_u_rho_v"), copied(state)
    spy(monkeypatch, centred, "restate_walks")
    run(case.sampler.draw_centred, moved, SWEEP, None)
    products, given_up, _ = seen["out"]
    walk = state["walk"][case.sampler.position] - np.einsum("jap,jpt->jta", given_up[case.region], case.x)
    v = np.diff(walk, axis=1, prepend=0)
    for pair, (r, s) in enumerate(case.sampler.pairs.regions):
        part = (case.d if pair < 2 else case.w) * np.outer(case.region == r, case.region == s)
        np.testing.assert_allclose(products[pair, : case.n], np.einsum("jta,jk,ktb->ab", v, part, v), atol=1e-9)


def test_sigma_delta_agrees_with_imputing_every_unit(fitted):
    case, state, y = fitted
    rng, at, n = np.random.default_rng(3), case.sampler.position[0], case.n
    mu = case.sampler.draw_mu(state, SWEEP)
    residuals = (y - mu[case.sampler.position[case.area], case.step])[case.area == 0]
    gaps, (df, scale) = np.isnan(residuals), case.priors.sigma_delta
    moved, sigma, fast, slow = copied(state), state["sigma_delta"][at], [], []
    cells = scored(case, state)._replace(mean=mu)
    for index in range(6000):
        run(case.sampler.draw_unit_covariances, moved, Sweep(1, 0, index), cells)
        fast.append(moved["sigma_delta"][at].copy())
        full = rng.multivariate_normal(np.zeros(n), sigma, len(residuals), method="cholesky")
        masked = np.where(gaps[:, :, None] | gaps[:, None, :], np.eye(n), sigma)
        full += np.linalg.solve(masked, np.nan_to_num(residuals - full)[..., None])[..., 0] @ sigma
        sigma = stats.invwishart.rvs(df + len(full), scale + full.T @ full, random_state=rng)
        slow.append(sigma)
    cuts = np.quantile(fast + slow, [0.2, 0.5, 0.8], axis=0)[:, None]
    a, b = ((np.array(draws) < cuts).reshape(3, 40, -1, n, n).mean(2) for draws in (fast, slow))
    assert (np.abs(a.mean(1) - b.mean(1)) / np.sqrt((a.var(1, ddof=1) + b.var(1, ddof=1)) / 40)).max() < LIMIT


@pytest.mark.parametrize(("power", "centre"), [(0.3, 0.0), (1.5, 2.0), (40.0, -60.0), (5000.0, 3.0), (2.0, 1e-9)])
def test_the_modified_half_normal(power, centre):
    rng = stream(1, 0)
    draws = np.array([tilted_normal(rng, power, centre) for _ in range(20_000)])
    grid = np.linspace(1e-9, 1.5 * draws.max(), 200_000)
    assert_follows(draws, grid, power * np.log(grid) - (grid - centre) ** 2 / 2)


def test_rho_has_its_marginal_with_the_scale_integrated_out(fitted):
    case, rng, rho, draws = fitted[0], stream(2, 0), 0.0, []
    for _ in range(40_000):
        rho, _ = draw_rho(rng, rho, case.priors.rho_eta, case.sampler.log_determinants, 3, 25.0, 30.0, 14.0)
        draws.append(rho)
    grid = np.linspace(*case.priors.rho_eta, 2000)
    determinants = np.linalg.slogdet(case.d - grid[:, None, None] * case.w)[1]
    assert_follows(draws[::10], grid, 1.5 * determinants - 12.5 * np.log(30 - 14 * grid))


def test_a_factor_with_no_likelihood_follows_its_inverse_wishart_prior():
    rng, factor, scale, draws = stream(3, 0), np.eye(3), np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 1]]), []
    for _ in range(20_000):
        inverse = np.linalg.inv(factor)
        draw_factor(rng, factor, 6.0, inverse @ scale @ inverse.T, np.zeros(6), np.zeros((6, 6)))
        draws.append(factor @ factor.T)
    exact = stats.invwishart.rvs(6, scale, size=20_000, random_state=1)
    for a, b in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(np.array(draws)[::5, a, b], exact[:, a, b]).pvalue > 1e-4
