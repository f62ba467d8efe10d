"""Levels that differ between columns are correlated by their true heights."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.covariance.models.test_models import resolved
from xda.grid.layout import Layout
from xda.grid.vector import StateVector

PLANE = ["x", "y"]


def slope(members=None):
    """Six levels over a floor that falls from 40 m to 400 m."""
    x, y, sigma = np.arange(12.0), np.arange(5.0), (np.arange(6) + 0.5) / 6
    depth = sigma[:, None, None] * (40 + 30 * x + 7 * y[:, None])
    dims = ("level", "y", "x")
    coords = {"x": x, "y": y, "depth": (dims, depth, {"units": "m", "positive": "down"})}
    state = xr.Dataset({"t": (dims, 0 * depth)}, coords)
    if members:
        values = np.random.default_rng(0).normal(size=(members, *depth.shape))
        state["t"] = ("member", *dims), values
    return state


def gaps(state):
    """Horizontal and vertical distances between all points."""
    z, y, x = (a.values.ravel() for a in xr.broadcast(state.depth, state.y, state.x))
    return np.hypot(x[:, None] - x, y[:, None] - y), np.abs(z[:, None] - z)


def assert_adjoint(root):
    rng = np.random.default_rng(1)
    v, x = rng.normal(size=(root.size, 2)), rng.normal(size=(root.state_size, 2))
    assert_allclose(root.apply(v).T @ x, v.T @ root.adjoint(x), rtol=1e-10)


@pytest.mark.parametrize("height", [0.01, 30, 1000])
@pytest.mark.parametrize("order", [1, -1])
def test_the_formula_holds_on_a_slope(height, order):
    state = slope().isel(level=slice(None, None, order))
    root = resolved(xda.SpatialCovariance(1.0, 3, f"{height} m"), state, PLANE)
    b, (d, dz) = root.dense(), gaps(state)
    assert_allclose(b.diagonal(), 1, atol=1e-12)
    assert_allclose(b, np.exp(-((d / 3) ** 2) - dz / height), atol=0.03)
    assert root.size < 80 * root.state_size
    assert_adjoint(root)


def test_without_a_length_each_column_is_exact():
    b, (d, dz) = resolved(xda.SpatialCovariance(1.0, None, "30 m"), slope(), PLANE), gaps(slope())
    assert_allclose(b.dense(), (d == 0) * np.exp(-dz / 30), atol=1e-12)


def test_basins_that_join_higher_up_are_correlated_only_through_those_levels():
    state = slope()
    state["t"][3:, :, 5] = np.nan
    root = resolved(xda.SpatialCovariance(1.0, 3, "30 m"), state, PLANE)
    b, (d, dz), wet = root.dense(), gaps(state), state.t.notnull().values.ravel()
    assert_allclose(b.diagonal(), wet, atol=1e-12)
    columns = (d == 0) & wet & wet[:, None]
    assert_allclose(b[columns], np.exp(-dz / 30)[columns], atol=0.05)
    across = (5, 2, 4), (4, 2, 6)
    assert np.exp(-((d / 3) ** 2) - dz / 30).reshape(2 * state.t.shape)[sum(across, ())] > 0.3
    assert b.reshape(2 * state.t.shape)[sum(across, ())] < 0.1
    assert_adjoint(root)


def test_further_rows_are_independent():
    state = slope().isel(y=slice(2))
    covariance = xda.SpatialCovariance(1.0, 3, "30 m")
    both = resolved(covariance, state.expand_dims(species=2), PLANE).dense()
    assert_allclose(
        both, np.kron(np.eye(2), resolved(covariance, state, PLANE).dense()), atol=1e-12
    )


def test_a_vertical_length_may_grow_with_depth():
    depth = np.arange(0.0, 401, 5)
    profile = xr.DataArray(20 + depth / 2, {"depth": depth}, attrs={"units": "m"})
    state = slope()
    b = resolved(xda.SpatialCovariance(1.0, 3, profile), state, PLANE).dense()
    lengths = 2 * np.log(20 + state.depth.values.ravel() / 2)
    expected = np.exp(-((gaps(state)[0] / 3) ** 2) - np.abs(lengths[:, None] - lengths))
    assert_allclose(b, expected, atol=0.03)


def test_an_ensemble_is_tapered_by_true_height():
    state = slope(members=3)
    state["ssh"] = state.t.isel(level=3, drop=True) ** 2
    tapers = xda.Localization(xda.GaspariCohn(6), xda.GaspariCohn("80 m"))
    root = resolved(xda.EnsembleCovariance(state, tapers), state, PLANE)
    values = np.hstack([state[name].values.reshape(3, -1) for name in ("t", "ssh")])
    places = np.concatenate([np.arange(360), np.arange(60)])  # ssh lies at the top level
    d, dz = (gap[np.ix_(places, places)] for gap in gaps(state))
    taper = root.dense() / np.cov(values.T)
    assert_allclose(taper.diagonal(), 1)
    assert_allclose(taper, tapers.horizontal(d) * tapers.vertical(dz), atol=0.015)
    assert_adjoint(root)


def test_the_taper_serves_a_trajectory_with_the_same_control():
    state, tapers = slope(members=3), xda.Localization(vertical=xda.GaspariCohn("80 m"))
    times = xr.DataArray([1.0, 2.0], {"time": xr.date_range("2020-01-01", periods=2)})
    layouts = [Layout(each, PLANE) for each in (state, state * times)]
    end, whole = (StateVector(layout, [layout.field("t")]) for layout in layouts)
    localizer = xda.EnsembleCovariance(state, tapers).localizer(end)
    roots = [
        own({"t": v.layout.array(v.layout.template, "t").copy()}, np.ones(v.size, bool))
        for own, v in ((localizer, end), (localizer.along(whole), whole))
    ]
    control = np.random.default_rng(0).normal(size=roots[0].size)
    assert_allclose(roots[1].apply(control), np.kron(roots[0].apply(control), [1, 2]))
    assert_adjoint(roots[1])


@pytest.mark.parametrize("method", [xda.Var3D, xda.OI])
def test_an_increment_stays_at_the_observations_depth(method):
    state = slope()
    obs = xda.observations(quantity="t", value=1.0, error=0.5, x=5, y=2, depth=153)
    covariance = xda.SpatialCovariance(1.0, 3, "30 m")
    found = xda.analyze(state, obs, method(covariance)).posterior.t
    distance = np.hypot(state.x - 5, state.y - 2)
    expected = 0.8 * np.exp(-np.abs(state.depth - 153) / 30 - (distance / 3) ** 2)
    assert_allclose(found, expected, atol=0.03)


@pytest.mark.parametrize("static", [False, True])
def test_a_run_follows_levels_that_move(static):
    state = slope().reset_coords("depth")
    tapers = xda.Localization(xda.GaspariCohn(6), xda.GaspariCohn("80 m"))
    covariance = xda.SpatialCovariance(1.0, 3, "30 m")
    method = xda.Var3D(xda.EnsembleCovariance(slope(members=5), tapers) if static else covariance)

    def sink(state, start, end):
        return state.assign(depth=state.depth.copy(data=1.3 * state.depth.values))

    obs = xda.observations(quantity="t", value=1.0, error=0.5, x=5, y=2, depth=153, time=[1.0, 2])
    run = xda.cycle(state, xda.FunctionModel(sink), obs, method, times=[0.0, 1.0, 2.0])
    for index in range(2):
        state = xda.analyze(sink(state, 0, 0), obs.isel(obs=[index]), method).posterior
    assert_allclose(run["ensemble"].t.squeeze(), state.t, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        xda.KF(1.0, xda.SpatialCovariance(1.0, 3, "30 m")),
        xda.UKF(rank=4, model_error=xda.SpatialCovariance(1.0, 3, "30 m")),
        xda.EnVar(localization=xda.Localization(xda.GaspariCohn(6), xda.GaspariCohn("80 m"))),
    ],
)
def test_a_run_resumes_alike_on_levels_that_move(method, tmp_path):
    state = slope(None if isinstance(method, xda.KF) else 5).reset_coords("depth").isel(y=[2, 3])
    model = xda.FunctionModel(lambda x, *_: x.assign(depth=x.depth.copy(data=1.3 * x.depth.values)))
    obs = xda.observations(quantity="t", value=1.0, error=0.5, x=5, y=2, depth=153, time=[1.0, 2])
    whole = xda.cycle(state, model, obs, method, times=[0.0, 1.0, 2.0])
    for times in ([0.0, 1.0], [0.0, 1.0, 2.0]):
        resumed = xda.cycle(state, model, obs, method, times=times, store=tmp_path / "run.zarr")
    assert_allclose(resumed["ensemble"].t, whole["ensemble"].t, atol=1e-9)


def test_a_run_does_not_resume_with_a_profile_at_other_depths(tmp_path):
    obs = xda.observations(quantity="t", value=1.0, error=0.5, x=5, y=2, depth=153, time=1.0)
    still = xda.FunctionModel(lambda x, *_: x)

    def run(deepest):
        profile = xr.DataArray([20.0, 60], {"depth": [0.0, deepest]}, attrs={"units": "m"})
        method = xda.OI(xda.SpatialCovariance(1.0, 3, profile))
        xda.cycle(slope(), still, obs, method, times=[0.0, 1.0], store=tmp_path / "run.zarr")

    run(50)
    run(50)
    with pytest.raises(xda.XdaError, match="vertical_length"):
        run(2000)


def test_noise_coheres_by_true_height_for_any_chunks():
    state, noise = slope(), xda.RandomField(1.0, 3, "30 m")
    values = xda.perturb(state, noise, members=2000, seed=0).t.values.reshape(2000, -1)
    d, dz = gaps(state)
    error = np.cov(values.T) - np.exp(-((d / 3) ** 2) - dz / 30)
    assert np.abs(error).max() < 5.5 * np.sqrt(2 / 2000)
    assert error.std() < 1.2 / np.sqrt(2000)
    whole, lazy = (xda.perturb(s, noise, members=2, seed=0).t for s in (state, state.chunk(x=7)))
    assert_array_equal(whole, lazy)


def test_fit_tells_the_slope_from_the_horizontal_length():
    samples = xda.perturb(slope(), xda.RandomField(1.0, 3, "30 m"), members=300, seed=0)
    fitted = xda.SpatialCovariance.fit(samples)
    assert fitted.length["t"] == pytest.approx(3, rel=0.1)
    assert float(fitted.vertical_length["t"].removesuffix(" m")) == pytest.approx(30, rel=0.1)
