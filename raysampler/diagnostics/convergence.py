"""Rank-normalised R-hat, bulk and tail ESS, and Monte Carlo errors of (chain, draw, parameter) arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from raysampler.diagnostics.mixing import Centred
from raysampler.diagnostics.ranks import rank

Columns = dict[str, np.ndarray]
"""Named statistics, each with one value a parameter."""

FEWEST_DRAWS = 4
TAILS = (0.05, 0.95)
_BATCH_VALUES = 1 << 16  # a batch and its scratch arrays stay near the cache


class Diagnostics(NamedTuple):
    """NaN marks non-finite draws or fewer than four; R-hat is also NaN for a constant or a single chain."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def diagnose(draws: np.ndarray) -> Diagnostics:
    """The diagnostics of (chain, draw, ...) draws, each shaped like one draw."""
    columns = in_batches(lambda series: diagnose_series(series)[0], draws)
    return Diagnostics(columns["r_hat"], columns["ess_bulk"], columns["ess_tail"])


def describe(draws: np.ndarray, quantiles: Sequence[float]) -> Columns:
    """The columns of a summary of (chain, draw, ...) draws, each shaped like one draw."""
    return in_batches(partial(describe_series, quantiles=quantiles), draws)


def quantile_name(probability: float) -> str:
    return f"q{100 * probability:.10g}"


def in_batches(statistics: Callable[[np.ndarray], Columns], draws: np.ndarray) -> Columns:
    """Apply `statistics` to (parameter, chain, draw) copies of a few parameters at a time."""
    draws = np.asarray(draws)
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, int(np.prod(shape)))
    step = max(1, _BATCH_VALUES // max(1, chains * length))
    dtype = np.float32 if draws.dtype == np.float32 else np.float64
    batches = [
        # Two copies are faster than one: the first gathers whole cache lines, and the second transposes in cache.
        statistics(np.array(flat[:, :, first : first + step].copy().transpose(2, 0, 1), dtype, order="C"))
        for first in range(0, max(1, flat.shape[2]), step)
    ]
    return {name: np.concatenate([batch[name] for batch in batches]).reshape(shape) for name in batches[0]}


def diagnose_series(series: np.ndarray) -> tuple[Columns, np.ndarray]:
    """The diagnostics of (parameter, chain, draw) series, and each parameter's sorted draws."""
    count, chains, length = series.shape
    whole = series.reshape(count, chains * length)
    columns = {name: np.full(count, np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    finite = np.isfinite(whole).all(axis=1)
    if length < FEWEST_DRAWS or not finite.any():
        return columns, np.sort(whole).astype(np.float64)

    halves = _split(series if finite.all() else series[finite])
    ranked = rank(halves.reshape(len(halves), -1), series.dtype == np.float32)
    ordered = ranked.ordered if ranked.ordered.shape == whole.shape else np.sort(whole).astype(np.float64)
    bulk = Centred(ranked.scores.reshape(halves.shape))
    columns["ess_bulk"][finite] = bulk.ess()
    if chains > 1:
        columns["r_hat"][finite] = np.fmax(bulk.rhat(), Centred(ranked.folded_scores.reshape(halves.shape)).rhat())
    # A draw is at most the interpolated quantile exactly when it is at most the sorted draw below that.
    cuts = (ordered[finite, int((chains * length - 1) * tail), None, None] for tail in TAILS)
    columns["ess_tail"][finite] = np.minimum(*(Centred((halves <= cut).astype(np.float64)).ess() for cut in cuts))
    return columns, ordered


def describe_series(series: np.ndarray, quantiles: Sequence[float]) -> Columns:
    """The columns of a summary of (parameter, chain, draw) series."""
    diagnostics, ordered = diagnose_series(series)
    size = ordered.shape[1]
    with np.errstate(all="ignore"):
        mean = np.where(ordered[:, 0] == ordered[:, -1], ordered[:, 0], ordered.mean(axis=1))
        deviations = series - mean[:, None, None]
        squares = deviations**2
        variance = squares.mean(axis=(1, 2))
        columns = {"mean": mean, "sd": np.sqrt(variance * size / (size - 1))}
        for probability in quantiles:
            below, fraction = divmod((size - 1) * probability, 1)
            low, high = ordered[:, int(below)], ordered[:, min(int(below) + 1, size - 1)]
            columns[quantile_name(probability)] = np.where(np.isnan(mean), np.nan, low + fraction * (high - low))

        columns["mcse_mean"] = columns["mcse_sd"] = np.full(len(series), np.nan)
        if series.shape[2] >= FEWEST_DRAWS:
            spread = np.maximum(np.einsum("pcd,pcd->p", squares, squares) / size - variance**2, 0)
            columns["mcse_mean"] = columns["sd"] / np.sqrt(Centred(_split(deviations)).ess())
            error_of_variance = np.sqrt(spread / Centred(_split(squares)).ess())
            columns["mcse_sd"] = np.where(variance == 0, 0, error_of_variance / (2 * np.sqrt(variance)))
    return columns | diagnostics


def _split(series: np.ndarray) -> np.ndarray:
    """Half chains as float64, sharing memory where they can. A chain of odd length loses its middle draw."""
    count, chains, length = series.shape
    if length % 2:
        series = np.delete(series, length // 2, axis=2)
    return np.ascontiguousarray(series, np.float64).reshape(count, 2 * chains, length // 2)
