"""Whether a run has converged, why not, and what to do next."""

import json
import math
import shlex
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import chdtri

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
from raysampler.diagnostics.labels import parameter_labels
from raysampler.diagnostics.nested import check_superchains, nested_limit

_NAMED = 5
_FAULTS = ("non_finite", "duplicated", "stuck", "drifting", "unsettled", "constant")
_SHORT_CHAIN = 100  # a shorter chain in a superchain can seem stuck or drifting by chance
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
    "unsettled": "Unsettled: the chains are still moving together in {where}. Run again with a longer warm-up.",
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
    `parameters` when the judgement stopped at the first failure. With `superchains`, R-hat and its limit are nested.
    `cautions` warn that the model may not suit the data, which no number of draws would cure.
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
    superchains: int | None = None
    cautions: tuple[str, ...] = ()

    def to_json(self) -> str:
        """Strict JSON: an undefined or infinite diagnostic is written as text."""
        fields = asdict(self, dict_factory=lambda items: {key: _finite_or_text(value) for key, value in items})
        for key in ("superchains", "cautions"):  # left out when unused, so that release 0.2.0 reads the rest
            if not fields[key]:
                del fields[key]
        return json.dumps(fields, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text, object_hook=_restore_numbers)
        fields["worst"] = tuple(Parameter(**parameter) for parameter in fields["worst"])
        fields["flags"] = tuple(Flag(**flag) for flag in fields["flags"])
        fields["cautions"] = tuple(fields.get("cautions", ()))
        return cls(**fields)

    def draws_needed(self) -> int:
        """A rough number of draws a chain that would pass, as ESS and 1 / (R-hat - 1) both grow with the length."""
        rhat_excess = (self.rhat - 1) / max(self.rhat_limit - 1, 1e-4)
        factor = np.nanmax([1.25, rhat_excess, self.ess_limit / self.ess_bulk, self.ess_limit / self.ess_tail])
        return int(float(f"{1.2 * min(factor, 10) * max(self.draws, 4 if self.superchains else 100):.2g}"))

    def lines(self, store: str = "STORE") -> list[str]:
        """The verdict in plain words. The first line stands alone."""
        run = f"{_counted(self.chains, 'chain')} of {_counted(self.draws, 'draw')}"
        rhat = "nested R-hat" if self.superchains else "R-hat"
        notes = [*(flag.line() for flag in self.flags), *self._method()]
        cautions = [f"Caution: {caution}" for caution in self.cautions]
        if self.converged:
            opening = "Converged"
            if cautions:
                opening += f", but with {_counted(len(cautions), 'warning')} that the model may not suit the data"
            return [
                f"{opening}: over {_counted(self.parameters, 'parameter')} and {run}, {rhat} is at most "
                f"{self.rhat:.3f}, bulk ESS at least {self.ess_bulk:,.0f} and tail ESS at least {self.ess_tail:,.0f}.",
                *cautions,
                *notes,
            ]
        opening = f"Not converged after {run}: do not rely on these estimates yet."
        if not self.failing:
            return [opening, *notes, *cautions]
        return [
            opening,
            f"{'At least ' * (self.checked < self.parameters)}{self.failing:,} of {self.parameters:,} parameters miss "
            f"{rhat} <= {round(self.rhat_limit, 4):g} or ESS >= {self.ess_limit:,g}. The worst:",
            *(
                f"  {p.label}: {rhat} {p.rhat:.3f}, bulk ESS {p.ess_bulk:,.0f}, tail ESS {p.ess_tail:,.0f}"
                for p in self.worst
            ),
            *notes,
            *cautions,
            *self._advice(f"raysampler resume {shlex.quote(store)}"),
        ]

    def _method(self) -> list[str]:
        if not self.superchains:
            return []
        return [
            f"Judged by nested R-hat, which compares {self.superchains:,} superchains, each of "
            f"{self.chains // self.superchains:,} chains that share a start. Its limit at this size is "
            f"{self.rhat_limit:.3f}. ESS comes from the spread of the chains' means."
        ]

    def _advice(self, resume: str) -> list[str]:
        kinds = {flag.kind for flag in self.flags}
        if kinds & {"non_finite", "duplicated", "one_chain"}:
            return []
        modes = ["If R-hat stays this high, the chains may be in different modes: compare their traces."]
        if not self.superchains:
            return [f"Next: extend the run with `{resume} --draws {self.draws_needed()}`.", *modes * (self.rhat > 1.2)]
        if "unsettled" in kinds or self._remembers_starts(self.superchains):
            return [
                "Next: run again with a longer warm-up. The chains have not forgotten their starts, and more chains "
                "would not help.",
                *modes * (self.rhat > 1.2),
            ]
        growth = np.nanmax([2 if self.rhat > self.rhat_limit else 1.25, 1.2 * self._ess_shortfall()])
        chains = self.superchains * math.ceil(min(growth, 10) * self.chains / self.superchains)
        return [f"Next: add chains with `{resume} --chains {chains}`, or draws with `--draws {self.draws_needed()}`."]

    def _ess_shortfall(self) -> float:
        return self.ess_limit / min(self.ess_bulk, self.ess_tail)

    def _remembers_starts(self, superchains: int) -> bool:
        """Whether the worst nested R-hat is beyond chance, which gives B / W of about superchains / ESS."""
        chance = chdtri(superchains - 1, 0.005 / self.parameters) / (superchains - 1)
        return self.rhat > self.rhat_limit and self.rhat**2 - 1 > chance * superchains / self.ess_bulk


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
        if so_far.draws < fewest_draws(so_far.superchains):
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


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _waves(blocks: list[Block], size: int) -> Iterator[list[Block]]:
    return (blocks[first : first + size] for first in range(0, len(blocks), size))


def _finite_or_text(value: Any) -> Any:
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _restore_numbers(fields: dict[str, Any]) -> dict[str, Any]:
    numbers = ("rhat", "ess_bulk", "ess_tail")
    return fields | {key: float(fields[key]) for key in numbers if key in fields}
