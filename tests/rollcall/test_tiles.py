"""The pass over the votes against a dense float64 twin on the same random streams, and against the joint density."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

from raysampler.contract.model import Sweep
from raysampler.models.rollcall import sweep as sweep_module
from raysampler.models.rollcall.data import design as design_module
from raysampler.models.rollcall.data.design import Design, Votes
from raysampler.models.rollcall.kernels.blocs import Direction, shift
from raysampler.models.rollcall.kernels.probit import draw_block_utilities
from raysampler.models.rollcall.kernels.probit import draw_utilities as fill_utilities
from raysampler.models.rollcall.priors.independent import Independent
from raysampler.models.rollcall.settings import Priors
from raysampler.models.rollcall.sweep import Sampler
from raysampler.moves.relaxation import MOST_REFLECTION
from raysampler.numerics.distributions import gamma, normal_between
from raysampler.numerics.simd import seed_generators
from raysampler.numerics.streams import exponential, normal, stream, uniform
from raysampler.testing import LIMIT
from tests.rollcall import dense, small

PI, SLAB, FRESH = 0.4, 0.5, (1 - MOST_REFLECTION**2) ** 0.5
CLOSE = {"rel": 1e-3, "abs": 1e-3}  # float32 against float64


def dense_shifts(rng, y, bloc, signs, z, x, alpha):
    """Along each bloc's ridge regression on y, with an intercept if alpha is in the slab."""
    size = len(x) + (alpha != 0)
    design, values = np.column_stack([y, np.ones(len(y))])[:, :size], np.append(x, alpha)[:size]
    ridge, prior = (np.diag(np.append(np.ones(len(x)), last)[:size]) for last in (0.1, SLAB))
    for side in (0, 1) if size else ():
        line = np.linalg.solve(design.T @ design + ridge, design.T @ (bloc == side))
        slopes, precision = design @ line, line @ prior @ line
        if precision > 1e-12:
            low = max(-z[signs * slopes > 0] / slopes[signs * slopes > 0], default=-np.inf)
            high = min(-z[signs * slopes < 0] / slopes[signs * slopes < 0], default=np.inf)
            mean, sd = -(values @ prior @ line) / precision, precision**-0.5
            step = mean + sd * normal_between(rng, max(low - mean, -1e30) / sd, min(high - mean, 1e30) / sd)
            values, z = values + step * line, z + step * slopes
    return z, values[: len(x)], values[-1] if alpha else 0.0


def dense_rollcall(rng, y, beta, z, x, alpha):
    """The scale of (z, alpha) and then alpha, with x integrated out; then x."""
    covariance, precision = np.eye(len(y)) + y @ y.T, np.eye(len(x)) + y.T @ y
    inverse, deviation = np.linalg.inv(covariance), x - np.linalg.solve(precision, y.T @ (z - beta - alpha))
    energy = (z - alpha) @ inverse @ (z - alpha) + SLAB * alpha**2
    scale = np.sqrt(2 * gamma(rng, (len(y) + (alpha != 0)) / 2) / energy)
    if (scale - 1) * (z - alpha) @ inverse @ beta > -exponential(rng):
        z, alpha = scale * z, scale * alpha
    spike, slab = (stats.multivariate_normal.logpdf(z, beta, covariance + extra) for extra in (0, 1 / SLAB))
    if uniform(rng) > expit(slab - spike + np.log((1 - PI) / PI)):
        alpha = 0.0
    else:
        variance = 1 / (inverse.sum() + SLAB)
        mean, noise = variance * (inverse @ (z - beta)).sum(), variance**0.5 * normal(rng)
        alpha = mean - MOST_REFLECTION * (alpha - mean) + FRESH * noise if alpha else mean + noise
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, np.array([normal(rng) for _ in x]))
    return z, np.linalg.solve(precision, y.T @ (z - beta - alpha)) - MOST_REFLECTION * deviation + FRESH * noise, alpha


def dense_pass(design, sweep, y, beta, bloc, x, alpha):
    """Updates x and alpha, and returns each member's precision and gradient in (y, beta)."""
    votes, z = design.votes, np.full((len(x), len(y)), np.nan)
    for tile, (who, rows, cells) in enumerate(votes.tile_slices):
        signs, rng = votes.signs[cells], stream(sweep.key("tiles"), tile)
        drawn = (x[rows] @ y[who].T + alpha[rows, None] + beta[who]).astype(np.float32)
        fill_utilities(rng, seed_generators(rng), signs, drawn.reshape(-1))
        z[rows, who] = drawn
        for j, row in enumerate(signs.reshape(drawn.shape), rows.start):
            z[j, who], x[j], alpha[j] = dense_shifts(rng, y[who], bloc[who], row, z[j, who], x[j], alpha[j])
        for j in range(rows.start, rows.stop):
            z[j, who], x[j], alpha[j] = dense_rollcall(rng, y[who], beta[who], z[j, who], x[j], alpha[j])
    grams, scores, apart = [], [], design.apart.member.tolist()
    for i in range(len(y)):
        rows = np.flatnonzero(votes.rollcall_year == votes.member_year[i])
        if i in apart:
            signs = votes.signs[votes.cell(i, rows)]
            rows = rows[signs != 0]
            drawn = (x[rows] @ y[i] + alpha[rows] + beta[i]).astype(np.float32)
            draw_block_utilities(sweep.key("apart"), apart.index(i), signs[signs != 0], drawn)
            z[rows, i] = drawn
        evidence = x[rows] * (np.arange(x.shape[1]) <= design.positive[i] if design.positive[i] >= 0 else 1)
        regressors = np.column_stack([evidence, np.ones(len(rows))])
        grams.append(regressors.T @ regressors)
        scores.append(regressors.T @ (z[rows, i] - x[rows] @ y[i] - alpha[rows] - beta[i]))
    return np.array(grams), np.array(scores)


@pytest.mark.parametrize(
    "identify, on", [("align", [1, 1, 1]), ("align", [1, 0, 1]), ("align", [0, 0, 0]), ("triangular", [1, 0, 1])]
)
def test_tiles_and_evidence_match_their_dense_twin(identify, on, monkeypatch):
    monkeypatch.setattr(design_module, "_TILE_CELLS", 1)
    monkeypatch.setattr(design_module, "_LEAST_TILE_ROWS", 4)
    model = small.model("independent", votes=small.votes(rollcalls=11), features=3, identify=identify)
    sampler, design, rng, sweep = model._sampler, model._design, np.random.default_rng(0), Sweep(1, 0, 1)
    assert len(design.votes.tile_slices) == 9 and 5 in design.apart.member
    state = sampler.draw_prior(rng) | {"pi_alpha": np.array(PI), "lambda_alpha": np.array(SLAB)}
    state |= {"b": np.array(on, bool), "y": rng.standard_normal(state["y"].shape)}
    for name in ("alpha", "beta"):
        state[name] = rng.standard_normal(len(state[name])) * (np.arange(len(state[name])) % 3 > 0)
    live = np.flatnonzero(state["b"] | design.triangular)
    y, x, alpha = sampler.loadings(state)[:, live].astype(float), state["x"][:, live].astype(float), state["alpha"] + 0
    gram, score = dense_pass(design, sweep, y, state["beta"], state["bloc"], x, alpha)
    counts = np.append(state["b"][live], True)

    evidence = sampler.collect_evidence(state, *sampler.draw_rollcalls(state, sweep), sweep)
    assert state["x"][:, live] == pytest.approx(x, **CLOSE)
    assert state["alpha"] == pytest.approx(alpha, **CLOSE)
    assert evidence.gram[evidence.group] == pytest.approx(gram * np.outer(counts, counts), **CLOSE)
    assert evidence.score == pytest.approx(score * counts, **CLOSE)


@pytest.mark.parametrize("signs, low, high", [([1, -1, 1, 0], -0.5, 1.5), ([1, 0, 0, 0], -0.5, np.inf)])
def test_a_shift_draws_the_prior_cut_to_the_votes_signs(signs, low, high):
    """The third vote does not move, and the missing ones must not bound the step."""
    start, line, z, slopes = np.array([[0.5, -1, 1, 2], [1, 0.5, 0, -0.5], [1, -1.5, 0.1, 0.01], [2, 1, 0, -1]], "f4")
    rng, signs, steps = stream(3, 0), np.array(signs, np.int8), []
    reciprocals = np.array([0.5, 1, np.inf, -1], np.float32)
    for _ in range(5000):
        row, moved = start.copy(), z.copy()
        shift(rng, row, Direction(line, slopes, reciprocals), SLAB, signs, moved)
        steps.append(row[0] - start[0])
    assert row == pytest.approx(start + steps[-1] * line, abs=1e-5)
    assert moved == pytest.approx(z + steps[-1] * slopes, abs=1e-5)
    precision = 1 + 0.25 + SLAB * 0.25
    mean, sd = -(0.5 - 0.5 - SLAB) / precision, precision**-0.5
    exact = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    assert stats.kstest(steps, exact.cdf).pvalue > 2 * ndtr(-LIMIT)


def drift(rollcalls=40_000, members=12):
    """Given the members, roll calls are independent chains: a Geweke test of one pass with very many of them."""
    rng = np.random.default_rng(0)
    votes = Votes(np.array([0, members]), np.array([0, rollcalls]), np.ones(rollcalls * members, np.int8))
    sampler = Sampler(Independent(Design(votes, np.array([2001]), np.zeros((members, 0)), 2, False, Priors())))
    state = sampler.draw_prior(rng) | {"b": np.ones(2, bool), "pi_alpha": np.array(PI), "lambda_alpha": np.array(SLAB)}
    state["y"] = rng.normal(0, 0.5, (members, 2)) + np.outer(2 * state["bloc"] - 1, [2, 0])
    state["beta"] = rng.normal(0, 0.7, members)
    state["alpha"] = rng.normal(0, SLAB**-0.5, rollcalls) * (rng.random(rollcalls) > PI)

    def means():
        return state["x"] @ state["y"].T + state["alpha"][:, None] + state["beta"]

    def statistics():
        x, alpha, margins = state["x"], state["alpha"], signs * means()
        return np.column_stack([x, x**2, x[:, 0] * alpha, alpha, alpha**2, alpha == 0, margins, margins < 0])

    signs = np.sign(means() + rng.standard_normal((rollcalls, members))) * (rng.random((rollcalls, members)) > 0.1)
    votes.signs[:], before = signs.ravel(), statistics()
    for index in range(1, 9):
        sampler.draw_rollcalls(state, Sweep(0, 0, index))
    after = statistics()
    assert np.corrcoef(before[:, 1], after[:, 1])[0, 1] < 0.9
    return dense.errors_from(after - before, 0).max()


def test_party_line_roll_calls_keep_the_joint_distribution():
    assert drift() < LIMIT


def test_a_pass_with_the_slab_a_tenth_out_does_not(monkeypatch):
    right = sweep_module.SpikeSlab
    monkeypatch.setattr(sweep_module, "SpikeSlab", lambda odds, precision: right(odds, 1.1 * precision))
    assert drift() > LIMIT
