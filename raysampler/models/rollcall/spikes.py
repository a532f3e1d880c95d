"""Switches of alpha or beta between spike and slab, with the utilities integrated out.

Given the utilities, a party-line roll call can join the spike only if its alpha is all but zero already.
"""

import math

import numpy as np
from scipy.special import logit

from raysampler.contract.model import Sweep
from raysampler.models.rollcall.sides import Side

_WIDENING = 1.3  # the information is blurred, and overstates a lopsided row's


def switch_effects(side: Side, information: np.ndarray, sweep: Sweep) -> None:
    """Propose that each row of an opened side changes between a spike v and a slab v + e u, where e is its effect.

    The direction u = (-H_ff^-1 H_fe, 1) lets the features f make up for the effect, under the row's precision H. The
    proposal of e is q = N(u'g / P, 1.3^2 / P), with P = u'H u and g the gradient at v. The map is a shear, so a move to
    the slab has the ratio (1 - pi) / pi * N(e; 0, 1 / lambda) / q(e) * density(v + e u) / density(v), and one back has
    its reciprocal. Of two rows that the prior ties, only one moves.
    """
    assert side.effect and side.prior.band
    rng, state, size, band = sweep.rng(f"{side.effect} switches"), side.state, side.size, side.prior.band
    effect, blocks = state[side.effect], side.blocks(information)
    np.einsum("rww->rw", blocks)[:, :size] += band.diagonal
    direction = np.ones_like(side.values)
    direction[:, :size] = -np.linalg.solve(blocks[:, :size, :size], blocks[:, :size, size:])[..., 0]
    precision = np.einsum("rw,rw->r", blocks[:, size], direction)
    on, sd, moving = effect != 0, _WIDENING / np.sqrt(precision), band.untied(int(rng.integers(2)))

    def evaluate(amount: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, gradient = side.density(sweep, amount[:, None] * direction, True)
        return terms, np.einsum("rw,rw->r", gradient, direction) / precision

    before, mean_here = evaluate(np.zeros(len(on)))
    slab = np.where(on, effect, mean_here + sd * rng.standard_normal(len(on)))
    amount = moving * np.where(on, -slab, slab)
    after, mean_there = evaluate(amount)
    log_odds = log_slab_odds(state[f"pi_{side.effect}"], state[f"lambda_{side.effect}"])
    log_odds = log_odds + np.log(sd) + ((slab - np.where(on, mean_there, mean_here)) / sd) ** 2 / 2
    accepted = moving & (after - before + np.where(on, -log_odds, log_odds) > -rng.exponential(size=len(on)))
    sweep.tally(accepted.sum(), moving.sum())
    side.apply((accepted * amount)[:, None] * direction)


def log_slab_odds(pi: np.ndarray, precision: np.ndarray) -> float:
    """The part of the prior's ratio that a side's density leaves out."""
    return float(math.log(precision) / 2 - logit(pi))
