import numpy as np
import pytest
import xarray as xr

import xda
from tests import builders, reference
from tests.builders import letkf, single, statuses

NAMES = ("ocean", "atmosphere")


def tree(**changes):
    """Both have lon, lat and temp, on different grids and in different units."""
    ocean = builders.ensemble(name="temp", units="degC")
    air = builders.ensemble(
        np.arange(5.0, 360, 45), np.arange(-90.0, 91, 30), seed=3, name="temp", units="K"
    )
    air["temp"] += 273.15
    air["wind"] = air.temp.dims, np.random.default_rng(4).normal(size=air.temp.shape)
    return xr.DataTree.from_dict({"ocean": ocean, "atmosphere": air} | changes)


def mixed():
    quantity = np.tile(["ocean/temp", "wind", "atmosphere/temp"], 8)
    return builders.scattered(24, quantity=quantity, units=np.tile(["degC", "", "degC"], 8))


def joint_hx(prior, obs, factors=(1, 1)):
    hx = np.empty((6, 24))
    fields = prior["ocean/temp"], prior["atmosphere/wind"], prior["atmosphere/temp"] - 273.15
    for first, field in enumerate(fields):
        field = inflated(field, factors[first > 0])
        hx[:, first::3] = reference.bilinear(field, obs.lon[first::3], obs.lat[first::3])
    return hx


def inflated(field, factor):
    return field + (factor - 1) * (field - field.mean("member"))


def test_weak_coupling_is_separate_analyses():
    prior, obs = tree(), mixed()
    methods = {"ocean": letkf(inflation=xda.RTPS(0.5)), "atmosphere": xda.DEnKF()}
    analysis = xda.analyze(prior, obs, xda.Coupled(methods))
    for name, rows in zip(NAMES, (np.arange(24) % 3 == 0, np.arange(24) % 3 > 0), strict=True):
        own = obs.isel(obs=rows)
        own["quantity"] = "obs", [q.split("/")[-1] for q in own.quantity.values]
        alone = xda.analyze(prior[name].to_dataset(), own, methods[name])
        xr.testing.assert_allclose(analysis.posterior[name].to_dataset(), alone.posterior)
        for column in ("prior_mean", "posterior_spread", "status"):
            np.testing.assert_allclose(
                analysis.observations[column][rows], alone.observations[column]
            )
    plain, weak = (
        xda.analyze(prior, obs, m) for m in (letkf(), xda.Coupled(dict.fromkeys(NAMES, letkf())))
    )
    xr.testing.assert_identical(plain.posterior, weak.posterior)
    assert "atmosphere/wind: " in analysis.summary()


@pytest.mark.parametrize("chunked", [(), ("ocean",), NAMES])
def test_strong_coupling_is_the_joint_letkf(chunked):
    prior, obs, cutoffs, factors = tree(), mixed(), (4000, 7000), (1.1, 1.3)
    methods = {
        name: letkf(f"{cutoff} km", inflation=xda.MultiplicativeInflation(factor))
        for name, cutoff, factor in zip(NAMES, cutoffs, factors, strict=True)
    }
    given = tree(**{name: prior[name].to_dataset().chunk(lon=5) for name in chunked})
    with builders.no_computing():
        analysis = xda.analyze(given, obs, xda.Coupled(methods, strong=True))
        observed = xda.observe(given, obs)
    analysis = analysis.compute()
    assert analysis.posterior["ocean/temp"].chunks is None
    np.testing.assert_allclose(observed, joint_hx(prior, obs), atol=1e-10)
    hx = joint_hx(prior, obs, factors)
    for name, cutoff, factor in zip(NAMES, cutoffs, factors, strict=True):
        field = inflated(prior[name]["temp"], factor)
        expected = reference.letkf(field, hx, obs, lambda d, c=cutoff: reference.gaspari_cohn(d, c))
        np.testing.assert_allclose(analysis.posterior[name]["temp"], expected, atol=1e-9)
    after = joint_hx(analysis.posterior, obs).mean(axis=0)
    np.testing.assert_allclose(analysis.observations.posterior_mean, after, atol=1e-9)


@pytest.mark.parametrize("method", [xda.ETKF(), xda.EnKF(), xda.DEnKF(), xda.EnSRF()], ids=repr)
def test_strong_coupling_on_one_grid_is_one_analysis(method):
    parts = {"ocean": builders.ensemble(), "atmosphere": builders.ensemble(seed=2, name="wind")}
    obs = builders.scattered(10, quantity=np.tile(["wind", "sst"], 5))
    coupled = xda.Coupled(dict.fromkeys(parts, method), strong=True)
    posterior = xda.analyze(xr.DataTree.from_dict(parts), obs, coupled).posterior
    expected = xda.analyze(xr.merge(parts.values()), obs, method).posterior
    xr.testing.assert_allclose(posterior["ocean/sst"], expected.sst)
    xr.testing.assert_allclose(posterior["atmosphere/wind"], expected.wind)


@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_pairs_go_one_way_and_rejections_hold_everywhere():
    prior, methods = tree(), dict.fromkeys(NAMES, letkf())

    def changed(obs, method, **options):
        analysis = xda.analyze(prior, obs, method, **options)
        return [n for n in NAMES if not analysis.posterior[n].equals(prior[n])], statuses(analysis)

    wind, sea = single("wind", lon=10, lat=5), single("ocean/temp", lon=10, lat=5)
    down = xda.Coupled(methods, strong={"atmosphere": ["ocean"]})
    assert changed(wind, down) == (list(NAMES), ["USED"])
    assert changed(sea, down) == (["ocean"], ["USED"])
    assert changed(wind, down, background_check={"atmosphere": 0.01}) == ([], ["BACKGROUND_CHECK"])
    assert changed(wind, down, background_check={"ocean": 0.01}) == (list(NAMES), ["USED"])
    land = {"atmosphere": xr.zeros_like(prior["atmosphere/wind"].isel(member=0))}
    assert changed(wind, down, mask=land) == ([], ["LAND_OR_MISSING_STATE"])
    passive = methods | {"atmosphere": None}
    assert changed(wind, xda.Coupled(passive)) == ([], ["PASSIVE"])
    assert changed(wind, xda.Coupled(passive, strong=True)) == (["ocean"], ["USED"])


def test_the_vertical_taper_passes_through_the_interface():
    depths, pressures = np.array([5.0, 60, 300]), np.array([1000.0, 850, 300])
    ocean = builders.ensemble(depth=depths, name="temp")
    air = builders.ensemble(depth=pressures, name="temp", seed=2).rename(depth="pressure")
    air["pressure"].attrs["units"] = "hPa"
    obs = single(
        ["ocean/temp", "atmosphere/temp"],
        lon=30,
        lat=0,
        depth=[60, np.nan],
        pressure=("obs", [np.nan, 850], {"units": "hPa"}),
    )
    methods = {
        name: xda.LETKF(xda.Localization(xda.GaspariCohn("3000 km"), xda.GaspariCohn(cutoff)))
        for name, cutoff in zip(NAMES, ("200 m", 0.6), strict=True)
    }
    prior = xr.DataTree.from_dict({"ocean": ocean, "atmosphere": air})
    posterior = xda.analyze(prior, obs, xda.Coupled(methods, strong=True)).posterior
    x = [each.temp.sel(lon=30, lat=0).values for each in (ocean, air)]
    hx, taper, up = np.stack([x[0][:, 1], x[1][:, 1]], 1), reference.gaspari_cohn, np.log(pressures)
    for k in range(3):
        tapers = (
            [taper(depths[k] - 60, 200), taper(up[1] - up[0], 0.6) * taper(depths[k], 200)],
            [taper(60, 200) * taper(up[k] - up[0], 0.6), taper(up[k] - up[1], 0.6)],
        )
        for name, column, weights in zip(NAMES, x, tapers, strict=True):
            expected = reference.update(column[:, k], hx, 2.0, 0.5, np.array(weights))
            found = posterior[name]["temp"].sel(lon=30, lat=0)[:, k]
            np.testing.assert_allclose(found, expected, atol=1e-10)


def test_options_and_operators_find_their_component():
    prior, obs = tree(), mixed()
    for bounds in ({"ocean/temp": (0, None)}, {"ocean": {"temp": (0, None)}}):
        analysis = xda.analyze(prior, obs, xda.ETKF(), bounds=bounds, variables=["temp"])
        assert analysis.posterior["ocean/temp"].min() == 0
        assert analysis.posterior["atmosphere/wind"].equals(prior["atmosphere/wind"])
    only = xda.analyze(prior, obs, xda.ETKF(), variables=["wind"])
    assert only.posterior["ocean"].equals(prior["ocean"])
    square = xda.PointOperator(lambda state, obs: state.wind**2, ["wind"])
    obs = single(["energy", "sst", "atmosphere/energy"], lon=[50, 30, 50], lat=0)
    hx = xda.observe(prior, obs, operators={"energy": square, "sst": "ocean/temp"})
    wind, sst = prior["atmosphere/wind"].sel(lon=50, lat=0), prior["ocean/temp"].sel(lon=30, lat=0)
    np.testing.assert_allclose(hx.T, [wind**2, sst, wind**2])


def strongly(method):
    return xda.Coupled(dict.fromkeys(NAMES, method), strong=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda: {"obs": single("temp", lon=0, lat=0)}, "'ocean/temp' or 'atmosphere/temp'"),
        (lambda: {"obs": single("wnd", lon=0, lat=0)}, "atmosphere/wind"),
        (lambda: {"obs": single("ocean/wind", lon=0, lat=0)}, "In 'ocean'.*not in the state"),
        (lambda: {"bounds": {"salt": (0, 1)}}, "no component has 'salt'"),
        (lambda: {"variables": {"ocean": ["temp"], "ice": ["h"]}}, "'ice' is not one"),
        (lambda: {"method": xda.Coupled({"ocean": letkf()})}, "Give each one a method"),
        (lambda: {"method": strongly(letkf(inflation=xda.AdaptiveInflation()))}, "would blame"),
        (lambda: {"prior": builders.ensemble(), "obs": builders.scattered()}, "needs a DataTree"),
        (lambda: {"prior": tree(ocean=builders.ensemble(members=5, name="temp"))}, "same members"),
    ],
)
def test_faults_are_named(change, words):
    with pytest.raises(xda.XdaError, match=words):
        xda.analyze(**{"prior": tree(), "obs": mixed(), "method": strongly(letkf())} | change())
