"""What a store keeps of the data: its `observed_data` and `constant_data`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from raysampler.models.areal.data import OUTLINE, Survey
from raysampler.models.areal.families import Counts, Family
from raysampler.models.areal.kernels.fixed import sum_by
from raysampler.models.areal.settings import ArealSettings

_CELLS = ("time", "area", "outcome")


def datasets(
    survey: Survey, family: Family, s: ArealSettings, coords: Mapping[str, Any], design: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """`design` holds the predictors' variables."""
    rows, own = survey.rows.take(coords["unit"]), survey.unit_columns
    shape, cells = (len(survey.times), len(survey.graph), -1), len(survey.times) * len(survey.graph)
    constant: dict[str, Any] = {
        "area_region": ("area", survey.regions[survey.region]),
        **design,
        "unit_area": ("unit", rows.area),
        "unit_time": ("unit", survey.times[rows.step]),
    }
    constant |= {"outline" if name == OUTLINE else name: ("area", values) for name, values in survey.places.items()}
    if s.size_columns:
        constant["unit_size"] = (("unit", "outcome"), rows.size)
    if rows.weight is not None:
        constant["unit_weight"] = ("unit", rows.weight)
    if rows.subject is not None:
        constant["unit_subject"] = ("unit", rows.subject)
    if s.unit_predictors:
        constant["unit_predictor_scale"] = ("unit_predictor", own.scale)
        constant["unit_predictor_moments"] = (("area", "unit_predictor", "unit_predictor_bis"), own.moments)
        coords = {**coords, "unit_predictor_bis": s.unit_predictors}
    if isinstance(family, Counts):
        size = survey.rows.size
        given, total = (sum_by(survey.cells(), each, cells) for each in (~np.isnan(size), np.nan_to_num(size)))
        constant["cell_size"] = (_CELLS, np.where(given > 0, total, np.nan).reshape(shape))
    by_cell = survey.rows, survey.cells(), cells
    direct, for_mu = family.direct(*by_cell), family.direct_for_mu(*by_cell)
    for suffix, one in ({"": for_mu, "_original": direct} if for_mu else {"": direct}).items():
        constant[f"direct{suffix}"] = (_CELLS, one.mean.reshape(shape))
        constant[f"direct_se{suffix}"] = (_CELLS, one.se.reshape(shape))
    constant["units"] = (_CELLS, direct.rows.astype(np.int64).reshape(shape))
    groups = {
        "observed_data": xr.Dataset({"y": (("unit", "outcome"), rows.y)}),
        # The column that raised this doubt is not stored, so the doubt is.
        "constant_data": xr.Dataset(constant, attrs={"repeats": survey.repeats} if survey.repeats else {}),
    }
    return {name: data.assign_coords({dim: coords[str(dim)] for dim in data.dims}) for name, data in groups.items()}
