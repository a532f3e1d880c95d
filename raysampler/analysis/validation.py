"""Withholding data, refitting, and scoring the predictions beside a naive baseline."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from raysampler.analysis.access import spaced_draws
from raysampler.analysis.fitting import check_place, convergence_columns, fit, resample, with_small_variables
from raysampler.analysis.scores import LEVEL, confidence_table, sample_forecast, score_table
from raysampler.analysis.tables import as_text
from raysampler.contract.capabilities import Fold, Validates, require
from raysampler.contract.model import Model
from raysampler.engine.origin import for_workers
from raysampler.engine.runfile import read_run_file
from raysampler.engine.sampling import Sampling
from raysampler.engine.tasks import run_tasks
from raysampler.errors import InputError
from raysampler.settings import Section, parse

_PREDICTIVE_DRAWS = 1000
_WITHHOLDING, _PREDICTING = 1, 2  # streams apart from the one that simulates a study's data with the same seed


class Withholding(Section):
    """What to withhold. The model chooses what is left unset."""

    scheme: str | None = None
    folds: int = Field(default=5, ge=1)
    share: float | None = Field(default=None, gt=0, lt=1)


@dataclass(frozen=True, repr=False)
class Validation:
    """The `scores` by group and method, a row of `predictions` for each withheld value, and how `folds` converged.

    Binary data also have `confidence` bands. A model with direct estimates also has its `precision` beside theirs.
    `own_scores` holds any further tables of the model's, by title.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    folds: pd.DataFrame
    confidence: pd.DataFrame | None = None
    precision: pd.DataFrame | None = None
    own_scores: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def __repr__(self) -> str:
        count = len(self.folds)
        opening = f"Scores on {len(self.predictions):,} withheld values in {count} fold{'s' * (count != 1)}"
        intervals = f"; coverage and width are of {LEVEL:.0%} intervals" if self.confidence is None else ""
        parts = [f"{opening}{intervals}.\n{as_text(self.scores)}"]
        if self.confidence is not None:
            parts.append(f"Predictions by their confidence.\n{as_text(self.confidence)}")
        if self.precision is not None:
            heading = "Precision beside direct estimates from the same data: medians, gain the ratio."
            parts.append(f"{heading}\n{as_text(self.precision)}")
        parts += [f"{title}\n{as_text(table)}" for title, table in self.own_scores.items()]
        unconverged = self.folds[~self.folds["converged"]]
        if len(unconverged):
            parts.append(
                f"{len(unconverged)} of {count} fits did not converge (worst R-hat {unconverged['r_hat'].max():.3f}, "
                f"bulk ESS {unconverged['ess_bulk'].min():,.0f}). Check that more draws leave the scores alike."
            )
        return "\n\n".join(parts)


@dataclass(frozen=True)
class FoldResult:
    predictions: pd.DataFrame
    convergence: dict[str, Any]
    precision: pd.DataFrame | None
    binary: bool
    baselines: tuple[str, ...]


def validate(
    model: Model | str | Path,
    *,
    scheme: str | None = None,
    folds: int = 5,
    share: float | None = None,
    ray: bool = True,
    address: str | None = None,
    progress: Callable[[str], object] | None = None,
    **sampling: Any,
) -> Validation:
    """Withhold a `share` of the data up to `folds` times, refit each time, and score the predictions.

    `model` may be a run file. Further keywords are those of [sampling]; the seed also chooses what is withheld.
    """
    withholding = parse(Withholding, {"scheme": scheme, "folds": folds, "share": share}, "validate")
    check_place(ray, address)
    if isinstance(model, str | Path):
        run_file = read_run_file(model)
        settings, model = resample(run_file.sampling, sampling), run_file.model()
    else:
        settings = parse(Sampling, sampling, "sampling")
    results = {}
    tasks = list(fold_tasks(model, withholding, settings))
    for position, result in run_tasks(score_fold, tasks, ray=ray, address=address):
        results[position] = result
        if progress:
            progress(f"Fitted {len(results)} of {len(tasks)} folds.")
    return combine([results[position] for position in sorted(results)], model)


def fold_tasks(model: Any, withholding: Withholding, sampling: Sampling) -> Iterator[tuple[Any, ...]]:
    """The arguments of `score_fold` for each fold."""
    require(model, "validation", Validates)
    rng = np.random.default_rng([sampling.seed, _WITHHOLDING])
    folds = model.folds(withholding.scheme, withholding.folds, rng, withholding.share)
    count = 0
    for count, fold in enumerate((fold for fold in folds if len(fold.withheld)), 1):
        yield replace(fold, model=for_workers(fold.model)), resample(sampling, {"seed": sampling.seed + count})
    if not count:
        raise InputError("Nothing would be withheld. Give a larger share, or another scheme.")


def score_fold(fold: Fold, sampling: Sampling) -> FoldResult:
    posterior, verdict = fit(fold.model, sampling, with_small_variables(fold.model, fold.needs))
    rng = np.random.default_rng([sampling.seed, _PREDICTING])
    predicted = (fold.predict(draw, rng) for draw in spaced_draws(posterior, fold.needs, _PREDICTIVE_DRAWS))
    if fold.binary:
        mean = np.zeros(len(fold.withheld))
        for count, probabilities in enumerate(predicted, 1):
            mean += (probabilities - mean) / count
        forecast = {"predicted": mean}
    else:
        forecast = sample_forecast(np.array(list(predicted), np.float64), fold.withheld["actual"].to_numpy(float))
    precision = getattr(fold.model, "precision", None)
    precision = precision(posterior) if callable(precision) else None
    predictions = fold.withheld.assign(**forecast)
    return FoldResult(predictions, convergence_columns(verdict), precision, fold.binary, fold.baselines)


def combine(results: list[FoldResult], model: Any = None) -> Validation:
    numbers = pd.RangeIndex(1, len(results) + 1, name="fold")
    predictions = pd.concat([result.predictions for result in results], keys=numbers)
    predictions = predictions.reset_index("fold").reset_index(drop=True)
    binary = results[0].binary
    precisions = [result.precision for result in results if result.precision is not None]
    return Validation(
        scores=score_table(predictions, binary, results[0].baselines),
        predictions=predictions,
        folds=pd.DataFrame([result.convergence for result in results], numbers),
        confidence=confidence_table(predictions) if binary else None,
        precision=pd.concat(precisions).groupby("group", sort=False).median() if precisions else None,
        own_scores=model.own_scores(predictions) if hasattr(model, "own_scores") else {},
    )
