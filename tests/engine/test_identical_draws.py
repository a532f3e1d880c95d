"""Draws depend on the data, the settings and the seed alone, for every built-in model."""

import signal

import pytest
from threadpoolctl import threadpool_limits

import raysampler as rs
from raysampler.engine.cluster import available_cores, connect
from raysampler.models.registry import KINDS
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.small import small_model

SETTINGS = {"chains": 3, "warmup": 30, "draws": 12, "thin": 2, "seed": 9, "progress": False}


@pytest.fixture(scope="module")
def shared_ray():
    with connect(None):
        yield


@pytest.mark.parametrize("kind", KINDS)
def test_threads_ray_and_resume_change_no_bit(kind, tmp_path, monkeypatch, shared_ray):
    model = small_model(kind)
    plain = rs.sample(model, tmp_path / "plain", ray=False, **SETTINGS)
    assert_same_draws(rs.sample(model, tmp_path / "threads", ray=False, threads=2, **SETTINGS), plain)
    assert_same_draws(rs.sample(model, tmp_path / "ray", threads=min(2, available_cores()), **SETTINGS), plain)

    sweep = type(model).sweep

    def interrupted_in_warmup(self, state, this):
        if this.index == 17:
            signal.raise_signal(signal.SIGINT)
        sweep(self, state, this)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(type(model), "sweep", interrupted_in_warmup)
        rs.sample(model, tmp_path / "stopped", ray=False, **SETTINGS)
    rs.resume(tmp_path / "stopped", draws=5, ray=False, progress=False)
    assert_same_draws(rs.resume(tmp_path / "stopped", draws=12, ray=False, progress=False), plain)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_keeps_nothing_from_earlier_use_with_other_blas_threads(kind, tmp_path):
    with threadpool_limits(2):
        used = small_model(kind)
        bare_draws(used, draws=1, chains=1)
    with threadpool_limits(1):
        fresh = type(used).from_inputs(used.inputs)
    runs = [rs.sample(model, tmp_path / str(i), ray=False, **SETTINGS) for i, model in enumerate((used, fresh))]
    assert_same_draws(*runs)
