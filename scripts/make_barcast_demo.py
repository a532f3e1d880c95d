"""Rebuild the barcast demo's data: real Colorado summers, and simulated proxies. Needs Rscript with `fields`."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

DEMO = Path(__file__).parents[1] / "raysampler" / "models" / "barcast" / "demo"
FIRST_INSTRUMENTAL_YEAR = 1940
STATIONS = 14
PROXY_TYPES = {"density": (0.9, 1.5), "width": (0.5, 2.5)}  # slope, and the noise of a single tree

EXPORT = """
data(COmonthlyMet, package = "fields")
summer <- apply((CO.tmax[, 6:8, ] + CO.tmin[, 6:8, ]) / 2, c(1, 3), mean)
i <- col(summer)
rows <- data.frame(site = CO.id[i], lon = CO.loc$lon[i], lat = CO.loc$lat[i], year = CO.years[row(summer)],
                   value = c(summer))
write.csv(na.omit(rows), row.names = FALSE)
"""


def main() -> None:
    exported = subprocess.run(["Rscript", "-e", EXPORT], check=True, capture_output=True, text=True).stdout
    summers = pd.read_csv(io.StringIO(exported), dtype={"site": str})
    normals = summers[summers.year.between(1961, 1990)].groupby("site").value.mean()
    summers["value"] = (summers.value - summers.site.map(normals)).round(2)
    summers = summers.dropna()
    rng = np.random.default_rng(1)
    longest = rng.permutation(summers.groupby("site").size().nlargest(2 * STATIONS).index.to_numpy())

    stations = summers[summers.site.isin(longest[:STATIONS])]
    stations[stations.year >= FIRST_INSTRUMENTAL_YEAR].to_csv(DEMO / "instrumental.csv", index=False)

    proxies = []
    for number, site in enumerate(longest[STATIONS:]):
        proxy_type = list(PROXY_TYPES)[number % 2]
        slope, noise = PROXY_TYPES[proxy_type]
        rows = summers[(summers.site == site) & summers.year.between(rng.integers(1880, 1915), 1985)]
        depth = np.linspace(rng.integers(2, 6), rng.integers(10, 20), len(rows)).round().astype(int)
        index = 1 + 0.1 * rng.normal(slope * rows.value, noise / np.sqrt(depth))
        name = f"simulated_{number + 1}"
        proxies.append(rows.assign(site=name, value=index.round(3), proxy_type=proxy_type, sample_depth=depth))
    pd.concat(proxies).to_csv(DEMO / "proxies.csv", index=False)


if __name__ == "__main__":
    main()
