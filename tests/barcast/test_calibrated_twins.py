"""The calibrated model's densities and draws, against one dense normal distribution built from its equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from raysampler.contract.model import Sweep
from raysampler.models.barcast import Barcast
from raysampler.models.barcast.calibrated import gaps, sweep
from raysampler.models.barcast.calibrated.initial import Departure
from raysampler.models.barcast.calibrated.slow import draw_slow, evidence
from raysampler.models.barcast.kernels.signs import turn_groups
from raysampler.models.barcast.places import unit_vectors
from raysampler.spatial.distances import great_circle
from tests.barcast.cases import calibrated_keys

NAMES = ["plain", "awkward", "staggered", "one site"]
CASES = [*((name, False) for name in NAMES), ("complete", True)]


def joint(model, draw):
    """The mean and covariance of the field (year, site), flattened, followed by the observations."""
    sites, rows, time = model.datasets()["constant_data"], model.observed(), model.coords()["time"]
    places, alpha = np.nan_to_num(np.column_stack([sites.lon, sites.lat])), draw["alpha"]
    apart = great_circle(places, places)

    def kernel(first, second):
        scaled = draw["phi"] * 6371 * np.linalg.norm(unit_vectors(first)[:, None] - unit_vectors(second), axis=2)
        return (1 + draw["smoothness"] * scaled) * np.exp(-scaled)

    near = kernel(places, places)
    if "knot_sites" in model.inputs.tables:
        knots = model.inputs.tables["knot_sites"][["lon", "lat"]].to_numpy()
        to_knots, among = (kernel(each, knots) for each in (places, knots))
        near = to_knots @ np.linalg.solve(among, to_knots.T)
        np.fill_diagonal(near, 1)
    records = rows.drop_duplicates("record").set_index("record")
    at = pd.Index(model.coords()["site"]).get_indexer(records.site)
    proxy = pd.Index(model.coords()["proxy"]).get_indexer(records.index)

    def each(name, for_instruments):
        return np.append(draw[name], for_instruments)[proxy]

    slope, noise = each("beta1", 1), each("tau2_proxy", draw["tau2_instrumental"])
    respond = np.vstack([np.eye(len(places)), slope[:, None] * np.eye(len(places))[at]])
    errors, drift = np.diag(noise), np.outer(draw["slow"], respond.sum(axis=1))
    for k, name in enumerate(model.coords()["proxy_type"]):
        loading = np.sign(slope) * np.sqrt(each("shared_variance", 0)) * (records.group == name).to_numpy()
        local, within = draw["local_share"][k], np.exp(-draw["phi_shared"][k] * apart)
        errors += np.outer(loading, loading) * ((1 - local) * near + local * within)[np.ix_(at, at)]
        drift[:, len(places) :] += np.outer(draw["slow_shared"][:, k], loading)
    in_year = respond @ near @ respond.T * draw["sigma2"] / (1 - alpha**2)
    in_year[len(places) :, len(places) :] += errors
    latent = np.kron(alpha ** np.abs(time[:, None] - time), in_year)
    if initial := model.inputs.settings["priors"].get("initial"):
        decay = alpha ** np.arange(1, time.size + 1)
        excess = initial["sd"] ** 2 * np.eye(len(places)) - near * draw["sigma2"] / (1 - alpha**2)
        latent += np.kron(np.outer(decay, decay), respond @ excess @ respond.T)
        drift += np.outer(decay, respond.sum(axis=1)) * (initial["mean"] - draw["mu"])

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
    levels = np.append(np.full(len(field), draw["mu"]), (each("beta0", 0) + slope * draw["mu"])[column])
    mean = levels + both[:, : len(latent)] @ drift.ravel()
    return mean, both @ covariance @ both.T, len(field)


def case(name, initial=False, seed=0):
    model = Barcast(**calibrated_keys(name, initial=initial))
    state = model._form.prior.draw(np.random.default_rng(seed)) | {"log_density": np.array(0.0)}
    return model, state, model._form.named(state)


def draw_fill(form, state, rng):
    given = form.prior.layout.unpack(state["position"])
    filled = dict(state)
    form.sampler._fill_gaps(filled, form.likelihood.signal(given)[0], form.likelihood.precisions(given), rng)
    return filled["fill"]


def assert_normal(draws, mean, covariance):
    """Whitened draws have mean 0 and covariance I, within Monte Carlo error."""
    white, count = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T), len(draws)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    errors = (white @ white.T / count - np.eye(len(mean))) / np.sqrt((1 + np.eye(len(mean))) / count)
    assert np.abs(errors).max() < 5.5
    assert abs(np.trace(errors)) < 4.5 * np.sqrt(len(mean))


@pytest.mark.parametrize(("name", "initial"), CASES)
def test_gaps_and_field_follow_the_dense_posterior(name, initial):
    model, state, draw = case(name, initial)
    mean, covariance, size = joint(model, draw)
    gain = np.linalg.solve(covariance[size:, size:], covariance[size:, :size]).T
    rng, fields = np.random.default_rng(1), []
    for index in range(500):
        state["fill"] = draw_fill(model._form, state, rng)
        fields.append(model.record(state, Sweep(1, 0, index), ["field"])["field"].ravel())
    expected = mean[:size] + gain @ (model.observed().value - mean[size:])
    assert_normal(np.array(fields), expected, covariance[:size, :size] - gain @ covariance[size:, :size])


@pytest.mark.parametrize(("name", "initial"), CASES)
def test_simulated_fields_and_values_follow_the_dense_prior(name, initial):
    (model, state, draw), rng = case(name, initial), np.random.default_rng(1)
    draws = [model._form.with_field(state, rng) for _ in range(700)]
    assert_normal(
        np.array([np.append(each["field"], model.replicate(each, rng)) for each in draws]), *joint(model, draw)[:2]
    )


@pytest.mark.parametrize("initial", [False, True])
def test_the_likelihood_of_a_full_staircase_is_the_dense_one(initial):
    differences = []
    for seed in range(4):
        model, state, draw = case("complete", initial, seed)
        form, (mean, covariance, size) = model._form, joint(model, draw)
        assert (form.stairs.covered == form.stairs.inside).all() and len(form.stairs.flights) == 2
        given, fill = form.prior.layout.unpack(state["position"]), np.zeros(form.stairs.shape)
        ours = form.likelihood.evaluate(state["position"], fill)[0]
        if initial:
            departure = Departure(form.priors.initial, form.likelihood, given)
            ours += departure.log_ratio(form.likelihood.shocks(given, fill))
        dense = stats.multivariate_normal(mean[size:], covariance[size:, size:]).logpdf(model.observed().value)
        differences.append(ours - dense)
    assert np.ptp(differences) < 1e-8


def test_the_evidence_for_the_slow_series_is_the_likelihoods():
    model = Barcast(**calibrated_keys("staggered", end=30))
    form, rng = model._form, np.random.default_rng(0)
    state, layout = form.prior.draw(rng), form.prior.layout
    given, fill = layout.unpack(state["position"]), draw_fill(form, state, rng)
    tables = layout.waves[: len(fill)], form.likelihood.signal(given)[0] + fill
    waves, shocks = (form.stairs.innovations(each, given.alpha) for each in tables)
    precision, linear = evidence(waves, form.likelihood.slow_loadings(given), shocks, form.likelihood.precisions(given))
    gradient = layout.amplitudes(form.likelihood.evaluate(state["position"], fill)[1])
    np.testing.assert_allclose(linear - precision @ layout.amplitudes(state["position"]).T.ravel(), gradient.T.ravel())


def test_groups_turn_by_the_likelihoods_ratio(monkeypatch):
    model, state, _ = case("staggered")
    form, rng, found = model._form, np.random.default_rng(1), []
    given = form.prior.layout.unpack(state["position"])
    state |= {"fill": draw_fill(form, state, rng), "curvature": np.eye(form.prior.layout.seen)}
    before, chosen = form.sampler._density(state, state["position"])[0], np.array([True, True, False])
    monkeypatch.setattr(sweep, "turn_groups", lambda *given: found.extend(given[3:]) or chosen)
    form.sampler._turn_records(state, form.likelihood.signal(given)[0], form.likelihood.precisions(given), rng)
    (pulls, couplings), gain = found, form.sampler._density(state, state["position"])[0] - before
    assert chosen @ pulls - chosen @ couplings @ chosen / 2 == pytest.approx(gain)
    groups = np.array([[False, True, True], [True, False, True]])  # together they make `chosen`
    rest = gain - (groups[0] @ pulls - groups[0] @ couplings @ groups[0] / 2)
    for margin, expected in (-1e-6, chosen), (1e-6, groups[0]):
        turned = turn_groups(groups, np.arange(2), np.array([-np.inf, rest + margin]), pulls, couplings)
        np.testing.assert_array_equal(turned, expected)


def test_slow_variances_follow_their_posterior_on_a_grid():
    """Two series of three waves, which the data tell apart poorly."""
    rng, priors = np.random.default_rng(0), np.array([[3.0, 2.0], [4.0, 1.0]])
    design = np.tile(rng.normal(size=(8, 3)), 2) + 0.2 * rng.normal(size=(8, 6))
    values, logs = design @ rng.normal(0, 2, 6), np.stack(np.meshgrid(*[np.linspace(-4, 5, 50)] * 2), -1).reshape(-1, 2)
    marginal = (design * np.repeat(np.exp(logs), 3, axis=1)[:, None]) @ design.T + np.eye(8)
    density = -(np.linalg.slogdet(marginal)[1] + values @ np.linalg.inv(marginal) @ values) / 2
    weights = np.exp(density - logs @ priors[:, 0] - np.exp(-logs) @ priors[:, 1])
    expected, draws = weights @ np.column_stack([logs, logs.prod(axis=1)]) / weights.sum(), [np.ones(2)]
    for _ in range(2000):
        draws.append(draw_slow(design.T @ design, values @ design, draws[-1], priors, rng)[0])
    drawn = np.log(draws[1:])
    batches = np.column_stack([drawn, drawn.prod(axis=1)]).reshape(40, -1, 3).mean(axis=1)
    assert (np.abs(batches.mean(axis=0) - expected) < 4.5 * batches.std(axis=0, ddof=1) / np.sqrt(40)).all()


@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_matches_differences(name):
    model, state, _ = case(name)
    state["fill"], position = draw_fill(model._form, state, np.random.default_rng(1)), state["position"]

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
