"""What the proxies alone say at fixed parameters, with no help from the slow series, which has seen the instruments."""

import numpy as np
from scipy.linalg import solve

from raysampler.models.barcast.calibrated.likelihood import Likelihood
from raysampler.models.barcast.calibrated.parameters import Parameters


def instruments_from_proxies(likelihood: Likelihood, given: Parameters, rows: np.ndarray) -> np.ndarray:
    """The regression of these instrumental observations on their year's proxy signals; NaN in a year with none."""
    stairs, total, signal = likelihood.stairs, likelihood.covariance(given).total, likelihood.signal(given)[0]
    further = stairs.spread(stairs.by_column(0.0, given.noise)[stairs.column] * stairs.excess)
    predicted, years = np.full(rows.size, np.nan), stairs.year[rows]
    for year in np.unique(years):
        if (seen := np.flatnonzero(stairs.covered[year] & (stairs.kind > 0))).size:
            pull = solve(total[np.ix_(seen, seen)] + np.diag(further[year, seen]), signal[year, seen], assume_a="pos")
            predicted[years == year] = given.mu + total[np.ix_(stairs.column[rows[years == year]], seen)] @ pull
    return predicted
