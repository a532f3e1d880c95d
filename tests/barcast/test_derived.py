import numpy as np
import pytest
import xarray as xr

import raysampler as rs
from raysampler.errors import InputError
from raysampler.models.barcast import bands, extremes, regional_mean, running_mean
from tests.barcast.cases import keys


def fit(model, store):
    return rs.sample(model, store, chains=2, warmup=5, draws=20, ray=False, progress=False, log_likelihood=True)


def series_of(draws):
    return xr.DataArray(draws[None], dims=("chain", "draw", "time"), coords={"time": 1900 + np.arange(draws.shape[1])})


def test_regional_means(tmp_path):
    run = fit(rs.Barcast(**keys()), tmp_path / "run.zarr")

    def by_hand(sites, weights):
        return np.average(run["posterior"]["field"].sel(site=sites), axis=-1, weights=weights)

    cosines = np.cos(np.radians([40, 44, 38, 39]))
    np.testing.assert_allclose(regional_mean(run), by_hand(["a", "b", "c", "town"], cosines))
    np.testing.assert_allclose(regional_mean(run, lon=(250, 256), lat=(40, 50)), by_hand(["a", "b"], cosines[:2]))
    np.testing.assert_allclose(regional_mean(run, sites={"p": 3, "a": 1}), by_hand(["p", "a"], [3, 1]))
    with pytest.raises(InputError, match="No site"):
        regional_mean(run, lat=(0, 10))
    with pytest.raises(InputError, match="Did you mean 'town'"):
        regional_mean(run, sites=["twon"])

    smoothed = running_mean(regional_mean(run, sites=["p"]), 3)
    table = rs.table(run, "regional_mean", sites=["p"], smooth=3, level=0.5)
    np.testing.assert_array_equal(table["time"], smoothed["time"])
    np.testing.assert_allclose(table["upper"], smoothed.quantile(0.75, ("chain", "draw")))
    np.testing.assert_allclose(
        rs.table(run, "extremes", sites=["p"], smooth=3)["coldest"], extremes(smoothed)["coldest"]
    )
    assert not rs.Barcast.notes(run, [])


def test_the_mean_of_one_site_is_that_site(tmp_path):
    model = rs.Barcast(**{name: keys()[name].drop(columns=["lon", "lat"]) for name in ("instrumental", "proxies")})
    run = fit(model, tmp_path / "run.zarr")
    np.testing.assert_array_equal(regional_mean(run), run["posterior"]["field"].squeeze("site"))
    assert model.headline(run)["mean"].iloc[-1] == pytest.approx(float(run["posterior"]["field"].mean()))
    assert "standardising" in model.notes(run, ["beta1"])[0] and not model.notes(run, ["field"])


def test_bands_hold_their_share_of_fresh_paths():
    draws, fresh = np.random.default_rng(0).normal(size=(2, 5000, 30)).cumsum(axis=-1)
    band = {name: values.to_numpy() for name, values in bands(series_of(draws), 0.8).items()}
    assert ((band["lower"] < fresh) & (fresh < band["upper"])).mean() == pytest.approx(0.8, abs=0.03)
    whole = (band["simultaneous_lower"] < fresh) & (fresh < band["simultaneous_upper"])
    assert whole.all(axis=1).mean() == pytest.approx(0.8, abs=0.03)


def test_running_means_and_extremes():
    series = series_of(np.array([[0.0, 3, 6, 0.5], [1, 2, 0, 7]]))
    np.testing.assert_allclose(running_mean(series, 3)[0], [[3, 9.5 / 3], [1, 3]])
    assert list(running_mean(series, 3).time) == [1901, 1902]
    np.testing.assert_allclose(running_mean(series, 2)[0, 0], [1.5, 4.5, 3.25])
    np.testing.assert_array_equal(extremes(series).to_dataarray(), [[0, 0, 0.5, 0.5], [0.5, 0, 0.5, 0]])
