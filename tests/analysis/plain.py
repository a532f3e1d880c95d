"""A user's classes, which inherit nothing from raysampler: y ~ N(mu, 1), mu ~ N(0, 1)."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
import xarray as xr

import raysampler as rs
from raysampler.analysis.figures.style import panels


class Bare:
    sources = ("data",)

    def __init__(self, data):
        self.table = data if isinstance(data, pd.DataFrame) else pd.read_csv(data)
        self.y = self.table["y"].to_numpy()

    def variables(self):
        return {"mu": rs.Variable()}

    def coords(self):
        return {}

    def start(self, sweep):
        return {"mu": np.zeros(())}

    def sweep(self, state, sweep):
        state["mu"][...] = sweep.step("mean", sweep.rng("mu").normal, *self.posterior())

    def record(self, state, sweep, names):
        return state

    def posterior(self):
        return self.y.sum() / (len(self.y) + 1), (len(self.y) + 1) ** -0.5


def labels(
    run,
    *,
    times: Annotated[float, "A factor."] = 1.0,
    only: list[str] | None = None,
    side: Literal["left", "right"] = "left",
    negate: bool = False,
):
    """Awkward labels beside the mean."""
    names = only or ["01001", "=1+1", "<b>"]
    mean = float(run["posterior"]["mu"].mean()) * times * (-1 if negate else 1)
    return pd.DataFrame({"mean": mean, "gap": np.nan, "side": side}, pd.Index(names, name="label"))


def grid(run):
    """Each chain's mean."""
    return run["posterior"].to_dataset().mean("draw")


class Full(Bare):
    def __init__(self, data):
        super().__init__(data)
        self.inputs = rs.Inputs({}, {"data": self.table})

    def observed(self):
        return pd.DataFrame({"value": self.y})

    def replicate(self, draw, rng):
        return rng.normal(draw["mu"], 1, len(self.y))

    def draw_prior(self, rng):
        return {"mu": rng.normal()}

    def folds(self, scheme, count, rng, share):
        withheld = pd.DataFrame({"actual": self.y[:5], "zero": 0.0, "zero_sd": 1.0, "ten": 10.0, "ten_sd": 1.0})
        yield rs.Fold(
            Full(self.table[5:]),
            withheld,
            ("mu",),
            lambda draw, rng: rng.normal(draw["mu"], 1, 5),
            baselines=("zero", "ten"),
        )

    def own_scores(self, predictions):
        return {"The worst miss.": pd.DataFrame({"miss": [(predictions.predicted - predictions.actual).abs().max()]})}

    def cautions(self, run):
        return ["The <data> vary more than the model allows."] * bool(self.y.std() > 2)

    @classmethod
    def simulate(cls, rng, *, rows: int = 10, spread: float = 1.0):
        mu = rng.normal()
        data = pd.DataFrame({"y": rng.normal(mu, spread, rows)})
        return rs.Simulation(rs.Inputs({}, {"data": data}), xr.Dataset({"mu": mu}))

    @classmethod
    def calibration_case(cls, rng, *, spread: float = 1.0):
        simulation = cls.simulate(rng, spread=spread)
        return cls(**simulation.inputs.tables), {"mu": simulation.truth["mu"].item()}

    @staticmethod
    def notes(run, variables):
        return ["mu is in metres."]

    @staticmethod
    def derived(run):
        return {"twice": lambda run: 2 * run["posterior"]["mu"]}

    @staticmethod
    def result_tables(run):
        return {"labels": labels, "grid": grid}

    @staticmethod
    def gallery(run, outlines, *, heading: str = "Nothing"):
        yield heading, lambda: panels(1, 1, 1)[0]
        yield "Labels", lambda: labels(run)


class Child(rs.Polls):
    pass
