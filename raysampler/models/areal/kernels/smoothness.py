"""A non-centred update of rho_v: v is smoothed or roughened to suit the new value.

Given v, rho_v can hardly move, though the data may say little about either. So this move holds fixed v's residuals
under the incomplete Cholesky factor D - rho W ~ (P - rho L)' P^-1 (P - rho L), where L is W's lower triangle and P is
diagonal. A Metropolis test against the true density makes it exact, however rough that factor is.
"""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.areal.kernels.bundles import (
    Expansion,
    WalkState,
)
from raysampler.models.areal.kernels.fixed import LinkedLayout, RhoPrior
from raysampler.moves.car import Neighbours
from raysampler.moves.metropolis import accept
from raysampler.moves.tuning import tuned_step
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.small import Size, vector
from raysampler.numerics.streams import normal, stream
from raysampler.spatial.car import log_determinant


class RhoProposal(NamedTuple):
    held: np.ndarray  # (T,) the unit vector along which each area's v stays as it is
    step: np.ndarray  # (M,) in the logit of rho's place within its bounds
    tally: np.ndarray  # accepted and proposed


@lean
def _pivots(neighbours: Neighbours, rho: float, proposed: float, inverses: np.ndarray) -> None:
    """1 / P at both values of rho, as `inverses` (J, 2). P makes the factor's product right on the diagonal."""
    for j in range(len(inverses) - 1, -1, -1):
        now = then = 0.0
        for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
            k = neighbours.indices[edge]
            if k > j:
                now, then = now + inverses[k, 0], then + inverses[k, 1]
        inverses[j, 0] = 1 / (neighbours.degree[j] - rho * rho * now)
        inverses[j, 1] = 1 / (neighbours.degree[j] - proposed * proposed * then)


@lean
def carry_innovations(
    neighbours: Neighbours,
    held: np.ndarray,
    rho: float,
    proposed: float,
    inverses: np.ndarray,
    around: np.ndarray,
    v: np.ndarray,
) -> float:
    """Fill v[:, 1] from v[:, 0], both (J, T), keeping each area's component along the unit vector `held` (T,).

    Returns the map's log Jacobian plus the change in the exponent of v's prior. `inverses` (J, 2) and `around` (2, T)
    are scratch.
    """
    steps, total = len(held), 0.0
    _pivots(neighbours, rho, proposed, inverses)
    for j in range(len(v)):
        for t in range(steps):
            around[0, t] = around[1, t] = 0.0
        for edge in range(neighbours.indptr[j], neighbours.indptr[j + 1]):
            k = neighbours.indices[edge]
            if k < j:
                for t in range(steps):
                    around[0, t] += v[k, 0, t]
                    around[1, t] += v[k, 1, t]
        gain, along = math.sqrt(inverses[j, 1] / inverses[j, 0]), 0.0
        for t in range(steps):
            residual = v[j, 0, t] - rho * inverses[j, 0] * around[0, t]
            v[j, 1, t] = gain * residual + proposed * inverses[j, 1] * around[1, t]
            along += held[t] * (v[j, 1, t] - v[j, 0, t])
        half = neighbours.degree[j] / 2
        for t in range(steps):
            old, new = v[j, 0, t], v[j, 1, t] - along * held[t]
            v[j, 1, t] = new
            total += new * (proposed * around[1, t] - half * new) - old * (rho * around[0, t] - half * old)
        total += (steps - 1) * math.log(gain)
    return total


@kernel
def propose_rho_v(
    outcomes: Size,
    key: int,
    m: int,
    layout: LinkedLayout,
    prior: RhoPrior,
    proposal: RhoProposal,
    adapting: bool,
    cells: Expansion,
    state: WalkState,
) -> None:
    """A Metropolis move of rho = rho_v[m] and v = v[:, :, m] (J, T), that keeps the score current. Its target is

        |C(rho)|^(T/2) exp(-sum_t v[t]' C(rho) v[t] / 2) exp(sum_cells s'z - z'G z / 2),   z = the change in A walk.

    rho moves about one `step` up or down. This two-humped proposal (Yang and Rodriguez, 2013) wastes fewer tries on
    tiny steps than a normal one.
    """
    (walk, root_u, rho_v), (precision, score) = state, cells
    (held, step, tally), (bounds, table), region, neighbours = proposal, prior, layout.region, layout.neighbours
    n, (areas, steps, _), rng = len(outcomes), walk.shape, stream(key, 0)
    rho, low, high = rho_v[m], bounds[0], bounds[1]
    tally[1] += 1
    jump = math.copysign(0.95, normal(rng)) + 0.3 * normal(rng)
    odds = (rho - low) / (high - rho) * math.exp(step[m] * jump)
    proposed = low + (high - low) * odds / (1 + odds)
    if not (low < proposed < high and low < rho < high):  # only by rounding
        return

    v = np.empty((areas, 2, steps))
    for j in range(areas):
        for t in range(steps):
            v[j, 0, t] = walk[j, t, m] - (walk[j, t - 1, m] if t else 0.0)
    log_ratio = carry_innovations(neighbours, held, rho, proposed, np.empty((areas, 2)), np.empty((2, steps)), v)
    log_ratio += steps / 2 * (log_determinant(table, proposed) - log_determinant(table, rho))
    log_ratio += math.log((proposed - low) * (high - proposed) / ((rho - low) * (high - rho)))
    for j in range(areas):
        column, change = vector(outcomes), 0.0
        for a in range(n):
            column[a] = root_u[region[j], a, m]
        for t in range(steps):
            change += v[j, 1, t] - v[j, 0, t]
            v[j, 1, t] = change  # from here on, the change in the walk
            for a in range(n):
                slope = score[j, t, a]
                for b in range(n):
                    slope -= precision[j, t, a, b] * column[b] * change / 2
                log_ratio += slope * column[a] * change

    accepted = accept(rng, log_ratio)
    if adapting:
        step[m] = tuned_step(step[m], accepted, 10.0, 0.0, 5.0)
    if accepted:
        tally[0] += 1
        rho_v[m] = proposed
        for j in range(areas):
            for t in range(steps):
                walk[j, t, m] += v[j, 1, t]
                for a in range(n):
                    for b in range(n):
                        score[j, t, a] -= precision[j, t, a, b] * root_u[region[j], b, m] * v[j, 1, t]
