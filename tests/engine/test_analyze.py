"""What `analyze` keeps, flags and refuses."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import reference
from tests.builders import ensemble, letkf, ring, scattered, single, statuses


def test_layout_and_dtype_come_back_as_they_came():
    prior, obs = ensemble(depth=[0, 10, 30], units="K"), scattered(depth=4.0)
    prior = prior.astype("float32").assign_attrs(title="t")
    expected = xda.analyze(prior.astype(float), obs, letkf()).posterior.sst
    turned = prior.isel(lat=slice(None, None, -1), depth=slice(None, None, -1))
    turned = turned.transpose("lon", "member", "lat", "depth").rename(member="number")
    turned.sst.encoding["zlib"] = True
    before = turned.copy(deep=True)
    posterior = xda.analyze(turned, obs, letkf()).posterior
    xr.testing.assert_identical(turned, before)
    assert posterior.sst.dims == turned.sst.dims
    assert posterior.sst.dtype == np.float32
    assert (posterior.attrs, posterior.sst.attrs) == ({"title": "t"}, {"units": "K"})
    assert posterior.sst.encoding == {"zlib": True}
    back = posterior.sst.rename(number="member").sortby(["lat", "depth"]).transpose(*expected.dims)
    assert_allclose(back, expected, atol=5e-7)


@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_a_posterior_is_not_wrapped_into_the_packing_of_its_prior(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32767}
    ensemble().to_netcdf(tmp_path / "prior.nc", encoding={"sst": packing})
    obs = single(value=500, error=0.01, lon=0, lat=0)
    posterior = xda.analyze(xr.load_dataset(tmp_path / "prior.nc"), obs, letkf()).posterior
    posterior.to_netcdf(tmp_path / "posterior.nc")
    assert xr.load_dataset(tmp_path / "posterior.nc").sst.sel(lon=0, lat=0).min() > 499


@pytest.mark.parametrize("units", ["W m-2", "m"])
def test_a_field_that_is_positive_down_is_still_state(units):
    prior = ensemble(depth=[0, 10], positive="down", units=units)
    assert list(xda.analyze(prior, scattered(depth=0.0), letkf()).counts["variable"]) == ["sst"]


def test_a_dimension_marked_as_realization_counts_members():
    prior = ensemble().rename(member="run")
    prior["run"] = ("run", np.arange(6), {"standard_name": "realization"})
    posterior = xda.analyze(prior.sst, scattered(), letkf()).posterior
    assert (posterior.dims, posterior.name) == (prior.sst.dims, "sst")
    assert_array_equal(posterior, xda.analyze(ensemble(), scattered(), letkf()).posterior.sst)


def test_what_is_not_state_passes_through():
    prior = ensemble(grid_mapping="crs")
    prior["count"] = (prior.sst * 10).astype(int)
    prior["label"] = ("member", list("abcdef"))
    prior["crs"] = ("member", np.arange(6.0), {"grid_mapping_name": "latitude_longitude"})
    prior["lat_bounds"] = (("member", "lat", "side"), np.random.default_rng(0).random((6, 9, 2)))
    prior["lat"].attrs["bounds"] = "lat_bounds"
    prior["bathymetry"] = prior.sst[0]
    analysis = xda.analyze(prior, scattered(), letkf(inflation=xda.MultiplicativeInflation(2)))
    xr.testing.assert_identical(analysis.posterior.drop_vars("sst"), prior.drop_vars("sst"))
    assert list(analysis.posterior) == list(prior)
    assert list(analysis.counts["variable"]) == ["sst"]


@pytest.mark.parametrize("land", ["nan", "mask", "named", "given", "fill"])
def test_land_is_untouched_and_coasts_use_wet_neighbours(land, recwarn):
    prior = ensemble(np.arange(5.0), np.arange(5.0))
    sea = (prior.lon != 2) | (prior.lat != 2)
    prior["sst"] = prior.sst.where(sea, {"nan": np.nan, "fill": 9.97e36}.get(land, 0.0))
    options = {"named": {"mask": "water"}, "given": {"mask": sea}}.get(land, {})
    if land in ("mask", "named"):
        prior["mask" if land == "mask" else "water"] = sea * 1.0
    obs = single(lon=[2.0, 2.1, 2.75, 3.0], lat=[2.0, 1.9, 2.5, 2.0])
    method = letkf("900 km", inflation=xda.MultiplicativeInflation(1.0))
    analysis = xda.analyze(prior, obs, method, **options)
    assert statuses(analysis) == ["LAND_OR_MISSING_STATE"] * 2 + ["USED"] * 2
    x = prior.sst.values
    coastal = (0.375 * x[:, 2, 3] + 0.375 * x[:, 3, 3] + 0.125 * x[:, 3, 2]) / 0.875
    assert_allclose(analysis.observations.prior_mean[2], coastal.mean())
    assert analysis.posterior.sst.values[:, 2, 2].tobytes() == x[:, 2, 2].tobytes()
    assert (analysis.posterior.sst != prior.sst).where(sea, True).all()
    assert analysis.counts.sel(variable="sst").to_array("count").values.tolist() == [24, 0, 1, 0]
    assert any("fill values" in str(w.message) for w in recwarn) == (land == "fill")


@pytest.mark.parametrize("method", [letkf, lambda **settings: xda.ETKF(**settings)])
def test_a_point_missing_in_one_member_is_left_and_counted(method):
    prior = ensemble(depth=[0, 10])
    prior.sst[3, 1, 4, 5] = np.nan
    inflation = [xda.MultiplicativeInflation(1.3), xda.RTPS(0.5)]
    analysis = xda.analyze(prior, scattered(depth=0.0), method(inflation=inflation))
    assert_array_equal(analysis.posterior.sst[:, 1, 4, 5], prior.sst[:, 1, 4, 5])
    assert (analysis.posterior.sst[:, 0, 4, 5] != prior.sst[:, 0, 4, 5]).all()
    assert analysis.posterior.sst.isnull().sum() == 1
    assert analysis.counts.skipped.item() == 1
    assert "1 skipped" in analysis.summary()


def test_rejected_observations_keep_their_place_and_change_nothing():
    prior = ensemble(lat=[-20, 0, 20])
    obs = single(
        value=[1, np.nan, 2, 3, 0.5],
        lon=[10, 20, 30, np.nan, 200],
        lat=[0, 0, 60, 0, 5],
        station=list("abcde"),
    )
    analysis = xda.analyze(prior, obs, letkf())
    reasons = ["MISSING_VALUE", "OUTSIDE_DOMAIN", "MISSING_POSITION"]
    assert statuses(analysis) == ["USED", *reasons, "USED"]
    xr.testing.assert_identical(analysis.observations[["value", "error"]], obs)
    flags = analysis.observations.status.attrs
    assert flags["flag_meanings"].split()[list(flags["flag_values"]).index(3)] == "outside_domain"
    alone = xda.analyze(prior, obs.isel(obs=[0, 4]), letkf())
    xr.testing.assert_allclose(analysis.posterior, alone.posterior, atol=1e-14)
    assert "2 of 5 observations used" in analysis.summary()
    assert "1 not used: outside domain" in analysis.summary()
    # Reasons that belong to one analysis are not carried into the next.
    assert statuses(xda.analyze(ensemble(), analysis.observations, letkf()))[2] == "USED"


def test_observations_in_other_units_give_the_same_analysis():
    prior, obs = ensemble(units="K") + 290, scattered(units="K")
    prior.sst.attrs["units"] = "K"
    obs["value"] = obs.value + 290
    expected = xda.analyze(prior, obs, letkf())
    for units, scale, zero in (
        ("degC", 1, -273.15),
        ("degF", 1.8, -459.67),
        ("Celsius", 1, -273.15),
    ):
        other = obs.assign(value=obs.value * scale + zero, error=obs.error * scale)
        analysis = xda.analyze(prior, other.assign_coords(units=units), letkf())
        assert_allclose(analysis.posterior.sst, expected.posterior.sst, atol=1e-10, rtol=0)
        mean = expected.observations.prior_mean * scale + zero
        assert_allclose(analysis.observations.prior_mean, mean, atol=1e-10)
    with pytest.raises(xda.XdaError, match=r"'m/s'.*'K'"):
        xda.analyze(prior, obs.assign_coords(units="m/s"), letkf())
    with pytest.warns(xda.XdaWarning, match="state gives no units"):
        xda.analyze(ensemble() + 290, obs, letkf())


def test_multiplicative_inflation_scales_anomalies():
    prior, obs = ensemble(), scattered(3)

    def inflated(state):
        return state + 0.3 * (state - state.mean("member"))

    before = xda.analyze(prior, obs, letkf(inflation=xda.MultiplicativeInflation(1.3)))
    expected = xda.analyze(inflated(prior), obs, letkf())
    xr.testing.assert_allclose(before.posterior, expected.posterior, atol=1e-12)
    xr.testing.assert_allclose(before.observations, expected.observations, atol=1e-12)
    plain = xda.analyze(prior, obs, letkf()).posterior
    after = letkf(inflation=xda.MultiplicativeInflation(1.3, when="posterior"))
    xr.testing.assert_allclose(xda.analyze(prior, obs, after).posterior, inflated(plain))
    near = letkf(inflation=xda.MultiplicativeInflation(1.3, everywhere=False))
    reached = plain != prior
    xr.testing.assert_allclose(
        xda.analyze(prior, obs, near).posterior, expected.posterior.where(reached, prior)
    )
    assert 0 < reached.sst.mean() < 1


def test_relaxation_follows_its_definition():
    prior, obs = ensemble(), scattered()
    x, plain = prior.sst, xda.analyze(prior, obs, letkf()).posterior.sst
    rtps = xda.analyze(prior, obs, letkf(inflation=xda.RTPS(0.7))).posterior.sst
    assert_allclose(rtps.std("member"), 0.7 * x.std("member") + 0.3 * plain.std("member"))
    assert_allclose(rtps.mean("member"), plain.mean("member"), atol=1e-14)
    rtpp = xda.analyze(prior, obs, letkf(inflation=xda.RTPP(0.7))).posterior.sst
    mean = plain.mean("member")
    assert_allclose(rtpp, 0.7 * (x - x.mean("member")) + 0.3 * (plain - mean) + mean)


def test_each_variable_is_analysed_on_its_own_grid():
    prior = ensemble()
    other = ensemble(np.arange(15.0, 360, 30), seed=3).sst
    prior["u"] = other.rename(lon="lon_u")
    obs = scattered()
    posterior = xda.analyze(prior, obs, letkf()).posterior
    hx = reference.bilinear(prior.sst, obs.lon, obs.lat)
    expected = reference.letkf(other, hx, obs, lambda r: reference.gaspari_cohn(r, 4000))
    assert_allclose(posterior.u, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("prior", "obs", "method", "message"),
    [
        (ensemble(members=1), scattered(), letkf(), "only one member"),
        (ensemble().isel(member=0), scattered(), letkf(), "no `member` dimension"),
        (ensemble(), scattered(quantity="sts"), letkf(), "'sts'.*Did you mean 'sst'"),
        (ensemble(), scattered(), letkf(500), "needs a unit"),
        (ensemble(), scattered(), letkf("5 kg"), "not a distance"),
        (ring(), single("u", x=1), letkf("5 km"), "axes .x. have none"),
        (ensemble(), single(x=3), letkf(), "need lon and lat"),
        (ensemble(depth=[0, 5]), scattered(), letkf(), "need depth"),
        (ensemble(lat=[0, 95]), scattered(), letkf(), "'lat' holds 95"),
        (ensemble().drop_vars(["lon", "lat"]), scattered(), xda.ETKF(), "no positions"),
        (ensemble(), scattered(), xda.LETKF, "The method must be"),
        (np.zeros((3, 3)), scattered(), letkf(), "not a ndarray"),
        (
            ensemble().assign(v=(("member", "lat", "lon_stag2"), np.indices((6, 9, 13))[0] * 1.0)),
            scattered(),
            letkf(),
            "'v' has dimensions .* no positions",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(prior, obs, method, message):
    with pytest.raises(xda.XdaError, match=message):
        xda.analyze(prior, obs, method)


@pytest.mark.parametrize(
    "build",
    [
        lambda: xda.GaspariCohn("-5 km"),
        lambda: xda.Boxcar("far"),
        lambda: xda.Autoregressive(0, 5),
        lambda: xda.MultiplicativeInflation(0),
        lambda: xda.MultiplicativeInflation(1.1, when="later"),
        lambda: xda.RTPP(1.5),
        lambda: xda.RTPS(float("nan")),
        lambda: xda.LETKF(localization="500 km"),
        lambda: xda.ETKF(inflation=1.05),
    ],
)
def test_bad_settings_are_refused_at_once(build):
    with pytest.raises(xda.XdaError):
        build()


@pytest.mark.parametrize(("state", "observed"), [(288, 14.0), (14, 288.0)])
def test_celsius_without_units_against_kelvin_is_noticed(state, observed):
    with pytest.warns(xda.XdaWarning, match=r"'u' .* differ by about 273"):
        xda.analyze(ring() + state, single("u", observed, x=[1, 2]), xda.ETKF())
    xda.analyze(ring() * 100 + state, single("u", observed, x=[1, 2]), xda.ETKF())  # within spread
