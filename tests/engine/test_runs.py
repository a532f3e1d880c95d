"""The chain loop, coordinator and store together, without Ray."""

import errno
import signal
import warnings

import numpy as np
import pytest
import xarray as xr

import raysampler as rs
from raysampler.engine import chain, stopping
from raysampler.engine.progress import Progress, step_table
from raysampler.engine.sampling import Sampling
from raysampler.store import layout
from raysampler.store.objects import Folder
from tests.support.arviz import az
from tests.support.chains import assert_same_draws, bare_draws
from tests.support.toys import Aliased, Autoregression, Counter, Faulty, Interrupting, TwoModes

SHORT = {"chains": 2, "warmup": 7, "draws": 40, "thin": 3, "seed": 5}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def small_pieces(monkeypatch):
    """Chunks of 4 draws and a few cells, and batches that do not line up with them."""
    monkeypatch.setattr(layout, "CHUNK_BYTES", 64)
    monkeypatch.setattr(layout, "REWRITE_BYTES", 64)
    monkeypatch.setattr(chain, "BATCH_BYTES", 350)


def test_thinning_and_chunk_edges_are_exact(store, small_pieces):
    run = rs.sample(Counter(width=5), store, ray=False, **SHORT)
    place = run["posterior"]["place"]
    expected = 7 + 3 * np.arange(1, 41)[:, None] + np.arange(5) / 5
    np.testing.assert_array_equal(place, [expected, expected])
    assert place.encoding["chunks"] == (1, 4, 2)
    assert len(np.unique(run["posterior"]["chain_id"])) == 2


def test_xarray_and_arviz_open_the_store(store):
    rs.sample(Counter(), store, ray=False, **SHORT)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = xr.open_datatree(store, engine="zarr")
    assert np.asarray(tree["posterior"]["cell"]).astype(str).tolist() == ["00000", "00001", "00002"]
    assert tree["posterior"]["place"].coords["size"].values.tolist() == [0, 1, 2]
    assert tree["posterior"]["draw"].values.tolist() == list(range(40))
    assert xr.open_zarr(store / "posterior", consolidated=False).sizes["draw"] == 40
    assert len(az.summary(tree["posterior"].to_dataset(), var_names=["place"])) == 3


def test_keep_precision_and_log_likelihood(store):
    model = Autoregression()
    run = rs.sample(model, store, ray=False, keep=["x"], precision="float32", log_likelihood=True, **SHORT)
    assert {name: list(group.data_vars) for name, group in run.children.items()} == {
        "posterior": ["x"],
        "sample_stats": ["energy"],
        "log_likelihood": ["y"],
    }
    assert run["posterior"]["x"].dtype == np.float32
    assert_same_draws(run, bare_draws(model, **SHORT))


def test_extending_a_run_equals_one_long_run(store, small_pieces):
    model = Autoregression()
    rs.sample(model, store, ray=False, **SHORT | {"draws": 13})
    assert_same_draws(rs.resume(store, model=model, draws=40, ray=False), bare_draws(model, **SHORT))
    with pytest.raises(rs.InputError, match="already has 40 draws"):
        rs.resume(store, model=model, draws=20, ray=False)
    with pytest.raises(rs.InputError, match="not the one"):
        rs.resume(store, model=Autoregression(width=5), draws=50, ray=False)
    with pytest.raises(rs.InputError, match="your own class"):
        rs.resume(store, draws=50, ray=False)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("at", [3, 70])
def test_a_signal_leaves_real_draws_and_resume_finishes(store, tmp_path, small_pieces, sent, at):
    model = Faulty(sent, at, tmp_path / "sent")
    settings = SHORT | {"chains": 1}
    with pytest.raises(KeyboardInterrupt, match="resume"):
        rs.sample(model, store, ray=False, **settings)
    stopped = xr.open_datatree(store, engine="zarr")["posterior"]
    assert stopped.sizes["draw"] == max(at - 7, 0) // 3
    assert np.isfinite(stopped["x"]).all()
    assert_same_draws(rs.resume(store, model=model, ray=False), bare_draws(Autoregression(), **settings))


def test_until_stops_at_the_same_count_whatever_the_batches(tmp_path, monkeypatch, capsys):
    settings = {"chains": 4, "warmup": 50, "draws": 20_000, "until": {"rhat": 1.01, "ess": 400}, "ray": False}
    whole = rs.sample(Autoregression(), tmp_path / "whole", **settings)
    assert "Converged" in capsys.readouterr().err
    posterior = whole["posterior"].to_dataset()[["x", "total"]].load()
    assert posterior.sizes["draw"] < 2000
    assert az.rhat(posterior)["x"].max() <= 1.01 and az.ess(posterior)["x"].min() >= 400

    monkeypatch.setattr(chain, "BATCH_BYTES", 1300)
    model = Faulty(signal.SIGINT, 200, tmp_path / "sent")
    with pytest.raises(KeyboardInterrupt):
        rs.sample(model, tmp_path / "cut", **settings)
    assert_same_draws(rs.resume(tmp_path / "cut", model=model, ray=False), whole)


def test_the_screen_alone_never_stops_a_run(store, monkeypatch, capsys):
    monkeypatch.setattr(stopping, "promising", lambda *_: True)
    run = rs.sample(Autoregression(0.999), store, ray=False, draws=200, until={"rhat": 1.01}, progress=False)
    assert run["posterior"].sizes["draw"] == 200
    said = capsys.readouterr().err
    assert "Not converged" in said and "x[" in said and f"resume('{store}'" in said


def test_checks_are_geometric():
    counts = []
    assert stopping.stopping_count(Sampling(draws=1000, until={}), 0, counts.append) == 1000
    assert counts[:7] == [64, 80, 96, 112, 128, 160, 192] and counts[-1] == 896


@pytest.mark.parametrize(("fault", "cause"), [("raise", "the matrix is singular"), ("nan", "'total' is not finite")])
def test_a_repeated_failure_names_chain_sweep_and_cause(store, small_pieces, fault, cause):
    with pytest.raises(rs.SamplingError, match=f"Chain . failed 2 times at sweep 100: .*{cause}"):
        rs.sample(Faulty(fault, 100), store, ray=False, **SHORT)
    kept = rs.open_run(store)
    assert Progress.read(Folder(store)).phase == "failed"
    assert_same_draws(kept, bare_draws(Autoregression(), **SHORT | {"draws": kept["posterior"].sizes["draw"]}))


def test_a_full_disk_at_any_write_stops_cleanly_and_resumes(tmp_path, monkeypatch):
    """The disk fills at each write in turn, which is also what a kill between two writes leaves."""
    monkeypatch.setattr(chain, "BATCH_BYTES", 200)
    model, settings, put = Autoregression(), SHORT | {"draws": 10, "keep": ["x"]}, Folder._put
    expected = bare_draws(model, **SHORT | {"draws": 10})
    for allowed in [*range(0, 12, 4), *range(12, 300)]:  # the first dozen are one group
        store, writes = tmp_path / str(allowed), iter(range(allowed))

        def limited(self, path, data, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            put(self, path, data)

        try:
            with monkeypatch.context() as patch:
                patch.setattr(Folder, "_put", limited)
                rs.sample(model, store, ray=False, **settings)
            break
        except rs.SamplingError as error:
            assert "No space left" in str(error)
        if (store / "zarr.json").exists():
            assert np.isfinite(xr.open_zarr(store, group="posterior", chunks=None)["x"]).all()
            rs.verify(store)
        assert_same_draws(rs.sample(model, store, ray=False, resume=True, **settings), expected)
    assert 30 < allowed < 299


def test_added_chains_are_those_of_a_larger_run_and_show_once_they_catch_up(store, tmp_path, small_pieces):
    rs.sample(Autoregression(), store, ray=False, **SHORT)
    with pytest.raises(KeyboardInterrupt):
        rs.resume(store, model=Interrupting(chain=3, at=70, seed=5), chains=4, ray=False)
    assert_same_draws(xr.open_datatree(store, engine="zarr"), bare_draws(Autoregression(), **SHORT))
    run = rs.resume(store, model=Autoregression(), ray=False)
    assert_same_draws(run, bare_draws(Autoregression(), **SHORT | {"chains": 4}))
    assert xr.open_datatree(store, engine="zarr")["posterior"]["chain"].values.tolist() == [0, 1, 2, 3]
    with pytest.raises(rs.InputError, match="already has 4 chains"):
        rs.resume(store, model=Autoregression(), chains=3, ray=False)


def test_chains_added_to_a_converged_run_are_judged_with_it(store, capsys):
    settings = {"warmup": 50, "draws": 20_000, "until": {"ess": 400}, "ray": False}
    count = rs.sample(Autoregression(), store, chains=2, **settings)["posterior"].sizes["draw"]
    run = rs.resume(store, model=Autoregression(), chains=3, ray=False)
    draws = run["posterior"].sizes["draw"]
    assert count <= draws < 20_000 and f"3 chains of {draws:,} draws" in capsys.readouterr().err
    assert_same_draws(run, bare_draws(Autoregression(), chains=3, warmup=50, draws=draws, seed=0))


@pytest.mark.parametrize(("gap", "verdict"), [(0, "Converged"), (20, "Not converged")])
def test_superchains_share_starts_and_fail_on_two_modes(store, capsys, gap, verdict):
    run = rs.sample(TwoModes(gap), store, chains=64, superchains=8, warmup=100, draws=20, thin=10, ray=False)
    said = capsys.readouterr().err
    assert f"\n{verdict}" in said and "nested R-hat" in said
    origins = run["posterior"]["origin"].values[:, 0].reshape(8, 8)
    assert (origins == origins[0]).all() and len(set(origins[0])) == 8
    assert len(np.unique(run["posterior"]["x"][:, 0])) == 64


def test_a_failure_beyond_the_stopping_count_does_no_harm(tmp_path):
    settings = {"chains": 4, "warmup": 50, "draws": 20_000, "until": {"ess": 400}, "ray": False}
    whole = rs.sample(Autoregression(), tmp_path / "whole", **settings)
    model = Faulty("raise", 50 + whole["posterior"].sizes["draw"] + 1)
    assert_same_draws(rs.sample(model, tmp_path / "faulty", **settings), whole)


def test_arrays_that_share_memory_still_do_after_a_resume(store):
    rs.sample(Aliased(), store, ray=False, **SHORT | {"draws": 9})
    assert_same_draws(rs.resume(store, model=Aliased(), draws=40, ray=False), bare_draws(Aliased(), **SHORT))


def test_a_run_keeps_its_variables_when_a_later_version_of_the_model_has_others(store):
    class Later(Autoregression):
        def variables(self):
            return {"new": rs.Variable(), **super().variables(), "label": rs.Variable()}

    rs.sample(Autoregression(), store, ray=False, **SHORT | {"draws": 10})
    assert_same_draws(rs.resume(store, model=Later(), draws=40, ray=False), bare_draws(Autoregression(), **SHORT))


def test_a_fault_in_a_models_own_checks_is_a_caution(store, capsys):
    class Careless(Autoregression):
        def cautions(self, run):
            return [1 / 0]

    rs.sample(Careless(), store, ray=False, progress=False, **SHORT)
    assert "checks failed with ZeroDivisionError" in capsys.readouterr().err
    assert Progress.read(Folder(store)).phase == "finished"


def test_steps_are_counted_over_a_resume(store):
    rs.sample(TwoModes(0), store, ray=False, **SHORT | {"draws": 10})
    rs.resume(store, model=TwoModes(0), draws=40, ray=False)
    assert Progress.read(Folder(store)).steps["walk"][2] == 2 * (7 + 40 * 3)
    assert 0.2 < step_table(store).loc["walk", "acceptance"] < 0.8


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"keep": ["totl"]}, "Did you mean 'total'"),
        ({"until": {"rhta": 1.01}}, r"Unknown key 'rhta' in \[sampling.until\]. Did you mean 'rhat'"),
        ({"until": {"ess": 10}, "chains": 1}, "at least two"),
        ({"superchains": 3}, "multiple of 3"),
        ({"draws": 0}, "sampling.draws is 0"),
        ({"draws": 10**12}, "The draws need about"),
        ({"address": "auto"}, "Drop one"),
    ],
)
def test_bad_settings_write_nothing(store, keys, message):
    with pytest.raises(rs.InputError, match=message):
        rs.sample(Autoregression(), store, ray=False, **keys)
    assert not store.exists()
