"""Each ocean, ice and land family, on a few cells whose right values can be worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.obs.test_linear import check
from xda.grid.conventions import is_constant, recognised
from xda.grid.horizontal.mesh import attach_mesh
from xda.grid.layout import Layout
from xda.grid.masks import find_mask

LAT, LON = np.mgrid[40:43, 0:4].astype(float)
WET = np.array([[0, 1, 1, 1], [0, 1, 1, 1], [0, 1, 1, 0]])
WET_3D = np.stack([WET, WET * (LON > 1)])
METRES = {"units": "m", "positive": "down"}


def read(state, quantity, lon=1.0, lat=41.0, **place):
    obs = xda.observations(quantity=quantity, value=0.0, error=1.0, lon=lon, lat=lat, **place)
    return xda.observe(state, obs).values


def mask_of(state, name):
    variable = state.variables[name]
    return find_mask(state, name, None).set_dims(variable.sizes).transpose(*variable.dims).values


def column(*values):
    return np.multiply.outer(values, np.ones(LON.shape))


def families(state):
    return [each.name for each in recognised(state)]


@pytest.mark.parametrize(
    ("name", "attrs", "sea"),
    [
        ("mask_rho", {"standard_name": "land_binary_mask"}, 1),
        ("m", {"standard_name": "land_binary_mask", "option_1": "water"}, 1),
        ("m", {"standard_name": "land_binary_mask"}, 0),
        ("tmask", {"comment": "0 = land, 1 = ocean"}, 1),
        ("mask", {"comment": "land=1, ocean=0"}, 0),
        ("mask", {"comment": "land/sea: 1=land, 0=sea"}, 0),
        ("mask", {"comment": "0 if land"}, 1),
    ],
)
def test_what_one_means_in_a_mask(name, attrs, sea):
    state = xr.Dataset({"sst": (("j", "i"), LON), name: (("j", "i"), 1 * (sea == WET), attrs)})
    assert_array_equal(mask_of(state, "sst"), WET)


def nemo(**mesh):
    cells, flat = ("y", "x"), column(20.0, 10.0)
    state = xr.Dataset(
        {"tos": (cells, 25.0 * WET)}
        | {n: ((f"depth{p}", *cells), flat) for n, p in (("toce", "t"), ("uo", "u"), ("wo", "w"))},
        {"nav_lon": (cells, LON), "nav_lat": (cells, LAT)}
        | {f"depth{p}": (f"depth{p}", [5.0, 20], METRES) for p in "tuw"},
    )
    mesh = {name: (("z", *cells)[-values.ndim :], values) for name, values in mesh.items()}
    return attach_mesh(state, xr.Dataset(mesh | {"glamt": (cells, LON), "gphit": (cells, LAT)}))


@pytest.mark.parametrize("mesh", [{"tmask": WET_3D}, {"bottom_level": WET_3D.sum(axis=0)}])
def test_nemo_derives_every_mask_from_that_of_the_centres(mesh):
    state = nemo(**mesh)
    assert_allclose(read(state, "tos", lon=0.5), 25)
    assert_array_equal(mask_of(state, "wo"), WET_3D)
    assert_array_equal(mask_of(state, "uo")[..., :-1], WET_3D[..., :-1] * WET_3D[..., 1:])


def test_nemo_prefers_true_depths_to_nominal_ones():
    assert_allclose(read(nemo(), "toce", depth=8), 18)
    state = nemo(gdept_0=column(4.0, 12), e3t_0=column(8.0, 8), e3uw_0=column(4.0, 12))
    assert_allclose(read(state, ["toce", "uo"], depth=8), [15, 15])
    assert_allclose(read(state.assign(e3t=state.e3t_0 * 1.25), "toce", depth=8), 17)
    assert_allclose(read(state, "toce", deptht=8), 18)
    assert is_constant(state, "gdept_0")
    assert not is_constant(state, "e3t")


def test_the_seas_levels_do_not_mask_the_airs():
    state = nemo(tmask=WET_3D).assign(q=(("plev", "y", "x"), column(1.0, 1)))
    state = state.assign_coords(plev=("plev", [850.0, 500], {"units": "hPa"}))
    assert find_mask(state, "q", None) is None


def mom6():
    cells = ("Layer", "lath", "lonh")
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    return xr.Dataset(
        {
            "h": (cells, column(10.0, 30, 20) * (1 + LON), {"units": "m"}),
            "Temp": (cells, column(20.0, 10, 4)),
            "u": (("Layer", "lath", "lonq"), column(3.0, 2, 1)),
            "Kd": (("Interface", "lath", "lonh"), column(0.0, 1, 2, 3)),
        },
        {
            "lonh": ("lonh", LON[0], east),
            "lonq": ("lonq", LON[0] + 0.5, east),
            "lath": ("lath", LAT[:, 0], north),
            "Layer": ("Layer", [1.0, 3, 5], METRES),
        },
    )


def test_mom6_sums_its_thicknesses():
    state = mom6()
    assert families(state) == ["MOM"]
    assert not is_constant(state, "h")
    # At 1° E the layers are 20, 60 and 40 m thick, and at 1.5° E 25, 75 and 50 m.
    found = read(state, ["Temp", "Kd", "u"], lon=[1, 1, 1.5], depth=[30, 50, 37.5])
    assert_allclose(found, [15, 1.5, 2.5])
    assert_allclose(read(state.chunk(Layer=1), "Temp", depth=30), 15)


def test_a_face_is_wet_between_wet_cells():
    state = mom6().assign(wet=(("lath", "lonh"), WET))
    assert_array_equal(mask_of(state, "u")[0, :, :-1], WET[:, :-1] * WET[:, 1:])
    elsewhere = state.assign_coords(lonq=state.lonq.copy(data=LON[0] + 100))
    assert find_mask(elsewhere, "u", None) is None


def fvcom():
    sigma = np.array([[-0.25] * 4, [-0.75] * 4])
    return xr.Dataset(
        {
            "temp": (("siglay", "node"), [[20.0] * 4, [10.0] * 4]),
            "u": (("siglay", "nele"), [[2.0, 2], [1, 1]]),
            "h": ("node", [30.0, 40, 47, 50]),
            "zeta": ("node", [1.0, 1, 1, 1]),
            "nv": (("nele", "three"), [[1, 2, 3], [2, 3, 4]]),
        },
        {
            "siglay": (("siglay", "node"), sigma),
            "lon": ("node", [0.0, 3, 0, 3]),
            "lat": ("node", [40.0, 40, 42, 42]),
        },
    )


def test_fvcom_has_depths_at_nodes_and_centres():
    found = read(fvcom(), ["temp", "u"], lon=[0, 0.1], lat=[40, 40.1], depth=[15.5, 20])
    assert_allclose(found, [15, 1.5])


def mpas():
    cells = ("nCells", "nVertLevels")
    return xr.Dataset(
        {
            "layerThickness": (cells, [[10.0, 30], [30, 50], [20, 20], [20, 0]]),
            "temperature": (cells, [[20.0, 10]] * 4),
            "normalVelocity": (("nEdges", "nVertLevels"), [[2.0, 1]] * 3),
            "maxLevelCell": ("nCells", [2, 2, 2, 1]),
            "cellsOnEdge": (("nEdges", "TWO"), [[1, 2], [3, 0], [2, 4]]),
        },
        {
            "lonCell": ("nCells", np.radians([0, 3, 0, 3])),
            "latCell": ("nCells", np.radians([40, 40, 42, 42])),
            "lonEdge": ("nEdges", np.radians([1.5, 0, 3])),
            "latEdge": ("nEdges", np.radians([40, 42, 41])),
        },
    )


def test_mpas_has_depths_and_a_floor_at_cells_and_edges():
    state = mpas()
    found = read(state, ["temperature", "normalVelocity"], lon=[0, 1.5], lat=40, depth=[15, 25])
    assert_allclose(found, [15, 1.5])
    assert_array_equal(mask_of(state, "normalVelocity"), [[1, 1], [1, 1], [1, 0]])
    state["cellsOnVertex"] = ("nVertices", "vertexDegree"), [[1, 2, 3], [0, 4, 2]]
    state["vorticity"] = ("nVertices", "nVertLevels"), np.ones((2, 2))
    assert_array_equal(mask_of(state, "vorticity"), [[1, 1], [1, 0]])


@pytest.mark.parametrize(
    ("make", "quantities", "depths"),
    [
        (mom6, ["Temp", "u", "Kd"], (22, 48)),
        (fvcom, ["temp", "u"], (14, 22)),
        (mpas, ["temperature", "normalVelocity"], (16, 24)),
    ],
)
def test_the_tangent_follows_moving_layers(make, quantities, depths):
    rng, count = np.random.default_rng(101), 6 * len(quantities)
    obs = xda.observations(
        quantity=quantities * 6,
        value=0.0,
        error=1.0,
        lon=rng.uniform(1, 2, count),
        lat=rng.uniform(40.6, 41.2, count),
        depth=rng.uniform(*depths, count),
    )
    check(make(), obs, 1e-4, 1e-6)


@pytest.mark.parametrize(("name", "scale"), [("layer_thickness", 1.0), ("thknss", 9806.0)])
def test_hycom_has_thicknesses_in_metres_or_pascals(name, scale):
    cells = ("Layer", "Y", "X")
    state = xr.Dataset(
        {name: (cells, column(10.0, 0, 30) * scale), "temp": (cells, column(20.0, 16, 10))},
        {"Layer": [1, 2, 3], "Longitude": (cells[1:], LON), "Latitude": (cells[1:], LAT)},
        {"source": "HYCOM archive file"},
    )
    assert_allclose(read(state, "temp", depth=[7.5, 17.5]), [18, 13])


@pytest.mark.parametrize(("name", "share"), [("maskC", 1), ("hFacC", 0.3)])
def test_mitgcm_masks_the_surface_and_the_faces(name, share):
    state = xr.Dataset(
        {
            name: (("Z", "YC", "XC"), WET_3D * share),
            "Eta": (("YC", "XC"), LON),
            "U": (("Z", "YC", "XG"), column(1.0, 1)),
        },
        {"XC": LON[0], "XG": LON[0] - 0.5, "YC": LAT[:, 0], "Z": [-5.0, -15]},
    )
    assert_array_equal(mask_of(state, "Eta"), WET)
    assert_array_equal(mask_of(state, "U")[..., 1:], WET_3D[..., :-1] * WET_3D[..., 1:])


CORNERS = WET[:-1, :-1] * WET[1:, :-1] * WET[:-1, 1:] * WET[1:, 1:]


def test_pop_counts_its_wet_layers_and_has_both_velocities_at_the_corners():
    cells = ("nlat", "nlon")
    state = xr.Dataset(
        {
            "KMT": (cells, WET_3D.sum(axis=0) * 1.0),
            "TEMP": (("z_t", *cells), column(20.0, 10) * WET_3D),
            "SSH": (cells, 7.0 * WET),
            "VVEL": (("z_t", *cells), column(1.0, 1) * (LON + 0.5)),
        },
        {"z_t": ("z_t", [500.0, 1500], {"units": "centimeters", "positive": "down"})}
        | {"TLONG": (cells, LON), "TLAT": (cells, LAT)}
        | {"ULONG": (cells, LON + 0.5), "ULAT": (cells, LAT + 0.5)},
    )
    found = read(state, ["TEMP", "SSH", "VVEL"], lon=[2, 0.5, 2], lat=40.5, depth=[10, 0, 5])
    assert_allclose(found, [15, 7, 2])
    assert_array_equal(mask_of(state, "VVEL")[0, :-1, :-1], CORNERS)
    assert is_constant(state, "KMT")


def test_cice_masks_every_category():
    cells = ("nj", "ni")
    state = xr.Dataset(
        {
            "tmask": (cells, WET * 1.0, {"comment": "0 = land, 1 = ocean"}),
            "aicen": (("nc", *cells), column(0.2, 0.5)),
            "vvel": (cells, LON),
        },
        {"TLON": (cells, LON), "TLAT": (cells, LAT)},
    )
    assert families(state) == ["CICE"]
    assert_array_equal(mask_of(state, "aicen"), [WET, WET])
    assert_array_equal(mask_of(state, "vvel")[:-1, :-1], CORNERS)


def test_land_points_in_one_row_are_a_list():
    cells, lon, lat = ("y", "x"), LON.reshape(1, -1), LAT.reshape(1, -1)
    field = np.multiply.outer([0.9, 1.1], lon + lat)
    state = xr.Dataset(
        {"smc": (("member", *cells), field)}, {"longitude": (cells, lon), "latitude": (cells, lat)}
    )
    assert_allclose(read(state, "smc", lon=[1, 1.5], lat=41.5).mean(axis=0), [42.5, 43], atol=0.01)
    obs = xda.observations(quantity="smc", value=45.0, error=1.0, lon=1, lat=41)
    method = xda.LETKF(xda.Localization(xda.GaspariCohn("20 km")))
    moved = (xda.analyze(state, obs, method).posterior.smc != state.smc).any("member")
    assert_array_equal(moved, (lon == 1) & (lat == 41))


def test_clm_says_when_columns_share_a_position():
    state = xr.Dataset(
        {
            "T_SOISNO": (("column", "levgrnd"), [[280.0, 284]] * LON.size),
            "cols1d_lon": ("column", LON.ravel()),
            "cols1d_lat": ("column", LAT.ravel()),
        },
        {"levgrnd": ("levgrnd", [0.1, 0.5], {"units": "m"})},
    )
    assert_allclose(read(state, "T_SOISNO", depth=0.2), 281)
    with pytest.warns(xda.XdaWarning, match="24 points along 'column' lie at only 12"):
        read(xr.concat([state, state], "column"), "T_SOISNO", depth=0.2)


def test_a_generic_name_is_constant_only_in_its_own_family():
    state = xr.Dataset({"h": (("eta_rho", "xi_rho"), LON)})
    assert is_constant(state, "h")
    assert not is_constant(state.rename(eta_rho="y", xi_rho="x"), "h")


def test_mom6_in_kilograms_and_with_vanished_land():
    state = mom6()
    state["h"] = (state.h.where(WET == 1, 1e-10) * 1035).assign_attrs(units="kg m-2")
    state["Temp"] = state.Temp * WET
    assert_allclose(read(state, "Temp", lon=0.6, depth=[0, 30]), [20, 15])
    assert_array_equal(mask_of(state, "u")[0, :, :-1], WET[:, :-1] * WET[:, 1:])


THICK = np.array([5.0, 10, 10, 15, 22.5, 25])
MIDDLE = THICK.cumsum() - THICK / 2


def layered(dim, coordinate, attrs=METRES, swell=1.1):
    """`Temp` is the true depth."""
    cells = (dim, "lath", "lonh")
    return mom6()[["lath", "lonh"]].assign(
        {
            dim: (dim, coordinate, attrs),
            "h": (cells, column(*THICK) * swell, {"units": "m"}),
            "Temp": (cells, column(*MIDDLE) * swell),
        }
    )


CUTS = [slice(1, None), slice(None, None, 2), [0, 1, 2, 4, 5]]


@pytest.mark.parametrize("chosen", [slice(None), slice(4), slice(None, None, -1)])
def test_layers_are_summed_in_either_order_down_to_any_depth(chosen):
    assert_allclose(read(layered("zl", MIDDLE).isel(zl=chosen), "Temp", depth=25), 25)


@pytest.mark.parametrize("chosen", CUTS)
def test_layers_with_gaps_are_not_summed(chosen):
    with pytest.warns(xda.XdaWarning, match="Layers are missing along 'zl'"):
        assert_allclose(read(layered("zl", MIDDLE).isel(zl=chosen), "Temp", depth=25), 27.5)
    fixed = layered("z_l", MIDDLE, swell=1).isel(z_l=chosen)
    assert_allclose(read(fixed, "Temp", depth=25), 25)
    density = {"units": "kg m-3", "positive": "down"}
    isopycnal = layered("Layer", np.arange(1030.5, 1036), density)
    isopycnal["Interface"] = "Interface", np.arange(1030.0, 1037), density
    for state in (isopycnal, layered("Layer", np.arange(6) + 1, {})):
        with pytest.raises(xda.XdaError, match="every layer of 'h' from the surface down"):
            read(state.isel(Layer=chosen), "Temp", depth=25)


def test_a_first_layer_that_is_thinner_than_its_depth_implies_is_not_the_top():
    state = layered("zl", MIDDLE).isel(zl=[1, 3]).assign_coords(zl=("zl", [20.0, 50], METRES))
    with pytest.warns(xda.XdaWarning, match="Layers are missing"):
        assert_allclose(read(state, "Temp", depth=20), 11)


def test_a_selection_that_only_the_file_betrays(tmp_path):
    layered("Layer", MIDDLE).drop_vars("Layer").to_netcdf(tmp_path / "restart.nc")
    state = xr.load_dataset(tmp_path / "restart.nc")
    assert_allclose(read(state, "Temp", depth=25), 25)
    with pytest.warns(xda.XdaWarning, match="only 3 of its file's layers"):
        read(state.isel(Layer=[0, 2, 4]), "Temp", depth=25)


@pytest.mark.parametrize("chosen", [*CUTS, slice(None, None, -1)])
@pytest.mark.parametrize("before", [True, False])
def test_a_mesh_follows_a_selection_of_levels(chosen, before):
    cells = ("z", "y", "x")
    mesh = xr.Dataset(
        {
            "gdept_1d": ("z", MIDDLE),
            "gdept_0": (cells, column(*MIDDLE) * 1.1),
            "bottom_level": (cells[1:], 5 * WET),
            "glamt": (cells[1:], LON),
            "gphit": (cells[1:], LAT),
        }
    )
    state = xr.Dataset(
        {"toce": (("deptht", "y", "x"), column(*MIDDLE[:5], 0) * 1.1)},
        {"deptht": ("deptht", MIDDLE, METRES)},
    )
    if before:
        state = attach_mesh(state.isel(deptht=chosen), mesh)
    else:
        state = attach_mesh(state, mesh).isel(deptht=chosen)
    assert_allclose(read(state, "toce", depth=[25, 60]), [25, np.nan])


def test_mpas_under_an_ice_shelf():
    state = mpas().assign(minLevelCell=("nCells", [2, 1, 1, 1]))
    state["temperature"][0, 0] = 0
    assert_allclose(read(state, "temperature", lon=0, lat=40, depth=2), 10)
    assert_array_equal(mask_of(state, "normalVelocity")[0], [0, 1])
    state["landIceDraft"] = "nCells", [-100.0, 0, 0, 0]
    assert_allclose(read(state, "temperature", lon=0, lat=40, depth=[50, 110]), [np.nan, 10])


def test_mitgcm_places_its_partial_cells():
    share = np.array([[1, 1, 1, 0], [0.4, 1, 1, 0.5], [0, 0.5, 1, 1]])[:, None] * np.ones(LON.shape)
    state = xr.Dataset(
        {
            "hFacC": (("Z", "YC", "XC"), share),
            "hFacW": (("Z", "YC", "XG"), np.minimum(share, np.roll(share, 1, axis=2))),
            "drF": ("Z", [10.0, 10, 10]),
            "T": (("Z", "YC", "XC"), column(20.0, 10, 0)),
            "U": (("Z", "YC", "XG"), column(20.0, 10, 0)),
        },
        {"XC": LON[0], "XG": LON[0] - 0.5, "YC": LAT[:, 0]}
        | {"Z": ("Z", [-5.0, -15, -25], {"units": "m", "positive": "up"})},
    )
    state = state.assign_coords(
        XC=state.XC.assign_attrs(units="degrees_east"),
        XG=state.XG.assign_attrs(units="degrees_east"),
        YC=state.YC.assign_attrs(units="degrees_north"),
    )
    # The second cell's water is at 10-14 m in the west, and under the ice at 15-20 m in the east.
    found = read(state, ["T", "U", "T"], lon=[0, 0.5, 3], depth=[8.5, 8.5, 21.25])
    assert_allclose(found, [15, 15, 5])
    assert_allclose(read(state, "T", lon=0, Z=-10), 15)


@pytest.mark.parametrize(
    "bottom", [{"HT": 1400.0 + 0 * LON}, {"DZBC": 400.0 + 0 * LON}, {"DZT": column(1000.0, 400)}]
)
def test_pop_places_its_partial_cells(bottom):
    cells, centimetres = ("z_t", "nlat", "nlon"), {"units": "centimeters", "positive": "down"}
    state = xr.Dataset(
        {"TEMP": (cells, column(20.0, 10)), "KMT": (cells[1:], 2 * WET)}
        | {name: (cells[-values.ndim :], values) for name, values in bottom.items()},
        {"z_t": ("z_t", [500.0, 1500], centimetres), "dz": ("z_t", [1e3, 1e3], centimetres)}
        | {"TLONG": (cells[1:], LON), "TLAT": (cells[1:], LAT)},
    )
    assert_allclose(read(state, "TEMP", depth=8.5), 15)


def croco(**attrs):
    cells = ("eta_rho", "xi_rho")
    return xr.Dataset(
        {
            "temp": (("s_rho", *cells), column(5.0, 10, 20)),
            "zeta": (cells, 0 * LON),
            "h": (cells, 0 * LON + 90),
        },
        {"lon_rho": (cells, LON), "lat_rho": (cells, LAT), "s_rho": [-5 / 6, -0.5, -1 / 6]},
        {"hc": 10.0, "Cs_r": np.array([-0.7, -0.2, -0.02])} | attrs,
    )


def test_croco_has_its_stretching_in_attributes():
    new, old = croco(VertCoordType="NEW"), croco(sc_r=croco().s_rho.values)
    assert_allclose(read(new, "temp", depth=90 * (5 + 18) / 100), 10)
    assert_allclose(read(new.isel(s_rho=[2, 1]), "temp", depth=90 * (5 + 18) / 100), 10)
    assert_allclose(read(old, "temp", depth=5 + 80 * 0.2), 10)
    with pytest.raises(xda.XdaError, match="needs Vtransform"):
        read(croco(), "temp", depth=20)


def test_flats_are_masked_while_any_member_has_them_dry():
    state = croco()[["zeta"]].expand_dims(member=2).copy(deep=True)
    state["zeta"] += np.reshape([0.1, 0.2], (2, 1, 1)) + 3 * (1 - WET)
    state["wetdry_mask_rho"] = state.zeta.copy(data=[WET * 1.0, np.ones(WET.shape)])
    assert_allclose(read(state, "zeta", lon=0.5).ravel(), [0.1, 0.2])
    assert Layout(state, ["lon", "lat"]).floating == ["zeta"]

    def tide(now, start, end):
        return now.assign(wetdry_mask_rho=0 * now.wetdry_mask_rho + (WET if end == 2 else 1))

    obs = xda.observations(quantity="zeta", value=3.1, error=0.1, lon=0, lat=41, time=[1.0, 2])
    run = xda.cycle(state, xda.FunctionModel(tide), obs, xda.ETKF(), times=[0.0, 1, 2])
    assert_array_equal(run.observations.status == 0, [True, False])


def test_clm_is_valid_on_land():
    state = xr.Dataset(
        {"H2OSOI": (("levsoi", "lat", "lon"), column(0.3, 0.3) * WET)},
        {"lon": LON[0], "lat": LAT[:, 0], "levsoi": ("levsoi", [0.01, 0.1], {"units": "m"})},
    )
    state["landmask"] = ("lat", "lon"), WET
    assert_allclose(read(state, "H2OSOI", lon=[0, 0.5], depth=0.05), [np.nan, 0.3])


def test_the_sea_does_not_mask_the_air():
    state = xr.Dataset({"t2m": (("j", "i"), LON), "wet": (("j", "i"), WET)})
    assert find_mask(state, "t2m", None) is None
