"""The likelihood of the filled staircase, with the field and the shared signals integrated out.

The records' signals z[t], less their slow parts, are a stationary AR(1) with coefficient alpha and covariance

    C = sigma2 / (1 - alpha^2) (b b') * K + (l l') * ((1 - local_share) K + local_share K_local) + diag(noise),

where b holds the slopes (1 for an instrument) and l the loadings, whose term is 0 between types. Such a process is the
same backwards. So z[pivot], and each other year's (z[t] - alpha z[u]) / sqrt(1 - alpha^2), where u is its neighbour on
the pivot's side, are independent N(0, C). These innovations exist for just the cells inside the staircase.

The state's `fill` (year, record) is added to the signal. It completes a cell with no value, and holds a cell's
departure from the mean of its span, and minus the further noise of a shallow sample.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.barcast.calibrated.parameters import Layout, Parameters
from raysampler.models.barcast.calibrated.precisions import Precisions
from raysampler.models.barcast.calibrated.space import Chain, SmoothSpace
from raysampler.models.barcast.calibrated.staircase import Staircase
from raysampler.models.barcast.kernels.memory import forget, forget_backward


class Covariance(NamedTuple):
    """C's parts by record: K, its chain rule, and each type's K_local and its mixture of the two."""

    field: np.ndarray
    chain: Chain
    local: list[np.ndarray]
    shared: list[np.ndarray]
    slope: np.ndarray
    total: np.ndarray


class Likelihood:
    def __init__(self, stairs: Staircase, space: SmoothSpace, layout: Layout) -> None:
        """`space` has a place for each record."""
        self.stairs, self.space, self.layout = stairs, space, layout
        self._blocks = [np.ix_(stairs.proxies[own], stairs.proxies[own]) for own in stairs.of_type]

    def covariance(self, given: Parameters, with_field: bool = True) -> Covariance:
        stairs, slope = self.stairs, self.stairs.by_column(1.0, given.slope)
        field, chain = self.space.correlation(given.phi, given.smoothness)
        total = field * np.outer(given.variance * slope, slope) if with_field else np.zeros(field.shape)
        local = [np.exp(-phi * apart) for phi, apart in zip(given.phi_shared, stairs.distances, strict=True)]
        shared = []
        for own, block, near, share in zip(stairs.of_type, self._blocks, local, given.local_share, strict=True):
            shared.append((1 - share) * field[block] + share * near)
            total[block] += shared[-1] * np.outer(given.loading[own], given.loading[own])
        total.flat[:: len(total) + 1] += stairs.by_column(given.tau2_instrumental, given.noise)
        return Covariance(field, chain, local, shared, slope, total)

    def precisions(self, given: Parameters) -> Precisions:
        return Precisions(self.stairs.flights, self.covariance(given).total)

    def slow_loadings(self, given: Parameters) -> np.ndarray:
        """(1 + type, record): what each record takes from the slow series."""
        stairs, loadings = self.stairs, np.zeros((given.slow.shape[1], self.stairs.shape[1]))
        loadings[0], loadings[1 + stairs.proxy_type, stairs.proxies] = stairs.by_column(1.0, given.slope), given.loading
        return loadings

    def signal(self, given: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The signal before `fill` is added, and the memory's carry."""
        departures = self.stairs.values - self.stairs.by_column(given.mu, given.level)
        return forget(departures, self.stairs.linked, self._gain(given), given.alpha)

    def shocks(self, given: Parameters, fill: np.ndarray) -> np.ndarray:
        """The innovations of the filled signal, less its slow parts."""
        slow = given.slow[: len(fill)] @ self.slow_loadings(given)
        return self.stairs.innovations(self.signal(given)[0] + fill - slow, given.alpha)

    def _gain(self, given: Parameters) -> np.ndarray:
        return self.stairs.by_column(0.0, given.memory - given.alpha)

    def evaluate(self, position: np.ndarray, fill: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density of the data and `fill`, up to a constant, and its gradient by the position.

        With G the rows of precision times innovations, the gradient by C is (G'G - the sum of the precisions) / 2.
        """
        stairs, layout, given = self.stairs, self.layout, self.layout.unpack(position)
        alpha, kept, parts = given.alpha, 1 - given.alpha**2, self.covariance(given)
        precisions, loadings, pivot = Precisions(stairs.flights, parts.total), self.slow_loadings(given), stairs.pivot
        (signal, carry), slow = self.signal(given), given.slow[: len(fill)]
        signal += fill
        signal -= slow @ loadings
        shocks = stairs.innovations(signal, alpha)
        weighed = precisions.times(shocks)
        squares, steps = np.vdot(shocks, weighed), stairs.length.sum() - stairs.shape[1]
        value = precisions.half_log_det() - (squares + steps * math.log(kept)) / 2

        twice = weighed.T @ weighed - precisions.total(np.ones(len(fill)))
        by_alpha = alpha * (steps - squares + shocks[pivot] @ weighed[pivot]) / kept
        weighed[:pivot] *= 1 / math.sqrt(kept)
        weighed[pivot + 1 :] *= 1 / math.sqrt(kept)
        pull = -weighed
        for rows, neighbours in (slice(pivot), slice(1, pivot + 1)), (slice(pivot + 1, None), slice(pivot, -1)):
            pull[neighbours] += alpha * weighed[rows]
            by_alpha += np.vdot(weighed[rows], signal[neighbours])

        gradient = self._through_covariance(twice, -slow.T @ pull, parts, position, given)
        layout.amplitudes(gradient)[:] = -layout.waves[: len(pull)].T @ (pull @ loadings.T)
        by_gain, by_decay = forget_backward(pull, carry, stairs.linked, self._gain(given), alpha)
        (by_response, by_memory, by_noise), by_level = layout.own(gradient), -pull.sum(axis=0)
        gradient[4], gradient[layout.levels] = by_level[stairs.kind == 0].sum(), by_level[stairs.proxies]
        by_memory[:] = by_gain[stairs.proxies]
        by_alpha += 2 * alpha * gradient[1] / kept + (by_decay - by_gain)[stairs.proxies].sum()
        gradient[0] = by_alpha * layout.width

        if stairs.shallow.size:
            column = stairs.column[stairs.shallow]
            variance = stairs.by_column(1.0, given.noise)[column] * stairs.excess[stairs.shallow]
            squares = (stairs.shallow_average @ fill.ravel()) ** 2 / variance
            value -= (squares + np.log(variance)).sum() / 2
            by_noise += np.bincount(column, squares - 1, stairs.shape[1])[stairs.proxies] / 2

        # So far the first row is by the signed sd of the common part, and the last by log noise.
        response, _, log_variance = layout.own(position)
        by_common, share = by_response * np.exp(log_variance / 2), np.tanh(response)
        by_response[:] = by_common * (1 - share**2) - 2 * share * by_noise
        by_noise += by_common * share / 2
        return value, gradient

    def _through_covariance(
        self, twice: np.ndarray, by_slow: np.ndarray, parts: Covariance, position: np.ndarray, given: Parameters
    ) -> np.ndarray:
        """The chain rule from `twice` the gradient by C, and that by the `slow_loadings`, towards the position."""
        stairs, layout, gradient = self.stairs, self.layout, np.zeros(self.layout.size)
        (by_response, _, by_noise), by_types = layout.own(gradient), layout.of_types(gradient)
        by_slope, instruments = given.variance * (twice * parts.field) @ parts.slope, stairs.kind == 0
        gradient[1] = (by_slope[instruments].sum() - by_slow[0, stairs.proxies] @ given.slope) / 2
        by_slope += by_slow[0]
        by_field = twice * np.outer(given.variance / 2 * parts.slope, parts.slope)
        gradient[3] = given.tau2_instrumental * np.diag(twice)[instruments].sum() / 2
        by_noise[:] = given.noise * np.diag(twice)[stairs.proxies] / 2
        for kind, (own, block, rho) in enumerate(
            zip(stairs.of_type, self._blocks, layout.correlations(position), strict=True)
        ):
            loading, share, near = given.loading[own], given.local_share[kind], parts.local[kind]
            weights = twice[block]
            by_loading, by_pair = (weights * parts.shared[kind]) @ loading, weights * np.outer(loading / 2, loading)
            by_loading += by_slow[1 + kind, stairs.proxies[own]]
            by_field[block] += (1 - share) * by_pair
            by_types[0, kind] = -share * given.phi_shared[kind] * np.vdot(by_pair, near * stairs.distances[kind])
            by_types[1, kind] = share * np.vdot(by_pair, near - parts.shared[kind])
            by_climate, rest = by_slope[stairs.proxies[own]] / math.sqrt(given.variance), math.sqrt(1 - rho**2)
            by_response[own] = rho * by_climate + rest * by_loading
            by_types[2, kind] = loading @ (rest * by_climate - rho * by_loading) / 2
        gradient[[2, 5]] = parts.chain(by_field) * [1, given.smoothness * (1 - given.smoothness)]
        return gradient
