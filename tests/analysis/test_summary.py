import csv
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from raysampler.analysis import summary as summaries
from raysampler.analysis.export import export
from raysampler.analysis.summary import summarise, summary
from raysampler.analysis.tables import as_text, write_csv
from raysampler.diagnostics import blocks
from raysampler.diagnostics.convergence import diagnose
from raysampler.diagnostics.verdict import judge
from raysampler.errors import InputError
from tests.support.arviz import az


def test_rows_hold_the_statistics_of_the_parameter_that_they_name(run):
    table = summary(run, quantiles=[0.05, 0.995])
    assert list(table) == ["mean", "sd", "q5", "q99.5", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]
    assert len(table) == 18
    draws = run["posterior"]["mu"].sel(time="2008-11-04", area="=1+1").values
    row = table.loc["mu[2008-11-04, =1+1]"]
    expected = [draws.mean(), np.quantile(draws, 0.05), az.rhat(draws), az.ess(draws)]
    np.testing.assert_allclose(row[["mean", "q5", "r_hat", "ess_bulk"]], expected, rtol=1e-9)


def test_the_table_does_not_depend_on_blocks_or_parts(run, monkeypatch):
    whole = summary(run.compute())
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1)
    monkeypatch.setattr(summaries, "ROWS_AT_ONCE", 5)
    pd.testing.assert_frame_equal(summary(run), whole, check_exact=True)


def test_the_verdict_is_the_judges_and_follows_the_runs_targets(run):
    assert summarise(run).verdict == judge(run["posterior"].to_dataset())
    assert summarise(run).verdict.converged
    assert summarise(run, ["sign", "log_density"]).verdict is None
    run.attrs["targets"] = '{"ess": 5000}'
    assert not summarise(run).verdict.converged


def test_a_short_table_keeps_small_variables_and_the_worst_of_large_ones(run):
    run = run.compute()
    run["posterior"]["mu"].values[0, :, 2, 0] += 3
    shown = summarise(run).shortened(10).index
    assert len(shown) == 10 and {"tau", "sign", "mu[2008-11-02, 01001]", "mu[2008-11-04, 01001]"} <= set(shown)


def test_derived_draws_are_summarised_like_stored_ones(run):
    total = summary(run["posterior"]["mu"].sum("area").rename("total"))
    assert total.index[0] == "total[2008-11-02]"
    np.testing.assert_allclose(total["mean"], summary(run, "mu")["mean"].to_numpy().reshape(3, 4).sum(axis=1))


def test_mistakes_are_named(run, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'tau'"):
        summary(run, "taus")
    with pytest.raises(InputError, match="Write 5% as 0.05"):
        summary(run, quantiles=[5])
    with pytest.raises(InputError, match="no draws yet"):
        summary(run.isel(draw=slice(0)))
    with pytest.raises(InputError, match="no folder"):
        export(run, tmp_path / "missing" / "out.csv")
    with pytest.raises(InputError, match="End its name"):
        export(run, tmp_path / "out.xlsx")


def test_a_run_with_one_draw_has_means_and_no_diagnostics(run):
    table = summary(run.isel(draw=slice(1)))
    assert table["mean"].notna().all() and table["r_hat"].isna().all()


def test_formulas_stay_text_in_csv(tmp_path):
    labels = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", " =1", "\tx", "-5", "1e-3", "01001", "a\r=1", None]
    table = pd.DataFrame({"=name": labels, "kind": pd.Categorical(labels), "value": -1.5}).set_index("=name")
    write_csv(table, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    safe = [*(f"'{label}" for label in labels[:6]), *labels[6:-1], ""]
    assert header == ["'=name", "kind", "value"] and rows == [[label, label, "-1.5"] for label in safe]
    assert "\r" not in as_text(table)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def parts():
        yield pd.DataFrame({"a": [1]})
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(parts(), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_estimates_carry_their_labels(run, tmp_path, monkeypatch):
    monkeypatch.setattr(summaries, "ROWS_AT_ONCE", 5)
    names = ["tau", "mu", "on"]
    parquet = pd.read_parquet(export(run, tmp_path / "out.parquet", names))
    text = pd.read_csv(export(run, tmp_path / "out.csv", names), dtype=str, keep_default_na=False)
    assert list(text)[:5] == list(parquet)[:5] == ["variable", "time", "area", "year", "mean"]
    np.testing.assert_array_equal(parquet["mean"], summary(run, names)["mean"])
    np.testing.assert_array_equal([float(mean) for mean in text["mean"]], parquet["mean"])
    assert text.iloc[0, :4].tolist() == ["tau", "", "", ""]
    assert text.iloc[6, :4].tolist() == ["mu", "2008-11-03", "'=1+1", "2002"]
    assert parquet.iloc[5, :4].tolist() == ["mu", pd.Timestamp("2008-11-03"), "01001", 2001]
    assert round(parquet["mean"][6]) == 5


def test_draws_survive_netcdf(run, tmp_path):
    with xr.open_datatree(export(run, tmp_path / "all.nc"), engine="h5netcdf") as back:
        xr.testing.assert_identical(back["posterior"].to_dataset(), run["posterior"].to_dataset())
    assert float(az.rhat(az.from_netcdf(tmp_path / "all.nc"))["sign"]) > 1.2
    with xr.open_datatree(export(run, tmp_path / "some.nc", "tau"), engine="h5netcdf") as back:
        assert list(back.children) == ["posterior"] and list(back["posterior"].data_vars) == ["tau"]


def test_a_run_with_superchains_is_judged_by_nested_rhat(run):
    run.attrs["sampling"] = '{"superchains": 2}'
    assert summarise(run).verdict == judge(run["posterior"].to_dataset(), superchains=2)
    first = run.isel(draw=slice(1))
    assert summary(first, "tau")["r_hat"].item() == diagnose(first["posterior"]["tau"].values, 2).rhat
    for chains in ([0, 1, 2], [0, 2, 1, 3]):
        assert summarise(run.isel(chain=chains)).verdict.superchains is None


@pytest.mark.parametrize("wandering", [False, True])
def test_a_long_scalar_takes_three_times_its_size(wandering):
    draws = np.random.default_rng(0).normal(size=(4, 500_000))
    scalar = xr.DataArray(draws.cumsum(axis=1) if wandering else draws, dims=("chain", "draw"))
    summary(scalar[:, :1000].chunk())
    stored = scalar.chunk(chain=1, draw=2**15)
    tracemalloc.start()
    try:
        summary(stored)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * draws.nbytes + (16 << 20)
