"""Plots of a climate field reconstruction."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri

from raysampler.analysis.access import Run, spaced_draws
from raysampler.analysis.figures import style
from raysampler.analysis.figures.draws import check_level, estimate, opened, positions, settings_of
from raysampler.analysis.figures.maps import Atlas, Scale, find_shapes
from raysampler.analysis.figures.style import BLUE, GREY, INK, ORANGE, captioned, in_units, panels, plain, title
from raysampler.engine.origin import GivenModel, load_model
from raysampler.errors import InputError
from raysampler.models.barcast.derived import bands, regional_mean, running_mean
from raysampler.models.barcast.design import INSTRUMENTAL
from raysampler.models.barcast.places import eastward
from raysampler.models.barcast.skill import by_site
from raysampler.readers.ids import locate

_PROXY_NEEDS = ("field", "beta0", "beta1", "tau2_proxy")
_FIT_DRAWS, _SIMULATED_DRAWS = 400, 100
_RECORDS = 4


def regional_series(
    run: Run,
    *,
    lon: tuple[float, float] | None = None,
    lat: tuple[float, float] | None = None,
    sites: Sequence[str] | Mapping[str, float] | None = None,
    smooth: int = 1,
    level: float = 0.9,
    units: str = "",
) -> Figure:
    """The regional mean with its bands, over a running window of `smooth` years, above the number of records."""
    run = opened(run, "barcast", "field")
    band = bands(running_mean(regional_mean(run, lon=lon, lat=lat, sites=sites), smooth), level)
    figure, (top, bottom) = panels(2, 1, 2.1, sharex=True, height_ratios=[4, 1])
    years = band["time"].to_numpy()
    style.draw_band(top, years, band.rename(mean="centre"), "posterior mean")
    whole = f"{level:.0%} band for the whole path"
    top.fill_between(
        years, band["simultaneous_lower"], band["simultaneous_upper"], color=BLUE, alpha=0.1, linewidth=0, label=whole
    )
    top.set_ylabel(in_units("regional mean" if smooth == 1 else f"{smooth}-year regional mean", units))
    rows, times = _observations(run), run["posterior"].dataset["time"].to_numpy()
    if sites is None and (measured := _instrumental_mean(run, rows, lon, lat)).notna().any():
        measured = measured.reindex(times).rolling(smooth, center=True).mean()
        top.plot(times, measured, color=INK, linewidth=0.8, label="instruments' mean")
    counts = [
        rows["year"][rows["proxy"] == proxy].value_counts().reindex(times, fill_value=0) for proxy in (True, False)
    ]
    bottom.stackplot(times, *counts, labels=["proxies", "instruments"], colors=[ORANGE, GREY], step="mid", alpha=0.6)
    bottom.set(xlabel="year", ylabel="records", ylim=(0, None))
    bottom.margins(x=0.01)
    top.margins(x=0.01)
    style.whole_ticks(bottom, 10)
    style.legend(figure, [top, bottom])
    return captioned(
        figure,
        f"The area-weighted mean of the field. The darker band holds each year's value with probability {level:.0%}, "
        "and the lighter one all years at once. Any black line is the mean of the region's instruments "
        "that have a value that year, which may be few. Below: the records, at all sites, with a value in each year.",
    )


def _instrumental_mean(
    run: xr.DataTree, rows: pd.DataFrame, lon: tuple[float, float] | None, lat: tuple[float, float] | None
) -> pd.Series:
    rows = rows[~rows["proxy"]]
    east, north = (run["constant_data"][axis].to_numpy()[rows["site"]] for axis in ("lon", "lat"))
    weight = pd.Series(np.cos(np.radians(np.nan_to_num(north))), rows.index)
    if lon is not None:
        weight *= (east - lon[0]) % 360 <= eastward(*lon)
    if lat is not None:
        weight *= (lat[0] <= north) & (north <= lat[1])
    return (weight * rows["value"]).groupby(rows["year"]).sum() / weight.groupby(rows["year"]).sum()


def field_maps(
    run: Run, years: Sequence[int] | None = None, *, outlines: Any = None, level: float = 0.9, units: str = ""
) -> Figure:
    """The field and its uncertainty in some years, by default four evenly spaced ones. `outlines` replace coasts."""
    run = opened(run, "barcast", "field")
    times = run["posterior"].dataset["time"].to_numpy()
    chosen = style.evenly(range(len(times)), 4) if years is None else positions(years, times, "year")
    atlas = _atlas(run, outlines)
    if not atlas:
        raise InputError("The records have no coordinates, so there is no map. Give each a lon and a lat.")
    field, rows = estimate(run["posterior"].dataset["field"].isel(time=chosen), level), _observations(run)
    figure, axes = atlas.panels(2 * len(chosen), len(chosen), extra=0.2)
    centre = field["centre"]
    anomalies = bool(centre.min() < 0 < centre.max())
    for row, values, scale, label in (
        (axes[: len(chosen)], centre, Scale(centre, "RdBu_r", 0) if anomalies else Scale(centre, "viridis"), "field"),
        (axes[len(chosen) :], reach := (field["upper"] - field["lower"]) / 2, Scale(reach, "magma_r"), "± field"),
    ):
        for at, one in enumerate(row):
            atlas.draw(one, values.isel(time=at), scale)
            one.tick_params(labelleft=at == 0, labelbottom=values is reach)
            if values is centre:
                title(one, str(times[chosen[at]]))
            else:
                present = atlas.points[rows["site"][rows["year"] == times[chosen[at]]].unique()]
                one.scatter(*present.T, 5 if len(present) < 200 else 1, "white", edgecolors=INK, linewidths=0.3)
        scale.bar(figure, row, in_units(label, units), side="right")
    return captioned(
        figure,
        f"Above: the posterior median at each site or grid cell. Below: half the width of its {level:.0%} interval, "
        "with a white dot where there is a record of that year.",
    )


def extreme_maps(run: Run, *, outlines: Any = None, level: float = 0.9, units: str = "") -> Figure:
    """The field in the two years whose regional mean is lowest, and the two in which it is highest."""
    years = regional_mean(opened(run, "barcast", "field")).mean(("chain", "draw")).to_series().sort_values().index
    figure = field_maps(
        run, list(dict.fromkeys([*years[:2], *years[-2:]])), outlines=outlines, level=level, units=units
    )
    return captioned(figure, f"The years of lowest and highest regional mean, from low to high. {figure.get_label()}")


def skill_map(run: xr.DataTree, rows: pd.DataFrame, withheld: bool, outlines: Any = None) -> Figure:
    """RE, CE and r at each instrument, from a row for each value predicted."""
    table, constant = by_site(rows), run["constant_data"]
    gauges = constant["record_group"].to_numpy() == INSTRUMENTAL
    record = locate(list(table.index), list(constant["record_name"].to_numpy()[gauges]))
    if not (record >= 0).any():
        raise InputError("No prediction is of one of this run's instruments. Give those of the same run file.")
    places = constant.to_dataset()[["lon", "lat"]].sel(
        site=constant["record_site"].to_numpy()[gauges][record[record >= 0]]
    )
    table = table[record >= 0]
    atlas = Atlas(len(table), None, places.to_dataframe()[["lon", "lat"]], _backdrop(outlines))
    figure, axes = atlas.panels(3, 3)
    scale = Scale(table[["RE", "CE", "r"]], "PuOr", 0, (-1, 1))
    for one, name in zip(axes, ("RE", "CE", "r"), strict=True):
        atlas.draw(one, table[name], scale)
        title(one, f"{name}: median {table[name].median():z.2f}")
    scale.bar(figure, axes, "score")
    source = (
        "On instruments withheld from the fit."
        if withheld
        else "The earliest third of the instrumental years, predicted from the proxies alone. The parameters were "
        "fitted to these same years, which flatters the scores: `raysampler validate` withholds them."
    )
    meaning = "Above 0, RE beats the other years' mean, and CE the scored years' own mean. r is the correlation."
    return captioned(figure, f"{source} {meaning}")


def proxy_fit(
    run: Run, records: Sequence[str] | None = None, *, level: float = 0.9, model: GivenModel = None
) -> Figure:
    """Some proxy records beside what the field implies for them, and the size of every record's residuals."""
    check_level(level)
    run = opened(run, "barcast", *_PROXY_NEEDS, most=None)
    calibrated = settings_of(run).get("proxy_model") == "calibrated"
    rows = _simulated_proxies(run, load_model(run, model)) if calibrated else _fitted_proxies(run)
    by_record = rows.groupby("record").agg(name=("name", "first"), type=("type", "first"), misfit=("misfit", "mean"))
    spread: list[int] = style.evenly(np.argsort(by_record["misfit"].to_numpy()), _RECORDS)
    chosen = by_record.index[spread if records is None else positions(records, by_record["name"], "proxy record")]
    figure, axes = panels(len(chosen), 1, max(1.4, 3.5 / len(chosen)), sharex=True)
    grid = figure.add_gridspec(len(chosen), 2, width_ratios=[5, 2])
    reach, scaled = ndtri((1 + level) / 2), settings_of(run)["standardize"]
    for at, (record, one) in enumerate(zip(chosen, axes, strict=True)):
        one.set_subplotspec(grid[at, 0])
        own = rows[rows["record"] == record].set_index("year")
        own = own.reindex(range(own.index.min(), own.index.max() + 1))
        edges = {
            "centre": own["mean"],
            "lower": own["mean"] - reach * own["sd"],
            "upper": own["mean"] + reach * own["sd"],
        }
        style.draw_band(one, own.index.to_numpy(), xr.Dataset(edges, attrs={"level": level}), "implied by the field")
        one.plot(own.index, own["value"], ".", color=INK, markersize=3, label="proxy")
        title(one, f"{plain(by_record['name'][record])} ({plain(by_record['type'][record])})")
    axes[-1].set_xlabel("year")
    style.whole_ticks(axes[-1], 8)
    figure.supylabel("proxy, standardised" if scaled else "proxy", fontsize="medium")
    style.legend(figure, axes)

    side, sizes = figure.add_subplot(grid[:, 1]), np.sqrt(by_record["misfit"].to_numpy())
    dots = xr.Dataset(dict.fromkeys(("centre", "lower", "upper"), ("record", sizes)))
    names = by_record["name"].tolist()
    style.draw_sorted(side, dots, names, "records", np.where(by_record.index.isin(chosen), ORANGE, BLUE))
    side.axvline(1, color=GREY, linewidth=0.8)
    side.set_xlabel("RMS standardised residual")
    side.spines[["top", "right"]].set_visible(False)
    return captioned(
        figure,
        "Left: proxy records"
        + ", from the best fitted to the worst," * (records is None)
        + " with normal predictive intervals. The field was fitted to these same values, which flatters the fit. "
        "Right: every record, those on the left in orange. One far above 1 is noisier than the model allows.",
    )


def _atlas(run: xr.DataTree, outlines: Any) -> Atlas:
    sites = run["constant_data"].to_dataset()[["lon", "lat", "area_weight"]].to_dataframe()
    cells = None
    if grid := settings_of(run).get("grid"):
        half = grid["step"] / 2
        boxes = shapely.box(sites["lon"] - half, sites["lat"] - half, sites["lon"] + half, sites["lat"] + half)
        cells = np.where(sites["area_weight"] > 0, boxes, np.array(None)).tolist()
    return Atlas(len(sites), cells, sites[["lon", "lat"]], _backdrop(outlines))


def _backdrop(outlines: Any) -> list[Any]:
    if outlines is not None:
        return list(find_shapes(outlines, None).values())
    return list(shapely.from_wkt((files("raysampler.models.barcast") / "coastlines/land.wkt").read_text().splitlines()))


def _observations(run: xr.DataTree) -> pd.DataFrame:
    constant = run["constant_data"]
    record = constant["observation_record"].to_numpy()
    name, site, group = (constant[f"record_{key}"].to_numpy() for key in ("name", "site", "group"))
    columns = {key: constant[f"observation_{key}"].to_numpy() for key in ("year", "weight")}
    columns |= {"name": name[record], "type": group[record], "proxy": (group != INSTRUMENTAL)[record]}
    columns["site"] = constant.indexes["site"].get_indexer(site)[record]
    return pd.DataFrame({**columns, "record": record, "value": run["observed_data"]["value"].to_numpy()})


def _simulated_proxies(run: xr.DataTree, model: Any) -> pd.DataFrame:
    """The same as `_fitted_proxies` from new values given the field, where records' errors are not independent."""
    posterior, rng = opened(run, "barcast", *model.replicate_needs)["posterior"].to_dataset(), np.random.default_rng(0)
    draws = spaced_draws(posterior, model.replicate_needs, _SIMULATED_DRAWS)
    copies = np.array([model.replicate(draw, rng) for draw in draws], np.float32)
    rows = _observations(run).assign(mean=copies.mean(axis=0), sd=copies.std(axis=0)).query("proxy")
    return rows.assign(misfit=((rows["value"] - rows["mean"]) / rows["sd"]) ** 2)


def _fitted_proxies(run: xr.DataTree) -> pd.DataFrame:
    """Each proxy value's predictive `mean` and `sd`, and its squared standardised residual averaged over draws."""
    rows, posterior = _observations(run).query("proxy"), run["posterior"].to_dataset()
    year = posterior.indexes["time"].get_indexer(rows["year"])
    kind = posterior.indexes["proxy_type"].get_indexer(rows["type"])
    site, value, weight = (rows[key].to_numpy() for key in ("site", "value", "weight"))
    sums, count = np.zeros((3, len(rows))), 0
    for draw in spaced_draws(posterior, _PROXY_NEEDS, _FIT_DRAWS):
        residual = draw["beta0"][kind] + draw["beta1"][kind] * draw["field"][year, site] - value
        noise = draw["tau2_proxy"][kind] / weight
        sums += residual, residual**2 + noise, residual**2 / noise
        count += 1
    bias, square, misfit = sums / count
    return rows.assign(mean=value + bias, sd=np.sqrt(square - bias**2), misfit=misfit)
