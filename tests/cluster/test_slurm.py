"""deploy/slurm.sh on a real Slurm of one node, in a network namespace with nothing but loopback.

It waits on Slurm's clock for a few minutes, so it runs only with RAYSAMPLER_TEST_SLURM=1. It needs root, and
Debian's slurmctld, slurmd and slurm-client.
"""

import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

import raysampler as rs
from tests.support.chains import assert_same_draws
from tests.support.processes import REPOSITORY, alive, environment, family, started, wait_for
from tests.support.toys import Autoregression

pytestmark = pytest.mark.skipif(not os.environ.get("RAYSAMPLER_TEST_SLURM"), reason="set RAYSAMPLER_TEST_SLURM=1")

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""
SETTINGS = {"chains": 2, "warmup": 10, "draws": 2000}
RUN_FILE = """
[model]
kind = "tests.support.toys:Autoregression"
pause = 0.025
[sampling]
chains = {chains}
warmup = {warmup}
draws = {draws}
"""


@pytest.fixture
def slurm(tmp_path):
    """Runs one of Slurm's commands, and gives its output."""
    configuration = tmp_path / "slurm.conf"
    configuration.write_text(CONFIGURATION.format(host=socket.gethostname().partition(".")[0], folder=tmp_path))
    (tmp_path / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, and unlike v2 it needs no systemd
    (tmp_path / "spool").mkdir()
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    variables = environment(
        SLURM_CONF=str(configuration),
        HOME=str(tmp_path),
        PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    )
    namespace = f"raysampler-{os.getpid()}-slurm"
    inside = ["ip", "netns", "exec", namespace]

    def call(*command):
        command = [*inside, *map(str, command)]
        return subprocess.run(command, env=variables, cwd=tmp_path, stdout=subprocess.PIPE, text=True).stdout.strip()

    with ExitStack() as stack:
        subprocess.run(["ip", "netns", "add", namespace], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", namespace])
        stack.callback(lambda: [process.kill() for process in processes_in(namespace)])
        call("ip", "link", "set", "lo", "up")
        call("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # or getaddrinfo takes IPv4 to be unconfigured
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(started([*inside, daemon, "-D"], env=variables))
        wait_for(lambda: call("sinfo", "--noheader", "--format=%T") == "idle", 60, pause=1)
        call.processes = lambda: processes_in(namespace)
        yield call


def processes_in(namespace):
    """Slurm's steps leave their daemon's family, but not its namespace."""
    pids = subprocess.run(["ip", "netns", "pids", namespace], capture_output=True, text=True).stdout.split()
    return alive([process for pid in pids for process in family(int(pid))[:1]])


def test_a_job_requeues_at_its_time_limit_and_ends_with_an_undisturbed_runs_draws(slurm, tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE.format(**SETTINGS))
    log, store = tmp_path / "job.log", tmp_path / "run.zarr"
    size = ["--nodes=1", "--cpus-per-task=2", "--mem=4000M", f"--output={log}"]
    job = slurm("sbatch", "--parsable", *size, REPOSITORY / "deploy/slurm.sh", "run.toml", store)

    def field(name):
        return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", job))[1]

    def ended():
        return field("JobState") not in ("PENDING", "RUNNING", "COMPLETING")

    wait_for(lambda: ended() or (log.exists() and re.search(r"draw \d", log.read_text())), pause=1)
    assert not ended(), log.read_text()
    (raylet,) = [process for process in slurm.processes() if process.name() == "raylet"]
    memory = re.search(r"[=,]memory,(\d+)", " ".join(raylet.cmdline()))
    assert int(memory[1]) == 2000 * 2**20 < psutil.virtual_memory().total
    folder = Path(raylet.environ()["RAY_TMPDIR"])

    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=3")  # so the warning is due at once
    wait_for(lambda: ended() or field("JobState") == "PENDING", pause=1)
    assert field("Restarts") == "1", log.read_text()
    assert 0 < rs.open_run(store).posterior.sizes["draw"] < SETTINGS["draws"]
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60", "StartTime=now")
    wait_for(ended, pause=2)

    assert field("JobState") == "COMPLETED", log.read_text()
    assert "The time limit is near" in log.read_text() and not folder.exists()
    undisturbed = rs.sample(Autoregression(), tmp_path / "plain.zarr", ray=False, progress=False, **SETTINGS)
    assert_same_draws(rs.open_run(store), undisturbed)
