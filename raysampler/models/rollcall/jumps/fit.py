"""A normal approximation of every roll call's conditional, which carries the roll calls from one model to another."""

import copy
import math
from typing import Self

import numpy as np
from numpy import float32

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.collapsed import Collapsed
from raysampler.models.rollcall.kernels.arrays import Rows

_NEWTON_STEPS = 5


class Fit:
    """A roll call's values are its x in the live features but k, its alpha, and, if k has a prior `precision`, x[k].

    They are about N(mode, (U'U)^-1) with U upper triangular, and their place is U (values - mode). So the last entry of
    a place depends on x[k] alone. A fit sees the members and which alphas are zero, but no other value of a roll call.
    """

    def __init__(self, collapsed: Collapsed, state: State, k: int, precision: float | None, sweep: Sweep) -> None:
        self.likelihood, self.sweep, y = collapsed.by_rollcall, sweep, state["y"]
        self.rest, self.new = np.setdiff1d(np.flatnonzero(state["b"]), k), [k] * (precision is not None)
        columns = [y[:, self.rest], np.ones(len(y)), y[:, self.new], state["beta"]]
        self.members = np.ascontiguousarray(np.column_stack(columns), float32)
        self.factors, self.slot = self.members[:, :-1], len(self.rest)
        self.prior = np.array([*[1.0] * self.slot, float(state["lambda_alpha"]), *[precision] * len(self.new)])
        self.free = np.ones((len(state["x"]), len(self.prior)))
        self.free[:, self.slot] = state["alpha"] != 0
        self.mode = np.zeros_like(self.free)
        for _ in range(_NEWTON_STEPS):
            rows = self._rows(self.mode)
            information = self.likelihood.information(rows, self.factors, sweep)
            self.blocks = information * self.free[:, None] * self.free[:, :, None] + np.diag(self.prior)
            gradient = self.free * (self.likelihood.slopes(rows, sweep)[1][:, :-1] - self.prior * self.mode)
            self.mode += _solve(self.blocks, gradient)
        self.upper = np.linalg.cholesky(self.blocks).mT

    def narrowed(self, precision: float) -> Self:
        """The same normal likelihood under a higher prior precision of x[k]."""
        other, extra = copy.copy(self), np.zeros(len(self.prior))
        extra[-1] = precision - self.prior[-1]
        other.prior, other.blocks = self.prior + extra, self.blocks + np.diag(extra)
        other.mode, other.upper = (
            self.mode - _solve(other.blocks, extra * self.mode),
            np.linalg.cholesky(other.blocks).mT,
        )
        return other

    def place(self, state: State) -> np.ndarray:
        values = np.column_stack([state["x"][:, self.rest], state["alpha"], state["x"][:, self.new]])
        return np.einsum("jab,jb->ja", self.upper, values - self.mode)

    def put(self, state: State, place: np.ndarray) -> None:
        values = self._values(place)
        state["x"][:, [*self.rest, *self.new]], state["alpha"][:] = (
            np.delete(values, self.slot, 1),
            values[:, self.slot],
        )

    def log_density(self, place: np.ndarray) -> float:
        """Of the votes and the places together. An alpha on its spike adds the same constant to every fit."""
        values = self._values(place)
        log_lik = self.likelihood.logs(self._rows(values), self.sweep).sum()
        log_prior = (len(values) * np.log(self.prior / (2 * math.pi)).sum() - (values**2 @ self.prior).sum()) / 2
        return float(log_lik + log_prior - np.log(np.einsum("jaa->ja", self.upper)).sum())

    def _values(self, place: np.ndarray) -> np.ndarray:
        return self.free * (self.mode + _solve(self.upper, place))

    def _rows(self, values: np.ndarray) -> Rows:
        return Rows(self.members, np.ascontiguousarray(np.column_stack([values, np.ones(len(values))]), float32))


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
