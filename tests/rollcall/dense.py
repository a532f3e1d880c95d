"""The stick-breaking process as the paper writes it, on the tiny legislature."""

import numpy as np

from raysampler.spatial.distances import great_circle
from tests.rollcall import small


def kernels(prior):
    """The Gaussian kernels in time and in space, each by (bandwidth, centre, member)."""
    members, bands = small.members(), prior.priors.bandwidths
    multiples = np.geomspace(bands.low, bands.high, bands.count)[:, None, None]
    years = np.abs(np.subtract.outer(members["year"].unique(), members["year"].to_numpy()))
    kilometres = great_circle(prior.points, members[["lon", "lat"]].to_numpy(float))
    time, space = (np.exp(-0.5 * (gaps / (multiples * gaps.max())) ** 2) for gaps in (years, kilometres))
    return time if prior.timed else np.ones_like(time), space


def weights(prior, state):
    """Equations 4 and 5: each atom's probability, by (feature, atom, member)."""
    time, space = kernels(prior)
    u = (1 - np.exp(-state["depth_u"]))[..., None] * time[state["year_band"][:, None], state["year_centre"]]
    w = (1 - np.exp(-state["depth_w"]))[..., None] * space[state["place_band"], state["place_centre"]]
    one = np.ones_like(u[:, :1])
    return np.concatenate([u * w, one], 1) * np.concatenate([one, np.cumprod(1 - u * w, 1)], 1)


def errors_from(samples, expected):
    """How many standard errors the means of independent rows are from `expected`."""
    samples = np.asarray(samples, float)
    return np.abs(samples.mean(0) - expected) / np.maximum(samples.std(0, ddof=1) / np.sqrt(len(samples)), 1e-12)
