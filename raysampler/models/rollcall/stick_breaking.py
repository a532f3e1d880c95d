"""The paper's M6 (matrix kernel stick-breaking, with an autoregression about the atoms) and M5 (place alone)."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.atom_kernels import draw_mixtures
from raysampler.models.rollcall.design import Design
from raysampler.models.rollcall.evidence import Evidence
from raysampler.models.rollcall.lag_kernels import Lags, draw_lagged, lag_moments
from raysampler.models.rollcall.member_prior import MemberPrior, draw_gamma
from raysampler.models.rollcall.settings import Gamma
from raysampler.models.rollcall.stick_kernels import Library, Sticks, allocate_from_prior, draw_sticks
from raysampler.numerics.distributions import normal_between
from raysampler.numerics.streams import stream
from raysampler.spatial.distances import great_circle


def _sticks(state: State) -> Sticks:
    return Sticks(*(state[name] for name in Sticks._fields))


def _key(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


class _StickBreaking(MemberPrior):
    """Each feature has its own process. `centre` in the state is c'mu plus the member's atom."""

    scaled = ("y", "mu", "atoms", "centre")
    timed: ClassVar[bool]

    def __init__(self, design: Design, atoms: int, points: np.ndarray, place: np.ndarray, parent: np.ndarray) -> None:
        """`points` are the distinct (lon, lat), `place` each member's, and `parent` its predecessor or -1."""
        super().__init__(design)
        self.atoms, self.points, self.place = atoms, points, place
        self.parent = parent if self.timed else np.full_like(parent, -1)
        self.child = np.full_like(parent, -1)
        self.child[self.parent[self.parent >= 0]] = np.flatnonzero(self.parent >= 0)
        bandwidths = self.priors.bandwidths
        self.multiples = np.geomspace(bandwidths.low, bandwidths.high, bandwidths.count)

    @cached_property
    def library(self) -> Library:
        """Distances are in units of the data's extent. Without time, all members share one year."""
        place_gaps = np.empty((len(self.points), len(self.points)), np.float32)
        for first in range(0, len(self.points), 256):
            place_gaps[first : first + 256] = great_circle(self.points[first : first + 256], self.points) ** 2
        place_gaps /= place_gaps.max() or 1
        years = self.design.years if self.timed else np.zeros(1)
        year_gaps = (np.subtract.outer(years, years) / (np.ptp(years) or 1)) ** 2
        rates = (0.5 / self.multiples**2).astype(np.float32)
        year = self.design.votes.member_year * self.timed
        return Library(
            year, self.place, year_gaps.astype(np.float32), place_gaps, rates if self.timed else rates[:1], rates
        )

    def draw_shared(self, rng: np.random.Generator) -> State:
        features, members = self.design.features, self.design.votes.members
        shape = (features, self.atoms - 1)
        return {
            "gamma_u": draw_gamma(rng, self.priors.gamma_u),
            "gamma_w": draw_gamma(rng, self.priors.gamma_w),
            "depth_u": np.full(shape, np.inf),
            "depth_w": np.zeros(shape),
            **{name: np.zeros(shape, np.int64) for name in ("year_centre", "place_centre", "place_band")},
            "year_band": np.zeros(features, np.int64),
            "allocation": np.zeros((features, members), np.int16),
            "atoms": np.zeros((self.atoms, features)),
            "centre": np.zeros((members, features)),
        }

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        library, shape = self.library, (len(features), self.atoms - 1)
        if self.timed:
            state["depth_u"][features] = rng.exponential(1 / state["gamma_u"], shape)
        state["depth_w"][features] = rng.exponential(1 / state["gamma_w"], shape)
        state["year_centre"][features] = rng.integers(len(library.year_gaps), size=shape)
        state["place_centre"][features] = rng.integers(len(library.place_gaps), size=shape)
        state["year_band"][features] = rng.integers(len(library.year_rates), size=len(features))
        state["place_band"][features] = rng.integers(len(library.place_rates), size=shape)
        state["atoms"][:, features] = rng.normal(0, self.priors.atom_sd, (self.atoms, len(features)))
        allocate_from_prior(_key(rng), features, library, _sticks(state))
        theta = state["atoms"][state["allocation"][features].T, features]
        state["centre"][:, features] = self.design.covariates @ state["mu"][:, features] + theta
        return theta

    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        return self.atoms, (state["atoms"][:, live] ** 2).sum(0) / self.priors.atom_sd**2

    def _open_sticks(self, state: State, depth: float) -> None:
        """Start with wide kernels and equal sticks, under which any allocation is possible."""
        state["gamma_u"], state["gamma_w"] = np.array(1.0), np.array(1.0)
        state["depth_u"][:] = depth if self.timed else np.inf
        state["depth_w"][:] = depth
        state["year_band"][:] = len(self.library.year_rates) - 1
        state["place_band"][:] = len(self.library.place_rates) - 1

    def _draw_mixtures(self, state: State, seen: Evidence, lags: Lags, sweep: Sweep) -> None:
        design, count = self.design, len(state["mu"])
        prior_precision = np.repeat([self.priors.mu_sd**-2, self.priors.atom_sd**-2], [count, self.atoms])
        coefficients = np.concatenate([state["mu"], state["atoms"]])
        arguments: list[Any] = [sweep.key("mixtures"), self.timed, seen, lags, self.library, _sticks(state)]
        arguments += [design.positive, design.covariates, prior_precision, coefficients, state["centre"], state["y"]]
        if self.timed:
            sweep.share(draw_mixtures, len(seen.live), *arguments)
        else:
            draw_mixtures(0, len(seen.live), *arguments)
        state["mu"][:], state["atoms"][:] = coefficients[:count], coefficients[count:]

    def _draw_sticks(self, state: State, live: np.ndarray, sweep: Sweep) -> None:
        gammas = (float(state["gamma_u"]), float(state["gamma_w"]))
        sweep.share(draw_sticks, len(live), sweep.key("sticks"), live, self.library, _sticks(state), gammas)
        rng = sweep.rng("concentrations")
        for side in "uw" if self.timed else "w":
            depths = state[f"depth_{side}"][live]
            state[f"gamma_{side}"] = draw_gamma(rng, getattr(self.priors, f"gamma_{side}"), depths.size, depths.sum())


class Ksbp(_StickBreaking):
    stored = {"gamma_w": ()}
    timed = False

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        design = self.design
        self._open_sticks(state, 2 / self.atoms)
        for k in range(design.features):
            atoms = np.quantile(eta[:, k], (rng.permutation(self.atoms) + 0.5) / self.atoms)
            atoms[atoms.argmax()] = max(atoms.max(), 0.01)
            distance = np.abs(eta[:, k, None] - atoms)
            distance[np.ix_(design.positive == k, atoms <= 0)] = np.inf
            state["atoms"][:, k], state["allocation"][k] = atoms, distance.argmin(1)
            state["y"][:, k] = state["centre"][:, k] = design.covariates @ state["mu"][:, k] + atoms[distance.argmin(1)]

    def draw_members(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        self._draw_mixtures(state, seen, Lags(self.parent, self.child, np.zeros(self.design.features), 0.0, 0.0), sweep)

    def draw_structure(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        self._draw_sticks(state, seen.live, sweep)


class Mksbp(_StickBreaking):
    stored = {"gamma_u": (), "gamma_w": (), "sigma2_eta": (), "ar": ("feature",), "phi": ("feature",)}
    timed = True

    @cached_property
    def _alternate_years(self) -> list[np.ndarray]:
        design = self.design
        year = design.years[design.votes.member_year[design.member_blocks[:, 0]]]
        return [design.member_blocks[year % 2 == parity] for parity in (0, 1)]

    def _lags(self, state: State) -> Lags:
        return Lags(
            self.parent, self.child, state["ar"], 1 / float(state["sigma2_eta"]), 1 / self.priors.first_variance
        )

    def _draw_sigma2(self, rng: np.random.Generator, count: int = 0, squares: float = 0.0) -> np.ndarray:
        prior = Gamma(shape=self.priors.sigma2_eta.shape, rate=self.priors.sigma2_eta.scale)
        return np.array(1 / draw_gamma(rng, prior, count / 2, squares / 2))

    def _draw_ar(self, rng: np.random.Generator, linear: np.ndarray, precision: np.ndarray) -> list[float]:
        source, sd = stream(_key(rng), 0), (precision + self.priors.ar_sd**-2) ** -0.5
        pairs = zip(linear * sd**2, sd, strict=True)
        return [mean + s * normal_between(source, (-1 - mean) / s, (1 - mean) / s) for mean, s in pairs]

    def draw_shared(self, rng: np.random.Generator) -> State:
        return super().draw_shared(rng) | {"sigma2_eta": self._draw_sigma2(rng), "ar": np.zeros(self.design.features)}

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        state["ar"][features] = self._draw_ar(rng, np.zeros(len(features)), np.zeros(len(features)))
        sd = np.sqrt(np.where(self.parent < 0, self.priors.first_variance, state["sigma2_eta"]))
        gap = sd[:, None] * rng.standard_normal((len(sd), len(features)))
        for members, _, _ in self.design.votes.by_year():
            parent = self.parent[members]
            gap[members] += (parent >= 0)[:, None] * state["ar"][features] * gap[parent]
        return super().draw_eta(state, features, rng) + gap

    def settle(self, state: State, eta: np.ndarray, rng: np.random.Generator) -> None:
        self._open_sticks(state, 1.0)
        allocate_from_prior(_key(rng), np.arange(self.design.features), self.library, _sticks(state))
        state["atoms"][:], state["centre"][:] = 0, state["y"] - eta
        state["ar"][:], state["sigma2_eta"] = 0.8, np.array(0.1)

    def eta_energy(self, state: State, live: np.ndarray) -> tuple[int, np.ndarray]:
        first, now, cross, before = lag_moments(self.parent, state["y"], state["centre"])[:, live]
        steps = now - 2 * state["ar"][live] * cross + state["ar"][live] ** 2 * before
        count, squares = super().eta_energy(state, live)
        return count + len(self.parent), squares + first / self.priors.first_variance + steps / state["sigma2_eta"]

    def draw_members(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        arguments = (seen, self._lags(state), self.design.positive, state["centre"], state["y"])
        for parity, blocks in enumerate(self._alternate_years):
            sweep.share(draw_lagged, len(blocks), sweep.key("y", parity), blocks, *arguments)

    def draw_structure(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        rng, live = sweep.rng("structure"), seen.live
        self._draw_mixtures(state, seen, self._lags(state), sweep)
        self._draw_sticks(state, live, sweep)
        _, now, cross, before = lag_moments(self.parent, state["y"], state["centre"])[:, live]
        state["ar"][live] = self._draw_ar(rng, cross / state["sigma2_eta"], before / state["sigma2_eta"])
        squares = (now - 2 * state["ar"][live] * cross + state["ar"][live] ** 2 * before).sum()
        state["sigma2_eta"] = self._draw_sigma2(rng, int((self.parent >= 0).sum()) * len(live), squares)

    def record(self, state: State) -> State:
        return super().record({**state, "phi": self.multiples[state["year_band"]] * (np.ptp(self.design.years) or 1)})
