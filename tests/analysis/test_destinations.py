"""No output replaces an input, a run file or anything in a store."""

import shutil
from pathlib import Path

import pytest

import raysampler as rs
from raysampler.errors import InputError
from tests.analysis.toy import Toy, toy

FULL = "tests.analysis.plain:Full"
WRITING = {
    "summary": ("summary", "run.zarr", "--csv"),
    "export": ("export", "run.zarr", "-o"),
    "report": ("report", "run.zarr", "-o"),
    "table": ("table", "run.zarr", "labels", "--model", FULL, "-o"),
    "scores": ("validate", "run.toml", "--no-ray", "--csv"),
    "predictions": ("validate", "run.toml", "--no-ray", "--predictions"),
}


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    command("simulate", FULL, ".")
    command("run", "run.toml", "--warmup=0", "--draws=10", "--no-ray")


@pytest.mark.parametrize("words", WRITING.values(), ids=WRITING)
def test_nothing_of_value_is_replaced(words, command):
    shutil.copytree("run.zarr", "rootless")
    Path("rootless/zarr.json").unlink()
    links = {"link.csv": "data.csv", "inner": "run.zarr/posterior", "dangling.csv": "run.zarr/new.csv"}
    for link, target in links.items():
        Path(link).symlink_to(target)
    Path("hard.csv").hardlink_to("data.csv")
    before = contents()
    for name, reason in {
        **dict.fromkeys(["data.csv", "link.csv", "hard.csv"], "input"),
        "run.toml": "run file",
        **dict.fromkeys(
            ["run.zarr/zarr.json", "rootless/new.csv", "inner/new.csv", "dangling.csv"], "inside the store"
        ),
    }.items():
        with pytest.raises(InputError, match=reason):
            command(*words, name)
    assert contents() == before


def test_a_study_and_a_simulation_stay_out_too(command):
    Path("results").mkdir()
    shutil.copy("data.csv", "results/table.csv")
    keys = {"run": "run.toml", "model": {"data": "results/table.csv"}}
    before = contents()
    for output, reason in {"results": "one of the inputs", "run.zarr/results": "inside the store"}.items():
        with pytest.raises(InputError, match=reason):
            rs.study(keys, output, ray=False)
    with pytest.raises(InputError, match="inside the store"):
        command("simulate", FULL, "run.zarr/new")
    assert contents() == before


def test_a_store_knows_inputs_that_no_run_file_names():
    toy().data.to_csv("mine.csv")
    run = rs.sample(Toy(data="mine.csv"), "toy.zarr", warmup=0, draws=10, ray=False, progress=False)
    with pytest.raises(InputError, match="one of the inputs"):
        rs.export(run, "mine.csv")


def test_an_earlier_output_is_replaced():
    Path("out.csv").write_text("old")
    assert rs.export("run.zarr", "out.csv").read_text().startswith("variable")
