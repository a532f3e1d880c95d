"""All that the staircase lacks: cells with no value, the years within a span, and shallow samples' noise."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from raysampler.models.barcast.calibrated.parameters import Parameters
from raysampler.models.barcast.calibrated.precisions import Precisions
from raysampler.models.barcast.calibrated.staircase import Staircase

TOLERANCE = 1e-6
"""The relative residual at which conjugate gradients stop."""


class Gaps:
    """Only the years beside a free cell enter the products."""

    def __init__(self, stairs: Staircase) -> None:
        self.stairs, (years, records) = stairs, stairs.shape
        exact = stairs.excess == 0
        self._free = np.flatnonzero(stairs.inside & (stairs.spread(exact & (stairs.span == 1)) == 0))
        year, column = np.divmod(self._free, records)
        # A free cell enters its own year's innovation, and that of the next year away from the pivot.
        before = np.flatnonzero((year <= stairs.pivot) & (year > 0))
        after = np.flatnonzero((year >= stairs.pivot) & (year < years - 1))
        self._source = np.concatenate([np.arange(year.size), before, after])
        self._rows, row = np.unique(np.concatenate([year, year[before] - 1, year[after] + 1]), return_inverse=True)
        self._entered, self._at_pivot = row * records + column[self._source], np.flatnonzero(year == stairs.pivot)
        self._flights = [flight.among(self._rows) for flight in stairs.flights]
        spans = np.flatnonzero(exact & (stairs.span > 1))
        self._span_means = stairs.average[spans][:, self._free]
        self._span_cells = (self._span_means.T * stairs.span[spans]).tocsr()
        self._shallow = stairs.shallow_average[:, self._free]
        self._shallow_cells = self._shallow.T.tocsr()
        self._shallow_squares, self._in_span = self._shallow_cells**2, self._span_cells.sum(axis=1) > 0

    def draw(
        self, given: Parameters, signal: np.ndarray, precisions: Precisions, rng: np.random.Generator
    ) -> np.ndarray:
        """fill | parameters, data. `signal` (year, record) is that of the data alone.

        The free cells u have the density exp(-|w + A u|^2 / 2 - |S u|^2 / 2), where w + A u are the whitened
        innovations and S u the shallow samples' standardised noise, and they sum to zero over any other span. A draw
        is the least-squares solution once standard normals are added to both terms (Papandreou and Yuille, 2010).
        """
        stairs, size = self.stairs, self._free.size
        fill = np.where(stairs.inside & ~stairs.covered, -signal, 0.0)
        if not size:
            return fill
        shape, among = (self._rows.size, stairs.shape[1]), precisions.among(self._flights)
        weights = np.where(np.arange(self._source.size) < size, 1.0, -given.alpha) / math.sqrt(1 - given.alpha**2)
        weights[self._at_pivot] = 1.0
        noise = stairs.by_column(1.0, given.noise)[stairs.column[stairs.shallow]] * stairs.excess[stairs.shallow]

        def centred(cells: np.ndarray) -> np.ndarray:
            return cells - self._span_cells @ (self._span_means @ cells) if self._span_means.nnz else cells

        def gather(table: np.ndarray, power: int = 1) -> np.ndarray:
            return np.bincount(self._source, weights**power * table.ravel()[self._entered])

        def multiply(cells: np.ndarray) -> np.ndarray:
            shocks = np.bincount(self._entered, weights * cells[self._source], math.prod(shape))
            product = gather(among.times(shocks.reshape(shape)))
            return centred(product + self._shallow_cells @ (self._shallow @ cells / noise) if noise.size else product)

        target = -gather(among.times(stairs.innovations(signal + fill, given.alpha)[self._rows], rng))
        target += self._shallow_cells @ (rng.standard_normal(noise.size) / np.sqrt(noise))
        diagonal = gather(among.diagonals(), 2)
        diagonal += self._shallow_squares @ (1 / noise)
        # In these units every record counts alike towards the tolerance. A span's cells share one, so it stays centred.
        unit = 1 / np.sqrt(diagonal - centred(diagonal) + np.where(self._in_span, 0.0, diagonal))
        system = LinearOperator((size, size), lambda cells: unit * multiply(unit * cells), dtype=float)
        solution, unfinished = cg(system, unit * centred(target), rtol=TOLERANCE, maxiter=10_000)
        if unfinished:
            raise FloatingPointError("conjugate gradients did not converge on the records' gaps")
        fill.ravel()[self._free] += centred(unit * solution)
        return fill
