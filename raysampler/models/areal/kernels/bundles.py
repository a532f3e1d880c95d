"""The arrays that change during a sweep, as kernels take them."""

from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    """A chain's state, less its tuning. It holds no mu: most steps integrate mu out."""

    beta: np.ndarray  # (M, P)
    eta: np.ndarray  # (J, Q, M)
    walk: np.ndarray  # (J, T, M)
    sigma_delta: np.ndarray  # (J, M, M)
    root_epsilon: np.ndarray  # (R, M, M) the lower Cholesky factor of sigma_epsilon
    root_u: np.ndarray  # (R, M, M) that of sigma_u
    tau2_eta: np.ndarray  # (M, Q)
    rho_eta: np.ndarray  # (M, Q)
    rho_v: np.ndarray  # (M,)


class Evidence(NamedTuple):
    """Each cell's log likelihood g'z - z'G z / 2."""

    precision: np.ndarray  # (J, T, M, M) G
    linear: np.ndarray  # (J, T, M) g


class Cells(NamedTuple):
    """What the steps of one sweep hand to each other."""

    occupied: np.ndarray  # (J, T) whether a cell has units
    on_mu: Evidence
    on_mean: Evidence  # with mu integrated out
    mu_root: np.ndarray  # (J, T, M, M) mu_root' mu_root is mu's conditional covariance
    mean: np.ndarray  # (J, T, M)
    score: np.ndarray  # (J, T, M)
    noise: np.ndarray  # (J, T, M)


def empty_cells(occupied: np.ndarray, outcomes: int) -> Cells:
    vectors, matrices = (*occupied.shape, outcomes), (*occupied.shape, outcomes, outcomes)
    on_mu, on_mean = (Evidence(np.empty(matrices), np.empty(vectors)) for _ in range(2))
    return Cells(occupied, on_mu, on_mean, np.empty(matrices), np.empty(vectors), np.empty(vectors), np.empty(vectors))
