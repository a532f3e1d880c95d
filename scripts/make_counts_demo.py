"""Make the areal model's demo of counts: sudden infant deaths in North Carolina, from libpysal's example `sids2`.

python scripts/make_counts_demo.py raysampler/models/areal/demo/counts
"""

import json
import sys
from pathlib import Path

import libpysal
import pandas as pd
import shapely

PERIODS = {"74": 1974, "79": 1979}


def main(folder: Path) -> None:
    source = Path(libpysal.__file__).parent / "examples" / "sids2"
    records = libpysal.io.open(str(source / "sids2.dbf"))
    table = pd.DataFrame(records[:], columns=records.header)
    shapes = [shapely.geometry.shape(shape) for shape in libpysal.io.open(str(source / "sids2.shp"))]
    periods = [
        pd.DataFrame(
            {
                "fips": table["FIPS"],
                "period": year,
                "deaths": table[f"SID{suffix}"].astype(int),
                "births": table[f"BIR{suffix}"].astype(int),
                "nonwhite_pct": (100 * table[f"NWBIR{suffix}"] / table[f"BIR{suffix}"]).round(1),
            }
        )
        for suffix, year in PERIODS.items()
    ]
    pd.concat(periods).sort_values(["fips", "period"]).to_csv(folder / "deaths.csv", index=False)
    counties = pd.DataFrame({"fips": table["FIPS"], "name": table["NAME"]})
    counties.sort_values("fips").to_csv(folder / "counties.csv", index=False)
    neighbours = libpysal.io.open(str(source / "sids2.gal")).read().neighbors
    pairs = sorted((a, b) for a, others in neighbours.items() for b in others if a < b)
    pd.DataFrame(pairs, columns=["fips_a", "fips_b"]).to_csv(folder / "adjacency.csv", index=False)
    rounded = shapely.transform(shapes, lambda points: points.round(3))
    features = [
        {"type": "Feature", "properties": {"fips": fips}, "geometry": outline.__geo_interface__}
        for fips, outline in zip(table["FIPS"], rounded, strict=True)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "counties.geojson").write_text(json.dumps(collection, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
