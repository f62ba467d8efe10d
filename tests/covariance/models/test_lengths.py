"""Lengths that vary in space and with direction, against their closed form."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, ring
from tests.covariance.models.test_heights import PLANE, assert_adjoint
from tests.covariance.models.test_models import curvilinear, mesh, resolved
from xda.cli.build import Builder
from xda.covariance.models.base import Covariance


def plane(**sizes):
    coords = {dim: np.arange(float(n)) for dim, n in (sizes or {"y": 14, "x": 30}).items()}
    return xr.Dataset({"t": xr.DataArray(0.0, coords, list(coords))})


def flat(field, *arrays):
    return [(xr.zeros_like(field) + a).values.ravel() for a in arrays]


def overlap(gap, first, second):
    """From gaps (n, n, k), and each end's matrix (n, n, k, k)."""
    mean, det = (first + second) / 2, np.linalg.det
    square = (gap * np.linalg.solve(mean, gap[..., None])[..., 0]).sum(axis=-1)
    return (det(first) * det(second)) ** 0.25 / det(mean) ** 0.5 * np.exp(-square)


def on_plane(state, lx, ly):
    x, y, lx, ly = flat(state.t, state.x, state.y, lx, ly)
    points, ellipses = np.stack([x, y], 1), np.stack([lx, ly], 1)[..., None] ** 2 * np.eye(2)
    return overlap(points[:, None] - points, ellipses[:, None], ellipses[None])


def on_sphere(state, lx, ly):
    """Each ellipse in axes along and across the great circle. No two points may be opposite."""
    lon, lat, lx, ly = flat(state.sst, np.radians(state.lon), np.radians(state.lat), lx, ly)
    kept = 1 - np.exp(-((6371 * np.cos(lat) / np.maximum(lx, ly)) ** 2))
    lx, ly = (np.sqrt(lx * ly) * ratio ** (kept / 2) for ratio in (lx / ly, ly / lx))
    turn, here = lon - lon[:, None], lat[:, None]
    east = np.sin(turn) * np.cos(lat)
    north = np.cos(here) * np.sin(lat) - np.sin(here) * np.cos(lat) * np.cos(turn)
    angle = np.arctan2(north, east)
    axes = np.moveaxis(
        [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], (0, 1), (2, 3)
    )
    axes = axes * np.stack([lx, ly], 1)[:, None, None]
    ellipses = axes @ axes.swapaxes(2, 3)
    cosine = np.sin(here) * np.sin(lat) + np.cos(here) * np.cos(lat) * np.cos(turn)
    chord = 6371 * np.sqrt((2 - 2 * cosine).clip(0))
    return overlap(np.stack([chord, 0 * chord], -1), ellipses, ellipses.swapaxes(0, 1))


def km(field):
    return field.assign_attrs(units="km") if isinstance(field, xr.DataArray) else f"{field} km"


def cap():
    return ensemble(np.arange(0.0, 360, 15), np.arange(60.0, 91, 2.5)).isel(member=0)


X = plane().x


@pytest.mark.parametrize(
    ("lx", "ly"),
    [(0.7 * 1.1**X, None), (xr.where(X < 15, 1.0, 8.0), None), (6.0, 1.5), (1 + X / 6, 6 - X / 6)],
)
def test_on_a_plane(lx, ly):
    root = resolved(xda.SpatialCovariance(2.0, lx, meridional_length=ly), plane(), PLANE)
    b = root.dense() / 4
    assert_allclose(b.diagonal(), 1, atol=1e-12)
    assert_allclose(b, on_plane(plane(), lx, lx if ly is None else ly), atol=0.03)


@pytest.mark.parametrize("state", [curvilinear, mesh, cap])
def test_east_is_east_on_any_grid(state):
    state = state()
    lx = 500 + 10 * state.lat
    b = resolved(xda.SpatialCovariance(1.0, km(lx), meridional_length="400 km"), state).dense()
    assert_allclose(b.diagonal(), 1, atol=1e-12)
    assert_allclose(b, on_sphere(state, lx, 400), atol=0.035)
    pole = flat(state.sst, state.lat)[0] == 90
    assert_allclose(b[np.ix_(pole, pole)], 1)


def test_on_a_ring():
    state = ring(60)
    length = 3 + 2 * np.sin(state.x * np.pi / 30)
    b = resolved(xda.SpatialCovariance(1.0, length), state, ["x"]).dense()
    gap, squares = (np.arange(60)[:, None] - np.arange(60) + 30) % 60 - 30, length.values**2
    ends = squares[:, None, None, None], squares[None, :, None, None]
    assert_allclose(b, overlap(gap[..., None], *ends), atol=0.02)


@pytest.mark.parametrize("height", [None, "2 m"])
def test_by_level(height):
    state = plane(depth=3, y=8, x=14)
    length = 2 + state.depth + state.x / 7
    root = resolved(xda.SpatialCovariance(1.0, length, height), state, PLANE)
    (z,) = flat(state.t, state.depth)
    vertical = np.exp(-np.abs(z[:, None] - z) / 2) if height else z[:, None] == z
    assert_allclose(root.dense(), on_plane(state, length, length) * vertical, atol=0.03)
    assert_adjoint(root)


def test_land_needs_no_length_and_still_divides():
    state = plane().where(X != 12)
    length = (2 + X / 8).where(X != 12)
    b = resolved(xda.SpatialCovariance(1.0, length), state, PLANE).dense()
    (x,) = flat(state.t, state.x)
    same_side = np.sign(x - 12)[:, None] * np.sign(x - 12) > 0
    assert not b[~same_side].any()
    assert_allclose(b, same_side * on_plane(plane(), 2 + X / 8, 2 + X / 8), atol=0.03)


def test_one_field_serves_staggered_grids():
    state = ensemble(np.arange(0.0, 20, 2), np.arange(0.0, 10, 2)).isel(member=0)
    faces = {"lon_u": ("lon_u", state.lon.values + 0.9, {"units": "degrees_east"})}
    state = state.assign(u=(("lat", "lon_u"), state.sst.values)).assign_coords(faces)
    b = resolved(xda.SpatialCovariance(1.0, km(300 + 20 * state.lon)), state).dense()
    assert_allclose(b[50:, 50:], b[:50, :50], atol=0.03)


@pytest.mark.parametrize("ly", [None, 400])
def test_local_oi_evaluates_the_formula(ly):
    state = 0 * cap()
    lx, obs = (
        500 + 10 * state.lat,
        xda.observations(quantity="sst", value=1, error=0.5, lon=0, lat=80),
    )
    covariance = xda.SpatialCovariance(1.0, km(lx), meridional_length=ly and km(ly))
    found = xda.analyze(state.chunk(lon=12), obs, xda.OI(covariance, xda.Boxcar("9000 km")))
    expected = 0.8 * on_sphere(state, lx, ly or lx)[8 * 24]
    assert_allclose(found.posterior.sst.values.ravel(), expected, atol=1e-6)


def test_from_toml(tmp_path):
    state = cap()
    km(500 + 10 * state.lat).to_dataset(name="radius").to_netcdf(tmp_path / "lengths.nc")
    table = {"name": "SpatialCovariance", "std": 1, "meridional_length": {"sst": "400 km"}}
    table["length"] = {"paths": "lengths.nc", "variable": "radius"}
    built = Builder(tmp_path).value(table, Covariance, "covariance")
    direct = xda.SpatialCovariance(1, km(500 + 10 * state.lat), meridional_length="400 km")
    unit = np.eye(state.sst.size)[100]
    assert_allclose(resolved(built, state).adjoint(unit), resolved(direct, state).adjoint(unit))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"length": 1 + cap().lat.drop_attrs()}, "`units`"),
        ({"length": km(cap().lat - 60)}, "not positive at 24 of"),
        ({"length": km(cap().lat[1:])}, "differs from 'sst' along 'lat'"),
        ({"meridional_length": "1 km"}, "needs a `length`"),
        ({"vertical_length": cap().sst ** 2}, "one dimension"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(xda.XdaError, match=message):
        resolved(xda.SpatialCovariance(1.0, **settings), cap())
