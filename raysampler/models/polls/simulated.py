"""Joint draws of the outcome: the last day's support, plus a polling error that no number of polls averages away."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from raysampler.analysis.figures.draws import positions, settings_of
from raysampler.errors import InputError
from raysampler.models.polls.parties.sweep import within_bounds
from raysampler.models.polls.rules import rules_of
from raysampler.models.polls.seats import highest_averages, tipping_points

SIMULATIONS = 40_000
_FEWEST, _MOST_VALUES = 4_000, 20_000_000  # many units and parties get fewer simulations, to bound the memory
_MOST_ROUNDS = 25  # of SIMULATIONS each, in search of outcomes that meet the conditions
_FEWEST_MATCHES = 200
_BLOCK = 1_000


class Outcomes:
    """`share` is (outcome, unit, party). Two sides are two parties, whose shares are not clipped to 0 to 1.

    Only the outcomes in which each unit in `given` has that winner are kept; `given_probability` is their part of all.
    """

    def __init__(
        self,
        run: xr.DataTree,
        *,
        polling_error: float | None = None,
        given: Mapping[Any, str] | None = None,
        seats: int | None = None,
        seed: int = 0,
        **rules: Any,
    ) -> None:
        self.support = last_day(run)
        constants, self.settings = run["constant_data"], settings_of(run)
        self.units, self.weight = constants["unit"].to_numpy(), constants["weight"].to_numpy()
        self.sd = float(constants["polling_error_sd"]) if polling_error is None else polling_error
        if not 0 <= self.sd < 0.5:
            raise InputError("polling_error is on the 0-1 scale: write 0.025 for 2.5 points.")
        self.correlation = constants["polling_error_correlation"].to_numpy()
        stored = constants["seats"].to_numpy() if "seats" in constants else None
        self.rules = rules_of(self.settings, len(self.units), stored, total_seats=seats, **rules)
        self.parties = constants["party"].to_numpy().tolist() if self.rules.several else self.rules.contenders
        self.day = self.settings.get("end") or str(run["posterior"]["time"].to_numpy()[-1])[:10]
        self.given = {
            positions(unit, self.units, "unit")[0]: positions(winner, self.rules.contenders, "party or side")[0]
            for unit, winner in (given or {}).items()
        }
        self.share, self.given_probability = self._meeting_conditions(np.random.default_rng(seed))

    def _meeting_conditions(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        wanted = SIMULATIONS
        if self.rules.several:
            wanted = int(np.clip(_MOST_VALUES // self.support[0].size, _FEWEST, SIMULATIONS))
            self.support = self.support[:: math.ceil(len(self.support) / wanted)]
        repeats = math.ceil(wanted / len(self.support)) if self.sd or not self.given else 1
        kept: list[np.ndarray] = []
        while len(kept) < (_MOST_ROUNDS if self.sd else 1) and 2 * sum(map(len, kept)) < wanted:
            share = self._simulate(repeats, rng)
            matches = (self._winners(share[:, list(self.given)]) == list(self.given.values())).all(1)
            kept.append(share if matches.all() else share[matches])
        count, tried = sum(map(len, kept)), len(kept) * len(share)
        if self.given and count < _FEWEST_MATCHES:
            raise InputError(
                f"Only {count:,} of {tried:,} simulated outcomes have those winners, too few for a forecast. "
                "Give fewer or likelier conditions."
            )
        return np.concatenate(kept), count / tried

    def _simulate(self, repeats: int, rng: np.random.Generator) -> np.ndarray:
        support, root = self.support, np.linalg.cholesky(self.correlation)
        normals = rng.normal(size=(repeats, *support.shape))
        if not self.rules.several:
            share = (support + self.sd * (normals @ root.T)).reshape(-1, len(root))
            return np.stack([share, 1 - share], axis=-1)
        expected = support.mean(0)  # the errors have a multinomial's shape at these shares, so they sum to zero
        free = 2 * self.sd * np.sqrt(expected) * (root @ normals)
        share = support + free - expected * free.sum(-1, keepdims=True)
        return within_bounds(share.reshape(-1, *expected.shape))

    def _winners(self, share: np.ndarray) -> np.ndarray:
        return share[..., :-1].argmax(-1) if self.rules.several else (share[..., 0] <= self.rules.threshold).astype(int)

    @cached_property
    def winner(self) -> np.ndarray:
        """(outcome, unit): the first side if it passes the threshold, or the largest named party."""
        return self._winners(self.share)

    @cached_property
    def national(self) -> np.ndarray:
        return self.weight @ self.share

    @cached_property
    def national_winner(self) -> np.ndarray:
        return self._winners(self.national)

    @cached_property
    def eligible(self) -> np.ndarray:
        """(outcome, party): who may take seats. The remainder of several parties never does."""
        if not self.rules.several:
            return np.ones(self.national.shape, bool)
        return (self.national >= self.rules.threshold) & (np.arange(len(self.parties)) < len(self.parties) - 1)

    @cached_property
    def _votes(self) -> np.ndarray:
        """What decides the seats (outcome, unit, party)."""
        if self.rules.allocation == "winner" and not self.rules.several:
            return self.share + np.array([0.5 - self.rules.threshold, self.rules.threshold - 0.5])
        return self.share.clip(0) * self.eligible[:, None]

    @cached_property
    def seats(self) -> np.ndarray | None:
        """(outcome, party)."""
        rules = self.rules
        if rules.seats is None:
            return None
        if rules.allocation == "winner":
            takes = self._votes.argmax(2) if rules.several else self.winner
            return (
                np.column_stack([(takes == party) @ rules.seats for party in range(len(self.parties))]) * self.eligible
            )
        won = np.zeros(self.national.shape, np.int64)
        for unit, count in enumerate(rules.seats):
            won += highest_averages(self._votes[:, unit], count, rules.allocation, rules.first_divisor)
        return won

    @cached_property
    def tipping_point(self) -> np.ndarray | None:
        """(outcome,), where the seats of several units go to their winners."""
        if self.seats is None or self.rules.seats is None or self.rules.allocation != "winner" or len(self.units) == 1:
            return None
        return tipping_points(self._votes, self.rules.seats, self.seats)

    def majority(self, members: list[int]) -> np.ndarray:
        """(outcome,): whether these parties have most of the seats, or with none most of the eligible votes."""
        if self.seats is not None and self.rules.seats is not None:
            return 2 * self.seats[:, members].sum(1) > self.rules.seats.sum()
        votes = self.national * self.eligible
        return 2 * votes[:, members].sum(1) > votes.sum(1)


def has_support(run: xr.DataTree) -> bool:
    return "posterior" in run and any(name in run["posterior"] for name in ("support", "final_support"))


def last_day(run: xr.DataTree) -> np.ndarray:
    """About SIMULATIONS evenly spaced draws at most (draw, unit, ...), so memory does not grow with the run."""
    if not has_support(run) or not (posterior := run["posterior"]).sizes["draw"]:
        raise InputError("This run has no draws of `support`. Give a run of the polls model that keeps them.")
    support = posterior["final_support"] if "final_support" in posterior else posterior["support"].isel(time=-1)
    stride = math.ceil(support.sizes["chain"] * support.sizes["draw"] / SIMULATIONS)
    support = support.isel(draw=slice(None, None, stride))
    blocks = [support.isel(draw=slice(i, i + _BLOCK)).to_numpy() for i in range(0, support.sizes["draw"], _BLOCK)]
    return np.concatenate(blocks, axis=1).reshape(-1, *support.shape[2:])
