"""Direct estimates for groups of areas, and their standard errors, from the area-steps' own.

Areas are strata. An area-step with one unit has no standard error, so its distance from its group's mean stands in,
which errs on the large side. A unit that is measured at several steps is one cluster.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from raysampler.analysis.figures.draws import settings_of
from raysampler.models.areal.derived import direct_estimates, family_of, stored_rows
from raysampler.models.areal.results.sums import CELL, add_up


class Errors(NamedTuple):
    """The rows that measured one outcome. The squares of `part`, summed by `cluster` first, estimate a variance."""

    step: np.ndarray
    area: np.ndarray
    cluster: np.ndarray
    part: np.ndarray

    def by_cluster(self, coefficient: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's group, and its part in the error of that group's sum of `coefficient` (T, J) times direct."""
        inside, width = group[self.area] >= 0, self.cluster.max(initial=0) + 1
        keys, which = np.unique((group[self.area] * width + self.cluster)[inside], return_inverse=True)
        factor = coefficient[self.step, self.area]
        return keys // width, np.bincount(which, np.where(factor == 0, 0, factor * self.part)[inside], len(keys))


def has_units(run: xr.DataTree) -> bool:
    """Whether a row is a sampled unit, and neither a count nor an estimate."""
    return family_of(run) == "normal" and not settings_of(run).get("standard_errors")


def cell_estimates(run: xr.DataTree) -> list[np.ndarray]:
    """The direct estimates, their standard errors and their numbers of rows, each (T, J, M)."""
    cells = direct_estimates(run).transpose(*CELL).compute()
    return [cells[name].to_numpy() for name in ("direct", "direct_se", "units")]


def sample_sizes(run: xr.DataTree, power: int = 1) -> np.ndarray:
    """(T, J, M): the exposure, trials or rows behind each direct estimate, each times its survey weight to `power`."""
    (rows, cell), shape = stored_rows(run), tuple(run["constant_data"].sizes[dim] for dim in CELL)
    each = (rows.size if family_of(run) != "normal" else 1) * _design_weights(run)[:, None] ** power
    sizes = np.where(np.isnan(rows.y), 0, each)[cell >= 0]  # a selection of times leaves some rows without a step
    return np.stack([np.bincount(cell[cell >= 0], one, shape[0] * shape[1]) for one in sizes.T], -1).reshape(shape)


def effective_sizes(run: xr.DataTree) -> np.ndarray:
    """Kish's, which without survey weights are the sample sizes. NaN where there is no sample."""
    return _ratio(sample_sizes(run) ** 2, sample_sizes(run, 2))


def unit_errors(run: xr.DataTree, outcome: int, direct: np.ndarray, lone: np.ndarray) -> Errors:
    """Each row's part in the error of its cell's `direct` (T, J). In a cell of one unit, the error is `lone` (T, J)."""
    (rows, cell), constant = stored_rows(run), run["constant_data"]
    seen = np.flatnonzero(~np.isnan(rows.y[:, outcome]) & (cell >= 0))
    cluster = constant["unit_subject"].to_numpy()[seen] if "unit_subject" in constant else seen
    cell, weight, width = cell[seen], _design_weights(run)[seen], cluster.max(initial=0) + 1
    count = np.bincount(np.unique(cell * width + cluster) // width)[cell]
    spread = (rows.y[seen, outcome] - direct.ravel()[cell]) * np.sqrt(count / np.maximum(count - 1, 1))
    part = weight / np.bincount(cell, weight)[cell] * np.where(count > 1, spread, lone.ravel()[cell])
    return Errors(rows.step[seen], rows.area[seen], cluster, part)


class DirectTotals:
    """The sum of weight times direct estimate over each group of one grouping. Its arrays are (T, groups, M).

    Areas with no data take the mean of the group's others, and the variance allows for how much areas differ.
    """

    def __init__(self, run: xr.DataTree, weights: np.ndarray, group: np.ndarray, groups: int) -> None:
        def total(values: np.ndarray) -> np.ndarray:
            return add_up(values, group[None], groups)

        direct, se, rows = cell_estimates(run)
        weights = np.broadcast_to(weights, direct.shape)
        sampled = (rows > 0) & (weights != 0)
        direct, held, lacking = np.where(sampled, direct, 0), np.abs(weights) * sampled, weights * ~sampled
        count, whole = total(sampled), total(held)
        share = np.where(sampled, _ratio(held, whole[:, group]), 0)
        self._coefficient = weights * sampled + share * total(lacking)[:, group]
        centre, freedom = total(share * direct), _ratio(count, count - 1)
        self._lone = np.where(sampled, (direct - centre[:, group]) * np.sqrt(freedom[:, group]), 0)
        se = np.where(np.isnan(se), self._lone if has_units(run) else 0, se)  # a count of nothing adds no variance
        if family_of(run) == "binomial":  # p (1 - p) / n is too small by (n - 1) / n, which adds up over sparse cells
            trials = np.round(effective_sizes(run), 9)
            unbiased = np.where(trials > 1, se * np.sqrt(_ratio(trials, trials - 1)), self._lone)
            se = np.where(count[:, group] > 1, unbiased, se)
        self._sampling = total((self._coefficient * se) ** 2)
        reach = total(lacking**2) + total(lacking) ** 2 * total(share**2)
        self._gaps = np.where(reach > 0, reach * _ratio(total(self._lone**2), count), 0)
        self._run, self._group, self._direct = run, group, direct

        self.rows = total(rows).astype(np.int64)
        self.sampled = _ratio(whole, total(np.abs(weights)))
        self.value = np.where(count > 0, total(self._coefficient * direct), np.nan)
        self.se = self._error(self._sampling + self._gaps, self.value)

    def combined(self, steps: Sequence[int], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum over `steps` of `factors` (steps, groups, M) times the totals, and its standard error."""
        value = (factors * self.value[steps]).sum(axis=0)
        sampling, gaps = ((factors**2 * variance[steps]).sum(axis=0) for variance in (self._sampling, self._gaps))
        if "unit_subject" in self._run["constant_data"]:
            coefficient = np.zeros(self._coefficient.shape)
            coefficient[steps] = self._coefficient[steps] * factors[:, self._group]
            for m in range(value.shape[1]):
                errors = unit_errors(self._run, m, self._direct[..., m], self._lone[..., m])
                group, part = errors.by_cluster(coefficient[..., m], self._group)
                sampling[:, m] = np.bincount(group, part**2, len(value))
        return value, self._error(sampling + gaps, value)

    def _error(self, variance: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.sqrt(np.where(np.isfinite(value) & ((variance > 0) | has_units(self._run)), variance, np.nan))


def _design_weights(run: xr.DataTree) -> np.ndarray:
    constant = run["constant_data"]
    return constant["unit_weight"].to_numpy() if "unit_weight" in constant else np.ones(constant.sizes["unit"])


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
