"""Judges a run's stored draws, a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from raysampler.diagnostics import faults
from raysampler.diagnostics.blocks import (
    THREADS,
    Block,
    apply_to_blocks,
    blocks_of,
    by_draw,
    chosen_scheduler,
    parameter_count,
)
from raysampler.diagnostics.convergence import FEWEST_DRAWS, Columns, diagnose_series, fewest_draws, in_batches
from raysampler.diagnostics.findings import AGREEING_RHAT, Flag, Parameter, Verdict
from raysampler.diagnostics.labels import parameter_labels
from raysampler.diagnostics.nested import check_superchains, nested_limit

__all__ = ["Flag", "Parameter", "Verdict", "identified", "judge"]

_NAMED = 5
_FAULTS = ("non_finite", "duplicated", "modes", "stuck", "drifting", "unsettled", "constant")
_SHORT_CHAIN = 100  # a shorter chain in a superchain can seem stuck or drifting by chance
FAULT_COLUMNS = (*_FAULTS, "failing")


def judge(
    posterior: xr.Dataset,
    rhat: float = 1.01,
    ess: float = 400,
    *,
    stop_early: bool = False,
    scheduler: Any = None,
    superchains: int | None = None,
) -> Verdict:
    """Judge every identified variable, a block at a time. `stop_early` returns at the first failure.

    With `superchains`, chain c shared its start with the others of superchain c % superchains, and R-hat is nested.
    """
    variables = {str(variable.name): variable for variable in identified(posterior)}
    blocks = [block for variable in sorted(variables.values(), key=parameter_count) for block in blocks_of(variable)]
    tally = Tally(posterior, rhat, ess, superchains)
    if posterior.sizes.get("draw", 0) >= fewest_draws(superchains):
        statistics = partial(inspect, rhat=rhat, ess=ess, superchains=superchains)
        width = getattr(chosen_scheduler(scheduler), "width", THREADS)
        for wave in _waves(blocks, width if stop_early else 16 * width):
            for block, columns in zip(wave, apply_to_blocks(statistics, wave, scheduler), strict=True):
                tally.add(variables[block.name], [part.start for part in block.region], columns)
            if stop_early and not tally.passing():
                break
    return tally.verdict()


def identified(posterior: xr.Dataset) -> list[xr.DataArray]:
    """The variables that decide convergence."""
    sampled = (variable for variable in posterior.data_vars.values() if {"chain", "draw"} <= set(variable.dims))
    return [variable for variable in sampled if int(variable.attrs.get("identified", 1))]


def inspect(draws: np.ndarray, rhat: float, ess: float, superchains: int | None = None) -> Columns:
    """The diagnostics of (chain, draw, ...) draws, with the columns of `find_faults`."""

    def statistics(series: np.ndarray) -> Columns:
        columns = diagnose_series(series, superchains)
        return columns | find_faults(series, columns, rhat, ess, superchains)

    return in_batches(statistics, draws)


def find_faults(
    series: np.ndarray, diagnostics: Columns, rhat: float, ess: float, superchains: int | None = None
) -> Columns:
    """Which parameters are `failing`, and for each fault the chain that shows it, or -1.

    Stuck and drifting chains are sought only where R-hat or ESS fails: a chain may rightly rest on a spike.
    """
    found = {kind: np.full(len(series), -1, np.int32) for kind in _FAULTS}
    _, chains, draws = series.shape
    if draws < fewest_draws(superchains):
        return found | {"failing": np.zeros(len(series), bool)}
    if superchains:
        rhat = nested_limit(rhat, chains, superchains, draws)
    finite = np.isfinite(diagnostics["ess_bulk"])
    constant = finite & (series == series[:, :1, :1]).all(axis=(1, 2))
    lowest_ess = np.minimum(diagnostics["ess_bulk"], diagnostics["ess_tail"])
    failing = ~constant & ((diagnostics["r_hat"] > rhat) | (lowest_ess < ess))
    found["non_finite"][~finite] = found["constant"][constant] = 0

    def seek(kind: str, test: Callable[[np.ndarray], np.ndarray], among: np.ndarray) -> None:
        if among.any():
            found[kind][among] = test(series if among.all() else series[among])

    if draws >= FEWEST_DRAWS:
        seek("duplicated", faults.duplicated_chain, finite)
    if superchains and draws > 1:
        seek("unsettled", faults.drifting_together, finite)
    if not superchains or draws >= _SHORT_CHAIN:
        seek("stuck", faults.stuck_chain, failing)
        seek("drifting", faults.drifting_chain, failing)
    if not superchains:
        seek("modes", faults.separated_chain, failing)
    return found | {"failing": failing}


class Tally:
    """Gathers the columns of `inspect`, block by block, into a verdict."""

    def __init__(self, posterior: xr.Dataset, rhat: float, ess: float, superchains: int | None = None) -> None:
        chains, draws = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
        parameters = sum(parameter_count(variable) for variable in identified(posterior))
        check_superchains(chains, superchains)
        limit = nested_limit(rhat, chains, superchains, draws) if superchains else float(rhat)
        self._so_far = Verdict(False, chains, draws, limit, float(ess), parameters, superchains=superchains)
        self._flags: dict[str, Flag] = {}
        self._worst: list[tuple[float, Parameter]] = []
        self._agreement: dict[str, np.ndarray] = {}

    def add(self, variable: xr.DataArray, corner: list[int], columns: Columns) -> None:
        """Count a box of the variable's parameters that starts at the index `corner`."""
        shape = columns["r_hat"].shape
        flat = {name: column.ravel() for name, column in columns.items()}

        def label(position: int) -> str:
            index = np.add(corner, np.unravel_index(position, shape)).tolist()
            whole = np.ravel_multi_index(index, by_draw(variable).shape[2:]) if shape else 0
            return parameter_labels(variable, np.array([whole]))[0]

        for kind in _FAULTS:
            at = np.flatnonzero(flat[kind] >= 0)
            if at.size:
                flag = self._flags.get(kind) or Flag(kind, 0, label(at[0]), int(flat[kind][at[0]]))
                self._flags[kind] = replace(flag, count=flag.count + at.size)

        before = self._so_far
        judged = np.flatnonzero((flat["constant"] < 0) & np.isfinite(flat["ess_bulk"]))
        rhat, bulk, tail = (flat[name][judged] for name in ("r_hat", "ess_bulk", "ess_tail"))
        name, counts = str(variable.name), np.array([np.count_nonzero(rhat <= AGREEING_RHAT), len(rhat)])
        self._agreement[name] = self._agreement.get(name, 0) + counts
        self._so_far = replace(
            before,
            checked=before.checked + flat["r_hat"].size,
            failing=before.failing + int(flat["failing"].sum()),
            rhat=float(np.fmax.reduce(rhat, initial=before.rhat)),
            ess_bulk=float(np.fmin.reduce(bulk, initial=before.ess_bulk)),
            ess_tail=float(np.fmin.reduce(tail, initial=before.ess_tail)),
        )
        shortfall = np.fmax((rhat - 1) / max(before.rhat_limit - 1, 1e-9), before.ess_limit / np.minimum(bulk, tail))
        for i in np.argsort(-shortfall, kind="stable")[:_NAMED]:
            if len(self._worst) < _NAMED or shortfall[i] > self._worst[-1][0]:
                parameter = Parameter(label(judged[i]), float(rhat[i]), float(bulk[i]), float(tail[i]))
                self._worst = sorted([*self._worst, (shortfall[i], parameter)], key=lambda pair: -pair[0])[:_NAMED]

    def passing(self) -> bool:
        return not self._so_far.failing and self._flags.keys() <= {"constant"}

    def verdict(self) -> Verdict:
        so_far, obstacles = self._so_far, []
        if so_far.draws < fewest_draws(so_far.superchains):
            obstacles.append(Flag("too_few_draws"))
        elif self.passing() and not self._worst:
            obstacles.append(Flag("no_parameters"))
        if so_far.chains == 1:
            obstacles.append(Flag("one_chain"))
        agreement = tuple((name, int(same), int(total)) for name, (same, total) in self._agreement.items() if total)
        return replace(
            so_far,
            agreement=agreement if "modes" in self._flags else (),
            converged=self.passing() and not obstacles,
            worst=tuple(parameter for _, parameter in self._worst[: so_far.failing or _NAMED]),
            flags=(*obstacles, *(self._flags[kind] for kind in _FAULTS if kind in self._flags)),
        )


def _waves(blocks: list[Block], size: int) -> Iterator[list[Block]]:
    return (blocks[first : first + size] for first in range(0, len(blocks), size))
