"""Each year's precision matrix: the inverse of the covariance among the records that the year has."""

import copy
from typing import Self

import numpy as np
from scipy.linalg import blas

from raysampler.models.barcast.calibrated.staircase import Flight
from raysampler.models.barcast.kernels.signs import add_couplings
from raysampler.moves.gaussian import cholesky_factor, invert_factor


class Precisions:
    """With a flight's covariance L L' and W = L^-1, a year with k records has the precision Q = W[:k]' W[:k].

    Tables are (year, record), and results are 0 outside the staircase.
    """

    def __init__(self, flights: list[Flight], covariance: np.ndarray) -> None:
        self._flights, self._records = flights, len(covariance)
        self._whiteners = [
            invert_factor(cholesky_factor(covariance[flight.columns][:, flight.columns])) for flight in flights
        ]

    def among(self, flights: list[Flight]) -> Self:
        """The same for some of the years, from `Flight.among`."""
        chosen = copy.copy(self)
        chosen._flights = flights
        return chosen

    def times(self, table: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Q times each row. With `rng`, a draw from N(0, Q) is added."""
        product = np.zeros(table.shape)
        for (years, columns, inside), whitener in zip(self._flights, self._whiteners, strict=True):
            if inside.size:
                white = blas.dtrmm(1.0, whitener.T, table[years, columns].T, trans_a=1).T
                if rng is not None:
                    white += rng.standard_normal(white.shape)
                white *= inside
                product[years, columns] = blas.dtrmm(1.0, whitener.T, white.T, overwrite_b=1).T
        return product

    def diagonals(self) -> np.ndarray:
        table = np.zeros((self._flights[-1].years.stop, self._records))
        for flight, whitener in zip(self._flights, self._whiteners, strict=True):
            table[flight.years, flight.columns] = _first_sums(whitener**2, flight)
        return table

    def couplings(self, changes: np.ndarray, records: np.ndarray) -> np.ndarray:
        """The sum over the years of (d d') * Q among these records, where `changes` has their d by year."""
        couplings = np.zeros((records.size, records.size))
        for (years, columns, inside), whitener in zip(self._flights, self._whiteners, strict=True):
            placed, widths = np.zeros((len(whitener), self._records)), np.count_nonzero(inside, axis=1)
            placed[:, columns], order = whitener, np.argsort(widths, kind="stable")
            add_couplings(placed.take(records, 1), widths[order], changes[years].take(order, 0), couplings)
        return couplings

    def between(self, vectors: np.ndarray) -> np.ndarray:
        """V Q V' as (year, vector, vector), for V (vector, record)."""
        parts = []
        for flight, whitener in zip(self._flights, self._whiteners, strict=True):
            white = whitener @ vectors[:, flight.columns].T
            parts.append(_first_sums(white[:, :, None] * white[:, None], flight))
        return np.concatenate(parts)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The sum of Q over the years, with these weights."""
        total = np.zeros((self._records, self._records))
        for (years, columns, inside), whitener in zip(self._flights, self._whiteners, strict=True):
            counted = whitener * np.sqrt(weights[years] @ inside)[:, None]
            total[columns if isinstance(columns, slice) else np.ix_(columns, columns)] += counted.T @ counted
        return total

    def half_log_det(self) -> float:
        """Summed over the years."""
        pairs = zip(self._flights, self._whiteners, strict=True)
        return sum(flight.inside.sum(axis=0) @ np.log(np.diag(whitener)) for flight, whitener in pairs)


def _first_sums(terms: np.ndarray, flight: Flight) -> np.ndarray:
    """For each year with k records, the sum of the first k terms."""
    sums = np.zeros((len(terms) + 1, *terms.shape[1:]))
    np.cumsum(terms, axis=0, out=sums[1:])
    return sums[np.count_nonzero(flight.inside, axis=1)]
