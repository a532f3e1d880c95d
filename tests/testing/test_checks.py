"""Each check passes a right model, and fails one that is broken in the way it looks for."""

import re
import subprocess
import sys
import threading

import numpy as np
import pytest

from raysampler import InputError, Variable, testing
from tests.support.processes import REPOSITORY


class Walk:
    def __init__(self):
        self.memory, self.scratch = 0.5, np.zeros(6)

    def variables(self):
        return {"x": Variable(("cell",)), "noisy": Variable(optional=True)}

    def coords(self):
        return {"cell": np.arange(6)}

    def start(self, sweep):
        return {"x": sweep.rng("x").normal(size=6)}

    def sweep(self, state, sweep):
        sweep.share(self.move, 6, state["x"], sweep)

    def move(self, first, stop, x, sweep):
        for block in range(first, stop):
            x[block] = self.memory * x[block] + sweep.rng("x", block).normal()

    def record(self, state, sweep, names):
        return {"x": state["x"], "noisy": sweep.rng("noisy").normal(state["x"].sum())}


class OwnRandomness(Walk):
    def sweep(self, state, sweep):
        state["x"] += np.random.default_rng().normal(size=6)


class OneSeed(Walk):
    def start(self, sweep):
        return {"x": np.zeros(6)}

    def sweep(self, state, sweep):
        state["x"] += np.random.default_rng(sweep.index).normal(size=6)

    def record(self, state, sweep, names):
        return {"x": state["x"], "noisy": 0.0}


class StreamByRange(Walk):
    def move(self, first, stop, x, sweep):
        x[first:stop] += sweep.rng("x", first).normal(size=stop - first)


class RecordCentres(Walk):
    def record(self, state, sweep, names):
        state["x"] -= state["x"].mean()
        return super().record(state, sweep, names)


class RecordSharesStream(Walk):
    def record(self, state, sweep, names):
        rng = sweep.rng("record")
        return {name: rng.normal(state["x"] if name == "x" else 0.0) for name in names}


class WrongShape(Walk):
    def coords(self):
        return {"cell": np.arange(5)}


class ForgetsInCopy(Walk):
    def __getstate__(self):
        return {"memory": 0.0}


class HoldsLock(Walk):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class WritesToItself(Walk):
    def sweep(self, state, sweep):
        self.scratch[:] = sweep.rng("x").normal(size=6)
        state["x"] += self.scratch


class TunesItself(Walk):
    def start(self, sweep):
        self.memory = 0.5
        return super().start(sweep)

    def sweep(self, state, sweep):
        self.memory *= 0.9 if sweep.adapting else 1.0
        super().sweep(state, sweep)


class SharesMemory(Walk):
    def start(self, sweep):
        state = super().start(sweep)
        return state | {"head": state["x"][:2]}


class RemembersRecords(Walk):
    def start(self, sweep):
        self.recorded = 0
        return super().start(sweep)

    def record(self, state, sweep, names):
        self.recorded = getattr(self, "recorded", 0) + 1
        return {"x": state["x"] + self.recorded}


class ListInState(Walk):
    def start(self, sweep):
        return super().start(sweep) | {"history": []}


def test_a_right_model_passes_in_silence(capsys):
    testing.check_model(Walk())
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("check", "broken", "message"),
    [
        (testing.check_seed, OwnRandomness, "'x' differs between two runs"),
        (testing.check_seed, OneSeed, "Two chains give the same draws"),
        (testing.check_threads, StreamByRange, "'x' differs between 1 and 2 threads"),
        (testing.check_record, RecordCentres, "'x' in the state was changed by record"),
        (testing.check_record, RecordSharesStream, "'noisy' differs when it alone is recorded"),
        (testing.check_record, WrongShape, r"shape \(6,\), but declared \(5,\)"),
        (testing.check_copy, ForgetsInCopy, "'x' differs once the model is copied"),
        (testing.check_copy, HoldsLock, "fails once copied"),
        (testing.check_copy, WritesToItself, "fails once pickled: .*read-only"),
        (testing.check_resume, TunesItself, "'x' in the state differs when the chain resumes at sweep"),
        (testing.check_resume, SharesMemory, "'head' in the state differs"),
        (testing.check_resume, RemembersRecords, "'x' differs after a resume"),
        (testing.check_resume, ListInState, "'history' in the state is no array"),
    ],
)
def test_a_broken_model_fails(check, broken, message):
    with pytest.raises(AssertionError, match=message):
        check(broken())
    if broken is not RemembersRecords:  # it records too little for the earlier checks
        with pytest.raises(AssertionError, match=message):
            testing.check_model(broken())


def normal_mean(shrink=0.5, variance=0.5, **keys):
    """mean ~ N(0, 1) and y ~ N(mean, 1), so mean | y ~ N(y / 2, 1 / 2)."""

    def advance(state, y, sweep):
        state["mean"][...] = sweep.rng("mean").normal(shrink * y, np.sqrt(variance))

    keys.setdefault("statistics", lambda state, y: {"mean": state["mean"], "misfit": abs(y - state["mean"])})
    return testing.geweke_z(
        lambda rng: {"mean": np.array(rng.normal())}, lambda state, rng: rng.normal(state["mean"]), advance, **keys
    )


def test_geweke_passes_the_right_conditional():
    testing.check_geweke(normal_mean())


@pytest.mark.parametrize(("shrink", "variance", "worst"), [(0.5, 1.0, "mean spread"), (0.0, 1.0, "misfit")])
def test_geweke_fails_a_wrong_variance_and_ignored_data(shrink, variance, worst):
    with pytest.raises(AssertionError, match=f"{worst} by"):
        testing.check_geweke(normal_mean(shrink, variance))


def test_geweke_refuses_a_test_that_could_not_fail():
    with pytest.raises(InputError, match="at least 30 chains"):
        normal_mean(chains=2)
    with pytest.raises(InputError, match="nothing to compare"):
        normal_mean(statistics=lambda state, y: {})
    with pytest.raises(InputError, match=r"'pair' has shape \(2,\)"):
        normal_mean(statistics=lambda state, y: {"pair": [y, y]})
    with pytest.raises(AssertionError, match="'mean' is not finite after sweep 1 of chain 0"):
        normal_mean(shrink=np.nan)


def test_the_documented_example_runs_without_pytest(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (REPOSITORY / "docs/testing.md").read_text(), re.DOTALL)
    script = "\n".join(["import sys; sys.modules['pytest'] = None", *blocks])
    assert "check_model" in script
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
