"""The banded precision against a dense one, and Hamiltonian steps against a known density."""

import numpy as np
import pytest
from scipy import linalg, stats

from raysampler.moves.banded import BlockBand
from raysampler.moves.hamiltonian import hamiltonian_step


def test_the_band_is_the_dense_precision():
    rng, order = np.random.default_rng(0), np.array([2, 0, 3, 1])
    roots, links = rng.normal(size=(4, 3, 3)), rng.normal(size=(4, 3))
    blocks = roots @ roots.mT + 4 * np.eye(3)
    dense = linalg.block_diag(*blocks).reshape(4, 3, 4, 3)
    for before, row in zip(order, order[1:], strict=False):
        dense[row, :, before] = dense[before, :, row] = np.diag(links[row])
    band, dense, gradient = BlockBand(blocks, links, order), dense.reshape(12, 12), rng.normal(size=(4, 3))
    assert band.colour(band.whiten(gradient)).ravel() == pytest.approx(np.linalg.solve(dense, gradient.ravel()))
    assert 2 * band.half_log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])


def after_steps(slope=1.0, weight=1.0):
    """Pairs of logs of Gamma(2) draws, under a poor metric. Returns the p-value of their fit, and the share moved."""
    rng, rows = np.random.default_rng(0), 4000
    values = np.log(rng.gamma(2, size=(rows, 1)))
    start, metric = values.copy(), BlockBand(np.full((rows, 1, 1), 1.5))

    def density(change, _):
        moved = (values + change).clip(max=50)
        return weight * (2 * moved - np.exp(moved))[:, 0], slope * (2 - np.exp(moved))

    for _ in range(10):
        values += hamiltonian_step(rng, density, metric, np.arange(rows) // 2)[0]
    return stats.kstest(np.exp(values[:, 0]), stats.gamma(2).cdf).pvalue, (values != start).mean()


@pytest.mark.parametrize("slope", [1.0, 0.6])
def test_steps_keep_the_density_even_with_a_wrong_gradient(slope):
    fit, moved = after_steps(slope)
    assert fit > 1e-4 and moved > 0.95


def test_steps_under_a_wrong_density_do_not():
    assert after_steps(weight=0.6)[0] < 1e-4
