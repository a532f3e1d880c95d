"""The conditionals of a large predictive process, whose cost is linear in the sites.

field - mu = z B' + own. The knots' whitened paths z (year, knot) are AR(1)s with unit shocks from 0, and B is the
basis (site, knot). Each site's own path is an AR(1) with shock variance `remainder`, from the prior `initial`.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from raysampler.contract.model import State, Sweep
from raysampler.models.barcast.kernels.evidence import Evidence, Records
from raysampler.models.barcast.kernels.field import accumulate, draw_field
from raysampler.models.barcast.kernels.parallel import map_on_threads
from raysampler.models.barcast.priors import Prior
from raysampler.models.barcast.scalars import Scalars
from raysampler.models.barcast.space import PredictiveSpace, Root
from raysampler.moves.filters import scalar_ar

TOLERANCE = 1e-9
"""The relative residual at which conjugate gradients stop."""

_BLOCK_SITES = 256


class KnotPosterior:
    def __init__(self, records: Records, space: PredictiveSpace, prior: Prior) -> None:
        self.records, self.space, self.prior = records, space, prior
        edges = np.linspace(0, records.sites, math.ceil(records.sites / _BLOCK_SITES) + 1).astype(int)
        self._blocks = [slice(*pair) for pair in pairwise(edges)]
        self._block_records = [records.of_sites(block) for block in self._blocks]
        edges = np.append(np.flatnonzero(~records.repeats()), records.years)
        self._alike_years = [slice(*pair) for pair in pairwise(edges)]

    def scratch_bytes(self) -> int:
        knots = self.space.knot_count
        return 8 * knots * (len(self._alike_years) * knots + len(self._blocks) * self.records.years)

    def log_densities(self, state: State, sweep: Sweep, positions: np.ndarray) -> np.ndarray:
        return np.array([self._log_density(state, sweep, position) for position in positions])

    def _log_density(self, state: State, sweep: Sweep, position: np.ndarray) -> float:
        """log prior + log p(knots | scalars) + the sum over sites of log p(data | knots, scalars), own paths out."""
        log_prior = self.prior.log_density(position)
        if log_prior == -math.inf:
            return log_prior
        scalars = self.prior.unpack(position)
        try:
            whitener = self.space.whitener(scalars)
        except np.linalg.LinAlgError:  # phi so near zero that the knots cannot be told apart
            return -math.inf
        paths = (state["knots"] - scalars.mu) @ whitener
        log_paths = len(paths) * np.log(np.diag(whitener)).sum() - (_difference(paths, scalars.alpha) ** 2).sum() / 2
        initial = self.prior.initial_mean - scalars.mu, self.prior.initial_variance

        def likelihood(block: int) -> float:
            basis, remainder = self.space.part(scalars, self._blocks[block], whitener)
            precision, information, constant = self._block_records[block].evidence(scalars)
            shared = paths @ basis.T
            return constant + scalar_ar.log_likelihood(
                precision, information, shared, remainder, scalars.alpha, *initial
            )

        total = log_prior + log_paths + sum(map_on_threads(sweep, likelihood, len(self._blocks)))
        return total if math.isfinite(total) else -math.inf

    def draw_field(self, state: State, sweep: Sweep, key: int) -> None:
        """Draw `knots` and `field` together, given the scalars and the data."""
        scalars = self.prior.unpack(state["position"])
        root, evidence = self.space.root(scalars), self.records.evidence(scalars)
        smooth = partial(self.smooth, root, scalars, evidence, sweep)
        state["field"], paths = draw_field(root, scalars, self.prior, evidence, smooth, key)
        accumulate(scalars.alpha, np.zeros(paths.shape[1]), paths)
        state["knots"] = scalars.mu + paths @ self.space.knots.root(scalars).basis.T

    def smooth(
        self, root: Root, scalars: Scalars, evidence: Evidence, sweep: Sweep, information: np.ndarray
    ) -> np.ndarray:
        """A `Smoother`. The knots' mean paths z solve (A + B' W B) z = B' W v, by conjugate gradients.

        A is their prior precision, B the basis, and W the precision of the data v with the sites' own paths
        integrated out. Each year's own block is the preconditioner.
        """
        alpha, count, shape = scalars.alpha, len(self._blocks), (self.records.years, root.basis.shape[1])
        bases = [root.basis[block] for block in self._blocks]
        precisions = [evidence.precision[:, block].copy() for block in self._blocks]
        data = [information[:, block].copy() for block in self._blocks]

        def pull(block: int, given: np.ndarray) -> np.ndarray:
            remainder = root.remainder[self._blocks[block]]
            return scalar_ar.smooth(precisions[block], given, remainder, alpha, self.prior.initial_variance)

        def explained(block: int, paths: np.ndarray) -> np.ndarray:
            return precisions[block] * (paths @ bases[block].T)

        def multiply(flat: np.ndarray) -> np.ndarray:
            paths = flat.reshape(shape)
            on_knots = sum(map_on_threads(sweep, lambda b: pull(b, explained(b, paths)) @ bases[b], count))
            return _difference((_difference(paths, alpha) + on_knots)[::-1], alpha)[::-1].ravel()

        def invert_year(span: int) -> np.ndarray:
            precision = evidence.precision[self._alike_years[span].start]
            seen = np.flatnonzero(precision)
            weighted = root.basis[seen]
            weighted /= np.sqrt(1 / precision[seen] + root.remainder[seen] / (1 + alpha**2))[:, None]
            return np.linalg.inv(weighted.T @ weighted + (1 + alpha**2) * np.eye(shape[1]))

        def precondition(flat: np.ndarray) -> np.ndarray:
            rows = flat.reshape(shape)
            return np.concatenate(
                [rows[span] @ inverse for span, inverse in zip(self._alike_years, inverses, strict=True)]
            ).ravel()

        inverses = map_on_threads(sweep, invert_year, len(self._alike_years))
        on_knots = np.asarray(sum(map_on_threads(sweep, lambda b: pull(b, data[b]) @ bases[b], count)))
        target = _difference(on_knots[::-1], alpha)[::-1].ravel()
        system, guide = (LinearOperator((target.size,) * 2, f, dtype=float) for f in (multiply, precondition))
        solution, unfinished = cg(system, target, rtol=TOLERANCE, M=guide)
        if unfinished:
            raise FloatingPointError("conjugate gradients did not converge on the knots' paths")
        paths = solution.reshape(shape)
        return np.hstack(map_on_threads(sweep, lambda b: pull(b, data[b] - explained(b, paths)), count))


def _difference(paths: np.ndarray, alpha: float) -> np.ndarray:
    """The shocks of autoregressions that start from zero."""
    shocks = paths.copy()
    shocks[1:] -= alpha * paths[:-1]
    return shocks
