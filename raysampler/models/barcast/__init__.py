"""Climate field reconstruction from instrumental and proxy records."""

from raysampler.models.barcast.derived import bands, extremes, regional_mean, running_mean
from raysampler.models.barcast.model import Barcast

__all__ = ["Barcast", "bands", "extremes", "regional_mean", "running_mean"]
