"""Commands whose output goes nowhere, or whose machine runs short."""

import os
import shlex
import subprocess
import sys

import pytest

import raysampler as rs
from tests.support.processes import COMMAND, environment, raysampler

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and ulimit -v")

RUN_FILE = """
[model]
kind = "tests.support.toys:Autoregression"
[sampling]
chains = 2
warmup = 10
draws = 30
"""
GUARDED = """
import errno, os
from raysampler.cli.process import guarded
with guarded():
    {}
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE)
    return [*COMMAND, "run", str(tmp_path / "run.toml")]


def shell(line, command, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    script = line.format(shlex.join(command))
    return subprocess.run(["bash", "-c", script], env=environment(), text=True, timeout=300, **streams)


def draws(folder):
    return rs.open_run(folder / "run.zarr").posterior.sizes["draw"]


def test_a_run_outlives_its_reader(run, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = shell("{} --no-ray", run, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and draws(tmp_path) == 30


def test_a_run_outlives_a_full_log(run, tmp_path):
    shell("{} --no-ray >/dev/full 2>&1", run)
    assert draws(tmp_path) == 30


def test_results_that_could_not_be_written_are_an_error():
    done = shell("{} --version >/dev/full", COMMAND)
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1 and "No space left on device" in done.stderr


def test_no_file_takes_the_place_of_a_closed_stream(tmp_path):
    body = f"file = open({str(tmp_path / 'draws')!r}, 'w'); os.write(1, b'noise'); os.write(2, b'noise'); print('x')"
    assert shell("{} >&- 2>&-", [sys.executable, "-c", GUARDED.format(body)]).returncode == 0
    assert (tmp_path / "draws").read_text() == ""


@pytest.mark.parametrize(
    ("line", "body", "message"),
    [
        ("{}", "raise OSError(errno.ENOSPC, 'No space', 'out.csv')", "Error: out.csv: No space. Free some space"),
        ("ulimit -v 2000000; {}", "bytearray(3 * 10**9)", "Error: Out of memory. `ulimit -v` allows a process 2.0 GB"),
        ("ulimit -v 400000; {}", "pass", "Error: `ulimit -v` allows a process 0.4 GB"),
    ],
)
def test_a_fault_of_the_machine_gets_one_message(line, body, message):
    done = shell(line, [sys.executable, "-c", GUARDED.format(body)])
    assert done.returncode == 1 and done.stderr.splitlines()[-1].startswith(message)
    assert "Traceback" not in done.stderr


def test_help_and_usage_errors_pass_through():
    """Both crash with some releases of typer, which `make lowest` must notice."""
    assert "--store" in raysampler("run", "--help").stdout
    assert "Missing argument" in raysampler("run", expect=2).stderr


def test_a_bug_keeps_its_traceback():
    assert "Traceback" in shell("{}", [sys.executable, "-c", GUARDED.format("raise RuntimeError('bug')")]).stderr


def test_a_limit_too_low_for_ray_is_explained_and_the_cure_works(run, tmp_path):
    refused = shell("ulimit -v 2000000; {}", run)
    assert refused.returncode == 2 and "--no-ray" in refused.stderr and not (tmp_path / "run.zarr").exists()
    assert shell("ulimit -v 2000000; {} --no-ray", run).returncode == 0 and draws(tmp_path) == 30
