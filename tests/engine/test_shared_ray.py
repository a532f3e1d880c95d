"""One private Ray, used by several threads, nested blocks and tasks that fail."""

import os
import signal
import sys
import threading

import pytest
import ray

import raysampler as rs
from raysampler.engine.cluster import connect
from raysampler.engine.tasks import FailedTask, run_tasks, try_tasks
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.processes import started
from tests.support.toys import Autoregression

SETTINGS = {"chains": 2, "warmup": 10, "draws": 50}
# Both threads ask for Ray at once, and the one that started it ends while the other still needs it.
TWO_THREADS = f"""
import sys, threading, time
import raysampler as rs
from raysampler.engine import cluster
from tests.support.toys import Autoregression

def sample(seed):
    rs.sample(Autoregression(), f"{{sys.argv[1]}}/{{seed}}", seed=seed, progress=False, **{SETTINGS})

def outlast():
    while not (cluster._connection.users or any(t.name == "raysampler-ray" for t in threading.enumerate())):
        time.sleep(0.01)
    with cluster.connect(None):
        sample(1)
        first.join()
        sample(2)

first, second = threading.Thread(target=sample, args=[0]), threading.Thread(target=outlast, daemon=True)
first.start(), second.start(), second.join()
assert not sys.modules["ray"].is_initialized()
"""


def test_threads_sample_side_by_side(tmp_path):
    with started([sys.executable, "-c", TWO_THREADS, tmp_path]) as process:
        assert process.wait(600) == 0
    for seed in range(3):
        assert_same_draws(rs.open_run(tmp_path / str(seed)), bare_draws(Autoregression(), seed=seed, **SETTINGS))


def test_without_ray_a_failed_task_is_a_value_too():
    outcomes = dict(try_tasks(divmod, [(1, 0), (7, 2)], ray=False))
    assert str(outcomes[0]).startswith("ZeroDivisionError: ") and outcomes[1] == (3, 1)


class TestWithinOneRay:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def private_ray():
        with connect(None):
            yield
        assert not ray.is_initialized()

    def test_an_inner_block_leaves_it_running(self):
        def enter():
            with connect(None) as private:
                seen.append(private)

        seen, thread = [], threading.Thread(target=enter)
        enter()
        thread.start()
        thread.join()
        assert seen == [True, True] and ray.is_initialized()

    def test_another_address_is_refused_and_its_own_is_not(self, tmp_path):
        port = int(ray.get_runtime_context().gcs_address.rpartition(":")[2])
        for address in ("auto", f"127.0.0.1:{port}", f"localhost:{port}"):
            with connect(address):
                pass
        with pytest.raises(rs.InputError, match=f"already uses the Ray at 127.0.0.1:{port}"):
            rs.sample(Autoregression(), tmp_path / "run", address=f"127.0.0.1:{port + 1}", **SETTINGS)
        assert ray.is_initialized() and not (tmp_path / "run").exists()

    def test_workers_are_no_nicer_than_their_driver(self):
        assert dict(run_tasks(os.nice, [(0,)])) == {0: os.nice(0)}

    def test_a_task_that_kills_its_worker_does_not_end_the_others(self):
        def inverse(number):
            return 1 / number if number >= 0 else os.kill(os.getpid(), signal.SIGKILL)

        outcomes = dict(try_tasks(inverse, [(-1,), (0,), (2,), (4,)]))
        assert (outcomes[2], outcomes[3]) == (0.5, 0.25)
        assert isinstance(outcomes[0], FailedTask) and isinstance(outcomes[0].error, rs.SamplingError)
        assert isinstance(outcomes[1].error, ZeroDivisionError)
