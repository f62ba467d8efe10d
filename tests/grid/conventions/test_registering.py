"""A family that a user adds, with names that no rule of xda's knows."""

import dask
import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import SettingsError
from xda.grid.conventions import conventions, register_convention, unregister_convention
from xda.grid.conventions.base import Convention, MeshTables, StaggeredDimension
from xda.grid.conventions.formulas import Formula, Recipe
from xda.grid.horizontal.mesh import attach_mesh

DEPTH = Formula(
    "depth", "share floor", "floor eta", lambda t: (t["share"] * (t["floor"] + t["eta"]), 0.0)
)


def levels(state, dim):
    if dim == "sheet" and "share" in state:
        yield Recipe(dim, DEPTH, {"share": "share", "floor": "bed", "eta": "rise"})


LAGOON = Convention(
    "Lagoon",
    names={"longitude": "east", "latitude": "north", "land_mask": "dry", "geometry": "bed|share"},
    staggered=[StaggeredDimension("(col|row)_wall", r"\1", 0.5)],
    meshes=[MeshTables("knot", "knots_of_tile")],
    floor_counts={"wet_steps": 0},
    floor_dims={"step": 0},
    levels=levels,
    angle=["turn"],
)


@pytest.fixture
def lagoon():
    register_convention(LAGOON)
    yield
    unregister_convention("Lagoon")


def own_state():
    rng, cells = np.random.default_rng(0), ("row", "col")
    east, north = np.meshgrid([4.0, 5, 6, 7], [60.0, 61, 62])
    dry = np.zeros((3, 4))
    dry[0, 0] = 1
    return xr.Dataset(
        {
            "salt": (("member", "sheet", *cells), rng.normal(size=(6, 3, 3, 4))),
            "rise": (("member", *cells), rng.normal(size=(6, 3, 4))),
            "flow": (("member", "row", "col_wall"), rng.normal(size=(6, 3, 3))),
            "bed": (cells, rng.uniform(50, 100, (3, 4))),
            "share": ("sheet", [0.1, 0.5, 0.9]),
            "dry": (cells, dry),
            "east": (cells, east),
            "north": (cells, north),
        }
    )


def in_cf_terms(state):
    """The same state, with all that the convention implies spelt out."""
    sigma = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: sheet eta: rise depth: bed",
    }
    walls = ("row", "col_wall")
    state = state.assign_coords(
        sheet=("sheet", -state.share.values, sigma),
        lon_u=(walls, state.east.values[:, 1:] - 0.5),
        lat_u=(walls, state.north.values[:, 1:]),
    )
    return state.drop_vars("share").rename(east="lon", north="lat", dry="landmask")


def observations(quantity, lon, lat, **columns):
    return xda.observations(quantity=quantity, value=1.0, error=0.5, lon=lon, lat=lat, **columns)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_registered_family_is_analysed_as_its_cf_twin_is(lagoon, lazy):
    state = own_state()
    obs = observations(["salt", "salt", "flow"], [4, 5.3, 6], [60, 61.4, 61], depth=[20, 30, 0])
    taper = xda.Localization(xda.GaspariCohn("300 km"), vertical=xda.GaspariCohn("60 m"))
    expected = xda.analyze(in_cf_terms(state), obs, xda.LETKF(taper))
    found = xda.analyze(state.chunk(row=2) if lazy else state, obs, xda.LETKF(taper))
    assert dask.is_dask_collection(found.posterior) == lazy
    unregister_convention("Lagoon")  # tasks run where nothing is registered, as on a worker
    assert found.observations.status.values.tolist() == [xda.Status.LAND_OR_MISSING_STATE, 0, 0]
    for name in ("salt", "rise", "flow"):
        np.testing.assert_allclose(found.posterior[name], expected.posterior[name], atol=1e-12)
        assert abs(found.posterior[name] - state[name]).max() > 0.01


def test_a_family_holds_only_while_it_is_registered():
    state = own_state()
    obs = observations("salt", 5, 61, depth=30)
    with pytest.raises(xda.XdaError):
        xda.observe(state, obs)
    register_convention(LAGOON)
    try:
        found = xda.observe(state.chunk(col=2), obs)
    finally:
        unregister_convention("Lagoon")
    column = state.isel(row=1, col=1)
    depths = ((column.bed + column.rise) * column.share).transpose("member", "sheet")
    expected = [np.interp(30, z, salt) for z, salt in zip(depths, column.salt, strict=True)]
    np.testing.assert_allclose(found.values.ravel(), expected)
    with pytest.raises(xda.XdaError):
        xda.observe(state, obs)


def test_a_mesh_file_gives_what_the_family_names(lagoon):
    state = own_state().assign(other=("row", np.ones(3)))
    attached = attach_mesh(
        state[["salt"]], state[["east", "north", "dry", "bed", "share", "other"]]
    )
    assert set(attached.variables) == {"salt", "east", "north", "dry", "bed", "share"}


def test_connectivity_and_the_sea_floor_come_from_the_family(lagoon):
    state = xr.Dataset(
        {
            "salt": (("step", "knot"), [[1.0, 2, 3, 4], [0, 0, 0, 8]]),
            "east": ("knot", [0.0, 1, 0, 1]),
            "north": ("knot", [0.0, 0, 1, 1]),
            "knots_of_tile": (("tile", "corner"), [[1, 2, 3]]),  # half of the square
            "wet_steps": ("knot", [1, 1, 1, 2]),
        }
    )
    obs = observations("salt", [0.25, 0.75, 0.25], [0.25, 0.75, 0.25], step=[0, 0, 1])
    np.testing.assert_allclose(xda.observe(state, obs).values.ravel(), [1.75, np.nan, np.nan])


def test_vectors_turn_by_the_familys_angle(lagoon):
    state = own_state()[["east", "north"]]
    ones = xr.ones_like(state.east)
    state = state.assign(a=ones, b=0 * ones, turn=ones)
    operators = {"y": xda.RotatedVector("a", "b", "northward")}
    found = xda.observe(state, observations("y", 5, 61), operators=operators)
    np.testing.assert_allclose(found, np.sin(1.0))


def test_a_family_replaces_its_namesake_until_it_is_unregistered():
    before = conventions()
    register_convention(Convention("ROMS", angle=["first"]))
    register_convention(own := Convention("ROMS"))
    try:
        assert [each for each in conventions() if each.name == "ROMS"] == [own]
        assert conventions()[0] is own
    finally:
        unregister_convention("ROMS")
    assert conventions() == before


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Convention("M", names={"seamask": "wet"}), "sea_mask"),
        (lambda: Convention("M", names={"longitude": "lon("}), "regular expression"),
        (lambda: Convention("M", names={"longitude": ["a", "b"]}), "regular expression"),
        (lambda: Convention("M", angle="turn"), "angle must be a list"),
        (lambda: Convention("M", staggered=[("a", "b", 0.5)]), "list of StaggeredDimension"),
        (lambda: Convention("M", floor_dims=["k"]), "mapping"),
        (lambda: Convention("M", levels=DEPTH), "function"),
        (lambda: StaggeredDimension("a", "b", 1), "offset"),
        (lambda: Formula("sigma", "", "", print), "kind"),
        (lambda: register_convention("ROMS"), "takes a Convention"),
    ],
)
def test_a_wrong_rule_is_refused_when_it_is_written(make, message):
    with pytest.raises(SettingsError, match=message):
        make()
