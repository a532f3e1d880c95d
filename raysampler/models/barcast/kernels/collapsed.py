"""The scalars' posterior with the whole field integrated out by a Kalman filter, and the field given the scalars.

With x = field - mu at the sites with data, x[t] = alpha x[t-1] + N(0, the space's covariance), and

    p(scalars | data) = prior * exp(constant) * E exp sum(information x - precision x^2 / 2),

where the constant, information and precision (year, site) are the records' `Evidence`.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from raysampler.contract.model import State, Sweep
from raysampler.models.barcast.kernels.evidence import Evidence, Records
from raysampler.models.barcast.kernels.field import draw_field
from raysampler.models.barcast.kernels.parallel import map_on_threads
from raysampler.models.barcast.priors import Prior
from raysampler.models.barcast.scalars import Scalars
from raysampler.models.barcast.space import Space
from raysampler.moves.filters.vector_ar import Filter, Pattern

_THREADED_SIZE = 1_000_000  # numbers in a filter's factors; smaller ones are not worth handing to a thread


class _Filtered(NamedTuple):
    filter: Filter
    log_density: float
    given: tuple[Scalars, Evidence] | None = None  # none where the density is zero


class _Latest(threading.local):
    """The latest filters by position. They save work, and never change a result."""

    def __init__(self) -> None:
        self.at: dict[bytes, _Filtered] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Latest, ()


class CollapsedPosterior:
    def __init__(self, records: Records, space: Space, prior: Prior) -> None:
        self.records, self.space, self.prior = records, space, prior
        self._pattern, self._latest = Pattern(records.year, records.site, records.sites, records.repeats()), _Latest()

    def scratch_bytes(self) -> int:
        return 8 * int(2 * self._pattern.offsets[-1] + 10 * self.records.sites**2)

    def log_densities(self, state: State, sweep: Sweep, positions: np.ndarray) -> np.ndarray:
        """The log posterior at each row of `positions` (row, scalar), up to a constant."""
        size = self._at_once(sweep)
        groups = [self._filter(state, sweep, positions[i : i + size]) for i in range(0, len(positions), size)]
        return np.array([filtered.log_density for group in groups for filtered in group])

    def first_log_density(self, state: State, sweep: Sweep, positions: np.ndarray) -> float:
        """That of the first row alone. Spare threads filter the next rows ahead of time."""
        return self._first_filtered(state, sweep, positions).log_density

    def draw_field(self, state: State, sweep: Sweep) -> np.ndarray:
        """field (year, site) given the state's scalars and the data."""
        kalman, _, given = self._first_filtered(state, sweep, state["position"][None])
        if given is None:
            raise FloatingPointError("the scalars have no posterior density, so the field cannot be drawn")
        scalars, evidence = given
        return draw_field(self.space.root(scalars), scalars, self.prior, evidence, kalman.smooth, sweep.key("field"))[0]

    def _at_once(self, sweep: Sweep) -> int:
        return sweep.threads if self._pattern.offsets[-1] > _THREADED_SIZE else 1

    def _first_filtered(self, state: State, sweep: Sweep, positions: np.ndarray) -> _Filtered:
        known = self._latest.at.get(positions[0].tobytes())
        return known or self._filter(state, sweep, positions[: self._at_once(sweep)])[0]

    def _filter(self, state: State, sweep: Sweep, positions: np.ndarray) -> list[_Filtered]:
        """Filter at each row, in the memory of any filter but that of the state's own position."""
        kept, current = self._latest.at, state["position"].tobytes() if state else None
        filters = [kept.pop(key).filter for key in list(kept) if key != current][: len(positions)]
        filters += [Filter(self._pattern) for _ in range(len(positions) - len(filters))]
        results = map_on_threads(sweep, lambda i: self._run(filters[i], positions[i]), len(positions))
        for position, filtered in zip(positions, results, strict=True):
            kept[position.tobytes()] = filtered
        return results

    def _run(self, kalman: Filter, position: np.ndarray) -> _Filtered:
        prior = self.prior
        if not (total := prior.log_density(position)) > -math.inf:
            return _Filtered(kalman, -math.inf)
        scalars = prior.unpack(position)
        try:
            shocks = self.space.covariance(scalars, self.records.sites)
        except np.linalg.LinAlgError:  # phi so near zero that the knots cannot be told apart
            return _Filtered(kalman, -math.inf)
        evidence = self.records.evidence(scalars)
        log_det = kalman.factorise(shocks, scalars.alpha, prior.initial_variance, evidence.precision)
        total += evidence.constant + kalman.quadratic(evidence.information, prior.initial_mean - scalars.mu) - log_det
        return _Filtered(kalman, total if math.isfinite(total) else -math.inf, (scalars, evidence))
