"""Each model's report stands alone, opens in a browser, and keeps users' labels as text."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib.text import Text

import raysampler as rs
from raysampler import plots
from raysampler.contract.capabilities import Inputs
from raysampler.models.registry import KINDS, model_class
from tests.support.small import small_model

AWKWARD = ["<script>alert(1)</script>", "$x^$", "=1+1"]
LABELLED = ["area", "site", "unit", "legislator", "district_id"]
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def awkward_model(kind):
    """Every area, site, unit or legislator is renamed, so that whichever a plot picks has an awkward label."""
    inputs = small_model(kind).inputs
    columns = [table[name] for table in inputs.tables.values() for name in LABELLED if name in table]
    labels = sorted({str(label) for column in columns for label in column} - {inputs.settings.get("national")})
    names = {label: f"{AWKWARD[at % 3]} {at}" for at, label in enumerate(labels)}
    tables = {}
    for name, table in inputs.tables.items():
        text = table.select_dtypes(exclude=["number", "datetime", "bool"]).drop(columns="vote", errors="ignore")
        tables[name] = table.assign(**text.astype(object).replace(names))
    return model_class(kind).from_inputs(Inputs(inputs.settings, tables))


@pytest.fixture(scope="module", params=KINDS)
def written(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    run = rs.sample(awkward_model(request.param), folder / "run.zarr", chains=2, warmup=30, draws=30, ray=False)
    return run, rs.report(run, folder / "report.html", note=AWKWARD[0])


def test_the_page_leads_with_the_verdict_and_needs_nothing_else(written):
    page = Page(written[1].read_text())
    assert page.text.lower().index("not converged") < page.text.index("raysampler resume") < page.text.index("Results")
    assert page.tags.count("img") >= 5 and "Not shown" not in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "script" not in page.tags and AWKWARD[0] in page.text


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_the_page_opens_offline_with_a_silent_console(written, tmp_path):
    def console(path):
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
        flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["--no-proxy-server", f"--user-data-dir={tmp_path / 'profile'}", "--enable-logging=stderr"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        shown = subprocess.run([BROWSER, *flags, "--dump-dom", path.as_uri()], capture_output=True, timeout=180)
        assert b"<figcaption>" in shown.stdout
        return re.findall(rb".*CONSOLE.*", shown.stderr)

    assert not console(written[1])
    if written[0].attrs["kind"] == "areal":  # the control: a page that tries to run a script is heard
        spoilt = tmp_path / "spoilt.html"
        spoilt.write_text(written[1].read_text().replace("</body>", "<script>1</script></body>"))
        assert console(spoilt)


def test_labels_stay_text_in_plots(written):
    run = written[0]
    figure = {
        "areal": plots.area_series,
        "barcast": plots.proxy_fit,
        "polls": plots.win_probabilities,
        "rollcall": plots.district_trajectories,
    }[run.attrs["kind"]](run)
    figure.draw_without_rendering()  # "$x^$" is an error as mathematics
    assert any(r"\$x^\$" in text.get_text() for text in figure.findobj(Text))


def test_labels_stay_text_in_exported_csv(written, tmp_path):
    rs.export(written[0], tmp_path / "estimates.csv")
    text = (tmp_path / "estimates.csv").read_text()
    assert "'=1+1" in text and not re.search(r'(^|,)"?=', text, re.MULTILINE)


def test_a_report_needs_a_web_pages_name(written, tmp_path):
    with pytest.raises(rs.InputError, match="ends in .html"):
        rs.report(written[0], tmp_path / "report.pdf")
