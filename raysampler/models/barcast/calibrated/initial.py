"""What a stated prior on the field before the first year changes, against a stationary start.

With a[t] = alpha^(t+1), it adds a[t] (mean - mu) to the field's mean, and a[t] a[u] D to the covariance between years
t and u, where D = sd^2 I less the stationary covariance. So the records' innovations e gain the mean H (mean - mu) 1
and the covariance H D H', where H holds the innovations of a times the slopes. With Q the stationary precision and
P = H' Q H, Woodbury's identity gives the precision Q - Q H (I + D P)^-1 D H' Q.
"""

import numpy as np

from raysampler.contract.priors import Normal
from raysampler.models.barcast.calibrated.likelihood import Likelihood
from raysampler.models.barcast.calibrated.parameters import Parameters
from raysampler.models.barcast.calibrated.precisions import Precisions


class Departure:
    def __init__(self, initial: Normal, likelihood: Likelihood, given: Parameters) -> None:
        stairs, parts = likelihood.stairs, likelihood.covariance(given)
        self._precisions, self._slope = Precisions(stairs.flights, parts.total), parts.slope
        self._decay = stairs.innovations(decay(given.alpha, stairs.shape[0]), given.alpha)[:, 0]
        self._shift = np.full(stairs.shape[1], initial.mean - given.mu)
        self._excess = initial.sd**2 * (stairs.site[:, None] == stairs.site) - given.variance * parts.field
        self._seen = self._precisions.total(self._decay**2) * np.outer(parts.slope, parts.slope)
        self._system = np.eye(stairs.shape[1]) + self._excess @ self._seen

    def log_ratio(self, shocks: np.ndarray) -> float:
        """The log density of the innovations, less that under a stationary start."""
        linear = self.project(self._precisions.times(shocks))
        rest = linear - self._seen @ self._shift
        squares = self._shift @ (linear + rest) + rest @ np.linalg.solve(self._system, self._excess @ rest)
        return (squares - np.linalg.slogdet(self._system)[1]) / 2

    def times(self, shocks: np.ndarray) -> np.ndarray:
        """The precision times the innovations."""
        explained = np.linalg.solve(self._system, self._excess @ self.project(self._precisions.times(shocks)))
        return self._precisions.times(shocks - np.outer(self._decay, self._slope * explained))

    def project(self, table: np.ndarray) -> np.ndarray:
        """H' times a (year, record) table."""
        return self._slope * (self._decay @ table)


def decay(alpha: float, years: int) -> np.ndarray:
    """a, as a column."""
    return alpha ** np.arange(1.0, years + 1)[:, None]
