"""The command line as a user meets it."""

import signal
import subprocess
import sys

import pytest
import xarray as xr
from typer.testing import CliRunner

from raysampler.cli.main import app
from raysampler.engine.progress import Progress
from raysampler.engine.runfile import read_run_file
from raysampler.errors import InputError
from raysampler.models.registry import KINDS
from raysampler.store.objects import Folder
from tests.support.processes import COMMAND, environment, raysampler, started, wait_for

SHORT = ["--no-ray", "--chains=2", "--warmup=20", "--draws=20", "--thin=1"]


def call(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def modules_loaded_by(*arguments):
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules)); import raysampler.__main__"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return set(subprocess.run(command, env=environment(), capture_output=True, text=True, check=True).stdout.split())


def test_help_and_check_load_no_more_than_they_need(tmp_path):
    assert not modules_loaded_by("--help") & {"numpy", "pandas", "ray", "numba"}
    call("init", "areal", tmp_path)
    loaded = modules_loaded_by("check", tmp_path / "run.toml")
    assert "pandas" in loaded and "ray" not in loaded


@pytest.mark.parametrize("source", ["init", "simulate"])
@pytest.mark.parametrize("kind", KINDS)
def test_from_a_run_file_to_a_summary(kind, source, tmp_path):
    store = tmp_path / "run.zarr"
    call(source, kind, tmp_path)
    assert "Memory" in call("check", tmp_path / "run.toml") and not store.exists()
    assert "Not converged" in call("run", tmp_path / "run.toml", *SHORT)
    for data in tmp_path.glob("*.*"):
        if data.is_file() and data.suffix != ".nc":
            data.unlink()  # the store alone must do
    call("resume", store, "--draws=25", "--no-ray")
    assert "finished, 25 draws" in call("status", store)
    assert "r_hat" in call("summary", store)
    posterior = xr.open_datatree(store, engine="zarr")["posterior"]
    if source == "simulate":
        assert set(xr.load_dataset(tmp_path / "truth.nc")) & set(posterior)


def test_sizes_are_options(tmp_path):
    assert "--areas 12 --steps 3" in call("simulate", "areal", tmp_path, "--areas", "12", "--steps=3", "--units", "90")
    with pytest.raises(InputError, match="--sites is not an option of `simulate areal`"):
        call("simulate", "areal", tmp_path / "other", "--sites", "12")
    with pytest.raises(InputError, match="already exists"):
        call("simulate", "areal", tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("outcomes", "outcoms", "run.toml: Unknown key 'outcoms' in .model.. Did you mean 'outcomes'"),
        ("[sampling]", "[samplin]", "Did you mean 'sampling'"),
        ('kind = "areal"', 'kind = "arial"', "Did you mean 'areal'"),
        ('kind = "areal"', "", "'kind' is missing"),
        ('kind = "areal"', "kind = areal", "not valid TOML.*line 2"),
        ("thin = 5", "thin = 0.5", "sampling.thin is 0.5"),
    ],
)
def test_a_bad_run_file_names_its_key(tmp_path, old, new, message):
    call("simulate", "areal", tmp_path)
    (tmp_path / "run.toml").write_text((tmp_path / "run.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_run_file(tmp_path / "run.toml")


def test_bad_input_exits_2_with_one_message_and_no_store(tmp_path):
    call("simulate", "areal", tmp_path)
    (tmp_path / "observations.csv").write_text("nothing,useful\n1,2\n")
    done = raysampler("run", tmp_path / "run.toml", expect=2)
    assert done.stderr.count("\n") == 1 and "observations.csv" in done.stderr
    assert not (tmp_path / "run.zarr").exists()


def test_sigterm_exits_130_and_status_reads_a_live_run(tmp_path):
    call("simulate", "areal", tmp_path)
    store = tmp_path / "run.zarr"
    command = [*COMMAND, "run", tmp_path / "run.toml", "--no-ray", "--warmup=1000000000"]
    with started(command, stderr=subprocess.PIPE) as process:
        wait_for(lambda: any(chain.sweeps for chain in Progress.read(Folder(store)).chains))
        assert "chain 0: warm-up" in call("status", store)
        process.send_signal(signal.SIGTERM)
        assert f"raysampler resume {store}" in process.communicate(timeout=200)[1]
        assert process.returncode == 130
    assert "interrupted" in call("status", store)
