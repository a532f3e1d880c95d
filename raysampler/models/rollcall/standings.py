"""Who stands where on the first axis: ranks, pivots, parties and cut points. Left is the low end.

They use `position` where the run kept it, and otherwise `ideal`. Each reads one year's draws at a time.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

from raysampler.contract.capabilities import check_kind
from raysampler.errors import InputError, suggest
from raysampler.models.rollcall.derived import each_draw, effect_names, in_year, tails

_MOST_DRAWS = 20_000
_CUT_DRAWS = 2000


def scale_of(run: xr.DataTree) -> str:
    check_kind(run, "rollcall")
    return "position" if "position" in run["posterior"] else "ideal"


def known_of_members(run: xr.DataTree) -> pd.DataFrame:
    constant = run["constant_data"].to_dataset()
    known = ("member", "legislator", "name", "party", "district", "year", "votes_cast")
    return pd.DataFrame({name: constant[name].to_numpy() for name in known if name in constant})


def _thinned(posterior: xr.Dataset, most: int) -> xr.Dataset:
    return posterior.isel(draw=slice(None, None, -(-posterior.sizes["chain"] * posterior.sizes["draw"] // most)))


def _years(members: pd.DataFrame, year: int | None) -> list[int]:
    known = members["year"][members["votes_cast"] > 0].unique().tolist()
    if year is not None and year not in known:
        raise InputError(f"The run has no vote in {year!r}. Its years are {', '.join(map(str, known))}.")
    return known if year is None else [year]


def _chambers(run: xr.DataTree, year: int | None, attendance: float) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Each year's members who cast at least this share of the most that any did, and their (draw, member) values."""
    if not 0 <= attendance <= 1:
        raise InputError(f"attendance is {attendance}, but should lie between 0 and 1, such as 0.5.")
    name, members = scale_of(run), known_of_members(run).drop(columns="member")
    for one in _years(members, year):
        own, draws = members[members["year"] == one], _thinned(in_year(run, one, name), _MOST_DRAWS)[name]
        counts = (own["votes_cast"] >= max(attendance * own["votes_cast"].max(), 1)).to_numpy()
        yield own[counts], draws.isel(axis=0).to_numpy().reshape(-1, len(own))[:, counts]


def _at_rank(draws: np.ndarray, *wanted: int) -> np.ndarray:
    """The probability that each member has one of these ranks, picked at random. Tied members share theirs."""
    ordered = np.sort(draws)
    holders = [draws == ordered[:, [rank - 1]] for rank in wanted]
    return np.mean([(held / held.sum(1, keepdims=True)).mean(0) for held in holders], 0)


def _interval(draws: np.ndarray, level: float, prefix: str = "") -> dict[str, np.ndarray]:
    return dict(zip((f"{prefix}low", f"{prefix}high"), np.quantile(draws, tails(level), axis=0), strict=True))


def ranks(run: xr.DataTree, year: int | None = None, level: float = 0.95, attendance: float = 0.5) -> pd.DataFrame:
    """Each member's mean `rank` from the left, its interval, and the probability of being `leftmost` or `rightmost`."""
    parts = []
    for members, draws in _chambers(run, year, attendance):
        places = rankdata(draws, axis=1)
        low, high = np.quantile(places, tails(level), axis=0, method="inverted_cdf")
        ends = {"leftmost": _at_rank(draws, 1), "rightmost": _at_rank(draws, len(members))}
        parts.append(members.assign(rank=places.mean(0), low=low, high=high, **ends).sort_values("rank", kind="stable"))
    return pd.concat(parts, ignore_index=True)


def pivots(run: xr.DataTree, year: int | None = None, rank: int | None = None, attendance: float = 0.5) -> pd.DataFrame:
    """The `probability` that each member is the median, or has this `rank` from the left (from the right, if negative).

    In an even chamber the two middle members share the median. Members who never are the pivot have no row.
    """
    parts = []
    for members, draws in _chambers(run, year, attendance):
        count = len(members)
        if rank is not None and not 1 <= abs(rank) <= count:
            text = f"rank is {rank}, but {count} members count in {members['year'].iloc[0]}."
            raise InputError(f"{text} Give 1 to {count} from the left, or -1 to -{count} from the right.")
        wanted = ((count + 1) // 2, count // 2 + 1) if rank is None else (rank % (count + 1),)
        table = members.assign(probability=_at_rank(draws, *wanted))
        parts.append(table[table["probability"] > 0].sort_values("probability", ascending=False, kind="stable"))
    return pd.concat(parts, ignore_index=True)


def _party_draws(run: xr.DataTree, attendance: float) -> dict[tuple[int, str], tuple[int, np.ndarray]]:
    """The number of members and the draws of their median, by year and party."""
    if "party" not in run["constant_data"] or not any(run["constant_data"]["party"].to_numpy()):
        raise InputError("This run's members have no party. Give `members` a column party, and sample again.")
    return {
        (int(members["year"].iloc[0]), str(party)): (len(rows), np.median(draws[:, rows], axis=1).astype(float))
        for members, draws in _chambers(run, None, attendance)
        for party, rows in members.groupby("party").indices.items()
        if party
    }


def party_medians(run: xr.DataTree, level: float = 0.95, attendance: float = 0.5) -> pd.DataFrame:
    """The `mean`, `sd` and interval of each party's median in each year."""
    rows = [
        {"year": year, "party": party, "members": count, "mean": draws.mean(), "sd": draws.std()}
        | _interval(draws, level)
        for (year, party), (count, draws) in _party_draws(run, attendance).items()
    ]
    return pd.DataFrame(rows).assign(scale=scale_of(run))


def party_gap(
    run: xr.DataTree, left: str | None = None, right: str | None = None, level: float = 0.95, attendance: float = 0.5
) -> pd.DataFrame:
    """The median of the party `right` less that of `left`, by year. The default is the two largest, in their order.

    On the scale of `position` it adds the gap's `growth` since the first year, as a share of that year's.
    """
    medians = _party_draws(run, attendance)
    sizes = pd.Series({key: count for key, (count, _) in medians.items()}).groupby(level=1).sum()
    for party in (left, right):
        if party is not None and party not in sizes:
            raise InputError(f"The run has no party '{party}'. {suggest(party, sizes.index)}")
    largest = iter(
        party for party in sizes.sort_values(ascending=False, kind="stable").index if party not in (left, right)
    )
    low, high = left or next(largest, ""), right or next(largest, "")
    years = [year for year, party in medians if party == low != high and (year, high) in medians]
    if not years:
        raise InputError("A gap needs two parties that vote in the same year. Name them as `left` and `right`.")
    gaps = np.column_stack([medians[year, high][1] - medians[year, low][1] for year in years])
    if left is None and right is None and gaps.mean() < 0:
        low, high, gaps = high, low, -gaps
    table = pd.DataFrame({"year": years, "left": low, "right": high, "gap": gaps.mean(0), **_interval(gaps, level)})
    if scale_of(run) == "position":
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = gaps / gaps[:, :1] - 1
            table = table.assign(growth=np.median(growth, 0), **_interval(growth, level, "growth_"))
    return table.assign(scale=scale_of(run))


def cut_points(run: xr.DataTree, year: int | None = None, level: float = 0.95) -> pd.DataFrame:
    """Each roll call's `discrimination` d and `cut` point c, as posterior medians with intervals.

    In each draw d (value - c) is the least-squares line through the members' mean utilities, weighted by votes cast.
    With one feature and no beta it is exact. A positive d means that the right votes yea.
    """
    name, members, constant, parts = scale_of(run), known_of_members(run), run["constant_data"].to_dataset(), []
    calls = (
        constant[["yeas", "nays"]].to_dataframe(["rollcall"]).reset_index().rename(columns={"rollcall_year": "year"})
    )
    for one in _years(members, year):
        cast, slopes, cuts = members["votes_cast"][members["year"] == one].to_numpy(), [], []
        weight, posterior = cast / cast.sum(), in_year(run, one, name, "y", "x", *effect_names(run))
        for values, y, x, alpha, *beta in each_draw(_thinned(posterior, _CUT_DRAWS)):
            middle = weight @ values[:, 0]
            spread = weight @ (values[:, 0] - middle) ** 2
            contrast = weight * (values[:, 0] - middle) / (spread or np.nan)
            slopes.append(x @ (contrast @ y) + (contrast @ beta[0] if beta else 0))
            cuts.append(middle - (x @ (weight @ y) + alpha + (weight @ beta[0] if beta else 0)) / slopes[-1])
        table = calls.loc[calls["year"] == one, ["rollcall", "year", "yeas", "nays"]]
        for label, every in (("cut", np.array(cuts)), ("discrimination", np.array(slopes))):
            draws = every[np.isfinite(every).all(1)]  # a draw with no feature on has no axis
            draws = draws if len(draws) else every
            table = table.assign(**{label: np.median(draws, 0)}, **_interval(draws, level, f"{label}_"))
        parts.append(table)
    return pd.concat(parts, ignore_index=True).assign(scale=name)
