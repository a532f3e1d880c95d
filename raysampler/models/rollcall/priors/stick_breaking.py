"""The paper's M6 (matrix kernel stick-breaking, with an autoregression about the atoms) and M5 (place alone)."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.kernels.arrays import Evidence, Members
from raysampler.models.rollcall.kernels.atoms import Mixture, draw_mixtures
from raysampler.models.rollcall.kernels.lags import Lags, draw_lagged, lag_moments
from raysampler.models.rollcall.kernels.sticks import Library, Process, Sticks, allocate_from_prior, draw_sticks
from raysampler.models.rollcall.priors.base import MemberPrior, Step
from raysampler.models.rollcall.priors.conditionals import Autoregression, Lineages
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
        self.lineages, bandwidths = Lineages(self.parent), self.priors.bandwidths
        self.multiples = np.geomspace(bandwidths.low, bandwidths.high, bandwidths.count)

    @cached_property
    def library(self) -> Library:
        """Distances are in units of the data's extent. Without time, all members share one year."""
        place_distance2 = np.empty((len(self.points), len(self.points)), np.float32)
        for rows in (slice(first, first + 256) for first in range(0, len(self.points), 256)):
            place_distance2[rows] = great_circle(self.points[rows], self.points) ** 2
        place_distance2 /= place_distance2.max() or 1
        years = self.design.years if self.timed else np.zeros(1)
        year_distance2 = (np.subtract.outer(years, years) / (np.ptp(years) or 1)) ** 2
        rates, year = (0.5 / self.multiples**2).astype(np.float32), self.design.votes.member_year * self.timed
        year_rates = rates if self.timed else rates[:1]
        return Library(year, self.place, year_distance2.astype(np.float32), place_distance2, year_rates, rates)

    def draw_shared(self, rng: np.random.Generator) -> State:
        features, members = self.design.features, self.design.votes.members
        shape = (features, self.atoms - 1)
        return {
            "gamma_u": self.priors.gamma_u.draw(rng),
            "gamma_w": self.priors.gamma_w.draw(rng),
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
        state["year_centre"][features] = rng.integers(len(library.year_distance2), size=shape)
        state["place_centre"][features] = rng.integers(len(library.place_distance2), size=shape)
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

    def _lags(self, state: State) -> Lags:
        return Lags(self.parent, self.child, state["centre"], np.zeros(self.design.features), 0.0, 0.0)

    def _draw_mixtures(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        design, count, live = self.design, len(state["mu"]), len(evidence.live)
        prior_precision = np.array([self.priors.mu_sd**-2] * count + [self.priors.atom_sd**-2] * self.atoms)
        coefficients = np.concatenate([state["mu"], state["atoms"]])
        members, lags = Members(state["y"], design.positive, np.zeros(live, np.int64)), self._lags(state)
        mixture = Mixture(self.timed, design.covariates, coefficients, prior_precision, evidence, lags, members)
        given = (sweep.key("mixtures"), self.library, _sticks(state), mixture)
        if self.timed:
            sweep.share(draw_mixtures, live, *given)
        else:
            draw_mixtures(0, live, *given)
            if design.triangular:
                sweep.tally(live - members.refused.sum(), live)
        state["mu"][:], state["atoms"][:] = coefficients[:count], coefficients[count:]

    def _draw_sticks(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """The sticks, and then their concentrations, which are gamma given the exponential depths."""
        live, gammas = evidence.live, (float(state["gamma_u"]), float(state["gamma_w"]))
        process = Process(self.library, _sticks(state), gammas, np.zeros((self.design.features, 2), np.int64))
        sweep.share(draw_sticks, len(live), sweep.key("sticks"), live, process)
        sweep.tally(*process.tallies.sum(0).tolist())
        rng = sweep.rng("concentrations")
        for side in "uw" if self.timed else "w":
            depths = state[f"depth_{side}"][live]
            state[f"gamma_{side}"] = getattr(self.priors, f"gamma_{side}").draw(rng, depths.size, depths.sum())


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

    def conditional(self, state: State, features: np.ndarray) -> Autoregression:
        """A member's y is an atom, so none of it can move."""
        count = len(self.parent)
        return Autoregression(self.lineages, features[:0], np.zeros((count, 0)), np.zeros(0), np.ones(count))

    def draw_members(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        self._draw_mixtures(state, evidence, sweep)

    def structure_steps(self) -> dict[str, Step]:
        return {"sticks": self._draw_sticks}


class Mksbp(_StickBreaking):
    stored = {"gamma_u": (), "gamma_w": (), "sigma2_eta": (), "ar": ("feature",), "phi": ("feature",)}
    timed = along_lineages = True

    @cached_property
    def _alternate_years(self) -> list[np.ndarray]:
        design = self.design
        year = design.years[design.votes.member_year[design.member_blocks[:, 0]]]
        return [design.member_blocks[year % 2 == parity] for parity in (0, 1)]

    def _lags(self, state: State) -> Lags:
        precisions = 1 / float(state["sigma2_eta"]), 1 / self.priors.first_variance
        return Lags(self.parent, self.child, state["centre"], state["ar"], *precisions)

    def _draw_ar(self, rng: np.random.Generator, linear: np.ndarray, precision: np.ndarray) -> list[float]:
        source, sd = stream(_key(rng), 0), (precision + self.priors.ar_sd**-2) ** -0.5
        pairs = zip(linear * sd**2, sd, strict=True)
        return [mean + s * normal_between(source, (-1 - mean) / s, (1 - mean) / s) for mean, s in pairs]

    def draw_shared(self, rng: np.random.Generator) -> State:
        state = super().draw_shared(rng)
        return state | {"sigma2_eta": self.priors.sigma2_eta.draw(rng), "ar": np.zeros(self.design.features)}

    def draw_eta(self, state: State, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        state["ar"][features] = self._draw_ar(rng, np.zeros(len(features)), np.zeros(len(features)))
        sd = np.sqrt(np.where(self.parent < 0, self.priors.first_variance, state["sigma2_eta"]))
        deviation = sd[:, None] * rng.standard_normal((len(sd), len(features)))
        for members, _, _ in self.design.votes.by_year():
            parent = self.parent[members]
            deviation[members] += (parent >= 0)[:, None] * state["ar"][features] * deviation[parent]
        return super().draw_eta(state, features, rng) + deviation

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

    def conditional(self, state: State, features: np.ndarray) -> Autoregression:
        deviation = state["y"][:, features] - state["centre"][:, features]
        precision = 1 / np.where(self.parent < 0, self.priors.first_variance, state["sigma2_eta"])
        return Autoregression(self.lineages, features, deviation, state["ar"][features], precision)

    def draw_members(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        lags, y = self._lags(state), state["y"]
        for parity, blocks in enumerate(self._alternate_years):
            given = (sweep.key("y", parity), blocks, evidence, lags)  # only the two tallies' total matters
            self.move_members(sweep, draw_lagged, len(blocks), *given, y=y, draws=y.size / 2)

    def structure_steps(self) -> dict[str, Step]:
        return {"atoms and mu": self._draw_mixtures, "sticks": self._draw_sticks, "lag": self._draw_lag}

    def _draw_lag(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        """ar[k] from the regression of deviations on their parents', cut to (-1, 1); then sigma2_eta."""
        rng, live = sweep.rng("structure"), evidence.live
        _, now, cross, before = lag_moments(self.parent, state["y"], state["centre"])[:, live]
        state["ar"][live] = self._draw_ar(rng, cross / state["sigma2_eta"], before / state["sigma2_eta"])
        squares = (now - 2 * state["ar"][live] * cross + state["ar"][live] ** 2 * before).sum()
        state["sigma2_eta"] = self.priors.sigma2_eta.draw(
            rng, np.count_nonzero(self.parent >= 0) * len(live) / 2, squares / 2
        )

    def record(self, state: State) -> State:
        return super().record({**state, "phi": self.multiples[state["year_band"]] * (np.ptp(self.design.years) or 1)})
