"""Small-area means of several outcomes over time, with dynamic multivariate CAR effects."""

from raysampler.models.areal.derived import (
    area_means,
    change,
    coefficients,
    direct_estimates,
    exceedance,
    presence,
    totals,
)
from raysampler.models.areal.model import Areal

__all__ = ["Areal", "area_means", "change", "coefficients", "direct_estimates", "exceedance", "presence", "totals"]
