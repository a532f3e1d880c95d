"""Nothing is deleted or replaced unless the run wrote it and the user asked, and no other model continues a run."""

import errno
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import raysampler as rs
from raysampler.store import chain_writer, inspection, layout
from raysampler.store.objects import Folder
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.processes import raysampler
from tests.support.toys import Autoregression, Counter

SHORT = {"chains": 2, "warmup": 5, "draws": 20, "seed": 5}


@pytest.fixture
def store(tmp_path):
    rs.sample(Autoregression(), tmp_path / "run.zarr", ray=False, **SHORT)
    return tmp_path / "run.zarr"


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(store):
    (store / "posterior/notes.txt").write_text("mine")
    before = files(store)
    with pytest.raises(rs.InputError, match="already holds a run. Continue it"):
        rs.sample(Autoregression(), store, ray=False, **SHORT)
    assert files(store) == before
    assert "x" not in rs.sample(Counter(), store, ray=False, overwrite=True, **SHORT)["posterior"]
    assert (store / "posterior/notes.txt").read_text() == "mine" and not (store / "posterior/x").exists()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["posterior/a.csv", "raysampler/inputs/a.parquet", "raysampler/progress.json"])
def test_a_folder_that_only_looks_like_a_store_is_left_alone(tmp_path, name, overwrite):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(rs.InputError):
        rs.sample(Counter(), tmp_path, ray=False, overwrite=overwrite, **SHORT)
    assert files(tmp_path) == {tmp_path / name: b"mine"}


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("lost", [["zarr.json"], ["zarr.json", "raysampler/manifest.json"]])
def test_a_store_that_has_lost_its_root_is_not_a_free_place(store, lost, resume):
    for name in lost:
        (store / name).unlink()
    before = files(store)
    with pytest.raises(rs.InputError, match="zarr.json is missing"):
        rs.sample(Autoregression(), store, ray=False, resume=resume, **SHORT)
    assert files(store) == before


def test_an_overwrite_that_is_cut_short_can_be_given_again(store, monkeypatch):
    def full(self, path, data, put=Folder._put):
        if path.name == "spare.zip":
            raise OSError(errno.ENOSPC, "No space left on device")
        put(self, path, data)

    with monkeypatch.context() as patch, pytest.raises(rs.SamplingError, match="No space"):
        patch.setattr(Folder, "_put", full)
        rs.sample(Counter(), store, ray=False, overwrite=True, **SHORT)
    assert_same_draws(rs.sample(Counter(), store, ray=False, **SHORT), bare_draws(Counter(), **SHORT))


class Unloadable(Autoregression):
    def __setstate__(self, state):
        raise ModuleNotFoundError("No module named 'only_on_my_laptop'")


@pytest.mark.parametrize("fault", ["pickle", "load", "sweep", "record"])
def test_the_old_run_stays_if_the_new_model_cannot_run(store, fault):
    model, before = Unloadable() if fault == "load" else Autoregression("no number"), files(store)
    if fault == "pickle":
        model.lock = threading.Lock()
    if fault == "record":
        model.memory, model.record = 0.5, lambda state, sweep, names: {}
    with pytest.raises(rs.InputError, match="cannot be sent|left as it is"):
        rs.sample(model, store, overwrite=True, ray=fault in ("pickle", "load"), **SHORT)
    assert files(store) == before


@pytest.mark.parametrize("read_before", [False, True])
def test_a_handle_never_gives_the_draws_of_the_run_that_replaced_its_own(store, read_before):
    handle = rs.open_run(store)
    if read_before:
        handle["posterior"]["x"].compute()
    rs.sample(Autoregression(), store, ray=False, overwrite=True, **SHORT | {"seed": 6})
    with pytest.raises(rs.InputError, match="has been replaced"):
        handle["posterior"]["x"].compute()


class Mean:
    """Only the five methods. Its Metropolis steps are blind to small changes in the data."""

    def __init__(self, y, sd=1.0, scale=1.0):
        self.y, self.sd, self.scale, self.scratch = np.array(y), sd, scale, np.zeros(len(y))

    def variables(self):
        return {"mu": rs.Variable()}

    def coords(self):
        return {}

    def start(self, sweep):
        return {"mu": sweep.rng("start").normal(size=())}

    def sweep(self, state, sweep):
        rng = sweep.rng("mu")
        new = state["mu"] + rng.normal()
        self.scratch[:] = (self.y - state["mu"]) ** 2 - (self.y - new) ** 2
        if np.log(rng.random()) < self.scratch.sum() / (2 * self.sd**2):
            state["mu"] = new

    def record(self, state, sweep, names):
        return {"mu": state["mu"] * self.scale}


def test_a_plain_class_resumes_only_with_its_own_data_and_settings(tmp_path):
    used = Mean([1.0, 2.0])
    rs.sample(used, tmp_path, ray=False, **SHORT)
    for other in (Mean([1.0, 2.000001]), Mean([1.0, 2.0], sd=3.0), Mean([1.0, 2.0], scale=2.0)):
        with pytest.raises(rs.InputError, match="not the one"):
            rs.resume(tmp_path, model=other, draws=30, ray=False)
    for draws, same in [(30, used), (40, Mean([1.0, 2.0]))]:
        run = rs.resume(tmp_path, model=same, draws=draws, ray=False)
    assert_same_draws(run, bare_draws(used, **SHORT | {"draws": 40}))


def test_continue_starts_or_goes_on_and_changed_tables_are_another_run(tmp_path):
    raysampler("simulate", "polls", tmp_path)
    command = ["run", tmp_path / "run.toml", "--no-ray", "--warmup=2", "--chains=2"]
    raysampler(*command, "--draws=4", "--continue")
    assert "2 chains of 6 draws" in raysampler(*command, "--draws=6", "--continue").stderr
    assert "has seed = 1, not 9" in raysampler(*command, "--seed=9", "--continue", expect=2).stderr
    rows = (tmp_path / "polls.csv").read_text().splitlines()
    (tmp_path / "polls.csv").write_text("\n".join([*rows, rows[-1]]))
    said = raysampler(*command, expect=2).stderr
    assert "this is another" in said and "raysampler resume" not in said
    assert "not the one" in raysampler(*command, "--continue", expect=2).stderr


def test_continue_does_not_pass_off_an_old_target_as_the_new(store):
    with pytest.raises(rs.InputError, match="has until = None"):
        rs.sample(Autoregression(), store, ray=False, resume=True, until={"ess": 4000}, **SHORT)


@pytest.mark.parametrize(
    "pair",
    [
        ("zarr.json", "raysampler/manifest.json"),
        ("raysampler/spare.zip", "raysampler/manifest.json"),
        ("raysampler/spare.zip", "posterior/cell/c/0"),
        ("raysampler/checkpoints/0.npz", "raysampler/ledgers/0.npz"),
        ("raysampler/checkpoints/0.npz", "raysampler/checkpoints/1.npz"),
    ],
)
def test_an_object_that_has_changed_places_with_its_own_copy_is_repaired(store, pair):
    for name, data in zip(pair, [(store / name).read_bytes() for name in reversed(pair)], strict=True):
        (store / name).write_bytes(data)
    assert rs.verify(store, repair=True, model=Autoregression()).repaired.keys() == set(pair)
    run = rs.resume(store, model=Autoregression(), draws=30, ray=False)
    assert_same_draws(run, bare_draws(Autoregression(), **SHORT | {"draws": 30}))


def test_odd_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("s3:/bucket/run", Path("s3://bucket/run")):
        with pytest.raises(rs.InputError, match="Write s3://bucket/run"):
            rs.sample(Counter(), name, ray=False)
    rs.sample(Counter(), "./~x", ray=False, **SHORT)
    assert [path.name for path in tmp_path.iterdir()] == ["~x"]


def test_the_draws_can_be_handed_on_without_the_private_folder(store):
    shutil.rmtree(store / "raysampler")
    with pytest.raises(rs.InputError, match="is missing"):
        rs.resume(store, model=Autoregression(), draws=30, ray=False)
    assert_same_draws(rs.open_run(store), bare_draws(Autoregression(), **SHORT))


def test_a_large_store_is_checked_by_its_sizes_before_a_resume(store, monkeypatch):
    monkeypatch.setattr(inspection, "READ_WHOLE_BYTES", 0)
    (store / "posterior/label/c/1/0").unlink()
    with pytest.raises(rs.InputError, match="posterior/label/c/1/0 is missing"):
        rs.resume(store, model=Autoregression(), draws=30, ray=False)


def test_a_repair_that_would_give_other_draws_changes_nothing(store):
    class Elsewhere(Autoregression):
        def sweep(self, state, sweep):
            super().sweep(state, sweep)
            state["x"] += 1e-12 * (sweep.index > 70)

    rs.resume(store, model=Autoregression(), draws=60, ray=False)
    rs.resume(store, model=Autoregression(), draws=80, ray=False)
    (store / "posterior/x/c/0/0/0").unlink()
    before = files(store)
    with pytest.raises(rs.InputError, match="cannot be drawn again bit for bit"):
        rs.verify(store, repair=True, model=Elsewhere())
    assert files(store) == before


@pytest.mark.parametrize("first", ["posterior", "raysampler", "zarr.json"])
def test_a_backup_taken_during_a_run_is_repaired_from_a_milestone(tmp_path, monkeypatch, first):
    """One part of the copy is older than the rest."""
    monkeypatch.setattr(layout, "CHUNK_BYTES", 512)
    monkeypatch.setattr(layout, "REWRITE_BYTES", 512)
    monkeypatch.setattr(chain_writer, "MILESTONE_SECONDS", 0)
    store, early, backup, swept = tmp_path / "run", tmp_path / "early", tmp_path / "backup", []

    class Watched(Autoregression):
        def sweep(self, state, sweep):
            swept.append(sweep.index)
            super().sweep(state, sweep)

    rs.sample(Autoregression(), store, ray=False, **SHORT | {"draws": 300})
    shutil.copytree(store, early)
    rs.resume(store, model=Autoregression(), draws=370, ray=False)
    shutil.copytree(store, backup, ignore=lambda folder, _: [first] if folder == str(store) else [])
    (shutil.copy if first == "zarr.json" else shutil.copytree)(early / first, backup / first)
    with pytest.raises(rs.InputError, match="is damaged"):
        rs.resume(backup, model=Autoregression(), ray=False)
    assert rs.verify(backup, repair=True, model=Watched()).repaired
    assert 100 not in swept
    run = rs.resume(backup, model=Autoregression(), draws=400, ray=False)
    assert_same_draws(run, bare_draws(Autoregression(), **SHORT | {"draws": 400}))
