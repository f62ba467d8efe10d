import math

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, ring
from xda.grid.layout import Layout
from xda.grid.vector import StateVector


def resolved(covariance, state, axes=()):
    layout = Layout(state, axes)
    return covariance.resolve(StateVector(layout, map(layout.field, layout.state_variables())))


def chords(state):
    """Kilometres between all columns."""
    lat, lon = (np.radians(a.values.ravel()) for a in xr.broadcast(state.lat, state.lon))
    p = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    return 6371 * np.sqrt((2 - 2 * p @ p.T).clip(0))


def ocean():
    state = ensemble(depth=[0, 10, 30], name="temp")
    state["temp"][:, 1:, 3:5, 2:4] = np.nan
    state["salt"] = (state.temp**2).transpose("lon", "member", "depth", "lat")
    return state.assign(ssh=state.temp.isel(depth=0, drop=True) ** 3)


def globe():
    return ensemble(np.arange(0.0, 360, 10), np.arange(-90.0, 91, 10))


def curvilinear():
    j, i = np.mgrid[:20, :25]
    coords = {
        "lon": (("j", "i"), (160 + 2 * i + j + 180) % 360 - 180.0),
        "lat": (("j", "i"), 30.0 + 2 * j - i / 2),
    }
    return xr.Dataset({"sst": (("j", "i"), np.zeros(i.shape))}, coords)


def mesh():
    grid = curvilinear()
    return xr.Dataset(
        {"sst": ("node", grid.sst.values.ravel())},
        {name: ("node", grid[name].values.ravel()) for name in ("lon", "lat")},
    )


TAPERS = xda.Localization(xda.GaspariCohn("6000 km"), xda.GaspariCohn("40 m"))
BALANCED = xda.SpatialCovariance(
    {"temp": 2.0, "salt": 0.5, "ssh": 0.1},
    "3000 km",
    "20 m",
    {"salt": {"temp": -0.3}, "temp": {"ssh": 4.0}},
)


@pytest.mark.parametrize(
    "covariance",
    [
        xda.MatrixCovariance(np.cov(np.random.default_rng(0).normal(size=(756, 9)))),
        BALANCED,
        xda.SpatialCovariance(1.0),
        xda.EnsembleCovariance(ocean()),
        xda.EnsembleCovariance(ocean(), TAPERS.horizontal),
        xda.HybridCovariance([BALANCED, xda.EnsembleCovariance(ocean(), TAPERS)], [0.3, 0.6]),
    ],
)
def test_dot_product(covariance):
    root, rng = resolved(covariance, ocean()), np.random.default_rng(1)
    v, x = rng.normal(size=root.size), rng.normal(size=root.state_size)
    assert root.apply(v) @ x == pytest.approx(v @ root.adjoint(x), rel=1e-11)
    assert np.count_nonzero(root.apply(v) == 0) == 16


@pytest.mark.parametrize(
    ("state", "km"), [(globe, 600), (globe, 2000), (curvilinear, 500), (mesh, 500)]
)
def test_gaussian_on_the_sphere(state, km):
    b = resolved(xda.SpatialCovariance(2.0, f"{km} km"), state()).dense() / 4
    assert_allclose(b.diagonal(), 1, atol=1e-12)
    assert_allclose(b, np.exp(-((chords(state()) / km) ** 2)), atol=0.03)


def test_gaussian_on_a_ring():
    gap = np.abs(np.arange(40)[:, None] - np.arange(40))
    b = resolved(xda.SpatialCovariance(1.0, 3), ring(40), ["x"]).dense()
    assert_allclose(b, np.exp(-((np.minimum(gap, 40 - gap) / 3) ** 2)), atol=0.01)


def test_land_divides_and_the_dateline_does_not():
    state = ensemble(np.arange(0.0, 360, 5), np.arange(-20.0, 21, 5))
    state["sst"][:, :, 2] = np.nan
    b = resolved(xda.SpatialCovariance(1.0, "1500 km"), state).dense()
    expected = np.exp(-((chords(state) / 1500) ** 2))
    column = np.tile(np.arange(72), 9)
    west, east = (column < 2) | (column > 60), (column > 2) & (column < 12)
    assert_allclose(b.diagonal(), column != 2, atol=1e-12)
    assert not b[np.ix_(west, east)].any()
    for side in (west, east):
        assert_allclose(b[np.ix_(side, side)], expected[np.ix_(side, side)], atol=0.03)


def test_vertical_correlation_and_balance():
    b = resolved(BALANCED, ocean()).dense()
    temp, salt, ssh = np.arange(3) * 108, 324 + np.arange(3) * 9, 648
    z = np.array([0, 10, 30])
    vertical = np.exp(-np.abs(z[:, None] - z) / 20)
    total = 4 * vertical + 0.4**2
    assert_allclose(b[np.ix_(temp, temp)], total)
    assert_allclose(b[np.ix_(salt, temp)], -0.3 * total)
    assert_allclose(b[np.ix_(salt, salt)], 0.09 * total + 0.25 * vertical)
    assert_allclose(b[ssh, temp], 0.04)


@pytest.mark.parametrize(("state", "error"), [(ensemble(depth=[0, 10, 30]), 1e-9), (globe(), 0.04)])
def test_schur_product(state, error):
    layered = "depth" in state.dims
    taper = TAPERS.horizontal(2 * 6371 * np.arcsin((chords(state) / 2 / 6371).clip(0, 1)))
    if layered:
        taper = np.kron(TAPERS.vertical(state.depth.values[:, None] - state.depth.values), taper)
    covariance = xda.EnsembleCovariance(state, TAPERS if layered else TAPERS.horizontal)
    sample = np.cov(state.sst.values.reshape(6, -1).T)
    assert_allclose(resolved(covariance, state).dense() / sample, taper, atol=error)


def test_fit_recovers_the_settings():
    zero = 0 * ensemble(np.arange(0.0, 60, 2), np.arange(0.0, 40, 2), [0, 10, 30], 1, name="temp")
    zero = zero.isel(member=0).assign(salt=lambda state: state.temp)
    noise = xda.RandomField({"temp": 2.0, "salt": 0.5}, "500 km", "25 m")
    samples = xda.perturb(zero, noise, members=60, seed=0)
    samples["salt"] = samples.salt - 0.3 * samples.temp
    fitted = xda.SpatialCovariance.fit(samples)
    for name, std in noise.std.items():
        assert float(fitted.std[name].mean()) == pytest.approx(std, rel=0.05)
        assert float(fitted.length[name].removesuffix(" km")) == pytest.approx(500, rel=0.05)
        assert float(fitted.vertical_length[name].removesuffix(" m")) == pytest.approx(25, rel=0.1)
    assert_allclose(fitted.balance["salt"]["temp"], -0.3, atol=0.02)
    halved = xda.SpatialCovariance.fit(samples, differences=True)
    assert_allclose(halved.std["temp"] * math.sqrt(2), fitted.std["temp"])
    assert resolved(fitted, zero).state_size == 3600


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xda.MatrixCovariance([[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: xda.MatrixCovariance([[1e-12, 2e-6], [2e-6, 1]]), "semi-definite"),
        (lambda: xda.MatrixCovariance(np.eye(3)), "756 values"),
        (lambda: xda.SpatialCovariance({"temp": 1}), "no std for 'salt'"),
        (lambda: xda.SpatialCovariance(1, 500), "needs a unit"),
        (lambda: xda.SpatialCovariance(1, balance={"temp": {"temp": 1}}), "itself"),
        (lambda: xda.SpatialCovariance(1, balance={"ssh": {"temp": 1}}), "same levels"),
        (lambda: xda.EnsembleCovariance(ocean(), xda.Boxcar("1 km")), "GaspariCohn"),
        (lambda: xda.EnsembleCovariance(ocean().isel(lat=slice(None, None, -1))), "'lat'"),
        (lambda: xda.HybridCovariance([BALANCED], [-1]), "weights"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(xda.XdaError, match=message):
        resolved(make(), ocean())


def test_a_gap_in_a_mesh_divides():
    y, x = (a.ravel() * 1.0 for a in np.mgrid[:12, :24])
    state = xr.Dataset({"u": ("node", 0 * x)}, {"x": ("node", x + 4 * (x > 11)), "y": ("node", y)})
    b = resolved(xda.SpatialCovariance(1.0, 6), state, ["x", "y"]).dense()
    assert_allclose(b.diagonal(), 1)
    assert not b[np.ix_(x > 11, x <= 11)].any()
    assert b[5 * 24 + 11, 5 * 24 + 6] == pytest.approx(np.exp(-25 / 36), abs=0.03)


def test_points_in_a_line_take_a_length_only_along_a_coordinate_of_their_own():
    x = np.arange(12.0)
    state = xr.Dataset({"u": ("node", 0 * x)}, {"x": ("node", x), "y": ("node", 2 * x)})
    with pytest.raises(xda.XdaError, match="'node' form no cells"):
        resolved(xda.SpatialCovariance(1.0, 3), state, ["x", "y"])
    assert_allclose(resolved(xda.SpatialCovariance(1.0), state, ["x", "y"]).dense(), np.eye(12))
    along = resolved(xda.SpatialCovariance(1.0, 3), state, ["x"]).dense()
    assert along[4, 7] == pytest.approx(np.exp(-1), abs=0.03)


def test_a_peninsula_weakens_the_correlation_across_it():
    state = xr.Dataset({"u": (("y", "x"), np.zeros((21, 21)))}, {"y": range(21), "x": range(21)})
    state["u"][:15, 10] = np.nan
    b = resolved(xda.SpatialCovariance(1.0, 5), state, ["x", "y"]).dense().reshape((21,) * 4)
    assert b[8, 9, 8, 11] < 0.02
    assert b[19, 9, 19, 11] == pytest.approx(np.exp(-4 / 25), abs=0.03)
