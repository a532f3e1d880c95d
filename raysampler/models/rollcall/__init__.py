"""Probit factors for roll-call votes, with a matrix kernel stick-breaking prior or a random walk, among others."""

from raysampler.models.rollcall.derived import (
    effect_probabilities,
    feature_count,
    ideal_points,
    member_correlations,
    positions,
    predicted_votes,
)
from raysampler.models.rollcall.model import Rollcall
from raysampler.models.rollcall.standings import cut_points, party_gap, party_medians, pivots, ranks

__all__ = [
    "Rollcall",
    "cut_points",
    "effect_probabilities",
    "feature_count",
    "ideal_points",
    "member_correlations",
    "party_gap",
    "party_medians",
    "pivots",
    "positions",
    "predicted_votes",
    "ranks",
]
