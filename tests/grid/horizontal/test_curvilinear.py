import numpy as np
import pytest
import xarray as xr

import xda
from tests.grid.shapes import anywhere, at, bent, linear, on_grid, tripolar, vectors

J, K = np.mgrid[:9.0, :11.0]
INNER = np.random.default_rng(0).uniform(0, [[8], [10]], (2, 300))


@pytest.mark.parametrize("shift", [0, 165])
def test_weights_invert_the_bilinear_map(shift):
    (lon, lat), (x, y) = bent(J, K), bent(*INNER)
    stored = (lon + shift + 180) % 360 - 180
    np.testing.assert_allclose(at(on_grid(stored, lat, J * K), x + shift, y), INNER.prod(0))
    np.testing.assert_allclose(
        at(on_grid(stored, lat, linear(lon, lat)), x + shift, y), linear(x, y)
    )


def test_every_node_is_inside_and_just_beyond_is_not():
    state = on_grid(*bent(J, K), J + K)
    np.testing.assert_allclose(at(state, *bent(J.ravel(), K.ravel())), (J + K).ravel(), atol=1e-9)
    assert np.isnan(
        at(state, *bent(np.array([-0.01, 8.01, 4, 4]), np.array([5, 5, -0.01, 10.01])))
    ).all()


@pytest.mark.parametrize("corner", [(4.0, 1.0), (0.3, 0.3), (0.0, 1.0)])
def test_sheared_concave_and_collapsed_cells_stay_within_their_corners(corner):
    lon, lat = np.array([[0, 1], [0, corner[0]]]), np.array([[0, 0], [1, corner[1]]])
    x, y = np.random.default_rng(0).uniform(0, [[2], [1]], (2, 500))
    result = at(on_grid(lon, lat, np.array([[0.0, 1], [1, 1]])), x, y)
    inside = np.isfinite(result)
    assert inside.sum() > 40
    assert result[inside].min() >= 0
    assert result[inside].max() <= 1 + 1e-15
    exact = at(on_grid(lon, lat, linear(lon, lat)), x, y)
    np.testing.assert_allclose(exact[inside], linear(x, y)[inside], atol=1e-9)


def test_the_hollow_of_a_cartesian_horseshoe_is_outside():
    radius, turn = np.meshgrid([3.0, 4, 5], np.linspace(0, 5, 30), indexing="ij")
    x, y = radius * np.cos(turn), radius * np.sin(turn)
    state = on_grid(x, y, linear(x, y)).rename(lon="x", lat="y")
    obs = xda.observations(quantity="f", value=0, error=1, x=[0, 3.2, -4], y=[0, -2.4, 0.5])
    np.testing.assert_allclose(xda.observe(state, obs), [np.nan, np.nan, linear(-4, 0.5)])


@pytest.mark.parametrize("top", [0.5, 0.0, -0.5, -1.0])
@pytest.mark.parametrize("halo", [0, 1])
def test_nothing_falls_through_the_seam_or_the_fold(top, halo):
    lon, lat = tripolar(np.arange(25.0)[::-1] + top, np.arange(-halo, 60 + halo) + top % 1)
    values = vectors(lon, lat) @ [1, 2, 3]
    if halo:
        values[1:, [0, -1]] = np.nan
    x, y = anywhere(20000, south=10)
    far = np.abs(np.abs(vectors(x - 73, y) @ [1, 0, 0]) - 0.385) + np.abs(y - 67.4) / 60 > 0.01
    x, y = np.append(x[far], 0), np.append(y[far], 90)
    np.testing.assert_allclose(
        at(on_grid(lon, lat, values), x, y), vectors(x, y) @ [1, 2, 3], atol=0.02
    )


def test_true_positions_come_before_nominal_axes():
    lon, lat = bent(J, K)
    state = on_grid(lon, lat, linear(lon, lat), ("yh", "xh")).reset_coords()
    state = state.assign_coords(xh=lon[0], yh=lat[:, 0]).rename(lon="geolon", lat="geolat")
    for names, units in ((("xh", "geolon"), "degrees_east"), (("yh", "geolat"), "degrees_north")):
        for name in names:
            state[name].attrs["units"] = units
    np.testing.assert_allclose(at(state, *bent(*INNER)), linear(*bent(*INNER)))


def test_a_grid_over_the_pole():
    z = (K - 5.2) + 1j * (J - 4.1)
    lon, lat = np.degrees(np.angle(z)), abs(z) - 90
    x, y = anywhere(500, north=-86.5)
    result = at(on_grid(lon, lat, z.real), x, y)
    np.testing.assert_allclose(result, (y + 90) * np.cos(np.radians(x)), atol=1e-3)


@pytest.mark.parametrize("garbage", [(np.nan, np.nan), (0, 0), (-1, -1), (100, -30)])
def test_positions_that_are_garbage_over_land(garbage):
    lon, lat = bent(J, K)
    lon[3:5, 4:7], lat[3:5, 4:7] = garbage
    state = on_grid(lon, lat, linear(*bent(J, K)))
    wet = (np.abs(INNER[0] - 3.5) > 1.5) | (np.abs(INNER[1] - 5) > 2)
    x, y = bent(*INNER[:, wet])
    np.testing.assert_allclose(at(state, x, y), linear(x, y))
    between = np.nan_to_num(garbage) / 2 + np.array(bent(3.5, 5)) / 2
    assert np.isnan(at(state, *np.transpose([between, bent(3.5, 5)]))).all()


def test_a_longitude_of_1e20_is_missing():
    lon, lat = bent(J, K)
    state = on_grid(np.where((J == 4) & (K == 4), 1e20, lon), lat, linear(lon, lat))
    x, y = bent(np.array([4, 3.1, 7.5]), np.array([4, 3.1, 2]))
    with pytest.warns(xda.XdaWarning, match="taken as missing"):
        np.testing.assert_allclose(at(state, x, y), linear(x, y) * [np.nan, 1, 1])


@pytest.mark.parametrize(
    ("centre", "face", "places"),
    [
        (("south_north", "west_east"), ("south_north", "west_east_stag"), np.mgrid[:9, -0.5:11]),
        (("south_north", "west_east"), ("south_north_stag", "west_east"), np.mgrid[-0.5:9, :11]),
        (("eta_rho", "xi_rho"), ("eta_u", "xi_u"), np.mgrid[:9, 0.5:10]),
        (("eta_rho", "xi_rho"), ("eta_psi", "xi_psi"), np.mgrid[0.5:8, 0.5:10]),
    ],
)
@pytest.mark.parametrize("given", ["none", "own", "blank"])
def test_linear_fields_on_centres_and_faces(centre, face, places, given):
    state = on_grid(*bent(J, K), linear(*bent(J, K)), centre)
    state["u"] = face, linear(*bent(*places))
    if given != "none":
        lon, lat = np.array(bent(*places)) * (given == "own")
        state = state.assign_coords(lon_u=(face, lon), lat_u=(face, lat))
    x, y = bent(*(0.5 + 0.85 * INNER))
    for name in "fu":
        np.testing.assert_allclose(at(state, x, y, name), linear(x, y))


def test_faces_that_do_not_fit_the_centres_are_refused():
    state = on_grid(*bent(J, K), J, ("eta_rho", "xi_rho")).assign(u=(("eta_u", "xi_u"), J[:, :5]))
    with pytest.raises(xda.XdaError, match="'xi_u' has 5 points"):
        at(state, 12, 42, "u")


@pytest.mark.parametrize("turn", [0.0, 30.0])
def test_rotated_pole(turn):
    pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    pole |= {"grid_mapping_name": "rotated_latitude_longitude", "north_pole_grid_longitude": turn}
    rlon, rlat = np.arange(-20.0, 21) + turn, np.arange(-20.0, 21)
    state = xr.Dataset({"pole": ((), 0, pole)}, {"rlon": rlon, "rlat": rlat})
    state["f"], state["g"] = xr.broadcast(state.rlon * 1, state.rlat * 1)
    # The origin is at 10 E, 50 N, and the rotated equator heads east from it to 100 E, 0 N.
    east = np.cos(np.radians(15)) * vectors(10, 50) + np.sin(np.radians(15)) * vectors(100, 0)
    lon = [10, 10, np.degrees(np.arctan2(east[1], east[0])), 10]
    lat = [50, 57.5, np.degrees(np.arcsin(east[2])), 71]
    np.testing.assert_allclose(at(state, lon, lat) - turn, [0, 0, 15, np.nan], atol=1e-9)
    np.testing.assert_allclose(at(state, lon, lat, "g"), [0, 7.5, 0, np.nan], atol=1e-9)
