import numpy as np
import pytest

from raysampler.numerics.combination import subtract_rows


@pytest.mark.parametrize("width", [1, 3, 4, 21, 48, 52, 135])
@pytest.mark.parametrize("first, stop", [(0, 9), (2, 7), (4, 4)])
def test_every_tile_size_matches_the_matrix_product(width, first, stop):
    rng = np.random.default_rng(0)
    matrix, weights, buffer = rng.normal(size=(9, width)), rng.normal(size=18)[::2], rng.normal(size=width + 2)
    expected = buffer - np.pad(weights[first:stop] @ matrix[first:stop], 1)
    subtract_rows(buffer[1:-1], weights, matrix, first, stop)
    assert buffer == pytest.approx(expected)
