"""All that the staircase lacks: cells with no value, the years within a span, and shallow samples' noise."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from raysampler.models.barcast.calibrated.likelihood import innovations, precisions, weigh, whiten
from raysampler.models.barcast.calibrated.parameters import Parameters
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
        self._later = np.flatnonzero(year)
        self._rows = np.union1d(year, year[self._later] - 1)
        self._here = np.searchsorted(self._rows, year) * records + column
        self._before, self._last = self._here[self._later] - records, year == years - 1
        spans = np.flatnonzero(exact & (stairs.span > 1))
        self._span_means = stairs.average[spans][:, self._free]
        self._span_cells = (self._span_means.T * stairs.span[spans]).tocsr()
        self._shallow = stairs.shallow_average[:, self._free]
        self._shallow_cells = self._shallow.T.tocsr()
        self._shallow_squares, self._in_span = self._shallow_cells**2, self._span_cells.sum(axis=1) > 0

    def draw(self, given: Parameters, signal: np.ndarray, whitener: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """fill | parameters, data. `signal` (year, record) is that of the data alone.

        The free cells u have the density exp(-|w + A u|^2 / 2 - |S u|^2 / 2), where w + A u are the whitened
        innovations and S u the shallow samples' standardised noise, and they sum to zero over any other span. A draw
        is the least-squares solution once standard normals are added to both terms (Papandreou and Yuille, 2010).
        """
        stairs, size = self.stairs, self._free.size
        fill = np.where(stairs.inside & ~stairs.covered, -signal, 0.0)
        if not size:
            return fill
        inside, now = stairs.inside[self._rows], np.where(self._last, 1.0, 1 / math.sqrt(1 - given.alpha**2))
        lag = -given.alpha / math.sqrt(1 - given.alpha**2)
        noise = stairs.by_column(1.0, given.noise)[stairs.column[stairs.shallow]] * stairs.excess[stairs.shallow]

        def centred(cells: np.ndarray) -> np.ndarray:
            return cells - self._span_cells @ (self._span_means @ cells) if self._span_means.nnz else cells

        def gather(table: np.ndarray, here: np.ndarray, before: float) -> np.ndarray:
            flat = table.ravel()
            cells = here * flat[self._here]
            cells[self._later] += before * flat[self._before]
            return cells

        def multiply(cells: np.ndarray) -> np.ndarray:
            shocks = np.zeros(inside.size)
            shocks[self._here] = now * cells
            shocks[self._before] += lag * cells[self._later]
            product = gather(weigh(whiten(shocks.reshape(inside.shape), whitener, inside), whitener), now, lag)
            return centred(product + self._shallow_cells @ (self._shallow @ cells / noise) if noise.size else product)

        white = whiten(innovations(signal + fill, given.alpha)[self._rows], whitener, inside)
        target = gather(weigh(rng.standard_normal(inside.shape) * inside - white, whitener), now, lag)
        target += self._shallow_cells @ (rng.standard_normal(noise.size) / np.sqrt(noise))
        diagonal = gather(precisions(stairs, whitener)[self._rows], now**2, lag**2)
        diagonal += self._shallow_squares @ (1 / noise)
        # In these units every record counts alike towards the tolerance. A span's cells share one, so it stays centred.
        unit = 1 / np.sqrt(diagonal - centred(diagonal) + np.where(self._in_span, 0.0, diagonal))
        system = LinearOperator((size, size), lambda cells: unit * multiply(unit * cells), dtype=float)
        solution, unfinished = cg(system, unit * centred(target), rtol=TOLERANCE, maxiter=10_000)
        if unfinished:
            raise FloatingPointError("conjugate gradients did not converge on the records' gaps")
        fill.ravel()[self._free] += centred(unit * solution)
        return fill
