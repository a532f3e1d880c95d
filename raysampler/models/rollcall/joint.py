"""A Hamiltonian step for the members and the roll calls together, with the utilities integrated out.

Each side pins the other down far more closely than the votes pin down the two. So steps for one side at a time
random-walk in what many rows share, such as a party's spread or a year's scale. This step glides along those.
"""

import math

import numpy as np
from numpy import float32
from scipy import sparse

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.collapsed import Collapsed, nearest_rotation
from raysampler.models.rollcall.data.design import Votes
from raysampler.models.rollcall.kernels.arrays import Rows
from raysampler.models.rollcall.kernels.leaps import Flight, leap
from raysampler.models.rollcall.sides import Side

STEP = "joint_step"
"""The state's key for the size of a leap, which the warm-up tunes. A chain without it takes no such steps."""

FIRST_STEP = 0.05
_LEAST_STEP, _MOST_STEP = 0.005, 0.5
_ACCEPTANCE = 0.7
_SLACK = 0.8  # the sd of a frame's noise, in sds of what it measures under x's prior


class Joint:
    most_leaps = 40
    most_features = 2
    """Up to here a row fills one group of four columns. Each further group makes a leap dearer."""

    def __init__(self, collapsed: Collapsed) -> None:
        self.collapsed, self.votes = collapsed, collapsed.design.votes
        self.path = 0.3 * math.sqrt(self.votes.depth) * self.votes.many
        """In sds of a row given the other side. The shared directions are wider by about the root of a row's votes.

        It is 0 on few votes, which take no such steps.
        """

    def move(self, state: State, sweep: Sweep) -> None:
        """The target is both sides' priors, times the votes' Phi(margin), times the density of a `_Frame`."""
        collapsed, rng, likelihood = self.collapsed, sweep.rng("joint"), self.collapsed.by_rollcall
        rows, typical = collapsed.rows(state, np.flatnonzero(state["b"])), collapsed.typical(state)
        if not 0 < state["b"].sum() <= self.most_features or typical.members.shape[1] == 2:
            return
        frame, sides = _Frame(self.votes, typical, rows, rng), [collapsed.side(state, rows, by) for by in (True, False)]
        flights = [_flight(side, side.information(typical, frame.turned, sweep), rng) for side in sides]

        def log_density() -> float:
            kinetic = sum(np.square(flight.momentum).sum() for flight in flights) / 2
            return float(likelihood.logs(rows, sweep).sum() + frame.log_density(rows) - kinetic)

        leaps = min(math.ceil(self.path / state[STEP]), self.most_leaps)
        step, rise = float(state[STEP]) * rng.uniform(0.7, 1.2), -log_density()
        for index in range(leaps + 1):
            slopes = likelihood.both_slopes(rows, sweep)
            frame.add_slopes(rows, slopes)
            kick, drift = step / (2 if index in (0, leaps) else 1), step * (index < leaps)
            for flight, own_slopes, own in zip(flights, slopes, rows, strict=True):
                leap(flight, own_slopes.reshape(-1), kick, drift, own.reshape(-1))
        changes = [_change(side, flight) for side, flight in zip(sides, flights, strict=True)]
        rise += log_density() + sum(side.log_prior(change).sum() for side, change in zip(sides, changes, strict=True))
        accepted = rise > -rng.exponential()
        sweep.tally(accepted)
        for side, change in zip(sides, changes, strict=True) if accepted else ():
            side.apply(change)
        if sweep.adapting:
            chance = 0.0 if math.isnan(rise) else math.exp(min(rise, 0.0))
            tuned = state[STEP] * math.exp((chance - _ACCEPTANCE) / math.sqrt(1 + sweep.index / 5))
            state[STEP] = np.array(min(max(tuned, _LEAST_STEP), _MOST_STEP))


class _Frame:
    """The typical fit, turned as each year's features now are.

    A metric must turn with the features, yet may not depend on what moves. So the turn is the rotation nearest to an
    auxiliary variable, A ~ N(T'x, 0.8^2) in each year, where T is the typical x over the root of its length. The step
    holds A fixed, and its density joins the target. One feature cannot turn, and needs none of this.
    """

    def __init__(self, votes: Votes, typical: Rows, rows: Rows, rng: np.random.Generator) -> None:
        self.turned, self.turns = typical, max(typical.members.shape[1], rows.members.shape[1]) > 3
        if not self.turns:
            return
        size, count = typical.members.shape[1] - 2, np.diff(votes.rollcall_start)[votes.rollcall_year]
        entries = typical.rollcalls[:, :-2] / (_SLACK * np.sqrt(count))[:, None]
        columns = size * votes.rollcall_year[:, None] + np.arange(size)
        shape, starts = (votes.rollcalls, size * votes.years), size * np.arange(votes.rollcalls + 1)
        self._spread = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)
        self._measure = self._spread.T
        measured = self._measure @ rows.rollcalls[:, :-2]
        self._auxiliary = measured + rng.standard_normal(measured.shape)
        turns = nearest_rotation(self._auxiliary.reshape(votes.years, size, -1))
        self.turned = Rows(np.empty_like(rows.members), np.empty_like(rows.rollcalls))
        for old, new, bounds in zip(typical, self.turned, (votes.member_start, votes.rollcall_start), strict=True):
            new[:, -2:] = old[:, -2:]
            for turn, first, stop in zip(turns.astype(float32), bounds, bounds[1:], strict=False):
                new[first:stop, :-2] = old[first:stop, :-2] @ turn

    def log_density(self, rows: Rows) -> float:
        return -float(np.square(self._gap(rows)).sum()) / 2 if self.turns else 0.0

    def add_slopes(self, rows: Rows, slopes: Rows) -> None:
        if self.turns:
            slopes.rollcalls[:, :-2] += self._spread @ self._gap(rows)

    def _gap(self, rows: Rows) -> np.ndarray:
        return self._auxiliary - (self._measure @ rows.rollcalls)[:, :-2]


def _flight(side: Side, information: np.ndarray, rng: np.random.Generator) -> Flight:
    assert side.prior.band
    (diagonal, links, order), (count, width) = side.prior.band, side.values.shape
    factor = side.metric(information).factor.copy()
    factor[:, 0] = 1 / factor[:, 0]

    def entries(features: np.ndarray, effect: np.ndarray) -> np.ndarray:
        return np.hstack([features, effect[:, side.size :]])[order].ravel()

    slab, place = side.seen * side.slab, side.own.shape[1] * order[:, None] + side.columns
    prior = entries(side.pull, -slab * side.values), entries(diagonal, slab), entries(links, 0 * slab)
    moving = np.zeros(count * width), rng.standard_normal(count * width), np.empty(count * width)
    return Flight(width, factor, place.ravel(), side.values[order].ravel(), side.seen[order].ravel(), *prior, *moving)


def _change(side: Side, flight: Flight) -> np.ndarray:
    assert side.prior.band
    change = np.empty_like(side.values)
    change[side.prior.band.order] = flight.change.reshape(change.shape)
    return change
