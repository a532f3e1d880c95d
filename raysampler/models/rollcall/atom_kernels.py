"""Kernels for the atoms and allocations of the two stick-breaking priors. centre = c'mu + the member's atom."""

import math

import numpy as np

from raysampler.models.rollcall.evidence import Evidence
from raysampler.models.rollcall.gaussian import draw_backward, factorise, follow_change, solve_forward
from raysampler.models.rollcall.lag_kernels import Lags, lag_conditional
from raysampler.models.rollcall.stick_kernels import Library, Sticks, choose_atom, tabulate
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.streams import Stream, stream


@lean
def _allocate(
    rng: Stream,
    at: int,
    noisy: bool,
    seen: Evidence,
    lags: Lags,
    library: Library,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    positive: np.ndarray,
    atoms: np.ndarray,
    allocation: np.ndarray,
    centre: np.ndarray,
    y: np.ndarray,
    totals: np.ndarray,
) -> None:
    k = seen.live[at]
    for i in range(len(y)):
        old, floor, gram = allocation[i], -math.inf, seen.gram[seen.group[i]]
        if noisy:
            gradient, precision = lag_conditional(lags, y, centre, i, k)
            gradient = -gradient
        else:
            gradient, precision = seen.score[i, at], gram[at, at]
            if positive[i] == k:
                floor = atoms[old] - y[i, k]
        new = choose_atom(
            rng, tables, library.year[i], library.place[i], atoms, old, gradient, precision, floor, totals
        )
        if new != old:
            allocation[i] = new
            centre[i, k] += atoms[new] - atoms[old]
            if not noisy:
                y[i, k] = centre[i, k]
                follow_change(gram, seen.score[i], at, atoms[new] - atoms[old])


@lean
def _add_equations(
    at: int,
    noisy: bool,
    seen: Evidence,
    lags: Lags,
    covariates: np.ndarray,
    allocation: np.ndarray,
    y: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add each member's equation in (mu, atoms). Under the autoregression it holds the predecessor's atom too."""
    k, size = seen.live[at], covariates.shape[1]
    for i in range(len(y)):
        parent = lags.parent[i]
        ar, parent = (0.0, i) if parent < 0 else (lags.ar[k], parent)
        if noisy:
            weight = lags.first_precision if parent == i else lags.step_precision
            pull = weight * (y[i, k] - ar * y[parent, k])
        else:
            weight = seen.gram[seen.group[i], at, at]
            pull = weight * y[i, k] + seen.score[i, at]
        for c in range(size):
            columns[c], values[c] = c, covariates[i, c] - ar * covariates[parent, c]
        columns[size], values[size] = size + allocation[i], 1.0
        columns[size + 1], values[size + 1] = size + allocation[parent], -ar
        for a in range(size + 2):
            if values[a] != 0:
                linear[columns[a]] += pull * values[a]
                for b in range(size + 2):
                    precision[columns[a], columns[b]] += weight * values[a] * values[b]


@kernel
def draw_mixtures(
    first: int,
    stop: int,
    key: int,
    noisy: bool,
    seen: Evidence,
    lags: Lags,
    library: Library,
    sticks: Sticks,
    positive: np.ndarray,
    covariates: np.ndarray,
    prior_precision: np.ndarray,
    coefficients: np.ndarray,
    centre: np.ndarray,
    y: np.ndarray,
) -> None:
    """For each live feature: the allocations, then its column of `coefficients`, which is mu and then the atoms.

    If `noisy`, y is fixed and scatters about the centre as `lags` says, and features are independent. Otherwise y
    is the centre and moves with it, against the votes' evidence, so the features must be taken in turn.
    """
    size, total = covariates.shape[1], len(coefficients)
    atoms, totals, means = np.empty(total - size), np.empty(total - size), np.empty(len(y))
    columns, values = np.empty(size + 2, np.int64), np.empty(size + 2)
    for at in range(first, stop):
        k = seen.live[at]
        rng, allocation, tables = stream(key, k), sticks.allocation[k], tabulate(library, sticks, k)
        for h in range(len(atoms)):
            atoms[h] = coefficients[size + h, k]
        _allocate(rng, at, noisy, seen, lags, library, tables, positive, atoms, allocation, centre, y, totals)
        precision, drawn = np.zeros((total, total)), np.zeros(total)
        for a in range(total):
            precision[a, a] = prior_precision[a]
        _add_equations(at, noisy, seen, lags, covariates, allocation, y, precision, drawn, columns, values)
        factorise(precision, total)
        solve_forward(precision, drawn)
        draw_backward(rng, precision, drawn, 1.0)
        allowed = True
        for i in range(len(y)):
            means[i] = drawn[size + allocation[i]]
            for c in range(size):
                means[i] += covariates[i, c] * drawn[c]
            allowed &= noisy or positive[i] != k or means[i] > 0
        if allowed:
            for a in range(total):
                coefficients[a, k] = drawn[a]
            for i in range(len(y)):
                centre[i, k] = means[i]
                if not noisy:
                    follow_change(seen.gram[seen.group[i]], seen.score[i], at, means[i] - y[i, k])
                    y[i, k] = means[i]
