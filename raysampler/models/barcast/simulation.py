"""Layouts of made-up records, whose values the model then fills in."""

import math
from typing import Any

import numpy as np
import pandas as pd

from raysampler.models.barcast.scalars import Scalars

REALISTIC = Scalars(
    alpha=0.4,
    sigma2=0.6,
    phi=1 / 1500,
    mu=-0.2,
    noise=np.array([0.05, 0.5, 0.8]),
    level=np.array([-0.2, 0.0, 0.1]),
    slope=np.array([1.0, 0.8, 0.5]),
)
"""Near what North American summers and tree rings give, for the types MXD and TRW."""

CALIBRATION_PRIORS = {
    "initial": {"mean": 0.5, "sd": 1.5},
    "mu": {"mean": 0.3, "sd": 0.5},
    "sigma2": {"shape": 6, "scale": 4},
    "phi": {"shape": 6, "scale": 0.004},
    "tau2_instrumental": {"shape": 6, "scale": 0.6},
    "tau2_proxy": {"shape": 6, "scale": 2.5},
    "beta0": {"mean": 0.2, "sd": 0.5, "at": 0.7},
    "beta1": {"mean": 1, "sd": 0.25},
}

CALIBRATED_PRIORS = {
    **{name: CALIBRATION_PRIORS[name] for name in ("mu", "sigma2", "phi", "tau2_instrumental")},
    "alpha": {"low": 0.05, "high": 0.8},
    "slow_variance": {"shape": 6, "scale": 5},
    "records": {
        "slow_variance": {"shape": 6, "scale": 5},
        "level": {"mean": 0.2, "sd": 0.5},
        "response": {"mean": {"mean": 0.8, "sd": 0.2}, "variance": {"shape": 6, "scale": 0.4}},
        "correlation": {"a": 4, "b": 2},
        "memory": {"mean": {"mean": 0.3, "sd": 0.15}, "variance": {"shape": 6, "scale": 0.1}},
        "log_variance": {"mean": {"mean": 0.1, "sd": 0.3}, "variance": {"shape": 6, "scale": 0.5}},
        "phi_shared": {"shape": 6, "scale": 0.004},
    },
}


def layout(rng: np.random.Generator, sites: int, proxies: int, years: int) -> dict[str, Any]:
    """Tables over North America. Instruments start in the later half, with gaps; proxies start in the earlier."""

    def table(prefix: str, first: np.ndarray) -> pd.DataFrame:
        record, year = np.nonzero(np.arange(years) >= first[:, None])
        lon, lat = rng.uniform([-125, 30], [-70, 60], (first.size, 2)).round(4)[record].T
        names = np.array([f"{prefix}{i + 1}" for i in range(first.size)], dtype=object)
        columns = {"site": names[record], "lon": lon, "lat": lat, "year": 2001 - years + year}
        return pd.DataFrame(columns, index=record).assign(value=rng.normal(size=record.size))

    instrumental = table("station_", rng.integers(years // 2, math.ceil(0.75 * years), sites))
    instrumental = instrumental[(rng.random(len(instrumental)) > 0.03) | (instrumental.year == 2000)]
    trees = table("trees_", np.append(0, rng.integers(-years // 2, years // 2, proxies - 1)))
    trees["proxy_type"] = np.where(trees.index % 2, "TRW", "MXD")
    tables = {"instrumental": instrumental.reset_index(drop=True), "proxies": trees.reset_index(drop=True)}
    return {**tables, "standardize": False}
