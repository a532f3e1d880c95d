"""Actors that die, hang or cannot be placed."""

import pytest

import raysampler as rs
from raysampler.engine import actors, roster
from raysampler.engine.cluster import available_cores, connect
from raysampler.engine.progress import Progress
from raysampler.engine.tasks import run_tasks
from raysampler.store.objects import Folder
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.toys import Autoregression, Faulty

SETTINGS = {"chains": 2, "warmup": 10, "draws": 100, "seed": 3}


@pytest.fixture(scope="module", autouse=True)
def shared_ray():
    with connect(None):
        yield


@pytest.mark.parametrize("fault", ["die", "hang", "raise"])
def test_one_fault_changes_no_draw(tmp_path, fault):
    run = rs.sample(Faulty(fault, 60, tmp_path / "once"), tmp_path / "run", patience=10, **SETTINGS)
    assert_same_draws(run, bare_draws(Autoregression(), **SETTINGS))
    assert sum(chain.restarts for chain in Progress.read(Folder(tmp_path / "run")).chains) >= 1


def test_retries_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(roster, "MAX_FAILURES", 2)
    with pytest.raises(rs.SamplingError, match=r"Chain 0 failed 2 times after sweep \d+: its process or machine"):
        rs.sample(Faulty("die", 60), tmp_path / "run", **SETTINGS | {"chains": 1})


def test_a_chain_too_large_for_any_node_is_refused(tmp_path):
    with pytest.raises(rs.InputError, match="No node can run a chain"):
        rs.sample(Autoregression(), tmp_path / "run", threads=available_cores() + 1, **SETTINGS)
    assert not (tmp_path / "run").exists()


def test_other_versions_on_a_worker_are_detected(tmp_path, monkeypatch, capsys):
    real = actors.environment()
    monkeypatch.setattr(actors.ActorPool, "expected", real | {"numba": "0.1"})
    rs.sample(Autoregression(), tmp_path / "run", **SETTINGS)
    assert f"A worker has numba {real['numba']} instead of 0.1" in capsys.readouterr().err
    monkeypatch.setattr(actors.ActorPool, "expected", real | {"raysampler": "0.0"})
    with pytest.raises(rs.SamplingError, match="Install the same version"):
        rs.sample(Autoregression(), tmp_path / "other", **SETTINGS)


def test_tasks_return_by_position_and_raise_their_own_errors():
    assert dict(run_tasks(pow, [(2, n) for n in range(9)])) == {n: 2**n for n in range(9)}
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(divmod, [(1, 0)]))
