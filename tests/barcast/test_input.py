"""What the model makes of its tables, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

from raysampler.errors import InputError
from raysampler.models.barcast import Barcast
from tests.barcast.cases import KNOTS, keys


def edited(name, row, **cells):
    table = keys()[name].reset_index(drop=True)
    for column, value in cells.items():
        table.loc[row, column] = value
    return {name: table}


def sites_of(model):
    return model.datasets()["constant_data"][["lon", "lat", "role", "area_weight"]].to_dataframe()


PROXIES = keys()["proxies"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (edited("proxies", 3, lat=95), "lat is 95"),
        ({"targets": pd.DataFrame({"lon": [40], "lat": [-110]})}, "lat is -110.*swapped"),
        (edited("proxies", 3, lon=-107), "site 'p' is at lon -107.*cannot move"),
        (edited("proxies", 3, lon=np.nan), "'p' has no coordinates.*proxy_sites"),
        (edited("proxies", 1, year=-3), "second value for -3"),
        (edited("proxies", 1, year=1950), "year 1950 is 1,946 years from.*`end`"),
        (edited("proxies", 1, year=-900), "year -900.*`start`"),
        ({"proxies": PROXIES.assign(year=PROXIES.year - 20)}, "proxies .* never overlap"),
        ({"proxies": PROXIES[(PROXIES.site != "r") | (PROXIES.year < 0)]}, "type 'TRW'.*never overlap"),
        ({"proxies": PROXIES.drop(columns=["lon", "lat"])}, "no lon and lat"),
        ({"proxies": PROXIES.drop(columns="sample_depth"), "weight_by_sample_depth": True}, "no sample_depth"),
        ({**edited("proxies", 2, sample_depth=-2), "weight_by_sample_depth": True}, "sample_depth is -2"),
        ({"start": 50}, "outside the years fitted"),
        ({"start": -14000}, "within 2,000 years"),
        ({"knots": 3, "knot_sites": KNOTS}, "not both"),
        ({"prewhiten": True}, "standardize = true"),
        ({"grid": {"step": 0.001}}, "Raise its step"),
        ({"grid": {"step": 0.1}}, "Add knots"),
        ({"priors": {"by_type": {"MDX": {}}}}, "Did you mean 'MXD'"),
        ({"priors": {"alpha": {"high": 2}}}, "between 0 and 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        Barcast(**keys(**change))


def test_sites_are_merged_and_named():
    model = Barcast(**keys(proxies=PROXIES.replace({"site": {"p": "b"}})))
    assert model.coords()["site"] == ["a", "b", "c", "b (proxy)", "r", "town"]
    assert list(model.coords()["time"]) == list(range(-3, 5))
    assert set(model.observed().query("record == 'q'").site) == {"a"}
    assert list(sites_of(model).area_weight > 0) == [True, True, True, False, False, True]


def test_start_and_end_cut_and_extend_and_proxies_are_scaled_within_them():
    model = Barcast(**keys(start=0, end=9, standardize=True))
    assert list(model.coords()["time"]) == list(range(10))
    proxies = model.observed().query("group != 'instrumental'").groupby("record").value
    np.testing.assert_allclose(proxies.agg(["mean", "std"]), [[0, 1]] * 3, atol=1e-12)


def test_prewhitening_removes_a_records_persistence_and_spares_the_instruments():
    given = keys(400, standardize=True)
    given["proxies"]["value"] = given["proxies"].value.ewm(alpha=0.3).mean()
    plain, white = (Barcast(**given, prewhiten=flag).observed().groupby("record").value for flag in (False, True))
    assert plain.get_group("p").autocorr() > 0.6
    assert abs(white.get_group("p").autocorr()) < 0.15
    assert white.get_group("p").std() == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(plain.get_group("a"), white.get_group("a"))


def test_missing_depths_take_medians_and_are_reported():
    depth = np.select(
        [PROXIES.site == "q", PROXIES.site == "r", PROXIES.year == 0], [np.nan, 3, np.nan], 10 + PROXIES.year
    )
    model = Barcast(**keys(proxies=PROXIES.assign(sample_depth=depth), weight_by_sample_depth=True))
    weight = model.observed().set_index(["record", "year"]).weight
    assert weight["p", 0] == 11.5 and set(weight["q"]) == {11.5} and set(weight["a"]) == {1}
    assert "1 missing or zero sample depths take their record's median" in "".join(model.describe())


def test_a_grid_crosses_the_date_line():
    moved = {name: keys()[name].assign(lon=keys()[name].lon + 284) for name in ("instrumental", "proxies")}
    sites = sites_of(Barcast(**keys(**moved, targets=None, grid={"step": 5})))
    cells = sites[sites.area_weight > 0]
    assert set(cells.lon) == {172.5, 177.5, -177.5, -172.5} and set(cells.lat) == {37.5, 42.5, 47.5}
    assert set(cells.role) == {"grid"} and "42.5N_177.5W" in cells.index


def test_a_prior_for_one_type_overrides_the_shared_one():
    priors = {"beta1": {"mean": 2, "sd": 1}, "by_type": {"TRW": {"beta1": {"mean": -1, "sd": 3}}}}
    by_type = Barcast(**keys(priors=priors)).inputs.settings["priors"]["by_type"]
    assert (by_type["MXD"]["beta1"], by_type["TRW"]["beta1"]) == ({"mean": 2, "sd": 1}, {"mean": -1, "sd": 3})


def test_vague_stated_priors_leave_the_other_defaults_vague():
    given = keys() | {"priors": {"mu": {"sd": 1000}, "sigma2": {"shape": 0.001, "scale": 0.001}}}
    given["instrumental"] = given["instrumental"].eval("value = value + 288")
    for prior in Barcast(**given).inputs.settings["priors"]["by_type"].values():
        assert prior["beta0"]["at"] == pytest.approx(288, abs=5) and prior["beta1"]["mean"] <= prior["beta1"]["sd"]
