"""A chain's own contest between dispersed starts, when several features are on.

Weak features compete for the last places, and on many votes no sampler crosses from one outcome to another: the
likeliest start can lead to a mode that is hundreds of nats below the best. So each chain climbs from many starts, and
begins at the summits with the most evidence. The evidence is Laplace's, under normal priors that are fitted to each
year, so it is rough. It only chooses the start, and chains share nothing, so close rivals still split them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import float32
from scipy.linalg import orthogonal_procrustes

from raysampler.contract.model import Sweep
from raysampler.models.rollcall.collapsed import Collapsed
from raysampler.models.rollcall.kernels.arrays import Rows

_MOST_RIVALS, _FEWEST_RIVALS = 20, 4
_WORK = 1.3e9  # rivals times cells times columns: about a minute
_STEPS, _FIRST_STEPS, _STEPS_A_METRIC = 40, 4, 4
_STRIDE = 1.3  # the information is blurred, and overstates the curvature
_DOUBT = 10.0  # in nats: the scale of the noise that is added to each year's evidence
_SPREAD = 2.0  # of a start about its summit, in sds of a member given the roll calls


class Summit(NamedTuple):
    rows: Rows
    covariance: np.ndarray  # (member, W, W), of its features and any beta, given the roll calls
    evidence: np.ndarray  # (year), up to a constant


class Contest:
    def __init__(self, collapsed: Collapsed, count: int, parent: np.ndarray, lagged: bool, sweep: Sweep) -> None:
        """For `count` features. `lagged` says whether the prior ties each member to its `parent`."""
        design = collapsed.design
        self.votes, self.count, self.parent, self.lagged, self.sweep = design.votes, count, parent, lagged, sweep
        self.predictors = np.column_stack([np.ones(self.votes.members), design.covariates])
        self.likelihoods = collapsed.by_member, collapsed.by_rollcall
        self.columns = np.arange(count + design.member_effects), np.append(np.arange(count), count + 1)
        self.years = [(members, calls) for members, calls, _ in self.votes.by_year()]

    def run(self, scatter: Callable[[], np.ndarray], axes: np.ndarray, rng: np.random.Generator) -> Rows:
        """Rows about the winners, in which x has unit variance and the years are turned to agree.

        `scatter()` gives a start for y. The later rivals keep the best so far but for its weakest features.
        """
        rivals = int(np.clip(_WORK / (len(self.votes.signs) * (self.count + 2)), _FEWEST_RIVALS, _MOST_RIVALS))
        summits: list[Summit] = []
        for rival in range(rivals):
            y = scatter()
            if 2 * rival >= rivals and (kept := self.count - 1 - rival % 2) > 1:
                for t, (members, calls) in enumerate(self.years):
                    best = max(summits, key=lambda summit: summit.evidence[t]).rows
                    strong, weak = (
                        _principal(best.members[members], best.rollcalls[calls])[0][:, :kept],
                        y[members, kept:],
                    )
                    y[members] = np.hstack([strong, weak - strong @ np.linalg.lstsq(strong, weak)[0]])
            summits.append(self.climb(y))
        rows = Rows(*(np.empty_like(each) for each in summits[0].rows))
        for (members, calls), winner in zip(self.years, self._winners(summits, rng), strict=True):
            own, root = winner.rows.members[members].copy(), np.linalg.cholesky(winner.covariance[members])
            own[:, self.columns[0]] += _SPREAD * np.einsum("iab,ib->ia", root, rng.standard_normal(root.shape[:2]))
            rows.members[members], rows.rollcalls[calls] = own, winner.rows.rollcalls[calls]
            (y, x), linked = _principal(own, winner.rows.rollcalls[calls]), self.parent[members] >= 0
            if linked.sum() > 2 * self.count:
                before = rows.members[self.parent[members][linked], :-2]
                turn = orthogonal_procrustes(y[linked], before - before.mean(0))[0]
            else:
                turn = orthogonal_procrustes(y, axes[members])[0]
            rows.members[members, :-2], rows.rollcalls[calls, :-2] = y @ turn, x @ turn
        return rows

    def climb(self, y: np.ndarray) -> Summit:
        """Newton steps for each side in turn, with its priors refitted now and then."""
        votes, count = self.votes, self.count
        rows = Rows(np.zeros((votes.members, count + 2), float32), np.zeros((votes.rollcalls, count + 2), float32))
        rows.members[:, :count], rows.members[:, -1], rows.rollcalls[:, -2] = y, 1, 1
        first = (
            np.diag([0.25] * count + [10.0])[: len(self.columns[0]), : len(self.columns[0])],
            np.diag([1.0] * count + [0.1]),
        )
        precisions = [np.tile(each, (votes.years, 1, 1)) for each in first]
        centres = [np.zeros((len(own), len(columns))) for own, columns in zip(rows, self.columns, strict=True)]
        covariances, years = [np.zeros(0)] * 2, (votes.member_year, votes.rollcall_year)
        for step in range(_STEPS + 1):
            for side in (1, 0) if step >= _FIRST_STEPS - 1 else (1,):  # x must fit y before y moves
                likelihood, own, columns = self.likelihoods[side], rows[side], self.columns[side]
                if step < _FIRST_STEPS or step % _STEPS_A_METRIC == 0:
                    if step > 2 * _FIRST_STEPS:
                        centres[side], spread = self._fit_prior(side, own[:, columns], covariances[side])
                        precisions[side] = np.linalg.inv(spread)
                    information = likelihood.information(rows, rows[1 - side][:, columns], self.sweep)
                    covariances[side] = np.linalg.inv(information + precisions[side][years[side]])
                gradient = likelihood.slopes(rows, self.sweep)[1][:, columns]
                gradient -= np.einsum("rab,rb->ra", precisions[side][years[side]], own[:, columns] - centres[side])
                change = np.einsum("rab,rb->ra", covariances[side], gradient) * (_STRIDE if step > _FIRST_STEPS else 1)
                own[:, columns] += change / np.abs(change).max(1, initial=1, keepdims=True)
        evidence = np.bincount(years[1], self.likelihoods[1].logs(rows, self.sweep), votes.years)
        for side, covariance in enumerate(covariances):
            spread = self._fit_prior(side, rows[side][:, self.columns[side]], covariance)[1]
            shrinkage = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(spread)[1][years[side]]
            evidence += np.bincount(years[side], shrinkage / 2, votes.years)
        return Summit(rows, covariances[0], evidence)

    def _fit_prior(self, side: int, values: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean, which for a member follows its covariates, and each year's covariance about those."""
        centres, spread = np.zeros(values.shape), []
        for own in (year[side] for year in self.years):
            if side == 0:
                centres[own] = self.predictors[own] @ np.linalg.lstsq(self.predictors[own], values[own])[0]
                centres[own, self.count :] = 0
            rest = values[own] - centres[own]
            spread.append((np.eye(values.shape[1]) + rest.T @ rest + covariance[own].sum(0)) / (1 + len(rest)))
        return centres, np.array(spread)

    def _winners(self, summits: list[Summit], rng: np.random.Generator) -> list[Summit]:
        """One for each year, with the most evidence in all, by Viterbi's recursion."""
        evidence = np.array([summit.evidence for summit in summits]).T
        evidence += rng.gumbel(0, _DOUBT, evidence.shape)
        total, pointers = evidence[0], []
        for t in range(1, self.votes.years):
            paths = total + self._links(summits, t)
            total = paths.max(1) + evidence[t]
            pointers.append(paths.argmax(1))
        chosen = [int(total.argmax())]
        for pointer in reversed(pointers):
            chosen.insert(0, pointer[chosen[0]])
        return [summits[rival] for rival in chosen]

    def _links(self, summits: list[Summit], t: int) -> np.ndarray:
        """(rival in year t, rival the year before): what a lag saves, as the features' mutual information."""
        members, size = np.arange(self.votes.members)[self.years[t][0]], self.count
        members = members[self.parent[members] >= self.votes.member_start[t - 1]]
        if not self.lagged or len(members) <= 2 * size:
            return np.zeros((len(summits), len(summits)))
        predictors = np.hstack([self.predictors[members], self.predictors[self.parent[members]]])
        inverse = np.linalg.pinv(predictors)

        def whitened(own: np.ndarray) -> np.ndarray:
            rest = np.array([summit.rows.members[own, :size] for summit in summits], float)
            rest -= predictors @ (inverse @ rest)
            spread = rest.mT @ rest + [summit.covariance[own, :size, :size].sum(0) for summit in summits]
            return np.linalg.solve(np.linalg.cholesky(spread), rest.mT)

        shared = whitened(members)[:, None] @ whitened(self.parent[members]).mT
        return -len(members) / 2 * np.linalg.slogdet(np.eye(size) - shared @ shared.mT)[1]


def _principal(members: np.ndarray, rollcalls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One year's y and x with the same product: x of about unit variance, and y's columns in order of spread."""
    y, x = members[:, :-2].astype(float), rollcalls[:, :-2].astype(float)
    root = np.linalg.cholesky((x.T @ x + np.eye(x.shape[1])) / (len(x) + 1))
    y, x = y @ root, np.linalg.solve(root, x.T).T
    centred = y - y.mean(0)
    turn = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return y @ turn, x @ turn
