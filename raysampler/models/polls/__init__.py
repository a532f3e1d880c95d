"""Polls smoothed over time and over a space of covariates (Blackwell), and forecasts of the outcome."""

from raysampler.models.polls.derived import forecast, national_support, outcome_draws
from raysampler.models.polls.model import Polls

__all__ = ["Polls", "forecast", "national_support", "outcome_draws"]
