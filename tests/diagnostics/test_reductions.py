import os
import pickle
import shutil
import threading
import time
from concurrent.futures import CancelledError

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import raysampler as rs
from raysampler.analysis.summary import summary
from raysampler.diagnostics.blocks import apply_to_variables, blocks_of
from raysampler.diagnostics.verdict import judge
from raysampler.engine import pieces
from raysampler.engine.cluster import connect
from raysampler.engine.reductions import Scheduler, reductions
from raysampler.errors import InputError
from raysampler.store.reading import open_run
from tests.support.processes import alive, wait_for
from tests.support.toys import Autoregression


def lazy(sites):
    values = da.random.default_rng(0).normal(size=(4, 100, sites), chunks=(1, 25, 2))
    return xr.DataArray(values, dims=("chain", "draw", "site"), name="x")


def test_a_block_travels_with_its_own_part_of_the_graph():
    small, large = (list(blocks_of(lazy(sites)))[1] for sites in (4, 200))
    assert len(pickle.dumps(large)) < 1.2 * len(pickle.dumps(small))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(large)).read(), lazy(200)[:, :, 2:4])


def test_a_block_of_a_bucket_is_read_concurrently():
    together = threading.Barrier(16, timeout=30)
    slow = lazy(2).data.map_blocks(lambda part: (together.wait(), part)[1], meta=np.empty((0, 0, 0)))
    run = xr.DataTree(xr.Dataset(attrs={"store": "s3://bucket/run"}))
    with reductions(run):
        found = apply_to_variables(lambda draws: {"max": draws.max(axis=(0, 1))}, [lazy(2).copy(data=slow)])
    np.testing.assert_array_equal(found["x"]["max"], lazy(2).max(("chain", "draw")))


def test_pieces_are_few_and_return_only_reductions():
    returned = []

    def scheduler(graph, keys, **_):
        graph, results = dict(graph.__dask_graph__()), {}
        cuts = pieces.cut(graph, keys, 3)
        for part, wanted in cuts:
            results |= dict(zip(wanted, dask.get(part, wanted), strict=True))
        returned.append((len(cuts), sum(value.size for value in results.values())))
        return dask.get(pieces.with_results(graph, keys, results), keys)

    x = lazy(20).data
    for reduced in (x.mean(axis=(0, 1)), (x - x.mean()).max(axis=(0, 1)), x.sum()):
        np.testing.assert_array_equal(reduced.compute(scheduler=scheduler), reduced.compute())
    assert returned == [(3, 20), (1, 20), (1, 1)]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("reductions") / "run"
    rs.sample(Autoregression(), store=path, chains=2, warmup=5, draws=40, ray=False)
    return path


@pytest.fixture(scope="module")
def cluster():
    with connect(None):
        import ray

        @ray.remote(num_cpus=ray.cluster_resources()["CPU"])
        class HoldsEveryCpu:
            def ready(self):
                return True

        holder = HoldsEveryCpu.remote()
        ray.get(holder.ready.remote())
        yield


def reading_process(run):
    draws = next(iter(run["posterior"].data_vars.values())).data
    return draws.map_blocks(lambda part: np.full(part.shape, os.getpid()), dtype=int).max().compute()


def test_a_busy_cluster_gives_the_local_results(store, cluster):
    run, notices = open_run(store), []
    posterior = run["posterior"].to_dataset()
    with reductions(run, notice=notices.append):
        assert reading_process(run) != os.getpid()
        table, means = summary(run), posterior.mean(("chain", "draw")).compute()
    xr.testing.assert_identical(means, posterior.mean(("chain", "draw")).compute())
    pd.testing.assert_frame_equal(table, summary(xr.DataTree.from_dict({"posterior": posterior})), check_exact=True)
    background = Scheduler(run, notices.append, beside_chains=True)
    assert judge(posterior, scheduler=background) == judge(posterior)
    assert not notices and reading_process(run) == os.getpid()
    background.cancel()
    with pytest.raises(CancelledError):
        judge(posterior, scheduler=background)


def test_readers_outlast_a_pause_and_end_with_the_block(store, cluster):
    run = open_run(store)
    with reductions(run):
        first = reading_process(run)
        time.sleep(3)  # Ray ends a task's idle process after a second
        assert reading_process(run) == first != os.getpid()
        reader = psutil.Process(int(first))
    wait_for(lambda: not alive([reader]))


def test_a_killed_reader_is_replaced(store, cluster):
    run, notices = open_run(store), []
    with reductions(run, notice=notices.append):
        first = reading_process(run)
        psutil.Process(int(first)).kill()
        assert reading_process(run) not in (first, os.getpid())
    assert not notices


def test_another_run_under_the_same_name_is_not_read(store, cluster):
    run, notices = open_run(store), []
    run.attrs["run_id"] = "that of the run on the head"
    with reductions(run, notice=notices.append):
        assert reading_process(run) == reading_process(run) == os.getpid()
    assert len(notices) == 1 and "No worker can read" in notices[0]


def test_damage_found_on_a_worker_is_an_input_error(store, cluster, tmp_path):
    run, notices = open_run(shutil.copytree(store, tmp_path / "copy")), []
    name = next(iter(run["posterior"].data_vars))
    shutil.rmtree(tmp_path / "copy" / "posterior" / name / "c" / "1")
    with pytest.raises(InputError, match=f"posterior/{name}/c/1") as caught, reductions(run, notice=notices.append):
        summary(run)
    assert type(caught.value) is InputError and not notices
