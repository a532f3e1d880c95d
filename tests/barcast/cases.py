"""Small data sets with every awkward feature, and a dense statement of the model to check the samplers against."""

import numpy as np
import pandas as pd
from scipy import stats

from raysampler.models.barcast import Barcast, simulation
from raysampler.models.barcast.sweep import KnotSampler
from raysampler.spatial.distances import great_circle

PLACES = {"a": (-110, 40), "b": (-104, 44), "c": (-98, 38), "p": (-108, 47), "q": (-110, 40), "r": (-101, 41)}
KNOTS = pd.DataFrame({"lon": [-110, -102, -106], "lat": [40, 43, 36]})  # the first lies on a site


def keys(years=8, seed=0, **more):
    """Gaps, an empty year, two proxy types, a proxy on an instrument's site, a target, and years before year 1."""
    rng = np.random.default_rng(seed)

    def table(spans):
        rows = [(site, *PLACES[site], t - 3) for site, first in spans.items() for t in range(first, years) if t != 2]
        frame = pd.DataFrame(rows, columns=["site", "lon", "lat", "year"])
        return frame.assign(value=rng.normal(size=len(frame)).round(3))

    proxies = table({"p": 0, "q": 1, "r": 0})
    proxies["proxy_type"] = np.where(proxies.site == "r", "TRW", "MXD")
    proxies["sample_depth"] = rng.integers(1, 9, len(proxies))
    instrumental = table({"a": years // 2, "b": years // 2, "c": years - 3}).drop(index=1)
    targets = pd.DataFrame({"site": ["town"], "lon": [-105.0], "lat": [39.0]})
    settings = {"targets": targets, "standardize": False, "priors": simulation.CALIBRATION_PRIORS}
    return {"instrumental": instrumental, "proxies": proxies, **settings, **more}


def with_knot_sampler(model):
    """Use the sampler of large predictive processes on a small one."""
    model._form.sampler = KnotSampler(model._form.sampler.records, model._form.sampler.space, model._form.prior)
    return model


def variant(name, years=8):
    extras = {"exact": {}, "depth": {"weight_by_sample_depth": True}}
    model = Barcast(
        **keys(years, **extras.get(name, {"knot_sites": KNOTS, "weight_by_sample_depth": name == "linear"}))
    )
    return with_knot_sampler(model) if name == "linear" else model


class Dense:
    """The joint normal distribution of the field and the data, from the model's equations and its public tables."""

    def __init__(self, model, draw):
        sites, rows, time = model.datasets()["constant_data"], model.observed(), model.coords()["time"]
        places = np.column_stack([sites.lon, sites.lat])
        n, initial, alpha = len(places), model.inputs.settings["priors"]["initial"], draw["alpha"]

        def kernel(first, second):
            return draw["sigma2"] * np.exp(-draw["phi"] * great_circle(first, second))

        shocks = kernel(places, places)
        if "knot_sites" in model.inputs.tables:
            self.knots = np.unique(model.inputs.tables["knot_sites"][["lon", "lat"]].to_numpy(), axis=0)
            self.among_knots, self.to_knots = kernel(self.knots, self.knots), kernel(places, self.knots)
            shocks = self.to_knots @ np.linalg.solve(self.among_knots, self.to_knots.T)
            np.fill_diagonal(shocks, draw["sigma2"])
        steps = np.arange(1, time.size + 1)
        decay, carry = alpha**steps, np.tril(alpha ** np.abs(steps[:, None] - steps))
        self.in_time = carry @ carry.T
        self.mean = np.repeat(draw["mu"] + decay * (initial["mean"] - draw["mu"]), n)
        self.covariance = np.kron(self.in_time, shocks) + initial["sd"] ** 2 * np.kron(
            np.outer(decay, decay), np.eye(n)
        )

        kind = pd.Index(["instrumental", *model.coords()["proxy_type"]]).get_indexer(rows.group)
        cell = (rows.year - time[0]) * n + pd.Index(model.coords()["site"]).get_indexer(rows.site)
        self.observe = np.eye(self.mean.size)[cell] * np.append(1, draw["beta1"])[kind, None]
        self.noise = np.append(draw["tau2_instrumental"], draw["tau2_proxy"])[kind] / rows.weight.to_numpy()
        self.residual = rows.value.to_numpy() - np.append(0, draw["beta0"])[kind] - self.observe @ self.mean
        self.marginal = self.observe @ self.covariance @ self.observe.T + np.diag(self.noise)

    def log_likelihood(self):
        return stats.multivariate_normal(cov=self.marginal).logpdf(self.residual)

    def log_joint_with_knots(self, departures):
        cross = self.observe @ np.kron(self.in_time, self.to_knots)
        joint = np.block([[self.marginal, cross], [cross.T, np.kron(self.in_time, self.among_knots)]])
        return stats.multivariate_normal(cov=joint).logpdf(np.append(self.residual, departures))

    def posterior(self):
        gain = np.linalg.solve(self.marginal, self.observe @ self.covariance).T
        return self.mean + gain @ self.residual, self.covariance - gain @ self.observe @ self.covariance


def calibrated_keys(name="plain", years=8, initial=False, **more):
    """`awkward` adds knots, shallow samples, a record of two- and three-year means, and years beyond the data.

    In `staggered` some records end before others begin. `complete` has no gap within a record.
    """
    given = keys(years, proxy_model="calibrated", priors=simulation.CALIBRATED_PRIORS)
    if name == "one site":
        given = {key: given[key] for key in given.keys() - {"targets"}}
        given |= {key: given[key].drop(columns=["lon", "lat"]) for key in ("instrumental", "proxies")}
    if name in ("staggered", "complete"):
        last = {"p": 0, "q": 2, "r": 1, "b": 3} if name == "staggered" else {"q": 2, "r": 3, "a": -9}
        for key in "instrumental", "proxies":
            given[key] = given[key][given[key].year <= given[key].site.map(last).fillna(years)]
        given |= {"start": 0, "knot_sites": KNOTS} if name == "complete" else {}
    if initial:
        given["priors"] = given["priors"] | {"initial": {"mean": 5, "sd": 0.6}}
    if name == "awkward":
        means = pd.DataFrame({"year": [-2, 1, 3], "length": [2, 3, 2], "value": [0.3, -0.2, 0.5]})
        means = means.assign(site="mud", lon=-103, lat=42, proxy_type="TRW", sample_depth=[1, 4, 4])
        given |= {"proxies": pd.concat([given["proxies"], means], ignore_index=True), "span": "length"}
        given |= {"knot_sites": KNOTS, "weight_by_sample_depth": True, "start": -4, "end": years - 2}
    return given | more
