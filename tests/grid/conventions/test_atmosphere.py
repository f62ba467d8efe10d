"""Each atmosphere model's levels. Fields equal their own position, so the right value is known."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import StateError, XdaWarning

PLANE, PLACE = ("lat", "lon"), {"lat": [30.0, 32], "lon": [88.0, 90]}
PS = np.array([[6e4, 7e4], [8e4, 1e5]])
GROUND = np.array([[300.0, 500], [900, 100]])
A, B = np.array([1.0, 2e4, 1.5e4, 5e3, 0]), np.array([0, 0, 0.3, 0.7, 1])
EDGES = A[:, None, None] + B[:, None, None] * PS
LETKF = xda.LETKF(localization=xda.GaspariCohn("500 km"))


def mid(values):
    return (values[1:] + values[:-1]) / 2


def seen(state, quantity="t", lon=88.5, lat=31.0, **where):
    obs = xda.observations(quantity=quantity, value=0.0, error=1.0, lon=lon, lat=lat, **where)
    return xda.observe(state, obs).values.squeeze()


def on_pressure(dim, coords, attrs=None, **variables):
    variables["t"] = (dim, *PLANE), np.log(mid(EDGES))
    return xr.Dataset(variables, PLACE | coords, attrs)


def hybrid_states():
    reference, ps, hpa = (A + B * 1e5) / 100, (PLANE, PS), {"units": "hPa"}
    gfdl = {"pfull": ("pfull", mid(reference), hpa), "phalf": ("phalf", reference, hpa)}
    lev = {"lev": ("lev", mid(reference), hpa)}
    cam = {"hyam": ("lev", mid(A) / 1e5), "hybm": ("lev", mid(B)), "PS": ps}
    numbers = {"lev": np.arange(1.0, 5)}
    cdo = {"hyam": ("nhym", mid(A), {"units": "Pa"}), "hybm": ("nhym", mid(B))}
    thickness = np.diff(EDGES, axis=0)
    fv3 = on_pressure("pfull", gfdl, pk=("phalf", A), bk=("phalf", B), ps=ps)
    ifs = on_pressure("lev", numbers, lnsp=(("lev_2", *PLANE), np.log(PS)[None]), **cdo)
    return {
        "GFDL": fv3,
        "GFDL, some levels reversed": fv3.isel(pfull=[3, 2, 1]),
        "UFS": on_pressure("pfull", gfdl, {"ak": A, "bk": B}, pressfc=ps),
        "delp": on_pressure("pfull", gfdl, delp=(("pfull", *PLANE), thickness)),
        "GEOS": on_pressure("lev", numbers, DELP=(("lev", *PLANE), thickness)),
        "CAM": on_pressure("lev", lev, P0=1e5, **cam),
        "CAM without P0": on_pressure("lev", lev, **cam),
        "ECHAM": on_pressure("lev", numbers, aps=ps, **cdo),
        "IFS": ifs,
        "IFS, some levels": ifs.isel(lev=[1, 2, 3]),
    }


@pytest.mark.parametrize("family", hybrid_states())
def test_hybrid_levels_have_their_true_pressures(family):
    assert seen(hybrid_states()[family], pressure=5e4) == pytest.approx(np.log(5e4), abs=1e-12)


@pytest.mark.parametrize(("family", "lost"), [("GFDL", "ps"), ("CAM", "PS")])
def test_nominal_pressures_draw_a_warning(family, lost):
    with pytest.warns(XdaWarning, match=f"nominal.*needs {lost}"):
        seen(hybrid_states()[family].drop_vars(lost), pressure=5e4)


def test_cam_winds_on_staggered_latitudes_and_columns_of_elements():
    state = hybrid_states()["CAM"].assign_coords(slat=("slat", [31.0], {"units": "degrees_north"}))
    state["US"] = ("lev", "slat", "lon"), np.log(mid(EDGES).mean(axis=1, keepdims=True))
    assert seen(state, "US", pressure=5e4) == pytest.approx(np.log(5e4))
    elements = hybrid_states()["CAM"].stack(ncol=PLANE).reset_index("ncol")
    assert seen(elements, pressure=5e4) == pytest.approx(np.log(5e4))


def height_states():
    edges = GROUND + np.array([4000.0, 2000, 1000, 100, 0])[:, None, None]
    cells = {"lon": np.radians([88.0, 90, 88, 90]), "lat": np.radians([30.0, 30, 32, 32])}
    flat, above = edges.reshape(5, 4), mid(edges) - GROUND
    title = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
    icon = xr.Dataset(
        {"t": (("height", "ncells"), mid(flat)), "z_ifc": (("height_2", "ncells"), flat)},
        {f"c{name}": ("ncells", v, {"units": "radian"}) for name, v in cells.items()}
        | {d: (d, np.arange(n) + 1.0, title) for d, n in (("height", 4), ("height_2", 5))},
    )
    mpas = xr.Dataset(
        {
            "t": (("nCells", "nVertLevels"), mid(flat)[::-1].T),
            "zgrid": (("nCells", "nVertLevelsP1"), flat[::-1].T),
        },
        {f"{name}Cell": ("nCells", v) for name, v in cells.items()},
    )
    masts = xr.Dataset(
        {
            "t": (("z", *PLANE), mid(edges)),
            "h": (PLANE, GROUND, {"standard_name": "surface_altitude"}),
        },
        PLACE | {"z": ("z", above[:, 0, 0], {"standard_name": "height", "units": "m"})},
    )
    wrf = xr.Dataset(
        {
            "t": (("bottom_top", *PLANE), mid(edges)[::-1]),
            "PHB": (("bottom_top_stag", *PLANE), 9.81 * edges[::-1]),
            "PH": (("bottom_top_stag", *PLANE), 0 * edges),
            "HGT": (PLANE, GROUND),
            "DNW": ("bottom_top", np.full(4, -0.25)),
        },
        PLACE,
    )
    return {"ICON": icon, "MPAS": mpas, "WRF": wrf, "above ground": masts}


@pytest.mark.parametrize("family", height_states())
def test_altitudes_and_heights_above_ground_meet_any_levels(family):
    found = seen(
        height_states()[family],
        lat=30.0,
        height=[1500, np.nan, np.nan],
        height_above_ground=[np.nan, 400, 10],
    )
    np.testing.assert_allclose(found, [1500, 350 + 400, 350 + 50], rtol=1e-4)


@pytest.mark.parametrize("family", ["WRF", "above ground"])
def test_either_height_is_localised_at_the_same_place(family):
    state = height_states()[family]
    noise = xr.DataArray([-1.0, 0, 1], dims="member")
    prior = state.assign(t=state["t"] + noise).chunk(lon=1)
    if family == "WRF":
        prior["DNW"] = state["DNW"].expand_dims(member=3)
    taper = xda.Localization(xda.GaspariCohn("500 km"), vertical=xda.GaspariCohn("1500 m"))
    results = []
    for where in ({"height": 700.0}, {"height_above_ground": 400.0}):
        obs = xda.observations(quantity="t", value=703.0, error=1.0, lon=88.0, lat=30.0, **where)
        results.append(xda.analyze(prior, obs, xda.LETKF(localization=taper)).posterior.compute())
    xr.testing.assert_allclose(*results, rtol=1e-12)
    change = abs(results[0]["t"] - prior["t"]).values
    assert change.max() > 1
    assert change.min() < 1e-9


def test_a_state_says_what_it_lacks_to_place_a_height():
    states = height_states()
    with pytest.warns(XdaWarning, match="no surface altitude"):
        seen(states["above ground"].drop_vars("h"), height=1500.0)
    with pytest.raises(StateError, match="needs z_ifc"):
        seen(states["ICON"].drop_vars("z_ifc"), height=3.0)


def test_a_real_wrf_file_is_analysed_and_written_back(sample_data, tmp_path):
    whole = xr.load_dataset(sample_data / "wrf/ci_test_file.nc", decode_cf=False).isel(Time=[0])
    for member in range(3):
        own = whole.assign(T=whole["T"].copy(data=whole["T"].values + np.float32(member - 1)))
        own.assign(DNW=(("Time", "bottom_top"), np.ones((1, 14)))).to_netcdf(
            tmp_path / f"m{member}.nc"
        )
    prior, column = (
        xda.open_ensemble(tmp_path / "m*.nc"),
        whole.isel(Time=0, south_north=20, west_east=9),
    )
    heights = mid((column["PH"] + column["PHB"]).values / 9.81) - column["HGT"].values
    plain = np.interp(400, heights, column["T"])
    place = {
        "lon": column["XLONG"].item(),
        "lat": column["XLAT"].item(),
        "height_above_ground": 400,
    }
    obs = xda.observations(quantity="T", value=plain + 1, error=1.0, **place)
    files = xda.write_restarts(xda.analyze(prior, obs, LETKF).posterior, tmp_path / "out")
    written = xr.load_dataset(files[1], decode_cf=False)
    found = np.interp(400, heights, written["T"][0, :, 20, 9])
    assert found == pytest.approx(plain + 0.5, abs=1e-4)
    for name in ("PB", "PHB", "MAPFAC_U", "HGT", "U"):
        np.testing.assert_array_equal(written[name], whole[name])
