"""Whether a run has converged, why not, and what to do next."""

import json
import math
import shlex
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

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
from raysampler.diagnostics.convergence import FEWEST_DRAWS, Columns, diagnose_series, in_batches
from raysampler.diagnostics.labels import parameter_labels

_NAMED = 5
_FAULTS = ("non_finite", "duplicated", "stuck", "drifting", "constant")
FAULT_COLUMNS = (*_FAULTS, "failing")
_FLAG_TEXT = {
    "no_parameters": "No stored parameter that the model identifies ever changes, so there is nothing to judge. "
    "Store other variables, or check that the sampler moves.",
    "too_few_draws": f"The diagnostics need at least {FEWEST_DRAWS} draws a chain. Sample more.",
    "one_chain": "One chain cannot show convergence. Run at least two, and preferably four.",
    "non_finite": "Non-finite draws in {where}. Check the data and priors for extreme values, and run again.",
    "duplicated": "Duplicated chains: chain {chain} repeats another in {where}, so R-hat and ESS flatter the run. "
    "Give each chain its own random numbers, and run again.",
    "stuck": "Stuck: chain {chain} has stopped moving in {where}. Look at its trace; try a longer warm-up.",
    "drifting": "Drifting: chain {chain} is still changing level in {where}. If more draws do not settle it, "
    "run again with a longer warm-up.",
    "constant": "Constant in every chain, and so not judged: {where}.",
}


@dataclass(frozen=True)
class Parameter:
    """One parameter's diagnostics."""

    label: str
    rhat: float
    ess_bulk: float
    ess_tail: float


@dataclass(frozen=True)
class Flag:
    """A fault, the number of parameters that show it, and the first of them with its chain."""

    kind: str
    count: int = 0
    example: str = ""
    chain: int = 0

    def line(self) -> str:
        others = f" and {self.count - 1:,} more" if self.count > 1 else ""
        return _FLAG_TEXT[self.kind].format(where=self.example + others, chain=self.chain)


@dataclass(frozen=True)
class Verdict:
    """The judgement of a run's identified parameters.

    `rhat`, `ess_bulk` and `ess_tail` are the worst values, or NaN where there is none. `checked` is less than
    `parameters` when the judgement stopped at the first failure.
    """

    converged: bool
    chains: int
    draws: int
    rhat_limit: float
    ess_limit: float
    parameters: int
    checked: int = 0
    failing: int = 0
    rhat: float = math.nan
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    worst: tuple[Parameter, ...] = ()
    flags: tuple[Flag, ...] = ()

    def to_json(self) -> str:
        """Strict JSON: an undefined or infinite diagnostic is written as text."""
        fields = asdict(self, dict_factory=lambda items: {key: _finite_or_text(value) for key, value in items})
        return json.dumps(fields, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text, object_hook=_restore_numbers)
        fields["worst"] = tuple(Parameter(**parameter) for parameter in fields["worst"])
        fields["flags"] = tuple(Flag(**flag) for flag in fields["flags"])
        return cls(**fields)

    def draws_needed(self) -> int:
        """A rough number of draws a chain that would pass, as ESS and 1 / (R-hat - 1) both grow with the length."""
        rhat_excess = (self.rhat - 1) / max(self.rhat_limit - 1, 1e-4)
        factor = np.nanmax([1.25, rhat_excess, self.ess_limit / self.ess_bulk, self.ess_limit / self.ess_tail])
        return int(float(f"{1.2 * min(factor, 10) * max(self.draws, 100):.2g}"))

    def lines(self, store: str = "STORE") -> list[str]:
        """The verdict in plain words. The first line stands alone."""
        run = f"{self.chains} chain{'s' * (self.chains != 1)} of {self.draws:,} draws"
        flags = [flag.line() for flag in self.flags]
        if self.converged:
            return [
                f"Converged: over {self.parameters:,} parameter{'s' * (self.parameters != 1)} and {run}, R-hat is at "
                f"most {self.rhat:.3f}, bulk ESS at least {self.ess_bulk:,.0f} and tail ESS at least "
                f"{self.ess_tail:,.0f}.",
                *flags,
            ]
        opening = f"Not converged after {run}: do not rely on these estimates yet."
        if not self.failing:
            return [opening, *flags]
        lines = [
            opening,
            f"{'At least ' * (self.checked < self.parameters)}{self.failing:,} of {self.parameters:,} parameters miss "
            f"R-hat <= {self.rhat_limit:g} or ESS >= {self.ess_limit:,g}. The worst:",
            *(
                f"  {p.label}: R-hat {p.rhat:.3f}, bulk ESS {p.ess_bulk:,.0f}, tail ESS {p.ess_tail:,.0f}"
                for p in self.worst
            ),
            *flags,
        ]
        if not any(flag.kind in ("non_finite", "duplicated", "one_chain") for flag in self.flags):
            lines.append(
                f"Next: extend the run with `raysampler resume {shlex.quote(store)} --draws {self.draws_needed()}`."
            )
            if self.rhat > 1.2:
                lines.append("If R-hat stays this high, the chains may be in different modes: compare their traces.")
        return lines


def judge(
    posterior: xr.Dataset, rhat: float = 1.01, ess: float = 400, *, stop_early: bool = False, scheduler: Any = None
) -> Verdict:
    """Judge every identified variable, a block at a time. `stop_early` returns at the first failure."""
    variables = {str(variable.name): variable for variable in identified(posterior)}
    blocks = [block for variable in sorted(variables.values(), key=parameter_count) for block in blocks_of(variable)]
    tally = Tally(posterior, rhat, ess)
    if posterior.sizes.get("draw", 0) >= FEWEST_DRAWS:
        statistics = partial(inspect, rhat=rhat, ess=ess)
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


def inspect(draws: np.ndarray, rhat: float, ess: float) -> Columns:
    """The diagnostics of (chain, draw, ...) draws, with the columns of `find_faults`."""

    def statistics(series: np.ndarray) -> Columns:
        columns = diagnose_series(series)[0]
        return columns | find_faults(series, columns, rhat, ess)

    return in_batches(statistics, draws)


def find_faults(series: np.ndarray, diagnostics: Columns, rhat: float, ess: float) -> Columns:
    """Which parameters are `failing`, and for each fault the chain that shows it, or -1.

    Stuck and drifting chains are sought only where R-hat or ESS fails: a chain may rightly rest on a spike.
    """
    found = {kind: np.full(len(series), -1, np.int32) for kind in _FAULTS}
    if series.shape[2] < FEWEST_DRAWS:
        return found | {"failing": np.zeros(len(series), bool)}
    finite = np.isfinite(diagnostics["ess_bulk"])
    constant = finite & (series == series[:, :1, :1]).all(axis=(1, 2))
    lowest_ess = np.minimum(diagnostics["ess_bulk"], diagnostics["ess_tail"])
    failing = ~constant & ((diagnostics["r_hat"] > rhat) | (lowest_ess < ess))
    found["non_finite"][~finite] = found["constant"][constant] = 0
    found["duplicated"][finite] = faults.duplicated_chain(series if finite.all() else series[finite])
    if failing.any():
        found["stuck"][failing] = faults.stuck_chain(series[failing])
        found["drifting"][failing] = faults.drifting_chain(series[failing])
    return found | {"failing": failing}


class Tally:
    """Gathers the columns of `inspect`, block by block, into a verdict."""

    def __init__(self, posterior: xr.Dataset, rhat: float, ess: float) -> None:
        chains, draws = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
        parameters = sum(parameter_count(variable) for variable in identified(posterior))
        self._so_far = Verdict(False, chains, draws, float(rhat), float(ess), parameters)
        self._flags: dict[str, Flag] = {}
        self._worst: list[tuple[float, Parameter]] = []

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
        if so_far.draws < FEWEST_DRAWS:
            obstacles.append(Flag("too_few_draws"))
        elif self.passing() and not self._worst:
            obstacles.append(Flag("no_parameters"))
        if so_far.chains == 1:
            obstacles.append(Flag("one_chain"))
        return replace(
            so_far,
            converged=self.passing() and not obstacles,
            worst=tuple(parameter for _, parameter in self._worst[: so_far.failing or _NAMED]),
            flags=(*obstacles, *(self._flags[kind] for kind in _FAULTS if kind in self._flags)),
        )


def _waves(blocks: list[Block], size: int) -> Iterator[list[Block]]:
    return (blocks[first : first + size] for first in range(0, len(blocks), size))


def _finite_or_text(value: Any) -> Any:
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _restore_numbers(fields: dict[str, Any]) -> dict[str, Any]:
    numbers = ("rhat", "ess_bulk", "ess_tail")
    return fields | {key: float(fields[key]) for key in numbers if key in fields}
