"""The vectorised truncated normal and the float32 functions under it, against SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri

from raysampler.models.rollcall.kernels.probit import draw_block_utilities, draw_utilities, log_probabilities
from raysampler.numerics import simd
from raysampler.numerics.streams import stream
from raysampler.testing import LIMIT

RARE = 2 * ndtr(-LIMIT)  # the p-value of LIMIT standard errors
MARGINS = [-40, -20, -8, -4.01, -3.99, -2, -0.5, 0, 1, 3, 4.8, 5.7, 10, 40]
EDGE = -ndtri(simd.QUANTILE_TAIL)


def utilities(means, signs, block=0):
    values = np.array(means, np.float32)
    draw_block_utilities(1, block, np.broadcast_to(signs, values.shape).astype(np.int8), values)
    return values.astype(float)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("margin", MARGINS)
def test_utilities_are_truncated_normal_from_the_centre_to_40_sd_out(margin, sign):
    drawn = sign * utilities(np.full(50_001, sign * margin), sign, block=2 * MARGINS.index(margin) + (sign > 0))
    exact = stats.truncnorm(-margin, np.inf, loc=margin)
    assert (drawn > 0).all() and np.isfinite(drawn).all()
    assert stats.kstest(drawn, exact.cdf).pvalue > RARE
    assert abs(drawn.mean() - exact.mean()) < LIMIT * stats.sem(drawn)


def test_votes_of_every_kind_side_by_side_are_right_and_independent():
    rng, size = np.random.default_rng(0), 400_000
    means, signs = rng.normal(0, 4, size).astype(np.float32).astype(float), rng.integers(-1, 2, size)
    scores = []
    for block in (0, 1):
        drawn = utilities(means, signs, block)
        cut = np.exp(log_ndtr(signs * (means - drawn)) - log_ndtr(signs * means))
        ranks = np.where(signs == 0, ndtr(drawn - means), cut)
        for sign in (-1, 0, 1):
            assert stats.kstest(ranks[signs == sign], "uniform").pvalue > RARE
        scores.append((ranks - 0.5) * 12**0.5)
    first, second = scores
    for products in (first * second, first[1:] * first[:-1], first[simd.GENERATORS :] * first[: -simd.GENERATORS]):
        assert abs(products.mean()) < LIMIT * stats.sem(products)


@pytest.mark.parametrize(
    "word, margin, low, high",
    [(0, 0.0, EDGE, np.inf), (0, -3.0, EDGE, np.inf), (2**32 - 1, 5.0, -5.0, -EDGE), (2**32 - 1, 9.0, -9.0, -EDGE)],
)
def test_the_tails_beyond_the_fitted_quantile_are_exact(word, margin, low, high):
    """Generators in this state give their least or greatest uniform, which is otherwise a chance in a million."""
    rng, values = stream(2, 0), np.full((40, simd.GENERATORS), margin, np.float32)
    for row in values:
        state = np.repeat(np.array([word, 0, 0, 0], np.uint32), simd.GENERATORS)
        draw_utilities(rng, state, np.ones(simd.GENERATORS, np.int8), row)
    assert stats.kstest(values.ravel() - margin, stats.truncnorm(low, high).cdf).pvalue > RARE


def test_log_probabilities_hold_far_into_the_tail():
    means = np.linspace(-45, 45, 3001, dtype=np.float32)
    signs, found = (np.arange(len(means)) % 3 - 1).astype(np.int8), np.empty_like(means)
    log_probabilities(signs, means, found)
    assert not found[signs == 0].any()
    assert found[signs != 0] == pytest.approx(log_ndtr(signs * means.astype(float))[signs != 0], rel=1e-5, abs=1e-6)


def quantile(p):
    return simd.normal_quantile(p, np.float32(simd.quantile_root(p)))


@pytest.mark.parametrize(
    "fast, exact, points",
    [
        (simd.log, np.log, np.geomspace(1e-30, 1e30, 1000)),
        (simd.exp_minus, lambda x: np.exp(-x), np.linspace(0, 60, 1000)),
        (simd.normal_cdf, ndtr, np.linspace(-4, 12, 1000)),
        (quantile, ndtri, ndtr(np.linspace(-EDGE, EDGE, 1000))),
    ],
)
def test_float32_functions_are_right_to_five_digits(fast, exact, points):
    points = points.astype(np.float32)
    assert [fast(x) for x in points] == pytest.approx(exact(points.astype(float)), rel=1e-5, abs=0)
