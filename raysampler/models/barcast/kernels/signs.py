"""Which proxies to negate. With turned[j] 0 or 1, the log density is turned' pulls - turned' couplings turned / 2."""

import numpy as np

from raysampler.numerics.jit import kernel


@kernel
def add_couplings(whitener: np.ndarray, widths: np.ndarray, changes: np.ndarray, couplings: np.ndarray) -> None:
    """Add the sum over t of changes[t,j] changes[t,k] Q[t,j,k], where Q[t] = W'W for the first widths[t] rows of W.

    `whitener` is (row, proxy), `changes` is (year, proxy), and `widths` never fall.
    """
    proxies = changes.shape[1]
    precision = np.zeros((proxies, proxies))
    for t in range(widths.size):
        for row in range(widths[t - 1] if t else 0, widths[t]):
            for j in range(proxies):
                weight = whitener[row, j]
                for k in range(proxies):
                    precision[j, k] += weight * whitener[row, k]
        for j in range(proxies):
            change = changes[t, j]
            for k in range(proxies):
                couplings[j, k] += change * changes[t, k] * precision[j, k]


@kernel
def turn_groups(
    groups: np.ndarray, order: np.ndarray, hurdles: np.ndarray, pulls: np.ndarray, couplings: np.ndarray
) -> np.ndarray:
    """From none turned, choose in `order` between each group as it is and negated, by logistic `hurdles`.

    `groups` (group, proxy) marks their members.
    """
    turned, slope = np.zeros(pulls.size, np.bool_), pulls.copy()
    for group in order:
        members, gain = np.flatnonzero(groups[group]), 0.0
        for j in members:
            halfway = slope[j]
            for k in members:
                halfway -= couplings[j, k] * (0.5 - turned[k])
            gain += (1 - 2 * turned[j]) * halfway
        if gain > hurdles[group]:
            for j in members:
                for other in range(pulls.size):
                    slope[other] -= couplings[j, other] * (1 - 2 * turned[j])
                turned[j] = not turned[j]
    return turned
