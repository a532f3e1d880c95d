"""One sweep of the roll-call model, for any of its priors."""

import math

import numpy as np
from numpy import float32
from scipy.special import expit

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.design import Design
from raysampler.models.rollcall.evidence import Evidence, collect_apart, collect_years, draw_member_effects
from raysampler.models.rollcall.member_prior import MemberPrior, draw_gamma
from raysampler.models.rollcall.probit import draw_block_utilities, log_probabilities
from raysampler.models.rollcall.slides import LINES, find_lines
from raysampler.models.rollcall.tiles import draw_tiles, whiten
from raysampler.numerics.slice import slice_step


class Sampler:
    """The state adds to the prior's: `x`, `alpha`, `beta`, `b`, the buffet's `sticks`, and the effects' pi and lambda.

    It also splits the members into two fixed `bloc`s, which only steer some of the moves.
    Without `factors` (the paper's M1) the one feature is always on and its x is 1.
    """

    structure_period = 5
    """Sweeps between updates of the hyperparameters, which would otherwise wait on the slower latent utilities."""
    switch_period = 25
    """Sweeps between updates of b, which take a pass over the votes of their own."""

    def __init__(self, prior: MemberPrior, factors: bool = True) -> None:
        self.prior, self.factors = prior, factors
        self.design: Design = prior.design
        self.votes = prior.design.votes

    def sweep(self, state: State, sweep: Sweep) -> None:
        seen = self.draw_rollcalls(state, sweep)
        self.draw_beta(state, seen, sweep)
        self.prior.draw_members(state, seen, sweep)
        if sweep.index % self.structure_period == 0:
            self.prior.draw_structure(state, seen, sweep)
            self.draw_effect_priors(state, sweep.rng("effects"))
            if self.factors:
                self.draw_scales(state, seen.live, sweep.rng("scales"))
        if self.factors and sweep.index % self.switch_period == 0:
            self.draw_switches(state, sweep)
            self.draw_buffet(state, sweep.rng("buffet"))

    def draw_prior(self, rng: np.random.Generator) -> State:
        """A state from the prior, without the triangular constraint's signs."""
        priors, features = self.design.priors, self.design.features
        state = self.prior.draw(rng)
        state["sticks"] = rng.beta(priors.buffet_concentration, 1, features)
        state["b"] = (rng.random(features) < np.cumprod(state["sticks"])) | (not self.factors)
        state["bloc"] = np.arange(self.votes.members) % 2
        shape = (self.votes.rollcalls, features)
        state["x"] = rng.standard_normal(shape, float32) if self.factors else np.ones(shape, float32)
        for name, size in (("alpha", self.votes.rollcalls), ("beta", self.votes.members)):
            self._draw_effect_prior(state, name, np.zeros(0), rng)
            slab = rng.standard_normal(size) / np.sqrt(state[f"lambda_{name}"])
            state[name] = np.where(rng.random(size) < state[f"pi_{name}"], 0, slab)
        return state

    def loadings(self, state: State) -> np.ndarray:
        """y as the votes see it: times b, and masked."""
        y = state["y"].astype(float32) * state["b"]
        self.design.mask(y)
        return y

    def _rows(self, state: State, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' (y, beta, 1) and the roll calls' (x, 1, alpha) for these features."""
        members = np.ones((self.votes.members, len(features) + 2), float32)
        rollcalls = np.ones((self.votes.rollcalls, len(features) + 2), float32)
        members[:, -2], rollcalls[:, -1] = state["beta"], state["alpha"]
        if self.factors:
            members[:, :-2] = self.loadings(state).take(features, axis=1)
            rollcalls[:, :-2] = state["x"].take(features, axis=1)
        else:
            members[:, -2] += state["y"][:, 0]
        return members, rollcalls

    def _on(self, state: State) -> np.ndarray:
        return np.flatnonzero(state["b"] & self.factors)

    def _effect_prior(self, state: State, name: str) -> tuple[float, float]:
        """The prior odds that an effect is zero, and its precision otherwise."""
        pi = float(state[f"pi_{name}"])
        return pi / max(1 - pi, 1e-300), float(state[f"lambda_{name}"])

    def draw_rollcalls(self, state: State, sweep: Sweep) -> Evidence:
        """Update x and alpha, and return what the same latent utilities say about the members."""
        design, votes, tiles = self.design, self.votes, self.votes.tiles
        # The constraint's normalising constant stops features that are off from being integrated out.
        live = np.arange(design.features) if design.triangular else self._on(state)
        members, rollcalls = self._rows(state, live)
        width = len(live) + 2
        whitened, moments = np.empty_like(members), np.empty((votes.years, width, width), float32)
        factors = np.empty((votes.years, 2, width, width), float32)
        sweep.share(whiten, votes.years, votes.member_start, members, whitened, factors, moments)
        sums = np.empty((tiles[-1, 4] + np.diff(votes.member_start)[tiles[-1, 0]], width), float32)
        lines = np.zeros((votes.years, LINES, width), float32)
        sweep.share(find_lines, votes.years, votes.member_start, state["bloc"], whitened, factors, moments, lines)
        given = (tiles, votes.signs, votes.member_start, members, whitened, factors, moments, lines)
        sweep.share(
            draw_tiles, len(tiles), sweep.key("tiles"), *given, *self._effect_prior(state, "alpha"), rollcalls, sums
        )
        state["x"][:, live], state["alpha"][:] = rollcalls[:, :-2], rollcalls[:, -1]

        gram = np.zeros((votes.years + len(design.apart), width - 1, width - 1))
        score = np.zeros((votes.members, width - 1))
        starts = (votes.member_start, votes.rollcall_start)
        sweep.share(collect_years, votes.years, tiles, *starts, members, rollcalls, sums, gram, score)
        apart = (sweep.key("apart"), design.apart, votes.signs)
        sweep.share(collect_apart, len(design.apart), *apart, members, rollcalls, gram, score)
        if design.triangular:
            counts = np.append(state["b"], True)
            gram, score = gram * np.outer(counts, counts), score * counts
        if not self.factors:  # y multiplies the same constant as beta
            live, gram, score = np.zeros(1, np.int64), np.tile(gram, (1, 2, 2)), np.tile(score, (1, 2))
        return Evidence(live, design.group, gram, score)

    def draw_beta(self, state: State, seen: Evidence, sweep: Sweep) -> None:
        blocks, prior = self.design.member_blocks, self._effect_prior(state, "beta")
        sweep.share(draw_member_effects, len(blocks), sweep.key("beta"), blocks, seen, *prior, state["beta"])

    def draw_effect_priors(self, state: State, rng: np.random.Generator) -> None:
        for name in ("alpha", "beta"):
            self._draw_effect_prior(state, name, state[name], rng)

    def _draw_effect_prior(self, state: State, name: str, effects: np.ndarray, rng: np.random.Generator) -> None:
        spike, slab = getattr(self.design.priors, f"pi_{name}"), getattr(self.design.priors, f"lambda_{name}")
        count = int(np.count_nonzero(effects))
        state[f"pi_{name}"] = np.array(rng.beta(spike.a + len(effects) - count, spike.b + count))
        state[f"lambda_{name}"] = draw_gamma(rng, slab, count / 2, (effects**2).sum() / 2)

    def draw_scales(self, state: State, live: np.ndarray, rng: np.random.Generator) -> None:
        """Multiply each feature's y, with all that scales with it, and divide its x: the votes see no change."""
        count, y_squares = self.prior.energy(state, live)
        x_squares = np.einsum("jk,jk->k", state["x"], state["x"], dtype=float)[live]
        factors = np.ones(self.design.features)
        for k, up, down in zip(live, y_squares.tolist(), x_squares.tolist(), strict=True):
            factors[k] = _draw_scale(count - self.votes.rollcalls, up, down, rng)
        for name in self.prior.scaled:
            state[name] *= factors
        state["x"] /= factors.astype(float32)

    def draw_switches(self, state: State, sweep: Sweep) -> None:
        """Each b[k] given fresh latent utilities, with x[:, k] integrated out; then x[:, k]."""
        votes, rng, x, b = self.votes, sweep.rng("switches"), state["x"], state["b"]
        if not self.design.triangular and not b.all():
            self.prior.redraw(state, np.flatnonzero(~b), rng)
        y = self.loadings({**state, "b": np.ones_like(b)})
        members, rollcalls = self._rows(state, self._on(state))
        score, key = np.empty_like(x), sweep.key("switch utilities")

        def collect(first: int, stop: int) -> None:
            for tile in range(first, stop):
                voters, rows, signs = votes.tile(tile)
                means = rollcalls[rows] @ members[voters].T
                utilities = means.copy()
                draw_block_utilities(key, tile, signs, utilities.reshape(-1))
                score[rows] = (utilities - means) @ y[voters]

        sweep.share(collect, len(votes.tiles))
        gram = np.stack([y[voters].T @ y[voters] for voters, _, _ in votes.by_year()]).astype(float)
        chance = np.cumprod(state["sticks"]).clip(1e-300, 1 - 1e-16)
        for k in range(len(b)):
            precision = 1 + gram[votes.rollcall_year, k, k]
            old = x[:, k] * b[k]
            linear = score[:, k] + (precision - 1) * old
            log_odds = math.log(chance[k] / (1 - chance[k])) + 0.5 * (linear**2 / precision - np.log(precision)).sum()
            was, b[k] = b[k], rng.random() < expit(log_odds)
            if b[k] != was or not b[k]:  # a feature that stays on already has x from its conditional
                noise = rng.standard_normal(len(x))
                x[:, k] = linear / precision + noise / np.sqrt(precision) if b[k] else noise
            if b[k] != was:
                score -= (x[:, k] * b[k] - old)[:, None] * gram[votes.rollcall_year, k]

    def draw_buffet(self, state: State, rng: np.random.Generator) -> None:
        """The buffet's sticks. Feature k is on if it passes sticks 0 to k, so draw where each other one failed."""
        b, size = state["b"], len(state["b"])
        failed_by = 1 - np.cumprod(state["sticks"])
        failure = np.searchsorted(failed_by, rng.random(size) * failed_by)
        passed = np.where(b, np.arange(size) + 1, failure)
        passes = (passed[:, None] > np.arange(size)).sum(0)
        concentration = self.design.priors.buffet_concentration
        state["sticks"] = rng.beta(concentration + passes, 1 + np.bincount(failure[~b], minlength=size))

    def log_probabilities(self, state: State, sweep: Sweep) -> np.ndarray:
        """The log probability of every cell of the votes, and 0 for a missing one."""
        members, rollcalls = self._rows(state, self._on(state))
        result = np.empty(len(self.votes.signs), float32)

        def fill(first: int, stop: int) -> None:
            for tile in range(first, stop):
                (voters, rows, signs), cell = self.votes.tile(tile), self.votes.tiles[tile, 3]
                means = rollcalls[rows] @ members[voters].T
                log_probabilities(signs, means.reshape(-1), result[cell : cell + len(signs)])

        sweep.share(fill, len(self.votes.tiles))
        return result


def _draw_scale(power: int, up: float, down: float, rng: np.random.Generator) -> float:
    """A factor g with density g^power exp(-(up g^2 + down / g^2) / 2) in log g, moving from g = 1."""

    def log_density(log_scale: float) -> float:
        square = math.exp(2 * log_scale)
        return power * log_scale - 0.5 * (up * square + down / square)

    width = min(3 * (power**2 + 4 * up * down) ** -0.25, 3.0)  # the same wherever on the orbit the chain is
    return math.exp(slice_step(log_density, 0.0, width, rng))
