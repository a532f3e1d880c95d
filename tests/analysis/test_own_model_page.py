"""The package in docs/own-model.md works as it is printed."""

import re
import sys

import shapely

import raysampler as rs
from raysampler import testing
from tests.support.processes import REPOSITORY


def test_the_page_s_model_runs(tmp_path, command, monkeypatch):
    page = (REPOSITORY / "docs/own-model.md").read_text()
    (tmp_path / "smoother.py").write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    kind = "smoother:Smoother"
    command("simulate", kind, "demo")
    (tmp_path / "demo/run.toml").write_text(re.findall(r"(?s)```toml\n(.*?)```", page)[-1])
    command("init", kind, "mine")
    testing.check_model(rs.read_model("mine"))
    assert "Converged" in command("run", "mine", "--store", "run.zarr", "--warmup=50", "--no-ray")
    assert len(rs.table("run.zarr", "estimates", model=kind, level=0.5)) == 30
    assert "baseline" in command("validate", "mine", "--folds=1", "--chains=1", "--draws=20", "--no-ray")
    outlines = {f"a{at}": shapely.box(at, 0, at + 1, 1) for at in range(30)}
    report = rs.report("run.zarr", "page.html", outlines, model=kind).read_text()
    assert "Posterior medians." in report and "Not shown" not in report
    del sys.modules["smoother"]
