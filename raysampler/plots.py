"""Each plot of a report, as a function that takes a run or its store and returns a Matplotlib figure.

`figure.savefig("name.pdf")` saves one, and `figure.get_label()` is its caption.
"""

from raysampler.analysis.figures.chains import traces
from raysampler.models.areal.figures import (
    area_change,
    area_cv,
    area_exceedance,
    area_maps,
    area_residuals,
    area_series,
    area_trends,
    area_years,
    group_totals,
    table_map,
)
from raysampler.models.barcast.figures import field_maps, proxy_fit, regional_series
from raysampler.models.polls.figures import house_effects, poll_trends, seat_distribution, win_map, win_probabilities
from raysampler.models.rollcall.figures import (
    confidence_bins,
    district_trajectories,
    feature_maps,
    member_paths,
    member_positions,
    party_trends,
    sorted_correlations,
    vote_effects,
)

__all__ = [
    "area_change",
    "area_cv",
    "area_exceedance",
    "area_maps",
    "area_residuals",
    "area_series",
    "area_trends",
    "area_years",
    "confidence_bins",
    "district_trajectories",
    "feature_maps",
    "field_maps",
    "group_totals",
    "house_effects",
    "member_paths",
    "member_positions",
    "party_trends",
    "poll_trends",
    "proxy_fit",
    "regional_series",
    "seat_distribution",
    "sorted_correlations",
    "table_map",
    "traces",
    "vote_effects",
    "win_map",
    "win_probabilities",
]
