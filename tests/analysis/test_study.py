import numpy as np
import pandas as pd
import pytest

from raysampler.analysis.studies import plan, runner
from raysampler.analysis.studies.calibration import MISFIT, calibration_table, rank_cases
from raysampler.analysis.studies.runner import study
from raysampler.diagnostics.uniformity import fractional_ranks, uniformity_p_value
from raysampler.engine import runfile
from raysampler.engine.sampling import Sampling
from raysampler.errors import InputError, SamplingError
from tests.analysis.toy import Toy, toy

SAMPLING = {"chains": 2, "warmup": 0, "draws": 100}


@pytest.fixture(autouse=True)
def measured(monkeypatch):
    """Makes the toy a built-in kind, and lists the cells that are computed."""
    for module in (plan, runfile):
        monkeypatch.setattr(module, "model_class", lambda *_: Toy)
    cells, measure = [], runner.measure
    monkeypatch.setattr(runner, "measure", lambda cell, datasets: cells.append(cell.labels) or measure(cell, datasets))
    return cells


def test_a_grid_of_sizes_recovers_the_truth(tmp_path):
    keys = {"kind": "toy", "sampling": SAMPLING, "sizes": {"sites": 500}}
    table = study(keys | {"grid": {"sizes": {"rows": [3, 15]}, "sampling.seed": [1, 2]}}, tmp_path, ray=False)
    assert table[["sizes.rows", "sampling.seed"]].values.tolist() == [[3, 1], [3, 2], [15, 1], [15, 2]]
    np.testing.assert_allclose(table["rmse"], [0.5, 0.5, 0.25, 0.25], rtol=4 / np.sqrt(1000))
    np.testing.assert_allclose(table["coverage"], 0.9, atol=4 * np.sqrt(0.09 / 500))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), table)


def test_only_new_or_changed_cells_are_computed(tmp_path, measured, command):
    data, path = toy().data, tmp_path / "study.toml"
    data.to_csv(tmp_path / "data.csv")
    (tmp_path / "run.toml").write_text('[model]\nkind = "toy"\ndata = "data.csv"\n[sampling]\nwarmup = 0\ndraws = 50')
    text = 'run = "run.toml"\nvariables = ["level"]\n[grid]\nsampling.seed = [1, 2{}]'
    path.write_text(text.format(""))
    first = study(path, ray=False)
    assert first["mean of level[s0000]"][0] == pytest.approx(data["value"][:4].sum() / 5, abs=4 * np.sqrt(0.2 / 200))
    path.write_text(text.format(", 3"))
    pd.testing.assert_frame_equal(study(path, ray=False)[:2], first)
    assert [cell["sampling.seed"] for cell in measured] == [1, 2, 3]

    next((tmp_path / "study-results/cells").iterdir()).write_text("[{")
    assert "of which 2 are already done" in command("study", path, "--no-ray")
    data[1:].to_csv(tmp_path / "data.csv")
    assert "of which 0 are already done" in command("study", path, "--no-ray")


def test_a_failed_cell_spares_the_others(tmp_path):
    keys = {"kind": "toy", "sampling": SAMPLING, "grid": {"model.fails": [True, False]}}
    with pytest.raises(SamplingError, match="1 of 2 tasks failed, first model.fails = True.*on purpose"):
        study(keys, tmp_path, ray=False)
    assert pd.read_csv(tmp_path / "table.csv")["model.fails"].tolist() == [False]


def test_confidence_falls_as_more_is_withheld(tmp_path):
    keys = {"task": "validate", "kind": "toy", "model": {"binary": True}, "sizes": {"sites": 400, "rows": 10}}
    keys |= {"sampling": SAMPLING, "withhold": {"folds": 1}, "grid": {"withhold.share": [0.2, 0.95]}}
    table = study(keys, tmp_path, ray=False)
    assert table["share_0.9-1"].is_monotonic_decreasing and (table["log_loss"] < table["baseline_log_loss"]).all()


def test_labels_stay_text(tmp_path):
    for name in ("=$^^bad$.csv", "b.csv"):
        toy().data.to_csv(tmp_path / name)
    (tmp_path / "s.toml").write_text(
        'kind = "toy"\nsampling = { warmup = 0, draws = 10 }\ngrid.model.data = ["=$^^bad$.csv", "b.csv"]'
    )
    study(tmp_path / "s.toml", ray=False)  # as mathematics, this label would not parse
    assert pd.read_csv(tmp_path / "s-results/table.csv")["model.data"][0] == "'=$^^bad$.csv"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"grid": {"sampling.sed": [1]}}, "Did you mean 'seed'.*cell with sampling.sed = 1"),
        ({"grid": {"sampling.draws": [10, 0]}}, "cell with sampling.draws = 0"),
        ({"grid": {"sampling": {"seed": 1}}}, "holds lists"),
        ({"sizes": {"site": 3}}, "Did you mean 'sites'"),
        ({"run": "run.toml"}, "either run"),
        ({"datasets": 50}, "no effect"),
        ({"variables": ["levels"]}, "Did you mean 'level'"),
        ({"task": "validate", "withhold": {"share": 1e-9}}, "Nothing would be withheld"),
    ],
)
def test_mistakes_stop_a_study_before_anything_is_written(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        study({"kind": "toy"} | keys, tmp_path / "out", ray=False)
    assert not (tmp_path / "out").exists()


def test_a_right_sampler_calibrates_and_more_data_sets_reuse_the_first(tmp_path, measured):
    keys = {"task": "calibrate", "kind": "toy", "sampling": {"warmup": 0, "draws": 20, "thin": 1}}
    study(keys | {"datasets": 30}, tmp_path, ray=False)
    table = study(keys | {"datasets": 100}, tmp_path, ray=False)
    assert table["variable"].tolist() == ["level", MISFIT] and table["uniform"].all()
    assert len(measured) == 10 and (table["datasets"] == 100).all()


@pytest.mark.parametrize(
    ("fault", "caught_by"), [({"shift": 0.3}, "level"), ({"spread": 0.75}, "level"), ({"data_weight": 0.0}, MISFIT)]
)
def test_a_wrong_sampler_fails_calibration(fault, caught_by):
    cases = rank_cases(type("Wrong", (Toy,), fault), Sampling(chains=1, warmup=0, draws=20), range(100))
    assert not calibration_table(cases).set_index("variable")["uniform"][caught_by]


def test_the_test_of_ranks_keeps_its_size_with_ties_and_correlation():
    rng, trials = np.random.default_rng(0), 300

    def p_value():
        values = np.round(rng.normal(size=(10, 100, 1)) + 0.3 * rng.normal(size=(10, 100, 4)))
        return uniformity_p_value(list(fractional_ranks(values[1:], values[0], rng)))

    assert np.mean([p_value() < 0.05 for _ in range(trials)]) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)


def test_one_bad_parameter_among_many_is_found():
    ranks = np.random.default_rng(0).random((200, 100))
    ranks[:, 7] **= 2
    assert uniformity_p_value(list(ranks)) < 1e-4
