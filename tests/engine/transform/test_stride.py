"""The coarse analysis, against dense node weights that NumPy interpolates."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import reference
from tests.builders import ensemble, letkf, ring, scattered, single, statuses
from tests.methods.conformance import LinearProblem, assert_lazy_and_independent_of_chunks
from xda.engine.transform import stride
from xda.errors import SettingsError
from xda.experiments.families.stride import InterpolatedIncrements

TAPER = xda.GaspariCohn("4000 km")


def hats(size, stride, periodic):
    """The nodes of an axis, and each one's share (nodes, size) of each column."""
    nodes = sorted({*range(0, size, stride), *([] if periodic else [size - 1])})
    period = size if periodic else None
    rows = np.eye(len(nodes))
    return nodes, np.array([np.interp(np.arange(size), nodes, row, period=period) for row in rows])


def dense_weights(prior, obs, stride, periodic, taper=None):
    """Each column's matrix (J, I, N, N), which takes prior members to posterior ones."""
    hx = xda.observe(prior, obs).transpose("member", "obs").values
    used = np.isfinite(hx).all(axis=0)
    dims = prior.sst.dims[-2:]
    lon, lat = (p.transpose(*dims).values for p in xr.broadcast(prior.lon, prior.lat))
    (rows, down), (columns, along) = (
        hats(len(lon), stride, False),
        hats(len(lon.T), stride, periodic),
    )

    def solve(j, i):
        apart = reference.kilometres(lon[j, i], lat[j, i], obs.lon.values, obs.lat.values)
        weight = reference.gaspari_cohn(apart, 4000) * (1 if taper is None else taper)
        given = obs.value.values[used], obs.error.values[used], weight[used]
        return reference.update(np.eye(len(hx)), hx[:, used], *given)

    at_nodes = np.array([[solve(j, i) for i in columns] for j in rows])
    return np.einsum("aj,bi,abmn->jimn", down, along, at_nodes)


def dense(prior, *arguments):
    return np.einsum("jimn,n...ji->m...ji", dense_weights(prior, *arguments), prior.sst.values)


def analysed(prior, obs, method, **options):
    return xda.analyze(prior, obs, method, **options).posterior.sst.values


def sheared(periodic):
    y, x = np.mgrid[:8, :14]
    lon = 150 + x * (360 / 14 if periodic else 6.0) + 2 * y
    lat = -35 + 10 * y + 3 * np.sin(2 * np.pi * x / 14)
    values = np.random.default_rng(0).normal(size=(6, *x.shape))
    coords = {"lon": (("y", "x"), (lon + 180) % 360 - 180), "lat": (("y", "x"), lat)}
    return xr.Dataset({"sst": (("member", "y", "x"), values)}, coords)


@pytest.mark.parametrize(
    ("lon", "periodic", "stride"),
    [
        (np.arange(-180, 180, 360 / 14), True, 3),
        (np.arange(0, 360, 30.0)[::-1], True, 5),
        (np.arange(0, 360, 30.0), True, 40),
        ((np.arange(130, 240, 10.0) + 180) % 360 - 180, False, 3),
    ],
)
def test_weights_are_linear_between_nodes_with_land_among_them(lon, periodic, stride):
    prior, obs = ensemble(lon=lon), scattered(80)
    prior.sst[:, 3:5, 3] = prior.sst[:, 0, :2] = np.nan
    expected = dense(prior, obs, stride, periodic)
    for state in (prior, prior.chunk(lon=4, lat=5)):
        assert_allclose(analysed(state, obs, letkf(stride=stride)), expected, atol=1e-10)


@pytest.mark.parametrize("periodic", [True, False])
def test_curvilinear_grids(periodic):
    prior, obs = sheared(periodic), scattered(150, lat=(-30, 30))
    found = analysed(prior.chunk(x=5), obs, letkf(stride=3))
    assert_allclose(found, dense(prior, obs, 3, periodic), atol=1e-10)


def test_columns_around_a_node_without_a_position_are_solved_themselves():
    prior, obs = sheared(True), scattered(80, lat=(-30, 30))
    prior.lon.values[3, 3] = prior.lat.values[3, 3] = np.nan
    full, coarse = (analysed(prior, obs, letkf(stride=k)) for k in (1, 3))
    assert_allclose(coarse[:, 1:6, 1:6], full[:, 1:6, 1:6], atol=1e-12)
    assert_array_equal(coarse[:, 3, 3], prior.sst[:, 3, 3])
    assert np.abs(coarse - full)[:, 1, 7].max() > 1e-3


def test_nothing_is_interpolated_across_a_jump_in_an_axis():
    prior = ensemble(lon=[-175.0, -165, -155, -145, -135, 135, 145, 155, 165, 175])
    obs = scattered(40, lon=(135, 225))
    full, coarse = (analysed(prior, obs, letkf(stride=k)) for k in (1, 3))
    assert_allclose(coarse[..., 4:6], full[..., 4:6], atol=1e-12)
    assert np.abs(coarse - full)[..., 1].max() > 1e-3


def test_rotated_grid_closes_along_its_own_longitude():
    prior, obs = ensemble(), scattered(60)
    pole = {"grid_north_pole_longitude": 180.0, "grid_north_pole_latitude": 90.0}
    rotated = prior.rename(lon="rlon", lat="rlat")
    rotated["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    assert_allclose(analysed(rotated, obs, letkf(stride=5)), dense(prior, obs, 5, True), atol=1e-9)


def test_vertical_and_variable_localisation():
    prior = ensemble(depth=[0, 10, 30])
    prior["other"] = prior.sst * 2
    obs = scattered(60, depth=np.linspace(0, 30, 60))
    where = xda.Localization(TAPER, vertical=xda.GaspariCohn("25 m"), variables={"sst": ["sst"]})
    posterior = xda.analyze(prior, obs, xda.LETKF(where, stride=3)).posterior
    assert_array_equal(posterior.other, prior.other)
    for k, depth in enumerate(prior.depth.values):
        expected = dense(prior, obs, 3, True, reference.gaspari_cohn(obs.depth.values - depth, 25))
        assert_allclose(posterior.sst[:, k], expected[:, k], atol=1e-10)


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EnKF, xda.DEnKF])
def test_exact_at_the_nodes_and_untouched_beyond_their_reach(kind):
    prior, obs = ring(14), single("u", value=[2.0, 1.0], x=[0.4, 7.5])
    method = kind(xda.GaspariCohn(1.4), xda.RTPS(0.5), stride=3)
    analysis = xda.analyze(prior, obs, method)
    full = xda.analyze(prior, obs, replace(method, stride=1)).posterior.u
    assert_allclose(analysis.posterior.u[:, 0], full[:, 0], atol=1e-13)
    changed = (analysis.posterior.u != prior.u).any("member")
    assert np.flatnonzero(changed).tolist() == [0, 1, 2, 13]
    assert statuses(analysis) == ["USED", "OUT_OF_REACH"]
    after = xda.observe(analysis.posterior, obs).mean("member")
    assert_allclose(analysis.observations.posterior_mean, after)


def test_given_hx_gets_the_weights_of_the_columns_around_it():
    prior = ensemble()
    obs = single(value=[1.0, -1, 2], lon=[30.0, 330, 60], lat=[0.0, 20, -40])
    expected = xda.analyze(prior, obs, letkf("9000 km", stride=3)).observations
    found = xda.analyze(prior, obs, letkf("9000 km", stride=3), hx=xda.observe(prior, obs))
    for column in ("posterior_mean", "posterior_spread"):
        assert_allclose(found.observations[column], expected[column], atol=1e-10)


def test_a_block_with_too_many_nodes_is_taken_in_runs(monkeypatch):
    monkeypatch.setattr(stride, "_most_nodes", lambda reach: 6)
    prior, obs = ensemble(), scattered(40)
    assert_allclose(analysed(prior, obs, letkf(stride=3)), dense(prior, obs, 3, True), atol=1e-10)


def test_lazy_and_independent_of_chunks():
    where = xda.Localization(TAPER, vertical=xda.GaspariCohn("15 m"), max_observations=3)
    assert_lazy_and_independent_of_chunks(xda.LETKF(where, xda.RTPS(0.5), stride=2))


def test_the_comparison_method_interpolates_increments():
    prior, obs = ring(14), single("u", value=[2.0, 1.0], x=[0.4, 7.5])
    taper, (nodes, shares) = xda.GaspariCohn(6), hats(14, 3, True)
    full = xda.analyze(prior, obs, xda.LETKF(taper)).posterior.u - prior.u
    found = xda.analyze(prior, obs, InterpolatedIncrements(taper, stride=3)).posterior.u - prior.u
    assert_allclose(found, full.values[:, nodes] @ shares, atol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: letkf(stride=0),
        lambda: letkf(stride=2.5),
        lambda: xda.LETKF(stride=2),
        lambda: xda.DEnKF(TAPER, localize="covariance", stride=2),
    ],
)
def test_refused_settings(build):
    with pytest.raises(SettingsError, match="stride"):
        build()


def test_meshes_and_levels_that_differ_between_columns_are_refused():
    mesh = ensemble().stack(cell=("lat", "lon")).reset_index("cell")
    with pytest.raises(SettingsError, match="unstructured"):
        xda.analyze(mesh, scattered(), letkf(stride=2))
    prior = ensemble(depth=[0, 10]).rename(depth="k")
    levels = prior.k + 0 * prior.lat + prior.lon / 100
    prior = prior.drop_vars("k").assign_coords(depth=(levels.dims, levels.values, {"units": "m"}))
    method = xda.LETKF(xda.Localization(TAPER, vertical=xda.GaspariCohn("15 m")), stride=2)
    with pytest.raises(SettingsError, match="differ between columns"):
        xda.analyze(prior, scattered(depth=5.0), method)


def test_returned_weights_are_the_interpolated_ones():
    prior, obs = ensemble(), scattered(40)
    analysis = xda.analyze(prior, obs, letkf(stride=3, weights=True))
    again = xda.apply_weights(analysis.weights, prior)
    assert_allclose(again.sst, dense(prior, obs, 3, True), atol=1e-10)


def test_nothing_is_interpolated_across_a_tear_in_a_curvilinear_grid():
    prior = sheared(False)
    prior.lon.values[:, 8:] += 120
    obs = scattered(150, lat=(-30, 30))
    full, coarse = (analysed(prior, obs, letkf(stride=k)) for k in (1, 3))
    assert_allclose(coarse[..., 6:10], full[..., 6:10], atol=1e-12)
    assert np.abs(coarse - full)[..., 1].max() > 1e-3


def test_cycling_equals_one_analysis_after_another():
    problem, method = LinearProblem(), xda.LETKF(xda.GaspariCohn(2.5), stride=2)
    state = problem.initial
    for time in problem.times[1:]:
        now = problem.obs.isel(obs=problem.obs.time.values == time).drop_vars("time")
        state = xda.analyze(problem.model.forecast(state, time - 1, time), now, method).posterior
    assert_allclose(problem.run(method)["ensemble"].u, state.u, atol=1e-12)
