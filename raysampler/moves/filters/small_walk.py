"""A random walk of M values, few enough for registers, as single steps for a kernel's own loop over time.

The path's precision is block tridiagonal: A[t] (M, M) on the diagonal, and -coupling I beside it. Going forward,
S[t] = A[t] - coupling^2 S[t-1]^-1 and g[t] = h[t] + coupling S[t-1]^-1 g[t-1], where h is the linear term. Going
back, x[t] | x[t+1] ~ N(S[t]^-1 (g[t] + coupling x[t+1]), S[t]^-1).
"""

import numpy as np

from raysampler.numerics.jit import inline
from raysampler.numerics.small import Size, gram, inverse_root, lower_times, upper_times, vector


@inline
def factor_step(size: Size, block: np.ndarray, coupling: float, covariance: np.ndarray, root: np.ndarray) -> None:
    """Turn `covariance` from S[t-1]^-1 (zero at first) into S[t]^-1 = root' root. `block` is A[t], and is used up.

    `root` must be zero on entry.
    """
    for a in range(len(size)):
        for b in range(len(size)):
            block[a, b] -= coupling * coupling * covariance[a, b]
    inverse_root(size, block, root)
    gram(size, root, covariance)


@inline
def solve_step(size: Size, root: np.ndarray, linear: np.ndarray, white: np.ndarray, carried: np.ndarray) -> None:
    """From `linear` = g[t], set `white` = root g[t], to keep, and `carried` = S[t]^-1 g[t], for the next step."""
    lower_times(size, root, linear, white)
    upper_times(size, root, white, carried)


@inline
def back_step(size: Size, root: np.ndarray, white: np.ndarray, coupling: float, x: np.ndarray) -> None:
    """Turn `x` from x[t+1] (zero at first) into x[t]: a draw if standard normals were added to `white`."""
    total = vector(size)
    lower_times(size, root, x, total)
    for a in range(len(size)):
        total[a] = white[a] + coupling * total[a]
    upper_times(size, root, total, x)
