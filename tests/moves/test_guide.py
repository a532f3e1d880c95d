"""The example in docs/moves.md, as it is printed."""

import re

import numpy as np
from scipy import stats

from raysampler.contract.model import Sweep
from raysampler.moves.car import draw_car
from raysampler.spatial.graph import Graph
from tests.support.processes import REPOSITORY


def test_the_example_keeps_the_joint_distribution_on_any_number_of_threads():
    names = {"__name__": "guide"}
    exec(re.search(r"```python\n(.*?)```", (REPOSITORY / "docs" / "moves.md").read_text(), re.S)[1], names)
    rng, graph = np.random.default_rng(0), Graph.from_links(map(str, range(64)), np.arange(63), np.arange(1, 64))
    model, after = names["Smoother"](graph, np.empty(64), np.full(64, 2.0)), []
    for index in range(400):
        rho, weight = rng.random(), rng.gamma(3, 1 / 2)
        x = draw_car(rng, graph, rho, 1)[0] / weight**0.5
        model.y = rng.normal(x, 0.5**0.5)
        alone, shared = ({"x": x.copy(), "rho": rho, "weight": weight} for _ in range(2))
        model.sweep(alone, sweep := Sweep(0, 0, index))
        model.sweep(shared, Sweep(0, 0, index, threads=2))
        np.testing.assert_equal(alone, shared)
        assert (alone["x"] != x).all()
        after.append((alone["rho"], alone["weight"], 2 * ((model.y - alone["x"]) ** 2).sum()))
    assert list(sweep.meter.totals()) == ["field", "rho and weight"]
    for values, prior in zip(np.transpose(after), (stats.uniform, stats.gamma(3, 0, 0.5), stats.chi2(64)), strict=True):
        assert stats.kstest(values, prior.cdf).pvalue > 1e-4
