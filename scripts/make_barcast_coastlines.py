"""Make the land outlines behind barcast's maps, from land-110m.json of the npm package world-atlas."""

import argparse
import json
from pathlib import Path

import numpy as np
import shapely

TARGET = Path(__file__).parent.parent / "raysampler/models/barcast/coastlines/land.wkt"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topojson", type=Path)
    topology = json.loads(parser.parse_args().topojson.read_text())
    scale, shift = (topology["transform"][key] for key in ("scale", "translate"))
    arcs = [np.cumsum(arc, axis=0) * scale + shift for arc in topology["arcs"]]
    lines = []
    for polygon in topology["objects"]["land"]["geometries"][0]["arcs"]:
        for ring in polygon:
            points = np.vstack([arcs[arc] if arc >= 0 else arcs[~arc][::-1] for arc in ring])
            points[:, 0] = np.unwrap(points[:, 0], period=360)
            if abs(points[0, 0] - points[-1, 0]) > 180:  # Antarctica goes round the pole
                points = np.vstack([points, [points[-1, 0], -90], [points[0, 0], -90]])
            lines.append(shapely.to_wkt(shapely.Polygon(points), rounding_precision=2))
    TARGET.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
