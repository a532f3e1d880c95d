"""The paper's proxy model, as `Barcast` uses it: one slope and one noise variance for each type."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.models.barcast.design import Design
from raysampler.models.barcast.kernels.field import draw_prior_field
from raysampler.models.barcast.priors import Prior, fill_priors, first_guess
from raysampler.models.barcast.scalars import BY_TYPE, Scalars, expected_values, simulate_values
from raysampler.models.barcast.settings import Priors
from raysampler.models.barcast.space import ExactSpace, PredictiveSpace, Root, Shocks
from raysampler.models.barcast.sweep import CollapsedSampler, KnotSampler

MAX_FILTERED_SITES = 300  # with knots, up to here the dense filter's better mixing repays its cubic cost


class PaperForm:
    needs: tuple[str, ...] = ("field", "tau2_instrumental", *BY_TYPE)

    def __init__(self, design: Design, knots: np.ndarray | None, stated: Priors) -> None:
        space = ExactSpace(design.places) if knots is None else PredictiveSpace(design.places, knots)
        self.design, self.space, records = design, space, design.records
        self.priors, self._guess = fill_priors(stated, design), first_guess(design)
        self.prior = Prior(self.priors, pivot=float(records.value[records.kind == 0].mean()))
        self.sampler: CollapsedSampler | KnotSampler
        if isinstance(space, PredictiveSpace) and records.sites > max(MAX_FILTERED_SITES, 2 * space.knot_count):
            self.sampler = KnotSampler(records, space, self.prior)
        else:
            self.sampler = CollapsedSampler(records, space, self.prior)

    def variables(self) -> Mapping[str, Variable]:
        return {
            **dict.fromkeys(BY_TYPE, Variable(("proxy_type",))),
            "value": Variable(("observation",), optional=True, group="log_likelihood"),
        }

    def coords(self) -> Mapping[str, Any]:
        return {}

    def start(self, sweep: Sweep) -> State:
        guess, spread = self._guess
        noise, slopes = 0.2 * sweep.rng("guess").standard_normal(guess.size), slice(-len(self.design.types), None)
        jitter = spread * noise
        jitter[slopes] = guess[slopes] * noise[slopes]  # a slope keeps its sign
        return self.sampler.start(guess + jitter, spread, sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        draw = {**self.prior.unpack(state["position"]).named(), "log_density": state["log_density"]}
        if "field" in names or "value" in names:
            draw["field"] = self.sampler.field(state, sweep).take(self.design.rank, axis=1)
        if "value" in names:
            mean, variance = expected_values(draw, *self._rows())
            draw["value"] = -(np.log(2 * np.pi * variance) + (self.design.records.value - mean) ** 2 / variance) / 2
        return draw

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return simulate_values(draw, *self._rows(), rng)

    def by_proxy(self, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        """Each proxy's slope, and its noise variance at its mean depth."""
        design, kind = self.design, self.design.series.kind.to_numpy()
        depth = np.bincount(design.record, design.records.weight) / np.bincount(design.record)
        return draw["beta1"][kind[kind > 0] - 1], draw["tau2_proxy"][kind[kind > 0] - 1] / depth[kind > 0]

    def in_one_year(self, draw: Draw) -> tuple[Root, np.ndarray]:
        """The field's stationary covariance, and that of the proxies."""
        series, (slope, noise) = self.design.series, self.by_proxy(draw)
        site = self.design.rank[series["at"][series.kind > 0]]
        root = self.space.root(Shocks(float(draw["sigma2"] / (1 - draw["alpha"] ** 2)), float(draw["phi"])))
        field = root.basis[site] @ root.basis[site].T + (site[:, None] == site) * root.remainder[site]
        return root, field * np.outer(slope, slope) + np.diag(noise)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return self.with_field(self.prior.unpack(self.prior.draw(rng)), rng)

    def with_field(self, scalars: Scalars, rng: np.random.Generator) -> Draw:
        """The stored variables of these scalars, and a field from its prior."""
        root, years = self.space.root(scalars), self.design.years.size
        field = scalars.mu + draw_prior_field(root, scalars, self.prior, years, int(rng.integers(2**63)))[0]
        return {**scalars.named(), "field": field[:, self.design.rank]}

    def scratch_bytes(self) -> int:
        return self.sampler.scratch_bytes()

    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        records = self.design.records
        return records.year, self.design.order[records.site], records.kind, records.weight
