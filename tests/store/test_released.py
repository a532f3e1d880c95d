"""A store that a release wrote opens whole, and its chains go on from their checkpoints."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import raysampler as rs
from raysampler.engine import origin
from raysampler.engine.environment import environment
from raysampler.engine.progress import Progress
from raysampler.models.registry import KINDS
from raysampler.store.objects import locate
from tests.store.released.write import DRAWS, fingerprints
from tests.support.toys import Counter

RELEASES = ["0.1.0", "0.2.0"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_store_opens_and_resumes(release, kind, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / f"{release}.zip", tmp_path)
    store, expected = tmp_path / f"{kind}.zarr", json.loads((tmp_path / f"{kind}.json").read_text())
    assert fingerprints(rs.open_run(store)) == expected
    assert not rs.verify(store).checksums

    longer = rs.resume(store, draws=2 * DRAWS, ray=False, progress=False)
    assert fingerprints(longer) == expected
    assert longer["posterior"].sizes["draw"] == 2 * DRAWS
    assert all(np.isfinite(values).all() for values in longer["posterior"].data_vars.values())
    assert rs.verify(store).checksums
    assert not [notice for notice in Progress.read(locate(store)).notices if "differently" in notice]


def test_a_report_does_not_pass_over_damage_as_a_missing_figure(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / "0.2.0.zip", tmp_path)
    (tmp_path / "polls.zarr/constant_data/polling_error_sd/c").unlink()
    with pytest.raises(rs.InputError, match="polling_error_sd/c is missing"):
        rs.report(tmp_path / "polls.zarr", tmp_path / "page.html")


def swap(one, other):
    first = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(first)


DAMAGE = {
    "a lost chunk": lambda store: (store / "posterior/h/c/1/0").unlink(),
    "a torn chunk": lambda store: (store / "posterior/h/c/1/0").write_bytes(b"torn"),
    "swapped chunks": lambda store: swap(store / "posterior/h/c/0/0", store / "posterior/h/c/1/0"),
    "swapped checkpoints": lambda store: swap(*store.glob("raysampler/checkpoints/*")),
    "a lost checkpoint": lambda store: (store / "raysampler/checkpoints/0.npz").unlink(),
}


@pytest.mark.parametrize("fault", DAMAGE)
def test_damage_to_a_released_store_is_found_and_never_covered_with_other_draws(fault, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / "0.2.0.zip", tmp_path)
    store, expected = tmp_path / "polls.zarr", json.loads((tmp_path / "polls.json").read_text())
    DAMAGE[fault](store)
    for command in (rs.verify, lambda store: rs.resume(store, draws=2 * DRAWS, ray=False)):
        with pytest.raises(rs.InputError, match="is damaged"):
            command(store)
    try:
        rs.verify(store, repair=True)
    except rs.InputError as error:  # allowed only where this machine's arithmetic is not the store's
        made = json.loads(json.loads((store / "zarr.json").read_text())["attributes"]["environment"])
        assert "bit for bit" in str(error) and made | {"raysampler": rs.__version__} != environment()
    else:
        assert fingerprints(rs.resume(store, draws=2 * DRAWS, ray=False, progress=False)) == expected


def test_a_released_store_that_has_lost_its_root_is_left_alone(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / "0.2.0.zip", tmp_path)
    (tmp_path / "polls.zarr/zarr.json").unlink()
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(rs.InputError, match="zarr.json is missing"):
        rs.sample(Counter(), tmp_path / "polls.zarr", ray=False, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.filterwarnings("ignore:The data type")
def test_an_array_that_the_user_added_to_a_released_store_is_theirs(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / "0.2.0.zip", tmp_path)
    store, own = tmp_path / "polls.zarr", np.ones((2, DRAWS))
    with pytest.warns(UserWarning):  # of the private folder
        xr.Dataset({"own": (("chain", "draw"), own)}).to_zarr(store, group="posterior", mode="a")
    np.testing.assert_array_equal(rs.open_run(store)["posterior"]["own"], own)
    rs.verify(store)
    rs.sample(Counter(), store, ray=False, overwrite=True, draws=4)
    assert (store / "posterior/own/c/0/0").exists()


def test_a_table_that_is_now_read_differently_is_not_fitted_in_silence(tmp_path, monkeypatch, capsys):
    shutil.unpack_archive(Path(__file__).with_name("released") / "0.2.0.zip", tmp_path)
    read = origin.read_table
    monkeypatch.setattr(origin, "read_table", lambda at, name, run: read(at, name)[int(name == "polls") :])
    rs.resume(tmp_path / "polls.zarr", draws=2 * DRAWS, ray=False)
    assert "reads the table 'polls' differently" in capsys.readouterr().err
