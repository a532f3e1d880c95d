"""Signs that a roll-call run does not mean what its user will take it to."""

import json

import numpy as np
import xarray as xr

from raysampler.models.rollcall.data.sides import coding_warnings
from raysampler.models.rollcall.derived import effect_names

_ANCHOR_DRAWS = 100  # of each chain
_SURE = 0.9


def cautions(run: xr.DataTree) -> list[str]:
    return [*_coding(run), *_anchors(run), *_spells(run)]


def _coding(run: xr.DataTree) -> list[str]:
    if "beta" not in effect_names(run) or json.loads(run.attrs.get("settings", "{}")).get("prior") == "car_regression":
        return []
    observed = run["observed_data"]
    return coding_warnings(*(observed[name].to_numpy() for name in ("member_index", "rollcall_index", "vote")))


def _anchors(run: xr.DataTree) -> list[str]:
    posterior, constant = run["posterior"], run["constant_data"]
    name = next((name for name in ("position", "ideal") if name in posterior), None)
    if "anchor" not in constant or name is None:
        return []
    side, cast = constant["anchor"].to_numpy(), constant["votes_cast"].to_numpy()
    rows, step = np.flatnonzero(side), -(-posterior.sizes["draw"] // _ANCHOR_DRAWS)
    contrast = (side * cast / np.where(side < 0, cast[side < 0].sum(), cast[side > 0].sum()).clip(1))[rows]
    share = (posterior[name].isel(axis=0, draw=slice(None, None, step)).to_numpy()[..., rows] @ contrast > 0).mean()
    if share >= _SURE:
        return []
    return [
        f"the left anchor is below the right one in only {share:.0%} of the draws, so the first axis may point the "
        "wrong way. Choose anchors that lie further apart."
    ]


def _spells(run: xr.DataTree) -> list[str]:
    constant = run["constant_data"]
    if "position" not in run["posterior"] or "spell" not in constant:
        return []
    voted = constant["votes_cast"].to_numpy() > 0
    firsts = np.unique(constant["spell"].to_numpy()[voted], return_index=True)[1][1:]
    if not len(firsts):
        return []
    years = ", ".join(map(str, constant["year"].to_numpy()[voted][firsts]))
    return [
        f"no member's votes link {years} to the years before, so `position` starts a new scale there. Compare no "
        "positions across that break, or give each legislator one id in all years."
    ]
