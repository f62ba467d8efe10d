"""Restarts with the names and dimensions that the models write, each with only its mesh beside it.

In each, the tracer is 20 at 5 m and 10 at 15 m, the current is its own longitude, and land is 0.
"""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.grid.horizontal.mesh import attach_mesh

LAT, LON = np.mgrid[40:45, 0:5].astype(float)  # square, so that sizes cannot match dimensions
WET = (LON > 0) * 1.0
ONES = np.ones((2, 5, 5))
TRACER = np.multiply.outer([20.0, 10], WET)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def nemo():
    flat, deep = ("t", "y", "x"), ("t", "z", "y", "x")
    restart = {
        "nav_lon": (flat[1:], LON),
        "nav_lat": (flat[1:], LAT),
        "nav_lev": ("z", [4.0, 12]),
        "time_counter": ("t", [96.0]),
        "kt": 96.0,
        "tn": (deep, [TRACER]),
        "e3t_n": (deep, [10 * ONES]),
        "utau_b": (flat, [(LON + 0.5) * WET]),
    }
    mesh = {"glamt": LON, "gphit": LAT, "glamu": LON + 0.5, "gphiu": LAT}
    mesh |= {"bottom_level": 2 * WET, "top_level": WET, "e3t_0": 8 * ONES, "e3w_0": 8 * ONES}
    mesh = {name: (flat if v.ndim == 2 else deep, [v]) for name, v in mesh.items()}
    return restart, mesh, "tn", "utau_b", "kt"


def nemo_with_several_grids():
    t, u = (("y_grid_T", "x_grid_T"), ("y_grid_U", "x_grid_U"))
    output = {
        "deptht": ("deptht", [4.0, 12], {"units": "m", "positive": "down"}),
        "thetao": (("deptht", *t), TRACER),
        "e3t": (("deptht", *t), 10 * ONES),
        "ssu": (u, (LON + 0.5) * WET),
    }
    return output, nemo()[1], "thetao", "ssu", None


def pop_history():
    """Opened from a file for each member, its constants lie along the members."""
    flat, centimetres = ("nlat", "nlon"), {"units": "centimeters", "positive": "down"}
    history = {
        "z_t": ("z_t", [500.0, 2000], centimetres),
        "dz": (("member", "z_t"), [[1000.0, 2000]] * 2, {"units": "centimeters"}),
        "TEMP": (("z_t", *flat), TRACER),
    }
    mesh = {"TLONG": LON, "TLAT": LAT, "KMT": 2 * WET, "HT": 2000 * WET}
    return history, {name: (flat, each) for name, each in mesh.items()}, "TEMP", None, None


def mom6():
    cells = ("Time", "Layer", "lath", "lonh")
    nominal = {"lonh": ("lonh", LON[0] + 9, EAST), "lonq": ("lonq", LON[0] + 9.5, EAST)}
    restart = nominal | {
        "lath": ("lath", LAT[:, 0], NORTH),
        "Layer": ("Layer", [1030.0, 1035], {"units": "kg m-3", "positive": "down"}),
        "Time": ("Time", [735151.0], {"units": "days", "axis": "T"}),
        "Temp": (cells, [TRACER]),
        "h": (cells, [10 * ONES * WET + 1e-10], {"units": "m"}),
        "ubtav": (("Time", "lath", "lonq"), [(LON + 0.5) * WET]),
        "DTBT": ("Time", [60.0]),
    }
    mesh = {
        "xh": ("xh", LON[0] + 9, EAST),
        "xq": ("xq", LON[0] + 9.5, EAST),
        "yh": ("yh", LAT[:, 0], NORTH),
        "geolon": (("yh", "xh"), LON, {"units": "degree"}),
        "geolat": (("yh", "xh"), LAT, {"units": "degree"}),
        "geolon_u": (("yh", "xq"), LON + 0.5, EAST),
        "geolat_u": (("yh", "xq"), LAT, NORTH),
    }
    return restart, mesh, "Temp", "ubtav", "DTBT"


def pop():
    restart = {
        "TEMP_CUR": (("k", "j", "i"), TRACER, {"long_name": "Temperature at current time"}),
        "GRADPX_CUR": (("j", "i"), (LON + 0.5) * WET),
    }
    mesh = {"TLONG": LON, "TLAT": LAT, "ULONG": LON + 0.5, "ULAT": LAT + 0.5, "KMT": 2 * WET}
    mesh = {name: (("nlat", "nlon"), values) for name, values in mesh.items()}
    mesh["z_t"] = "z_t", [500.0, 1500], {"units": "centimeters", "positive": "down"}
    return restart, mesh, "TEMP_CUR", "GRADPX_CUR", None


def cice(current="uvel"):
    cells = ("nj", "ni")
    restart = {
        "aicen": (("ncat", *cells), 0.4 * ONES * WET),
        "vicen": (("ncat", *cells), ONES * WET),
        "sst": (cells, 15 * WET),
        current: (cells, (LON + (0.5 if current == "uvel" else 0.25)) * WET),
        "iceumask": (cells, WET),
    }
    mesh = {"tlon": LON, "tlat": LAT, "ulon": LON + 0.5, "ulat": LAT + 0.5}
    mesh = {name: (("ny", "nx"), np.radians(values)) for name, values in mesh.items()}
    more = {"kmt": WET, "ELON": LON + 0.25, "ELAT": LAT}
    return (
        restart,
        mesh | {n: (("ny", "nx"), v) for n, v in more.items()},
        "sst",
        current,
        "iceumask",
    )


def cice_c_grid():
    return cice("uvelE")


def fesom():
    restart = {"temp": (("time", "nz_1", "node"), [TRACER.reshape(2, -1)])}
    mesh = {
        "lon": ("nod2", LON.ravel(), EAST),
        "lat": ("nod2", LAT.ravel(), NORTH),
        "nz": ("nz", [0.0, -10, -30]),
        "nz1": ("nz1", [-5.0, -20]),
        "nlevels_nod2D": ("nod2", 3 * WET.ravel().astype(int)),
        "zbar_n_bottom": ("nod2", np.full(LON.size, -20.0)),
    }
    return restart, mesh, "temp", None, None


def icon():
    cells = ("depth", "ncells")
    depth = {"depth": ("depth", [4.0, 14], {"units": "m", "positive": "down"})}
    output = depth | {
        "to": (("time", *cells), [TRACER.reshape(2, -1)]),
        "stretch_c": (("time", "ncells"), np.full((1, LON.size), 1.25)),
    }
    mesh = depth | {
        "clon": ("ncells", np.radians(LON.ravel()), {"units": "radian"}),
        "clat": ("ncells", np.radians(LAT.ravel()), {"units": "radian"}),
        "lsm_c": (cells, (2 - 3 * ONES * WET).reshape(2, -1)),
        "prism_thick_flat_sfc_c": (cells, np.full((2, LON.size), 8.0), {"units": "m"}),
    }
    return output, mesh, "to", None, None


def mitgcm():
    axes = {"X": ("X", LON[0], EAST), "Y": ("Y", LAT[:, 0], NORTH)}
    output = axes | {"THETA": (("T", "Zmd000002", "Y", "X"), [TRACER])}
    mesh = axes | {
        "Z": ("Z", [-5.0, -20], {"units": "meters", "positive": "up"}),
        "drF": ("Z", [10.0, 20]),
        "HFacC": (("Z", "Y", "X"), np.multiply.outer([1, 0.5], WET)),
    }
    return output, mesh, "THETA", None, None


@pytest.mark.parametrize(
    "model",
    [nemo, nemo_with_several_grids, mom6, pop, pop_history, cice, cice_c_grid, fesom, icon, mitgcm],
)
def test_a_whole_restart_is_analysed(model):
    restart, mesh, tracer, current, kept = model()
    state, factor = xr.Dataset(restart), xr.DataArray([0.9, 1.1], dims="member")
    for name in filter(None, (tracer, current, kept)):
        state[name] = (factor * state[name]).assign_attrs(state[name].attrs)
    state = attach_mesh(state, xr.Dataset(mesh))

    place = {"lat": 42.0, "value": 16.0, "error": 15 * 0.1 * np.sqrt(2)}
    if current:
        obs = xda.observations(quantity=current, lon=2.2, **place)
        assert_allclose(xda.observe(state, obs).mean(), 2.2)
    obs = xda.observations(quantity=tracer, lon=0.6, depth=10.0, **place)
    assert_allclose(xda.observe(state, obs).mean(), 15)
    posterior = xda.analyze(state, obs, xda.LETKF(xda.GaspariCohn("9000 km"))).posterior
    # The error equals the spread, so the mean goes half way to the observation.
    assert_allclose(xda.observe(posterior, obs).mean(), 15.5, atol=1e-3)
    assert_array_equal(posterior[tracer] == 0, state[tracer] == 0)
    if kept:
        assert_array_equal(posterior[kept], state[kept])


def test_a_land_model_is_read_at_its_active_columns():
    lon, lat = (np.repeat(each.ravel(), 3) for each in (LON, LAT))
    active = np.tile([0, 1, 0], LON.size)
    state = xr.Dataset(
        {"T_GRND": ("column", lon * active), "cols1d_active": ("column", active)},
        {"cols1d_lon": ("column", lon), "cols1d_lat": ("column", lat), "grid1d_lon": LON.ravel()},
    )
    obs = xda.observations(quantity="T_GRND", value=0.0, error=1.0, lon=[0.3, 1, 3.6], lat=42.0)
    assert_allclose(xda.observe(state, obs), obs.lon, atol=1e-3)


def test_a_time_of_day_without_a_date_stays_a_number(tmp_path):
    for member in range(2):
        xr.Dataset(
            {"zeta": (("time", "node"), [[member, 1.0]])},
            {"time": ("time", [58000], {"units": "days since 1858-11-17 00:00:00"})},
        ).assign(Itime2=("time", [3600], {"units": "msec since 00:00:00"})).to_netcdf(
            tmp_path / f"{member}.nc"
        )
    ensemble = xda.open_ensemble(tmp_path / "*.nc")
    assert (ensemble.Itime2 == 3600).all()
    assert ensemble.time == np.datetime64("2017-09-04")
