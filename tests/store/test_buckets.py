"""One writer at a time on S3, even when a writer freezes and wakes."""

import sys

import pytest
import s3fs

import raysampler as rs
from raysampler.store import locks
from raysampler.store.objects import Bucket
from tests.cluster.hosts import free_port, s3_variables
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.processes import REPOSITORY, started, wait_for
from tests.support.toys import Autoregression


@pytest.fixture(scope="module", autouse=True)
def server(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("s3"), free_port()
    command = [sys.executable, REPOSITORY / "tests/cluster/s3_server.py", "127.0.0.1", port, folder]
    with started(command), pytest.MonkeyPatch.context() as patch:
        for name, value in s3_variables(f"http://127.0.0.1:{port}").items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        wait_for((folder / "s3.log").exists)
        yield folder


def test_a_run_is_stored_extended_and_replaced():
    model, store = Autoregression(), "s3://draws/run.zarr"
    rs.sample(model, store, chains=2, warmup=0, draws=10, seed=1, ray=False)
    assert_same_draws(rs.resume(store, model=model, draws=30, ray=False), bare_draws(model, draws=30))
    with pytest.raises(rs.InputError, match="already holds a run"):
        rs.sample(model, store, ray=False)
    assert rs.sample(model, store, draws=5, ray=False, overwrite=True)["posterior"].sizes["draw"] == 5


def test_a_missing_bucket_is_bad_input():
    with pytest.raises(rs.InputError, match="s3://nowhere/run"):
        rs.sample(Autoregression(), "s3://nowhere/run", ray=False)


def test_a_live_writer_keeps_out_a_second():
    with locks.exclusive(Bucket("s3://draws/live")), pytest.raises(rs.InputError, match="Another process"):
        locks.exclusive(Bucket("s3://draws/live")).__enter__()


def test_a_writer_frozen_after_its_check_cannot_overwrite_its_successor(monkeypatch):
    monkeypatch.setattr(locks, "RENEW_SECONDS", 1000)
    monkeypatch.setattr(locks, "VALID_SECONDS", 2)
    monkeypatch.setattr(locks, "TAKEOVER_SECONDS", 2.5)
    old, new = Bucket("s3://draws/frozen"), Bucket("s3://draws/frozen")
    with locks.exclusive(old):
        old.put("chunk", b"one draw")
        confirm = old.guard

        def confirm_then_freeze():
            confirm()
            old.guard = confirm
            with locks.exclusive(new):
                new.put("chunk", b"three draws")

        old.guard = confirm_then_freeze
        with pytest.raises(rs.InputError, match="Another process"):
            old.put("chunk", b"two draws")
    assert new.get("chunk") == b"three draws"


def test_retries_are_bounded(server):
    bucket = Bucket("s3://draws/down", outage=0.5)
    (server / "outage").touch()
    try:
        with pytest.raises(OSError, match="Try again|Unavailable"):
            bucket.put("chunk", b"")
    finally:
        (server / "outage").unlink()
