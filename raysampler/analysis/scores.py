"""Proper scores of predictions of withheld data. Lower is better, except for coverage and accuracy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

LEVEL = 0.9
CONFIDENCE_BINS = ("0.5-0.6", "0.6-0.7", "0.7-0.8", "0.8-0.9", "0.9-1")
_LEAST_PROBABILITY = 1e-6  # so that one confident miss cannot make the mean log loss infinite


def sample_forecast(simulated: np.ndarray, actual: np.ndarray) -> dict[str, np.ndarray]:
    """The mean, sd, central interval and CRPS of each column of (draw, row) simulated values.

    Both the CRPS and the interval's coverage are unbiased for a finite number of independent draws.
    """
    count = len(simulated)
    ordered = np.sort(simulated, axis=0)
    half_mean_gap = (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))
    lower, upper = np.quantile(ordered, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="weibull")
    return {
        "predicted": ordered.mean(axis=0),
        "predicted_sd": ordered.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "crps": np.abs(ordered - actual).mean(axis=0) - half_mean_gap,
    }


def normal_forecast(mean: np.ndarray, sd: np.ndarray, actual: np.ndarray) -> dict[str, np.ndarray]:
    """The same for normal forecasts. An sd of zero is a point forecast."""
    error = np.abs(actual - mean)
    z = error / np.where(sd > 0, sd, np.inf)
    crps = error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    reach = ndtri((1 + LEVEL) / 2) * sd
    return {"predicted": mean, "lower": mean - reach, "upper": mean + reach, "crps": np.where(sd == 0, error, crps)}


def score_table(predictions: pd.DataFrame, binary: bool, baselines: Sequence[str] = ("baseline",)) -> pd.DataFrame:
    """Scores by group, of the model and the baselines on the same rows. Rows that lack a baseline are scored apart."""
    scores, score = {}, _binary_scores if binary else _continuous_scores
    baselines = [name for name in baselines if name in predictions]
    needed = baselines + [f"{name}_sd" for name in baselines if not binary]
    for group, rows in predictions.groupby(group_column(predictions), sort=False, observed=True):
        paired = rows[needed].notna().all(axis=1)
        for method, part in {**dict.fromkeys(("model", *baselines), rows[paired]), "model only": rows[~paired]}.items():
            if len(part):
                scores[str(group), method] = {"n": len(part), **score(part, method if method in baselines else None)}
    return pd.DataFrame(scores.values(), pd.MultiIndex.from_tuples(scores, names=["group", "method"]))


def group_column(predictions: pd.DataFrame) -> pd.Series:
    name = next((name for name in ("group", "outcome") if name in predictions), None)
    return predictions[name] if name else pd.Series("all", predictions.index)


def confidence_table(predictions: pd.DataFrame) -> pd.DataFrame:
    """The share of binary predictions in each band of max(p, 1 - p), their mean confidence and their accuracy."""
    probability = predictions["predicted"].to_numpy()
    confidence = np.maximum(probability, 1 - probability)
    bins = np.digitize(confidence, [0.6, 0.7, 0.8, 0.9])
    counts, total_confidence, correct = (
        np.bincount(bins, weights, len(CONFIDENCE_BINS))
        for weights in (None, confidence, _correct(probability, predictions["actual"].to_numpy(float)))
    )
    filled = np.where(counts > 0, counts, np.nan)
    return pd.DataFrame(
        {"share": counts / counts.sum(), "confidence": total_confidence / filled, "accuracy": correct / filled},
        pd.Index(CONFIDENCE_BINS, name="band"),
    )


def _continuous_scores(rows: pd.DataFrame, baseline: str | None) -> dict[str, float]:
    actual = rows["actual"].to_numpy(float)
    forecast = rows
    if baseline:
        forecast = normal_forecast(rows[baseline].to_numpy(float), rows[f"{baseline}_sd"].to_numpy(float), actual)
    error = forecast["predicted"] - actual
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "bias": np.mean(error),
        "crps": np.mean(forecast["crps"]),
        "coverage": np.mean((forecast["lower"] <= actual) & (actual <= forecast["upper"])),
        "width": np.mean(forecast["upper"] - forecast["lower"]),
    }


def _binary_scores(rows: pd.DataFrame, baseline: str | None) -> dict[str, float]:
    actual, probability = rows["actual"].to_numpy(float), rows[baseline or "predicted"].to_numpy(float)
    of_actual = np.where(actual > 0, probability, 1 - probability)
    return {
        "log_loss": -np.log(np.maximum(of_actual, _LEAST_PROBABILITY)).mean(),
        "brier": np.mean((1 - of_actual) ** 2),
        "accuracy": _correct(probability, actual).mean(),
    }


def _correct(probability: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """A probability of one half is half right."""
    return (1 + np.sign(probability - 0.5) * (2 * actual - 1)) / 2
