"""One observation on each real grid: the increment is the taper about its position."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import letkf, no_computing, single
from tests.grid.shapes import anywhere, at, vectors
from xda.grid.horizontal.mesh import attach_mesh
from xda.grid.layout import Layout

NEMO = "NEMO/nemo_1m_20150101-20150201_grid-T.nc"


@pytest.fixture
def load(request):
    def opened(name):
        if name.split("/")[0] in ("roms", "wrf", "unstructured"):
            folder = request.getfixturevalue("sample_data")
        else:
            folder = Path(pytest.importorskip("iris_sample_data").path)
        state = xr.load_dataset(folder / name, decode_times=False)
        if "fesom" in name:
            state = attach_mesh(state, xr.load_dataset(folder / "unstructured/fesom.mesh.diag.nc"))
        tops = {"Time": 0, "ocean_time": 0, "s_rho": -1, "bottom_top": 0, "nz1": 0}
        return state.isel(tops, missing_dims="ignore")

    return opened


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    ("file", "name", "place", "km"),
    [
        ("roms/wc13_grd.nc", "h", (-128, 38), 200),
        ("roms/Nordic_subset.nc", "temp", (13.6, 67.3), 20),
        ("roms/Nordic_subset.nc", "u", (13.6, 67.3), 20),
        ("wrf/ci_test_file.nc", "T2", (-89, 24), 60),
        ("wrf/ci_test_file.nc", "V", (-89, 24), 60),
        ("unstructured/temp.fesom.1948.nc", "temp", (-30, 40), 2000),
        (NEMO, "tos", (73, -20), 500),
        ("orca2_votemper.nc", "votemper", (0, 89.9), 800),
        ("rotated_pole.nc", "air_pressure_at_sea_level", (-3, 52), 1500),
        ("mesh_C4_synthetic_float.nc", "synthetic", (179, 30), 6000),
    ],
)
def test_the_increment_surrounds_the_observation(load, file, name, place, km):
    state = load(file)
    state[name] = state[name].astype(float)
    attrs = state[name].attrs
    state[name] = (state[name] + xr.DataArray([-1.0, 0, 1], dims="member")).assign_attrs(attrs)
    value = at(state, *place, name)[1] + 1
    obs, method = single(name, value, 1.0, lon=place[0], lat=place[1]), letkf(f"{km} km")
    posterior = xda.analyze(state, obs, method).posterior[name]
    field = Layout(state, ["lon", "lat"]).field(name)
    increment = (
        (posterior - state[name]).mean("member").squeeze().transpose(*field.grid.dims).values
    )
    cosine = vectors(*np.broadcast_arrays(*field.grid.positions)) @ vectors(*place)
    r = 2 * 6371 * np.arccos(cosine.clip(-1, 1)) / km
    taper = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    changed = np.abs(increment) > 1e-9
    assert r[changed].max() < 2
    assert changed[r < 1].mean() > 0.7
    near = changed & (r < 1)
    np.testing.assert_allclose(increment[near], (taper / (1 + taper))[near], atol=1e-6)
    chunks = {dim: state.sizes[dim] // 2 + 1 for dim in field.grid.dims}
    lazy = state.assign({name: state[name].variable.chunk(chunks)})
    with no_computing():
        chunked = xda.analyze(lazy, obs, method).posterior[name]
    np.testing.assert_allclose(chunked, posterior, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("file", "name"), [(NEMO, "tos"), ("orca2_votemper.nc", "votemper")])
def test_no_ocean_falls_through_a_tripolar_grid(load, file, name):
    grid = Layout(load(file), ["lon", "lat"]).field(name).grid
    wet = load(file)[name].notnull().values.ravel()
    lon, lat = anywhere(200_000, south=-76)
    stencil = grid.locate([lon, lat])
    points = vectors(*grid.positions).reshape(-1, 3)
    lost = vectors(lon, lat)[~stencil.inside]
    assert not wet[grid.space.tree(points).query(lost)[1]].any()
    blended = (points[stencil.index] * stencil.weight[..., None]).sum(axis=1)
    at_sea = stencil.inside & wet[stencil.nearest]
    assert np.abs(blended - vectors(lon, lat))[at_sea].max() < 1e-3


def test_derived_faces_agree_with_those_in_the_file(load):
    state = load("wrf/ci_test_file.nc")
    bare = state.drop_vars(["XLONG_U", "XLAT_U"])
    lon, lat = np.broadcast_arrays(*Layout(bare, ["lon", "lat"]).field("U").grid.positions)
    np.testing.assert_allclose([lon, lat], [state.XLONG_U, state.XLAT_U], atol=1e-4)


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_the_packed_mask_and_the_angle_of_a_roms_file(load):
    state = load("roms/Nordic_subset.nc")
    lon, lat = state.lon_rho.values.ravel(), state.lat_rho.values.ravel()
    np.testing.assert_array_equal(
        np.isnan(at(state, lon, lat, "temp")), state.mask_rho.values.ravel() < 0.5
    )
    east = {"q": xda.RotatedVector("u", "v", "eastward")}
    stated, derived = (at(s, lon, lat, "q", east) for s in (state, state.drop_vars("angle")))
    assert np.isfinite(stated).sum() > 300
    np.testing.assert_allclose(derived, stated, atol=0.005)


def test_fesom_masks_exactly_its_zeros(sample_data):
    files = "temp.fesom.1948.nc", "fesom.mesh.diag.nc"
    state = attach_mesh(*(xr.load_dataset(sample_data / "unstructured" / name) for name in files))
    mask = Layout(state, ["lon", "lat"]).field("temp").mask
    np.testing.assert_array_equal(mask.transpose("nz1", "nod2"), state.temp[0] != 0)
