"""The arrays that a sweep reads and never changes."""

import numpy as np

from raysampler.contract.priors import LogNormal
from raysampler.models.polls.data import PollsData
from raysampler.models.polls.kernels.levels import LevelRegression
from raysampler.models.polls.periods import Periods
from raysampler.models.polls.priors import scales_in_use
from raysampler.models.polls.settings import PollsSettings


class Design:
    """The series are the units and then the nation, so every poll reads one series: `to_series` is (series, unit).

    `scales` has the prior or fixed value of each positive scalar in use, and `learned` and `fixed` split it.
    """

    def __init__(self, data: PollsData, settings: PollsSettings) -> None:
        self.polls, self.distance, self.kernel = data.polls, data.units.distance, settings.kernel
        self.days, self.units, self.pollsters = len(data.days), len(data.units.labels), len(data.pollsters)
        self.initial, self.df = settings.priors.initial, float(settings.priors.df or 0)
        self.regression = LevelRegression(data.units.points, self.initial) if settings.level_regression else None
        self.anchors, self.scales = data.anchors, scales_in_use(settings)
        self.fixed = {name: value for name, value in self.scales.items() if not isinstance(value, LogNormal)}
        self.learned = {name: prior for name, prior in self.scales.items() if isinstance(prior, LogNormal)}

        self.to_series = np.vstack([np.eye(self.units), data.units.weight])
        self.series_overlap = np.einsum("ik,jk->ij", self.to_series, self.to_series)
        self.periods = Periods(self.polls, self.anchors, len(self.to_series))
        self.cells, self.readings = self.periods.cells, self.periods.readings
        # The rows' update takes the first day's prior as one more reading of each unit, and goes by series.
        cells = np.concatenate([np.arange(self.units), self.cells])
        self.by_series = np.argsort(cells % len(self.to_series), kind="stable")
        self.row_cells, self.row_readings = cells[self.by_series], self.periods.place(cells[self.by_series])
        self.chi_df = self.df - self.units + 1 + np.arange(self.units)  # of the Bartlett factor's diagonal
        self.row_moves = 1 + 24 // (3 + np.arange(self.units))  # the best informed rows take the smallest steps
