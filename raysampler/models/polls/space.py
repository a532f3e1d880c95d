"""Distances between units in a space of covariates, and the correlations that they imply."""

import math

import numpy as np
from scipy.spatial.distance import pdist, squareform

from raysampler.errors import InputError
from raysampler.models.polls.settings import Kernel

JITTER = 1e-9  # on the diagonal, so that a correlation factorises for units at one point and for any range


def distances(points: np.ndarray, columns: tuple[str, ...], metric: str, origin: str) -> np.ndarray:
    """The distance between each two rows of `points` (unit, column)."""
    for name, values in zip(columns, points.T, strict=True):
        if np.ptp(values) == 0:
            raise InputError(f"{origin}: '{name}' is the same for every unit. Remove it from `space`.")
    if metric == "euclidean":
        return squareform(pdist(points))
    standard = (points - points.mean(0)) / points.std(0, ddof=1)
    for count, name in enumerate(columns, 1):
        if count >= len(points) or np.linalg.cond(standard[:, :count]) > 1e6:
            raise InputError(
                f"{origin}: over these {len(points)} units '{name}' is a linear function of "
                f"{', '.join(columns[: count - 1])}, so there is no Mahalanobis distance. "
                'Remove it from `space`, or set distance = "euclidean".'
            )
    orthonormal, _ = np.linalg.qr(standard)
    apart = pdist(points) > 0  # rounding must not separate units at one point
    return squareform(pdist(orthonormal) * apart) * math.sqrt(len(points) - 1)


def correlation(distance: np.ndarray, reach: float, kernel: Kernel) -> np.ndarray:
    """The Matérn correlation with range `reach`."""
    if kernel == "none":
        return np.eye(len(distance))
    if kernel == "matern12":
        matrix = np.exp(distance * (-1 / reach))
    elif kernel == "matern32":
        scaled = distance * (math.sqrt(3) / reach)
        matrix = (1 + scaled) * np.exp(-scaled)
    else:
        scaled = distance * (math.sqrt(5) / reach)
        matrix = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    matrix.flat[:: len(matrix) + 1] += JITTER
    return matrix
