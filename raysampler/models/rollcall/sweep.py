"""One sweep of the roll-call model, for any of its priors."""

import math

import numpy as np
from numpy import float32
from scipy.special import expit

from raysampler.contract.model import State, Sweep
from raysampler.models.rollcall.collapsed import TYPICAL, Collapsed
from raysampler.models.rollcall.data.design import Design
from raysampler.models.rollcall.joint import STEP, Joint
from raysampler.models.rollcall.jumps.moves import Jumps
from raysampler.models.rollcall.kernels.arrays import Evidence, Rows
from raysampler.models.rollcall.kernels.blocs import DIRECTIONS
from raysampler.models.rollcall.kernels.effects import SpikeSlab, draw_member_effects
from raysampler.models.rollcall.kernels.evidence import collect_apart, collect_years
from raysampler.models.rollcall.kernels.probit import draw_block_utilities, log_probabilities
from raysampler.models.rollcall.kernels.rollcalls import Totals, Years, draw_tiles, prepare_years
from raysampler.models.rollcall.priors.base import MemberPrior


class Sampler:
    """The state adds to the prior's: `x`, `alpha`, `beta`, `b`, the buffet's `sticks`, and the effects' pi and lambda.

    It also splits the members into two fixed `bloc`s, which only steer some of the moves.
    Without `factors` (the paper's M1) the one feature is always on and its x is 1.
    """

    structure_period = 5
    """Sweeps between updates of the hyperparameters, which would otherwise wait on the slower latent utilities."""
    switch_period = 25
    """Sweeps between updates of b, which take a pass over the votes of their own."""
    jump_period = 250
    """Sweeps between jumps after the warm-up. They are costly, and on many votes seldom accepted."""
    searches = (20, 50, 110, 230, 470)
    """The sweeps that search for the number of features, if they fall in the first half of the warm-up."""

    def __init__(self, prior: MemberPrior, factors: bool = True, hamiltonian_period: int = 0) -> None:
        self.prior, self.factors, self.hamiltonian_period = prior, factors, hamiltonian_period
        self.collapsed = Collapsed(prior, factors)
        self.joint = Joint(self.collapsed) if prior.along_lineages else None
        self.jumps = (
            Jumps(self.collapsed) if factors and prior.design.features > 1 and not prior.design.triangular else None
        )
        self.design: Design = prior.design
        self.votes = prior.design.votes

    def sweep(self, state: State, sweep: Sweep) -> None:
        step, structure = sweep.step, sweep.index % self.structure_period == 0
        live, rows, sums = step("roll calls", self.draw_rollcalls, state, sweep)
        evidence = step("members' evidence", self.collect_evidence, state, live, rows, sums, sweep)
        if self.design.member_effects:
            step("beta", self.draw_beta, state, evidence, sweep)
        step("members", self.prior.draw_members, state, evidence, sweep)
        if structure:
            for name, draw in self.prior.structure_steps().items():
                step(name, draw, state, evidence, sweep)
            step("effects' priors", self.draw_effect_priors, state, sweep)
        if self.factors and structure:
            step("feature scales", self.collapsed.move_scales, state, evidence.live, sweep)
        if self.hamiltonian_period and TYPICAL[0] in state:
            self.take_collapsed_steps(state, sweep)
        if self.factors and sweep.index % self.switch_period == 0:
            step("feature switches", self.draw_switches, state, sweep)
            step("buffet", self.draw_buffet, state, sweep)

    def take_collapsed_steps(self, state: State, sweep: Sweep) -> None:
        """Those with the utilities integrated out."""
        if sweep.index % self.hamiltonian_period == 0:
            if sweep.adapting:
                sweep.step(
                    "typical fit", self.collapsed.learn, state, 0.25 if 2 * sweep.index <= sweep.warmup else 0.04
                )
            for name, by_member in (("roll calls, collapsed", False), ("members, collapsed", True)):
                sweep.step(name, self.collapsed.move, state, sweep, by_member, switch=True)
            if self.joint and self.joint.path and STEP in state:
                sweep.step("both, collapsed", self.joint.move, state, sweep)
        if self.jumps and sweep.index in self.searches and 2 * sweep.index <= sweep.warmup:
            sweep.step("feature search", self.jumps.search, state, sweep)
        if self.jumps and sweep.index % self.jump_period == 0 and not sweep.adapting:
            sweep.step("feature jumps", self.jumps.attempt, state, sweep)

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
        state["beta"] *= self.design.member_effects
        return state

    def loadings(self, state: State) -> np.ndarray:
        """y as the votes see it: times b, and masked."""
        y = state["y"].astype(float32) * state["b"]
        self.design.mask(y)
        return y

    def _rows(self, state: State, features: np.ndarray) -> Rows:
        members = np.empty((self.votes.members, len(features) + 2), float32)
        rollcalls = np.empty((self.votes.rollcalls, len(features) + 2), float32)
        members[:, -2], members[:, -1], rollcalls[:, -2], rollcalls[:, -1] = state["beta"], 1, 1, state["alpha"]
        if self.factors:  # without the constraint, `features` are on and nothing is masked
            members[:, :-2] = (self.loadings(state) if self.design.triangular else state["y"]).take(features, axis=1)
            rollcalls[:, :-2] = state["x"].take(features, axis=1)
        else:
            members[:, -2] += state["y"][:, 0]
        return Rows(members, rollcalls)

    def _on(self, state: State) -> np.ndarray:
        return state["b"].nonzero()[0] if self.factors else np.zeros(0, np.int64)

    def _effect_prior(self, state: State, name: str) -> SpikeSlab:
        pi = float(state[f"pi_{name}"])
        return SpikeSlab(pi / max(1 - pi, 1e-300), float(state[f"lambda_{name}"]))

    def draw_rollcalls(self, state: State, sweep: Sweep) -> tuple[np.ndarray, Rows, np.ndarray]:
        """Update x and alpha. Returns the live features, their rows, and the tiles' sums of the latent utilities."""
        design, votes, tiles = self.design, self.votes, self.votes.tiles
        # The constraint's normalising constant stops features that are off from being integrated out.
        live = np.arange(design.features) if design.triangular else self._on(state)
        rows, width, count = self._rows(state, live), len(live) + 2, len(tiles.year)
        squares, whitened = np.empty((3, votes.years, width, width), float32), np.empty_like(rows.members)
        years = Years(whitened, squares[0], squares[1], squares[2], np.zeros((votes.years, DIRECTIONS, width), float32))
        sweep.share(prepare_years, votes.years, votes.member_start, rows.members, state["bloc"], years)
        totals = Totals(np.empty((tiles.sums[-1], width), float32), np.zeros(count, np.int64))
        prior = self._effect_prior(state, "alpha")
        sweep.share(draw_tiles, count, sweep.key("tiles"), tiles, rows, years, prior, totals)
        sweep.tally(sum(totals.rescaled.tolist()), len(rows.rollcalls))
        state["x"][:, live], state["alpha"][:] = rows.rollcalls[:, :-2], rows.rollcalls[:, -1]
        return live, rows, totals.sums

    def collect_evidence(self, state: State, live: np.ndarray, rows: Rows, sums: np.ndarray, sweep: Sweep) -> Evidence:
        """What the latent utilities of `draw_rollcalls` say about the members."""
        design, votes, size, apart = self.design, self.votes, len(live) + 1, len(self.design.apart.member)
        gram, score = np.zeros((votes.years + apart, size, size)), np.zeros((votes.members, size))
        evidence = Evidence(live, design.group, gram, score)
        sweep.share(collect_years, votes.years, votes.tiles, rows, sums, evidence)
        sweep.share(collect_apart, apart, sweep.key("apart"), design.apart, votes.tiles, rows, evidence)
        if design.triangular:
            counts = np.append(state["b"], True)
            return evidence._replace(gram=gram * np.outer(counts, counts), score=score * counts)
        if not self.factors:  # y multiplies the same constant as beta
            return Evidence(np.zeros(1, np.int64), design.group, np.tile(gram, (1, 2, 2)), np.tile(score, (1, 2)))
        return evidence

    def draw_beta(self, state: State, evidence: Evidence, sweep: Sweep) -> None:
        blocks, prior = self.design.member_blocks, self._effect_prior(state, "beta")
        sweep.share(draw_member_effects, len(blocks), sweep.key("beta"), blocks, evidence, prior, state["beta"])

    def draw_effect_priors(self, state: State, sweep: Sweep) -> None:
        rng = sweep.rng("effects")
        for name in ("alpha", "beta") if self.design.member_effects else ("alpha",):
            self._draw_effect_prior(state, name, state[name], rng)

    def _draw_effect_prior(self, state: State, name: str, effects: np.ndarray, rng: np.random.Generator) -> None:
        spike, slab = getattr(self.design.priors, f"pi_{name}"), getattr(self.design.priors, f"lambda_{name}")
        count = int(np.count_nonzero(effects))
        state[f"pi_{name}"] = np.array(rng.beta(spike.a + len(effects) - count, spike.b + count))
        state[f"lambda_{name}"] = slab.draw(rng, count / 2, (effects**2).sum() / 2)

    def draw_switches(self, state: State, sweep: Sweep) -> None:
        """Each b[k] given fresh utilities z, with x[:, k] integrated out; then x[j, k] ~ N(h[j] / P[j], 1 / P[j]).

        P[j] = 1 + |y[:, k]|^2 and h[j] = y[:, k]'(z[j] less its mean without k), over the members of j's year.
        The log odds of b[k] = 1 are the prior's plus the sum of (h^2 / P - log P) / 2.
        """
        votes, rng, x, b = self.votes, sweep.rng("switches"), state["x"], state["b"]
        if not self.design.triangular and not b.all():
            self.prior.redraw(state, np.flatnonzero(~b), rng)
        y = self.loadings({**state, "b": np.ones_like(b)})
        members, rollcalls = self._rows(state, self._on(state))
        score, key = np.empty_like(x), sweep.key("switch utilities")

        def collect(first: int, stop: int) -> None:
            for tile in range(first, stop):
                voters, rows, cells = votes.tile_slices[tile]
                means = rollcalls[rows] @ members[voters].T
                utilities = means.copy()
                draw_block_utilities(key, tile, votes.signs[cells], utilities.reshape(-1))
                score[rows] = (utilities - means) @ y[voters]

        sweep.share(collect, len(votes.tile_slices))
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

    def draw_buffet(self, state: State, sweep: Sweep) -> None:
        """The buffet's sticks. Feature k is on if it passes sticks 0 to k, so draw where each other one failed."""
        b, size, rng = state["b"], len(state["b"]), sweep.rng("buffet")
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
            for voters, rows, cells in self.votes.tile_slices[first:stop]:
                means = rollcalls[rows] @ members[voters].T
                log_probabilities(self.votes.signs[cells], means.reshape(-1), result[cells])

        sweep.share(fill, len(self.votes.tile_slices))
        return result
