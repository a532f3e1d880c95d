"""Result tables, exports and plots, on runs whose draws are made up, so that every figure can be worked out by hand."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from openpyxl import load_workbook

import raysampler as rs
from raysampler import plots
from raysampler.errors import InputError
from raysampler.models.areal import Areal, area_means

AREAS, YEARS = ["01", "02", "03", "04", "05", "06"], [2000, 2002, 2004, 2006]
NAMES = ["=1+1", "Birch", "$x^$", "Dale", "Elm", "Fir"]
SIZES = pd.DataFrame({"fips": AREAS, "ha": [1e6, 2e6, 3e6, 4e6, 5e6, 6e6], "owner": list("aabbb") + [None]})
SIZED = {"weights": SIZES, "weight": "ha"}
HA = SIZES["ha"].to_numpy()


def made_up(rows, centre, sd, **keys):
    areas = pd.DataFrame({"fips": AREAS, "name": NAMES, "unit": list("WWWEEE"), "lon": range(6), "lat": [0, 3] * 3})
    edges = pd.DataFrame({"a": AREAS[:-1], "b": AREAS[1:]})
    model = Areal(observations=rows, areas=areas, adjacency=edges, area="fips", time="year", region="unit", **keys)
    rng, coords, outcomes = np.random.default_rng(2), model.coords(), len(keys["outcomes"])
    mu = centre + sd * (rng.normal(size=(2, 60, 4, 6, outcomes)) + rng.normal(size=(2, 60, 4, 1, outcomes)))
    sigma = np.broadcast_to(np.diag(0.1 + np.arange(outcomes)), (2, 60, 6, outcomes, outcomes))
    posterior = xr.Dataset(
        {
            "mu": (("chain", "draw", "time", "area", "outcome"), mu),
            "sigma_delta": (("chain", "draw", "area", "outcome", "outcome_bis"), sigma),
        },
        {dim: coords[dim] for dim in ("time", "area", "outcome", "outcome_bis")},
    )
    run = xr.DataTree.from_dict({"posterior": posterior.chunk(chain=1, area=4), **model.datasets()})
    run.attrs = {"kind": "areal", "settings": json.dumps(model.inputs.settings)}
    return run


@pytest.fixture(scope="module")
def rows():
    cells = pd.MultiIndex.from_product([AREAS, YEARS, range(5)], names=["fips", "year", "plot"]).to_frame(index=False)
    values = np.random.default_rng(1).gamma(4, 7, (2, len(cells)))
    return cells.assign(live=values[0], dead=values[1])


@pytest.fixture(scope="module")
def run(rows):
    centre = 5 + 0.1 * np.arange(6)[:, None] + 0.05 * np.arange(4)[:, None, None]
    return made_up(rows, centre, 0.1, outcomes=["live", "dead"], transform="sqrt")


@pytest.fixture(scope="module")
def dead(run):
    """(draws, time, area), of the second outcome."""
    return run["posterior"]["mu"].to_numpy().reshape(120, 4, 6, 2)[..., 1] ** 2 + 1.1


def assert_describes(table, draws, level=0.9):
    draws = draws.reshape(len(draws), -1)
    expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)]
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]].T, expected)


def test_estimates_have_names_samples_and_the_draws_own_figures(run, rows, dead, tmp_path):
    table = rs.table(run, "estimates", tmp_path / "counties.xlsx", outcome="dead", level=0.5)
    assert_describes(table, dead.swapaxes(1, 2), 0.5)
    direct = rows.groupby(["fips", "year"])["dead"].agg(["size", "mean", "sem"])
    np.testing.assert_allclose(table[["n", "direct", "direct_se"]], direct)
    np.testing.assert_allclose(table["cv"], table["sd"] / table["mean"])
    first = load_workbook(tmp_path / "counties.xlsx").active[2]
    assert [cell.value for cell in first[:5]] == ["01", "=1+1", "W", 2000, "dead"] and first[1].data_type == "s"


def test_totals_and_means_of_the_map_regions_and_any_grouping(run, rows, dead):
    table = rs.table(run, "totals", outcome="dead", **SIZED)
    member = np.array([[1] * 6, [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    assert list(table["group"].unique()) == ["all", "W", "E"]
    assert_describes(table, np.einsum("dtj,gj->dgt", dead, member * HA))
    cells = rows.groupby(["fips", "year"])["dead"]
    np.testing.assert_allclose(table["direct"], (member * HA @ cells.mean().unstack().to_numpy()).ravel())
    np.testing.assert_allclose(
        table["direct_se"] ** 2, (member * HA**2 @ cells.sem().unstack().to_numpy() ** 2).ravel()
    )

    owners = rs.table(run, "means", outcome="dead", time=2004, by="owner", **SIZED)
    assert owners[["group", "areas", "n"]].to_numpy().tolist() == [["all", 6, 30], ["a", 2, 10], ["b", 3, 15]]
    assert_describes(owners[2:], dead[:, 2, 2:5] @ HA[2:5] / HA[2:5].sum())
    plain = rs.table(run, "means", outcome="dead", groups={"1": "x", "06": "x"}).query("group == 'x'")
    assert_describes(plain, dead[..., [0, 5]].mean(2))
    assert set(plain["weighted_by"]) == {"equal"}
    assert_describes(rs.table(run, "totals", outcome="dead", by="fips", **SIZED), (dead * HA).swapaxes(1, 2))
    moving = pd.DataFrame({"fips": "02", "year": YEARS[::-1], "weight": [4, 3, 2, 1]})
    assert_describes(rs.table(run, "totals", outcome="dead", by="all", weights=moving), dead[..., 1] * [1, 2, 3, 4])


def test_change_trends_ranks_and_exceedance(run, dead):
    change = rs.table(run, "change", outcome="dead", start=2002)
    assert_describes(change, rise := dead[:, 3] - dead[:, 1])
    np.testing.assert_allclose(change["probability_of_increase"], (rise > 0).mean(0))
    np.testing.assert_allclose(change["percent"], np.median(100 * rise / dead[:, 1], 0))
    assert_describes(rs.table(run, "change", outcome="dead", start=2002, by="all", total=True, **SIZED), rise @ HA)
    trends = rs.table(run, "trends", outcome="dead")
    assert_describes(trends, np.polyfit(YEARS, dead.swapaxes(0, 1).reshape(4, -1), 1)[0].reshape(120, 6))
    ranks = rs.table(run, "ranks", outcome="dead", time=2006)
    assert list(ranks["rank"]) == [1, 2, 3, 4, 5, 6] and ranks["mean"].is_monotonic_decreasing
    ranks, places = ranks.sort_values("area"), (-dead[:, 3]).argsort().argsort() + 1
    np.testing.assert_array_equal(ranks["rank_upper"], np.sort(places, 0)[113])
    np.testing.assert_allclose(ranks["probability_highest"], (places == 1).mean(0))
    assert list(rs.table(run, "ranks", outcome="dead", time=2006, by="region")["group"]) == ["E", "W"]
    above = rs.table(run, "exceedance", outcome="dead", threshold=29)["probability"]
    np.testing.assert_allclose(above, (dead > 29).mean(0).T.ravel())


def test_benchmarked_areas_add_up_to_the_published_figures(run, dead):
    one = {"outcome": "dead", "time": 2002, **SIZED}
    table = rs.table(run, "estimates", benchmark="6.5e8", **one)
    assert_describes(table, dead[:, 1] * 6.5e8 / (dead[:, 1] @ HA)[:, None])
    published = pd.DataFrame({"year": 2002, "outcome": "dead", "region": ["E", "W"], "mean": [31, 25], "se": [0, 2]})
    means = rs.table(run, "means", benchmark=published, **SIZED).set_index(["group", "time", "outcome"])
    assert means["benchmarked"].sum() == 3
    np.testing.assert_allclose(means.loc["E", 2002, "dead"][["lower", "upper"]].astype(float), 31)
    assert means.loc["W", 2002, "dead"]["mean"] == pytest.approx(25)
    assert means.loc["W", 2002, "dead"]["sd"] == pytest.approx(2, rel=4 / np.sqrt(2 * 120))
    assert_describes(means.loc[[("W", 2004, "dead")]], dead[:, 2, :3] @ HA[:3] / HA[:3].sum())


def figure_for(**columns):
    return {"benchmark": pd.DataFrame({"year": [2002], "outcome": ["dead"], "total": [6e8]}).assign(**columns), **SIZED}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("totals", {}, "Totals need `weights`"),
        ("totals", {"weights": SIZES}, "no column 'weight'. Name its sizes"),
        ("totals", {"weights": pd.concat([SIZES, SIZES]), "weight": "ha"}, "listed twice"),
        ("totals", {"weights": pd.DataFrame({"fips": "01", "year": [2000, 2002], "weight": 1})}, "'01' in 2004"),
        ("means", {"by": "ower", **SIZED}, "'owner'"),
        ("means", {"groups": SIZES}, "no column 'group'"),
        ("means", {"weights": {"01": -1, "02": 2}}, "negative weight"),
        ("estimates", {"level": 95}, "between 0 and 1"),
        ("estimates", {"benchmark": 6e8, **SIZED}, "one outcome at one time"),
        ("estimates", figure_for(total=600), "the published total is 600, but the model's is"),
        ("estimates", figure_for(year=1990), "'1990' is not in the run"),
        ("estimates", figure_for(se=-1), "se is -1"),
        ("estimates", {**SIZED, "benchmark": pd.concat([figure_for()["benchmark"]] * 2)}, "same areas"),
        ("change", {"start": 2002, **figure_for()}, "would pass for change"),
        ("trends", {"start": 2006}, "two different times"),
        ("ranks", {"by": "all"}, "nothing to rank"),
        ("exceedance", {}, "needs the option 'threshold'"),
    ],
)
def test_bad_options_are_refused(run, name, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rs.table(run, name, **options)


def test_counts_are_weighted_by_their_exposure(rows):
    rows = rows.query("plot == 0").assign(people=lambda rows: 50 * rows["live"], cases=lambda rows: rows["dead"] // 1)
    run = made_up(rows, -4, 0.1, outcomes=["cases"], family="poisson", exposure="people")
    people = rows.pivot(index="year", columns="fips", values="people").to_numpy()
    totals, cases = rs.table(run, "totals", by="all"), rows.groupby("year")["cases"].sum()
    assert_describes(totals, (area_means(run).to_numpy().reshape(120, 4, 6) * people).sum(2))
    np.testing.assert_allclose(totals[["direct", "direct_se"]].T, [cases, np.sqrt(cases)])
    np.testing.assert_allclose(rs.table(run, "means", by="all")["direct"], cases / people.sum(1))


def test_single_trials_have_the_standard_error_of_a_survey(rows):
    rows = rows.query("plot < 2").assign(ill=lambda rows: 1 * (rows["live"] > 27))
    table = rs.table(made_up(rows, 0, 0.1, outcomes=["ill"], family="binomial"), "means", by="all")
    variances = rows.groupby(["year", "fips"])["ill"].sem() ** 2
    np.testing.assert_allclose(table["direct_se"], np.sqrt(variances.groupby("year").sum()) / 6)


@pytest.mark.parametrize("family", ["normal", "binomial"])
def test_survey_weights_weigh_the_areas_too(rows, family):
    rows = rows.assign(ill=1 * (rows["live"] > 27), design=rows["fips"].astype(int) ** 2 + rows["plot"])
    run = made_up(rows, 0.5, 0.1, outcomes=["ill"], family=family, survey_weight="design")
    sums = rows.eval("weighted = design * ill").groupby("year")[["weighted", "design"]].sum()
    np.testing.assert_allclose(rs.table(run, "means", by="all")["direct"], sums["weighted"] / sums["design"])
    assert rs.table(run, "agreement")["direct"][0] == pytest.approx(np.average(rows["ill"], weights=rows["design"]))


def test_export_adds_the_areas_means_after_the_released_columns(run, tmp_path):
    table = pd.read_parquet(rs.export(run, tmp_path / "all.parquet"))
    assert list(table)[-6:] == ["r_hat", "name", "n", "direct", "direct_se", "cv"]
    assert list(table["variable"].unique()) == ["mu", "sigma_delta", "area_mean"]
    columns, order = ["name", "n", "direct", "direct_se", "mean", "cv"], ["area", "time", "outcome"]
    means, expected = table.query("variable == 'area_mean'"), rs.table(run, "estimates")
    means, expected = (one.sort_values(order)[columns].reset_index(drop=True) for one in (means, expected))
    pd.testing.assert_frame_equal(means, expected, check_dtype=False)
    assert table.query("variable == 'mu'")["direct"].isna().all() and table["name"].notna().all()
    assert set(pd.read_csv(rs.export(run, tmp_path / "mu.csv", "mu"))["variable"]) == {"mu"}
    assert "area_mean" not in set(pd.read_csv(rs.export(run.sel(outcome="dead"), tmp_path / "dead.csv"))["variable"])


def test_the_report_has_one_level_and_no_axis_multiplier(run):
    run, texts = run.sel(outcome=["live"], outcome_bis=["live"]), []
    run.attrs["settings"] = json.dumps(json.loads(run.attrs["settings"]) | {"outcomes": ["live"]})
    parts = list(Areal.gallery(run, None, level=0.8, units="Mg/ha", total_units="Mg", **SIZED))
    assert parts[0][0] == "live: the total over time"
    for heading, make in parts:
        texts.append(heading)
        if not isinstance(figure := make(), pd.DataFrame):
            figure.draw_without_rendering()
            assert not any(axis.get_offset_text().get_text() for one in figure.axes for axis in (one.xaxis, one.yaxis))
            texts += [figure.get_label(), *(text.get_text() for text in figure.findobj(Text))]
    assert set(re.findall(r"(\d+)% interval", " ".join(texts))) == {"80"}
    assert {"total live (Mg)", "live (Mg/ha)", "600 million"} <= set(texts)


def test_maps_show_the_tables_values(run):
    table = rs.table(run, "exceedance", outcome="dead", time=2006, threshold=29)
    own, mapped = plots.area_exceedance(run, "dead", threshold=29), plots.table_map(run, table[::-1], "probability")
    colours = [figure.axes[0].collections[-1].get_facecolors() for figure in (own, mapped)]
    np.testing.assert_array_equal(*colours)
    assert len(np.unique(colours[0], axis=0)) > 3
    with pytest.raises(InputError, match="one outcome"):
        plots.table_map(run, rs.table(run, "trends"))
