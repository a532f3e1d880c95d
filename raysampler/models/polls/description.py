"""What `check` and `run` say was understood, and the data as the store keeps them."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from raysampler.contract.priors import LogNormal
from raysampler.models.polls.data import PollRows, PollsData
from raysampler.models.polls.data.shares import marginal_variances
from raysampler.models.polls.priors import scales_in_use
from raysampler.models.polls.settings import OTHER, PollsSettings
from raysampler.models.polls.space import correlation
from raysampler.readers.ids import counted, listed


def describe(data: PollsData, settings: PollsSettings) -> Iterator[str]:
    polls, labels, anchors = data.polls, data.units.labels, data.anchors
    yield from data.notes
    noun = "row" if settings.population else "poll"
    yield from (f"Dropped {counted(count, noun)} {why}." for why, count in data.dropped.items())
    yield (
        f"Fitting {counted(len(polls.day), 'poll')} ({(polls.series == len(labels)).sum():,} national) of "
        f"{counted(len(labels), 'unit')}, dated {data.days[polls.day[0]]} to {data.days[polls.day[-1]]}."
    )
    if (length := polls.day - polls.first_day + 1).max() > 1:
        yield f"A poll is a mean over its field days: {np.median(length):g} in the median, {length.max()} at most."
    yield (
        f"Days: {len(data.days):,} from {settings.start} to {settings.end}, "
        f"with {len(data.days) - 1 - polls.day[-1]:,} after the last poll."
    )
    yield from _parties(data, settings) if settings.parties else _sides(data, settings)
    if anchors.exact.any():
        dates = np.unique(data.days[anchors.day[anchors.exact]])
        yield f"Known: {counted(anchors.exact.sum(), 'exact result')}, on {listed(dates)}."
    if (anchors.exact & (anchors.day == len(data.days) - 1)).any() and settings.polling_error.sd:
        yield "Forecasts add the polling error even to a result known on the last day: set its sd to 0 for none."
    if not anchors.exact.all():
        sds = np.sqrt(anchors.variance[~anchors.exact])
        yield (
            f"Fundamentals: a prior on the last day for {counted((~anchors.exact).sum(), 'unit')}, with sds of "
            f"{100 * np.nanmin(sds):.3g} to {100 * np.nanmax(sds):.3g} points."
        )
    if settings.kernel != "none":
        yield f"Smoothing: {settings.kernel} on {settings.distance} distance over {', '.join(settings.space)}."
    else:
        yield "Smoothing: none."
    read = np.append(polls.series, anchors.series)
    if (unpolled := np.delete(labels, read[read < len(labels)])).size:
        source = "the regression on `space`" if settings.level_regression else "`initial`"
        yield f"No polls of {listed(unpolled)}: the level there rests on {source} and national polls."
    if settings.house_effects:
        drift = ", whose leans drift (`house_drift = false` holds them still)" * bool(settings.house_drift)
        yield f"House effects: {counted(len(data.pollsters), 'pollster')}{drift}."
    if settings.campaign_days:
        yield (
            f"Campaign: the last {counted(settings.campaign_days, 'day')} move at their own pace. If no election is "
            f"held on {settings.end}, set campaign_days = 0."
        )
    if settings.level_regression:
        yield "First-day levels: a regression on `space`, whose coefficients have the sd of `initial`."
    initial = settings.priors.initial
    centre = "the typical shares" if settings.parties else f"{initial.mean:g}"
    yield f"Priors: initial ~ normal({centre}, sd {initial.sd:g}); df = {settings.priors.df:g}."
    for name, prior in scales_in_use(settings).items():
        if isinstance(prior, LogNormal):
            yield f"Prior: {name} ~ log-normal(median {prior.median:.3g}, log sd {prior.log_sd:g})."
        else:
            yield f"Fixed: {name} = {prior:g}."
    if lasting := settings.polling_error.lasting:
        yield f"All pollsters share a lean with sd {lasting:g} (`polling_error.lasting`), which the support allows for."
    yield f"Forecasts add a polling error with sd {settings.polling_error.sd:g}."


def _sides(data: PollsData, settings: PollsSettings) -> Iterator[str]:
    yield (
        f"Shares: '{settings.support}'{f' against {settings.opponent!r}' if settings.opponent else ''}, read as "
        f"{settings.shares}; they run from {data.polls.share.min():.3f} to {data.polls.share.max():.3f}."
    )
    if not settings.opponent:
        part = f"{100 * settings.threshold:g}%" if settings.threshold else "half"
        yield f"With no `opponent`, a win means more than {part} of all respondents, the undecided included."


def _parties(data: PollsData, settings: PollsSettings) -> Iterator[str]:
    names, polls, units = [*settings.parties, OTHER], data.polls, data.units.labels
    typical = ", ".join(f"{name} {share:.1%}" for name, share in zip(names, data.typical, strict=True))
    yield f"Parties, read as {settings.shares}, with their typical shares: {typical}."
    yield f"'{OTHER}' is the remainder, with any undecided that the shares leave room for. It wins nothing."
    for name, absent in zip(settings.parties, np.isnan(polls.share).T, strict=False):
        if absent.any():
            yield f"'{name}' is not reported by {counted(absent.sum(), 'poll')}."
        never = np.setdiff1d(polls.series[polls.series < len(units)], polls.series[~absent])
        if never.size:
            yield f"Warning: no poll of {listed(units[never])} reports '{name}'. Write 0 if it does not stand there."
    yield "Every sd is that of a party at 50%. A party at p has 2 sqrt(p (1 - p)) times as much."


def poll_labels(data: PollsData, polls: PollRows) -> dict[str, np.ndarray]:
    labels = {"time": data.days[polls.day], "unit": data.series[polls.series]}
    return labels | ({"pollster": data.pollsters[polls.pollster]} if len(data.pollsters) else {})


def observed_data(data: PollsData, settings: PollsSettings) -> xr.Dataset:
    polls = data.polls
    columns = {f"poll_{name}": ("poll", values) for name, values in poll_labels(data, polls).items()}
    observed = xr.Dataset(columns, {"poll": np.arange(len(polls.day))})
    dims, share, variance = ["poll"], polls.share, polls.variance
    if settings.parties:
        dims, observed.coords["party"] = ["poll", "party"], np.array([*settings.parties, OTHER], object)
        share, variance = share.copy(), marginal_variances(variance)
        share[np.isnan(share).any(1), -1] = np.nan  # there the remainder holds the unreported parties too
    observed.update({"share": (dims, share), "standard_error": (dims, np.sqrt(variance))})
    if not isinstance(settings.date, str):
        observed["poll_start"] = "poll", data.days[polls.first_day]
    observed.attrs["dropped"] = "; ".join(f"{count} {why}" for why, count in data.dropped.items()) or "none"
    return observed


def constant_data(data: PollsData, settings: PollsSettings) -> xr.Dataset:
    pairs, units = ("unit", "unit_bis"), data.units
    constants = xr.Dataset({"weight": ("unit", units.weight)}, dict.fromkeys(pairs, units.labels))
    constants["polling_error_sd"] = settings.polling_error.sd
    if settings.space:
        kernel = "matern32" if settings.kernel == "none" else settings.kernel
        shared = correlation(units.distance, settings.polling_error.range or 1.0, kernel)
        constants["distance"] = pairs, units.distance
    else:
        shared = (1 + np.eye(len(units.labels))) / 2  # about the Matérn correlation of a typical pair
    constants["polling_error_correlation"] = pairs, shared
    if units.seats is not None:
        constants["seats"] = "unit", units.seats
    if settings.parties:
        constants["typical"] = xr.DataArray(data.typical, {"party": np.array([*settings.parties, OTHER], object)})
    return constants
