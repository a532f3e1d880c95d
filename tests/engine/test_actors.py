"""Actors that write for themselves or by relay, never wait, and cannot write once they are replaced."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import raysampler as rs
from raysampler.engine import actors, checks, coordinator, machines
from raysampler.engine.cluster import connect
from raysampler.engine.progress import Progress
from raysampler.store import objects
from raysampler.store.buckets import S3Bucket
from raysampler.store.errors import DisplacedError
from raysampler.store.objects import Folder
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.processes import wait_for
from tests.support.toys import Autoregression

SETTINGS = {"chains": 1, "warmup": 0, "draws": 100, "seed": 3}


@pytest.fixture(scope="module", autouse=True)
def shared_ray(s3):
    with connect(None):
        yield


def send_workers_to(monkeypatch, place):
    """As if the store's name meant `place()` on the workers' machines."""
    real = machines.Destination
    monkeypatch.setattr(machines, "Destination", lambda *parts: replace(real(*parts), url=str(place())))


def test_a_folder_of_the_same_name_is_never_taken_for_the_store(tmp_path, monkeypatch, capsys):
    store, namesake = tmp_path / "run", tmp_path / "namesake"
    send_workers_to(monkeypatch, lambda: shutil.copytree(store, namesake))
    run = rs.sample(Autoregression(), store, **SETTINGS | {"chains": 3})
    assert_same_draws(run, bare_draws(Autoregression(), **SETTINGS | {"chains": 3}))
    assert "relayed through this process" in capsys.readouterr().err
    assert not (namesake / "raysampler/checkpoints").exists()


def test_the_driver_writes_no_draws_and_chains_go_on_during_a_check(tmp_path, monkeypatch):
    settings = {"chains": 2, "warmup": 0, "draws": 20_000, "seed": 3, "until": {"ess": 200, "rhat": 1.03}}
    alone = rs.sample(Autoregression(), tmp_path / "alone", ray=False, **settings)
    store, count, written = tmp_path / "run", alone["posterior"].sizes["draw"], []
    put, judge = Folder._put, checks.Examiner.judge

    def slow_judge(self, catalogue, stop_early):
        wait_for(lambda: min(chain.sweeps for chain in Progress.read(Folder(store)).chains) > catalogue.draws + 50, 60)
        return judge(self, catalogue, stop_early)

    monkeypatch.setattr(coordinator, "SHARED_CHECK_SECONDS", 1000)
    monkeypatch.setattr(checks.Examiner, "judge", slow_judge)
    monkeypatch.setattr(Folder, "_put", lambda self, path, data: (written.append(str(path)), put(self, path, data)))
    model = Autoregression(pause=0.002)
    assert_same_draws(rs.sample(model, store, **settings), alone)
    assert written and not [path for path in written if "/x/c/" in path or path.endswith(".npz")]
    longer = rs.resume(store, model=model, draws=count + 20, ray=False)
    assert_same_draws(longer, bare_draws(Autoregression(), chains=2, draws=count + 20, seed=3))


def freeze_one_write(notes: Path, patch=setattr):
    """The first put of the second flush's chunk of x stops after its checks, until it is woken."""
    move, call, seen = objects._move, S3Bucket._call, []

    def perhaps_frozen(key, write):
        if not str(key).endswith("posterior/x/c/0/0/0") or (notes / "frozen").exists():
            return write()
        seen.append(key)
        if len(seen) < 2:
            return write()
        (notes / "frozen").touch()
        wait_for((notes / "wake").exists)
        try:
            write()
            (notes / "outcome").write_text("written")
        except (OSError, DisplacedError):
            (notes / "outcome").write_text("refused")
            raise

    def put(self, method, **keys):
        return perhaps_frozen(keys["Key"] if "Body" in keys else "", lambda: call(self, method, **keys))

    patch(objects, "_move", lambda source, target: perhaps_frozen(target, lambda: move(source, target)))
    patch(S3Bucket, "_call", put)


class Freezing(Autoregression):
    def __init__(self, notes):
        super().__init__(pause=0.02)
        self.notes = notes

    def start(self, sweep):
        freeze_one_write(self.notes)
        return super().start(sweep)


@pytest.mark.parametrize("way", ["direct", pytest.param("relay", marks=pytest.mark.long)])
def test_a_chain_that_freezes_before_a_write_is_replaced_and_wakes(anywhere, way, tmp_path, monkeypatch):
    kill, spared, notes = actors.ray.kill, [], tmp_path
    monkeypatch.setattr(actors.ray, "kill", spared.append)  # as when its machine is out of reach
    monkeypatch.setattr(actors, "LONGEST_BATCH", 0)
    if way == "relay":
        send_workers_to(monkeypatch, lambda: tmp_path / "nowhere")
        freeze_one_write(notes, monkeypatch.setattr)
    judge = checks.Examiner.judge

    def wake_then_judge(*arguments, **keys):
        (notes / "wake").touch()
        wait_for(lambda: (notes / "outcome").exists() and (notes / "outcome").read_text(), 60)
        return judge(*arguments, **keys)

    monkeypatch.setattr(checks.Examiner, "judge", wake_then_judge)
    try:
        run = rs.sample(Freezing(notes), anywhere, patience=8, **SETTINGS)
    finally:
        (notes / "wake").touch()
        for actor in spared:
            kill(actor)
    assert (notes / "outcome").read_text() == "refused"
    assert_same_draws(run, bare_draws(Autoregression(), **SETTINGS))
    assert rs.verify(anywhere).draws == 100
