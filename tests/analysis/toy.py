"""Normal means with unit noise and a N(0, 1) prior, so that every answer is known exactly."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from raysampler.contract.base import ModelSettings, RunFileModel
from raysampler.contract.capabilities import Fold, Inputs, Simulation
from raysampler.contract.model import Variable


class ToySettings(ModelSettings):
    data: Any
    binary: bool = False
    fails: bool = False


class Toy(RunFileModel[ToySettings]):
    kind = "toy"
    settings_type = ToySettings
    sources = ("data",)
    sizes = {"sites": 6, "rows": 4}
    replicate_needs = ("level",)
    # Subclasses spoil the sampler through these.
    shift, spread, data_weight = 0.0, 1.0, 1.0

    def load(self, settings):
        self.data = settings.data if isinstance(settings.data, pd.DataFrame) else pd.read_csv(settings.data)
        self.site, self.labels = pd.factorize(self.data["site"], sort=True)
        self.values = self.data["value"].to_numpy()
        self.fails = settings.fails
        return Inputs({"binary": settings.binary, "fails": settings.fails}, {"data": self.data})

    def variables(self):
        return {"level": Variable(("site",)), "pointwise": Variable(("row",), optional=True, group="log_likelihood")}

    def coords(self):
        return {"site": list(self.labels), "row": np.arange(len(self.values))}

    def start(self, sweep):
        return {"level": np.zeros(len(self.labels))}

    def sweep(self, state, sweep):
        if self.fails:
            raise ArithmeticError("on purpose")
        precision = 1 + self.data_weight * np.bincount(self.site)
        mean = self.data_weight * np.bincount(self.site, self.values) / precision
        noise = sweep.rng("level").normal(self.shift, self.spread, len(mean))
        state["level"][:] = mean + noise / np.sqrt(precision)

    def record(self, state, sweep, names):
        return {**state, "pointwise": -0.5 * ((self.values - state["level"][self.site]) ** 2 + np.log(2 * np.pi))}

    def describe(self):
        return []

    def working_bytes(self):
        return 0

    def datasets(self):
        return {"observed_data": xr.Dataset({"pointwise": ("row", self.values)})}

    def headline(self, run):
        return pd.DataFrame()

    def observed(self):
        return self.data.assign(group="value")

    def replicate(self, draw, rng):
        return rng.normal(draw["level"][self.site])

    def draw_prior(self, rng):
        return {"level": rng.normal(size=len(self.labels))}

    def folds(self, scheme, count, rng, share):
        binary = self.inputs.settings["binary"]
        for _ in range(count):
            out = (rng.random(len(self.data)) < (share or 0.25)) & self.data["site"].duplicated().to_numpy()
            site, value = self.site[out], self.values[out]
            model = type(self)(data=self.data[~out], fails=self.fails)
            if binary:
                withheld = pd.DataFrame({"actual": 1.0 * (value > 0), "baseline": 0.5})
                yield Fold(model, withheld, ("level",), lambda draw, rng, at=site: ndtr(draw["level"][at]), True)
            else:
                withheld = pd.DataFrame({"site": site, "actual": value, "baseline": 0.0, "baseline_sd": np.sqrt(2)})
                yield Fold(model, withheld, ("level",), lambda draw, rng, at=site: rng.normal(draw["level"][at]))

    @classmethod
    def simulate(cls, rng, sites, rows):
        level, labels = rng.normal(size=sites), [f"s{site:04}" for site in range(sites)]
        data = pd.DataFrame({"site": np.repeat(labels, rows), "value": rng.normal(np.repeat(level, rows))})
        return Simulation(cls(data=data).inputs, xr.Dataset({"level": ("site", level)}, {"site": labels}))

    @classmethod
    def calibration_case(cls, rng):
        simulation = cls.simulate(rng, **cls.sizes)
        return cls.from_inputs(simulation.inputs), {"level": simulation.truth["level"].values}


def toy(seed=0, sites=6, rows=4, **keys):
    return Toy(data=Toy.simulate(np.random.default_rng(seed), sites, rows).inputs.tables["data"], **keys)
