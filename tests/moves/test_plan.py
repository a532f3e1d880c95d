"""A plan must do exactly what its calls would do if they were made afresh."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from raysampler.contract.model import Sweep
from raysampler.models.plan import Latest, Plan
from raysampler.numerics.streams import fill_normal


def test_every_run_has_its_own_key_before_and_after_the_calls_are_typed():
    plan, expected = Plan({"x": np.empty(3)}), np.empty(3)
    plan.call(fill_normal, plan.key("x", 2), 7, plan.state["x"])
    for index in range(120):
        sweep = Sweep(1, 0, index)
        plan.run(sweep)
        fill_normal(sweep.key("x", 2), 7, expected)
        np.testing.assert_array_equal(plan.state["x"], expected)
    assert plan._calls[0].kernel is not fill_normal


def test_zeros_are_cleared_and_adapting_ends_with_the_warm_up():
    plan, seen = Plan({}), []
    total = plan.zeros(1)
    plan.call(np.add, total, 1.0, total)
    plan.call(lambda adapting: seen.append((adapting, total[0])), plan.adapting)
    for index in (1, 2, 3):
        plan.run(Sweep(0, 0, index, warmup=2))
    assert seen == [(True, 1), (True, 1), (False, 1)]


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_turn_ends_before_the_next_begins(threads):
    plan, visited = Plan({}), []
    plan.share(lambda first, stop, out: out.extend(range(first, stop)), [0, 3, 4, 9], visited)
    plan.run(Sweep(0, 0, 1, threads=threads))
    assert (sorted(visited[:3]), visited[3], sorted(visited[4:])) == ([0, 1, 2], 3, [4, 5, 6, 7, 8])


def test_a_plan_is_kept_only_for_the_same_arrays_in_the_same_thread():
    latest, state = Latest(), {"x": np.zeros(2)}
    plan = latest.get(state, Plan)
    state["x"] += 1
    assert latest.get(dict(state), Plan) is plan
    assert pickle.loads(pickle.dumps(latest)).get(state, Plan) is not plan
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(latest.get, state, Plan).result() is not plan
    assert latest.get(state, Plan) is plan
    state["x"] = state["x"].copy()
    assert latest.get(state, Plan) is not plan
