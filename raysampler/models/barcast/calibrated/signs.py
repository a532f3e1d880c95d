"""The groups of proxies whose signs may turn together, and a first guess at the signs.

Records that agree with each other hold each other's signs in place. So a whole region can be the wrong way up, and no
change of one record rights it.
"""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from raysampler.models.barcast.calibrated.staircase import Staircase

_SHRINKING_YEARS = 20


def agreement(stairs: Staircase) -> np.ndarray:
    """(proxy, record): correlations, shrunk where the overlap is short. Trends are damped, as they agree by chance."""
    departures, covered = (stairs.values - stairs.centres) * stairs.covered, stairs.covered.astype(float)
    departures[1:] -= 0.5 * departures[:-1] * covered[1:]
    sd = np.sqrt((departures**2).sum(axis=0) / covered.sum(axis=0))
    white = departures / np.where(sd > 0, sd, 1.0)
    return white[:, stairs.proxies].T @ white / (covered[:, stairs.proxies].T @ covered + _SHRINKING_YEARS)


def sign_groups(stairs: Staircase) -> np.ndarray:
    """(group, proxy): each proxy, and each branch of two trees over each type, by distance and by agreement."""
    alone, unlike = np.eye(stairs.proxies.size, dtype=bool), 1 / (1 + np.abs(agreement(stairs)[:, stairs.proxies]))
    groups = list(alone)
    for own, distances in zip(stairs.of_type, stairs.distances, strict=True):
        for apart in distances, unlike[np.ix_(own, own)].round(9):
            if own.size > 1 and apart.any():
                branches = list(alone[own])
                for first, second in linkage(squareform(apart, checks=False), "average")[:, :2].astype(int):
                    branches.append(branches[first] | branches[second])
                groups += branches
    return np.unique(groups, axis=0)


def guess_signs(stairs: Staircase, near: np.ndarray) -> np.ndarray:
    """From agreement with instruments, and then with signed proxies too, weighted by `near` (proxy, record)."""
    links = near * agreement(stairs)
    links[np.arange(len(links)), stairs.proxies] = 0.0
    signs = np.where(links[:, stairs.kind == 0].sum(axis=1) < 0, -1.0, 1.0)
    for _ in range(3):
        signs = np.where(links @ stairs.by_column(1.0, signs) < 0, -1.0, 1.0)
    return signs
