"""Blocks, colours, the CAR determinant and CAR draws."""

import numpy as np
import pytest

from raysampler.models.areal.simulation import random_map
from raysampler.moves.car import draw_car
from raysampler.spatial import car
from raysampler.spatial.blocks import partition
from raysampler.spatial.graph import Graph


def broken_map(areas):
    """A map that has lost every link of a few areas, and all links across one line."""
    graph, table = random_map(np.random.default_rng(1), areas, 3)
    first, second = graph.pairs()
    west = table["lon"].to_numpy() < 3
    kept = (west[first] == west[second]) & (first > 2)
    return Graph.from_links(graph.ids, first[kept], second[kept]), table["region"].factorize()[0]


def test_blocks_are_compact_and_those_of_one_colour_never_touch():
    graph, region = broken_map(3000)
    blocks = partition(graph.matrix(), region, most=100)
    sizes = np.diff(blocks.start)
    assert sorted(blocks.order) == list(range(3000)) and sizes.max() <= 100 and len(sizes) <= 33
    block = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(blocks.order)]
    colour = np.searchsorted(blocks.colour_start, block, "right")
    first, second = graph.pairs()
    cut = block[first] != block[second]
    assert (colour[first] != colour[second])[cut].all()
    assert cut.mean() < 0.2 and colour.max() <= 7
    assert (block[first] != block[second])[region[first] != region[second]].all()


@pytest.mark.parametrize(("large", "tolerance"), [(20_000, 1e-6), (0, 1e-4)])
def test_the_determinant_table_matches_eigenvalues(monkeypatch, large, tolerance):
    monkeypatch.setattr(car, "_LARGE", large)
    graph, _ = broken_map(600)
    scale = np.maximum(graph.degree, 1) ** -0.5
    values = np.linalg.eigvalsh(scale[:, None] * graph.matrix().toarray() * scale)
    table = car.log_determinant_table(graph.matrix(), negative=True)
    for rho in [*np.linspace(-0.999, 0.999, 201), *(1 - np.logspace(-8, -2, 50))]:
        assert car.log_determinant(table, rho) == pytest.approx(np.log1p(-rho * values).sum(), abs=tolerance)
    assert car.log_determinant(table, 1 - 1e-10) == pytest.approx(np.log1p(-(1 - 1e-10) * values).sum(), abs=0.02)
    assert car.log_determinant(table, 1.0) == -np.inf


@pytest.mark.parametrize("rho", [-0.6, 0.9])
def test_car_draws_have_the_stated_precision(rho):
    graph, _ = broken_map(14)
    precision = np.diag(np.maximum(graph.degree, 1)) - rho * graph.matrix().toarray()
    white = draw_car(np.random.default_rng(1), graph, rho, 10_000) @ np.linalg.cholesky(precision)
    assert (np.abs(white.T @ white / 10_000 - np.eye(14)) / np.sqrt((1 + np.eye(14)) / 10_000)).max() < 4.5
