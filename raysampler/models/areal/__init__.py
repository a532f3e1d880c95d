"""Small-area means of several outcomes over time, with dynamic multivariate CAR effects."""

from raysampler.models.areal.derived import area_means, change, direct_estimates, totals
from raysampler.models.areal.model import Areal

__all__ = ["Areal", "area_means", "change", "direct_estimates", "totals"]
