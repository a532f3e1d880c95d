"""Write the demo's made-up data: hexagons, and counts around a risk that has one peak and one trough."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

demo, rng = Path(__file__).parent / "poisson_gamma" / "demo", np.random.default_rng(0)
corners = [(0, 2), (-1, 1), (-1, -1), (0, -2), (1, -1), (1, 1), (0, 2)]
features, rows = [], []
for row, column in np.ndindex(8, 10):
    area, x, y = f"{'ABCDEFGH'[row]}{column}", 2 * column + row % 2, 3 * row
    ring = [[round((x + right) * 0.0866, 4), round((y + up) * 0.05, 4)] for right, up in corners]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    features.append(json.dumps({"type": "Feature", "properties": {"area": area}, "geometry": geometry}))
    peak, trough = (np.exp(-((column - c) ** 2 + (row - r) ** 2) / 8) for r, c in [(5, 7), (2, 2)])
    expected = round(rng.uniform(3, 12), 1)
    rows.append((area, rng.poisson(expected * np.exp(peak - trough)), expected))

pd.DataFrame(rows, columns=["area", "cases", "expected"]).to_csv(demo / "areas.csv", index=False)
(demo / "areas.geojson").write_text('{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n")
