"""When a run looks at convergence, and the cheap screen that comes before the exact check."""

from collections.abc import Mapping, Sequence

import numpy as np

from raysampler.diagnostics.moments import Moments, screen
from raysampler.engine.progress import Estimate
from raysampler.engine.sampling import Sampling, Until

FIRST_CHECK = 64


def next_check(sampling: Sampling, draws: int) -> int:
    """The first draw count from `draws` on at which all chains meet: 64, 80, 96, 112, 128, 160 ... or the ceiling."""
    if sampling.until is None:
        return sampling.draws
    draws = max(draws, FIRST_CHECK)
    step = 2 ** (draws.bit_length() - 3)
    return min(-(-draws // step) * step, sampling.draws)


def estimates(watched: Mapping[str, np.ndarray], chains: Sequence[Moments | None]) -> dict[str, Estimate]:
    """The worst R-hat and ESS of each variable that moves."""
    started = [moments for moments in chains if moments]
    level = len(started) == len(chains) and len({moments.draws for moments in started}) == 1
    screened = screen([moments.digest() for moments in started], started[0].draws) if watched and level else None
    if screened is None:
        return {}
    edges = np.cumsum([len(elements) for elements in watched.values()])[:-1]
    rhats, sizes = (np.split(np.minimum(values, 1e12), edges) for values in screened)
    return {
        name: Estimate(rhat=np.nanmax(rhat), ess=np.nanmin(ess))
        for name, rhat, ess in zip(watched, rhats, sizes, strict=True)
        if not np.isnan(rhat + ess).all()
    }


def promising(found: Mapping[str, Estimate], until: Until) -> bool:
    """Whether the exact check is worth its cost. The worst of many noisy estimates is pessimistic, hence the slack."""
    return all(each.rhat - 1 <= 1.25 * (until.rhat - 1) and each.ess >= 0.7 * until.ess for each in found.values())
