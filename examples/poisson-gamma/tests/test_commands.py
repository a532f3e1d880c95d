"""The installed package, through raysampler's own command line."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import raysampler as rs

LOCAL_CLUSTER = Path(__file__).parents[3] / "deploy" / "local_cluster.sh"


def command(folder, line, env=None):
    arguments = [sys.executable, "-m", "raysampler", *line.split()]
    done = subprocess.run(arguments, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@contextmanager
def cluster(home):
    """A head and one worker on loopback. Gives their address, and the environment that may join them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = os.environ | {
        "HOME": str(home),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with subprocess.Popen([LOCAL_CLUSTER, "1", "2", str(port)], env=env, stdout=subprocess.PIPE, text=True) as nodes:
        try:
            assert any(line.startswith("Ready") for line in nodes.stdout)
            yield f"127.0.0.1:{port}", env
        finally:
            nodes.terminate()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "demo"
    command(folder.parent, "init poisson-gamma demo")
    return folder


@pytest.fixture(scope="module")
def store(folder):
    command(folder, "run run.toml --store whole.zarr --no-ray --chains 2 --draws 60")
    return folder / "whole.zarr"


def test_check_describes_the_data(folder):
    cases = pd.read_csv(folder / "areas.csv")["cases"].sum()
    assert f"{cases} cases in 80 of 80 areas" in command(folder, "check run.toml")


def test_a_cluster_run_resumes_to_the_draws_of_an_unbroken_one(folder, store, tmp_path):
    with cluster(tmp_path) as (address, env):
        command(folder, f"run run.toml --store parts.zarr --address {address} --chains 2 --draws 25", env)
    command(folder, "resume parts.zarr --no-ray --draws 60")
    parts, whole = (rs.open_run(path)["posterior"].to_dataset() for path in (folder / "parts.zarr", store))
    assert parts["risk"].shape == (2, 60, 80)
    xr.testing.assert_equal(parts, whole)


def test_the_report_has_a_map(folder, store):
    command(folder, f"report {store.name} -o report.html --outlines areas.geojson")
    assert "At 0 the risk is as expected" in (folder / "report.html").read_text()


def test_the_table_finds_the_peak_and_the_trough(store):
    risks = rs.table(store, "risks")
    assert risks.loc["C2", "upper"] < 1 < risks.loc["F7", "lower"]


def test_validation_beats_the_overall_rate(folder):
    command(folder, "validate run.toml --no-ray --folds 4 --share 0.25 --chains 2 --draws 50 --predictions out.csv")
    rows = pd.read_csv(folder / "out.csv")
    assert len(rows) == 80
    errors = rows[["predicted", "baseline"]].sub(rows["actual"], axis=0).pow(2).mean()
    assert errors["predicted"] < errors["baseline"]


def test_calibration_gives_uniform_ranks(folder):
    command(folder, "study calibrate.toml --no-ray -o calibration")
    table = pd.read_csv(folder / "calibration" / "table.csv")
    assert {"risk", "level", "shape"} <= set(table["variable"])
    assert table["uniform"].all()
