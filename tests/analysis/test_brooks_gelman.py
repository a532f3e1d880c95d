import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from raysampler.analysis.brooks_gelman import brooks_gelman
from raysampler.diagnostics.scale_reduction import multivariate_scale_reduction, scale_reduction
from raysampler.errors import InputError

# Made by scripts/make_coda_reference.py.
CODA = json.loads(Path(__file__).with_name("coda_reference.json").read_text())
DRAWS = np.array(CODA["draws"])
RUN = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw", "k"), DRAWS)}).chunk(chain=1, k=3)})


@pytest.mark.parametrize("prefix", ["", "halved_"])
def test_factors_match_coda(prefix):
    ours = brooks_gelman(RUN, discard_half=bool(prefix))
    for name, theirs in (("psrf", "psrf"), ("upper", "upper"), ("multivariate_coda", "mpsrf")):
        np.testing.assert_allclose(ours[name].values.ravel(), CODA[prefix + theirs], rtol=1e-9)


def test_the_curve_matches_codas_plot():
    ours = brooks_gelman(RUN, lengths=CODA["lengths"], discard_half=True)
    np.testing.assert_allclose(ours["psrf"].values.ravel(), CODA["curve_psrf"], rtol=1e-9)
    np.testing.assert_allclose(ours["upper"].values.ravel(), CODA["curve_upper"], rtol=1e-9)
    assert brooks_gelman(RUN, lengths=4)["length"].values.tolist() == [30, 60, 90, 121]


def test_the_papers_multivariate_factor_is_that_of_the_worst_direction():
    chains, length, _ = DRAWS.shape
    within, between = np.mean([np.cov(chain.T) for chain in DRAWS], axis=0), np.cov(DRAWS.mean(axis=1).T)
    pooled = (1 - 1 / length) * within + (1 + 1 / chains) * between
    expected = np.sqrt(np.linalg.eigvals(np.linalg.solve(within, pooled)).real.max())
    assert multivariate_scale_reduction(DRAWS).paper == pytest.approx(expected)


def test_repeated_and_constant_parameters_change_nothing_but_stuck_ones_do():
    padded = np.concatenate([DRAWS, DRAWS[:, :, :2], np.full((3, 121, 1), 0.1)], axis=2)
    assert multivariate_scale_reduction(padded) == pytest.approx(multivariate_scale_reduction(DRAWS))
    assert np.isnan(scale_reduction(padded)[0][-1])
    padded[0, :, -1] = 0.2
    assert multivariate_scale_reduction(padded).paper == np.inf


def test_unidentified_variables_are_left_out_and_mistakes_named(run):
    result = brooks_gelman(run)
    assert "sign" not in result["parameter"] and result["multivariate"].item() < 1.05
    assert brooks_gelman(run, "sign")["psrf"].item() > 2
    with pytest.raises(InputError, match="two or more"):
        brooks_gelman(run.isel(chain=[0]))
    with pytest.raises(InputError, match="400 draws"):
        brooks_gelman(run, lengths=[100, 500])
