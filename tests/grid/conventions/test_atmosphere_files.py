"""Files with each atmosphere model's own headers, from opening to writing back.

Every model holds the same air. Members differ by -1, 0 and 1 in a field that equals the logarithm
of its own pressure, or its own altitude, so each right value is known.
"""

from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import StateError

LON, LAT = np.meshgrid([88.0, 90, 92], [30.0, 32])
GROUND = np.array([[300.0, 500, 0], [900, 100, 40]])
PS = 1e5 - 11 * GROUND
A, B = np.array([200.0, 2e4, 1.5e4, 5e3, 0]), np.array([0, 0, 0.3, 0.7, 1])
P_EDGES = A[:, None, None] + B[:, None, None] * PS  # from the top down
Z_EDGES = GROUND + np.array([9000.0, 4000, 1000, 100, 0])[:, None, None]
EAST, NORTH, PA, M = ({"units": u} for u in ("degrees_east", "degrees_north", "Pa", "m"))
TIME = {"time": ("time", [0.0], {"units": "hours since 2020-01-01"})}


def mid(values):
    return (values[1:] + values[:-1]) / 2


P, Z, REFERENCE = mid(P_EDGES), mid(Z_EDGES), (A + B * 1e5) / 100


class Model(NamedTuple):
    state: xr.Dataset
    meshes: tuple[xr.Dataset, ...] = ()
    kinds: str = "pressure height"


def probes(dims, arranged=lambda values: values):
    return {"logp": (dims, arranged(np.log(P))), "zed": (dims, arranged(Z))}


def timed(fields, constants=None, attrs=None, dim="time"):
    state = xr.Dataset(fields).expand_dims(dim)
    return state.assign(constants or {}).assign_attrs(attrs or {})


def wrf_restart():
    plane = ("south_north", "west_east")
    mass, w = ("bottom_top", *plane), ("bottom_top_stag", *plane)
    fields = probes(mass, lambda values: values[::-1]) | {
        "XLONG": (plane, LON, {"units": "degree_east"}),
        "XLAT": (plane, LAT, {"units": "degree_north"}),
        "P": (mass, P[::-1] * 0.1, PA),
        "PB": (mass, P[::-1] * 0.9, PA),
        "PH_1": (w, 0 * Z_EDGES),
        "PH_2": (w, 0.1 * 9.81 * Z_EDGES[::-1], {"units": "m2 s-2"}),
        "PHB": (w, 0.9 * 9.81 * Z_EDGES[::-1], {"units": "m2 s-2"}),
        "U_2": (("bottom_top", "south_north", "west_east_stag"), np.ones((4, 2, 4))),
        "TSLB": (("soil_layers_stag", *plane), np.ones((4, 2, 3))),
        "HGT": (plane, GROUND, M),
        "PSFC": (plane, PS, PA),
        "ZNU": ("bottom_top", mid(B)[::-1]),
        "Times": ((), np.bytes_("2020-01-01_00:00:00")),
    }
    return Model(timed(fields, attrs={"TITLE": " OUTPUT FROM WRF V4.4 MODEL"}, dim="Time"))


def cam_levels():
    found = {"P0": ((), 1e5, PA)} | TIME
    for dim, end, each in (("lev", "m", mid), ("ilev", "i", np.array)):
        attrs = {
            "units": "hPa",
            "positive": "down",
            "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
            "formula_terms": f"a: hya{end} b: hyb{end} p0: P0 ps: PS",
        }
        found[dim] = dim, each(REFERENCE), attrs
        found |= {f"hya{end}": (dim, each(A) / 1e5), f"hyb{end}": (dim, each(B))}
    return found


def cam_finite_volume():
    dims = ("lev", "lat", "lon")
    fields = probes(dims) | {
        "PS": (dims[1:], PS, PA),
        "PHIS": (dims[1:], 9.80665 * GROUND, {"units": "m2/s2"}),
        "Z3": (dims, Z, M),
        "US": (("lev", "slat", "lon"), np.ones((4, 1, 3))),
        "VS": (("lev", "lat", "slon"), np.ones((4, 2, 3))),
        "date": ((), 20200101),
        "co2vmr": ((), 4e-4),
        "time_written": ((), np.bytes_("12:00:00")),
    }
    axes = {"lon": ("lon", LON[0], EAST), "lat": ("lat", LAT[:, 0], NORTH)}
    axes |= {"slon": ("slon", LON[0] - 1, EAST), "slat": ("slat", [31.0], NORTH)}
    return Model(timed(fields, cam_levels() | axes | {"gw": ("lat", [1.0, 1])}))


def cam_elements_initial():
    fields = probes(("lev", "ncol_d"), lambda values: values.reshape(4, 6))
    fields["PS"] = "ncol_d", PS.ravel(), PA
    axes = {"lon_d": ("ncol_d", LON.ravel(), EAST), "lat_d": ("ncol_d", LAT.ravel(), NORTH)}
    return Model(timed(fields, cam_levels() | axes), kinds="pressure")


def ufs_history():
    dims = ("pfull", "grid_yt", "grid_xt")
    fields = probes(dims) | {
        "dpres": (dims, np.diff(P_EDGES, axis=0), {"units": "pa"}),
        "delz": (dims, np.diff(Z_EDGES, axis=0), M),
        "pressfc": (dims[1:], PS, {"units": "pa"}),
        "hgtsfc": (dims[1:], GROUND, {"units": "gpm"}),
    }
    axes = {
        name: (name, values, {"units": "mb", "positive": "down", "cartesian_axis": "Z"})
        for name, values in (("pfull", mid(REFERENCE)), ("phalf", REFERENCE))
    }
    axes["grid_xt"] = dims[1:], LON, {"units": "degrees_E", "cartesian_axis": "X"}
    axes["grid_yt"] = dims[1:], LAT, {"units": "degrees_N", "cartesian_axis": "Y"}
    return Model(timed(fields, attrs={"ak": A, "bk": B}).assign_coords(axes | TIME))


def fv3_restart():
    def numbered(state):
        for name in state.data_vars:
            state[name].attrs["units"] = "none"
        axes = {d: (d, np.arange(n) + 1.0, {"axis": d[0].upper()}) for d, n in state.sizes.items()}
        return state.assign_coords(axes | {"Time": ("Time", [1.0], {"units": "time level"})})

    dims = ("zaxis_1", "yaxis_2", "xaxis_1")
    fields = probes(dims) | {
        "delp": (dims, np.diff(P_EDGES, axis=0)),
        "DZ": (dims, np.diff(Z_EDGES, axis=0)),
        "phis": (dims[1:], 9.80665 * GROUND),
        "u": (("zaxis_1", "yaxis_1", "xaxis_1"), np.ones((4, 3, 3))),
        "v": (("zaxis_1", "yaxis_2", "xaxis_2"), np.ones((4, 2, 4))),
    }
    x, y = np.meshgrid(np.arange(87.0, 94), np.arange(29.0, 34))
    grid = xr.Dataset({"x": (("nyp", "nxp"), x), "y": (("nyp", "nxp"), y)})
    levels = numbered(timed({"ak": ("xaxis_1", A), "bk": ("xaxis_1", B)}, dim="Time"))
    return Model(numbered(timed(fields, dim="Time")), (grid, levels))


def merra():
    dims = ("lev", "lat", "lon")
    fields = probes(dims) | {
        "PL": (dims, P, PA | {"standard_name": "mid_level_pressure"}),
        "DELP": (dims, np.diff(P_EDGES, axis=0), PA),
        "H": (dims, Z, M | {"standard_name": "mid_layer_heights"}),
        "PS": (dims[1:], PS, PA | {"standard_name": "surface_pressure"}),
        "PHIS": (dims[1:], 9.80665 * GROUND, {"units": "m+2 s-2"}),
    }
    axes = {"lon": ("lon", LON[0], EAST), "lat": ("lat", LAT[:, 0], NORTH)}
    axes["lev"] = "lev", np.arange(1.0, 5), {"units": "layer", "positive": "down"}
    return Model(timed(fields, axes | TIME))


def icon():
    def numbered(state):
        attrs = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
        sizes = {d: n for d, n in state.sizes.items() if d.startswith("height")}
        return state.assign_coords({d: (d, np.arange(n) + 1.0, attrs) for d, n in sizes.items()})

    fields = probes(("height", "ncells"), lambda values: values.reshape(4, 6)) | {
        "pres": (("height", "ncells"), P.reshape(4, 6), PA | {"standard_name": "air_pressure"}),
        "pres_sfc": ("ncells", PS.ravel(), PA | {"standard_name": "surface_air_pressure"}),
    }
    radian = {"units": "radian", "standard_name": "grid_longitude"}
    grid = {n: ("cell", np.radians(v.ravel()), radian) for n, v in (("clon", LON), ("clat", LAT))}
    grid["clat"] = *grid["clat"][:2], radian | {"standard_name": "grid_latitude"}
    # In its own file, `height` counts the interfaces.
    levels = numbered(xr.Dataset({"z_ifc": (("height", "ncells"), Z_EDGES.reshape(5, 6), M)}))
    return Model(numbered(timed(fields, TIME)), (xr.Dataset(grid), levels))


def mpas_restart():
    def columns(values):
        return values.reshape(len(values), 6)[::-1].T

    dims, rad = ("nCells", "nVertLevels"), {"units": "rad"}
    fields = probes(dims, columns) | {
        "pressure_p": (dims, 0.1 * columns(P), PA),
        "pressure_base": (dims, 0.9 * columns(P), PA),
        "surface_pressure": ("nCells", PS.ravel(), PA),
        "u": (("nEdges", "nVertLevels"), np.ones((2, 4))),
        "w": (("nCells", "nVertLevelsP1"), np.ones((6, 5))),
        "circulation": (("nVertices", "nVertLevels"), np.ones((4, 4))),
        "tslb": (("nCells", "nSoilLevels"), np.ones((6, 4))),
        "xtime": ((), np.bytes_("2020-01-01_00:00:00")),
    }
    sides, corners = (
        np.array([[1, 2], [2, 5]]),
        np.array([[1, 2, 4], [2, 5, 4], [2, 3, 5], [3, 6, 5]]),
    )
    mesh = {
        "zgrid": (("nCells", "nVertLevelsP1"), columns(Z_EDGES), {"units": "m MSL"}),
        "cellsOnEdge": (("nEdges", "TWO"), sides),
        "cellsOnVertex": (("nVertices", "vertexDegree"), corners),
        "rdzw": ("nVertLevels", np.ones(4)),
    }
    for name, values in (("lon", np.radians(LON).ravel()), ("lat", np.radians(LAT).ravel())):
        mesh[f"{name}Cell"] = "nCells", values, rad
        mesh[f"{name}Edge"] = "nEdges", values[sides - 1].mean(axis=1), rad
        mesh[f"{name}Vertex"] = "nVertices", values[corners - 1].mean(axis=1), rad
    return Model(timed(fields, mesh, {"core_name": "atmosphere"}, "Time"))


def ifs_by_cdo():
    attrs = {"standard_name": "hybrid_sigma_pressure", "units": "level", "positive": "down"}
    attrs["formula_terms"] = "ap: hyam b: hybm ps: aps"
    fields = probes(("lev", "lat", "lon")) | {"lnsp": (("lev_2", "lat", "lon"), np.log(PS)[None])}
    axes = {"lon": ("lon", LON[0], EAST), "lat": ("lat", LAT[:, 0], NORTH)}
    axes |= {"lev": ("lev", np.arange(1.0, 5), attrs), "lev_2": ("lev_2", [1.0], attrs)}
    axes |= {"hyai": ("nhyi", A, PA), "hybi": ("nhyi", B)}
    axes |= {"hyam": ("nhym", mid(A), PA), "hybm": ("nhym", mid(B))}
    return Model(timed(fields, axes | TIME), kinds="pressure")


MODELS = [wrf_restart, cam_finite_volume, cam_elements_initial, ufs_history, fv3_restart]
MODELS += [merra, icon, mpas_restart, ifs_by_cdo]
VARYING = ["logp", "zed", "U_2", "TSLB", "US", "VS", "u", "v", "w", "circulation", "tslb"]


def written(model, folder):
    """The files of three members, and the model's mesh files."""
    for member in range(3):
        state = model.state.copy(deep=True)
        for name in set(VARYING) & set(state):
            state[name].values += member - 1
        if "time_written" in state:
            state["time_written"].values[:] = f"12:00:0{member}"
        state.to_netcdf(folder / f"m{member}.nc")
    for index, mesh in enumerate(model.meshes):
        mesh.to_netcdf(folder / f"mesh{index}.nc")
    return {"paths": folder / "m?.nc", "mesh": folder / "mesh*.nc" if model.meshes else None}


@pytest.mark.parametrize("build", MODELS)
def test_a_models_files_are_observed_analysed_and_written_back(build, tmp_path):
    model, nan = build(), np.nan
    files = written(model, tmp_path)
    # A quarter of the way between two columns. 940 hPa and 10 m lie below the lowest level.
    lowest = np.log(P[-1, 0, :2]) @ [0.75, 0.25]
    rows = [("logp", 5e4, nan, nan, np.log(5e4)), ("logp", 94e3, nan, nan, lowest)]
    if "height" in model.kinds:
        rows += [
            ("zed", nan, 1500, nan, 1500),
            ("zed", nan, nan, 400, 750),
            ("zed", nan, nan, 10, 400),
        ]
    names = ("quantity", "pressure", "height", "height_above_ground", "value")
    columns = {n: list(c) for n, c in zip(names, zip(*rows, strict=True), strict=True)}
    columns = {n: c for n, c in columns.items() if n == "quantity" or np.isfinite(c).any()}
    obs = xda.observations(error=1.0, lon=88.5, lat=30.0, **columns)
    obs["pressure"].attrs["units"] = "Pa"
    chosen = xda.open_ensemble(**files, variables=["logp", "zed"]).compute(scheduler="sync")
    assert set(VARYING) & set(chosen) == {"logp", "zed"}
    np.testing.assert_allclose(xda.observe(chosen, obs).mean("member"), obs["value"], rtol=1e-5)

    prior = xda.open_ensemble(**files).compute(scheduler="sync")
    assert "units" not in prior["logp"].attrs  # not even FMS's "none"
    one = obs.isel(obs=[0]).drop_vars(names[2:4], errors="ignore")
    taper = xda.Localization(xda.GaspariCohn("1e9 km"), vertical=xda.GaspariCohn(1e5))
    analysis = xda.analyze(prior, one.assign(value=one["value"] + 1), xda.LETKF(localization=taper))
    after = xr.load_dataset(xda.write_restarts(analysis.posterior, tmp_path / "out")[1])
    for name, before in xr.load_dataset(tmp_path / "m1.nc").variables.items():
        if name in VARYING:
            np.testing.assert_allclose(after.variables[name] - before, 0.5, atol=1e-5, err_msg=name)
        else:
            assert after.variables[name].identical(before), name


def test_chosen_variables_keep_the_counts_of_layers_that_mask_them(tmp_path):
    dims = ("nlat", "nlon")
    fields = {"SST": (dims, np.where(GROUND > 400, 0, 25.0)), "KMT": (dims, 1 * (GROUND <= 400))}
    state = xr.Dataset(fields, {"TLONG": (dims, LON), "TLAT": (dims, LAT)})
    state.expand_dims(member=2).to_netcdf(tmp_path / "pop.nc")
    obs = xda.observations(quantity="SST", value=0.0, error=1.0, lon=91.5, lat=31.5)
    found = xda.observe(xda.open_ensemble(tmp_path / "pop.nc", variables="SST"), obs)
    np.testing.assert_allclose(found, 25)


def test_a_state_without_heights_says_so():
    obs = xda.observations(quantity="zed", value=0.0, error=1.0, lon=88.5, lat=30.0, height=900.0)
    with pytest.raises(xda.XdaError, match="pressure"):
        xda.observe(cam_elements_initial().state, obs)


def test_the_numbers_of_a_geos_restarts_cells_are_not_degrees():
    axes = {"lon": ("lon", [1.0, 2], EAST), "lat": ("lat", np.arange(1.0, 13), NORTH)}
    state = xr.Dataset({"PT": (("lat", "lon"), np.ones((12, 2)))}, axes)
    with pytest.raises(xda.XdaError):
        xda.observe(state, xda.observations(quantity="PT", value=0.0, error=1.0, lon=1.5, lat=2.0))


def test_geos_chems_coefficients_are_pressures_already():
    state = cam_finite_volume().state
    state["hyam"] = "lev", mid(A) / 100, {"units": "hPa"}
    obs = xda.observations(quantity="logp", value=0.0, error=1.0, lon=88.5, lat=30.0, pressure=5e4)
    assert xda.observe(state, obs).item() == pytest.approx(np.log(5e4))


def test_a_file_of_heights_from_another_run_is_refused(tmp_path):
    state, (grid, levels), _ = icon()
    with pytest.raises(StateError, match="'z_ifc' has 3 points"):
        xda.open_ensemble(**written(Model(state, (grid, levels.isel(ncells=[0, 1, 2]))), tmp_path))
