"""The model run forwards: from its prior, or from realistic values on any graph."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree

from raysampler.contract.capabilities import Inputs, Simulation
from raysampler.errors import InputError
from raysampler.models.areal.families import Counts, Estimates, Rows, draw_units
from raysampler.models.areal.kernels.fixed import Wishart
from raysampler.models.areal.priors import PriorArrays
from raysampler.models.areal.settings import INTERCEPT, MOST_OUTCOMES, Structure
from raysampler.moves.car import draw_car
from raysampler.moves.wishart import draw_inverse_wishart
from raysampler.spatial.graph import Graph

DIMS = {
    "mu": ("time", "area", "outcome"),
    "u": ("time", "area", "outcome"),
    "beta": ("outcome", "predictor"),
    "eta": ("area", "outcome", "varying"),
    "sigma_delta": ("area", "outcome", "outcome_bis"),
    "sigma_epsilon": ("region", "outcome", "outcome_bis"),
    "sigma_u": ("region", "outcome", "outcome_bis"),
    "tau2_eta": ("outcome", "varying"),
    "rho_eta": ("outcome", "varying"),
    "rho_v": ("outcome",),
    "persistence": ("outcome",),
}
UNIT_DIMS = {"unit_effect": ("subject", "outcome"), "sigma_unit": ("region", "outcome", "outcome_bis")}
UNIT_BETA_DIMS = ("outcome", "unit_predictor")
PAPER = Structure()
_RATES, _TO_LOGS = {"poisson": 1e-3, "binomial": 0.2}, 40.0
Values = dict[str, np.ndarray]
RowKind = Literal["normal", "poisson", "binomial", "direct"]
ROW_KEYS = {
    "normal": {},
    "poisson": {"family": "poisson", "exposure": "population"},
    "binomial": {"family": "binomial", "trials": "trials"},
    "direct": {"standard_errors": "se"},
}


def dims_of(structure: Structure, units: bool, varying: bool) -> dict[str, tuple[str, ...]]:
    """The variables that a model has."""
    has = {"sigma_delta": units, "sigma_epsilon": structure.noise, "persistence": structure.dynamics == "ar1"}
    return {name: dims for name, dims in DIMS.items() if has.get(name, varying or "varying" not in dims)}


def changed_keys(structure: Structure) -> dict[str, object]:
    return {key: value for key, value in structure._asdict().items() if value != getattr(PAPER, key)}


def draw_covariances(rng: np.random.Generator, prior: Wishart, region: np.ndarray) -> np.ndarray:
    """One from its region's prior for each entry of `region`."""
    if prior.scale.ndim == 2:
        return draw_inverse_wishart(rng, *prior, len(region))
    root = np.linalg.cholesky(prior.scale)[region]
    return root @ draw_inverse_wishart(rng, prior.df, np.eye(root.shape[1]), len(region)) @ root.swapaxes(1, 2)


def draw_parameters(
    rng: np.random.Generator, priors: PriorArrays, region: np.ndarray, structure: Structure = PAPER
) -> Values:
    """Everything but the effects, from the prior. `region` is each area's."""
    fields, regions = priors.tau2_scale.shape, np.arange(region.max() + 1)
    values = {
        "beta": rng.normal(priors.beta_mean, priors.beta_sd),
        "sigma_delta": draw_covariances(rng, priors.sigma_delta, region),
        "sigma_epsilon": draw_covariances(rng, priors.sigma_epsilon, regions),
        "sigma_u": draw_covariances(rng, priors.sigma_u, regions),
        "tau2_eta": priors.tau2_scale / rng.gamma(priors.tau2_shape, size=fields),
        "rho_eta": rng.uniform(priors.rho_eta[0], priors.rho_eta[1], fields),
        "rho_v": rng.uniform(priors.rho_v[0], priors.rho_v[1], fields[0]),
    }
    if structure.dynamics == "ar1":
        values["persistence"] = rng.uniform(priors.persistence[0], priors.persistence[1], fields[0])
    if priors.sigma_unit is not None:
        values["sigma_unit"] = draw_covariances(rng, priors.sigma_unit, regions)
    if priors.unit_beta_sd.size:
        values["unit_beta"] = rng.normal(priors.unit_beta_mean, priors.unit_beta_sd)
    return values


def draw_effects(
    rng: np.random.Generator,
    values: Values,
    graph: Graph,
    region: np.ndarray,
    x: np.ndarray,
    varying: np.ndarray,
    structure: Structure = PAPER,
) -> Values:
    """`values` with eta, u and mu added. `x` is (J, P, T)."""
    draw_field = draw_leroux if structure.car == "leroux" else draw_car
    v = np.stack([draw_field(rng, graph, rho, x.shape[2]) for rho in values["rho_v"]], axis=-1)
    eta = np.empty((len(graph), *values["tau2_eta"].shape))
    for (m, q), tau2 in np.ndenumerate(values["tau2_eta"]):
        eta[:, m, q] = np.sqrt(tau2) * draw_field(rng, graph, float(values["rho_eta"][m, q]), 1)[0]
    walks = structure.dynamics == "random_walk"
    u = np.einsum("jab,tjb->tja", np.linalg.cholesky(values["sigma_u"])[region], v.cumsum(axis=0) if walks else v)
    for t in range(1, 0 if walks else len(u)):
        u[t] += values["persistence"] * u[t - 1]
    noise = np.einsum("jab,tjb->tja", np.linalg.cholesky(values["sigma_epsilon"])[region], rng.standard_normal(u.shape))
    fixed = np.einsum("mp,jpt->tjm", values["beta"], x) + np.einsum("jmq,jqt->tjm", eta, x[:, varying])
    return values | {"eta": eta, "u": u, "mu": u + fixed + structure.noise * noise}


def draw_unit_effects(rng: np.random.Generator, sigma_unit: np.ndarray, region: np.ndarray) -> np.ndarray:
    """(subjects, M), where `region` is each subject's."""
    white = rng.standard_normal((len(region), sigma_unit.shape[1]))
    return np.einsum("sab,sb->sa", np.linalg.cholesky(sigma_unit)[region], white)


def draw_leroux(rng: np.random.Generator, graph: Graph, rho: float, copies: int) -> np.ndarray:
    """(copies, J) draws, by solving against noise whose covariance is the precision rho (N - W) + (1 - rho) I."""
    (first, second), noise = graph.pairs(), np.sqrt(1 - rho) * rng.standard_normal((copies, len(graph)))
    for row in noise:
        edge = np.sqrt(rho) * rng.standard_normal(len(first))
        row += np.bincount(first, edge, len(graph)) - np.bincount(second, edge, len(graph))
    return splu((sparse.diags_array(rho * graph.degree + 1 - rho) - rho * graph.matrix()).tocsc()).solve(noise.T).T


def random_map(rng: np.random.Generator, areas: int, regions: int) -> tuple[Graph, pd.DataFrame]:
    """Scattered areas joined to their natural neighbours, and their table with compact regions."""
    if regions > areas:
        raise InputError(f"{regions} regions need at least as many areas, not {areas}.")
    points = rng.random((areas, 2))
    frame = np.array([[-1, -1], [-1, 2], [2, -1], [2, 2]])  # takes the long edges that a hull would have
    corners = Delaunay(np.vstack([points, frame])).simplices
    first, second = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    inside = np.maximum(first, second) < areas
    graph = Graph.from_links([f"a{j + 1}" for j in range(areas)], first[inside], second[inside])
    region = [f"r{r + 1}" for r in KDTree(points[:regions]).query(points)[1]]
    return graph, pd.DataFrame({"region": region, "lon": 10 * points[:, 0], "lat": 40 + 7 * points[:, 1]})


def simulate_on(
    rng: np.random.Generator,
    graph: Graph,
    areas: pd.DataFrame,
    steps: int,
    outcomes: int,
    units: int,
    family: RowKind = "normal",
    structure: Structure = PAPER,
    events: float = 20.0,
) -> Simulation:
    """A survey like a forest inventory, or counts like a disease's, with about `events` in the median cell.

    `areas` has a row for each node of the graph, with its `region`.
    """
    if outcomes > MOST_OUTCOMES:
        raise InputError(f"The areal model takes at most {MOST_OUTCOMES} outcomes, not {outcomes}.")
    region, regions = pd.factorize(areas["region"])
    count, names, times = len(graph), [f"y{m + 1}" for m in range(outcomes)], 2001 + np.arange(steps)
    smooth = draw_car(rng, graph, 0.95, 2)[:, :, None]
    x = np.ones((count, 3, steps))
    x[:, 1], x[:, 2] = smooth[0] + 0.1 * rng.standard_normal((count, steps)).cumsum(axis=1), smooth[1]
    x[:, 1:] -= x[:, 1:].mean(axis=(0, 2), keepdims=True)
    x[:, 1:] /= np.maximum(x[:, 1:].std(axis=(0, 2), keepdims=True), 1e-12)

    def covariances(sd: float, number: int) -> np.ndarray:
        return draw_inverse_wishart(rng, outcomes + 11, 10 * sd**2 * (0.3 + 0.7 * np.eye(outcomes)), number)

    values = {
        "beta": np.array([100.0, 15.0, -5.0]) * rng.uniform(0.6, 1.4, (outcomes, 3)),
        "sigma_delta": covariances(25, count),
        "sigma_epsilon": covariances(4, len(regions)),
        "sigma_u": covariances(6, len(regions)),
        "tau2_eta": np.array([400.0, 50.0]) * rng.uniform(0.6, 1.4, (outcomes, 2)),
        "rho_eta": rng.uniform(0.7, 0.98, (outcomes, 2)),
        "rho_v": rng.uniform(0.6, 0.95, outcomes),
    }
    if structure.dynamics == "ar1":
        values["persistence"] = rng.uniform(0.6, 0.9, outcomes)
    if family in ("poisson", "binomial"):  # the same pattern, on the scale of logs
        values |= {name: values[name] / _TO_LOGS**2 for name in ("sigma_epsilon", "sigma_u", "tau2_eta")}
        values["beta"] /= 2 * _TO_LOGS
        values["beta"][:, 0] += np.log(_RATES[family]) - 100 / (2 * _TO_LOGS)
    values = draw_effects(rng, values, graph, region, x, np.array([0, 1]), structure)
    rows = _draw_rows(rng, values, family, units, events)
    area, step, y = rows.area, rows.step, rows.y
    y[:, 1:][rng.random((len(y), outcomes - 1)) < 0.1] = np.nan
    sizes = {column: rows.size[:, 0] for key, column in ROW_KEYS[family].items() if key != "family"}

    ids = pd.array(graph.ids, dtype="string")
    covariates = {"cover": x[:, 1].ravel(), "elevation": x[:, 2].ravel()}
    tables = {
        "observations": pd.DataFrame(
            {"area": ids[area], "year": times[step], **dict(zip(names, y.T, strict=True)), **sizes}
        ),
        "covariates": pd.DataFrame({"area": ids.repeat(steps), "year": np.tile(times, count), **covariates}),
        "areas": pd.DataFrame({"area": ids, **{name: column.to_numpy() for name, column in areas.items()}}),
        "adjacency": graph.edges(),
    }
    varying = [INTERCEPT, "cover"]
    settings = {"area": "area", "time": "year", "region": "region", "outcomes": names, "predictors": [*covariates]}
    coords = {"time": times, "area": graph.ids, "region": list(regions), "outcome": names, "outcome_bis": names}
    coords |= {"predictor": [INTERCEPT, *covariates], "varying": varying}
    stored = dims_of(structure, family == "normal", True)
    truth = xr.Dataset({name: (dims, values[name]) for name, dims in stored.items()}, coords)
    keys = {**settings, "varying": varying, **ROW_KEYS[family], **changed_keys(structure)}
    return Simulation(Inputs(keys, tables), truth)


def _draw_rows(rng: np.random.Generator, values: Values, family: RowKind, units: int, events: float) -> Rows:
    """Units scattered unevenly over the cells, or else one row for each cell."""
    steps, count, outcomes = values["mu"].shape
    effort = rng.gamma(3, size=int(count))
    if family == "normal":
        area, step = np.sort(rng.choice(count, units, p=effort / effort.sum())), rng.integers(steps, size=units)
        y = draw_units(rng, values["mu"], values["sigma_delta"], area, step).round(3)
        return Rows(area, step, y, np.ones_like(y))
    area, step = np.divmod(np.arange(count * steps), steps)
    if family == "direct":
        size = (15 / np.sqrt(effort)).round(3)
    else:
        size = np.ceil(events / _RATES[family] * rng.lognormal(0, 1, count))
    rows = Rows(area, step, np.empty(0), np.tile(size[area, None], outcomes))
    likelihood = Estimates() if family == "direct" else Counts(family == "binomial")
    return rows._replace(y=likelihood.draw(rows, values, rng).round(3))
