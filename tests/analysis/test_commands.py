"""The commands on small simulated data of every built-in model, and the same answers on Ray."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from raysampler.analysis.studies.calibration import rank_cases
from raysampler.analysis.summary import summary
from raysampler.analysis.validation import validate
from raysampler.engine.api import sample
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError
from raysampler.models.registry import KINDS, model_class
from raysampler.store.reading import open_run
from tests.analysis.toy import toy
from tests.support.processes import started

BRIEF = ("--chains", 2, "--warmup", 30, "--draws", 20, "--thin", 1, "--no-ray")


@pytest.fixture(params=KINDS)
def run_file(request, tmp_path, command):
    sizes = [word for name, size in SIZES[request.param].items() for word in (f"--{name}", size)]
    command("simulate", request.param, tmp_path / "data", *sizes)
    return tmp_path / "data" / "run.toml"


DERIVED = {"areal": ["area_mean"], "barcast": ["regional_mean"], "polls": ["national_support"]}
SIZES = {
    "areal": {"areas": 9, "steps": 3, "regions": 2, "units": 200},
    "barcast": {"sites": 4, "proxies": 4, "years": 30},
    "polls": {"units": 5, "days": 20, "polls": 80},
    "rollcall": {"seats": 12, "rollcalls": 20, "years": 2},
}


def test_a_store_is_summarised_checked_and_exported(run_file, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("run", run_file, "--store", "run.zarr", *BRIEF)
    posterior = open_run("run.zarr")["posterior"].to_dataset().compute()
    shown = command("summary", "run.zarr", "--csv", "all.csv", "--rows", 30)
    assert "Not converged" in shown and "resume run.zarr" in shown and len(shown.splitlines()) < 80

    means = np.concatenate(
        [posterior[name].astype(float).mean(("chain", "draw")).values.ravel() for name in sorted(posterior)]
    )
    command("export", "run.zarr")
    command("export", "run.zarr", "--format", "parquet")
    for table in (pd.read_csv("all.csv"), pd.read_csv("run-estimates.csv"), pd.read_parquet("run-estimates.parquet")):
        np.testing.assert_allclose(table["mean"], means, atol=1e-12)
    command("export", "run.zarr", "--format", "netcdf")
    xr.testing.assert_equal(xr.load_dataset("run-draws.nc", group="posterior", engine="h5netcdf"), posterior)

    for name in DERIVED.get(open_run("run.zarr").attrs["kind"], ()):
        command("export", "run.zarr", "-v", name, "-o", "derived.nc")
        command("export", "run.zarr", "-v", name, "-o", "derived.csv")
        draws = xr.load_dataset("derived.nc", group="posterior", engine="h5netcdf")[name]
        np.testing.assert_allclose(pd.read_csv("derived.csv")["mean"], draws.mean(("chain", "draw")).values.ravel())

    for which in ("prior", "posterior"):
        command("summary", "run.zarr", "--predictive", which, "--csv", "check.csv")
        assert pd.read_csv("check.csv").drop(columns="group").notna().all(axis=None)


def test_validation_scores_the_model_beside_a_baseline(run_file, tmp_path, command):
    scores, predictions = tmp_path / "scores.csv", tmp_path / "predictions.csv"
    command("validate", run_file, "--folds", 2, "--csv", scores, "--predictions", predictions, *BRIEF)
    scores, predictions = pd.read_csv(scores), pd.read_csv(predictions)
    assert {"model", "baseline"} <= set(scores["method"]) and scores.notna().all(axis=None)
    assert scores.loc[scores["method"].isin(["model", "model only"]), "n"].sum() == len(predictions)


def test_area_means_are_more_precise_than_direct_estimates():
    areal = model_class("areal")
    model = areal.from_inputs(areal.simulate(np.random.default_rng(0), **areal.sizes | SIZES["areal"]).inputs)
    result = validate(model, folds=1, chains=1, warmup=100, draws=200, ray=False)
    assert list(result.precision.index) == list(result.scores.index.unique("group"))
    assert (result.precision["gain"] > 1).all() and (result.precision["n"] <= 27).all()


@pytest.mark.parametrize("kind", KINDS)
def test_each_model_offers_a_calibration_case(kind):
    (case,) = rank_cases(model_class(kind), Sampling(chains=1, warmup=10, draws=10), range(1))
    assert len(case) > 1 and all(0 < rank < 1 for variable in case.values() for rank in variable["ranks"])


def test_a_lost_chunk_is_reported(tmp_path):
    sample(toy(), tmp_path / "run", warmup=0, draws=10, ray=False, progress=False)
    (tmp_path / "run/posterior/level/c/1/0/0").unlink()
    with pytest.raises(InputError, match="damaged"):
        summary(tmp_path / "run")


ON_RAY = """
import sys
import pandas as pd
from raysampler.analysis.summary import summary
from raysampler.analysis.validation import validate
from raysampler.engine.api import sample
from raysampler.engine.cluster import connect
from tests.analysis.toy import toy

run = sample(toy(sites=50), sys.argv[1], warmup=0, draws=100, ray=False, progress=False)
local = validate(toy(), folds=3, warmup=0, draws=50, ray=False)
with connect(None):
    pd.testing.assert_frame_equal(summary(run, address="auto"), summary(run), check_exact=True)
    remote = validate(toy(), folds=3, warmup=0, draws=50)
pd.testing.assert_frame_equal(remote.predictions, local.predictions, check_exact=True)
"""


def test_ray_gives_the_same_tables(tmp_path):
    with started([sys.executable, "-c", ON_RAY, tmp_path / "run.zarr"]) as process:
        assert process.wait(600) == 0
