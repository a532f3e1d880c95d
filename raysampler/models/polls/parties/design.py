"""The arrays that a sweep over several parties reads and never changes.

K shares that sum to 1 have D = K - 1 free coordinates. With p the typical shares and E (K, D) an orthonormal basis
of the directions at right angles to sqrt(p),

    shares = p + walk @ to_shares,   to_shares = 2 E' diag(sqrt p).

A standard normal `walk` gives the shares the multinomial's covariance 4 (diag p - p p'). So an sd means what it does
for two sides: it is that of a party at 50%, and a party at p has 2 sqrt(p (1 - p)) times as much.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from raysampler.contract.priors import LogNormal
from raysampler.models.polls.data import PollRows, PollsData
from raysampler.models.polls.kernels.levels import LevelRegression
from raysampler.models.polls.periods import Periods
from raysampler.models.polls.priors import scales_in_use
from raysampler.models.polls.settings import Initial, PollsSettings

_KNOT_DAYS = 183  # the longest gap between the knots of drifting house effects
_FEWEST_KNOTS, _MOST_KNOTS = 3, 17


class PartyDesign:
    """The rows are the polls and then the anchors, and the series the units and then any nation that is read.

    A row's `target` (row, party) is its shares less the typical ones, with mean `loading` (row, party, D) @ walk.
    The loading and target are 0, and `variance` is infinite, for a party that the row does not report.
    `frames` holds orthonormal matrices (D, D), whose first columns are the directions in which the walk is redrawn.
    `hats` (day, knot) turns house effects at the `knots` into daily ones, and `by_knot` (pollster knot, poll) into the
    polls'. `in_campaign` (day,) marks the steps that are `campaign_pace` times as large.
    """

    def __init__(self, data: PollsData, settings: PollsSettings) -> None:
        self.polls, self.anchors, self.typical = data.polls, data.anchors, data.typical
        self.distance, self.kernel, self.weight = data.units.distance, settings.kernel, data.units.weight
        self.days, self.units, self.pollsters = len(data.days), len(data.units.labels), len(data.pollsters)
        self.initial, self.df = Initial(mean=0, sd=settings.priors.initial.sd), float(settings.priors.df or 0)
        self.regression = LevelRegression(data.units.points, self.initial) if settings.level_regression else None
        self.scales = scales_in_use(settings)
        self.fixed = {name: value for name, value in self.scales.items() if not isinstance(value, LogNormal)}
        self.learned = {name: prior for name, prior in self.scales.items() if isinstance(prior, LogNormal)}

        national = (np.append(self.polls.series, self.anchors.series) == self.units).any()
        self.to_series = np.vstack([np.eye(self.units), self.weight])[: self.units + national]
        self.series_overlap = self.to_series @ self.to_series.T
        self.periods = Periods(self.polls, self.anchors, len(self.to_series))
        self.cells = self.periods.cells
        self.in_campaign = np.arange(self.days) >= max(self.days - (settings.campaign_days or 0), 1)

        count = np.clip(-(-self.days // _KNOT_DAYS) + 1, _FEWEST_KNOTS, _MOST_KNOTS) if settings.house_drift else 1
        self.knots = np.unique(np.linspace(0, self.days - 1, count).round().astype(int))
        self.hats = np.column_stack([np.interp(range(self.days), self.knots, one) for one in np.eye(len(self.knots))])
        self.lasting_sd = settings.polling_error.lasting or 0.0
        self.lean_readings = self.hats[self.periods.readings.time].T * self.periods.polled
        self.knot_weights = weights = self.weights_of(self.polls)
        self.by_knot = self._by_pollster(weights)
        self.by_knot_pair = self._by_pollster((weights[:, :, None] * weights[:, None]).reshape(len(weights), -1))

        self.basis = np.ascontiguousarray(null_space(np.sqrt(self.typical)[None]))
        self.to_shares = np.ascontiguousarray(2 * self.basis.T * np.sqrt(self.typical))
        variance = np.concatenate([self.polls.variance, self.anchors.variance])
        self.reported, self.variance = ~np.isnan(variance), np.nan_to_num(variance, nan=np.inf)
        self.loading = np.stack([lumped(row, self.reported) for row in self.to_shares], axis=-1)
        self.centre = lumped(self.typical, self.reported)
        self.target = np.nan_to_num(np.concatenate([self.polls.share, self.anchors.share]) - self.centre)

        # Each party against the rest; and against `other` where polls leave only that contrast unmeasured.
        contrasts = self.basis / np.sqrt(self.typical)[:, None]
        unreported = ~self.reported[: len(self.polls.day)].all(0)
        directions = [*contrasts, *(contrasts[unreported] - contrasts[-1])][: None if len(contrasts) > 2 else 1]
        self.frames = [np.column_stack([one / np.sqrt(one @ one), null_space(one[None])]) for one in directions]

    def weights_of(self, polls: PollRows) -> np.ndarray:
        """Each knot's part (poll, knot) in a poll's house effect, which is the mean over its field days."""
        total = np.vstack([0 * self.hats[0], self.hats.cumsum(0)])
        return (total[polls.day + 1] - total[polls.first_day]) / (polls.day - polls.first_day + 1)[:, None]

    def pace(self, campaign_pace: float | np.ndarray) -> np.ndarray:
        """The relative size (day,) of the step into each day."""
        return np.where(self.in_campaign, campaign_pace, 1.0)

    def _by_pollster(self, weights: np.ndarray) -> csr_array:
        """The matrix (pollster column, poll) that sums each pollster's polls under each column of weights."""
        poll, column = weights.nonzero()
        rows, height = self.polls.pollster[poll] * weights.shape[1] + column, max(self.pollsters, 1) * weights.shape[1]
        return csr_array((weights[poll, column], (rows, poll)), (height, len(weights)))


def lumped(values: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Values by party as rows (row, party) see them: those of the parties not reported are added to the last one's."""
    seen = values * reported
    seen[:, -1] += (values - seen).sum(1)
    return seen * reported
