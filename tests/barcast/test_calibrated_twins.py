"""The calibrated model's densities and draws, against one dense normal distribution built from its equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from raysampler.contract.model import Sweep
from raysampler.models.barcast import Barcast
from raysampler.models.barcast.calibrated import gaps
from raysampler.spatial.distances import great_circle
from tests.barcast.cases import calibrated_keys

NAMES = ["plain", "awkward", "one site"]


def joint(model, draw):
    """The mean and covariance of the field (year, site), flattened, followed by the observations."""
    sites, rows, time = model.datasets()["constant_data"], model.observed(), model.coords()["time"]
    places, alpha = np.nan_to_num(np.column_stack([sites.lon, sites.lat])), draw["alpha"]
    apart = great_circle(places, places)
    near = np.exp(-draw["phi"] * apart)
    if "knot_sites" in model.inputs.tables:
        knots = model.inputs.tables["knot_sites"][["lon", "lat"]].to_numpy()
        to_knots, among = (np.exp(-draw["phi"] * great_circle(each, knots)) for each in (places, knots))
        near = to_knots @ np.linalg.solve(among, to_knots.T)
        np.fill_diagonal(near, 1)
    records = rows.drop_duplicates("record").set_index("record")
    at = pd.Index(model.coords()["site"]).get_indexer(records.site)
    proxy = pd.Index(model.coords()["proxy"]).get_indexer(records.index)

    def each(name, for_instruments):
        return np.append(draw[name], for_instruments)[proxy]

    slope, noise = each("beta1", 1), each("tau2_proxy", draw["tau2_instrumental"])
    respond = np.vstack([np.eye(len(places)), slope[:, None] * np.eye(len(places))[at]])
    errors = np.diag(noise)
    for name, phi, local in zip(model.coords()["proxy_type"], draw["phi_shared"], draw["local_share"], strict=True):
        loading = np.sign(slope) * np.sqrt(each("shared_variance", 0)) * (records.group == name).to_numpy()
        errors += np.outer(loading, loading) * ((1 - local) * near + local * np.exp(-phi * apart))[np.ix_(at, at)]
    in_year = respond @ near @ respond.T * draw["sigma2"] / (1 - alpha**2)
    in_year[len(places) :, len(places) :] += errors
    latent = np.kron(alpha ** np.abs(time[:, None] - time), in_year)

    rows = rows.merge(
        model.inputs.tables["proxies"].rename(columns={"site": "record"}).filter(["record", "year", "span"]), how="left"
    )
    span = rows.get("span", pd.Series(1, rows.index)).fillna(1).to_numpy(int)
    column, cells = records.index.get_indexer(rows.record), np.eye(len(latent)).reshape(time.size, len(in_year), -1)
    excess = np.maximum(rows.groupby("record").weight.transform("median") / rows.weight - 1, 0) / span
    signal = [
        cells[t - k + 1 : t + 1, len(places) + j].mean(0)
        for t, k, j in zip(rows.year - time[0], span, column, strict=True)
    ]
    signal = np.hstack([signal, np.diag(np.sqrt(excess * noise[column]))])
    value = signal.copy()
    for i in np.flatnonzero((proxy[column] >= 0) & (span == 1)):
        for before in np.flatnonzero((column == column[i]) & (rows.year == rows.year[i] - 1) & (span == 1)):
            value[i] += each("memory", 0)[column[i]] * value[before] - alpha * signal[before]
    field = np.pad(cells[:, : len(places)].reshape(-1, len(latent)), ((0, 0), (0, len(rows))))
    covariance = np.eye(value.shape[1])
    covariance[: len(latent), : len(latent)] = latent
    both = np.vstack([field, value])
    slow = np.outer(draw["slow"], slope)
    for name, series in zip(model.coords()["proxy_type"], draw["slow_shared"].T, strict=True):
        slow += np.outer(series, np.sign(slope) * np.sqrt(each("shared_variance", 0)) * (records.group == name))
    drift = [slow[t - k + 1 : t + 1, j].mean() for t, k, j in zip(rows.year - time[0], span, column, strict=True)]
    levels = (each("beta0", 0) + slope * draw["mu"])[column] + drift
    mean = np.append(np.repeat(draw["mu"] + draw["slow"], len(places)), levels)
    return mean, both @ covariance @ both.T, len(field)


def case(name, seed=0):
    model = Barcast(**calibrated_keys(name))
    state = model._form.prior.draw(np.random.default_rng(seed)) | {"log_density": np.array(0.0)}
    return model, state, model._form.named(state)


def draw_fill(form, state, rng):
    given = form.prior.layout.unpack(state["position"])
    return form.sampler.gaps.draw(given, form.likelihood.signal(given)[0], form.likelihood.whitener(given), rng)


def assert_normal(draws, mean, covariance):
    """Whitened draws have mean 0 and covariance I, within Monte Carlo error."""
    white, count = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T), len(draws)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    errors = (white @ white.T / count - np.eye(len(mean))) / np.sqrt((1 + np.eye(len(mean))) / count)
    assert np.abs(errors).max() < 5.5
    assert abs(np.trace(errors)) < 4.5 * np.sqrt(len(mean))


@pytest.mark.parametrize("name", NAMES)
def test_gaps_and_field_follow_the_dense_posterior(name):
    model, state, draw = case(name)
    mean, covariance, size = joint(model, draw)
    gain = np.linalg.solve(covariance[size:, size:], covariance[size:, :size]).T
    rng, fields = np.random.default_rng(1), []
    for index in range(500):
        state["fill"] = draw_fill(model._form, state, rng)
        fields.append(model.record(state, Sweep(1, 0, index), ["field"])["field"].ravel())
    expected = mean[:size] + gain @ (model.observed().value - mean[size:])
    assert_normal(np.array(fields), expected, covariance[:size, :size] - gain @ covariance[size:, :size])


@pytest.mark.parametrize("name", NAMES)
def test_simulated_fields_and_values_follow_the_dense_prior(name):
    (model, state, draw), rng = case(name), np.random.default_rng(1)
    draws = [model._form.with_field(state, rng) for _ in range(700)]
    assert_normal(
        np.array([np.append(each["field"], model.replicate(each, rng)) for each in draws]), *joint(model, draw)[:2]
    )


def test_the_likelihood_of_a_full_staircase_is_the_dense_one():
    given = calibrated_keys(start=0)
    for key in "instrumental", "proxies":
        given[key] = given[key].query("site != 'a'")  # the only gaps left are its own
    model, differences = Barcast(**given), []
    form = model._form
    assert (form.stairs.covered == form.stairs.inside).all()
    for seed in range(4):
        state = form.prior.draw(np.random.default_rng(seed))
        mean, covariance, size = joint(model, form.named(state))
        dense = stats.multivariate_normal(mean[size:], covariance[size:, size:]).logpdf(model.observed().value)
        differences.append(form.likelihood.evaluate(state["position"], np.zeros(form.stairs.shape))[0] - dense)
    assert np.ptp(differences) < 1e-8


@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_matches_differences(name):
    model, state, _ = case(name)
    state["fill"], position = draw_fill(model._form, state, np.random.default_rng(1)), state["position"]
    position[0] += name == "awkward"  # on a fold where alpha falls

    def density(at):
        return model._form.sampler._density(state, at)

    steps = 1e-6 * np.eye(position.size)
    differences = [(density(position + step)[0] - density(position - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(density(position)[1], differences, atol=1e-4)


def test_conjugate_gradients_stop_close_to_the_exact_draw(monkeypatch):
    model = Barcast(**calibrated_keys("awkward", years=60))
    state = model._form.prior.draw(np.random.default_rng(0))
    usual = draw_fill(model._form, state, np.random.default_rng(1))
    monkeypatch.setattr(gaps, "TOLERANCE", 1e-13)
    assert 0 < np.abs(usual - draw_fill(model._form, state, np.random.default_rng(1))).max() < 1e-4
