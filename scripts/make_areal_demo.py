"""Make the areal demo's data: spring weather at Colorado's stations, by county and year.

Needs R with the `fields` package, and counties-10m.json from the npm package us-atlas 3.0.1:

    npm pack us-atlas@3.0.1 && tar xzf us-atlas-3.0.1.tgz
    python scripts/make_areal_demo.py package/counties-10m.json raysampler/models/areal/demo
"""

import argparse
import io
import json
import subprocess
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

COLORADO, FIRST_YEAR = "08", 1983
STATIONS = """data.frame(station = rep(CO.id, each = length(CO.years)), year = CO.years,
    lon = rep(CO.loc[, 1], each = length(CO.years)), lat = rep(CO.loc[, 2], each = length(CO.years)),
    tmax = c(apply(CO.tmax[, 3:5, ], c(1, 3), mean)), precip = 10 * c(apply(CO.ppt[, 3:5, ], c(1, 3), sum)))"""
ELEVATION = "cbind(expand.grid(lon = CO.elevGrid$x, lat = CO.elevGrid$y), elevation = c(CO.elevGrid$z))"


def from_r(expression: str) -> pd.DataFrame:
    code = f'data(COmonthlyMet, package = "fields"); write.csv({expression}, row.names = FALSE)'
    text = subprocess.run(["Rscript", "-e", " ".join(code.split())], capture_output=True, text=True, check=True).stdout
    return pd.read_csv(io.StringIO(text), dtype={"station": str})


def read_counties(path: Path) -> pd.DataFrame:
    """Each county's name, its outline and the TopoJSON arcs that bound it."""
    topology = json.loads(path.read_text())
    scale, origin = topology["transform"]["scale"], topology["transform"]["translate"]
    arcs = [(np.cumsum(arc, axis=0) * scale + origin).round(3) for arc in topology["arcs"]]
    rows = []
    for county in topology["objects"]["counties"]["geometries"]:
        if county["id"].startswith(COLORADO):
            polygons = [county["arcs"]] if county["type"] == "Polygon" else county["arcs"]
            rings = [[np.vstack([arcs[a] if a >= 0 else arcs[~a][::-1] for a in ring]) for ring in p] for p in polygons]
            parts = [
                shapely.Polygon(outer, [hole for hole in holes if len(hole) > 3]).buffer(0)
                for outer, *holes in rings
                if len(np.unique(outer, axis=0)) > 2
            ]
            border = {max(a, ~a) for polygon in polygons for ring in polygon for a in ring}
            rows.append((county["id"], county["properties"]["name"], shapely.union_all(parts), border))
    return pd.DataFrame(rows, columns=["fips", "name", "outline", "border"]).sort_values("fips", ignore_index=True)


def place(points: pd.DataFrame, counties: pd.DataFrame) -> pd.DataFrame:
    """The points that lie in a county, with its code."""
    point, county = shapely.STRtree(counties["outline"]).query(shapely.points(points[["lon", "lat"]]), "within")
    return points.iloc[point].assign(fips=counties["fips"].to_numpy()[county])


def main(atlas: Path, folder: Path) -> None:
    counties = read_counties(atlas)
    stations = place(from_r(STATIONS).query(f"year >= {FIRST_YEAR}"), counties).dropna(
        subset=["tmax", "precip"], how="all"
    )
    columns = ["fips", "year", "station", "tmax", "precip"]
    stations[columns].sort_values(columns[:3]).round(2).to_csv(folder / "stations.csv", index=False)

    elevation = place(from_r(ELEVATION), counties).groupby("fips")["elevation"].mean()[counties["fips"]].to_numpy()
    lon, lat = shapely.get_coordinates(shapely.centroid(counties["outline"])).round(3).T
    region = np.where(elevation > 2500, "Mountains", np.where(lon > -106, "Plains", "Plateau"))
    areas = counties[["fips", "name"]].assign(region=region, lon=lon, lat=lat, elevation=elevation.round().astype(int))
    areas.to_csv(folder / "counties.csv", index=False)

    pairs = [(a.fips, b.fips) for a, b in combinations(counties.itertuples(), 2) if a.border & b.border]
    pd.DataFrame(pairs, columns=["fips_a", "fips_b"]).to_csv(folder / "adjacency.csv", index=False)
    features = [
        {"type": "Feature", "properties": {"fips": fips}, "geometry": outline.__geo_interface__}
        for fips, outline in zip(counties["fips"], counties["outline"], strict=True)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "counties.geojson").write_text(json.dumps(collection, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("atlas", type=Path)
    parser.add_argument("folder", type=Path)
    main(**vars(parser.parse_args()))
