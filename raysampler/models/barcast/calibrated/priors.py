"""The calibrated model's prior, its defaults, and the first guess at a start.

For each name in POOLED, a record's value is N(sign mean[type], variance[type]). The sign is -1 or 1 with equal
chance for the response, and 1 for the others. So a record and its negative are treated alike.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from raysampler.contract.model import State
from raysampler.contract.priors import Beta, InverseGamma, Normal
from raysampler.models.barcast.calibrated.parameters import POOLED, SCALARS, Layout
from raysampler.models.barcast.calibrated.signs import guess_signs
from raysampler.models.barcast.calibrated.staircase import Staircase
from raysampler.models.barcast.design import Design
from raysampler.models.barcast.priors import check_types, moments, radius
from raysampler.models.barcast.settings import Pool, Priors, ProxyPriors, RecordPriors
from raysampler.spatial.distances import great_circle

_LOG_LIMIT = 100.0  # beyond it products of variances overflow


class Prior:
    """The joint prior, from `priors` with every default filled in and `by_type` in the order of the types."""

    def __init__(self, priors: Priors, proxy_type: np.ndarray, years: int) -> None:
        stated: Any = priors  # nothing in it is None any more
        types = [each.records for each in stated.by_type.values()]
        self.layout = layout = Layout(proxy_type, years, priors.alpha.low, priors.alpha.high)
        self._type, place = proxy_type, np.arange(layout.size)
        positive = [stated.sigma2, stated.phi, stated.tau2_instrumental, *(each.phi_shared for each in types)]
        self._logs = np.concatenate([[1, 2, 3], layout.of_types(place)[0]])
        shares = [stated.smoothness, *(each.local_share for each in types), *(each.correlation for each in types)]
        self._logits = np.append(5, layout.of_types(place)[1:])
        self._a, self._b = _columns([(each.a, each.b) for each in shares])
        self._shape, self._scale = _columns([(each.shape, each.scale) for each in positive])
        pools = [getattr(each, name) for name in POOLED for each in types]
        normal = [stated.mu, *(types[kind].level for kind in proxy_type), *(pool.mean for pool in pools)]
        self._normals = np.concatenate([[4], place[layout.levels], layout.means(place).ravel()])
        self._mean, self._sd = np.transpose([(each.mean, each.sd) for each in normal])
        spreads = np.transpose([(pool.variance.shape, pool.variance.scale) for pool in pools])
        self._pool_shape, self._pool_scale = spreads.reshape(2, len(POOLED), -1)
        slow = [stated.slow_variance, *(each.slow_variance for each in types)]
        self.slow, self.initial = np.array([(each.shape, each.scale) for each in slow]), priors.initial
        self._members = np.eye(len(types))[proxy_type]

    def centres(self, position: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Each record's prior means, as (pooled, proxy)."""
        return self.layout.means(position)[:, self._type] * _by_pooled(signs)

    def evaluate(self, position: np.ndarray, state: State) -> tuple[float, np.ndarray]:
        """The log density given the state's signs and variances, with the Jacobian, and its gradient."""
        layout, logits, logs = self.layout, position[self._logits], position[self._logs]
        signs, variances, amplitudes = state["signs"], state["variances"], layout.amplitudes(position)
        gradient, own = np.zeros(layout.size), layout.own(position)
        largest = max(np.abs(logs).max(), np.abs(own).max())
        if not (np.abs(logits).max() < 30 and largest < _LOG_LIMIT and layout.alpha(position[0]) < 1):
            return -math.inf, gradient
        decay, white = self._scale * np.exp(-logs), (position[self._normals] - self._mean) / self._sd
        gradient[self._logits], gradient[self._logs] = (
            self._a - (self._a + self._b) * expit(logits),
            decay - self._shape,
        )
        gradient[self._normals] = -white / self._sd
        apart = own - self.centres(position, signs)
        pull = apart / variances[:, self._type]
        layout.own(gradient)[:] = -pull
        layout.means(gradient)[:] += (pull * _by_pooled(signs)) @ self._members
        layout.amplitudes(gradient)[:] = -amplitudes / state["slow_variances"]
        value = np.vdot(amplitudes, layout.amplitudes(gradient)) / 2
        value += self._a @ logits - (self._a + self._b) @ np.logaddexp(0, logits) - self._shape @ logs - decay.sum()
        return value - (white @ white + np.vdot(apart, pull)) / 2, gradient

    def curvature(self, state: State) -> np.ndarray:
        """Minus the expected Hessian of `evaluate`. It does not depend on the position."""
        layout, signs, variances = self.layout, state["signs"], state["variances"]
        diagonal, place, weights = np.zeros(layout.size), np.arange(layout.size), 1 / variances[:, self._type]
        diagonal[0], diagonal[self._logits] = 12, self._a * self._b / (self._a + self._b + 1)
        diagonal[self._logs], diagonal[self._normals] = self._shape, self._sd**-2
        layout.own(diagonal)[:], layout.amplitudes(diagonal)[:] = weights, 1 / state["slow_variances"]
        layout.means(diagonal)[:] += weights @ self._members
        matrix, own, means = np.diag(diagonal), layout.own(place), layout.means(place)[:, self._type]
        matrix[own, means] = matrix[means, own] = -weights * _by_pooled(signs)
        return matrix

    def draw_signs(self, position: np.ndarray, variances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """sign | rest has the log odds 2 response mean / variance."""
        odds = 2 * self.layout.own(position)[0] * (self.layout.means(position) / variances)[0, self._type]
        return np.where(rng.random(self._type.size) < expit(odds), 1.0, -1.0)

    def draw_variances(self, position: np.ndarray, signs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """variance | rest ~ IG(shape + n / 2, scale + sum (value - sign mean)^2 / 2), as (pooled, type)."""
        squares = (self.layout.own(position) - self.centres(position, signs)) ** 2 @ self._members
        return (self._pool_scale + squares / 2) / rng.gamma(self._pool_shape + self._members.sum(axis=0) / 2)

    def draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        position, variances = np.zeros(self.layout.size), self._pool_scale / rng.gamma(self._pool_shape)
        position[0], position[self._logits] = rng.random(), np.log(rng.gamma(self._a) / rng.gamma(self._b))
        position[self._logs] = np.log(self._scale / rng.gamma(self._shape))
        position[self._normals], signs = rng.normal(self._mean, self._sd), rng.choice([-1.0, 1.0], self._type.size)
        self.layout.own(position)[:] = rng.normal(self.centres(position, signs), np.sqrt(variances[:, self._type]))
        slow, amplitudes = self.slow[:, 1] / rng.gamma(self.slow[:, 0]), self.layout.amplitudes(position)
        amplitudes[:] = np.sqrt(slow) * rng.standard_normal(amplitudes.shape)
        return {"position": position, "signs": signs, "variances": variances, "slow_variances": slow}


def _columns(rows: list[tuple[float, float]]) -> np.ndarray:
    """Contiguous, as they are once pickled: a strided dot product rounds differently."""
    return np.transpose(rows).copy()


def _by_pooled(signs: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(POOLED))[:, None] == 0, signs, 1.0)


def fill_priors(stated: Priors, design: Design) -> Priors:
    """`stated` with every default written out, and the records' priors under `by_type` in the order of the types."""
    check_types(stated, design)
    means, sds = moments(design.records)
    by_type = {}
    for kind, name in enumerate(design.types, 1):
        yearly = sds[kind] * math.sqrt(np.median(design.span[design.records.kind == kind]))
        defaults = RecordPriors(
            level=Normal(mean=means[kind], sd=2 * sds[kind]),
            response=_pool(0.0, 1.0, 0.3),
            memory=_pool(0.3, 0.3, 0.15),
            log_variance=_pool(math.log(yearly**2), 1.0, 0.3),
            phi_shared=InverseGamma(shape=2, scale=4 / radius(design)),
            local_share=Beta(a=2, b=2),
            correlation=Beta(),
            slow_variance=InverseGamma(shape=2, scale=0.1),
        )
        layers = [defaults, stated.records, stated.by_type.get(name, ProxyPriors()).records]
        chosen = {key: prior for layer in layers for key, prior in layer or () if prior is not None}
        by_type[name] = ProxyPriors(records=RecordPriors(**chosen))
    return Priors(
        initial=stated.initial,
        smoothness=stated.smoothness or Beta(a=2, b=2),
        mu=stated.mu or Normal(mean=means[0], sd=5 * sds[0]),
        alpha=stated.alpha,
        slow_variance=stated.slow_variance or InverseGamma(shape=1, scale=sds[0] ** 2 / 100),
        sigma2=stated.sigma2 or InverseGamma(shape=1, scale=sds[0] ** 2 / 2),
        phi=stated.phi or InverseGamma(shape=2, scale=0.5 / radius(design)),
        tau2_instrumental=stated.tau2_instrumental or InverseGamma(shape=3, scale=sds[0] ** 2 / 10),
        by_type=by_type,
    )


def _pool(mean: float, sd: float, spread: float) -> Pool:
    return Pool(mean=Normal(mean=mean, sd=sd), variance=InverseGamma(shape=2, scale=spread**2))


def first_guess(design: Design, stairs: Staircase, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rough position, each record's sign, and a rough diagonal of the likelihood's curvature."""
    (means, sds), proxies, kind = moments(design.records), stairs.proxies, stairs.proxy_type
    level, places = stairs.centres, design.places[stairs.site]
    sd = np.sqrt((((stairs.values - level) * stairs.covered) ** 2).sum(axis=0) / stairs.covered.sum(axis=0))
    sd = np.where(sd > 0, sd, sds[stairs.kind])
    signs = guess_signs(stairs, np.exp(-great_circle(places[proxies], places) / (0.25 * radius(design))))

    position, curvature, own_sd = np.zeros(layout.size), np.ones(layout.size), sd[proxies]
    position[:SCALARS] = 0.3, *np.log([0.8 * sds[0] ** 2, 1 / radius(design), 0.1 * sds[0] ** 2]), means[0], 0
    layout.of_types(position)[:], position[layout.levels] = [[math.log(4 / radius(design))], [0], [1.5]], level[proxies]
    own = np.array([np.full(kind.size, 0.9), np.full(kind.size, 0.3), np.log(0.85 * own_sd**2)])
    layout.own(position)[:] = own * _by_pooled(signs)
    layout.means(position)[:] = np.transpose([own[:, each].mean(axis=1) for each in stairs.of_type])
    years = stairs.length[proxies]
    curvature[:SCALARS], layout.of_types(curvature)[:] = stairs.length.sum() / 8, np.bincount(kind, years) / 30
    curvature[0], curvature[4] = stairs.length.sum() / 2, 2 * stairs.shape[0] / sds[0] ** 2
    curvature[5] = stairs.length[stairs.kind == 0].sum() / 30
    layout.amplitudes(curvature)[:] = np.outer(
        (layout.waves**2).sum(axis=0), [3 / sds[0] ** 2, *[3] * len(design.types)]
    )
    curvature[layout.levels] = years / own_sd**2
    layout.own(curvature)[:] = 2 * years, years, years
    return position, signs, curvature[: layout.seen]
