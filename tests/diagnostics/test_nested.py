import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm, rankdata

from raysampler.diagnostics.convergence import describe, diagnose
from raysampler.diagnostics.moments import Moments, screen
from raysampler.diagnostics.verdict import Verdict, judge
from raysampler.errors import InputError


def short_chains(superchains, each, draws, warmup, memory=0.8, width=10, starts=None):
    """Autoregressions towards N(0, 1), as (chain, draw, parameter), from a dispersed start for each superchain."""
    rng = np.random.default_rng(0)
    starts = rng.normal(0, 5, (superchains, width)) if starts is None else np.full((superchains, width), starts)
    state, path = np.tile(starts, (each, 1)), []
    for _ in range(warmup + draws):
        state = memory * state + np.sqrt(1 - memory**2) * rng.normal(size=state.shape)
        path.append(state)
    return np.stack(path[warmup:], axis=1)


def labelled(draws):
    return xr.Dataset({"x": (("chain", "draw", "site"), draws)})


def dense_rhat(draws, superchains):
    groups = [draws[k::superchains] for k in range(superchains)]
    between = np.var([group.mean() for group in groups], ddof=1)
    of_means = np.mean([group.mean(axis=1).var(ddof=1) for group in groups])
    within = np.mean([chain.var(ddof=1) for chain in draws]) if draws.shape[1] > 1 else 0
    return np.sqrt(1 + between / (of_means + within))


def scores(draws):
    return norm.ppf((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


@pytest.mark.parametrize(("superchains", "each", "draws"), [(4, 8, 1), (3, 5, 1), (3, 3, 7), (2, 2, 64)])
def test_nested_rhat_matches_its_dense_twin(superchains, each, draws):
    sample = short_chains(superchains, each, draws, warmup=4)
    sample[:, :, 0] = np.round(sample[:, :, 0])
    series = np.moveaxis(sample, 2, 0)
    expected = [max(dense_rhat(scores(y), superchains) for y in (x, np.abs(x - np.median(x)))) for x in series]
    np.testing.assert_allclose(diagnose(sample, superchains).rhat, expected, rtol=1e-10)

    moments = [Moments.empty(10) for _ in sample]
    assert screen([one.digest() for one in moments], 0, superchains) is None
    for one, chain in zip(moments, sample, strict=True):
        one.add(chain)
    rhat, ess = screen([one.digest() for one in moments], draws, superchains)
    np.testing.assert_allclose(rhat, [dense_rhat(x, superchains) for x in series], rtol=1e-10)
    worth = 1 + sample.var(axis=1).mean(axis=0) / sample.mean(axis=1).var(axis=0, ddof=1)
    np.testing.assert_allclose(ess, len(sample) * np.minimum(worth, draws), rtol=1e-10)


@pytest.mark.parametrize("draws", [1, 2, 5, 40])
def test_the_error_of_the_mean_is_the_true_one(draws):
    sample = short_chains(8, 16, draws, warmup=50, width=400)
    lags = np.abs(np.subtract.outer(np.arange(draws), np.arange(draws)))
    true = np.sqrt((0.8**lags).mean() / 128)
    ratio = describe(sample, (), 8)["mcse_mean"].mean() / true
    assert abs(ratio - 1) < 4 / np.sqrt(2 * 127 * 400)


def test_a_few_chains_whose_means_agree_by_chance_gain_no_ess():
    sample = short_chains(2, 2, 1000, warmup=50, width=100)
    assert diagnose(sample, 2).ess_bulk.max() < 1.5 * 4000 / 9


@pytest.mark.parametrize(("each", "draws"), [(128, 1), (64, 5), (16, 50)])
def test_short_chains_pass_after_a_long_warm_up_only(each, draws):
    verdict = judge(labelled(short_chains(16, each, draws, warmup=60)), superchains=16)
    assert verdict.converged and verdict.rhat_limit == pytest.approx(np.sqrt(1.01**2 + 1 / (each * draws)))
    assert "nested R-hat" in verdict.lines()[0] and f"16 superchains, each of {each} chains" in verdict.lines()[1]
    assert Verdict.from_json(verdict.to_json()) == verdict

    verdict = judge(labelled(short_chains(16, each, draws, warmup=10, memory=0.95)), superchains=16)
    assert not verdict.converged and "longer warm-up" in "".join(verdict.lines()[-2:])


@pytest.mark.parametrize("draws", [1, 20])
@pytest.mark.parametrize("mode", [lambda x: x + 6, lambda x: 5 * x])
def test_two_modes_fail(draws, mode):
    sample = short_chains(16, 128, draws, warmup=60)
    for superchain in range(0, 16, 3):
        sample[superchain::16, :, 3] = mode(sample[superchain::16, :, 3])
    verdict = judge(labelled(sample), superchains=16)
    assert not verdict.converged and [parameter.label for parameter in verdict.worst] == ["x[3]"]
    assert "--chains" not in "".join(verdict.lines())


def test_a_trend_that_all_superchains_share_fails():
    verdict = judge(labelled(short_chains(16, 128, 6, warmup=20, memory=0.95, starts=8.0)), superchains=16)
    assert verdict.rhat < verdict.rhat_limit
    assert not verdict.converged and [flag.kind for flag in verdict.flags] == ["unsettled"]


def test_too_few_good_chains_ask_for_more():
    verdict = judge(labelled(short_chains(4, 25, 1, warmup=60)), superchains=4)
    assert not verdict.converged and verdict.ess_bulk == 100 and "--chains 480" in verdict.lines()[-1]


def test_degenerate_parameters():
    sample = short_chains(4, 4, 1, warmup=60, width=3)
    sample[:, :, 0], sample[:, 0, 1], sample[0, 0, 2] = 0.1, np.arange(16) % 4, np.nan
    np.testing.assert_array_equal(diagnose(sample, 4).rhat, [np.nan, np.inf, np.nan])
    verdict = judge(labelled(sample), superchains=4)
    assert {flag.kind for flag in verdict.flags} == {"constant", "non_finite"} and verdict.lines()
    assert not judge(labelled(sample[:, :0]), superchains=4).converged


@pytest.mark.parametrize("superchains", [0, 1, 3, 8])
def test_chains_must_fill_their_superchains(superchains):
    with pytest.raises(InputError, match="8 chains cannot form"):
        judge(labelled(short_chains(4, 2, 5, warmup=0)), superchains=superchains)


def test_cautions_show_in_the_first_line_and_old_verdicts_load():
    plain = judge(labelled(short_chains(4, 1, 1000, warmup=9, memory=0)))
    assert not {"superchains", "cautions"} & json.loads(plain.to_json()).keys()
    assert Verdict.from_json(plain.to_json()) == plain
    warned = replace(plain, cautions=("The residuals are skewed.",))
    assert warned.lines()[0].startswith("Converged, but with 1 warning that the model may not suit the data")
    assert Verdict.from_json(warned.to_json()) == warned
    for verdict in (warned, replace(warned, converged=False), replace(warned, converged=False, failing=1)):
        assert "Caution: The residuals are skewed." in verdict.lines()
