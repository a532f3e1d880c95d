"""Writes stores of made-up inputs that release 0.2.0 fitted as they stood, and that later ones read otherwise.

usage: python write_stores.py      with release 0.2.0 installed
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import raysampler as rs


def keys():
    rng = np.random.default_rng(0)
    corners = {"A": 0, "B": 1000.001, "C": 2000.001}  # a hairline gap parts A from B
    rings = {name: [[[x, 0], [x + 1000, 0], [x + 1000, 1000], [x, 1000], [x, 0]]] for name, x in corners.items()}
    features = [{"id": name, "geometry": {"type": "Polygon", "coordinates": ring}} for name, ring in rings.items()]
    rows = pd.DataFrame({"area": list("ABC") * 4, "year": np.repeat([2020, 2021], 6), "y": rng.uniform(4e4, 7e4, 12)})
    rows.loc[3, "y"] = -666666666
    instruments = pd.DataFrame({"year": range(1990, 2000), "value": rng.normal(size=10)})
    proxies = pd.DataFrame({"year": range(1975, 2000), "value": rng.normal(size=25)})
    instruments.loc[2, "value"], proxies.loc[4, "value"] = -99.9, -8888
    polls = pd.DataFrame({"unit": list("AB") * 3, "date": pd.date_range("2020-10-01", periods=6)})
    return {
        "areal": {
            "observations": rows,
            "adjacency": {"type": "FeatureCollection", "features": features},
            "outcomes": ["y"],
            "time": "year",
        },
        "barcast": {"instrumental": instruments, "proxies": proxies},
        "polls": {
            "polls": polls.assign(support=[48, 52, 47, 55, 49, 51], n=[600, 5, 7777, 700, 650, 800]),
            "units": pd.DataFrame({"unit": ["A", "B"], "lean": [0.1, 0.7]}),
            "space": ["lean"],
        },
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kind, given in keys().items():
            model = getattr(rs, kind.capitalize())(**given)
            rs.sample(model, f"{folder}/{kind}.zarr", chains=1, warmup=2, draws=4, ray=False, progress=False)
        shutil.make_archive(str(Path(__file__).with_name(f"stores_{rs.__version__}")), "xztar", folder)
