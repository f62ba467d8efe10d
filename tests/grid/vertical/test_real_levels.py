"""Real files: H at a grid point against np.interp, and where one observation's increment lands."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import single


def check(state, name, index, levels, place, cutoff, reach):
    """`levels` (K,) are those of column `index`, measured as the one vertical entry of `place`."""
    kind = next(key for key in ("depth", "height", "pressure") if key in place)
    target = np.log(place[kind]) if kind == "pressure" else place[kind]
    profile, order = state[name].values[:, *index].astype(float), np.argsort(levels)
    wanted = np.interp(target, levels[order], profile[order])
    obs = single(name, value=wanted + 1, **place)
    np.testing.assert_allclose(xda.observe(state, obs), wanted, rtol=1e-6, atol=1e-4)
    prior = state.assign({name: xr.DataArray([-1.0, 0, 1], dims="member") + state[name]})
    prior[name].attrs, prior[name].encoding = state[name].attrs, state[name].encoding
    localization = xda.Localization(xda.GaspariCohn("20 km"), xda.GaspariCohn(cutoff))
    method = xda.LETKF(localization=localization)
    whole = xda.analyze(prior, obs, method, variables=[name]).posterior[name]
    change = (whole - prior[name]).mean("member").values[:, *index]
    assert change.argmax() == np.abs(levels - target).argmin()
    np.testing.assert_array_equal(change != 0, np.abs(levels - target) < reach)
    chunks = {dim: size // 2 + 1 for dim, size in state[name].sizes.items()}
    lazy = xda.analyze(prior.chunk(chunks), obs, method, variables=[name]).posterior[name]
    np.testing.assert_allclose(lazy, whole, rtol=0, atol=1e-10)


def iris_file(name):
    return xr.load_dataset(Path(pytest.importorskip("iris_sample_data").path) / name)


@pytest.mark.parametrize(("name", "point", "width"), [("temp", "rho", 1), ("u", "u", 2)])
def test_roms(sample_data, name, point, width):
    state = xr.load_dataset(sample_data / "roms/Nordic_subset.nc", decode_timedelta=False)
    state, (j, i) = state.isel(ocean_time=0), (15, 10)
    h, zeta = (state[key].values[j, i : i + width].mean() for key in ("h", "zeta"))
    depths = -(h + zeta) * (30 * state.s_rho.values + h * state.Cs_r.values) / (30 + h)
    for axis in ("lon", "lat"):  # the file holds zeros for the positions of u
        centres = state[f"{axis}_rho"].values
        faces = np.hstack([centres[:, 1:], 2 * centres[:, -1:] - centres[:, -2:-1]])
        state[f"{axis}_u"] = state[f"{axis}_u"].copy(data=(centres + faces) / 2)
    place = {axis: float(state[f"{axis}_{point}"][j, i]) for axis in ("lon", "lat")}
    check(state, name, (j, i), depths, {**place, "depth": 40.0}, "15 m", 15)


@pytest.mark.parametrize(("name", "point", "width"), [("T", "", 1), ("U", "_U", 2)])
def test_wrf(sample_data, name, point, width):
    state = xr.load_dataset(sample_data / "wrf/ci_test_file.nc").isel(Time=0)
    j, i = 20, 30
    pressure, phi = (
        sum(state[key].values[:, j, i + 1 - width : i + 1].astype(float) for key in keys).mean(1)
        for keys in (("P", "PB"), ("PH", "PHB"))
    )
    place = {"lon": float(state["XLONG" + point][j, i]), "lat": float(state["XLAT" + point][j, i])}
    if name == "T":
        check(state, name, (j, i), np.log(pressure), {**place, "pressure": 8e4}, 0.1, 0.1)
    else:
        heights = (phi[1:] + phi[:-1]) / 2 / 9.81
        check(state, name, (j, i), heights, {**place, "height": 2e3}, "1 km", 1e3)


def test_era5(sample_data):
    pytest.importorskip("cfgrib")
    path = sample_data / "ensemble/era5-levels-members.grib"
    state = xr.load_dataset(path, engine="cfgrib", indexpath="").isel(time=0, number=0, drop=True)
    place = {"lon": float(state.longitude[7]), "lat": float(state.latitude[9]), "pressure": 8e4}
    check(state, "t", (9, 7), np.log(100 * state.isobaricInhPa.values), place, 0.3, 0.3)
    heights = state.z.values[:, 9, 7] / 9.80665
    check(
        state,
        "t",
        (9, 7),
        heights,
        {"lon": place["lon"], "lat": place["lat"], "height": 5e3},
        "1 km",
        1e3,
    )


def test_hybrid_height():
    state = iris_file("hybrid_height.nc").isel(grid_latitude=slice(20), grid_longitude=slice(20))
    pole = state.rotated_latitude_longitude.attrs
    x, y, tilt = np.radians(
        [
            float(state.grid_longitude[7]),
            float(state.grid_latitude[9]),
            pole["grid_north_pole_latitude"],
        ]
    )
    lat = np.arcsin(np.sin(y) * np.sin(tilt) + np.cos(y) * np.cos(x) * np.cos(tilt))
    east = np.arctan2(
        np.cos(y) * np.sin(x), np.cos(y) * np.cos(x) * np.sin(tilt) - np.sin(y) * np.cos(tilt)
    )
    lon = np.degrees(east) + float(pole["grid_north_pole_longitude"]) - 180
    heights = (state.level_height + state.sigma * state.surface_altitude[9, 7]).values
    place = {"lon": lon, "lat": np.degrees(lat), "height": 700.0}
    check(state, "air_potential_temperature", (9, 7), heights, place, "150 m", 150)


def test_orca2():
    state = iris_file("orca2_votemper.nc").drop_vars("deptht_bnds").expand_dims("deptht")
    place = {"lon": float(state.nav_lon[70, 60]), "lat": float(state.nav_lat[70, 60]), "depth": 2.0}
    check(state, "votemper", (70, 60), state.deptht.values, place, "10 m", 10)
    assert xda.observe(state, single("votemper", **{**place, "depth": 50})).isnull().all()
