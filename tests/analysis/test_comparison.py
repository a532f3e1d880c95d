"""LOO and WAIC: against exact answers and ArviZ, and as a user meets them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from typer.testing import CliRunner

import raysampler as rs
from raysampler.cli.main import app
from raysampler.diagnostics.importance import pointwise_terms
from raysampler.errors import InputError
from tests.support.arviz import LEGACY, az

Y = np.random.default_rng(0).normal(size=30)


def normal_mean(y=Y, sd=1.0, draws=2000):
    """Exact draws of a normal's mean under a flat prior."""
    mean = np.random.default_rng(1).normal(y.mean(), sd / np.sqrt(len(y)), (2, draws))
    groups = {
        "posterior": xr.Dataset({"mean": (("chain", "draw"), mean)}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "row"), stats.norm.logpdf(y, mean[..., None], sd))}),
        "observed_data": xr.Dataset({"y": ("row", y)}),
    }
    return xr.DataTree.from_dict(
        {name: group.chunk({"row": 7} if "row" in group.dims else {}) for name, group in groups.items()}
    )


def exact_loo(sd):
    return stats.norm.logpdf(Y, (Y.sum() - Y) / 29, sd * np.sqrt(1 + 1 / 29))


def test_loo_is_that_of_refitting_without_each_row():
    table = rs.compare({"wide": normal_mean(sd=3.0), "right": normal_mean()})
    assert list(table.index) == ["right", "wide"] and not table["high_k"].any()
    # The sum's Monte Carlo error is about sqrt(2 p_loo / draws), which is under 0.025.
    np.testing.assert_allclose(table["elpd_loo"], [exact_loo(1).sum(), exact_loo(3).sum()], atol=0.1)
    np.testing.assert_allclose(table["elpd_waic"], table["elpd_loo"], atol=0.05)
    assert table.loc["wide", "se_diff"] == pytest.approx(np.sqrt(30) * (exact_loo(3) - exact_loo(1)).std(), rel=0.02)


def test_the_smoothing_is_arvizs():
    draws = -np.random.default_rng(1).exponential([[[0.2]], [[0.6]], [[1.1]]], (3, 2, 500))
    likelihood = xr.Dataset({"y": (("row", "chain", "draw"), draws)}).transpose("chain", "draw", "row")
    run = xr.DataTree.from_dict({"posterior": likelihood, "log_likelihood": likelihood})
    with pytest.warns(UserWarning, match="Pareto"):
        theirs = az.loo(az.from_datatree(run) if LEGACY else run, pointwise=True, reff=1.0)
    ours = pointwise_terms(draws)
    np.testing.assert_allclose(ours["k"], theirs.pareto_k, atol=1e-6)
    np.testing.assert_allclose(ours["loo"], theirs.loo_i if LEGACY else theirs.elpd_i, atol=1e-6)


def test_an_outlier_is_warned_of_and_a_constant_is_not():
    table = rs.compare(normal_mean(np.append(Y[:4], 20)))
    assert table["high_k"].item() >= 1 and "Pareto k is above 0.70" in table.attrs["warnings"][0]
    constant = pointwise_terms(np.full((1, 2, 100), -2.0))
    assert constant["k"] == 0 and constant["loo"] == pytest.approx(-2)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: normal_mean(Y[1:]), "30 of y against 29 of y"),
        (lambda: normal_mean(Y + 0.1), "their 'y' differ"),
        (lambda: normal_mean().drop_nodes("log_likelihood"), "log_likelihood = true"),
        (lambda: normal_mean(draws=20), "at least 100"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        rs.compare(normal_mean(), other())


def test_probabilities_beside_densities_are_warned_of():
    class Flagged:
        @staticmethod
        def is_discrete(run):
            return run.attrs["discrete"]

    runs = {"counts": normal_mean(), "normal": normal_mean()}
    for discrete in (False, True):
        runs["counts"].attrs["discrete"], runs["normal"].attrs["discrete"] = discrete, False
        warnings = rs.compare(runs, model=Flagged).attrs["warnings"]
        assert any("counts gives probabilities" in line for line in warnings) == discrete


def test_the_jacobian_puts_transforms_on_one_scale(tmp_path):
    inputs = rs.Areal.simulate(np.random.default_rng(1), areas=12, steps=3, outcomes=2, regions=1, units=600).inputs
    rows, length = inputs.tables["observations"], {"chains": 1, "warmup": 50, "draws": 150, "log_likelihood": True}
    rows[["y1", "y2"]] += 1e4  # so far from 0 that both transforms are nearly straight

    def fit(name, transform):
        model = rs.Areal(**inputs.settings, **inputs.tables, transform=transform)
        rs.sample(model, tmp_path / name, ray=False, progress=False, **length)
        return str(tmp_path / name)

    stores = [fit(name, name) for name in ("none", "sqrt", "log")]
    result = CliRunner().invoke(app, ["compare", *stores, "--csv", str(tmp_path / "loo.csv")], catch_exceptions=False)
    assert "has not converged" in result.output
    assert np.ptp(pd.read_csv(tmp_path / "loo.csv")["elpd_loo"]) < 30  # the Jacobians are 6,000 and 10,000
    rows.loc[0, "y1"], length["draws"] = 0, 100
    with pytest.raises(InputError, match="infinite density"):
        rs.compare(fit("zero", "none"), fit("zero root", "sqrt"))
