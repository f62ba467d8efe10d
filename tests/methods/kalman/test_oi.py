import tomllib

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, no_computing, ring, scattered, single, statuses
from tests.covariance.models.test_models import BALANCED, TAPERS, ocean, resolved
from tests.methods.conformance import (
    LinearProblem,
    assert_improves_ostia,
    assert_lazy_and_independent_of_chunks,
    ostia,
)
from xda.cli.build import Builder
from xda.engine.method import Method

TAPER, ALL = xda.GaspariCohn("6000 km"), xda.Boxcar("30000 km")
STATIC = ensemble(depth=[0, 10], seed=5)
SPATIAL = xda.SpatialCovariance(1.0, "2500 km", "20 m")


def test_global_oi_is_the_closed_form():
    prior, obs = ensemble(depth=[0, 10], members=3), scattered(depth=np.linspace(0, 10, 30))
    b = resolved(SPATIAL, prior).dense()
    units = prior.isel(member=[0] * 216).copy(data={"sst": np.eye(216).reshape(216, 2, 9, 12)})
    h, x = xda.observe(units, obs).values.T, prior.sst.values.reshape(3, -1)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + np.diag(obs.error.values**2))
    expected = x + gain @ (obs.value.values - h @ x.mean(0))
    for state in (prior, prior.chunk(lon=5)):
        analysis = xda.analyze(state, obs, xda.OI(SPATIAL))
        assert_allclose(analysis.posterior.sst.values.reshape(3, -1), expected, atol=1e-10)
        found = analysis.observations
        assert_allclose(found.posterior_mean, h @ expected.mean(0), atol=1e-10)
        assert_allclose(found.posterior_spread**2, np.diag(h @ (b - gain @ h @ b) @ h.T))


@pytest.mark.parametrize(
    ("covariance", "error"),
    [
        (xda.EnsembleCovariance(ocean(), TAPERS), 1e-9),
        (xda.MatrixCovariance(np.cov(np.random.default_rng(0).normal(size=(756, 9)))), 1e-9),
        (xda.HybridCovariance([BALANCED, xda.EnsembleCovariance(ocean())], [0.5, 0.2]), 0.05),
    ],
)
@pytest.mark.filterwarnings("ignore:EnsembleCovariance has fewer than 2 members")
def test_local_oi_that_sees_everything_is_global_oi(covariance, error):
    """At grid points; what is left is the difference between nominal and realised correlations."""
    prior = ocean().isel(member=0).fillna(0)
    obs = xda.observations(
        quantity=["temp", "salt", "ssh", "temp"],
        value=[1.0, -1, 0.5, 0],
        error=0.5,
        lon=[210.0, 240, 210, 270],
        lat=[0.0, 20, 20, 0],
        depth=[0, 30, np.nan, 10],
    )
    local, whole = (xda.analyze(prior, obs, xda.OI(covariance, t)).posterior for t in (ALL, None))
    wet = ocean().isel(member=0).notnull()
    assert abs(whole - prior).temp.max() > 0.3
    xr.testing.assert_allclose(local.where(wet), whole.where(wet), atol=error, rtol=0)


def test_local_oi_uses_the_nominal_correlation_even_across_land():
    prior = 0 * ensemble(np.arange(0.0, 50, 5), [-5.0, 0, 5]).isel(member=0)
    prior["sst"][:, 2] = np.nan
    covariance, obs = xda.SpatialCovariance(1.0, "1500 km"), single(lon=5, lat=0)
    local, whole = (xda.analyze(prior, obs, xda.OI(covariance, t)) for t in (TAPER, None))
    chord, arc = 2 * 6371 * np.sin(np.radians(5)), 6371 * np.radians(10)
    expected = np.exp(-((chord / 1500) ** 2)) * 2 / (1 + 0.25 / TAPER(arc))
    assert_allclose(local.posterior.sst.sel(lon=15, lat=0), expected)
    assert whole.posterior.sst.sel(lon=15, lat=0) == 0
    assert local.counts.masked.item() == whole.counts.masked.item() == 3


@pytest.mark.parametrize("localization", [None, TAPER, TAPERS])
def test_enoi_is_the_mean_of_the_letkf(localization):
    obs = scattered(depth=np.linspace(0, 10, 30))
    letkf = xda.LETKF(localization, xda.MultiplicativeInflation(0.5**0.5))
    expected = xda.analyze(STATIC, obs, letkf)
    for static in (STATIC, STATIC.chunk(member=2, lat=4).transpose("lon", ...)):
        found = xda.analyze(STATIC.mean("member"), obs, xda.EnOI(static, 0.5, localization))
        assert not found.posterior.chunks
        xr.testing.assert_allclose(found.posterior, expected.posterior.mean("member"), atol=1e-10)
        xr.testing.assert_equal(found.counts, expected.counts)
        for name in ("prior_mean", "prior_spread", "posterior_mean", "status"):
            assert_allclose(found.observations[name], expected.observations[name], atol=1e-10)


@pytest.mark.parametrize("method", [xda.OI(SPATIAL, TAPER), xda.EnOI(STATIC, 1, TAPER)])
def test_lazy_and_independent_of_chunks(method):
    assert_lazy_and_independent_of_chunks(method, ensemble(depth=[0, 10]).isel(member=0))


def test_a_lazy_static_ensemble_is_not_read_and_members_shift_alike():
    prior, obs = ensemble(depth=[0, 10], members=3), scattered(depth=0)
    with no_computing():
        lazy = xda.analyze(prior.chunk(lon=6), obs, xda.EnOI(STATIC.chunk(lat=5), 1, TAPER))
    mean = prior.mean("member")
    increment = xda.analyze(mean, obs, xda.EnOI(STATIC, 1, TAPER)).posterior - mean
    xr.testing.assert_allclose(lazy.posterior.compute(), prior + increment)


@pytest.mark.parametrize("localization", [None, TAPER])
def test_background_check_and_bounds(localization):
    prior, method = (
        0 * ensemble().isel(member=0),
        xda.OI(xda.SpatialCovariance(2, "900 km"), localization),
    )
    obs = single(value=[5.0, 7.0], lon=[0, 180], lat=0)
    analysis = xda.analyze(prior, obs, method, background_check=3, bounds={"sst": (None, 1)})
    assert statuses(analysis) == ["USED", "BACKGROUND_CHECK"]
    assert_allclose(analysis.observations.prior_spread, 2)
    assert analysis.posterior.sst.max() == analysis.counts.clamped.item() == 1


def test_ostia():
    static, taper = ostia().prior, xda.GaspariCohn("2500 km")
    fitted = xda.SpatialCovariance(1.0, "800 km")
    for method in (xda.EnOI(static, 1, taper), xda.OI(fitted, taper), xda.OI(fitted)):
        assert_improves_ostia(method, static.mean("member", keep_attrs=True))


@pytest.mark.parametrize(
    "text",
    [
        'name = "EnOI"\nensemble = {paths = "static.nc"}\n'
        'localization = {name = "Boxcar", cutoff = 9}',
        'name = "OI"\ncovariance = {name = "HybridCovariance", weights = [1, 0], covariances = [\n'
        '{name = "EnsembleCovariance", ensemble = {paths = "static.nc"}},\n'
        '{name = "SpatialCovariance", std = 1, length = 2}]}',
    ],
)
def test_from_toml_through_a_resumed_run(text, tmp_path):
    problem, store = LinearProblem(), tmp_path / "run.zarr"
    problem.initial.to_netcdf(tmp_path / "static.nc")
    method = Builder(tmp_path).value(tomllib.loads(text), Method, "method")
    state = problem.initial.mean("member")
    for times in (problem.times[:2], problem.times[:3]):
        run = xda.cycle(state, problem.model, problem.obs, method, times=times, store=store)
    x, b = state.u.values, np.cov(problem.initial.u.values.T)
    for time in (1, 2):
        (h, value, error), x = problem.observed(time), problem.matrix @ x
        x = x + b @ h.T @ np.linalg.solve(h @ b @ h.T + np.diag(error**2), value - h @ x)
    assert_allclose(run["ensemble"].u, x, atol=1e-10)


def test_a_static_ensemble_is_known_by_its_values_alone():
    from xda.settings import describe

    known = describe(xda.EnOI(STATIC))
    assert known == describe(xda.EnOI(STATIC.sst.chunk(member=1, lon=5)))
    assert known != describe(xda.EnOI(STATIC.roll(lon=1).chunk()))
    assert len(str(known)) < 200


def test_enoi_with_nearly_exact_observations():
    obs = scattered(4, depth=0, error=1e-7)
    found = xda.analyze(STATIC.mean("member"), obs, xda.EnOI(STATIC)).observations
    assert_allclose(found.posterior_mean, obs.value, atol=1e-9)


def test_too_many_observations_are_refused():
    with pytest.raises(xda.XdaError, match=r"5,000.*localization"):
        xda.analyze(ensemble(), scattered(5001), xda.OI(SPATIAL))


def test_correlated_errors_in_oi_and_enoi_match_the_etkf():
    obs, options = scattered(depth=0), {"error_correlation": xda.ErrorCorrelation(length="2000 km")}
    expected = xda.analyze(STATIC, obs, xda.ETKF(), **options).posterior.mean("member")
    for method in (xda.EnOI(STATIC), xda.OI(xda.EnsembleCovariance(STATIC))):
        found = xda.analyze(STATIC.mean("member"), obs, method, **options).posterior
        xr.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("localization", [None, xda.GaspariCohn(8)])
def test_the_first_guess_is_taken_at_the_observations_time(localization):
    model = xda.Lorenz96(output_every=0.05)
    state = model.initial_state(seed=0)
    early, late = (xda.Lorenz96().forecast(state, 0, end).u.values for end in (0.05, 0.1))
    obs = single("u", early[3] + 1, 1.0, x=3.0, time=0.05)
    method = xda.OI(xda.MatrixCovariance(np.eye(40)), localization)
    run = xda.cycle(state, model, obs, method, times=[0, 0.1, 0.2])
    assert_allclose(run["posterior"].u[0, 0], late + 0.5 * np.eye(40)[3], atol=1e-10)
    assert_allclose(run["observations"].posterior_mean, early[3] + 0.5)


@pytest.mark.parametrize("taper", [None, xda.GaspariCohn(5)])
def test_enoi_regresses_on_a_variable_that_is_only_observed(taper):
    static = ring().assign(v=ring(seed=1).u)
    state, obs = static.isel(member=0, drop=True), single(["u", "v"], x=[2.0, 3])
    method = xda.EnOI(static, localization=taper)
    part = xda.analyze(state, obs, method, variables=["u"]).posterior
    assert_allclose(part.u, xda.analyze(state, obs, method).posterior.u)
    assert part.v.equals(state.v)
    lacking = xda.EnOI(static[["u"]], localization=taper)
    with_v, without = (
        xda.analyze(state, obs.isel(obs=rows), lacking, variables=["u"]) for rows in ([0, 1], [0])
    )
    assert_allclose(with_v.posterior.u, without.posterior.u)


@pytest.mark.parametrize("reads", ["own", "nearest", "next", "difference", "curvature", "one far"])
def test_local_oi_honours_or_refuses_each_row_of_a_function(reads):
    state = xr.Dataset({"h": ("x", np.zeros(40))}, {"x": np.arange(40.0)})
    x = np.arange(5.0, 35) + 0.4 * (reads == "nearest")
    obs = xda.observations(quantity="y", value=np.sin(x), error=0.5, x=x)

    def function(s, obs):
        def at(shift):
            return s.h.sel(x=obs.x + shift, method="nearest").drop_vars("x")

        others = {"next": at(1), "difference": at(1) - at(0), "one far": at(20 * (obs.x == 7))}
        return (others | {"curvature": at(1) + at(-1) - 2 * at(0)}).get(reads, at(0))

    def analysis():
        method = xda.OI(xda.SpatialCovariance(1.0, 2.0), xda.GaspariCohn(1e6))
        return xda.analyze(state, obs, method, operators={"y": function}).posterior.h

    if reads not in ("own", "nearest"):
        with pytest.raises(xda.XdaError, match="reads columns away"):
            analysis()
        return
    across, between = (np.exp(-((a[:, None] - x) ** 2) / 4) for a in (state.x.values, x))
    expected = across @ np.linalg.solve(between + 0.25 * np.eye(30), np.sin(x))
    assert_allclose(analysis(), expected, atol=1e-6)
