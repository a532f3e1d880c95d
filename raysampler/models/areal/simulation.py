"""The model run forwards: from its prior, or from realistic values on any graph."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import Delaunay, KDTree

from raysampler.contract.capabilities import Inputs, Simulation
from raysampler.errors import InputError
from raysampler.models.areal.priors import PriorArrays
from raysampler.models.areal.settings import INTERCEPT, MOST_OUTCOMES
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
}
Values = dict[str, np.ndarray]


def draw_parameters(rng: np.random.Generator, priors: PriorArrays, areas: int, regions: int) -> Values:
    """Everything but the effects, from the prior."""
    fields = priors.tau2_scale.shape
    return {
        "beta": rng.normal(priors.beta_mean, priors.beta_sd),
        "sigma_delta": draw_inverse_wishart(rng, *priors.sigma_delta, areas),
        "sigma_epsilon": draw_inverse_wishart(rng, *priors.sigma_epsilon, regions),
        "sigma_u": draw_inverse_wishart(rng, *priors.sigma_u, regions),
        "tau2_eta": priors.tau2_scale / rng.gamma(priors.tau2_shape, size=fields),
        "rho_eta": rng.uniform(priors.rho_eta[0], priors.rho_eta[1], fields),
        "rho_v": rng.uniform(priors.rho_v[0], priors.rho_v[1], fields[0]),
    }


def draw_effects(
    rng: np.random.Generator, values: Values, graph: Graph, region: np.ndarray, x: np.ndarray, varying: np.ndarray
) -> Values:
    """`values` with eta, u and mu added. `x` is (J, P, T)."""
    v = np.stack([draw_car(rng, graph, rho, x.shape[2]) for rho in values["rho_v"]], axis=-1)
    eta = np.empty((len(graph), *values["tau2_eta"].shape))
    for (m, q), tau2 in np.ndenumerate(values["tau2_eta"]):
        eta[:, m, q] = np.sqrt(tau2) * draw_car(rng, graph, float(values["rho_eta"][m, q]), 1)[0]
    u = np.einsum("jab,tjb->tja", np.linalg.cholesky(values["sigma_u"])[region], v.cumsum(axis=0))
    noise = np.einsum("jab,tjb->tja", np.linalg.cholesky(values["sigma_epsilon"])[region], rng.standard_normal(u.shape))
    fixed = np.einsum("mp,jpt->tjm", values["beta"], x) + np.einsum("jmq,jqt->tjm", eta, x[:, varying])
    return values | {"eta": eta, "u": u, "mu": u + fixed + noise}


def draw_units(
    rng: np.random.Generator, mu: np.ndarray, sigma_delta: np.ndarray, area: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """(units, M) on the model's scale."""
    factor, y = np.linalg.cholesky(np.asarray(sigma_delta, float)), np.asarray(mu, float)[step, area]
    for m in range(y.shape[1]):
        y += factor[area, :, m] * rng.standard_normal((len(y), 1))
    return y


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
    rng: np.random.Generator, graph: Graph, areas: pd.DataFrame, steps: int, outcomes: int, units: int
) -> Simulation:
    """A survey like a forest inventory. `areas` has a row for each node of the graph, with its `region`."""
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
    values = draw_effects(rng, values, graph, region, x, np.array([0, 1]))
    effort = rng.gamma(3, size=count)
    area, step = np.sort(rng.choice(count, units, p=effort / effort.sum())), rng.integers(steps, size=units)
    y = draw_units(rng, values["mu"], values["sigma_delta"], area, step).round(3)
    y[:, 1:][rng.random((units, outcomes - 1)) < 0.1] = np.nan

    ids = pd.array(graph.ids, dtype="string")
    covariates = {"cover": x[:, 1].ravel(), "elevation": x[:, 2].ravel()}
    tables = {
        "observations": pd.DataFrame({"area": ids[area], "year": times[step], **dict(zip(names, y.T, strict=True))}),
        "covariates": pd.DataFrame({"area": ids.repeat(steps), "year": np.tile(times, count), **covariates}),
        "areas": pd.DataFrame({"area": ids, **{name: column.to_numpy() for name, column in areas.items()}}),
        "adjacency": graph.edges(),
    }
    varying = [INTERCEPT, "cover"]
    settings = {"area": "area", "time": "year", "region": "region", "outcomes": names, "predictors": [*covariates]}
    coords = {"time": times, "area": graph.ids, "region": list(regions), "outcome": names, "outcome_bis": names}
    coords |= {"predictor": [INTERCEPT, *covariates], "varying": varying}
    truth = xr.Dataset({name: (dims, values[name]) for name, dims in DIMS.items()}, coords)
    return Simulation(Inputs(settings | {"varying": varying}, tables), truth)
