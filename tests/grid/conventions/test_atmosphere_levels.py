"""Whole states of the air, whose variables and observations are placed in several ways."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests.grid.conventions.test_atmosphere import (
    EDGES,
    GROUND,
    PLACE,
    PLANE,
    PS,
    A,
    B,
    hybrid_states,
    mid,
    on_pressure,
    seen,
)
from xda.engine.options import Options
from xda.engine.setup import Setup
from xda.errors import SettingsError, StateError, XdaWarning
from xda.extend import Convention, Formula, Recipe, register_convention, unregister_convention
from xda.grid.horizontal.mesh import attach_mesh
from xda.grid.labels import single_time
from xda.obs.table import Table

HEIGHTS = GROUND + np.array([0.0, 100, 1000, 2000, 4000])[:, None, None]
PRESSURES = PS * np.exp(-(mid(HEIGHTS) - GROUND) / 8000)
SOIL = np.array([0.05, 0.25, 0.7])
NOMINAL = {"lev": ("lev", mid(A + B * 1.01e5) / 100, {"units": "hPa"})}
CORNER = {"lon": 88.0, "lat": 30.0}


def wrf():
    layers, edges = ("bottom_top", *PLANE), ("bottom_top_stag", *PLANE)
    return xr.Dataset(
        {
            "T": (layers, 0 * PRESSURES),
            "W": (edges, 0 * HEIGHTS),
            "T2": (PLANE, 0 * PS),
            "P": (layers, 0 * PRESSURES),
            "PB": (layers, PRESSURES),
            "PH": (edges, 0 * HEIGHTS),
            "PHB": (edges, HEIGHTS * 9.81),
            "PSFC": (PLANE, PS),
            "HGT": (PLANE, GROUND),
        },
        PLACE,
    )


def with_soil(state):
    values = np.where([1, 0], SOIL[:, None, None] + 0 * PS, 1.0)
    return state.assign(
        SMOIS=(("soil_layers_stag", *PLANE), values),
        ZS=("soil_layers_stag", SOIL),
        LANDMASK=(PLANE, [[1.0, 0], [1, 0]]),
    )


def tapers(state, names, cutoff, counted=False, **where):
    """The vertical taper at the first column, from a gain that is t / (1 + t) for these members."""
    spread = xr.DataArray([-1.0, 0, 1], dims="member")
    prior = state.assign(
        {name: (state[name] + spread).assign_attrs(state[name].attrs) for name in names}
    )
    obs = xda.observations(quantity=names[0], value=0.0, error=1.0, **CORNER, **where)
    if counted:
        obs["level"].attrs["counted_from"] = 1
    obs["value"] = xda.observe(prior, obs).mean("member") + 1
    localization = xda.Localization(xda.GaspariCohn("50 km"), vertical=xda.GaspariCohn(cutoff))
    posterior = xda.analyze(prior, obs, xda.LETKF(localization)).posterior
    gain = (posterior[names] - prior[names]).mean("member").isel(lon=0, lat=0)
    return gain / (1 - gain)


def gaspari_cohn(distance, cutoff):
    r = np.maximum(2 * abs(distance) / cutoff, 1e-12)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r < 1, near, np.where(r < 2, far, 0))


@pytest.mark.parametrize(
    ("names", "where", "above_ground"),
    [
        (["T"], {"level": 2.0}, 550),
        # That interface lies at the mean pressure of the layers beside it.
        (["W", "T"], {"level": 3.0}, -8000 * np.log(PRESSURES[1:3, 0, 0].mean() / PS[0, 0])),
        (["T"], {"height": 1300.0}, 1000),
        (["T2", "T"], {"height_above_ground": 2.0}, 2),
        (["T2", "T"], {"elevation": 280.0}, 0),
    ],
)
def test_a_row_is_localised_by_whichever_position_it_has(names, where, above_ground):
    blank = dict.fromkeys(("pressure", "height", "level", "elevation"), np.nan)
    found = tapers(wrf(), names, 0.3, counted=True, **blank | where)["T"]
    distance = (mid(HEIGHTS)[:, 0, 0] - GROUND[0, 0] - above_ground) / 8000
    np.testing.assert_allclose(found, gaspari_cohn(distance, 0.3), atol=1e-9)


def test_a_position_that_cannot_be_related_draws_a_warning():
    with pytest.warns(XdaWarning, match="cannot be placed"):
        tapers(wrf(), ["T2", "T"], 0.3, pressure=np.nan, scale_height=0.1)


def test_soil_has_its_depths_and_only_the_land():
    state = with_soil(wrf())
    np.testing.assert_allclose(seen(state, "SMOIS", depth=[0.02, 0.5]), [0.05, 0.5])
    assert np.isnan(seen(state, "SMOIS", lon=90.0, depth=0.5))
    mpas = state[["SMOIS", "ZS", "LANDMASK"]].rename(
        soil_layers_stag="nSoilLevels", ZS="zs", LANDMASK="landmask"
    )
    assert seen(mpas, "SMOIS", depth=0.5) == pytest.approx(0.5)


def test_soil_and_air_meet_at_the_ground():
    above = mid(HEIGHTS)[:, 0, 0] - GROUND[0, 0]
    found = tapers(with_soil(wrf()), ["SMOIS", "T"], "1 km", depth=0.25)
    np.testing.assert_allclose(found["T"], gaspari_cohn(above, 1000), atol=1e-9)
    found = tapers(with_soil(wrf()), ["T", "SMOIS"], "1 km", height=600.0)
    np.testing.assert_allclose(found["SMOIS"], gaspari_cohn(300 + SOIL, 1000), atol=1e-9)


def icon():
    title = {"long_name": "generalized_height"}
    layers, edges = ("height", *PLANE), ("height_2", *PLANE)
    return xr.Dataset(
        {
            "temp": (layers, 0 * PRESSURES),
            "pres": (layers, PRESSURES[::-1], {"units": "Pa"}),
            "w": (edges, 0 * HEIGHTS),
            "z_ifc": (edges, HEIGHTS[::-1]),
            "t_2m": (("height_3", *PLANE), 0 * PS[None]),
        },
        PLACE
        | {
            "height": ("height", np.arange(1.0, 5), title),
            "height_2": ("height_2", np.arange(1.0, 6), title),
            "height_3": ("height_3", [2.0], {"standard_name": "height", "units": "m"}),
        },
    )


def test_levels_that_the_taper_does_not_measure_are_localised_horizontally():
    between = PRESSURES[1:3, 0, 0].mean()
    with pytest.warns(XdaWarning, match="levels of t_2m, so those are localised horizontally"):
        found = tapers(icon(), ["temp", "w", "t_2m"], 0.1, pressure=between)
    np.testing.assert_allclose(found["w"][[0, 2]], [0, 1], atol=1e-9)
    np.testing.assert_allclose(found["t_2m"], 1)
    with pytest.raises(SettingsError, match="plain number"):
        tapers(icon(), ["temp", "t_2m"], "1 km", pressure=between)


def test_the_lowest_interface_is_the_ground_of_a_field_at_two_metres():
    found = tapers(icon(), ["temp", "t_2m"], "1 km", height=600.0)
    np.testing.assert_allclose(found["t_2m"], gaspari_cohn(298.0, 1000))


def test_cam_interfaces_lie_between_the_heights_of_layers():
    state = hybrid_states()["CAM"].assign(
        hyai=("ilev", A / 1e5),
        hybi=("ilev", B),
        Z3=(("lev", *PLANE), mid(HEIGHTS)[::-1]),
        flux=(("ilev", *PLANE), np.arange(5.0)[:, None, None] + 0 * PS),
    )
    assert seen(state, "flux", **CORNER, height=1325.0) == pytest.approx(2)


def test_cam_physics_columns_take_the_pressure_of_the_dynamics():
    columns = hybrid_states()["CAM"].stack(ncol=PLANE).reset_index("ncol")
    dynamics = columns.drop_vars("t").rename(ncol="ncol_d", lon="lon_d", lat="lat_d")
    state = dynamics.merge(columns[["t"]].isel(ncol=[2, 0, 3, 1]))
    assert seen(state, pressure=5e4) == pytest.approx(np.log(5e4))


def nominal_states():
    ps, delp = (PLANE, PS), (("lev", *PLANE), np.diff(EDGES, axis=0))
    cam = hybrid_states()["CAM"]
    return {
        "attributes": on_pressure("lev", NOMINAL, {"ak": A, "bk": B}, ps=ps, delp=delp),
        "reversed": on_pressure("lev", NOMINAL, {"ak": A, "bk": B}, PS=ps).isel(lev=[3, 2, 1, 0]),
        "variables": on_pressure("lev", NOMINAL, AK=("edge", A), BK=("edge", B), PS=ps),
        "field": on_pressure("lev", NOMINAL, pl=(("lev", *PLANE), mid(EDGES))),
        "CAM in other cases": cam.rename(hyam="HYAM", hybm="HYBM", P0="p0", PS="ps"),
        "FV3 in capitals": hybrid_states()["GFDL"].rename(pk="PK", bk="BK"),
        "UFS, cut": hybrid_states()["UFS"].isel(pfull=[1, 2, 3]),
    }


@pytest.mark.parametrize("form", nominal_states())
def test_true_pressures_come_before_nominal_ones(form):
    assert seen(nominal_states()[form], pressure=5e4) == pytest.approx(np.log(5e4))


def test_nominal_pressures_of_no_family_draw_a_warning_and_round_ones_do_not():
    state = nominal_states()["attributes"].isel(lev=[1, 2, 3])
    with pytest.warns(XdaWarning, match="nominal"):
        seen(state, pressure=5e4)
    seen(state.assign_coords(lev=state.lev.copy(data=[300.0, 500, 850])), pressure=5e4)


def test_ufs_heights_need_the_layers_down_to_the_ground():
    layers = ("pfull", *PLANE)
    state = hybrid_states()["UFS"].assign(
        t=(layers, mid(HEIGHTS)[::-1]),
        delz=(layers, np.diff(HEIGHTS[::-1], axis=0)),
        hgtsfc=(PLANE, GROUND),
    )
    assert seen(state.isel(pfull=[1, 2, 3]), height=1500.0) == pytest.approx(1500)
    with pytest.raises(StateError, match="down to the ground"):
        seen(state.isel(pfull=[0, 1, 2]), height=1500.0)


@pytest.mark.parametrize(
    "times",
    [
        {"Times": ("Time", [b"2020-01-31_18:00:00", b"2020-02-01_06:00:00"])},
        {"xtime": ("Time", ["2020-01-31_18:00:00   ", "2020-02-01_06:00:00   "])},
        {"Time": ("Time", [20200131.75, 20200201.25], {"units": "day as %Y%m%d.%f"})},
    ],
)
def test_times_as_the_models_write_them(times):
    state = xr.Dataset({"t": (("Time", *PLANE), [0 * PS, 0 * PS + 12])} | times, PLACE)
    assert seen(state, time=np.datetime64("2020-02-01T03")) == pytest.approx(9)
    assert single_time(state.isel(Time=[1])) == np.datetime64("2020-02-01T06")


def test_points_that_pass_through_are_not_counted_as_updated():
    state = wrf()[["T2"]].assign(MAPFAC_M=(PLANE, 1.1 + 0 * PS)).expand_dims(member=3)
    state["T2"] = state["T2"] + xr.DataArray([-1.0, 0, 1], dims="member")
    obs = xda.observations(quantity="T2", value=1.0, error=1.0, **CORNER)
    counts = xda.analyze(state, obs, xda.LETKF(xda.GaspariCohn("2000 km"))).counts
    assert counts["updated"].to_series().to_dict() == {"T2": 4, "MAPFAC_M": 0}


def test_a_mesh_gives_the_terms_of_any_recipe():
    formula = Formula("depth", "share floor", "floor", lambda t: (t["share"] * t["floor"], 0.0))
    recipe = Recipe("sheet", formula, {"share": "share", "floor": "bed"})
    register_convention(Convention("Mine", levels=lambda _, dim: [recipe] * (dim == "sheet")))
    try:
        state = xr.Dataset({"t": (("sheet", *PLANE), [0 * PS, 0 * PS + 4])})
        mesh = xr.Dataset({"share": ("sheet", [0.25, 0.75]), "bed": (PLANE, 0 * PS + 40)}, PLACE)
        assert seen(attach_mesh(state, mesh), depth=20.0) == pytest.approx(2)
    finally:
        unregister_convention("Mine")


def test_a_plan_is_not_reused_for_other_model_levels():
    obs = xda.observations(quantity="T", value=0.0, error=1.0, level=[2.0, 2, 3], **CORNER)
    obs["level"].attrs["counted_from"] = 1
    table = Table.of(obs)
    setup = Setup(wrf(), table.columns, Options())
    first, same, other = (setup.plan(table.take(np.array([row]))) for row in range(3))
    assert first is same
    assert first is not other


def test_plankton_named_pl_is_no_pressure():
    depth = ("lev", [0.0, 10], {"units": "m", "positive": "down"})
    plankton = ("lev", [1.0, 2], {"units": "mmol m-3"})
    state = xr.Dataset({"T": ("lev", [20.0, 10]), "PL": plankton}, {"lev": depth})
    assert xda.observe(state, xda.observations(quantity="T", value=0, error=1, depth=5.0)) == 15


def test_a_long_name_can_say_that_levels_are_above_the_ground():
    levels = ("z", [0.0, 1000], {"units": "m", "long_name": "height above ground", "axis": "Z"})
    ground = ((), 200.0, {"units": "m", "standard_name": "surface_altitude"})
    state = xr.Dataset({"T": ("z", [20.0, 10]), "orog": ground}, {"z": levels})
    state["z"].attrs["positive"] = "up"
    obs = xda.observations(quantity="T", value=0, error=1, height_above_ground=500.0)
    assert xda.observe(state, obs) == 15
