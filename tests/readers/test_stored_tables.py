"""A store's tables were checked when it was written, so no later rule of reading changes them."""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raysampler as rs
from raysampler.engine.origin import load_model
from raysampler.store.objects import locate
from raysampler.store.reading import read_table
from tests.readers.samples.write_stores import keys

FITTED = {
    "areal": [("observations", "y", -666666666)],
    "barcast": [("instrumental", "value", -99.9), ("proxies", "value", -8888)],
    "polls": [("polls", "n", 5), ("polls", "n", 7777)],
}


@pytest.mark.parametrize("kind", FITTED)
def test_a_released_store_resumes_on_the_data_that_it_fitted(kind, tmp_path, capsys):
    with tarfile.open(Path(__file__).with_name("samples") / "stores_0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    store = tmp_path / f"{kind}.zarr"
    tables = load_model(store).inputs.tables
    assert all(code in set(tables[name][column]) for name, column, code in FITTED[kind])
    for name, table in tables.items():
        stored = read_table(locate(store), name)
        pd.testing.assert_frame_equal(table[list(stored)], stored, check_dtype=False, check_exact=True)

    before = rs.open_run(store)["posterior"].to_dataset().load()
    after = rs.resume(store, draws=6, ray=False)["posterior"].to_dataset()
    assert after.sizes["draw"] == 6 and after.isel(draw=slice(4)).equals(before)
    assert all(np.isfinite(values).all() for values in after.data_vars.values())
    assert "differently" not in capsys.readouterr().err


def test_the_same_inputs_are_now_read_otherwise():
    given = keys()
    areal, barcast = rs.Areal(**given["areal"]).inputs.tables, rs.Barcast(**given["barcast"]).inputs.tables
    assert areal["observations"]["y"].min() > 0 and "snapped" in "".join(rs.Areal(**given["areal"]).describe())
    assert (len(barcast["instrumental"]), len(barcast["proxies"])) == (9, 24)
    with pytest.raises(rs.InputError, match="fill value|no sample size"):
        rs.Polls(**given["polls"])
