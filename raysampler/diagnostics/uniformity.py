"""Tests that ranks from simulation-based calibration (Talts et al. 2018) are uniform."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc, stdtr

_ORDER = 4


def fractional_ranks(draws: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where `truth` falls among (draw, ...) draws. Ties break at random, so it is uniform on (0, 1) if all is well."""
    below, tied = (draws < truth).sum(axis=0), (draws == truth).sum(axis=0)
    return (below + rng.random(np.shape(below)) * (tied + 1)) / (len(draws) + 1)


def uniformity_p_value(ranks: list[np.ndarray]) -> float:
    """A p-value for one variable, from its parameters' fractional ranks in each independent data set.

    It joins three tests by Bonferroni's bound. Two are t-tests, across data sets, of the first and second Legendre
    polynomials averaged over the parameters: they find a shared bias, or intervals that are all too wide or narrow,
    however correlated the parameters are. The third is Neyman's smooth test of the worst single parameter.
    """
    count = len(ranks)
    terms = [legvander(2 * np.ravel(one) - 1, _ORDER)[:, 1:] for one in ranks]
    averages = np.array([one[:, :2].mean(axis=0) for one in terms])
    t = averages.mean(axis=0) / averages.std(axis=0, ddof=1) * np.sqrt(count)
    p_values = list(2 * stdtr(count - 1, -np.abs(t)))
    if len({one.shape for one in terms}) == 1:
        smooth = (np.sum(terms, axis=0) ** 2 * (2 * np.arange(1, _ORDER + 1) + 1)).sum(axis=1) / count
        p_values.append(len(smooth) * chdtrc(_ORDER, smooth.max()))
    return float(min(1, len(p_values) * min(p_values)))
