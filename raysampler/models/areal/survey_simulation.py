"""A simulated survey made as awkward as real ones: zeros, repeated units, their own predictors, unequal weights."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from raysampler.contract.capabilities import Inputs, Simulation
from raysampler.errors import InputError
from raysampler.models.areal import simulation
from raysampler.models.areal.settings import PRESENCE, ArealSettings, Structure
from raysampler.settings import parse
from raysampler.spatial.graph import Graph

_TO_ROOTS, _TO_LOGITS = 10.0, 20.0
_TILT = 0.3  # how far the sampled units' first outcome lies above their areas', in sds, until they are weighted


class Features(NamedTuple):
    zeros: bool = False
    visits: int = 1
    unit_predictors: bool = False
    survey_weight: bool = False

    def settings(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"zeros": True, "transform": "sqrt"} if self.zeros else {}
        keys |= {"unit": "plot"} if self.visits > 1 else {}
        keys |= {"unit_predictors": ["cover"]} if self.unit_predictors else {}
        return keys | ({"survey_weight": "weight"} if self.survey_weight else {})


def resurvey(
    rng: np.random.Generator, plain: Simulation, graph: Graph, structure: Structure, features: Features
) -> Simulation:
    """The same map and mu, with the units drawn again. Under `zeros`, mu is rescaled to be a square root."""
    keys, tables = plain.inputs.settings | features.settings(), plain.inputs.tables
    if "sigma_delta" not in plain.truth:
        raise InputError("zeros, visits, unit_predictors and survey_weight are simulated only for normal units.")
    parse(ArealSettings, keys | tables, "simulate")
    truth = _rescaled(plain.truth, _TO_ROOTS if features.zeros else 1.0)
    region = pd.factorize(tables["areas"]["region"])[0]
    (steps, areas, n), rows = truth["mu"].shape, tables["observations"]
    if features.visits > steps:
        raise InputError(f"{features.visits} visits need at least as many steps, not {steps}.")
    x = np.stack([np.ones(areas * steps), *(tables["covariates"][name] for name in keys["predictors"])], axis=1)
    x = x.reshape(areas, steps, -1).swapaxes(1, 2)

    home = pd.Index(graph.ids).get_indexer(rows["area"][:: features.visits])
    subject = np.arange(len(home)).repeat(features.visits)
    area, step = home[subject], rng.random((len(home), steps)).argsort(axis=1)[:, : features.visits].ravel()
    columns: dict[str, Any] = {
        "area": pd.array(graph.ids[area], dtype="string"),
        "year": truth["time"].to_numpy()[step],
    }
    white, y = rng.standard_normal((len(area), n)), truth["mu"].to_numpy()[step, area]
    typical = truth["sigma_delta"].mean("area").to_numpy()
    if features.survey_weight:
        white[:, 0] += _TILT
        columns["weight"] = (100 * np.exp(-_TILT * white[:, 0]) * rng.lognormal(0, 0.3, len(area))).round(3)
    if features.visits > 1:
        sigma_unit = 0.8 * typical * rng.uniform(0.6, 1.4, (truth.sizes["region"], 1, 1))
        own = {"sigma_unit": sigma_unit, "unit_effect": simulation.draw_unit_effects(rng, sigma_unit, region[home])}
        labels = [f"p{s + 1}" for s in range(len(home))]
        truth = truth.assign({name: (dims, own[name]) for name, dims in simulation.UNIT_DIMS.items()})
        truth = truth.assign(sigma_delta=0.2 * truth["sigma_delta"]).assign_coords(subject=labels)
        columns["plot"], y = np.array(labels)[subject], y + own["unit_effect"][subject]
    if features.unit_predictors:
        deviation = rng.standard_normal(len(home))[subject] + 0.3 * rng.standard_normal(len(area))
        deviation /= np.sqrt((deviation**2).mean())
        slopes = np.sqrt(np.diag(typical))[:, None] * rng.uniform(0.6, 1.4, (n, 1))
        truth = truth.assign(unit_beta=(simulation.UNIT_BETA_DIMS, slopes)).assign_coords(unit_predictor=["cover"])
        columns["cover"], y = x[area, 1, step] + deviation, y + deviation[:, None] * slopes.T
    y += np.einsum("iab,ib->ia", np.linalg.cholesky(truth["sigma_delta"].to_numpy())[area], white)
    if features.zeros:
        presence = _presence(rng, plain.truth, graph, region, x, structure)
        truth = truth.assign({PRESENCE + name: values for name, values in presence.items()})
        # A unit keeps its luck, so one that is bare mostly stays so.
        present = rng.random((len(home), n))[subject] < expit(presence["mu"][1][step, area])
        y = np.where(present, np.maximum(y**2, 1e-3), 0.0)
    y[:, 1:][rng.random((len(y), n - 1)) < 0.1] = np.nan
    observations = pd.DataFrame(columns | dict(zip(keys["outcomes"], y.round(3).T, strict=True)))
    return Simulation(Inputs(keys, tables | {"observations": observations}), truth)


def _rescaled(truth: xr.Dataset, divisor: float) -> xr.Dataset:
    powers = dict.fromkeys(("mu", "u", "beta", "eta"), 1)
    powers |= {str(name): 2 for name in truth if str(name).startswith(("sigma", "tau2"))}
    return truth.assign({name: truth[name] / divisor**power for name, power in powers.items()})


def _presence(
    rng: np.random.Generator, truth: xr.Dataset, graph: Graph, region: np.ndarray, x: np.ndarray, structure: Structure
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """A second field with parameters like the first's, around even odds."""
    values = {str(name): one.to_numpy().copy() for name, one in _rescaled(truth, _TO_LOGITS).items()}
    values["beta"][:, 0] = 0.0
    values.setdefault("sigma_epsilon", values["sigma_u"])  # unused without noise
    values = simulation.draw_effects(rng, values, graph, region, x, np.array([0, 1]), structure)
    return {name: (dims, values[name]) for name, dims in simulation.dims_of(structure, False, True).items()}
