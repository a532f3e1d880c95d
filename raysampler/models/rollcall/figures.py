"""Plots of the roll-call model, after Figures 3 to 7 of its paper."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import estimate, opened, positions, thinned
from raysampler.analysis.figures.maps import Atlas, Scale, atlas_of
from raysampler.analysis.figures.style import BLUE, GREY, INK, captioned, panels, plain, title
from raysampler.analysis.scores import confidence_table
from raysampler.analysis.validation import Validation
from raysampler.contract.capabilities import Gallery
from raysampler.errors import InputError
from raysampler.models.rollcall import effect_probabilities, member_correlations, predicted_votes, standings
from raysampler.models.rollcall.derived import effect_names
from raysampler.models.rollcall.labels import UNDATED

_YEARS = 6
_DISTRICTS = 6
_PATHS = 12
_PIVOTS = 5
_MATRIX_DRAWS = 400
_VOTE_DRAWS = 100
_LIKELY = 0.7


def member_positions(run: Run, year: int | None = None, *, level: float = 0.9) -> Figure:
    """One year's members on the leading feature, and on the first two. The default is the last year."""
    run = opened(run, "rollcall", "ideal")
    year, members = _year(run, year), _members(run)
    rows = members[(members["year"] == year) & (members["votes_cast"] > 0)]
    points = estimate(run["posterior"].dataset["ideal"].isel(member=rows.index.to_numpy(), axis=slice(2)), level)
    figure, axes = panels(points.sizes["axis"], 2, max(style.sorted_height(len(rows)), 4))
    style.draw_sorted(axes[0], points.isel(axis=0), rows["name"].tolist(), "members", rows["colour"].to_numpy())
    if len(axes) > 1:
        axes[1].scatter(*points["centre"].to_numpy().T, 16, rows["colour"], alpha=0.8, linewidths=0)
        axes[1].set(ylabel="feature 2", box_aspect=1)
    for one in axes:
        one.set_xlabel(f"feature 1{_in(year)}")
    _party_legend(figure, axes[0], rows)
    return captioned(figure, f"Posterior medians, with {level:.0%} intervals, of the members who voted{_in(year)}.")


def feature_maps(run: Run, feature: int = 1, years: Sequence[int] | None = None, *, outlines: Any = None) -> Figure:
    """An aligned feature in each district, for up to six years (the paper's Figures 3 and 4)."""
    run = opened(run, "rollcall", "ideal")
    members, chosen = _members(run), _years(run, years)
    members = members[members["year"].isin(chosen) & (members["votes_cast"] > 0)]
    atlas, place = _atlas(members, outlines)
    if not atlas:
        raise InputError("The members have no place. Give them lon and lat, or a district and give outlines.")
    values = estimate(_feature(run, feature).isel(member=members.index.to_numpy()), 0.9)["centre"].to_numpy()
    by_place = pd.Series(values).groupby([place, members["year"].to_numpy()]).mean().unstack()
    figure, axes = atlas.panels(len(chosen), 3 if len(chosen) > 4 else 2, extra=0.6)
    scale = Scale(by_place, "PuOr", centre=0)
    for year, one in zip(chosen, axes, strict=True):
        atlas.draw(one, by_place[year], scale)
        title(one, "" if year == UNDATED else str(year))
    scale.bar(figure, axes, f"feature {feature}")
    caption = "Posterior medians, averaged over any members who share a place. A feature's sign is a convention."
    return captioned(figure, caption + atlas.note("districts"))


def sorted_correlations(run: Run, year: int | None = None) -> Figure:
    """Correlations between one year's members, ordered by clustering (the paper's Figure 5)."""
    run = opened(run, "rollcall", most=_MATRIX_DRAWS)
    year, members, posterior = _year(run, year), _members(run), run["posterior"]
    rows = members[members["year"] == year]
    voted = (rows["votes_cast"] > 0).to_numpy()
    views: list[int | None] = [None] * ("y" in posterior and "x" in posterior)
    views += [1, 2][: posterior.sizes["axis"]] if "ideal" in posterior else []
    if not views or voted.sum() < 2:
        raise InputError("This plot needs two members who voted, and 'ideal', or 'y' and 'x', in `keep`.")
    figure, axes = panels(len(views), 3, 3.3, width=1 + 3 * len(views))
    scale, count = Scale([], "PuOr", limits=(-1, 1)), int(voted.sum())
    for feature, one in zip(views, axes, strict=True):
        matrix = member_correlations(run, year, feature).to_numpy()[np.ix_(voted, voted)].clip(-1, 1)
        order = leaves_list(linkage(1 - matrix[np.triu_indices(count, 1)], "average"))
        one.imshow(matrix[np.ix_(order, order)], scale.cmap, scale.norm, extent=(0, count, count, 0))
        if rows["party"].any():
            strip = to_rgba_array(rows["colour"][voted].to_numpy()[order])[None]
            one.imshow(strip, extent=(0, count, 1.06 * count, 1.02 * count), interpolation="nearest")
        one.set(xlim=(0, count), ylim=(1.06 * count, 0), xticks=[], yticks=[], xlabel=f"{count:,} members{_in(year)}")
        one.spines[:].set_visible(False)
        title(one, "All features, over roll calls" if feature is None else f"Feature {feature}, over draws")
    scale.bar(figure, axes, "correlation", side="right")
    _party_legend(figure, axes[0], rows)
    return captioned(
        figure,
        "Over roll calls: how alike two members' departures from the chamber's mean are. Over draws: the posterior "
        "correlation of their values of one feature. Each panel has its own order, with any parties in a strip below.",
    )


def vote_effects(run: Run, year: int | None = None, *, outlines: Any = None) -> Figure:
    """Which of one year's members have an effect of their own, and the roll calls' effects (the paper's Figure 6)."""
    run = opened(run, "rollcall", "alpha")
    if "beta" not in effect_names(run):
        raise InputError("This run's members have no effects. The table `rollcall_effects` has the roll calls'.")
    year, members = _year(run, year), _members(run)
    members = members[(members["year"] == year) & (members["votes_cast"] > 0)]
    chance = effect_probabilities(thinned(run, _MATRIX_DRAWS))
    own = chance["beta"].to_numpy()[members.index]
    atlas, place = _atlas(members, outlines)
    figure, (left, right) = panels(2, 2, 3.4, width_ratios=[3, 2])
    label = "probability that beta is not zero"
    if atlas:
        scale = Scale([], "Greys", limits=(0, 1))
        atlas.draw(left, pd.Series(own).groupby(place).max(), scale)
        scale.bar(figure, left, label)
    else:
        left.hist(own, np.linspace(0, 1, 21), color=BLUE)
        left.set(xlabel=label, ylabel="members")
    title(left, f"Members' effects{_in(year)}")
    alpha = thinned(run, _VOTE_DRAWS)["posterior"]["alpha"].to_numpy().ravel()
    slab = alpha[alpha != 0]
    right.hist(slab, 50, weights=np.full(len(slab), 100 / len(alpha)), color=BLUE, histtype="stepfilled")
    right.set(xlabel="alpha (probit scale)", ylabel="share of all draws (%)")
    title(right, f"Roll calls' effects: {1 - len(slab) / len(alpha):.0%} are exactly zero")
    return captioned(
        figure,
        f"Left: {(own > _LIKELY).sum():,} of {len(own):,} members have an effect with probability above {_LIKELY}"
        + "; a shared place shows its highest" * bool(atlas)
        + ". Right: the draws of alpha that are not zero, pooled over all roll calls. Lopsided votes make the tails.",
    )


def district_trajectories(
    run: Run, districts: Sequence[str] | None = None, feature: int = 1, *, level: float = 0.95
) -> Figure:
    """A feature over the years in some districts, by default those where it moved most (the paper's Figure 7, left).

    Where members have no district, it follows legislators.
    """
    run = opened(run, "rollcall", "ideal")
    members = _members(run).query("votes_cast > 0")
    points = estimate(_feature(run, feature), level)
    members = members.assign(**{name: points[name].to_numpy()[members.index] for name in ("centre", "lower", "upper")})
    key = "district" if "district" in members else "legislator"
    yearly = members.groupby([key, "year"], sort=False)["centre"].mean().groupby(key, sort=False)
    moved = (yearly.max() - yearly.min()).sort_values(ascending=False, kind="stable").index
    chosen = moved[:_DISTRICTS] if districts is None else moved[positions(districts, moved, key)]
    figure, axes = panels(len(chosen), 3, 2.1, sharex=True, sharey=True)
    for name, one in zip(chosen, axes, strict=True):
        rows = members[members[key] == name]
        together = rows.groupby("year")["centre"]
        rows = rows.assign(x=rows["year"] + 0.08 * (together.cumcount() - (together.transform("size") - 1) / 2))
        for _, term in rows.groupby("legislator", sort=False):
            one.plot(term["x"], term["centre"], color=GREY, linewidth=0.8)
        one.vlines(rows["x"], rows["lower"], rows["upper"], colors=rows["colour"], alpha=0.6)
        one.scatter(rows["x"], rows["centre"], 16, rows["colour"], zorder=3)
        title(one, plain(name if key == "district" else rows["name"].iloc[0], 30))
        style.whole_ticks(one)
    axes[0].set_xlim(members["year"].min() - 0.5, members["year"].max() + 0.5)
    figure.supxlabel("year", fontsize="medium")
    figure.supylabel(f"feature {feature}", fontsize="medium")
    _party_legend(figure, axes[0], members)
    return captioned(
        figure,
        f"Posterior medians and {level:.0%} intervals. A line joins one legislator's years."
        + f" These are the {key}s that moved most, so they are not typical." * (districts is None),
    )


def member_paths(run: Run, legislators: Sequence[str] | None = None, *, level: float = 0.9) -> Figure:
    """Legislators' positions over the years, on one scale. The default is all of up to 12, or those who moved most."""
    run = opened(run, "rollcall", "position")
    members = _members(run).query("votes_cast > 0")
    points = estimate(run["posterior"].dataset["position"].isel(axis=0), level)
    members = members.assign(**{name: points[name].to_numpy()[members.index] for name in ("centre", "lower", "upper")})
    usual = members[members["votes_cast"] >= members.groupby("year")["votes_cast"].transform("max") / 2]
    everyone = pd.Index(members["legislator"].unique())
    moved = usual.groupby("legislator")["centre"].agg(np.ptp).reindex(everyone, fill_value=0)
    chosen = (
        moved.nlargest(_PATHS).index
        if legislators is None
        else everyone[positions(legislators, everyone, "legislator")]
    )
    paths = sorted((members[members["legislator"] == one] for one in chosen), key=lambda rows: rows["centre"].mean())
    figure, axes = panels(len(paths), 3 if len(paths) < 10 else 4, 1.9, sharex=True, sharey=True)
    for rows, one in zip(paths, axes, strict=True):
        band = xr.Dataset({name: ("year", rows[name]) for name in ("centre", "lower", "upper")}, attrs=points.attrs)
        one.axhline(0, color=GREY, linewidth=0.6)
        style.draw_band(one, rows["year"].to_numpy(), band)
        name, party = rows[["name", "party"]].iloc[-1]
        title(one, plain(name, 24) + f" ({plain(party, 8)})" * bool(party))
        style.whole_ticks(one, 4)
    figure.supylabel("position", fontsize="medium")
    return captioned(
        figure,
        f"Posterior medians and {level:.0%} intervals on the first axis. Zero is the mean of all years."
        + " These legislators moved most, so they are not typical."
        * (legislators is None and len(chosen) < len(everyone)),
    )


def party_trends(run: Run, *, level: float = 0.9) -> Figure:
    """The parties' medians over the years, and the gap between the two largest."""
    run = opened(run, "rollcall")
    medians, gap = standings.party_medians(run, level), standings.party_gap(run, level=level)
    members, scale = _members(run), standings.scale_of(run)
    figure, (left, right) = panels(2, 2, 3.2, sharex=True)
    for party, rows in medians.groupby("party"):
        colour = members["colour"][members["party"] == party].iloc[0]
        left.plot(rows["year"], rows["mean"], "o-", color=colour, markersize=3)
        left.fill_between(rows["year"], rows["low"], rows["high"], color=colour, alpha=0.2, linewidth=0)
    right.plot(gap["year"], gap["gap"], "o-", color=INK, markersize=3)
    right.fill_between(gap["year"], gap["low"], gap["high"], color=INK, alpha=0.15, linewidth=0)
    left.set_ylabel(f"median {scale}")
    right.set_ylabel(f"{plain(gap['right'][0], 15)} less {plain(gap['left'][0], 15)}")
    style.whole_ticks(left)
    _party_legend(figure, left, members)
    warning = " `ideal` is standardised in each year, which hides growth: keep `position` to compare years."
    return captioned(figure, f"Posterior means and {level:.0%} intervals.{warning * (scale == 'ideal')}")


def _likely_medians(run: xr.DataTree) -> pd.DataFrame:
    """Each year's likeliest median member, and the last year's runners-up."""
    table = standings.pivots(opened(run, "rollcall"))
    shown = table.groupby("year").cumcount() < np.where(table["year"] == table["year"].max(), _PIVOTS, 1)
    names = ["year"] * bool((table["year"] != UNDATED).any()) + ["name" if "name" in table else "legislator"]
    return table[shown].filter([*names, "party", "probability"])


def confidence_bins(source: Run | Validation) -> Figure:
    """Predictions by their confidence, and how often each band is right (the paper's Figure 7, right, and Table 1).

    Give the result of `validate` for withheld votes, or a run for the votes that it was fitted to.
    """
    if isinstance(source, Validation):
        if source.confidence is None:
            raise InputError("This validation is not of votes. Give one of the rollcall model.")
        table, caption = source.confidence, f"{len(source.predictions):,} withheld votes."
    else:
        votes = _fitted_votes(opened(source, "rollcall", "y", "x", "alpha", most=_VOTE_DRAWS))
        years = ", ".join(str(year) for year in votes["year"].unique() if year != UNDATED)
        table = confidence_table(votes)
        caption = (
            f"The {len(votes):,} votes{' of ' * bool(years)}{years}. The model was fitted to "
            "them, which flatters it: `raysampler validate` scores withheld votes."
        )
    figure, (left, right) = panels(2, 2, 3)
    bars = left.bar([band.replace("-", "–") for band in table.index], 100 * table["share"], color=BLUE)
    left.bar_label(bars, fmt="%.1f", fontsize="small")
    left.set(xlabel="confidence", ylabel="share of predictions (%)")
    right.plot([0.5, 1], [0.5, 1], color=GREY, linewidth=0.8, linestyle="--", label="as often as claimed")
    right.plot(table["confidence"], table["accuracy"], "o-", color=BLUE)
    right.set(xlabel="mean confidence of the band", ylabel="share that are right")
    right.legend(frameon=False, fontsize="small")
    return captioned(figure, f"Confidence is the probability given to the likelier vote. {caption}")


def gallery(run: xr.DataTree, outlines: Any) -> Gallery:
    yield "Members", partial(member_positions, run)
    yield "Who is the median", partial(_likely_medians, run)
    members, several = _members(run), len(_years(run, None)) > 1
    if several and "position" in run["posterior"]:
        yield "Members over time", partial(member_paths, run)
    if len(set(members["party"][members["votes_cast"] > 0]) - {""}) > 1:
        if several:
            yield "Parties over time", partial(party_trends, run)
        yield "The gap between the parties", lambda: standings.party_gap(opened(run, "rollcall"), level=0.9)
    for feature in range(1, min(run["posterior"].sizes.get("axis", 1), 2) + 1) if outlines or "lon" in members else ():
        yield f"Feature {feature} by district", partial(feature_maps, run, feature, outlines=outlines)
    yield "Correlations between members", partial(sorted_correlations, run)
    if "beta" in effect_names(run):
        yield "Effects of members and roll calls", partial(vote_effects, run, outlines=outlines)
    if several and "position" not in run["posterior"]:
        yield "Trajectories", partial(district_trajectories, run, level=0.9)
    yield "Confidence of predictions", partial(confidence_bins, run)


def _years(run: xr.DataTree, years: Any, most: int = _YEARS) -> list[int]:
    """Years in which votes were cast."""
    constant = run["constant_data"]
    known = np.unique(constant["year"].to_numpy()[constant["votes_cast"].to_numpy() > 0])
    return style.evenly(known.tolist(), most) if years is None else known[positions(years, known, "year")].tolist()


def _in(year: int) -> str:
    return "" if year == UNDATED else f" in {year}"


def _year(run: xr.DataTree, year: int | None) -> int:
    return _years(run, year)[-1]


def _feature(run: xr.DataTree, feature: int) -> xr.DataArray:
    ideal = run["posterior"].dataset["ideal"]
    return ideal.isel(axis=positions(feature, ideal["axis"], "aligned feature")[0])


def _members(run: xr.DataTree) -> pd.DataFrame:
    """A row for each member, indexed by position, with a name, a party (perhaps empty) and its colour."""
    constant = run["constant_data"].to_dataset()
    table = pd.DataFrame({name: one.to_numpy() for name, one in constant.variables.items() if one.dims == ("member",)})
    table = table.assign(name=table.get("name", table["legislator"]), party=table.get("party", ""))
    parties = [party for party in table["party"].value_counts().index if party]
    colours = dict(zip(sorted(parties[:2]) + parties[2:], style.COLOURS[:6], strict=False))
    return table.assign(colour=[colours.get(party, INK if parties else BLUE) for party in table["party"]])


def _party_legend(figure: Figure, axes: Axes, members: pd.DataFrame) -> None:
    if members["party"].any():
        for colour, parties in members.groupby("colour")["party"]:
            axes.plot([], [], "o", color=colour, label="other" if colour == INK else f" {plain(parties.iloc[0])}")
        style.legend(figure, [axes])


def _atlas(members: pd.DataFrame, outlines: Any) -> tuple[Atlas, np.ndarray]:
    """The distinct places of some members, and each member's position among them."""
    keys = ["lon", "lat"] if outlines is None else ["district"]
    if not set(keys) <= set(members):
        return Atlas(0), np.zeros(len(members), int)
    place = members.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    places = members.drop_duplicates(keys)
    return atlas_of(places.get("district", places["legislator"]).tolist(), outlines, places), place


def _fitted_votes(run: xr.DataTree) -> pd.DataFrame:
    """The votes of a few years, with their posterior probabilities of a yea."""
    observed, constant = run["observed_data"], run["constant_data"]
    member, rollcall, vote = (observed[name].to_numpy() for name in ("member_index", "rollcall_index", "vote"))
    member_year, rollcall_year, parts = constant["year"].to_numpy(), constant["rollcall_year"].to_numpy(), []
    for year in _years(run, None, most=3):
        cast = (member_year == year)[member]
        first_member, first_rollcall = (member_year == year).argmax(), (rollcall_year == year).argmax()
        yea = predicted_votes(run, year).to_numpy()[member[cast] - first_member, rollcall[cast] - first_rollcall]
        parts.append(pd.DataFrame({"year": year, "predicted": yea, "actual": vote[cast]}))
    return pd.concat(parts)
