"""Rank-normalised R-hat, bulk and tail ESS, and Monte Carlo errors of (chain, draw, parameter) arrays.

With `superchains`, R-hat is nested, chains are not split, and one draw a chain is enough.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from raysampler.diagnostics.mixing import FEWEST_DRAWS as FEWEST_DRAWS
from raysampler.diagnostics.mixing import Centred
from raysampler.diagnostics.nested import Nested, check_superchains
from raysampler.diagnostics.ranks import fold_in_place, rank, score_in_place

Columns = dict[str, np.ndarray]
"""Named statistics, each with one value a parameter."""

TAILS = (0.05, 0.95)
LONG_VALUES = 1 << 18
"""A parameter with more draws than this is ranked in place, which is slower but takes a fifth of the memory."""
_BATCH_VALUES = 1 << 16  # a batch and its scratch arrays stay near the cache


class Diagnostics(NamedTuple):
    """NaN marks non-finite draws or too few; R-hat is also NaN for a constant or a single chain."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def diagnose(draws: np.ndarray, superchains: int | None = None) -> Diagnostics:
    """The diagnostics of (chain, draw, ...) draws, each shaped like one draw."""
    columns = in_batches(partial(diagnose_series, superchains=superchains), draws)
    return Diagnostics(columns["r_hat"], columns["ess_bulk"], columns["ess_tail"])


def describe(draws: np.ndarray, quantiles: Sequence[float], superchains: int | None = None) -> Columns:
    """The columns of a summary of (chain, draw, ...) draws, each shaped like one draw."""
    return in_batches(partial(describe_series, quantiles=quantiles, superchains=superchains), draws)


def quantile_name(probability: float) -> str:
    return f"q{100 * probability:.10g}"


def fewest_draws(superchains: int | None) -> int:
    return 1 if superchains else FEWEST_DRAWS


def in_batches(statistics: Callable[[np.ndarray], Columns], draws: np.ndarray) -> Columns:
    """Apply `statistics` to (parameter, chain, draw) series of a few parameters at a time. It must not change them."""
    draws = np.asarray(draws)
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, int(np.prod(shape)))
    step = max(1, _BATCH_VALUES // max(1, chains * length))
    dtype = np.float32 if draws.dtype == np.float32 else np.float64

    def series(first: int) -> np.ndarray:
        # Two copies are faster than one: the first gathers whole cache lines, and the second transposes in cache.
        gathered = np.ascontiguousarray(flat[:, :, first : first + step])
        return np.ascontiguousarray(gathered.transpose(2, 0, 1), dtype)

    batches = [statistics(series(first)) for first in range(0, max(1, flat.shape[2]), step)]
    return {name: np.concatenate([batch[name] for batch in batches]).reshape(shape) for name in batches[0]}


def diagnose_series(series: np.ndarray, superchains: int | None = None) -> Columns:
    """The diagnostics of (parameter, chain, draw) series."""
    return _diagnose(series, superchains, [])[0]


def describe_series(series: np.ndarray, quantiles: Sequence[float], superchains: int | None = None) -> Columns:
    """The columns of a summary of (parameter, chain, draw) series."""
    size = series.shape[1] * series.shape[2]
    steps = [divmod((size - 1) * probability, 1) for probability in quantiles]
    places = [0, size - 1, *(min(int(below) + up, size - 1) for below, _ in steps for up in (0, 1))]
    diagnostics, ordered = _diagnose(series, superchains, places)
    with np.errstate(all="ignore"):
        mean, variance, fourth = _moments(series, constant=ordered[:, 0] == ordered[:, 1])
        columns = {"mean": mean, "sd": np.sqrt(variance * size / (size - 1))}
        for probability, (_, fraction), low, high in zip(
            quantiles, steps, ordered.T[2::2], ordered.T[3::2], strict=True
        ):
            columns[quantile_name(probability)] = np.where(np.isnan(mean), np.nan, low + fraction * (high - low))

        def ess_of_deviations(power: int) -> np.ndarray:
            values = _arranged(series, superchains)
            values -= mean[:, None, None]
            values **= power
            return _mixing(values, superchains).ess()

        columns["mcse_mean"] = columns["mcse_sd"] = np.full(len(series), np.nan)
        if series.shape[2] >= fewest_draws(superchains):
            columns["mcse_mean"] = columns["sd"] / np.sqrt(ess_of_deviations(1))
            error_of_variance = np.sqrt(np.maximum(fourth - variance**2, 0) / ess_of_deviations(2))
            columns["mcse_sd"] = np.where(variance == 0, 0, error_of_variance / (2 * np.sqrt(variance)))
    return columns | diagnostics


def _diagnose(series: np.ndarray, superchains: int | None, places: list[int]) -> tuple[Columns, np.ndarray]:
    """The diagnostics, and the values at `places` among each parameter's sorted draws."""
    count, chains, length = series.shape
    check_superchains(chains, superchains)
    whole = series.reshape(count, chains * length)
    columns = {name: np.full(count, np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    finite = np.isfinite(whole).all(axis=1)
    if length < fewest_draws(superchains) or not finite.any():
        return columns, np.sort(whole)[:, places].astype(np.float64)

    usable = series if finite.all() else series[finite]
    if whole.shape[1] > LONG_VALUES:
        ordered, scores = None, _scores_in_turn(usable, superchains)
    else:
        values = _arranged(usable, superchains)
        ranked = rank(values.reshape(len(values), -1), series.dtype == np.float32)
        ordered = ranked.ordered if ranked.ordered.shape == whole.shape else None
        scores = (each.reshape(values.shape) for each in (ranked.scores, ranked.folded_scores))
    # A draw is at most the interpolated quantile exactly when it is at most the sorted draw below that.
    places = [*(int((chains * length - 1) * tail) for tail in TAILS), *places]
    picked = (np.sort(whole) if ordered is None else ordered)[:, places].astype(np.float64)

    bulk = _mixing(next(scores), superchains)
    columns["ess_bulk"][finite], rhat = bulk.ess(), bulk.rhat()
    del bulk
    if chains > 1:
        columns["r_hat"][finite] = np.fmax(rhat, _mixing(next(scores), superchains).rhat())
    del scores
    tails = (_arranged(usable <= cut[:, None, None], superchains) for cut in picked[finite, : len(TAILS)].T)
    columns["ess_tail"][finite] = np.minimum(*(_mixing(next(tails), superchains).ess() for _ in TAILS))
    return columns, picked[:, len(TAILS) :]


def _scores_in_turn(series: np.ndarray, superchains: int | None) -> Iterator[np.ndarray]:
    """The normal scores, and then the folded ones in the same memory."""
    values = _arranged(series, superchains)
    rows = values.reshape(len(values), -1)
    medians = [score_in_place(row, series.dtype) for row in rows]
    yield values
    _arranged(series, superchains, values)
    for row, median in zip(rows, medians, strict=True):
        fold_in_place(row, median, series.dtype)
        score_in_place(row, series.dtype)
    yield values


def _moments(series: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each parameter's mean, and its second and fourth central moments."""
    values = series.reshape(len(series), series.shape[1] * series.shape[2]).astype(np.float64)
    mean = np.where(constant, values[:, 0], values.mean(axis=1))
    values -= mean[:, None]
    variance = np.square(values, out=values).mean(axis=1)
    return mean, variance, np.square(values, out=values).mean(axis=1)


def _arranged(series: np.ndarray, superchains: int | None, out: np.ndarray | None = None) -> np.ndarray:
    """A float64 copy in half chains, or in whole ones for superchains. Halving drops an odd chain's middle draw."""
    count, chains, length = series.shape
    parts = 1 if superchains else 2
    kept = length // parts
    out = np.empty((count, parts * chains, kept)) if out is None else out
    out[:, ::parts] = series[:, :, :kept]
    if parts == 2:
        out[:, 1::2] = series[:, :, length - kept :]
    return out


def _mixing(values: np.ndarray, superchains: int | None) -> Centred | Nested:
    return Nested(values, superchains) if superchains else Centred(values)
