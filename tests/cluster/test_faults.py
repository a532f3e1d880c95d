"""Whatever dies on a real cluster, the run ends with the draws of an undisturbed one."""

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

import raysampler as rs
from raysampler.engine.runfile import read_run_file
from tests.cluster.hosts import Hosts
from tests.support.processes import COMMAND, actors, raysampler, wait_for
from tests.support.small import digest, thin_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Ray clusters run on Linux")

DIGEST = "import sys, raysampler as rs; from tests.support.small import digest; "
DIGEST += "rs.verify(sys.argv[1]); print(digest(rs.open_run(sys.argv[1])['posterior'].data_vars))"


@pytest.fixture(scope="module")
def hosts():
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="rs-", dir="/tmp"))  # short, for Ray's sockets
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield Hosts(folder, stack)


class Run:
    """The simulated areal model, run from the head."""

    def __init__(self, hosts):
        self.hosts, self.folder = hosts, hosts.private / "inputs"
        raysampler("simulate", "areal", self.folder)
        text = (self.folder / "run.toml").read_text()
        (self.folder / "run.toml").write_text(text[: text.index("[sampling")])
        model = read_run_file(self.folder).model()
        settings = {"chains": 2, "warmup": 50, "draws": 100, "thin": thin_for(model, 100, seconds=4), "seed": 4}
        undisturbed = rs.sample(model, hosts.private / "undisturbed", ray=False, **settings)
        self.expected = digest(undisturbed["posterior"].data_vars)
        self.options = [f"--{key}={value}" for key, value in settings.items()]

    def start(self, name, *options):
        """Start sampling, and return once both chains have a checkpoint. Workers reach S3, but not the head's disk."""
        name = f"{name}-{self.way}"
        self.store = f"s3://draws/{name}.zarr" if self.way == "direct" else self.hosts.unshared / f"{name}.zarr"
        self.log, folder = self.hosts.folder / f"{name}.log", self.hosts.private / f"{name}.zarr"
        command = [*COMMAND, "run", self.folder, "--store", self.store, "--address", self.hosts.address]
        with self.log.open("w") as output:
            self.driver = self.hosts.start("head", [*command, *self.options, *options], stdout=output, stderr=output)
        keys = [f"{name}.zarr/raysampler/checkpoints/{chain}.npz" for chain in (0, 1)]

        def saved(key):
            return key in self.requests() or (folder.parent / key).exists()

        wait_for(lambda: all(map(saved, keys)) or self.driver.poll() is not None)
        assert self.driver.poll() is None, self.log.read_text()

    def requests(self):
        return (self.hosts.folder / "s3.log").read_text()

    def busy_worker(self):
        """A worker with a chain under way, and that chain's process."""

        def find():
            for name in ("first", "second"):
                for actor in actors(self.hosts.nodes[name].pid):
                    return name, actor

        return wait_for(find, 60)

    def finish(self):
        assert self.driver.wait(400) == 0, self.log.read_text()
        self.check(self.store)
        assert ("relayed" in self.log.read_text()) == (self.way == "relay")
        return self.log.read_text()

    def check(self, store):
        assert self.hosts.run([sys.executable, "-c", DIGEST, store]).strip() == self.expected


@pytest.fixture(scope="module")
def prepared(hosts):
    return Run(hosts)


@pytest.fixture(params=["direct", pytest.param("relay", marks=pytest.mark.long)])
def run(prepared, hosts, request):
    for name in ("first", "second"):  # a test may have killed one, or Ray written it off
        if hosts.nodes[name].poll() is not None:
            hosts.start_node(name)
    prepared.way = request.param
    return prepared


def test_namespaces_have_no_way_out(hosts):
    if not hosts.isolated:
        pytest.skip("network namespaces need root")
    assert [line.split()[0] for line in hosts.run(["ip", "route"]).splitlines()] == ["10.77.0.0/24"]


def test_a_killed_actor(run):
    run.start("actor")
    run.busy_worker()[1].kill()
    assert "restarts from its checkpoint" in run.finish()


def test_a_killed_driver_then_resume(run, hosts):
    run.start("driver")
    run.driver.kill()
    assert run.driver.wait() == -9
    hosts.run([*COMMAND, "resume", run.store, "--address", hosts.address])
    run.check(run.store)


@pytest.mark.parametrize("run", ["direct"], indirect=True)
def test_s3_answers_503_for_a_while(run, hosts):
    run.start("outage")
    (hosts.folder / "outage").touch()
    try:
        time.sleep(12)  # longer than the writer's lease
    finally:
        (hosts.folder / "outage").unlink()
    run.finish()
    assert "503 /draws/outage-direct.zarr" in run.requests()


@pytest.mark.parametrize("run", ["relay"], indirect=True)
def test_a_submitted_job_writes_to_a_path_that_workers_cannot_see(run, hosts):
    store = hosts.private / "job.zarr"
    submit = ["ray", "job", "submit", f"--address=http://127.0.0.1:{hosts.dashboard}", f"--working-dir={run.folder}"]
    said = hosts.run(
        [*submit, "--", "raysampler", "run", "run.toml", f"--store={store}", "--address=auto", *run.options]
    )
    assert "succeeded" in said and ("relayed" in said) == hosts.isolated
    run.check(store)


def test_a_node_cut_off_that_returns(run, hosts):
    run.start("cut", "--patience=15")
    with hosts.cut_off(run.busy_worker()[0]):
        wait_for(lambda: "restarts from its checkpoint" in run.log.read_text())
    run.finish()


def test_a_killed_node_and_one_that_arrives(run, hosts):
    run.start("node")
    run.busy_worker()
    for name in ("first", "second"):
        hosts.kill_node(name)
    hosts.start_node("first")
    assert "restarts from its checkpoint" in run.finish()


@pytest.mark.parametrize("run", ["direct"], indirect=True)
def test_an_impossible_request_is_an_error(run, hosts):
    command = [*COMMAND, "run", run.folder, "--store=s3://draws/large", f"--address={hosts.address}", "--threads=64"]
    driver = hosts.start("head", command, stderr=subprocess.PIPE)
    assert "No node can run a chain" in driver.communicate(timeout=300)[1]
    assert driver.returncode == 2
