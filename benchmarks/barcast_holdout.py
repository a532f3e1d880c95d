"""Reconstruct withheld early instruments, beside the calibration mean and principal-component regression.

FOLDER holds instrumental.csv and proxies.csv.gz.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import raysampler as rs
from raysampler.diagnostics.convergence import diagnose

MIN_CALIBRATION_YEARS = 20
MAX_COMPONENTS = 15
COLUMNS = ["mean", "lower", "upper"]


def barcast(model: rs.Barcast, withheld: pd.DataFrame, draws: int) -> np.ndarray:
    warmup = 100 if "proxy_model" in model.inputs.settings else 24
    with tempfile.TemporaryDirectory() as folder:
        run = rs.sample(model, f"{folder}/run.zarr", chains=2, warmup=warmup, draws=draws, ray=False, progress=False)
        print(model.headline(run))
        field = run["posterior"]["field"].sel(time=np.unique(withheld.year), site=withheld.site.unique()).load()
        noise = run["posterior"]["tau2_instrumental"].to_numpy()
    field = field.sel(time=withheld.year.to_xarray(), site=withheld.site.to_xarray()).to_numpy()
    checks = diagnose(field)
    for name, values, worst in ("R-hat", checks.rhat, np.max), ("bulk ESS", checks.ess_bulk, np.min):
        print(f"{name} of the scored cells: median {np.median(values):.3f}, worst {worst(values):.3f}")
    values = np.random.default_rng(1).normal(field, np.sqrt(noise)[..., None])
    return np.column_stack([field.mean((0, 1)), *np.quantile(values, [0.05, 0.95], axis=(0, 1), method="weibull")])


def regress(kept: pd.DataFrame, scores: pd.DataFrame, withheld: pd.DataFrame) -> tuple[np.ndarray, float]:
    """Each cell on an intercept and the scores: predictions with t intervals, and the leave-one-out squared error."""
    predictions, errors = pd.DataFrame(np.nan, withheld.index, COLUMNS), 0.0
    design = scores.assign(intercept=1.0)
    for site, rows in kept[kept.year.isin(scores.index)].groupby("site"):
        x, y, wanted = design.loc[rows.year].to_numpy(), rows.value.to_numpy(), withheld[withheld.site == site]
        if len(y) < MIN_CALIBRATION_YEARS:
            continue
        solve, new, freedom = np.linalg.pinv(x), design.loc[wanted.year].to_numpy(), x.shape[0] - x.shape[1]
        residuals = y - x @ solve @ y
        errors += ((residuals / (1 - np.diag(x @ solve))) ** 2).sum()
        sd = np.sqrt(residuals @ residuals / freedom * (1 + ((new @ solve) ** 2).sum(1)))
        mean = new @ solve @ y
        predictions.loc[wanted.index] = np.column_stack([mean, *stats.t.interval(0.9, freedom, mean, sd)])
    return predictions.to_numpy(), errors


def principal_components(kept: pd.DataFrame, proxies: pd.DataFrame, withheld: pd.DataFrame) -> np.ndarray:
    """Components of the calibration years that have half the proxies. Leave-one-out error picks how many."""
    wide = proxies.pivot(index="year", columns="record", values="value")
    wide = wide[(wide.notna().mean(axis=1) >= 0.5) | wide.index.isin(withheld.year)]
    calibration = wide.loc[kept.year.min() :]
    scaled = ((wide - calibration.mean()) / calibration.std()).fillna(0.0)
    scores = scaled @ np.linalg.svd(scaled.loc[calibration.index], full_matrices=False)[2].T
    fits = [regress(kept, scores.iloc[:, :count], withheld) for count in range(1, MAX_COMPONENTS + 1)]
    best = int(np.argmin([error for _, error in fits]))
    print(f"regression on {best + 1} components, calibrated on {kept.year.min()} to {wide.index.max()}")
    return fits[best][0]


def score(withheld: pd.DataFrame, predicted: np.ndarray) -> dict[str, float]:
    """CE compares the squared error with that of each cell's own mean over the withheld years."""
    actual = withheld.value
    errors, spread = (actual - predicted[:, 0]) ** 2, (actual - actual.groupby(withheld.site).transform("mean")) ** 2
    covered = actual.between(predicted[:, 1], predicted[:, 2])
    return {"RMSE": np.sqrt(errors.mean()), "CE": 1 - errors.sum() / spread.sum(), "coverage": covered.mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--split", type=int, default=1941, help="the first year of instruments kept")
    parser.add_argument("--start", type=int, default=1850, help="the first year fitted")
    parser.add_argument("--types", nargs="+", help="the proxy types to use; by default all")
    parser.add_argument("--prewhiten", action="store_true")
    parser.add_argument("--proxy-model", choices=["paper", "calibrated"], default="paper")
    parser.add_argument("--draws", type=int, default=200, help="for each of two chains")
    options = parser.parse_args()

    instrumental, proxies = (pd.read_csv(options.folder / name) for name in ("instrumental.csv", "proxies.csv.gz"))
    proxies = proxies[proxies.proxy_type.isin(options.types)] if options.types else proxies
    kept = instrumental[instrumental.year >= options.split]
    withheld = instrumental[instrumental.year.between(options.start, options.split - 1)].reset_index(drop=True)
    model = rs.Barcast(
        instrumental=kept,
        proxies=proxies,
        start=options.start,
        prewhiten=options.prewhiten,
        proxy_model=options.proxy_model,
    )
    as_fitted = model.observed().query("group != 'instrumental'")
    predictions = {
        "calibration mean": regress(kept, pd.DataFrame(index=np.unique(instrumental.year)), withheld)[0],
        "principal components": principal_components(kept, as_fitted, withheld),
    }
    scored = np.isfinite(np.hstack(list(predictions.values()))).all(axis=1)
    withheld, predictions = withheld[scored], {name: each[scored] for name, each in predictions.items()}
    predictions["barcast"] = barcast(model, withheld, options.draws)
    print(f"{len(withheld):,} of {scored.size:,} withheld values are in cells that every method can calibrate")
    print(pd.DataFrame({name: score(withheld, each) for name, each in predictions.items()}).T.round(3))


if __name__ == "__main__":
    main()
