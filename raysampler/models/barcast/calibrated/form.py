"""The calibrated proxy model, as `Barcast` uses it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from raysampler.contract.model import Draw, State, Sweep, Variable
from raysampler.errors import InputError
from raysampler.models.barcast.calibrated.field import draw_field, draw_prior_field, draw_signal, draw_values
from raysampler.models.barcast.calibrated.likelihood import Likelihood
from raysampler.models.barcast.calibrated.parameters import OF_PROXIES, OF_TYPES, POOLED, Parameters
from raysampler.models.barcast.calibrated.plug_in import instruments_from_proxies
from raysampler.models.barcast.calibrated.priors import Prior, fill_priors, first_guess
from raysampler.models.barcast.calibrated.space import SmoothSpace
from raysampler.models.barcast.calibrated.staircase import Staircase
from raysampler.models.barcast.calibrated.sweep import Sampler
from raysampler.models.barcast.design import Design
from raysampler.models.barcast.scalars import SHARED
from raysampler.models.barcast.settings import Priors
from raysampler.models.barcast.space import Root

_MAX_PROXIES, _MAX_RECORDS = 1_000, 4_000


class CalibratedForm:
    needs: tuple[str, ...] = ("field", *SHARED, "smoothness", *OF_TYPES, *OF_PROXIES, "slow", "slow_shared")

    def __init__(self, design: Design, knots: np.ndarray | None, stated: Priors) -> None:
        self.design, proxies = design, int((design.series.kind > 0).sum())
        if proxies > _MAX_PROXIES or len(design.series) > _MAX_RECORDS:
            raise InputError(
                f"{proxies:,} proxies among {len(design.series):,} records are too many for the calibrated model, "
                f"which takes {_MAX_PROXIES:,} among {_MAX_RECORDS:,}. Fit a region or coarser instruments, or use "
                'proxy_model = "paper" with knots.'
            )
        self.priors, self.stairs = fill_priors(stated, design), Staircase(design)
        self.prior = Prior(self.priors, self.stairs.proxy_type, design.years.size)
        self._space, among = (SmoothSpace(each, knots) for each in (design.places, design.places[self.stairs.site]))
        self.likelihood = Likelihood(self.stairs, among, self.prior.layout)
        self.sampler = Sampler(self.likelihood, self.prior)

    def variables(self) -> Mapping[str, Variable]:
        return {
            **dict.fromkeys(OF_PROXIES, Variable(("proxy",))),
            **dict.fromkeys(("climate_share", *OF_TYPES), Variable(("proxy_type",))),
            "smoothness": Variable(),
            "slow": Variable(("time",)),
            "slow_variance": Variable(),
            "slow_shared": Variable(("time", "proxy_type"), identified=False),  # its sign goes with the slopes'
            "slow_shared_variance": Variable(("proxy_type",)),
            **dict.fromkeys(("pool_mean", "pool_sd"), Variable(("pooled", "proxy_type"))),
        }

    def coords(self) -> Mapping[str, Any]:
        series = self.design.series
        return {"proxy": list(series.site[series.kind > 0]), "pooled": list(POOLED)}

    def start(self, sweep: Sweep) -> State:
        return self.sampler.start(*first_guess(self.design, self.stairs, self.prior.layout), sweep)

    def record(self, state: State, sweep: Sweep, names: Collection[str]) -> Draw:
        draw = self.named(state) | {"log_density": state["log_density"]}
        if "field" in names:
            draw["field"] = sweep.step("field", self._draw_field, state, sweep.rng("field"))
        return draw

    def named(self, state: State) -> dict[str, Any]:
        layout = self.prior.layout
        means = layout.means(state["position"]).copy()
        means[0] = np.abs(means[0])  # its sign goes with the records'
        pools = {"pool_mean": means, "pool_sd": np.sqrt(state["variances"])}
        pools |= {"slow_variance": state["slow_variances"][0], "slow_shared_variance": state["slow_variances"][1:]}
        draw, correlations = (
            layout.unpack(state["position"]).named(self.stairs.rank),
            layout.correlations(state["position"]),
        )
        return (
            draw
            | pools
            | {"climate_share": correlations**2, "slow_shared": draw["slow_shared"] * np.sign(correlations)}
        )

    def _draw_field(self, state: State, rng: np.random.Generator) -> np.ndarray:
        given = self.prior.layout.unpack(state["position"])
        field = draw_field(self.likelihood, self._root(given), given, self.priors.initial, state["fill"], rng)
        return field.take(self.design.rank, axis=1)

    def _root(self, given: Parameters) -> Root:
        return self._space.root(given.variance, given.phi, given.smoothness)

    def replicate(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        field, given = np.asarray(draw["field"])[:, self.design.order], Parameters.of(draw, self.stairs.order)
        return draw_values(self.likelihood, given, draw_signal(self.likelihood, given, field, rng), rng)

    def in_one_year(self, draw: Draw) -> tuple[Root, np.ndarray]:
        """The field's stationary covariance, and that of the proxies' signals in their stored order."""
        given, own = Parameters.of(draw, self.stairs.order), self.stairs.proxies[self.stairs.rank]
        return self._root(given), self.likelihood.covariance(given).total[np.ix_(own, own)]

    def by_proxy(self, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        """Each proxy's slope, and the variance of all in its signal that is not the field."""
        return draw["beta1"], draw["shared_variance"] + draw["tau2_proxy"]

    def from_proxies_alone(self, draw: Draw, rows: np.ndarray) -> np.ndarray:
        return instruments_from_proxies(self.likelihood, Parameters.of(draw, self.stairs.order), rows)

    def draw_prior(self, rng: np.random.Generator) -> Draw:
        return self.with_field(self.prior.draw(rng), rng)

    def with_field(self, state: State, rng: np.random.Generator) -> Draw:
        """The stored variables of a state, and a field from its prior."""
        given = self.prior.layout.unpack(state["position"])
        field = draw_prior_field(self._root(given), given, self.priors.initial, rng)
        return self.named(state) | {"field": field[:, self.design.rank]}

    def scratch_bytes(self) -> int:
        years, records = self.stairs.shape
        return 8 * (14 * years * records + 12 * records**2 + 7 * self.prior.layout.size**2)
