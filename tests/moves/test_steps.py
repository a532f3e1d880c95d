"""Steps must be charged their own time and proposals, on a clock that the tests move themselves."""

import numba
import pytest

from raysampler.contract import steps
from raysampler.contract.model import Sweep
from raysampler.contract.plan import Plan
from raysampler.contract.steps import Meter


@pytest.fixture
def spend(monkeypatch):
    spent = [0.0]
    monkeypatch.setattr(steps, "perf_counter", lambda: spent[0])
    return lambda seconds: spent.__setitem__(0, spent[0] + seconds)


def test_a_step_inside_another_counts_once_and_keeps_its_own_proposals(spend):
    sweep = Sweep(0, 0, 1)

    def inner():
        spend(2)
        sweep.tally(True)

    def outer(value):
        spend(1)
        sweep.step("inner", inner)
        sweep.tally(1, 4)
        return value

    assert sweep.step("outer", outer, 7) == 7
    assert sweep.meter.totals() == {"inner": (2, 1, 1), "outer": (1, 1, 4)}


def test_compiling_is_not_counted(spend):
    sweep, compiled = Sweep(0, 0, 1), numba.njit(lambda: 0)
    sweep.step("kernel", lambda: (compiled(), spend(60)))
    sweep.step("kernel", lambda: (compiled(), spend(1)))
    assert sweep.meter.totals()["kernel"].seconds == 1


@pytest.mark.parametrize("thin", [1, 8])
def test_a_plan_estimates_its_time_without_bias_and_counts_proposals(spend, thin):
    plan, meter, runs = Plan({}), Meter(), 4000
    plan.call(spend, 5)
    plan.step("exact")
    plan.call(spend, 1)
    plan.step("empty")
    plan.step("metropolis")
    plan.call(spend, 3)
    plan.call(lambda tally: tally.__iadd__([1, 4]), plan.tally())
    for index in range(thin, thin * runs + 1, thin):
        plan.run(Sweep(0, 0, index, meter=meter))
    assert list(meter.totals()) == ["exact", "metropolis"]
    exact, metropolis = meter.totals().values()
    assert exact.seconds == pytest.approx(runs, abs=4 * (7 * runs) ** 0.5)
    assert metropolis.seconds == 3 * exact.seconds
    assert exact.proposed == 0
    assert runs - 80 < metropolis.accepted == metropolis.proposed / 4 <= runs
