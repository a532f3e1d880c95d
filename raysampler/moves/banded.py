"""A Gaussian precision made of small blocks, each of which may be tied to the one before it."""

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs


class BlockBand:
    """The Cholesky factor L of a precision over (row, W) arrays, at a cost of W^3 a row.

    `blocks` (row, W, W) lie on its diagonal. With rows taken in `order`, `links` (row, W) ties each entry to the same
    entry of the row before.
    """

    def __init__(self, blocks: np.ndarray, links: np.ndarray | None = None, order: np.ndarray | None = None) -> None:
        self.shape = rows, width = blocks.shape[:2]
        self._order = slice(None) if order is None else order
        band, blocks = np.zeros((rows, width, width + (links is not None))), blocks[self._order]
        for column in range(width):
            band[:, column, : width - column] = blocks[:, column:, column]
        if links is not None:
            band[:-1, :, width] = links[self._order][1:]
        self._factor, failed = dpbtrf(band.reshape(rows * width, -1).T, lower=1, overwrite_ab=1)
        if failed:
            raise FloatingPointError("a precision matrix is not positive definite")

    @property
    def factor(self) -> np.ndarray:
        """(entry, band): L[e + d, e] at [e, d], over the entries of the rows in their order."""
        return self._factor.T

    def whiten(self, gradient: np.ndarray) -> np.ndarray:
        """L^-1 gradient."""
        return self._solve(gradient, "N")

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """L'^-1 noise, which turns standard normals into a draw with this precision."""
        return self._solve(noise, "T")

    def half_log_determinant(self) -> float:
        return float(np.log(self._factor[0]).sum())

    def _solve(self, values: np.ndarray, transposed: str) -> np.ndarray:
        solved = dtbtrs(self._factor, values[self._order].reshape(-1, 1), uplo="L", trans=transposed)[0]
        result = np.empty(self.shape)
        result[self._order] = solved.reshape(self.shape)
        return result
