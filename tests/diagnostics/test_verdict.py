import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from raysampler.diagnostics import blocks
from raysampler.diagnostics.convergence import diagnose
from raysampler.diagnostics.verdict import Verdict, judge


@pytest.fixture
def posterior():
    rng = np.random.default_rng(1)
    return xr.Dataset(
        {
            "mu": (("chain", "draw", "time", "area"), rng.normal(size=(4, 1000, 5, 3))),
            "tau": (("chain", "draw"), rng.gamma(2, size=(4, 1000))),
        },
        {"time": np.arange(2000, 2005), "area": ["01001", "01003", "01005"]},
    )


def flags(verdict):
    return {flag.kind: flag for flag in verdict.flags}


def test_good_chains_converge(posterior):
    verdict = judge(posterior)
    assert verdict.converged and not verdict.flags and verdict.checked == 16
    assert verdict.rhat == max(diagnose(posterior[name].values).rhat.max() for name in posterior)
    assert verdict.lines()[0].startswith("Converged")
    assert Verdict.from_json(verdict.to_json()) == verdict
    assert not judge(posterior, ess=10_000).converged
    assert not judge(posterior, rhat=1.0).converged


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("stuck", lambda x: np.full(1000, 0.3)),
        ("stuck", lambda x: np.r_[x[2, :400], np.full(600, 1.0)]),
        ("drifting", lambda x: x[2] + np.linspace(0, 3, 1000)),
        ("drifting", lambda x: x[2] / 100 + np.linspace(0, 3, 1000)),
        ("drifting", lambda x: x[2] + 10 * np.exp(-np.arange(1000) / 80)),
        ("duplicated", lambda x: x[0]),
        ("duplicated", lambda x: x[0] + 0.95 ** np.arange(1000)),
    ],
)
def test_a_faulty_chain_is_named(posterior, kind, spoil):
    series = posterior["mu"].values[:, :, 3, 1]
    series[2] = spoil(series)
    verdict = judge(posterior.chunk(chain=1, draw=300, time=2, area=1))
    assert not verdict.converged
    (flag,) = verdict.flags
    assert (flag.kind, flag.count, flag.example, flag.chain) == (kind, 1, "mu[2003, 01003]", 2)
    assert "mu[2003, 01003]" in "\n".join(verdict.lines())


def test_slow_mixing_asks_for_more_draws_and_is_no_fault(posterior):
    posterior["tau"].values = lfilter([1], [1, -0.95], np.random.default_rng(2).normal(size=(4, 1000)))
    verdict = judge(posterior)
    assert [parameter.label for parameter in verdict.worst] == ["tau"] and not verdict.flags
    assert verdict.draws_needed() > 2000 and f"--draws {verdict.draws_needed()}" in verdict.lines()[-1]


def test_steady_chains_at_different_levels_are_in_different_modes(posterior):
    posterior["mu"].values[2, :, 3] += 3
    posterior["count"] = (("chain", "draw"), np.repeat([[3], [3], [4], [3]], 1000, axis=1))
    verdict = judge(posterior.chunk(time=2))
    text = "\n".join(verdict.lines())
    assert (flags(verdict)["modes"].count, flags(verdict)["modes"].chain) == (4, 2)
    assert "on all of tau, 12 of 15 in mu. They differ throughout count." in text
    assert "Different modes" in text and "resume" not in text and "warm-up" not in text
    assert Verdict.from_json(verdict.to_json()) == verdict


def test_slow_chains_from_far_apart_are_not_taken_for_modes():
    rng = np.random.default_rng(5)
    memory = np.repeat([0.9, 0.99, 0.999, 1], 100)
    walks = np.stack([lfilter([1], [1, -one], rng.normal(size=(4, 1000))) for one in memory], axis=-1)
    walks += np.array([-30, -10, 10, 30])[:, None, None] * memory ** np.arange(1000)[:, None]
    verdict = judge(xr.Dataset({"slow": (("chain", "draw", "case"), walks)}))
    assert verdict.rhat > 2 and "modes" not in flags(verdict) and "agreement" not in verdict.to_json()


def test_constants_spikes_and_rare_indicators_do_not_block(posterior):
    rng = np.random.default_rng(3)
    posterior["fixed"] = xr.ones_like(posterior["tau"])
    slab = rng.random((4, 1000, 600)) < np.geomspace(1e-4, 0.9, 600)
    posterior["on"] = (("chain", "draw", "effect"), slab)
    posterior["alpha"] = (("chain", "draw", "effect"), slab * rng.normal(size=slab.shape))
    verdict = judge(posterior)
    assert verdict.converged
    assert flags(verdict)["constant"].count == 1 + 2 * (~slab.any(axis=(0, 1))).sum()


def test_chains_that_disagree_on_an_indicator_are_stuck(posterior):
    posterior["on"] = (("chain", "draw"), np.repeat([[1], [1], [0], [1]], 1000, axis=1))
    verdict = judge(posterior)
    assert not verdict.converged and verdict.rhat == np.inf and "stuck" in flags(verdict)
    json.loads(verdict.to_json(), parse_constant=pytest.fail)
    assert Verdict.from_json(verdict.to_json()) == verdict
    assert verdict.lines()
    posterior["on"].attrs["identified"] = 0
    assert judge(posterior).converged


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("one_chain", lambda p: p.isel(chain=[0])),
        ("too_few_draws", lambda p: p.isel(draw=slice(3))),
        ("too_few_draws", lambda p: p.isel(draw=slice(0))),
        ("no_parameters", lambda p: p * 0),
        ("non_finite", lambda p: p.where(p["tau"] < p["tau"].max())),
    ],
)
def test_runs_that_cannot_be_judged_do_not_converge(posterior, kind, change):
    verdict = judge(change(posterior))
    assert not verdict.converged and kind in flags(verdict)
    assert Verdict.from_json(verdict.to_json()).lines() == verdict.lines()


def test_blocks_stay_within_their_bytes_and_change_nothing(posterior, monkeypatch):
    whole = judge(posterior)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 70_000)
    chunked = posterior.chunk(chain=1, draw=500, time=3)
    sizes = [block.read().nbytes for block in blocks.blocks_of(chunked["mu"])]
    assert max(sizes) <= 70_000 and sum(sizes) == posterior["mu"].nbytes
    assert judge(chunked) == whole


def test_stopping_early_leaves_large_variables_unread(posterior):
    reads = []
    large = da.from_array(np.random.default_rng(4).normal(size=(4, 1000, 40)), chunks=(4, 1000, 1))
    counted = large.map_blocks(lambda part: reads.append(1) or part, meta=np.empty((0, 0, 0)))
    posterior["large"] = (("chain", "draw", "site"), counted)
    posterior["tau"].values[0] += 5
    verdict = judge(posterior, stop_early=True)
    assert not verdict.converged and verdict.checked < verdict.parameters and len(reads) < 10
    assert verdict.lines()[1].startswith("At least 1 of 56")
