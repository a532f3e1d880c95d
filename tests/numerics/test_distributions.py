import numpy as np
import pytest
from scipy import stats

from raysampler.contract.model import Sweep
from raysampler.numerics import distributions, streams


def draws(function, *arguments, count=20_000):
    rng = streams.stream(7, 0)
    return np.array([function(rng, *arguments) for _ in range(count)])


def test_normal_matches_in_the_centre_and_the_tails():
    values = np.empty(4_000_000)
    streams.fill_normal(1, 0, values)
    edges = np.r_[-np.inf, np.linspace(-4.2, 4.2, 200), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * values.size
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-4


@pytest.mark.parametrize(
    ("function", "arguments", "law"),
    [
        (streams.uniform, (), stats.uniform()),
        (distributions.gamma, (0.3,), stats.gamma(0.3)),
        (distributions.gamma, (12.5,), stats.gamma(12.5)),
        (distributions.beta, (0.7, 3.0), stats.beta(0.7, 3)),
        *[(distributions.normal_above, (low,), stats.truncnorm(low, np.inf)) for low in (-2.0, 0.3, 5.0, 40.0)],
        *[
            (distributions.normal_between, ends, stats.truncnorm(*ends))
            for ends in [(-0.5, 1.0), (-3.0, 2.0), (1.0, 4.0), (-30.01, -30.0), (-50.0, -9.0)]
        ],
    ],
)
def test_distribution_matches_scipy(function, arguments, law):
    assert stats.kstest(draws(function, *arguments), law.cdf).pvalue > 1e-4


def test_streams_differ_by_seed_chain_sweep_step_and_block():
    firsts = [
        streams.uniform(streams.stream(Sweep(seed, chain, index).key(step, repeat), block))
        for seed, chain, index, repeat, block in np.ndindex(4, 4, 8, 2, 8)
        for step in ("paths", "slopes")
    ]
    assert len(set(firsts)) == len(firsts)
    assert stats.kstest(firsts, "uniform").pvalue > 1e-4
