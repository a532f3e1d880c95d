"""The spike-and-slab effects: alpha of a roll call and beta of a member."""

import math
from typing import NamedTuple

import numpy as np

from raysampler.models.rollcall.kernels.arrays import Evidence, follow_change
from raysampler.moves.relaxation import MOST_REFLECTION, relaxed_step
from raysampler.numerics.jit import kernel, lean
from raysampler.numerics.streams import Stream, normal, stream, uniform


class SpikeSlab(NamedTuple):
    odds: float  # that an effect is 0: pi / (1 - pi)
    precision: float  # of one that is not: lambda


@lean
def draw_effect(rng: Stream, old: float, linear: float, precision: float, prior: SpikeSlab) -> float:
    """An effect e with likelihood exp(linear e - precision e^2 / 2). With P = precision + lambda, it is 0 with odds
    pi / (1 - pi) sqrt(P / lambda) exp(-linear^2 / 2P), and otherwise N(linear / P, 1 / P), over-relaxed."""
    total = precision + prior.precision
    odds = prior.odds * math.sqrt(total / prior.precision) * math.exp(-0.5 * linear * linear / total)
    if uniform(rng) * (1 + odds) > 1:
        return 0.0
    if old == 0:
        return linear / total + normal(rng) / math.sqrt(total)
    return old + relaxed_step(rng, linear - total * old, total, MOST_REFLECTION)


@kernel
def draw_member_effects(
    first: int, stop: int, key: int, blocks: np.ndarray, evidence: Evidence, prior: SpikeSlab, beta: np.ndarray
) -> None:
    """beta[i] | rest by `draw_effect`, with precision = gram[A, A] and linear = score[A] + precision beta[i]."""
    live, group, gram, score = evidence
    slot = len(live)
    for block in range(first, stop):
        rng = stream(key, block)
        for i in range(blocks[block, 0], blocks[block, 1]):
            precision = gram[group[i], slot, slot]
            new = draw_effect(rng, beta[i], score[i, slot] + precision * beta[i], precision, prior)
            if new != beta[i]:
                follow_change(evidence, i, slot, new - beta[i])
                beta[i] = new
