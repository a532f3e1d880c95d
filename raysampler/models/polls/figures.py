"""Plots of smoothed polls and of the forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from raysampler.analysis.access import Run
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import estimate, opened, positions, settings_of
from raysampler.analysis.figures.maps import Scale, atlas_of
from raysampler.analysis.figures.style import BLUE, GREY, INK, ORANGE, captioned, panels, plain, title
from raysampler.errors import InputError
from raysampler.models.polls.derived import forecast, national_support, place_ids
from raysampler.models.polls.parties import figures as by_party

_TRENDS = 9
_POLLSTERS = 30


def poll_trends(run: Run, units: Sequence[str] | None = None, *, level: float = 0.9) -> Figure:
    """Daily support with its polls. The default is the nation, if it was polled, and the closest units.

    With several parties there is a panel for each, in one unit or by default in the nation.
    """
    run = opened(run, "polls", "support")
    if _several(run):
        return _party_trends(run, units, level)
    support, polls = run["posterior"].dataset["support"], run["observed_data"].to_dataset().to_dataframe()
    ids, nation = place_ids(run), settings_of(run).get("national")
    names = ids + [str(nation)] * (nation is not None)
    if units is None:
        closest = np.argsort(abs(estimate(support.isel(time=-1), level)["centre"].to_numpy() - 0.5), kind="stable")
        chosen = [*range(len(ids), len(names)), *closest][:_TRENDS]
    else:
        chosen = positions(units, names, "unit")
    local = [at for at in dict.fromkeys(chosen) if at < len(ids)]
    trends = estimate(100 * support.isel(unit=local), level) if local else xr.Dataset()
    figure, axes = panels(len(chosen), 3, 2.1 if len(chosen) > 1 else 3.5, sharex=True, sharey=True)
    for at, one in zip(chosen, axes, strict=True):
        if at in local:
            trend, own = trends.isel(unit=local.index(at)), polls[polls["poll_unit"] == names[at]]
        else:
            trend, own = estimate(100 * national_support(run).compute(), level), polls[~polls["poll_unit"].isin(ids)]
        sizes = np.clip(10 * (polls["standard_error"].median() / own["standard_error"]) ** 2, 2, 50)
        one.scatter(own["poll_time"], 100 * own["share"], sizes, INK, alpha=0.3, linewidths=0, label="poll")
        style.draw_band(one, support["time"].to_numpy(), trend)
        title(one, f"{plain(names[at], 26)}: {len(own):,} poll{'s' * (len(own) != 1)}")
    low, high = axes[0].get_ylim()
    for one in axes if low < 50 < high else ():
        one.axhline(50, color=GREY, linewidth=0.8, linestyle="--")
    by_party.date_axis(figure, axes[0], support["time"].to_numpy())
    figure.supylabel(_share(run), fontsize="medium")
    style.legend(figure, axes)
    return captioned(
        figure,
        "Support as the polls measure it, without the polling error that forecasts add. Larger dots are more precise "
        "polls, shown as published, with no house effect removed."
        + " The units are the closest."
        * (units is None and len(ids) > 1),
    )


def _party_trends(run: xr.DataTree, units: Sequence[str] | None, level: float) -> Figure:
    ids, polls = place_ids(run), run["observed_data"].to_dataset().load()
    chosen = (
        [len(ids) * (len(ids) > 1)]
        if units is None
        else positions(units, [*ids, settings_of(run).get("national")], "unit")
    )
    if len(chosen) > 1:
        raise InputError("With several parties the trends are of one unit at a time. Name one.")
    if chosen == [len(ids)]:
        return by_party.trends(
            national_support(run), polls.isel(poll=~polls["poll_unit"].isin(ids)), " in the nation", level
        )
    support, name = run["posterior"].dataset["support"].isel(unit=chosen[0]), ids[chosen[0]]
    return by_party.trends(
        support, polls.isel(poll=polls["poll_unit"] == name), f" in {plain(name)}" * (len(ids) > 1), level
    )


def win_probabilities(run: Run, *, level: float = 0.9, polling_error: float | None = None) -> Figure:
    """Each unit's forecast share and its probability of a win; with several parties, each party's in the nation."""
    run = opened(run, "polls", most=None)
    outcome, several = forecast(run, level=level, polling_error=polling_error), _several(run)
    if several:
        national = {f"national_{name}": name for name in ("share", "lower", "upper", "win_probability")}
        outcome = outcome[list(national)].rename(national | {"party": "unit"})
    count, threshold = outcome.sizes["unit"], outcome.attrs["threshold"]
    closest = outcome.isel(unit=np.argsort(abs(outcome["share"].to_numpy() - threshold))[: style.MOST_LABELS])
    chance = closest["win_probability"].to_numpy()
    colours = np.where((chance > 0.5) | several, BLUE, ORANGE)
    figure, (left, right) = panels(2, 2, style.sorted_height(len(chance)), width_ratios=[2, 1])
    shares = 100 * closest[["share", "lower", "upper"]].rename(share="centre")
    order = style.draw_sorted(left, shares, closest["unit"].to_numpy().tolist(), "units", colours)
    left.axvline(100 * threshold, color=GREY, linewidth=0.8)
    left.set_xlabel(f"{_share(run)} on {outcome.attrs['day']}")
    bars = right.barh(np.arange(len(order)), 100 * chance[order], color=colours[order], alpha=0.8)
    right.bar_label(bars, [_percent(one) for one in chance[order]], padding=2, fontsize="x-small")
    right.set(xlim=(0, 115), ylim=left.get_ylim(), xticks=[0, 50, 100], yticks=[], xlabel="probability of a win (%)")
    win = "the largest share" if several else f"a share above {100 * threshold:g}%"
    return captioned(
        figure,
        f"Mean and {level:.0%} interval of the share; a win is {win}. {_allowance(run, outcome)}"
        + f" These are the {len(order)} closest of {count:,} units." * (len(order) < count),
    )


def win_map(run: Run, outlines: Any, *, polling_error: float | None = None, party: str | None = None) -> Figure:
    """Each unit's probability of a win, on outlines named by unit. Of several parties, the default is the largest."""
    run = opened(run, "polls", most=None)
    outcome, atlas = forecast(run, polling_error=polling_error), atlas_of(place_ids(run), outlines, {})
    if not atlas:
        raise InputError("A map of the polls model needs outlines. Give a file of polygons named by unit.")
    if _several(run):
        at = (
            outcome["national_share"].to_numpy()[:-1].argmax()
            if party is None
            else positions(party, outcome["party"], "party")[0]
        )
        outcome = outcome.isel(party=at)
    elif party is not None:
        raise InputError("`party` is for runs of several parties. Leave it out.")
    side = outcome["party"].item() if _several(run) else settings_of(run)["support"]
    figure, (axes,) = atlas.panels(1, 1)
    scale = Scale([], "RdBu", limits=(0, 100))
    atlas.draw(axes, 100 * outcome["win_probability"], scale)
    scale.bar(figure, axes, f"probability of a win for {plain(side)} (%)")
    return captioned(
        figure, f"The forecast for {outcome.attrs['day']}. {_allowance(run, outcome)}{atlas.note('units')}"
    )


def seat_distribution(run: Run, *, polling_error: float | None = None) -> Figure:
    """The forecast number of seats."""
    run = opened(run, "polls", most=None)
    outcome = forecast(run, polling_error=polling_error)
    if "seats_probability" not in outcome:
        raise InputError("The run has no seats. Name a column of the units as `seats`, and sample again.")
    if _several(run):
        figure = by_party.seats(outcome)
        return captioned(figure, f"{figure.get_label()} {_allowance(run, outcome)}")
    chance, seats = outcome["seats_probability"].to_numpy(), outcome["seats"].to_numpy()
    needed, edges = seats[-1] // 2 + 1, np.append(seats, seats[-1] + 1) - 0.5
    figure, (axes,) = panels(1, 1, 3)
    majority = float(outcome["majority_probability"])
    for part, colour, name in (
        (seats < needed, ORANGE, f"no majority: {_percent(1 - majority)}"),
        (seats >= needed, BLUE, f"a majority, {needed:,} or more: {_percent(majority)}"),
    ):
        axes.stairs(100 * chance * part, edges, fill=True, color=colour, label=name)
    axes.axvline(needed - 0.5, color=INK, linewidth=0.8)
    first, lower, upper, last = np.searchsorted(chance.cumsum(), [0.0005, 0.05, 0.95, 0.9995])
    axes.set_xlim(min(first, needed) - 2, max(last, needed) + 2)
    axes.set(xlabel=f"seats for {plain(settings_of(run)['support'])}, of {seats[-1]:,}", ylabel="probability (%)")
    style.whole_ticks(axes, 10)
    style.legend(figure, [axes])
    return captioned(
        figure,
        f"Expected seats on {outcome.attrs['day']}: {float(outcome['expected_seats']):,.1f}, with a 90% interval of "
        f"{lower:,} to {upper:,}. {_allowance(run, outcome)}",
    )


def house_effects(run: Run, *, level: float = 0.9) -> Figure:
    """The offsets of the pollsters with most polls."""
    run = opened(run, "polls", "house_effect")
    counts = run["observed_data"]["poll_pollster"].to_series().value_counts()
    busiest = counts[:_POLLSTERS]
    effects = estimate(100 * run["posterior"].dataset["house_effect"], level).sel(pollster=busiest.index.tolist())
    labels = [f"{name} ({count:,})" for name, count in busiest.items()]
    if _several(run):
        figure = by_party.house_effects(effects, labels)
    else:
        figure, (axes,) = panels(1, 1, style.sorted_height(len(busiest)), width=7)
        style.draw_sorted(axes, effects, labels, "pollsters")
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set_xlabel(f"lean towards {plain(settings_of(run)['support'])} (percentage points)")
    return captioned(
        figure,
        f"Posterior median and {level:.0%} interval, relative to the support, with the number of polls."
        + " Leans drift, and these are the means over each pollster's polls." * ("house_path" in run["posterior"])
        + f" These are the {len(busiest)} busiest of {len(counts):,}." * (len(busiest) < len(counts)),
    )


def _several(run: xr.DataTree) -> bool:
    return "party" in run["constant_data"].coords


def _share(run: xr.DataTree) -> str:
    if _several(run):
        return "share (%)"
    settings = settings_of(run)
    against = f" against {plain(settings['opponent'])}" if settings.get("opponent") else ""
    return f"share for {plain(settings['support'])}{against} (%)"


def _allowance(run: xr.DataTree, outcome: xr.Dataset) -> str:
    points = 100 * outcome.attrs["polling_error"]
    size = f"{points:g} points" + " for a party at 50%" * _several(run)
    shared = ", shared between similar units" * (len(place_ids(run)) > 1)
    lasting = settings_of(run).get("polling_error", {}).get("lasting")
    beside = f", beside a lasting one of {100 * lasting:g}" if lasting else ""
    return f"It allows for a polling error with an sd of {size}{shared}{beside}."


def _percent(probability: float) -> str:
    return ">99%" if probability > 0.99 else "<1%" if probability < 0.01 else f"{probability:.0%}"
