import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from raysampler.cli.main import app


@pytest.fixture
def run():
    """A run in memory, chunked as a store is, with awkward labels."""
    rng = np.random.default_rng(0)
    posterior = xr.Dataset(
        {
            "mu": (("chain", "draw", "time", "area"), rng.normal(np.arange(12).reshape(3, 4), size=(4, 400, 3, 4))),
            "tau": (("chain", "draw"), rng.gamma(2, size=(4, 400)).astype(np.float32)),
            "on": (("chain", "draw", "area"), rng.random((4, 400, 4)) < 0.5),
            "sign": (("chain", "draw"), rng.normal(size=(4, 400)) + [[9], [-9], [9], [9]], {"identified": 0}),
        },
        {
            "chain": np.arange(4),
            "draw": np.arange(400),
            "time": np.arange("2008-11-02", "2008-11-05", dtype="datetime64[D]").astype("datetime64[ns]"),
            "area": ["01001", "=1+1", "<script>", "Doña Ana, NM"],
            "year": ("area", [2001, 2002, 2003, 2004]),
        },
    )
    stats = xr.Dataset({"log_density": (("chain", "draw"), rng.normal(size=(4, 400)))})
    return xr.DataTree.from_dict(
        {"posterior": posterior.chunk(chain=1, draw=150, time=2, area=3), "sample_stats": stats}
    )


@pytest.fixture
def command():
    """Runs a command in this process, and gives what it printed."""

    def invoke(*words):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return invoke
