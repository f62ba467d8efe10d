import math

import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble, no_computing, ring
from xda.kernels.spatial import random_fields

N = 3000


def draws(state, **noise):
    made = xda.perturb(state * 0, xda.RandomField(1.0, **noise), members=N, centre=False)
    return made.values.reshape(N, -1)


def assert_covariance(values, expected):
    """Within five standard errors, which are sqrt((1 + correlation²) / N)."""
    error = np.abs(values.T @ values / N - expected)
    assert (error < 5 * np.sqrt((1 + expected**2) / N)).all()


def gaussian(points, length):
    return np.exp(-(((points[:, None] - points) / length) ** 2).sum(-1))


@pytest.mark.parametrize(
    ("length", "period", "bound"),
    [(5, 0, 1e-5), (5, 40, 1e-5), (30, 40, 1e-5), (1.1, 0, 5e-3), (1.1, 40, 5e-3)],
)
def test_bases_have_the_stated_correlation(length, period, bound):
    x = np.arange(0, 40, 0.13)
    basis = random_fields.axis_basis(x, length, period, 40)
    root = np.zeros((len(x), len(basis.nodes)))
    np.put_along_axis(root, basis.picks, basis.weight, 1)
    expected = sum(np.exp(-(((x[:, None] - x + n * period) / length) ** 2)) for n in range(-5, 6))
    np.testing.assert_allclose(root @ root.T, expected / expected[0, 0], atol=bound)


def test_a_plane_has_open_ends_and_mixed_units():
    x, y = np.arange(7) * 10.0, np.arange(4) * 15e3
    coords = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "m"})}
    state = xr.DataArray(np.zeros((7, 4)), coords, ("x", "y"))
    points = np.stack(np.broadcast_arrays(x[:, None], y / 1e3), -1).reshape(-1, 2)
    assert_covariance(draws(state, length="25 km"), gaussian(points, 25))


def test_a_ring_closes_and_white_noise_is_white():
    state, x = ring(20).u.isel(member=0), np.arange(20)
    apart = np.minimum(abs(x[:, None] - x), 20 - abs(x[:, None] - x))
    assert_covariance(draws(state, length=3), np.exp(-((apart / 3) ** 2)))
    assert_covariance(draws(state), np.eye(20))


def test_a_mesh_across_the_pole_and_the_dateline():
    lon = np.array([0, 90, 0, 180, 179, -179, 185, 0, 359.0])
    lat = np.array([90, 90, 86, 86, 0, 0, 3, -40, -44.0])
    state = xr.DataArray(np.zeros(9), {"lon": ("cell", lon), "lat": ("cell", lat)}, "cell")
    a, b = np.radians(lon), np.radians(lat)
    points = 6371 * np.stack([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)], 1)
    values = draws(state, length="800 km")
    assert_covariance(values, gaussian(points, 800))
    np.testing.assert_allclose(values[:, 0], values[:, 1], atol=1e-12)


def test_a_curvilinear_plane():
    j, i = np.mgrid[:4, :5]
    x, y = i + 0.4 * j, j - 0.2 * i
    coords = {"x": (("j", "i"), x), "y": (("j", "i"), y)}
    values = draws(xr.DataArray(0 * x, coords, ("j", "i")), length=2)
    assert_covariance(values, gaussian(np.stack([x.ravel(), y.ravel()], 1), 2))


def test_levels_cohere_by_their_distance():
    depth = np.array([0, 10, 50, 200.0])
    state = ensemble([0], [0], depth).sst.isel(member=0)
    expected = np.exp(-abs(depth[:, None] - depth) / 60)
    assert_covariance(draws(state, vertical_length="60 m"), expected)
    assert np.ptp(draws(state, vertical_length=math.inf), axis=1).max() == 0


@pytest.mark.parametrize(("plane", "length"), [(0, None), (0, "3000 km"), (1, 50), (1, 5)])
def test_lazy_noise_is_the_same_for_any_chunks(plane, length):
    state = ensemble(depth=[0, 30, 90]).astype("f4").transpose("lon", "member", "depth", "lat")
    chunks = {"member": 4, "depth": 2, "lat": 4, "lon": 11}
    lazy = state.chunk(chunks)
    if plane:
        state, lazy = (each.rename(lon="x", lat="y") for each in (state, lazy))
    noise = xda.RandomField(0.5, length, "50 m")
    with no_computing():
        result = xda.perturb(lazy, noise)
    assert (result.sst.chunks, result.sst.dtype) == (lazy.sst.chunks, "f4")
    xr.testing.assert_identical(result.compute(), xda.perturb(state, noise))


def test_perturb_is_centred_and_spares_masked_missing_and_unnamed_values():
    state = ensemble().isel(member=0)
    state["other"], state["mask"] = state.sst + 1, (state.sst * 0 + state.lat < 50).astype("i1")
    state.sst[0, 0] = np.nan
    noise = xda.RandomField({"sst": 1.0 * (state.lon > 0)}, "2000 km")
    made = xda.perturb(state, noise, members=5)
    xr.testing.assert_allclose(made.sst.mean("member"), state.sst)
    moved = (abs(made.sst - state.sst) > 0).any("member")
    assert (moved == ((state.lat < 50) & (state.lon > 0))).all()
    assert (made.other == state.other).all()


def test_a_member_does_not_depend_on_the_others():
    state, noise = ring().assign_coords(member=list("abcdef")), xda.RandomField(1, 2)
    part = xda.perturb(state.sel(member=["e", "b"]), noise, centre=False)
    xr.testing.assert_identical(
        part, xda.perturb(state, noise, centre=False).sel(member=["e", "b"])
    )


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"std": -1}, "std must"),
        ({"std": {"stt": 1}}, "Did you mean 'sst'"),
        ({"std": 1, "length": 500}, "needs a unit"),
        ({"std": 1, "vertical_length": "5 m"}, "has levels"),
        ({"std": xr.DataArray([1.0, 2.0], dims="lat")}, "along 'lat'"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(xda.XdaError, match=message):
        xda.perturb(ensemble(), xda.RandomField(**noise))


def test_an_ensemble_from_a_history():
    times = xr.date_range("2001-01-01", periods=108, freq="10D", calendar="360_day")
    history = ensemble(members=108).rename(member="time").assign_coords(time=times)
    centre, lazy = history.isel(time=5), history.chunk(time=20)
    with no_computing():
        made = xda.ensemble_from_history(
            lazy, members=8, centre=centre, scale=0.5, day_of_year=1, within=10
        )
    assert set(made.history_time.dt.dayofyear.values) == {351, 1, 11}
    assert len(set(made.history_time.values)) == 8
    source = history.sst.sel(time=made.history_time.values).values
    np.testing.assert_allclose(made.sst, centre.sst.values + 0.5 * (source - source.mean(0)))
    with pytest.raises(xda.XdaError, match="Only 9 times"):
        xda.ensemble_from_history(history, members=10, day_of_year=1, within=10)


def test_a_series_coheres_in_time():
    hours = np.array([0, 1, 3, 8.0])
    forcing = xr.DataArray(hours, {"time": np.datetime64("2020-01-01") + hours.astype("m8[h]")})
    assert_covariance(draws(forcing.chunk(time=3), time_scale="3 h"), gaussian(hours[:, None], 3))


def test_noise_beyond_a_files_packed_range_survives_writing(tmp_path):
    state = ring()
    state.u.encoding = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -32768}
    made = xda.perturb(state, xda.RandomField(10.0))
    made.to_netcdf(tmp_path / "made.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "made.nc"), made)
    assert state.u.encoding["dtype"] == "i2"
