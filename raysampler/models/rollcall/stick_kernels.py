"""Kernels for the kernel stick-breaking process of one feature.

A member in year t at place s stops at atom h, if it gets there, with chance
V = U[h] W[h] exp(-(t - t[h])^2 / 2 phi^2) exp(-d(s, s[h])^2 / 2 phi[h]^2). V is tabulated as a part for each year
times a part for each distinct place.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.lanes import decay
from raysampler.numerics.streams import Stream, exponential, normal, stream, uniform


class Library(NamedTuple):
    """Each member's year and place; their squared distances; and 1 / (2 bandwidth^2) for each bandwidth."""

    year: np.ndarray
    place: np.ndarray
    year_gaps: np.ndarray
    place_gaps: np.ndarray
    year_rates: np.ndarray
    place_rates: np.ndarray


class Sticks(NamedTuple):
    """By feature and stick: -log(1 - U) and -log(1 - W), which keep their precision near 1, and library positions.

    `year_band` has one entry a feature, and `allocation` is (feature, member).
    """

    depth_u: np.ndarray
    depth_w: np.ndarray
    year_centre: np.ndarray
    place_centre: np.ndarray
    year_band: np.ndarray
    place_band: np.ndarray
    allocation: np.ndarray


@lean
def _fill(gaps: np.ndarray, rate: float32, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = decay(rate * gaps[i])


@inline
def _height(depth_u: float, depth_w: float) -> float:
    return math.expm1(-depth_u) * math.expm1(-depth_w)


@kernel
def tabulate(library: Library, sticks: Sticks, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Feature k's U W (stick), time kernel (stick, year) and space kernel (stick, place)."""
    count = sticks.depth_u.shape[1]
    heights = np.empty(count)
    by_year = np.empty((count, len(library.year_gaps)), float32)
    by_place = np.empty((count, len(library.place_gaps)), float32)
    for h in range(count):
        heights[h] = _height(sticks.depth_u[k, h], sticks.depth_w[k, h])
        _fill(library.year_gaps[sticks.year_centre[k, h]], library.year_rates[sticks.year_band[k]], by_year[h])
        _fill(library.place_gaps[sticks.place_centre[k, h]], library.place_rates[sticks.place_band[k, h]], by_place[h])
    return heights, by_year, by_place


@kernel
def allocate_from_prior(key: int, features: np.ndarray, library: Library, sticks: Sticks) -> None:
    """Every member's atom in these features, with no likelihood."""
    for k in features:
        rng = stream(key, k)
        heights, by_year, by_place = tabulate(library, sticks, k)
        for i in range(len(library.year)):
            level, left, h = uniform(rng), 1.0, 0
            while h < len(heights):
                left *= 1 - heights[h] * by_year[h, library.year[i]] * by_place[h, library.place[i]]
                if left < level:
                    break
                h += 1
            sticks.allocation[k, i] = h


@inline
def choose_atom(
    rng: Stream,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    year: int,
    place: int,
    atoms: np.ndarray,
    current: int,
    gradient: float,
    precision: float,
    floor: float,
    totals: np.ndarray,
) -> int:
    """One member's atom, given a Gaussian likelihood with this gradient at the current one. It must exceed `floor`.

    A slice under the likelihood leaves an interval of atoms, among which the prior chooses: no exponentials.
    """
    heights, by_year, by_place = tables
    low, high = floor, math.inf
    if precision > 0:
        offset = gradient / precision
        radius = math.sqrt(offset * offset + 2 * exponential(rng) / precision)
        low, high = max(atoms[current] + offset - radius, floor), atoms[current] + offset + radius
    last = len(atoms) - 1
    while last > current and not low < atoms[last] < high:
        last -= 1
    left, total = 1.0, 0.0
    for h in range(last + 1):
        chance = heights[h] * by_year[h, year] * by_place[h, place] if h < len(heights) else 1.0
        total += left * chance * ((low < atoms[h]) & (atoms[h] < high))
        totals[h] = total
        left *= 1 - chance
    level = uniform(rng) * total
    for h in range(last + 1):
        if totals[h] > level:
            return h
    return current


@lean
def _log_likelihood(
    year: np.ndarray, place: np.ndarray, stopped: int, height: float, by_year: np.ndarray, by_place: np.ndarray
) -> float:
    """Of one stick, for the members that reach it. The first `stopped` of them stop there and the others pass."""
    total, product = 0.0, 1.0
    for i in range(len(year)):
        chance = height * by_year[year[i]] * by_place[place[i]]
        product *= chance if i < stopped else 1 - chance
        if product < 1e-150:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@inline
def _below(rng: Stream, count: int) -> int:
    return int(uniform(rng) * count)


@lean
def _draw_stick(
    rng: Stream,
    library: Library,
    sticks: Sticks,
    k: int,
    h: int,
    gammas: tuple[float, float],
    year: np.ndarray,
    place: np.ndarray,
    stopped: int,
    by_year: np.ndarray,
    by_place: np.ndarray,
) -> float:
    """Metropolis steps for one stick's U, W, centres and bandwidth in turn. Returns its log likelihood.

    Row 0 of `by_year` and `by_place` is scratch for the current kernel, and row 1 for a proposed one.
    """
    depth = (sticks.depth_u[k, h], sticks.depth_w[k, h])
    time, site, band = sticks.year_centre[k, h], sticks.place_centre[k, h], sticks.place_band[k, h]
    year_rate, places, current = library.year_rates[sticks.year_band[k]], len(library.place_gaps), -math.inf
    for move in range(6):  # move 0 proposes the current values, which fills the scratch
        new_depth, new_time, new_site, new_band, log_ratio = depth, time, site, band, 0.0
        if move == 1 or move == 2:
            old = depth[move - 1]
            if old == math.inf:
                continue
            log_ratio = 2.5 * normal(rng) * (1.0 + stopped) ** (-0.5 * uniform(rng))
            new = old * math.exp(log_ratio)
            log_ratio -= gammas[move - 1] * (new - old)
            new_depth = (new, depth[1]) if move == 1 else (depth[0], new)
        elif move == 3:
            new_time = _below(rng, len(library.year_gaps))
            if new_time == time:
                continue
        elif move == 4:  # half of the time, the place of a member that stops here
            new_site = place[_below(rng, stopped)] if stopped and uniform(rng) < 0.5 else _below(rng, places)
            forward = backward = stopped / places if stopped else 1.0
            for i in range(stopped):
                forward += place[i] == new_site
                backward += place[i] == site
            log_ratio = math.log(backward / forward)
        elif move == 5:
            new_band = band + 2 * _below(rng, 2) - 1
            if not 0 <= new_band < len(library.place_rates):
                continue
        moves_time, moves_place = int(move == 0 or move == 3), int(move == 0 or move > 3)
        if moves_time:
            _fill(library.year_gaps[new_time], year_rate, by_year[1])
        if moves_place:
            _fill(library.place_gaps[new_site], library.place_rates[new_band], by_place[1])
        height = _height(new_depth[0], new_depth[1])
        proposed = _log_likelihood(year, place, stopped, height, by_year[moves_time], by_place[moves_place])
        if move == 0 or proposed - current + log_ratio > -exponential(rng):
            depth, time, site, band, current = new_depth, new_time, new_site, new_band, proposed
            for i in range(moves_time * by_year.shape[1]):
                by_year[0, i] = by_year[1, i]
            for i in range(moves_place * by_place.shape[1]):
                by_place[0, i] = by_place[1, i]
    sticks.depth_u[k, h], sticks.depth_w[k, h] = depth
    sticks.year_centre[k, h], sticks.place_centre[k, h], sticks.place_band[k, h] = time, site, band
    return current


@kernel
def draw_sticks(
    first: int, stop: int, key: int, live: np.ndarray, library: Library, sticks: Sticks, gammas: tuple[float, float]
) -> None:
    """Update each live feature's sticks and its bandwidth in time, given its allocations."""
    members, count = len(library.year), sticks.depth_u.shape[1]
    year, place = np.empty(members, np.uint32), np.empty(members, np.uint32)
    by_year, by_place = np.empty((2, len(library.year_gaps)), float32), np.empty((2, len(library.place_gaps)), float32)
    for k in live[first:stop]:
        rng, start = stream(key, k), np.zeros(count + 3, np.int64)
        for i in range(members):  # sort by atom, so that the members that reach stick h are those from start[h] on
            start[sticks.allocation[k, i] + 2] += 1
        for h in range(count + 2):
            start[h + 1] += start[h]
        for i in range(members):
            after = sticks.allocation[k, i] + 1
            year[start[after]], place[start[after]] = library.year[i], library.place[i]
            start[after] += 1
        band = sticks.year_band[k] + 2 * _below(rng, 2) - 1
        in_range, log_ratio = 0 <= band < len(library.year_rates), 0.0
        for h in range(count):
            years, places, stopped = year[start[h] :], place[start[h] :], start[h + 1] - start[h]
            current = _draw_stick(rng, library, sticks, k, h, gammas, years, places, stopped, by_year, by_place)
            if in_range:
                _fill(library.year_gaps[sticks.year_centre[k, h]], library.year_rates[band], by_year[1])
                height = _height(sticks.depth_u[k, h], sticks.depth_w[k, h])
                log_ratio += _log_likelihood(years, places, stopped, height, by_year[1], by_place[0]) - current
        if in_range and log_ratio > -exponential(rng):
            sticks.year_band[k] = band
