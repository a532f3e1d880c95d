"""Small files with made-up values, each of which was once misread or wrongly refused. `clean/` holds its plain twin."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from raysampler.cli.main import app
from raysampler.engine.runfile import read_model, read_run_file
from raysampler.errors import InputError

CASES = Path(__file__).parent / "awkward"


def pairs(tables):
    return sorted("-".join(sorted(row)) for row in tables["adjacency"].to_numpy(str))


def summer(tables):
    values = tables["instrumental"]["value"]
    return len(values), values.iloc[0].round(3), values.mean().round(3)


READ = {
    "census_label_row": (
        lambda t: sorted(set(t["covariates"]["X01_001E"])),
        [660, 780, 910, 1240],
        "line 2 is skipped",
    ),
    "census_no_value_code": (lambda t: list(t["observations"]["y"].agg(["count", "min"])), [7, 38900], "-666666666"),
    "count_column_as_proxy": (lambda t: (len(t["proxies"]), t["proxies"]["site"].nunique()), (10, 1), "sample_depth"),
    "matrix_market": (pairs, ["1-2", "2-3", "3-4"], "Matrix Market"),
    "month_columns_as_records": (summer, (6, 18.1, 18.15), "mean of months 6, 7, 8"),
    "netcdf_time_bounds": (summer, (6, 18.1, 18.15), "time_bnds"),
    "netcdf_valid_range": (summer, (5, 18.1, 18.24), "outside its valid range"),
    "polygon_hairline_gap": (pairs, ["A-B", "A-C", "B-C", "C-D"], "snapped 1 gap"),
    "r_dotted_matrix": (pairs, ["C-D", "C-East-Moor", "East-Moor-North Vale"], "'North.Vale' as 'North Vale'"),
}
REFUSED = {
    "bp_units_row": "yr BP.*present = 1950",
    "census_bottom_code": "obs.csv, line 4: y '1939-' may be a bound",
    "foreign_codes_as_voteview": 'vote_codes = { "1" = "...", "2" = "...", "3" = "...", "6" = "..." }',
    "wrong_vote_blamed": "votes.csv, line 4, under 'r2': the vote '0.5'",
}


@pytest.mark.parametrize("case", READ)
def test_it_reads_as_its_twin_and_says_how(case):
    measure, right, note = READ[case]
    model, twin = read_model(CASES / case), read_model(CASES / case / "clean")
    assert measure(model.inputs.tables) == right
    assert note in "\n".join(model.describe())
    for name, table in twin.inputs.tables.items():
        ours, theirs = (frame.select_dtypes("number") for frame in (model.inputs.tables[name], table))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("case", REFUSED)
def test_it_is_refused(case):
    with pytest.raises(InputError, match=REFUSED[case]):
        read_model(CASES / case)


def test_check_and_run_print_the_same_inferences(tmp_path, capsys):
    file = str(CASES / "count_column_as_proxy" / "run.toml")
    notes = [line for line in read_model(Path(file)).describe() if line.startswith("proxy.csv: ")]
    short = ["--no-ray", "--chains", "1", "--warmup", "1", "--draws", "4"]
    assert len(notes) > 3
    for command in (["check", file], ["run", file, "--store", str(tmp_path / "run"), *short]):
        app(command, standalone_mode=False)
        assert set(notes) <= set("".join(capsys.readouterr()).splitlines())


def test_the_advice_gives_the_right_values_and_a_store_does_not_apply_it_twice():
    file = read_run_file(CASES / "bp_units_row")
    model = file.model_type(**file.model_keys, reading={"present": 1950})
    for each in (model, file.model_type.from_inputs(model.inputs)):
        proxies = each.inputs.tables["proxies"].sort_values("year")
        np.testing.assert_array_equal(proxies["year"], np.arange(0, 2001, 100))
        assert proxies["value"].iloc[-1] == -30.2
    votes = read_model(CASES / "foreign_codes_as_voteview" / "clean").inputs.tables["votes"]["vote"]
    assert votes.value_counts().to_dict() == {"yea": 7, "nay": 6, "present": 1, "absent": 1}
