import numpy as np
import pandas as pd
import pytest
from poisson_gamma import PoissonGamma

import raysampler as rs
from raysampler import testing

# Unequal degrees and exposures, an island (e), and an area with no count (c).
AREAS = pd.DataFrame({"area": list("abcde"), "cases": [0, 1, None, 2, 3], "expected": [3.0, 8.0, 2.0, 1.0, 2.0]})
PAIRS = pd.DataFrame({"area_a": list("abbc"), "area_b": list("bcdd")})


class OneCaseTooMany(PoissonGamma):
    def draw_sources(self, state, sweep, caused):
        super().draw_sources(state, sweep, caused + (caused > 0))


class BlindAllocation(PoissonGamma):
    def allocate(self, state, sweep):
        return super().allocate({"source": np.ones_like(state["source"])}, sweep)


def geweke_scores(model_class):
    model = model_class(areas=AREAS, adjacency=PAIRS)

    def draw_prior(rng):
        return {name: value for name, value in model.draw_prior(rng).items() if name != "risk"}

    def draw_data(state, rng):
        return model.replicate(model.record(state, None, ["risk"]), rng)

    def advance(state, cases, sweep):
        model.counts[model.seen] = cases
        model.sweep(state, sweep)

    def statistics(state, cases):
        means = (model.expected * (model.average @ state["source"]))[model.seen]
        sources = {f"source {area}": value for area, value in zip("abcde", state["source"], strict=True)}
        scatter = np.log(state["source"][:4]).std() * np.sqrt(state["shape"])
        misfit = np.abs(cases - means).sum()
        return sources | {"level": state["level"], "shape": state["shape"], "scatter": scatter, "misfit": misfit}

    return testing.geweke_z(draw_prior, draw_data, advance, statistics, chains=400, sweeps=15)


def test_a_sweep_keeps_the_posterior():
    testing.check_geweke(geweke_scores(PoissonGamma))


@pytest.mark.parametrize("broken", [OneCaseTooMany, BlindAllocation])
def test_a_wrong_conditional_is_caught(broken):
    assert testing.failures(geweke_scores(broken))


def test_draws_depend_on_the_seed_alone():
    model, _ = PoissonGamma.calibration_case(np.random.default_rng(0), areas=100)
    assert max(len(colour) for colour in model.blocks.colours()) > 1
    testing.check_model(model)


@pytest.mark.parametrize(("column", "value"), [("cases", -1), ("cases", 1.5), ("expected", 0), ("area", "a")])
def test_bad_rows_are_refused(column, value):
    areas = AREAS.copy()
    areas.loc[1, column] = value
    with pytest.raises(rs.InputError, match=column):
        PoissonGamma(areas=areas, adjacency=PAIRS)
