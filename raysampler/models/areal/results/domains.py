"""What a table or a plot is about: areas or groups of them, with draws of their means or totals."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from raysampler.analysis.figures.draws import check_level, positions, reduced, settings_of
from raysampler.errors import InputError
from raysampler.models.areal.derived import area_means, measured_times, time_of
from raysampler.models.areal.results.benchmark import benchmarked, read_benchmark
from raysampler.models.areal.results.direct import DirectTotals
from raysampler.models.areal.results.groups import Grouping, area_ids, read_grouping, read_weights
from raysampler.models.areal.results.options import ByOption, GroupsOption, WeightOption, WeightsOption
from raysampler.models.areal.results.sums import add_up, weighted_sums

DIMS = ("time", "domain", "outcome")


class Domains:
    """`draws` are (chain, draw, time, domain, outcome), and `labels` has a row for each domain.

    The domains are the areas, unless `by`, `groups` or `grouped` asks for groups. The whole map then comes first.
    """

    def __init__(
        self,
        run: xr.DataTree,
        *,
        outcome: Annotated[str | None, "Only this outcome."] = None,
        time: Annotated[int | str | None, "Only this time."] = None,
        weights: WeightsOption = None,
        weight: WeightOption = None,
        by: ByOption = None,
        groups: GroupsOption = None,
        total: Annotated[bool, "Of totals, and not of means."] = False,
        benchmark: Annotated[Any, "A published total to scale to, or a table of them by time."] = None,
        grouped: bool = False,
    ) -> None:
        means, constant = area_means(run), run["constant_data"]
        times, outcomes = (constant[name].to_numpy().tolist() for name in ("time", "outcome"))
        self.run, self.weights = run, read_weights(run, weights, weight, groups)
        self.steps = list(range(len(times))) if time is None else [times.index(time_of(run, time))]
        self.outcomes = list(range(len(outcomes))) if outcome is None else positions(outcome, outcomes, "outcome")
        if total:
            self.weights.need_sizes("Totals")
        own_ids = by in ("area", settings_of(run)["area"])
        self.are_areas = own_ids or (by is None and groups is None and not grouped)
        by, shape, scaled = None if own_ids else by, (len(times), constant.sizes["area"], len(outcomes)), None

        def grouping(column: str) -> Grouping:
            return read_grouping(run, self.weights, by if column == "group" else column, groups)

        if benchmark is not None:
            published = read_benchmark(run, benchmark, self.weights, grouping, self.steps, self.outcomes)
            means, scaled = benchmarked(run, means, self.weights, published)
        self._factors = np.broadcast_to(self.weights.values if total or not self.are_areas else 1.0, shape)
        draws = self._of_areas(means, total) if self.are_areas else self._of_groups(means, grouping("group"))
        self._divisors = np.ones(draws.shape[2:]) if total or self.are_areas else self._group_weights()
        if not total and not self.are_areas:
            draws = draws / xr.Variable(DIMS, self._divisors)
        self.draws = draws.isel(time=self.steps if time is not None else slice(None), outcome=self.outcomes)
        self.scaled = None if scaled is None else self._array(add_up(scaled, self._member, len(self.labels)) > 0)

    def direct(self) -> xr.Dataset:
        """The direct estimates, with their rows as `n`, and for groups the share of the weight that was `sampled`."""
        parts = self._direct_totals()
        rows, value, se, sampled = (
            np.concatenate([getattr(part, name) for part in parts], axis=1)
            for name in ("rows", "value", "se", "sampled")
        )
        columns = {"n": rows, "direct": value / self._divisors, "direct_se": se / self._divisors}
        columns["direct_cv"] = relative(columns["direct_se"], columns["direct"])
        columns |= {} if self.are_areas else {"sampled": sampled}
        return xr.Dataset({name: self._array(values) for name, values in columns.items()})

    def direct_change(self, first: int, last: int) -> xr.Dataset:
        """From one step to another."""
        factors, values, at = np.array([-1, 1])[:, None, None] / self._divisors[[first, last]], [], 0
        for part in self._direct_totals():
            values.append(part.combined([first, last], factors[:, at : (at := at + part.value.shape[1])]))
        joined = (np.concatenate(column)[:, self.outcomes] for column in zip(*values, strict=True))
        return xr.Dataset({name: (DIMS[1:], one) for name, one in zip(("direct", "direct_se"), joined, strict=True)})

    def span(self, start: int | str | None, end: int | str | None) -> tuple[int, int]:
        """The steps of two times, by default the first and last with data."""
        times = self.run["constant_data"]["time"].to_numpy().tolist()
        only = str(self.draws["outcome"].item()) if len(self.outcomes) == 1 else slice(None)
        measured = measured_times(self.run, only).tolist()
        first = times.index(measured[0] if start is None else time_of(self.run, start))
        last = times.index(measured[-1] if end is None else time_of(self.run, end))
        if first == last:
            raise InputError(f"`start` and `end` are both {times[first]}. This needs two different times.")
        return first, last

    def check_scaled_alike(self, steps: list[int] | slice) -> None:
        if self.scaled is not None and (self.scaled[steps].any("time") != self.scaled[steps].all("time")).any():
            raise InputError(
                "`benchmark` covers only some of the times compared, so its scaling would pass for change. "
                "Give it a row for each, or choose others with `start` and `end`."
            )

    def table(self, columns: xr.Dataset, **fixed: Any) -> pd.DataFrame:
        """A row for each domain, any time, and each outcome, led by the labels and the `fixed` columns."""
        rows = columns.to_dataframe([dim for dim in ("domain", "time", "outcome") if dim in columns.dims]).reset_index()
        labels = self.labels.iloc[rows.pop("domain")].reset_index(drop=True)
        return pd.concat([labels.assign(**fixed), rows], axis=1)

    def _of_areas(self, means: xr.DataArray, total: bool) -> xr.DataArray:
        constant = self.run["constant_data"]
        chosen = np.flatnonzero(self.weights.listed | (not total))
        labels = {"area": area_ids(self.run)}
        labels |= {"name": constant["name"].to_numpy().tolist()} if "name" in constant else {}
        labels |= {"region": constant["area_region"].to_numpy().tolist()} if settings_of(self.run).get("region") else {}
        self.labels = pd.DataFrame(labels).iloc[chosen].reset_index(drop=True)
        self._member = np.full((1, constant.sizes["area"]), -1)
        self._member[0, chosen] = np.arange(len(chosen))
        if total:
            means = (means * xr.Variable(("time", "area", "outcome"), self._factors)).isel(area=chosen)
        return means.drop_vars("area").rename(area="domain")

    def _of_groups(self, means: xr.DataArray, grouping: Grouping) -> xr.DataArray:
        self._member, names = grouping.with_whole(self.weights.listed)
        areas = np.bincount(self._member[self._member >= 0])
        self.labels = pd.DataFrame({"group": names, "areas": areas, "weighted_by": self.weights.basis})
        return weighted_sums(means, self._factors, self._member, len(names)).rename(group="domain")

    def _group_weights(self) -> np.ndarray:
        """NaN for a group that weighs nothing, and so has no mean."""
        for _, area, _ in np.argwhere(self._factors < 0)[:1]:
            raise InputError(f"Area '{area_ids(self.run)[area]}' has a negative weight, so no mean. Correct it.")
        sums = add_up(self._factors, self._member, len(self.labels))
        return np.where(sums > 0, sums, np.nan)

    def _direct_totals(self) -> list[DirectTotals]:
        parts = []
        for group in self._member:
            first = group[group >= 0].min()
            own = np.where(group < 0, -1, group - first)
            parts.append(DirectTotals(self.run, self._factors, own, own.max() + 1))
        return parts

    def _array(self, values: np.ndarray) -> xr.DataArray:
        labels = {dim: self.draws[dim] for dim in ("time", "outcome")}
        return xr.DataArray(values[self.steps][..., self.outcomes], labels, DIMS)


def describe(draws: xr.DataArray, level: float) -> xr.Dataset:
    """The mean, sd, cv and median, the central interval `lower` to `upper`, and the chance of being `positive`."""
    check_level(level)

    def statistics(series: np.ndarray) -> dict[str, np.ndarray]:
        series = series.astype(float)
        mean, sd = series.mean(axis=1), series.std(axis=1, ddof=int(series.shape[1] > 1))
        median, lower, upper = np.quantile(series, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1)
        columns = {"mean": mean, "sd": sd, "cv": relative(sd, mean), "median": median, "lower": lower, "upper": upper}
        return columns | {"positive": np.where(np.isnan(mean), np.nan, (series > 0).mean(axis=1))}

    return reduced(draws, statistics).assign_attrs(level=level)


def relative(error: Any, value: Any) -> Any:
    """A coefficient of variation, which a value of 0 does not have."""
    return error / np.where(value != 0, np.abs(value), np.nan)
