"""The arrays that change during a sweep. Each array passed adds to a call's cost, so a kernel takes a narrow bundle."""

from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    """The mean of mu and the parameters of its prior, under their names in the state."""

    beta: np.ndarray  # (M, P)
    eta: np.ndarray  # (J, Q, M)
    walk: np.ndarray  # (J, T, M)
    root_u: np.ndarray  # (R, M, M) the lower Cholesky factor of sigma_u
    tau2_eta: np.ndarray  # (M, Q)
    rho_eta: np.ndarray  # (M, Q)
    rho_v: np.ndarray  # (M,)


class MeanState(NamedTuple):
    beta: np.ndarray
    eta: np.ndarray
    walk: np.ndarray
    root_u: np.ndarray


class EtaState(NamedTuple):
    eta: np.ndarray
    tau2_eta: np.ndarray
    rho_eta: np.ndarray


class WalkState(NamedTuple):
    walk: np.ndarray
    root_u: np.ndarray
    rho_v: np.ndarray


class Evidence(NamedTuple):
    """Each cell's log likelihood g'z - z'G z / 2."""

    precision: np.ndarray  # (J, T, M, M) G
    linear: np.ndarray  # (J, T, M) g


class Expansion(NamedTuple):
    """The same about the current value: s'z - z'G z / 2 in a change z."""

    precision: np.ndarray  # (J, T, M, M) G
    score: np.ndarray  # (J, T, M) s


class Cells(NamedTuple):
    """What the steps of one sweep hand to each other."""

    occupied: np.ndarray  # (J, T) whether a cell has units
    on_mu: Evidence
    on_mean: Evidence  # with mu integrated out
    mu_root: np.ndarray  # (J, T, M, M) mu_root' mu_root is mu's conditional covariance
    mean: np.ndarray  # (J, T, M)
    score: np.ndarray  # (J, T, M)
    noise: np.ndarray  # (J, T, M)

    def expansion(self, of: Evidence) -> Expansion:
        return Expansion(of.precision, self.score)


def empty_cells(occupied: np.ndarray, outcomes: int) -> Cells:
    vectors, matrices = (*occupied.shape, outcomes), (*occupied.shape, outcomes, outcomes)
    on_mu, on_mean = (Evidence(np.empty(matrices), np.empty(vectors)) for _ in range(2))
    return Cells(occupied, on_mu, on_mean, np.empty(matrices), np.empty(vectors), np.empty(vectors), np.empty(vectors))
