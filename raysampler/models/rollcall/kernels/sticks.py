"""Kernels for the kernel stick-breaking process of one feature.

A member in year t at place s stops at atom h, if it gets there, with chance
V = U[h] W[h] exp(-(t - t[h])^2 / 2 phi^2) exp(-d(s, s[h])^2 / 2 phi[h]^2). V is tabulated as a part for each year
times a part for each distinct place.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from raysampler.moves.metropolis import accept
from raysampler.numerics.jit import inline, kernel, lean
from raysampler.numerics.simd import exp_minus
from raysampler.numerics.streams import Stream, exponential, normal, stream, uniform

_START, _U, _W, _YEAR, _PLACE, _BANDWIDTH = range(6)  # what a stick's Metropolis steps propose, in order


class Library(NamedTuple):
    """The years, places and bandwidths that a stick may have."""

    year: np.ndarray  # (member)
    place: np.ndarray  # (member)
    year_distance2: np.ndarray  # (year, year): squared
    place_distance2: np.ndarray  # (place, place): squared
    year_rates: np.ndarray  # (bandwidth): 1 / (2 phi^2)
    place_rates: np.ndarray  # the same for phi[h]


class Sticks(NamedTuple):
    """The state's arrays of these names, by (feature, stick) unless said. Centres and bands index the library."""

    depth_u: np.ndarray  # -log(1 - U), which keeps its precision near U = 1, and is Exponential(gamma_u)
    depth_w: np.ndarray  # the same for W
    year_centre: np.ndarray
    place_centre: np.ndarray
    year_band: np.ndarray  # (feature)
    place_band: np.ndarray
    allocation: np.ndarray  # (feature, member): its atom


class Process(NamedTuple):
    library: Library
    sticks: Sticks
    gammas: tuple[float, float]  # gamma_u and gamma_w
    tallies: np.ndarray  # (feature, 2): counts the accepted and the proposed


class Chances(NamedTuple):
    """One feature's V[h, i] = heights[h] by_year[h, year[i]] by_place[h, place[i]]."""

    heights: np.ndarray
    by_year: np.ndarray
    by_place: np.ndarray
    year: np.ndarray
    place: np.ndarray
    cumulative: np.ndarray  # (atom): scratch


class Arrivals(NamedTuple):
    """The members that reach one stick. The first `stopped` of them stop there, and the others pass."""

    year: np.ndarray
    place: np.ndarray
    stopped: int


@lean
def _fill(distance2: np.ndarray, rate: float32, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = exp_minus(rate * distance2[i])


@inline
def _height(depth_u: float, depth_w: float) -> float:
    return math.expm1(-depth_u) * math.expm1(-depth_w)


@kernel
def tabulate(library: Library, sticks: Sticks, k: int) -> Chances:
    count = sticks.depth_u.shape[1]
    heights = np.empty(count)
    by_year = np.empty((count, len(library.year_distance2)), float32)
    by_place = np.empty((count, len(library.place_distance2)), float32)
    for h in range(count):
        heights[h] = _height(sticks.depth_u[k, h], sticks.depth_w[k, h])
        _fill(library.year_distance2[sticks.year_centre[k, h]], library.year_rates[sticks.year_band[k]], by_year[h])
        rate = library.place_rates[sticks.place_band[k, h]]
        _fill(library.place_distance2[sticks.place_centre[k, h]], rate, by_place[h])
    return Chances(heights, by_year, by_place, library.year, library.place, np.empty(count + 1))


@kernel
def allocate_from_prior(key: int, features: np.ndarray, library: Library, sticks: Sticks) -> None:
    """Every member's atom in these features, with no likelihood."""
    for k in features:
        rng = stream(key, k)
        heights, by_year, by_place, year, place, _ = tabulate(library, sticks, k)
        for i in range(len(year)):
            level, left, h = uniform(rng), 1.0, 0
            while h < len(heights):
                left *= 1 - heights[h] * by_year[h, year[i]] * by_place[h, place[i]]
                if left < level:
                    break
                h += 1
            sticks.allocation[k, i] = h


@inline
def choose_atom(
    rng: Stream, v: Chances, i: int, atoms: np.ndarray, current: int, gradient: float, precision: float, floor: float
) -> int:
    """Member i's atom h, with P(h) proportional to V[h] prod_l<h (1 - V[l]) exp(gradient d - precision d^2 / 2),
    where d = atoms[h] - atoms[current], among the atoms above `floor`.

    A slice under the likelihood leaves an interval of atoms, among which the prior chooses: no exponentials.
    """
    year, place, cumulative = v.year[i], v.place[i], v.cumulative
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
        chance = v.heights[h] * v.by_year[h, year] * v.by_place[h, place] if h < len(v.heights) else 1.0
        total += left * chance * ((low < atoms[h]) & (atoms[h] < high))
        cumulative[h] = total
        left *= 1 - chance
    level = uniform(rng) * total
    for h in range(last + 1):
        if cumulative[h] > level:
            return h
    return current


@lean
def _log_likelihood(arrivals: Arrivals, height: float, by_year: np.ndarray, by_place: np.ndarray) -> float:
    """Of one stick: the sum of log V over the members that stop, and of log(1 - V) over those that pass."""
    (year, place, stopped), total, product = arrivals, 0.0, 1.0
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
def _draw_stick(rng: Stream, process: Process, k: int, h: int, arrivals: Arrivals, scratch: tuple) -> float:
    """Metropolis steps for stick h of feature k, under `_log_likelihood`, whose last value it returns.

    The depths take random walks in their logs, the centres fresh draws, and the bandwidth a step up or down.
    Row 0 of each `scratch` array holds the current kernel, in time and in space, and row 1 a proposed one.
    """
    (library, sticks, gammas, tallies), (_, place, stopped), (by_year, by_place) = process, arrivals, scratch
    depth = (sticks.depth_u[k, h], sticks.depth_w[k, h])
    time, site, band = sticks.year_centre[k, h], sticks.place_centre[k, h], sticks.place_band[k, h]
    year_rate, places, current = library.year_rates[sticks.year_band[k]], len(library.place_distance2), -math.inf
    for move in range(_BANDWIDTH + 1):  # _START proposes the current values, which fills the scratch
        new_depth, new_time, new_site, new_band, log_ratio = depth, time, site, band, 0.0
        if move in (_U, _W):
            old = depth[move - _U]
            if old == math.inf:
                continue
            log_ratio = 2.5 * normal(rng) * (1.0 + stopped) ** (-0.5 * uniform(rng))
            new = old * math.exp(log_ratio)
            log_ratio -= gammas[move - _U] * (new - old)
            new_depth = (new, depth[1]) if move == _U else (depth[0], new)
        elif move == _YEAR:
            new_time = _below(rng, len(library.year_distance2))
            if new_time == time:
                continue
        elif move == _PLACE:  # half of the time, the place of a member that stops here
            new_site = place[_below(rng, stopped)] if stopped and uniform(rng) < 0.5 else _below(rng, places)
            forward = backward = stopped / places if stopped else 1.0
            for i in range(stopped):
                forward += place[i] == new_site
                backward += place[i] == site
            log_ratio = math.log(backward / forward)
        elif move == _BANDWIDTH:
            new_band = band + 2 * _below(rng, 2) - 1
            if not 0 <= new_band < len(library.place_rates):
                continue
        moves_time, moves_place = int(move in (_START, _YEAR)), int(move == _START or move >= _PLACE)
        if moves_time:
            _fill(library.year_distance2[new_time], year_rate, by_year[1])
        if moves_place:
            _fill(library.place_distance2[new_site], library.place_rates[new_band], by_place[1])
        height = _height(new_depth[0], new_depth[1])
        proposed = _log_likelihood(arrivals, height, by_year[moves_time], by_place[moves_place])
        tallies[k, 1] += move != _START
        if move == _START or accept(rng, proposed - current + log_ratio):
            depth, time, site, band, current = new_depth, new_time, new_site, new_band, proposed
            tallies[k, 0] += move != _START
            for i in range(moves_time * by_year.shape[1]):
                by_year[0, i] = by_year[1, i]
            for i in range(moves_place * by_place.shape[1]):
                by_place[0, i] = by_place[1, i]
    sticks.depth_u[k, h], sticks.depth_w[k, h] = depth
    sticks.year_centre[k, h], sticks.place_centre[k, h], sticks.place_band[k, h] = time, site, band
    return current


@kernel
def draw_sticks(first: int, stop: int, key: int, live: np.ndarray, process: Process) -> None:
    """Each live feature's sticks given its allocations, then a Metropolis step for their shared bandwidth in time."""
    library, sticks, _, tallies = process
    members, count = len(library.year), sticks.depth_u.shape[1]
    year, place = np.empty(members, np.uint32), np.empty(members, np.uint32)
    by_year = np.empty((2, len(library.year_distance2)), float32)
    by_place = np.empty((2, len(library.place_distance2)), float32)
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
            arrivals = Arrivals(year[start[h] :], place[start[h] :], start[h + 1] - start[h])
            current = _draw_stick(rng, process, k, h, arrivals, (by_year, by_place))
            if in_range:
                _fill(library.year_distance2[sticks.year_centre[k, h]], library.year_rates[band], by_year[1])
                height = _height(sticks.depth_u[k, h], sticks.depth_w[k, h])
                log_ratio += _log_likelihood(arrivals, height, by_year[1], by_place[0]) - current
        tallies[k, 1] += in_range
        if in_range and accept(rng, log_ratio):
            sticks.year_band[k] = band
            tallies[k, 0] += 1
