"""Real model files, from opening to writing back, against plain readings of their own."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda


def plain(path, *names):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)  # ROMS's valid ranges are of the unpacked values
        return [file[name][:].astype(float) for name in names]


def nemo_surface(data):
    lon, lat, wet = plain(data / "nemo/mesh_mask.nc", "glamt", "gphit", "tmaskutil")
    (sst,) = plain(data / "nemo/gyre_surface_grid_T.nc", "sst")
    assert wet[0, 10, :2].tolist() == [0, 1]
    place = {"lon": lon[0, 10, :2] @ [0.4, 0.6], "lat": lat[0, 10, :2] @ [0.4, 0.6]}
    assert_allclose(sst[0, 10, 1], 25, atol=0.02)
    return "nemo/gyre_surface_grid_T.nc", "nemo/mesh_mask.nc", "sst", place, sst[0, 10, 1]


def nemo_at(data, point, name):
    names = f"glam{point}", f"gphi{point}", "gdept_0", f"e3{point}_0"
    lon, lat, depth, at_rest = (v[0, ..., 9, 9] for v in plain(data / "nemo/mesh_mask.nc", *names))
    path = f"nemo/gyre_grid_{point.upper()}.nc"
    values, thickness = (v[0, :, 9, 9] for v in plain(data / path, name, f"e3{point}"))
    place = {"lon": lon, "lat": lat, "depth": (depth * thickness / at_rest)[:2].mean()}
    return path, "nemo/mesh_mask.nc", name, place, values[:2].mean()


def nemo_temperature(data):
    return nemo_at(data, "t", "toce")


def nemo_current(data):
    return nemo_at(data, "u", "uoce")


def fvcom_at(data, name, positions, nodes):
    path = "fvcom/tri_grid.nc"
    values, lon, lat, sigma, h, zeta = plain(data / path, name, *positions, "siglay", "h", "zeta")
    depth = -sigma[4:6, nodes].mean() * (h + zeta[0])[nodes].mean()
    place = {"lon": lon[300], "lat": lat[300], "depth": depth}
    return path, None, name, place, values[0, 4:6, 300].mean()


def fvcom_temperature(data):
    return fvcom_at(data, "temp", ("lon", "lat"), [300])


def fvcom_current(data):
    (nodes,) = plain(data / "fvcom/tri_grid.nc", "nv")
    return fvcom_at(data, "u", ("lonc", "latc"), nodes[:, 300].astype(int) - 1)


def roms(data):
    path, names = "roms/Nordic_subset.nc", ("temp", "lon_rho", "lat_rho", "h", "zeta")
    temp, lon, lat, h, zeta = (v[..., 15, 10] for v in plain(data / path, *names))
    s, c, hc = plain(data / path, "s_rho", "Cs_r", "hc")
    depth = -(h + zeta[0]) * (hc * s + h * c) / (hc + h)
    place = {"lon": lon, "lat": lat, "depth": depth[10:12].mean()}
    return path, None, "temp", place, temp[0, 10:12].mean()


def fesom(data):
    path, mesh = "unstructured/temp.fesom.1948.nc", "unstructured/fesom.mesh.diag.nc"
    names = "lon", "lat", "nlevels_nod2D", "zbar_n_bottom"
    lon, lat, count, floor = (v[1000] for v in plain(data / mesh, *names))
    (faces,), (temp,), last = plain(data / mesh, "nz"), plain(data / path, "temp"), int(count) - 2
    middles = (abs(faces[last - 1 : last + 1]) + abs(np.array([faces[last], floor]))) / 2
    place = {"lon": lon, "lat": lat, "depth": middles.mean()}
    return path, mesh, "temp", place, temp[0, last - 1 : last + 1, 1000].mean()


# The ROMS file's fill value does not fit its packed integers, and netCDF4 says so.
@pytest.mark.filterwarnings(
    "ignore:WARNING. _FillValue", "ignore:invalid value encountered in cast"
)
@pytest.mark.parametrize(
    "case",
    [nemo_surface, nemo_temperature, nemo_current, fvcom_temperature, fvcom_current, roms, fesom],
)
def test_from_opening_to_writing_back(case, sample_data, tmp_path):
    path, mesh, name, place, expected = case(sample_data)
    for member in ("m0.nc", "m1.nc"):
        shutil.copyfile(sample_data / path, tmp_path / member)
    with netCDF4.Dataset(tmp_path / "m1.nc", "a") as file:
        file[name][:] = file[name][:] * 0.98
    ensemble = xda.open_ensemble(str(tmp_path / "m?.nc"), mesh=mesh and sample_data / mesh)
    for dim in {"time", "ocean_time"} & set(ensemble.dims):
        place["time"] = ensemble[dim].values[0]
    spread = abs(expected) * 0.02 / np.sqrt(2)
    obs = xda.observations(quantity=name, value=0.985 * expected, error=spread, **place)
    assert_allclose(xda.observe(ensemble, obs).values.ravel() / expected, [1, 0.98], rtol=2e-4)

    posterior = xda.analyze(ensemble, obs, xda.ETKF()).posterior
    written = xda.write_restarts(posterior, tmp_path / "out")
    again = xda.open_ensemble(written, mesh=mesh and sample_data / mesh)
    # The error equals the spread, so the mean goes half way to the observation.
    assert_allclose(xda.observe(again, obs).mean() / expected, 0.9875, rtol=2e-4)
    with (
        xr.open_dataset(tmp_path / "m0.nc", decode_cf=False) as before,
        xr.open_dataset(written[0], decode_cf=False) as after,
    ):
        for other in set(before.variables) - {name}:
            assert_array_equal(after.variables[other], before.variables[other], other)
