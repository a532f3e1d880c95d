import numpy as np
from scipy.signal import lfilter

from raysampler.diagnostics.moments import Moments, screen
from tests.support.arviz import az


def moments_of(draws, pieces=1):
    moments = Moments.empty(draws.shape[1])
    for piece in np.array_split(draws, pieces):
        moments.add(piece)
    return moments


def autoregressions(length, memory=0.8):
    return lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, length, 200)), axis=1) + 1e6


def test_grouping_changes_no_bit_and_size_is_flat():
    draws = autoregressions(1000)[0]
    np.testing.assert_array_equal(moments_of(draws).sums, moments_of(draws, 77).sums)
    assert moments_of(draws).sums.shape == moments_of(draws[:5]).sums.shape


def test_split_rhat_equals_arviz():
    draws = autoregressions(448)
    rhat, _ = screen([moments_of(chain).digest() for chain in draws], 448)
    np.testing.assert_allclose(rhat[:5], [az.rhat(draws[:, :, i], method="split") for i in range(5)], rtol=1e-9)


def test_ess_is_near_the_true_value():
    _, ess = screen([moments_of(chain).digest() for chain in autoregressions(8192)], 8192)
    assert abs(np.mean(4 * 8192 / 9 / ess) - 1) < 4 * np.sqrt(2 / 63 / 200)
