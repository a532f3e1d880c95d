"""A class gets the commands whose methods it has, and its store never imports it unasked."""

import copy
import json
import pickle
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import raysampler as rs
from raysampler.engine.origin import for_workers, reworded
from raysampler.engine.runfile import read_run_file
from raysampler.errors import InputError
from tests.support.processes import REPOSITORY
from tests.support.small import small_model

BRIEF = ("--chains=2", "--warmup=5", "--draws=20", "--thin=1", "--no-ray")
PLAIN = "tests.analysis.plain"
FULL = ("--model", f"{PLAIN}:Full")


@pytest.fixture
def fitted(tmp_path, monkeypatch, command):
    """Leaves data.csv, run.toml and run.zarr in the working folder."""
    monkeypatch.chdir(tmp_path)

    def fit(name):
        pd.DataFrame({"y": np.linspace(-5, 6, 12)}).to_csv("data.csv", index=False)
        (tmp_path / "run.toml").write_text(f'[model]\nkind = "{PLAIN}:{name}"\ndata = "data.csv"')
        command("check", "run.toml")
        return command("run", "run.toml", *BRIEF)

    return fit


def test_a_missing_capability_names_its_method(fitted, command, tmp_path):
    fitted("Bare")
    (tmp_path / "study.toml").write_text(f'task = "calibrate"\nkind = "{PLAIN}:Bare"')
    given = ("run.zarr", "--model", "run.toml")
    for words, method in {
        ("validate", "run.toml"): r"`folds\(self, scheme",
        ("simulate", f"{PLAIN}:Bare", "new"): r"class method `simulate\(rng",
        ("init", f"{PLAIN}:Bare", "new"): "folder demo/",
        ("study", "study.toml"): "`calibration_case",
        ("table", *given): "`result_tables",
        ("summary", *given, "--predictive", "posterior"): "`observed.* and `replicate",
        ("summary", *given, "--predictive", "prior"): "`draw_prior",
        ("report", *given, "--outlines", "data.csv"): "`gallery",
        ("summary", "run.zarr", "--predictive", "prior", "--model", f"{PLAIN}:Bare"): "--model RUN.toml",
    }.items():
        with pytest.raises(InputError, match=method):
            command(*words)
    assert "raysampler.resume('" in command("summary", "run.zarr")


def test_a_plain_class_is_studied_from_its_files(fitted, command, tmp_path):
    fitted("Bare")
    (tmp_path / "study.toml").write_text('run = "run.toml"\nvariables = ["mu"]\nsampling = { warmup = 0, draws = 100 }')
    assert rs.study("study.toml", ray=False)["mean of mu"][0] == pytest.approx(6 / 13, abs=4 / np.sqrt(13 * 400))
    assert "of which 1 are" in command("study", "study.toml", "--no-ray")
    (tmp_path / "data.csv").write_text("y\n1\n2")
    assert "of which 0 are" in command("study", "study.toml", "--no-ray")


def test_a_plain_class_gets_every_command(fitted, command, tmp_path):
    fitted("Full")
    shown = command("summary", "run.zarr", "-v", "mu,twice", *FULL)
    assert "twice" in shown and "Caution: The <data> vary" in shown and "in metres" in shown
    assert f"--model {PLAIN}:Full`" in shown
    assert "p_value" in command("summary", "run.zarr", "--predictive", "prior", *FULL)
    assert rs.posterior_predictive("run.zarr", model=FULL[1])["p_value"].sel(statistic="sd").item() == 0
    command("report", "--heading", "My own", "run.zarr", "-o", "page.html", *FULL)
    page = (tmp_path / "page.html").read_text()
    assert "<h3>My own</h3>" in page and "The &lt;data&gt; vary" in page and "<th>&lt;b&gt;</th>" in page
    assert "<th>mean</th><td>100.0%</td><td>exact draw</td>" in page
    command("resume", "run.zarr", "--draws=30", "--no-ray", *FULL)

    result = rs.validate("run.toml", warmup=0, draws=50, ray=False)
    scores = result.scores.loc["all"]
    assert list(scores.index) == ["model", "zero", "ten"] and "The worst miss." in repr(result)
    assert scores.loc["ten", "bias"] - scores.loc["zero", "bias"] == pytest.approx(10)

    assert "--rows 7 --spread 0.5" in command("simulate", FULL[1], "new", "--rows", 7, "--spread=0.5")
    assert len(read_run_file("new").model().y) == 7
    keys = {"task": "calibrate", "kind": FULL[1], "datasets": 50, "sampling": {"warmup": 0, "thin": 1}}
    table = rs.study(keys | {"grid": {"model.spread": [1.0, 5.0]}}, "calibration", ray=False)
    assert table.groupby("model.spread")["uniform"].all().tolist() == [True, False]


def test_tables_are_listed_and_written_with_their_options(fitted, command):
    fitted("Full")
    listed = command("table", "run.zarr", *FULL)
    assert "labels: Awkward labels beside the mean." in listed and "A factor.  [default: 1.0]" in listed
    expected = rs.table("run.zarr", "labels", model=FULL[1], times=-2)
    for suffix in ("csv", "parquet", "xlsx"):
        shown = command("table", "run.zarr", "labels", "--times", 2, "--negate", "-o", f"out.{suffix}", *FULL)
        assert "not converged" in shown and "vary more" in shown
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected.reset_index())
    assert pd.read_csv("out.csv", dtype=str)["label"].tolist() == ["01001", "'=1+1", "<b>"]
    rows = list(openpyxl.load_workbook("out.xlsx").active.iter_rows(min_row=2))
    assert [(row[0].value, row[0].data_type) for row in rows] == [("01001", "s"), ("=1+1", "s"), ("<b>", "s")]
    assert rows[0][1].value == pytest.approx(expected["mean"].iloc[0]) and rows[0][2].value is None

    assert len(command("table", "run.zarr", "labels", "--only", "a,b", *FULL).split("Caution")[0].splitlines()) == 3
    command("table", "run.zarr", "grid", "-o", "grid.nc", *FULL)
    assert xr.load_dataset("grid.nc")["mu"].shape == (2,)
    for words, message in {
        ("label",): "Did you mean 'labels'",
        ("labels", "--time", "2"): "Did you mean '--times'",
        ("labels", "--times", "two"): "--times is 'two', but should be a valid number",
        ("labels", "--times"): "--times needs a value",
        ("labels", "--side", "up"): "'left' or 'right'",
        ("labels", "-o", "out.nc"): "not a grid",
        ("labels", "-o", "out.txt"): "End its name",
    }.items():
        with pytest.raises(InputError, match=message):
            command("table", "run.zarr", *words, *FULL)


def test_a_store_imports_nothing_by_itself(tmp_path, command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))
    (tmp_path / "beside.py").write_text(f"from {PLAIN} import Full\nclass Mine(Full): pass")
    (tmp_path / "data.csv").write_text("y\n1\n2")
    (tmp_path / "run.toml").write_text('[model]\nkind = "beside:Mine"\ndata = "data.csv"')
    command("run", tmp_path / "run.toml", *BRIEF)
    del sys.modules["beside"]
    run = rs.open_run(tmp_path / "run.zarr")
    assert "--model beside:Mine" in rs.report(run, tmp_path / "page.html").read_text()
    for kind in ("custom", "beside:Mine"):
        run.attrs["kind"] = kind
        with pytest.raises(InputError, match="--model beside:Mine"):
            rs.table(run)
    assert "beside" not in sys.modules
    with pytest.raises(InputError, match="of the class Mine, not Bare"):
        rs.table(run, model=f"{PLAIN}:Bare")
    assert len(rs.table(run, model="beside:Mine")) == 2


def test_a_subclass_keeps_its_parents_commands(tmp_path, command):
    child = f"{PLAIN}:Child"
    command("init", child, tmp_path)
    assert read_run_file(tmp_path).kind == child
    command("simulate", child, tmp_path / "new", "--units", 4, "--days", 10, "--polls", 40)
    command("run", tmp_path / "new", "--store", tmp_path / "run.zarr", *BRIEF)
    run = rs.open_run(tmp_path / "run.zarr")
    assert run.attrs["kind"] == "custom" and len(rs.summary(run, "national_support", model=child)) == 10
    page = rs.report(run, tmp_path / "page.html", model=child).read_text()
    assert "Win probabilities" in page and "Not shown" not in page
    assert all(len(rs.table(run, name, model=child)) for name in rs.table(run, model=child).index[:1])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_resumes_and_validates(duplicate, tmp_path):
    model = duplicate(small_model("polls"))
    assert not for_workers(model).inputs.tables and model.inputs.tables
    rs.sample(model, tmp_path / "run", chains=1, warmup=2, draws=4, ray=False, progress=False)
    assert rs.resume(tmp_path / "run", draws=6, ray=False, progress=False)["posterior"].sizes["draw"] == 6
    assert len(rs.validate(model, folds=1, chains=1, warmup=2, draws=4, ray=False).predictions)


def test_advice_suits_the_model():
    advice = "Next: `raysampler resume 'my run' --draws 80`."
    own = {
        "kind": "custom",
        "model_class": "Mine",
        "model_module": "mine",
        "settings": "{}",
        "tables": json.dumps(["data"]),
    }
    assert reworded(advice, {"kind": "polls"}) == advice
    assert reworded(advice, own) == "Next: `raysampler resume 'my run' --draws 80 --model mine:Mine`."
    assert reworded(advice, own | {"tables": "[]"}) == "Next: `raysampler.resume('my run', model=..., draws=80)`."


def test_help_lists_each_models_own_flags(command):
    assert "--areas" in command("simulate", "--help") and "--weights" in command("report", "--help")
