"""Writes VERSION.zip beside this file: a tiny store of each model on simulated data, and each array's fingerprint.

usage: python -m tests.store.released.write      with the released version installed
"""

import hashlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

import raysampler as rs
from raysampler.models.registry import KINDS, model_class

DRAWS = 4


def fingerprints(run):
    """Of every variable and coordinate of every group, up to the first `DRAWS` draws."""
    found = {}
    for group, node in run.children.items():
        for name, array in node.to_dataset().isel(draw=slice(DRAWS), missing_dims="ignore").variables.items():
            values = array.to_numpy()
            text = repr((array.dims, (values.astype("datetime64[s]") if values.dtype.kind == "M" else values).tolist()))
            found[f"{group}/{name}"] = hashlib.sha256(text.encode()).hexdigest()[:16]
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kind in KINDS:
            model, _ = model_class(kind).calibration_case(np.random.default_rng(0))
            run = rs.sample(model, f"{folder}/{kind}.zarr", chains=2, warmup=20, draws=DRAWS, ray=False, progress=False)
            Path(folder, f"{kind}.json").write_text(json.dumps(fingerprints(run)))
        shutil.make_archive(str(Path(__file__).with_name(rs.__version__)), "zip", folder)
