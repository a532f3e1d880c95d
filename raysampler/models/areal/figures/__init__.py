"""Plots of the areal model, in the outcomes' original units."""

from raysampler.models.areal.figures.maps import (
    area_change,
    area_cv,
    area_exceedance,
    area_maps,
    area_trends,
    area_years,
    table_map,
)
from raysampler.models.areal.figures.residuals import area_residuals
from raysampler.models.areal.figures.series import area_series, group_totals

__all__ = [
    "area_change",
    "area_cv",
    "area_exceedance",
    "area_maps",
    "area_residuals",
    "area_series",
    "area_trends",
    "area_years",
    "group_totals",
    "table_map",
]
