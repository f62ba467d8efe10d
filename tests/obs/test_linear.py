import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.builders import ensemble, scattered
from xda.engine.options import Options
from xda.engine.setup import Setup
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector
from xda.obs.linear import tangent_matrix
from xda.obs.table import Table


def linearized(state, obs, **options):
    table = Table.of(obs)
    setup = Setup(state, table.columns, Options(**options))
    vector, arrays = StateVector(setup.layout, setup.fields), Arrays(setup.layout, state)
    return tangent_matrix(setup.plan(table), arrays, table, vector), vector, arrays


def ocean():
    state = ensemble(depth=[0, 10, 30], members=1, units="K").isel(member=0)
    state["sst"][:, 2:5, 3:6] = np.nan
    state["sst"][2, 5:] = np.nan
    state["salt"] = (3 + state.sst.copy(data=np.cos(state.sst.values))).transpose("lon", ...)
    return state


def check(state, obs, step, tolerance, **options):
    """The tangent against differences of `observe`, and its transpose against the tangent."""
    h, vector, arrays = linearized(state, obs, **options)
    rng = np.random.default_rng(0)
    x, dx, dy = vector.pack(arrays), rng.normal(size=vector.size), rng.normal(size=h.shape[0])
    up, down = (
        xda.observe(arrays.replace(vector.unpack(x + s * dx)).dataset, obs, **options).values
        for s in (step, -step)
    )
    assert np.isfinite(up).sum() > len(up) / 3
    assert_allclose(h @ dx, np.nan_to_num((up - down) / (2 * step)), atol=tolerance, rtol=0)
    assert_allclose(dy @ np.nan_to_num((up - down) / (2 * step)), (h.T @ dy) @ dx, atol=1e-5)
    assert not h[:, ~vector.valid(arrays)].count_nonzero()


def test_the_vector_is_in_the_order_of_the_dataset():
    state = ocean()
    _, vector, arrays = linearized(state, scattered(depth=5.0))
    flat = np.concatenate([state.sst.values.ravel(), state.salt.values.ravel()])
    assert_array_equal(vector.pack(arrays)[0], flat)
    assert_array_equal(vector.valid(arrays), np.isfinite(flat))
    assert_array_equal(flat[vector.positions(vector.fields[1])], arrays["salt"][0])
    xr.testing.assert_identical(arrays.replace(vector.unpack(flat)).dataset, state)


def test_interpolation_around_land_in_other_units():
    check(ocean(), scattered(80, depth=np.linspace(0, 35, 80), units="degF"), 1.0, 1e-12)


def test_interpolation_in_time():
    state = xr.concat([ocean(), 2 * ocean()], "time").assign_coords(time=[0.0, 1.0])
    check(state, scattered(40, depth=4.0, time=np.linspace(0, 1, 40)), 1.0, 1e-12)


def test_levels_that_differ_by_column():
    state = ocean().rename(depth="k").drop_vars("k")
    z = xr.DataArray([1.0, 10, 30], dims="k") * (1.5 + np.sin(state.lon) * np.cos(state.lat) / 2)
    attrs = {"standard_name": "depth", "units": "m", "positive": "down"}
    state = state.assign_coords(z=(z.dims, z.values, attrs))
    check(state, scattered(60, depth=np.linspace(0, 40, 60)), 1.0, 1e-12)


@pytest.mark.parametrize(
    "operator",
    [
        xda.PointOperator(lambda s, obs: np.sin(s.sst) * s.salt**2, ["sst", "salt"]),
        xda.PointOperator(lambda s, obs: (s.salt**2).sum("depth"), ["salt"], profiles=True),
        lambda s, obs: (s.sst * s.salt).mean(["depth", "lat", "lon"]) * obs.error,
    ],
)
def test_nonlinear_operators(operator):
    check(ocean(), scattered(30, quantity="y", depth=4.0), 1e-5, 1e-7, operators={"y": operator})


def test_values_computed_elsewhere_are_refused():
    hx = xr.DataArray(np.zeros(30), dims="obs")
    with pytest.raises(xda.XdaError, match="no tangent"):
        linearized(ocean(), scattered(quantity="y"), operators={"y": hx})


def moving_levels(kind):
    """Temperatures and a staggered wind on levels that follow an analysed pressure."""
    rng, sigma = np.random.default_rng(2), np.array([0.95, 0.8, 0.6, 0.3])
    ps = xr.Variable(("lat", "lon"), 1e5 + 2e3 * rng.normal(size=(3, 5)), {"units": "Pa"})
    coords = {"lat": [0.0, 1, 2], "lon": 72.0 * np.arange(5), "lon_u": 72.0 * np.arange(5) + 36}
    state = xr.Dataset(
        {
            "t": (("lev", "lat", "lon"), 1e3 * rng.normal(size=(4, 3, 5))),
            "u": (("lev", "lat", "lon_u"), 1e3 * rng.normal(size=(4, 3, 5))),
        },
        coords,
    )
    if kind == "field":
        p = xr.Variable("lev", sigma) * ps
        return state.assign(p=(p.dims, p.values, {"standard_name": "air_pressure", "units": "Pa"}))
    terms = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    return state.assign(ps=ps).assign_coords(lev=("lev", sigma, terms))


@pytest.mark.parametrize("kind", ["formula", "field"])
def test_levels_move_with_what_is_analysed(kind):
    rng = np.random.default_rng(3)
    obs = xda.observations(
        quantity=["t", "u", "square", "layer"] * 10,
        value=0.0,
        error=1.0,
        lon=rng.uniform(0, 360, 40),
        lat=rng.uniform(0, 2, 40),
        pressure=rng.uniform(3.5e4, 9e4, 40),
    )
    operators = {
        "square": xda.PointOperator(lambda s, obs: s.u**2 / 1e3, ["u"]),
        "layer": xda.LayerAverage("t", top="400 hPa", bottom="700 hPa"),
    }
    state = moving_levels(kind)
    check(state, obs, 1e-3, 1e-5, operators=operators)
    h, vector, _ = linearized(state, obs, operators=operators)
    assert (abs(h[:, vector.slices["ps" if "ps" in state else "p"]]).sum(axis=1) > 1e-5).all()
    members = xr.concat([state * 0.9999, state * 1.0001], "member").assign_coords(state.coords)
    for name in state:
        members[name].attrs = state[name].attrs
    assert abs(linearized(members, obs, operators=operators)[0] - h).max() < 1e-6


@pytest.mark.parametrize("digits", [2, 3])
def test_an_operator_that_rounds_keeps_its_slope(digits):
    state = xr.Dataset({"u": ("x", [288.0, 288.005, 290.1234])}, {"x": [0.0, 1, 2]})
    obs = xda.observations(quantity="y", value=0.0, error=1.0, x=[0, 1, 2])
    operators = {"y": xda.PointOperator(lambda s, obs: s.u.round(digits), ["u"])}
    assert_allclose(linearized(state, obs, operators=operators)[0].toarray(), np.eye(3), atol=0.004)
