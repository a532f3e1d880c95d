"""A store that a release wrote opens whole, and its chains go on from their checkpoints."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import raysampler as rs
from raysampler.models.registry import KINDS
from tests.store.released.write import DRAWS, fingerprints

RELEASES = ["0.1.0"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_store_opens_and_resumes(release, kind, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / f"{release}.zip", tmp_path)
    store, expected = tmp_path / f"{kind}.zarr", json.loads((tmp_path / f"{kind}.json").read_text())
    assert fingerprints(rs.open_run(store)) == expected

    longer = rs.resume(store, draws=2 * DRAWS, ray=False, progress=False)
    assert fingerprints(longer) == expected
    assert longer["posterior"].sizes["draw"] == 2 * DRAWS
    assert all(np.isfinite(values).all() for values in longer["posterior"].data_vars.values())
