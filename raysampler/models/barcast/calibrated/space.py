"""The field's correlation over distance, which may be smoother than the paper's.

At a chord of length d it is (1 + smoothness phi d) exp(-phi d): a mixture of the exponential and the Matern of order
3/2, which is valid on a sphere only for chords. With knots it is that of a predictive process, as in the paper's model.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from raysampler.models.barcast.space import Root
from raysampler.moves.gaussian import cholesky_factor
from raysampler.spatial.distances import EARTH_RADIUS_KM, great_circle

Chain = Callable[[np.ndarray], np.ndarray]
"""Turns the gradient by a matrix of correlations into that by log phi and the smoothness."""


class SmoothSpace:
    """The correlations among `places`, which may repeat unless a `root` is wanted."""

    def __init__(self, places: np.ndarray, knots: np.ndarray | None) -> None:
        self._apart = _chords(places, places if knots is None else knots)
        self._knots = None if knots is None else _chords(knots, knots)
        self._site = np.unique(places, axis=0, return_inverse=True)[1].ravel()

    def correlation(self, phi: float, smoothness: float) -> tuple[np.ndarray, Chain]:
        direct, chain = _kernel(self._apart, phi, smoothness)
        if self._knots is None:
            return direct, chain
        (among, chain_among), same = _kernel(self._knots, phi, smoothness), self._site[:, None] == self._site
        weights = np.linalg.solve(among, direct.T).T

        def through_knots(gradient: np.ndarray) -> np.ndarray:
            by_direct = np.where(same, 0.0, gradient) @ weights
            return 2 * chain(by_direct) - chain_among(weights.T @ by_direct)

        return np.where(same, 1.0, weights @ direct.T), through_knots

    def root(self, variance: float, phi: float, smoothness: float) -> Root:
        direct, sd = _kernel(self._apart, phi, smoothness)[0], variance**0.5
        if self._knots is None:
            return Root(sd * cholesky_factor(direct), np.zeros(len(direct)))
        lower = cholesky_factor(_kernel(self._knots, phi, smoothness)[0])
        basis = solve_triangular(lower, direct.T, lower=True).T
        return Root(sd * basis, variance * np.maximum(1 - (basis**2).sum(axis=1), 0.0))


def _kernel(apart: np.ndarray, phi: float, smoothness: float) -> tuple[np.ndarray, Chain]:
    scaled = phi * apart
    rough = np.exp(-scaled)
    further = scaled * rough

    def chain(gradient: np.ndarray) -> np.ndarray:
        weighed = gradient * further
        total = weighed.sum()
        return np.array([(smoothness - 1) * total - smoothness * np.vdot(weighed, scaled), total])

    return rough + smoothness * further, chain


def _chords(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * EARTH_RADIUS_KM * np.sin(great_circle(first, second) / (2 * EARTH_RADIUS_KM))
