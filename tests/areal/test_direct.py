"""Direct estimates of totals and the check against them, over repeated surveys. Each outcome is one survey."""

import json

import numpy as np
import pytest
import xarray as xr

from raysampler.models.areal import Areal
from raysampler.models.areal.results.agreement import compare_totals, disagreements
from raysampler.models.areal.results.direct import DirectTotals
from raysampler.testing import bare_draws
from tests.areal.test_model import as_run

SURVEYS, AREAS, STEPS = 300, 24, 2
CELL = ("time", "area", "outcome")


def surveyed(y, area, truth, weight=None, remeasured=False):
    """y is (STEPS, units, outcomes). The posterior is certain of `truth`, which is (STEPS, AREAS, outcomes)."""
    design = np.ones(len(area)) if weight is None else weight
    share = (area == np.arange(AREAS)[:, None]) * design
    count = (share > 0).sum(1)[:, None] + np.zeros(truth.shape, int)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = share / share.sum(1, keepdims=True)
        direct = share @ y
        se = np.sqrt(share**2 @ (y - direct[:, area]) ** 2 * count / np.where(count > 1, count - 1, np.nan))
    constant = {"direct": (CELL, direct), "direct_se": (CELL, se), "units": (CELL, count)}
    constant |= {"unit_area": ("unit", np.tile(area, STEPS)), "unit_time": ("unit", np.arange(STEPS).repeat(len(area)))}
    constant |= {"area_region": ("area", np.array(list("abc")).repeat(AREAS // 3))}
    constant |= {} if weight is None else {"unit_weight": ("unit", np.tile(weight, STEPS))}
    constant |= {"unit_subject": ("unit", np.tile(np.arange(len(area)), STEPS))} if remeasured else {}
    outcomes = [f"y{m}" for m in range(y.shape[2])]
    coords = {"time": np.arange(STEPS), "area": list(map(str, range(AREAS))), "outcome": outcomes}
    groups = {
        "posterior": xr.Dataset({"mu": (("chain", "draw", *CELL), truth[None, None])}, coords),
        "observed_data": xr.Dataset({"y": (("unit", "outcome"), y.reshape(-1, y.shape[2]))}),
        "constant_data": xr.Dataset(constant, coords),
    }
    run = xr.DataTree.from_dict(groups)
    run.attrs = {"kind": "areal", "settings": json.dumps({"transform": "none", "outcomes": outcomes})}
    return run


def assert_calibrated(errors, se):
    """The mean square of the errors is the mean variance, within four of its own standard errors."""
    assert np.mean(errors**2) / np.mean(se**2) == pytest.approx(1, abs=4 * np.sqrt(2 / len(errors)))


@pytest.mark.parametrize("units", [[6], [1], [0, 8]], ids=["several a cell", "one a cell", "half the areas empty"])
def test_standard_errors_of_totals_match_their_errors(units):
    rng, counts = np.random.default_rng(1), np.resize(units, AREAS)
    area, sizes = np.arange(AREAS).repeat(counts), rng.uniform(1, 3, (AREAS, 1))
    truth = 10 + rng.normal(0, 3 * (0 in units), (STEPS, AREAS, SURVEYS))
    y = truth[:, area] + rng.normal(size=(STEPS, len(area), SURVEYS))
    direct = DirectTotals(surveyed(y, area, truth), sizes, np.zeros(AREAS, int), 1)
    assert_calibrated((direct.value[:, 0] - (sizes * truth).sum(1)).ravel(), direct.se)
    assert direct.sampled == pytest.approx(sizes[counts > 0].sum() / sizes.sum())


@pytest.mark.long
def test_a_change_in_remeasured_units_is_clustered():
    rng, area = np.random.default_rng(1), np.arange(AREAS).repeat(10)
    y = rng.normal(0, 3, (len(area), SURVEYS)) + rng.normal(size=(STEPS, len(area), SURVEYS))
    truth, weight = np.zeros((STEPS, AREAS, SURVEYS)), rng.uniform(1, 3, len(area))

    def change(remeasured):
        direct = DirectTotals(surveyed(y, area, truth, weight, remeasured), np.ones((AREAS, 1)), area[::10] // 12, 2)
        return [one.ravel() for one in direct.combined([0, 1], np.array([-1, 1])[:, None, None] * np.ones((2, 1)))]

    assert_calibrated(*change(remeasured=True))
    assert change(remeasured=False)[1].mean() > 2.5 * change(remeasured=True)[1].mean()


@pytest.mark.long
@pytest.mark.parametrize("remeasured", [False, True])
def test_the_truth_is_seldom_said_to_disagree_with_skewed_plots(remeasured):
    """The hardest case for false alarms: a fit leans towards its data, and the truth does not."""
    rng, area = np.random.default_rng(1), np.arange(AREAS).repeat(40)
    forest = np.array([0.6, 0.2, 0.005]).repeat(AREAS // 3)[:, None]
    shape = (1 if remeasured else STEPS, len(area), SURVEYS)
    y = np.broadcast_to((rng.random(shape) < forest[area]) * rng.lognormal(0, 1, shape), (STEPS, *shape[1:]))
    truth = np.broadcast_to(forest * np.exp(0.5), (STEPS, AREAS, SURVEYS))

    def alarms(means):
        z = compare_totals(surveyed(y, area, means, remeasured=remeasured), 0.9)["z"].to_numpy().reshape(4, SURVEYS)
        return (np.abs(z) > 3.02).any(axis=0).mean()  # the limit for four comparisons

    assert alarms(truth) < 0.01 + 3 * np.sqrt(0.01 / SURVEYS)
    assert alarms(0.5 * truth) > 0.9


def test_a_fit_on_the_wrong_scale_is_warned_of_and_a_right_one_is_not():
    rng = np.random.default_rng(1)
    inputs = Areal.simulate(rng, areas=30, steps=4, outcomes=2, regions=2, units=4000).inputs
    keys, rows = inputs.settings | inputs.tables, inputs.tables["observations"]

    def warnings(**changes):
        model = Areal(**keys | changes)
        return disagreements(as_run(model, bare_draws(model, draws=100, chains=1, warmup=60)))

    assert not warnings()
    sparse = rows.assign(y1=rng.gamma(2, 50, len(rows)) * (rng.random(len(rows)) < 0.3), y2=rng.lognormal(size=4000))
    (warning,) = warnings(observations=sparse, transform="log", log_offset=[0.1, 0])  # triples the mean of y1
    assert "'y1'" in warning and "higher over the whole map" in warning and "zeros = true" in warning
