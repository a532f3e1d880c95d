"""A chain's contest between starts."""

import numpy as np
import pytest

from raysampler.contract.model import Sweep
from raysampler.models.rollcall import Rollcall, rivals
from raysampler.models.rollcall.start import start_state
from tests.rollcall import small

SWEEP = Sweep(0, 0, 0)


@pytest.fixture(autouse=True)
def few_rivals(monkeypatch):
    monkeypatch.setattr(rivals, "_MOST_RIVALS", 4)


def contest(model, count):
    return rivals.Contest(model._sampler.collapsed, count, model._parent, True, SWEEP)


def test_each_year_takes_its_own_winner_and_the_years_are_turned_to_agree():
    """No climb leaves a second feature of zero. One rival has it in the first year, and another in the second."""
    rng = np.random.default_rng(0)
    simulation = Rollcall.simulate(rng, seats=80, rollcalls=150, years=2, features=2)
    model, truth = Rollcall.from_inputs(simulation.inputs), simulation.truth["y"].to_numpy()[:, :2]
    starts = np.tile(truth * [1, 0], (4, 1, 1))
    starts[1, :80, 1], starts[2, 80:, 1] = rng.normal(size=80), -truth[80:, 1]
    found = contest(model, 2).run(iter(starts).__next__, model._axes.members[:, :2], rng)
    predictors = np.column_stack([found.members[:, :2], np.repeat(np.eye(2), 80, axis=0)])
    misfit = truth - predictors @ np.linalg.lstsq(predictors, truth)[0]
    assert (misfit.var(0) < 0.4 * truth.var(0)).all()  # a year without the feature, or flipped, leaves half or more


@pytest.mark.parametrize("prior", ["mksbp", "dynamic", "car"])
def test_a_contest_copes_with_more_features_than_members_and_a_year_without_votes(prior):
    model = small.model(prior, votes=small.votes().query("year != 2002"), features=4)
    state = start_state(model._sampler, model._axes, 4, SWEEP, contest=contest(model, 4))
    assert all(np.isfinite(state[name]).all() for name in ("y", "x", "alpha", "beta"))
