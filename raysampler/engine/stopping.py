"""When a run looks at convergence, and the cheap screen that comes before the exact check."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from raysampler.diagnostics.moments import Moments, screen
from raysampler.diagnostics.nested import nested_limit
from raysampler.engine.chain import Job
from raysampler.engine.progress import Estimate
from raysampler.engine.sampling import Sampling, Until

FIRST_CHECK = 64


def next_check(draws: int) -> int:
    """The first count from `draws` on at which chains are compared: 64, 80, 96, 112, 128, 160 ..."""
    draws = max(draws, FIRST_CHECK)
    step = 2 ** (draws.bit_length() - 3)
    return -(-draws // step) * step


def stopping_count(sampling: Sampling, first: int, passes: Callable[[int], bool]) -> int:
    """The first check from `first` on that passes, or the ceiling. It depends on the draws alone, not on timing."""
    count = next_check(first) if sampling.until else sampling.draws
    while count < sampling.draws and not passes(count):
        count = next_check(count + 1)
    return min(count, sampling.draws)


class Watch:
    """One chain's batch moments, and their digest at each check that its draws pass."""

    def __init__(self, job: Job, moments: Moments | None = None) -> None:
        self.watched = {job.paths[name]: elements for name, elements in job.watched.items()}
        self.moments = moments or Moments.empty(sum(map(len, self.watched.values())))

    def add(self, draws: Mapping[str, np.ndarray]) -> dict[int, np.ndarray]:
        count, digests = len(next(iter(draws.values()))), {}
        if not count:
            return {}
        columns = [draws[path].reshape(count, -1).take(at, axis=1) for path, at in self.watched.items()]
        values = np.hstack(columns or [np.empty((count, 0))])
        while len(values):
            check = next_check(self.moments.draws + 1)
            part, values = np.split(values, [check - self.moments.draws])
            self.moments.add(part)
            if self.moments.draws == check:
                digests[check] = self.moments.digest()
        return digests


def estimates(job: Job, digests: Sequence[np.ndarray], draws: int) -> dict[str, Estimate]:
    """The worst R-hat and ESS of each variable that moves, from every chain's digest at `draws`."""
    screened = screen(digests, draws, job.sampling.superchains) if job.watched else None
    if screened is None:
        return {}
    edges = np.cumsum([len(elements) for elements in job.watched.values()])[:-1]
    rhats, sizes = (np.split(np.minimum(values, 1e12), edges) for values in screened)
    return {
        name: Estimate(rhat=np.nanmax(rhat), ess=np.nanmin(ess))
        for name, rhat, ess in zip(job.watched, rhats, sizes, strict=True)
        if not np.isnan(rhat + ess).all()
    }


def promising(found: Mapping[str, Estimate], sampling: Sampling, until: Until, draws: int) -> bool:
    """Whether the exact check is worth its cost. The worst of many noisy estimates is pessimistic, hence the slack."""
    groups = sampling.superchains
    limit = nested_limit(until.rhat, sampling.chains, groups, draws) if groups else until.rhat
    return all(each.rhat - 1 <= 1.25 * (limit - 1) and each.ess >= 0.7 * until.ess for each in found.values())
