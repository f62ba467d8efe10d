"""The LETKF and the ETKF against independent mathematics."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import reference
from tests.builders import ensemble, letkf, ring, scattered, single, statuses

TAPERS = {
    "gaspari-cohn": (xda.GaspariCohn, reference.gaspari_cohn),
    "boxcar": (xda.Boxcar, lambda r, cutoff: 1.0 * (r <= cutoff)),
    "autoregressive": (
        lambda cutoff: xda.Autoregressive("8e5 m", cutoff),
        lambda r, cutoff: (1 + r / 800 + (r / 800) ** 2 / 3) * np.exp(-r / 800) * (r <= cutoff),
    ),
}


@given(
    seed=st.integers(0, 2**16),
    members=st.integers(2, 24),
    count=st.integers(1, 80),
    cutoff=st.floats(2500, 25000),
    taper=st.sampled_from(sorted(TAPERS)),
    chunk=st.sampled_from([None, 5]),
)
def test_letkf_equals_the_naive_one(seed, members, count, cutoff, taper, chunk):
    prior = ensemble(depth=[0, 50], members=members, seed=seed)
    obs = scattered(count, seed + 1, depth=10.0)
    build, weight = TAPERS[taper]
    method = xda.LETKF(localization=build(f"{cutoff!r} km"))
    analysis = xda.analyze(prior.chunk(lon=chunk) if chunk else prior, obs, method).compute()

    def h(field):
        return reference.bilinear(0.8 * field[:, 0] + 0.2 * field[:, 1], obs.lon, obs.lat)

    expected = reference.letkf(prior.sst, h(prior.sst), obs, lambda r: weight(r, cutoff))
    assert_allclose(analysis.posterior.sst, expected, atol=1e-10, rtol=0)
    for stage, hx in (("prior", h(prior.sst)), ("posterior", h(prior.sst.copy(data=expected)))):
        assert_allclose(analysis.observations[f"{stage}_mean"], hx.mean(0), atol=1e-10)
        assert_allclose(analysis.observations[f"{stage}_spread"], hx.std(0, ddof=1), atol=1e-10)


@given(seed=st.integers(0, 2**16), cutoff=st.floats(1, 30))
def test_periodic_axis_equals_the_naive_one(seed, cutoff):
    prior, rng = ring(60, seed=seed), np.random.default_rng(seed)
    x = rng.uniform(-60, 120, 25)
    obs = xda.observations(quantity="u", value=rng.normal(size=25), error=0.7, x=x)
    hx = np.array([np.interp(x, prior.x, member, period=60) for member in prior.u.values])
    posterior = xda.analyze(prior.chunk(x=17), obs, letkf(cutoff)).posterior.u.values
    for i in range(60):
        taper = reference.gaspari_cohn(np.minimum((x - i) % 60, (i - x) % 60), cutoff)
        expected = reference.update(prior.u.values[:, i], hx, obs.value.values, 0.7, taper)
        assert_allclose(posterior[:, i], expected, atol=1e-10)


def test_cartesian_plane_with_units_and_one_periodic_axis():
    x, y = np.arange(8) * 1000.0, np.arange(5) * 2.0
    values = np.random.default_rng(0).normal(size=(5, 8, 5))
    prior = xr.DataArray(
        values,
        {"x": ("x", x, {"units": "m", "modulo": 8000}), "y": ("y", y, {"units": "km"})},
        ("member", "x", "y"),
        "h",
    )
    posterior = xda.analyze(prior, single("h", x=0.0, y=0.0), letkf("5 km")).posterior
    for i, j in np.ndindex(8, 5):
        taper = reference.gaspari_cohn(np.hypot(min(i, 8 - i), y[j]), 5)
        expected = reference.update(values[:, i, j], values[:, :1, 0], 2.0, 0.5, taper)
        assert_allclose(posterior[:, i, j], expected, atol=1e-12)


@pytest.mark.parametrize("chunks", [None, {"lon": 2, "lat": 2}])
@pytest.mark.parametrize("count", [5, 400])
def test_etkf_equals_the_kalman_filter(chunks, count):
    prior, obs = ensemble(members=9), scattered(count)
    posterior = xda.analyze(prior.chunk(chunks) if chunks else prior, obs, xda.ETKF()).posterior
    x = prior.sst.values.reshape(9, -1)
    basis = ensemble(members=108).sst.copy(data=np.eye(108).reshape(108, 9, 12))
    h, p = reference.bilinear(basis, obs.lon, obs.lat).T, np.cov(x.T)
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(obs.error.values**2))
    result = posterior.sst.values.reshape(9, -1)
    assert_allclose(
        result.mean(0), x.mean(0) + gain @ (obs.value.values - h @ x.mean(0)), atol=1e-10
    )
    assert_allclose(np.cov(result.T), p - gain @ h @ p, atol=1e-10)


def test_a_global_parameter_sees_every_observation():
    prior, obs = ensemble().assign(drag=("member", np.arange(6.0) ** 2)), scattered()
    posterior = xda.analyze(prior.chunk(lon=4), obs, letkf()).posterior
    hx = reference.bilinear(prior.sst, obs.lon, obs.lat)
    lon, lat, given = obs.lon.values, obs.lat.values, (hx, obs.value.values, obs.error.values)
    tapers = reference.gaspari_cohn(
        reference.kilometres(lon[:, None], lat[:, None], lon, lat), 4000
    )
    local = [reference.update(prior.drag.values, *given, taper) for taper in tapers]
    covariance = np.cov(prior.drag, hx.T)
    removed = covariance[0, 1:] ** 2 / (covariance.diagonal()[1:] + obs.error.values**2)
    assert_allclose(posterior.drag.mean(), np.average(local, 0, tapers @ removed).mean())


def test_variables_without_positions_can_be_observed():
    rng = np.random.default_rng(0)
    prior = xr.Dataset({name: ("member", rng.normal(size=5)) for name in "xyz"})
    posterior = xda.analyze(prior, single(["z", "x"], [1.0, 2.0]), xda.ETKF()).posterior
    hx = np.stack([prior.z, prior.x], axis=1)
    assert_allclose(posterior.y, reference.update(prior.y.values, hx, [1.0, 2.0], 0.5))


def test_weights_are_equal_at_equal_distance_across_pole_and_dateline():
    lon, lat = np.arange(-175.1, 180, 5), np.arange(80.5, 90)
    members = np.array([-1.0, 0.2, 0.8])
    prior = ensemble(lon, lat, members=3) * 0 + xr.DataArray(members, dims="member")
    analysis = xda.analyze(prior, single(lon=179.9, lat=89.5), letkf("800 km"))
    increment = analysis.posterior.sst.mean("member")
    taper = reference.gaspari_cohn(reference.kilometres(179.9, 89.5, lon, lat[:, None]), 800)
    variance = members.var(ddof=1)
    assert_allclose(increment, 2 * variance * taper / (variance * taper + 0.25), atol=1e-12)
    at = increment.sel(lat=87.5, lon=[174.9, -175.1], method="nearest")
    assert at[0] > 1
    assert_allclose(at[0], at[1], atol=1e-12)


@pytest.mark.parametrize("case", ["zero spread", "tiny errors", "one point", "scales"])
@pytest.mark.parametrize("local", [True, False])
def test_ill_conditioned_problems_equal_the_svd(case, local):
    prior, obs = ensemble(members=10), scattered(6)
    if case == "zero spread":
        prior = prior * 0 + 0.1
    elif case == "tiny errors":
        obs["error"] = obs.error * 1e-8
    elif case == "one point":
        obs = scattered(500, lon=(40, 40), lat=(5, 5), error=1e-3)
    prior["small"], prior["large"] = ensemble(members=10, seed=5).sst * 1e-9, prior.sst * 1e5
    given = obs
    if case == "one point":  # exactly one observation of their mean, which the SVD solves better
        obs = single(value=obs.value.mean().item(), error=1e-3 / np.sqrt(500), lon=40, lat=5)
    hx = reference.bilinear(prior.sst, obs.lon, obs.lat)
    if case == "scales":
        size = xr.DataArray([1e-9, 1e5] * 3, dims="obs")
        given = (obs * size).assign_coords(quantity=("obs", ["small", "large"] * 3))
        hx[:, ::2] = reference.bilinear(prior.small * 1e9, obs.lon, obs.lat)[:, ::2]
    posterior = xda.analyze(prior, given, letkf("6000 km") if local else xda.ETKF()).posterior

    def taper(r):
        return reference.gaspari_cohn(r, 6000) if local else np.ones_like(r)

    for name, size in (("sst", 1), ("small", 1e-9), ("large", 1e5)):
        expected = reference.letkf(prior[name], hx, obs, taper, reference.update_by_svd)
        assert np.isfinite(posterior[name]).all()
        assert_allclose(posterior[name], expected, atol=1e-10 * size, rtol=0)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "method", [letkf("100 km"), letkf("100 km", inflation=[xda.RTPS(0.9), xda.RTPP(0.5)])]
)
@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_with_nothing_in_reach_the_prior_returns_bit_for_bit(lazy, method):
    prior = ensemble().assign(drag=("member", np.arange(6.0) / 7))
    prior = prior.chunk(lon=5) if lazy else prior
    for obs in (scattered(0), xda.observations(quantity=[], value=[], error=[])):
        for each in (method, xda.ETKF()):
            analysis = xda.analyze(prior, obs, each).compute()
            xr.testing.assert_identical(analysis.posterior, prior)
            assert analysis.observations.sizes["obs"] == 0
    analysis = xda.analyze(prior[["sst"]], single(lon=15, lat=10), method)
    assert_array_equal(analysis.posterior.sst, prior.sst)
    assert statuses(analysis) == ["OUT_OF_REACH"]


def test_a_large_state_in_memory_is_the_same_on_any_number_of_threads():
    prior, obs = ensemble(np.arange(0.0, 360, 3), np.arange(-88.0, 89, 4)), scattered(300)
    expected = xda.analyze(prior.chunk(), obs, letkf("1500 km")).compute()
    for workers in (1, 3):
        with dask.config.set(num_workers=workers):
            analysis = xda.analyze(prior, obs, letkf("1500 km"))
        assert isinstance(analysis.posterior.sst.data, np.ndarray)
        xr.testing.assert_allclose(analysis.posterior, expected.posterior, atol=1e-12)
        xr.testing.assert_allclose(analysis.observations, expected.observations, atol=1e-12)
