"""What `check` and `run` say that they understood."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from raysampler.models.areal.data import Survey
from raysampler.models.areal.families import Counts, Family, Units
from raysampler.models.areal.settings import ArealSettings
from raysampler.models.areal.sweep import Sampler
from raysampler.readers.ids import counted, listed


def describe_data(survey: Survey, family: Family, sampler: Sampler, s: ArealSettings) -> list[str]:
    graph, times, filled, measured = survey.graph, survey.times, sampler.occupied, ~np.isnan(survey.rows.y).all(axis=1)
    noun = "row" if s.unit else family.noun
    lines = [
        *survey.notes,
        f"{counted(len(graph), 'area')} in {counted(len(survey.regions), 'region')}, swept as "
        f"{counted(sampler.blocks, 'block')} in {counted(len(sampler.colour_start) - 1, 'colour')}",
        f"{counted(len(times), 'step')} from {times[0]} to {times[-1]}" if s.time else "no time: a spatial model",
        f"{counted(measured.sum(), noun)} in {filled.sum():,} of the {filled.size:,} area-steps",
    ]
    if blank := (~measured).sum():
        lines.append(f"{counted(blank, 'row')} left out for having no outcome")
    for what, labels in (
        ("areas", graph.ids[~filled[sampler.position].any(axis=1)]),
        ("steps", times[~filled.any(axis=0)]),
    ):
        if len(labels):
            lines.append(f"{what} with no {family.noun}s, estimated from the rest: {listed(labels)}")
    for m, (name, column) in enumerate(zip(s.outcomes, survey.rows.y.T, strict=True)):
        lines.append(
            f"outcome {name}: {np.nanmin(column):.4g} to {np.nanmax(column):.4g}, {(column == 0).sum():,} zeros, "
            f"{np.isnan(column[measured]).sum():,} missing{_likelihood(survey, family, s, m)}"
        )
    predictors = survey.predictors
    for name, values in predictors.columns.items():
        traits = ["by area and step" if (values != values[:, :1]).any() else "constant in time"]
        traits += ["standardised"] * s.standardize
        if name in predictors.levels:
            reference, *others = predictors.levels[name]
            lines.append(f"predictor {name}: {listed(others)} against {reference}, {', '.join(traits)}")
        else:
            lines.append(f"predictor {name}: {values.min():.4g} to {values.max():.4g}, {', '.join(traits)}")
    lines += _describe_units(survey, s, measured)
    lines.append(f"varying by area: {listed(s.varying) or 'nothing'}")
    dynamics = "AR(1) in time" if s.dynamics == "ar1" else "a random walk in time"
    car = "a Leroux CAR" if s.car == "leroux" else "a proper CAR"
    return [*lines, f"u: {car} in space, {dynamics}; {'with' if s.noise else 'no'} independent noise"]


def describe_priors(priors: Mapping[str, Mapping[str, Any]]) -> list[str]:
    return [
        f"prior {name}: " + ", ".join(f"{key} {_brief(value)}" for key, value in prior.items())
        for name, prior in priors.items()
    ]


def describe_scales(settings: Mapping[str, Any], variables: Collection[str]) -> list[str]:
    """What a reader of these variables (all, if empty) must know of their scales."""
    family, notes = settings.get("family", "normal"), []
    scale, means, effects = {
        "normal": (settings["transform"], "area means in the original units", "effects"),
        "poisson": ("log", "rates or relative risks", "risk ratios"),
        "binomial": ("logit", "probabilities", "odds ratios"),
    }[family]
    if ("area_mean" not in variables or "mu" in variables) and list(variables) not in (["coefficient"], ["presence"]):
        cure = f"area_mean holds {means}." if "area_mean" in variables else f"For {means}, use -v area_mean."
        if settings.get("zeros"):
            where = f", on the {scale} scale" * (scale != "none")
            notes.append(f"mu describes only the values that are not zero{where}. {cure}")
        elif scale != "none":
            notes.append(f"mu is on the {scale} scale. {cure}")
    if settings["predictors"] and (not variables or "beta" in variables):
        per = "standard deviation" if settings["standardize"] else "unit"
        if settings["standardize"] or family != "normal":
            notes.append(f"beta is per {per} of each predictor. For {effects} per unit, use -v coefficient.")
    if "coefficient" in variables:
        notes.append(f"coefficient holds {effects} for one unit of each predictor as given.")
    return notes


def _describe_units(survey: Survey, s: ArealSettings, measured: np.ndarray) -> list[str]:
    rows, lines = survey.rows.take(np.flatnonzero(measured)), []
    if rows.subject is not None:
        visits = np.unique(rows.subject, return_counts=True)[1]
        lines.append(f"unit {s.unit}: {len(visits):,} of them, each measured {visits.min()} to {visits.max()} times")
        if s.zeros:
            lines.append(
                "a unit's visits share their weight in the field of presence, so changes in it are understated"
            )
    if rows.weight is not None:
        worth = survey.rows.effective_weights(survey.cells()).sum()
        lines.append(
            f"survey weight {s.survey_weight}: {rows.weight.min():.4g} to {rows.weight.max():.4g}, which makes the "
            f"{len(rows.y):,} rows worth {worth:,.0f} of equal weight"
        )
    for name in s.unit_predictors:
        values = survey.unit_columns.given[name][measured]
        lines.append(f"unit predictor {name}: {values.min():.4g} to {values.max():.4g}, less its area's mean")
    if s.transform != "none" and (s.zeros or s.back_transform):
        lines.append(f"means come back {'by smearing the residuals' if s.smears else 'as if residuals were normal'}")
    return lines


def _likelihood(survey: Survey, family: Family, s: ArealSettings, m: int) -> str:
    if isinstance(family, Units):
        log = f", modelled as log(y + {survey.transform.offset[m]:.4g})"
        scale = {"none": "", "sqrt": ", modelled as its square root", "log": log}[s.transform]
        return f"; zeros have a field of their own, and the rest is normal{scale}" if s.zeros else scale
    seen, name = ~np.isnan(survey.rows.y[:, m]), s.size_columns[m] if s.size_columns else "1 a row"
    y, size = survey.rows.y[seen, m], survey.rows.size[seen, m]
    if isinstance(family, Counts):
        how = f"binomial out of {name}" if family.binomial else f"Poisson with exposure {name}"
        return f", {how}, at an overall rate of {y.sum() / size.sum():.4g}"
    return f", with standard errors {name} of {size.min():.4g} to {size.max():.4g}"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{region} {_brief(scale)}" for region, scale in value.items())
    return f"[{', '.join(map(_brief, value))}]" if isinstance(value, list) else f"{value + 0.0:.4g}"  # never -0
