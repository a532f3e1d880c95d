"""Probit factors for roll-call votes, with a matrix kernel stick-breaking prior or one of its five rivals."""

from raysampler.models.rollcall.derived import (
    effect_probabilities,
    feature_count,
    ideal_points,
    member_correlations,
    predicted_votes,
)
from raysampler.models.rollcall.model import Rollcall

__all__ = [
    "Rollcall",
    "effect_probabilities",
    "feature_count",
    "ideal_points",
    "member_correlations",
    "predicted_votes",
]
