"""One writer at a time, even when a writer freezes and wakes."""

import errno
import shutil
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import raysampler as rs
from raysampler.engine.chain import Chain, Job
from raysampler.engine.sampling import Sampling
from raysampler.engine.stopping import Watch
from raysampler.store import locks, objects
from raysampler.store.buckets import S3Bucket
from raysampler.store.catalogue import read_catalogue
from raysampler.store.chain_writer import ChainWriter
from raysampler.store.errors import DisplacedError
from raysampler.store.locks import exclusive
from raysampler.store.objects import Folder, Objects, locate
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.toys import Autoregression

SHORT = {"chains": 1, "warmup": 0, "draws": 10, "seed": 1}


@pytest.fixture
def short_leases(monkeypatch):
    for name, seconds in {"RENEW": 1000, "VALID": 1, "TAKEOVER": 1.2}.items():
        monkeypatch.setattr(locks, f"{name}_SECONDS", seconds)


def no_flock(file):
    raise OSError(errno.ENOSYS, "Function not implemented")


def test_a_live_writer_keeps_out_a_second(anywhere):
    rs.sample(Autoregression(), anywhere, ray=False, **SHORT)
    with exclusive(locate(anywhere)), pytest.raises(rs.InputError, match="Another process"):
        rs.resume(anywhere, model=Autoregression(), draws=50, ray=False)


def test_without_file_locks_a_live_writer_is_respected(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "flock", no_flock)
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.2)
    with exclusive(Folder(tmp_path)), pytest.raises(rs.InputError, match="Another process"):
        exclusive(Folder(tmp_path)).__enter__()


def test_a_silent_leader_lapses_with_all_its_tickets(anywhere, monkeypatch, short_leases):
    monkeypatch.setattr(locks, "flock", no_flock)
    with exclusive(locate(anywhere)) as old:
        worker = locate(anywhere).holding(old.grant(1)[0])
        worker.put("chunk", b"one draw")
        with exclusive(locate(anywhere)) as new:
            new.objects.put("chunk", b"three draws")
            for stale in (old.objects, worker):
                with pytest.raises(DisplacedError):
                    stale.put("chunk", b"two draws")
                with pytest.raises(DisplacedError):
                    stale.remove(["chunk"])
    assert locate(anywhere).get("chunk") == b"three draws"


def test_writers_of_one_process_share_no_versions(s3):
    with exclusive(locate("s3://draws/relayed")) as lease:
        old, new = map(lease.objects.holding, tickets := lease.grant(2))
        old.put("chunk", b"one draw")
        lease.revoke(tickets[0])
        new.put("chunk", b"three draws")
        with pytest.raises(DisplacedError):
            old._put("chunk", b"two draws")  # as a retry would, after its check


def test_a_chain_frozen_before_any_write_and_replaced_changes_nothing_when_it_wakes(anywhere, monkeypatch):
    """It freezes after its last check, just before each of a flush's writes in turn."""
    job = Job(Autoregression(), Sampling(**SHORT, keep=["x"]))
    rs.sample(job.model, anywhere, ray=False, keep=["x"], **SHORT)
    place, catalogue = locate(anywhere), read_catalogue(locate(anywhere))
    monkeypatch.setattr(Objects, "each", lambda self, function, items: list(map(function, items)))
    owner, name = (objects, "_move") if isinstance(place, Folder) else (S3Bucket, "_call")
    write = getattr(owner, name)

    def advance(ticket, sweeps, ready=bool):
        writer = ChainWriter(place.holding(ticket), catalogue.grids, catalogue.run_id, 0)
        snapshot, moments = writer.restore(0, unclean=True)
        chain, watch = Chain(job, 0, snapshot), Watch(job, moments)
        watch.add(draws := chain.advance(chain.sweeps + sweeps))
        ready()
        writer.save(chain.snapshot(), draws, watch.moments, flush=True)

    def content():
        return {key: place.get(key) for key, _ in place.sizes() if "writer" not in key}

    for frozen_at in count():
        left = []
        with exclusive(place) as lease, ExitStack() as patches:
            old, new = lease.grant(2)
            writes = count()

            def freezing(*arguments, lease=lease, old=old, new=new, at=frozen_at, writes=writes, left=left, **keys):
                if (name == "_move" or "Body" in keys and not keys["Key"].endswith("lock")) and next(writes) == at:
                    lease.revoke(old)
                    advance(new, 3)
                    left.append(content())
                return write(*arguments, **keys)

            patch = patches.enter_context(monkeypatch.context())
            try:
                advance(old, 7, lambda patch=patch, freezing=freezing: patch.setattr(owner, name, freezing))
            except DisplacedError:
                assert [content()] == left
            else:
                assert not left
                break
    assert frozen_at == 4  # two chunks, the checkpoint and the ledger
    rs.verify(anywhere)
    longer = rs.resume(anywhere, model=job.model, draws=60, ray=False)
    assert_same_draws(longer, bare_draws(job.model, chains=1, draws=60))


@pytest.mark.parametrize("replacement", ["nothing", "a copy", "another run"])
def test_a_writer_notices_that_its_folder_was_moved(tmp_path, replacement):
    store, moved, before = tmp_path / "run", tmp_path / "moved", {}
    rs.sample(Autoregression(0.9), tmp_path / "other", ray=False, **SHORT)

    def files():
        return {path: path.read_bytes() for path in store.rglob("*") if path.is_file() and "writers" not in path.parts}

    class Moving(Autoregression):
        def sweep(self, state, sweep):
            if sweep.index == 5:
                store.rename(moved)
                if replacement != "nothing":
                    shutil.copytree(moved if replacement == "a copy" else tmp_path / "other", store)
                before.update(files())
            super().sweep(state, sweep)

    with pytest.raises(rs.SamplingError, match="was moved or replaced"):
        rs.sample(Moving(), store, ray=False, **SHORT)
    assert files() == before and store.exists() == (replacement != "nothing")
    assert_same_draws(rs.resume(moved, model=Autoregression(), ray=False), bare_draws(Autoregression(), **SHORT))


def test_a_slow_chain_writes_little_more_than_twice_its_draws(tmp_path, monkeypatch):
    """Batches of ten draws, as half-second sweeps give."""
    model, written, put = Autoregression(0, width=3840), [], Folder._put
    monkeypatch.setattr("raysampler.engine.chain.BATCH_BYTES", 10 * 3843 * 8)
    monkeypatch.setattr(Folder, "_put", lambda self, path, data: (written.append(len(data)), put(self, path, data)))
    rs.sample(model, tmp_path, ray=False, **SHORT | {"draws": 1200})
    assert sum(written) < 3 * sum(path.stat().st_size for path in Path(tmp_path).rglob("*") if path.is_file())


def test_a_journal_saves_the_work_since_the_checkpoint_and_a_torn_entry_only_loses_some(tmp_path):
    job = Job(Autoregression(), Sampling(**SHORT))
    rs.sample(job.model, tmp_path, ray=False, **SHORT)
    catalogue = read_catalogue(Folder(tmp_path))

    def restored():
        writer = ChainWriter(Folder(tmp_path), catalogue.grids, catalogue.run_id, 0)
        return writer, *writer.restore(10, unclean=False)

    writer, snapshot, moments = restored()
    chain = Chain(job, 0, snapshot)
    for last in (12, 14, 16):
        draws = chain.advance(last)
        writer.save(chain.snapshot(), draws, moments)
    writer, snapshot, _ = restored()
    assert (writer.ledger.draws, writer.saved) == (10, 16)
    np.testing.assert_array_equal(snapshot.state["x"], chain.state["x"])
    next(tmp_path.glob("raysampler/journal/0/14-*")).write_bytes(b"PK")
    assert restored()[0].saved == 12
    longer = rs.resume(tmp_path, model=job.model, draws=20, ray=False)
    assert_same_draws(longer, bare_draws(job.model, chains=1, draws=20))
    assert not list(tmp_path.glob("raysampler/journal/*/*"))
