"""The allocations and atoms of the two stick-breaking priors. A member's centre is c'mu + its atom."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.rollcall.kernels.arrays import Evidence, Members, follow_change
from raysampler.models.rollcall.kernels.lags import Lags, lag_conditional
from raysampler.models.rollcall.kernels.sticks import Chances, Library, Sticks, choose_atom, tabulate
from raysampler.moves.gaussian import draw_normal
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.streams import Stream, stream


class Mixture(NamedTuple):
    lagged: bool  # whether y scatters about the centres as `Lags` says (mksbp), or is the centres (ksbp)
    covariates: np.ndarray  # (member, covariate)
    coefficients: np.ndarray  # (covariate + atom, feature): mu, then the atoms
    prior_precision: np.ndarray  # (covariate + atom)
    evidence: Evidence
    lags: Lags
    members: Members


@lean
def _allocate(rng: Stream, slot: int, mixture: Mixture, v: Chances, atoms: np.ndarray, allocation: np.ndarray) -> None:
    """Each member's atom in one feature, under the autoregression's likelihood or else the votes'."""
    lagged, _, _, _, evidence, lags, members = mixture
    k, y = evidence.live[slot], members.y
    for i in range(len(y)):
        old, floor = allocation[i], -math.inf
        if lagged:
            gradient, precision = lag_conditional(lags, y, i, k)
            gradient = -gradient
        else:
            gradient, precision = evidence.score[i, slot], evidence.gram[evidence.group[i], slot, slot]
            if members.positive[i] == k:
                floor = atoms[old] - y[i, k]
        new = choose_atom(rng, v, i, atoms, old, gradient, precision, floor)
        if new != old:
            allocation[i] = new
            lags.centre[i, k] += atoms[new] - atoms[old]
            if not lagged:
                y[i, k] = lags.centre[i, k]
                follow_change(evidence, i, slot, atoms[new] - atoms[old])


@lean
def _add_equations(slot: int, mixture: Mixture, allocation: np.ndarray, system: tuple, row: tuple) -> None:
    """Add (D'W D, D'W r) to the `system`. `row` is scratch for the columns and values of one sparse row of D."""
    lagged, covariates, _, _, evidence, lags, members = mixture
    (precision, linear), (columns, values), y = system, row, members.y
    k, size = evidence.live[slot], covariates.shape[1]
    for i in range(len(y)):
        parent = lags.parent[i]
        ar, parent = (0.0, i) if parent < 0 else (lags.ar[k], parent)
        if lagged:
            weight = lags.first_precision if parent == i else lags.step_precision
            weighted = weight * (y[i, k] - ar * y[parent, k])
        else:
            weight = evidence.gram[evidence.group[i], slot, slot]
            weighted = weight * y[i, k] + evidence.score[i, slot]
        for c in range(size):
            columns[c], values[c] = c, covariates[i, c] - ar * covariates[parent, c]
        columns[size], values[size] = size + allocation[i], 1.0
        columns[size + 1], values[size + 1] = size + allocation[parent], -ar
        for a in range(size + 2):
            if values[a] != 0:
                linear[columns[a]] += weighted * values[a]
                for b in range(size + 2):
                    precision[columns[a], columns[b]] += weight * values[a] * values[b]


@kernel
def draw_mixtures(first: int, stop: int, key: int, library: Library, sticks: Sticks, mixture: Mixture) -> None:
    """For each live feature: the allocations, then (mu, atoms) | rest ~ N(P^-1 D'W r, P^-1), P = prior + D'W D.

    With u[i] = (c[i], the indicator of i's atom) and p its parent, member i's equation is
        lagged:     D[i] = u[i] - ar u[p],  r[i] = y[i] - ar y[p],          W[i] = the autoregression's precision
        otherwise:  D[i] = u[i],            r[i] = y[i] + score[i] / W[i],  W[i] = gram[i]
    In the second case y moves and the scores with it, so the features must be taken in turn, on one thread.
    """
    lagged, covariates, coefficients, prior_precision, evidence, lags, (y, positive, refused) = mixture
    size, total, centre = covariates.shape[1], len(coefficients), lags.centre
    atoms, means = np.empty(total - size), np.empty(len(y))
    row = np.empty(size + 2, np.int64), np.empty(size + 2)
    for slot in range(first, stop):
        k = evidence.live[slot]
        rng, allocation = stream(key, k), sticks.allocation[k]
        for h in range(len(atoms)):
            atoms[h] = coefficients[size + h, k]
        _allocate(rng, slot, mixture, tabulate(library, sticks, k), atoms, allocation)
        precision, drawn = np.zeros((total, total)), np.zeros(total)
        for a in range(total):
            precision[a, a] = prior_precision[a]
        _add_equations(slot, mixture, allocation, (precision, drawn), row)
        draw_normal(rng, total, precision, drawn, 0.0)
        allowed = True
        for i in range(len(y)):
            means[i] = drawn[size + allocation[i]]
            for c in range(size):
                means[i] += covariates[i, c] * drawn[c]
            allowed &= lagged or positive[i] != k or means[i] > 0
        refused[slot] = not allowed
        if allowed:
            for a in range(total):
                coefficients[a, k] = drawn[a]
            for i in range(len(y)):
                centre[i, k] = means[i]
                if not lagged:
                    follow_change(evidence, i, slot, means[i] - y[i, k])
                    y[i, k] = means[i]
