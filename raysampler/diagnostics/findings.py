"""A verdict as a record and in words: whether a run has converged, why not, and what to do next."""

import json
import math
import shlex
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtri

from raysampler.diagnostics.convergence import FEWEST_DRAWS

AGREEING_RHAT = 1.05

_FLAG_TEXT = {
    "no_parameters": "No stored parameter that the model identifies ever changes, so there is nothing to judge. "
    "Store other variables, or check that the sampler moves.",
    "too_few_draws": f"The diagnostics need at least {FEWEST_DRAWS} draws a chain. Sample more.",
    "one_chain": "One chain cannot show convergence. Run at least two, and preferably four.",
    "non_finite": "Non-finite draws in {where}. Check the data and priors for extreme values, and run again.",
    "duplicated": "Duplicated chains: chain {chain} repeats another in {where}, so R-hat and ESS flatter the run. "
    "Give each chain its own random numbers, and run again.",
    "modes": "Different modes: chains hold steady at different levels in {where}, with chain {chain} furthest out.",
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
    `cautions` warn that the model may not suit the data, which no number of draws would cure. With chains in different
    modes, `agreement` has each variable's name, how many of its parameters they agree on, and how many it has.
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
    agreement: tuple[tuple[str, int, int], ...] = ()

    def to_json(self) -> str:
        """Strict JSON: an undefined or infinite diagnostic is written as text."""
        fields = asdict(self, dict_factory=lambda items: {key: _finite_or_text(value) for key, value in items})
        for key in (
            "superchains",
            "cautions",
            "agreement",
        ):  # left out when unused, so that release 0.2.0 reads the rest
            if not fields[key]:
                del fields[key]
        return json.dumps(fields, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text, object_hook=_restore_numbers)
        fields["worst"] = tuple(Parameter(**parameter) for parameter in fields["worst"])
        fields["flags"] = tuple(Flag(**flag) for flag in fields["flags"])
        fields["cautions"] = tuple(fields.get("cautions", ()))
        fields["agreement"] = tuple(map(tuple, fields.get("agreement", ())))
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
        # The cures of these two flags are more sweeps, which do not carry a chain to another mode.
        shown = (flag for flag in self.flags if not (self.agreement and flag.kind in ("stuck", "drifting")))
        notes = [*(flag.line() for flag in shown), *self._agreement(), *self._method()]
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

    def _agreement(self) -> list[str]:
        if not self.agreement:
            return []
        whole = [name for name, same, total in self.agreement if same == total]
        part = [f"{same:,} of {total:,} in {name}" for name, same, total in self.agreement if 0 < same < total]
        none = [name for name, same, _ in self.agreement if not same]
        agreed = ", ".join([f"all of {name}" for name in whole] + part) or "nothing"
        return [
            f"The chains agree (R-hat at most {AGREEING_RHAT}) on {agreed}."
            + f" They differ throughout {', '.join(none)}." * bool(none)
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
        if "modes" in kinds:
            return [
                "Next: more draws are unlikely to help, and pooled estimates weigh a mode by the chains that fell into "
                "it. Quote only what the chains agree on, compare their traces, or fit a simpler model."
            ]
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


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _finite_or_text(value: Any) -> Any:
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _restore_numbers(fields: dict[str, Any]) -> dict[str, Any]:
    numbers = ("rhat", "ess_bulk", "ess_tail")
    return fields | {key: float(fields[key]) for key in numbers if key in fields}
