import numpy as np
import pytest
from scipy.signal import lfilter

from raysampler.diagnostics import convergence, mixing, ranks
from raysampler.diagnostics.convergence import describe, diagnose
from tests.support.arviz import az


def assorted(chains, draws, seed=0):
    """Parameters that mix fast, slowly and antithetically, with heavy tails, ties, spikes and unequal chains."""
    rng = np.random.default_rng(seed)

    def ar(rho):
        return lfilter([1], [1, -rho], rng.normal(size=(chains, draws)))

    chain = np.arange(chains)[:, None]
    columns = [ar(rho) for rho in (0, 0.5, 0.9, 0.99, 1.0, -0.7)]
    columns += [ar(0.3) + chain, ar(0.3) * (1 + chain), ar(0.6) / ar(0), np.exp(ar(0.8)), 1e6 + ar(0.5)]
    columns += [np.where(ar(0.7) > 0.5, ar(0), 0), 1.0 * (ar(0.8) > 0), np.sign(np.round(ar(0.5)))]
    return np.stack(columns, axis=-1)


def by_arviz(function, draws, **options):
    return np.array([float(function(draws[:, :, p], **options)) for p in range(draws.shape[2])])


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (3, 333), (2, 50), (16, 21), (2, 9), (4, 4)])
def test_diagnostics_match_arviz(chains, draws):
    sample = assorted(chains, draws)
    ours = diagnose(sample)
    with np.errstate(all="ignore"):
        rhat = by_arviz(az.rhat, sample)
    bounded = rhat < 1e6  # beyond that, ArviZ divides by rounding error
    np.testing.assert_allclose(ours.rhat[bounded], rhat[bounded], rtol=1e-9)
    np.testing.assert_allclose(ours.ess_bulk, by_arviz(az.ess, sample, method="bulk"), rtol=1e-9)
    np.testing.assert_allclose(ours.ess_tail, by_arviz(az.ess, sample, method="tail", prob=(0.05, 0.95)), rtol=1e-9)


def test_single_precision_matches_arviz():
    sample = assorted(4, 500)[:, :, :10].astype(np.float32)
    ours = diagnose(sample)
    # ArviZ 1.x keeps the normal scores of such draws in single precision.
    np.testing.assert_allclose(ours.rhat, by_arviz(az.rhat, sample), rtol=1e-6)
    np.testing.assert_allclose(ours.ess_bulk, by_arviz(az.ess, sample, method="bulk"), rtol=1e-6)


@pytest.mark.parametrize("draws", [400, 401])
def test_summary_columns_match_numpy_and_arviz(draws):
    sample = assorted(4, draws)
    before = sample.copy()
    ours = describe(sample, (0.025, 0.5, 1))
    np.testing.assert_array_equal(sample, before)
    np.testing.assert_allclose(ours["mean"], sample.mean(axis=(0, 1)), rtol=1e-10)
    np.testing.assert_allclose(ours["sd"], sample.std(axis=(0, 1), ddof=1), rtol=1e-10)
    np.testing.assert_allclose([ours["q2.5"], ours["q50"], ours["q100"]], np.quantile(sample, (0.025, 0.5, 1), (0, 1)))
    np.testing.assert_allclose(ours["mcse_sd"], by_arviz(az.mcse, sample, method="sd"), rtol=1e-6)
    ess_mean = by_arviz(az.ess, sample, method="mean")
    np.testing.assert_allclose(ours["mcse_mean"], ours["sd"] / np.sqrt(ess_mean), rtol=1e-6)


def test_degenerate_parameters_leave_their_neighbours_alone():
    sample = assorted(4, 100)[:, :, :5]
    expected = diagnose(sample).rhat[4]
    sample[:, :, 0] = 0.1
    sample[:, :, 1] = np.arange(4)[:, None] / 10
    sample[2, 7, 2], sample[0, 0, 3] = np.nan, np.inf
    ours = describe(sample, (0.5,))
    np.testing.assert_array_equal(ours["r_hat"], [np.nan, np.inf, np.nan, np.nan, expected])
    assert (ours["mean"][0], ours["sd"][0], ours["mcse_mean"][0], ours["ess_bulk"][0]) == (0.1, 0, 0, 400)
    assert np.isnan(ours["q50"][2])


def test_shapes_and_types():
    sample = np.random.default_rng(0).integers(0, 2, (2, 40, 3, 5))
    np.testing.assert_array_equal(diagnose(sample.astype(bool)), diagnose(sample.astype(float)))
    assert diagnose(sample).rhat.shape == (3, 5)
    assert diagnose(sample[:, :, 0, 0]).rhat == diagnose(sample).rhat[0, 0]
    assert diagnose(sample[:, :, :0]).rhat.shape == (0, 5)
    assert np.isnan(diagnose(sample[:, :3])).all()
    assert np.isnan(diagnose(sample[:1]).rhat).all() and np.isfinite(diagnose(sample[:1]).ess_bulk).all()


@pytest.mark.parametrize(("draws", "superchains", "dtype"), [(500, None, "f8"), (333, None, "f4"), (201, 2, "f8")])
def test_the_frugal_path_for_long_chains_changes_nothing(draws, superchains, dtype, monkeypatch):
    sample = assorted(4, draws).astype(dtype)
    expected = describe(sample, (0.025, 0.5), superchains)
    monkeypatch.setattr(convergence, "LONG_VALUES", 0)
    monkeypatch.setattr(ranks, "_PIECE", 300)
    monkeypatch.setattr(mixing, "_WHOLE_VALUES", 100)
    for name, column in describe(sample, (0.025, 0.5), superchains).items():
        np.testing.assert_allclose(column, expected[name], rtol=1e-9, err_msg=name)
