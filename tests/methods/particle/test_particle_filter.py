import sys
import tomllib

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xda
from tests.builders import ensemble, ring, scattered, single, statuses
from tests.methods.conformance import LinearProblem
from xda.cli.build import Builder
from xda.cli.commands.analyze import run_analysis
from xda.engine.method import Method
from xda.errors import ObservationError, SettingsError, StateError

WEIGH = xda.ParticleFilter(threshold=0)
COPY = xda.ParticleFilter(threshold=1, regularization=0)
TWO = xda.observations(quantity="u", value=[0.8, -0.3], error=[1.0, 1.5], x=[1, 3])
CONFIG = """
ensemble.paths = "member_*.nc"
observations.paths = "obs.csv"
method = {name = "ParticleFilter", threshold = 0}
[output]
analysis = "out.nc"
observations = "out.csv"
"""
PROGRAM = """
import shutil, sys, netCDF4
shutil.copy(sys.argv[1], sys.argv[2])
with netCDF4.Dataset(sys.argv[2], "a") as restart:
    restart["u"][:] += 0.01 * (1 + int(sys.argv[3]))
"""


def weights(state):
    return np.exp(state.log_weight.values)


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        (None, stats.norm.pdf),
        (xda.StudentLikelihood(3), stats.t(3).pdf),
        (xda.LaplaceLikelihood(), stats.laplace(scale=0.5**0.5).pdf),
        (lambda value, hx, error: stats.gumbel_r.logpdf(value, hx, error), stats.gumbel_r.pdf),
    ],
)
def test_weights_are_the_prior_times_the_likelihood(likelihood, density):
    before = np.linspace(1, 2, 20)
    prior = ring(members=20).assign_coords(log_weight=("member", np.log(before)))
    obs = xda.observations(quantity="u", value=[0.8, -0.3, np.nan], error=[1, 1.5, 1], x=[1, 3, 4])
    analysis = xda.analyze(prior, obs, xda.ParticleFilter(threshold=0, likelihood=likelihood))
    hx = prior.u.values[:, [1, 3]]
    after = before * density(([0.8, -0.3] - hx) / [1, 1.5]).prod(axis=1)
    after /= after.sum()
    assert_allclose(weights(analysis.posterior), after)
    assert_array_equal(analysis.posterior.u, prior.u)
    assert analysis.diagnostics["effective_sample_size"] == pytest.approx(1 / (after @ after))
    for name, w in (("prior", before), ("posterior", after)):
        variance = np.cov(hx.T, aweights=w, ddof=0).diagonal() * 20 / 19
        assert_allclose(analysis.observations[f"{name}_mean"][:2], np.average(hx, 0, w))
        assert_allclose(analysis.observations[f"{name}_spread"][:2] ** 2, variance)


def test_correlated_errors_need_a_gaussian():
    prior, options = ring(), {"error_correlation": xda.ErrorCorrelation([[1, 0.6], [0.6, 1]])}
    density = stats.multivariate_normal([0.8, -0.3], [[1, 0.9], [0.9, 2.25]])
    expected = density.pdf(prior.u.values[:, [1, 3]])
    found = weights(xda.analyze(prior, TWO, WEIGH, **options).posterior)
    assert_allclose(found, expected / expected.sum())
    with pytest.raises(SettingsError, match="error_correlation"):
        xda.analyze(prior, TWO, xda.ParticleFilter(likelihood=xda.StudentLikelihood()), **options)


@pytest.mark.parametrize("method", [WEIGH, COPY, xda.ParticleFilter(), xda.EnKPF(), xda.EnKPF(0.3)])
def test_converges_to_the_kalman_filter(method):
    errors = []
    for members in (400, 40_000):
        problem = LinearProblem(members)
        posterior = problem.run(method)["posterior"].u.values
        exact = np.array([(mean, np.sqrt(p.diagonal())) for mean, p in problem.kalman()])
        errors.append(np.sqrt(np.mean(((posterior - exact) / exact[:, 1:]) ** 2)))
    assert errors[1] < min(0.04, errors[0] / 3)


def bimodal_errors(method, members):
    """Errors of the distribution function at -6, -5.8, ... 6, after observing the square."""
    prior = ring(size=2, members=members).isel(x=0, drop=True) + 0.3
    grid = np.linspace(-6, 6, 12_001)
    exact = np.cumsum(stats.norm.pdf(grid, 0.3) * stats.norm.pdf(2.0, grid**2, 0.5))
    obs = single("square", 2.0, 0.5)
    posterior = xda.analyze(prior, obs, method, hx=prior.u.expand_dims(obs=1) ** 2).posterior
    found = (posterior.u.values < grid[::200, None]) @ weights(posterior)
    return np.abs(found - exact[::200] / exact[-1])


@pytest.mark.parametrize("method", [WEIGH, COPY, xda.ParticleFilter(threshold=1)])
def test_converges_to_a_bimodal_posterior(method):
    assert bimodal_errors(method, 40_000).max() < 0.015


def test_jitter_blurs_the_modes_less_as_members_grow_and_keeps_their_masses():
    method = xda.ParticleFilter(threshold=1, jitter=1.5)
    few, many = (bimodal_errors(method, n) for n in (100, 100_000))
    assert many.max() < few.max() / 2
    assert many[30] < 0.015


def test_a_copy_takes_everything_but_the_label():
    prior = ring(members=20).assign(kind=("member", np.arange(20)), v=lambda s: s.u * 2)
    prior = prior.assign_coords(member=np.arange(20) + 5, source_file=("member", list("ab" * 10)))
    analysis = xda.analyze(prior, TWO, COPY, variables=["u"])
    parents = analysis.posterior.kind.values
    assert len(set(parents)) < 20
    expected = prior.isel(member=parents).assign_coords(member=prior.member.values)
    xr.testing.assert_identical(analysis.posterior.drop_vars("log_weight"), expected)
    assert_allclose(analysis.observations.posterior_mean, expected.u.values[:, [1, 3]].mean(0))


def test_regularization_adds_the_posterior_covariance_and_respects_masks_and_bounds():
    prior, jitter = ring(size=4, members=20_000), xda.ParticleFilter(threshold=1, regularization=2)
    prior["u"][:, 0] += prior.u[:, 1]
    copied, jittered, weighed = (
        xda.analyze(prior, TWO, m).posterior for m in (COPY, jitter, WEIGH)
    )
    copies = (copied.u != prior.u).any("x").values
    noise = (jittered.u - copied.u).values / (2 * 20_000 ** (-1 / 8))
    assert not noise[~copies].any()
    expected = np.cov(prior.u.values.T, aweights=weights(weighed))
    assert_allclose(np.cov(noise[copies].T), expected, atol=0.12)
    mask = xr.DataArray([1, 1, 0, 1], {"x": prior.x})
    limited = xda.analyze(prior, TWO, jitter, mask=mask, bounds={"u": (-1, None)}).posterior
    assert_array_equal(limited.u[:, 2], copied.u[:, 2])
    assert limited.u[:, 0].min() == -1


@pytest.mark.parametrize("threshold", [0, 1])
def test_nudging_brings_the_residual_to_its_limit(threshold):
    prior, obs = ring(members=30), TWO.assign(value=TWO.value + 12, error=TWO.error * 4)
    plain, nudged, loose = (
        xda.analyze(prior, obs, xda.ParticleFilter(threshold=threshold, residual_limit=limit))
        for limit in (None, 1, 10)
    )
    misfit = (obs.value - nudged.observations.posterior_mean) / obs.error
    assert float((misfit**2).mean()) == pytest.approx(1)
    assert_allclose((nudged.posterior.u - plain.posterior.u).std("member"), 0, atol=1e-12)
    xr.testing.assert_identical(loose.posterior, plain.posterior)
    assert (nudged.diagnostics["nudged"], loose.diagnostics["nudged"]) == (1, 0)


@pytest.mark.parametrize(
    "method", [WEIGH, xda.ParticleFilter(threshold=1, residual_limit=0.2), xda.EnKPF(0.4)]
)
def test_lazy_and_independent_of_chunks(method):
    prior, obs = ensemble(members=12).astype("f4"), scattered(8, error=2.0)
    obs["value"][3] = np.nan
    expected = xda.analyze(prior, obs, method)
    lazy = prior.chunk(lon=6, member=5)
    analysis = xda.analyze(lazy, obs, method)
    assert analysis.posterior.sst.chunks == lazy.sst.chunks
    analysis = analysis.compute()
    xr.testing.assert_allclose(analysis.posterior, expected.posterior, atol=1e-5)
    xr.testing.assert_allclose(analysis.observations, expected.observations, atol=1e-5)
    xr.testing.assert_equal(analysis.counts, expected.counts)
    assert statuses(analysis) == statuses(xda.analyze(prior, obs, xda.ETKF()))


@pytest.mark.parametrize("method", [xda.ParticleFilter(residual_limit=1), xda.EnKPF()])
def test_without_usable_observations_nothing_moves(method):
    for obs in (TWO.isel(obs=[]), TWO.assign(value=TWO.value * np.nan)):
        assert_array_equal(xda.analyze(ring(), obs, method).posterior.u, ring().u)


def test_collapse_is_reported_and_jitter_parts_the_copies():
    with pytest.warns(xda.XdaWarning, match="collapsed: 20 particles count for 1.00"):
        analysis = xda.analyze(
            ring(members=20), single("u", 9, 0.01, x=1), xda.ParticleFilter(regularization=2)
        )
    assert analysis.posterior.u.std("member").min() > 0.1


def test_other_methods_refuse_unequal_weights_and_a_free_run_keeps_them():
    problem = LinearProblem()
    problem.initial.coords["log_weight"] = "member", np.arange(6.0)
    for method in (xda.ETKF(), xda.EnKPF()):
        with pytest.raises(StateError, match="would ignore"):
            xda.analyze(problem.initial, TWO, method)
        with pytest.raises(StateError, match="would ignore"):
            problem.run(method)
    expected = problem.matrix @ np.average(problem.initial.u, 0, np.exp(np.arange(6)))
    assert_allclose(problem.run(None)["posterior"].u[0, 0], expected)


def test_bad_input():
    for settings in (
        {"resampling": "best"},
        {"threshold": 2},
        {"jitter": -1},
        {"likelihood": "t"},
        {"residual_limit": 0},
    ):
        with pytest.raises(SettingsError, match=next(iter(settings))):
            xda.ParticleFilter(**settings)
    with pytest.raises(SettingsError, match="weigh or copy"):
        xda.IAU(WEIGH)
    for function, error, text in (
        (lambda value, hx, error: value, SettingsError, "shape"),
        (lambda value, hx, error: hx * np.nan, SettingsError, "NaN"),
        (lambda value, hx, error: hx - np.inf, ObservationError, "no particle"),
    ):
        with pytest.raises(error, match=text):
            xda.analyze(ring(), TWO, xda.ParticleFilter(likelihood=function))
    with pytest.raises(StateError, match="finite"):
        xda.analyze(ring().assign_coords(log_weight=("member", [np.nan] * 6)), TWO, WEIGH)


@pytest.mark.parametrize(
    "text",
    [
        'name = "ParticleFilter"\nthreshold = 0.25\nlikelihood = {name = "StudentLikelihood"}',
        'name = "EnKPF"\neffective_size = 0.8\nresampling = "residual"',
    ],
)
def test_from_toml_through_a_resumed_run(text, tmp_path):
    method = Builder(tmp_path).value(tomllib.loads(text), Method, "method")
    problem = LinearProblem(60)
    whole = problem.run(method, ensembles=True)
    for problem.times in (problem.times[:2], problem.times):  # noqa: B020
        run = problem.run(method, ensembles=True, store=tmp_path / "run")
    for group in ("ensemble", "prior", "posterior", "posterior_ensemble", "cycles"):
        for name, variable in whole[group].variables.items():
            assert_array_equal(run[group][name], variable)
    members = run["posterior_ensemble"].to_dataset().compute()
    mean = members.u.weighted(np.exp(members.log_weight)).mean("member")
    assert_allclose(run["posterior"].u.sel(statistic="mean"), mean)
    assert "log_weight" in members.coords
    if isinstance(method, xda.ParticleFilter):
        cycles = run["cycles"].to_dataset().compute()
        assert_array_equal(cycles.resampled, cycles.effective_sample_size < 15)
        assert cycles.resampled.any()
        assert not cycles.resampled[0]  # so that the checkpoint held unequal weights


@pytest.mark.filterwarnings("ignore:.*past all observations")
def test_an_external_model_restarts_from_the_parents_file(tmp_path):
    for row, value in enumerate([0.0, 5.0, 0.1]):
        restart = xr.Dataset({"u": ("x", [value] * 2), "hidden": 10 + row}, {"x": [0.0, 1]})
        restart.to_netcdf(tmp_path / f"member_{row}.nc")
    (tmp_path / "model.py").write_text(PROGRAM)
    command = [sys.executable, tmp_path / "model.py", "{input}", "{output}", "{member}"]
    initial = xda.open_ensemble(tmp_path / "member_*.nc", variables=["u"])
    model, obs = xda.ExternalModel(command), single("u", 0.0, 1.0, x=0, time=1)
    run = xda.cycle(initial, model, obs, COPY, times=[0, 1, 2], store=tmp_path / "run")
    final = run["ensemble"]
    assert "hidden" not in final
    hidden = [int(xr.load_dataset(path).hidden) for path in final.source_file.values]
    assert hidden in ([10, 10, 12], [10, 12, 12])
    after_one = {10: 0.01, 12: 0.13}
    assert_allclose(final.u[:, 0], [after_one[h] + 0.01 * (1 + i) for i, h in enumerate(hidden)])


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_the_defaults_track_lorenz63():
    settings = {"members": 100, "seeds": range(5), "cycles": 130, "burn_in": 20}
    scores = xda.twin_scores("lorenz63-every25", method=xda.ParticleFilter(seed=0), **settings)
    # The median, since a particle filter loses one trajectory in some hundreds.
    assert scores.rmse.median(skipna=False) < 0.64  # the ETKF's


def test_weights_survive_a_file_and_are_not_lost_to_restarts(tmp_path):
    for row in range(6):
        ring().isel(member=row).to_netcdf(tmp_path / f"member_{row}.nc")
    (tmp_path / "obs.csv").write_text("quantity,x,value,error\nu,1,0.8,1\n")
    config = tmp_path / "xda.toml"
    config.write_text(CONFIG + 'restarts = "new"')
    with pytest.raises(SettingsError, match="weights of particles"):
        run_analysis(config)
    config.write_text(
        """
        ensemble.sea.paths = "member_*.nc"
        observations.paths = "obs.csv"
        method = { name = "Coupled", methods.sea.name = "ParticleFilter" }
        output.restarts = "new"
        """
    )
    with pytest.raises(SettingsError, match="weights of particles"):
        run_analysis(config)
    config.write_text(CONFIG)
    run_analysis(config)
    prior = xda.open_ensemble(tmp_path / "member_*.nc")
    posterior = xda.analyze(prior, TWO.isel(obs=[0]), WEIGH).posterior
    assert_allclose(weights(xda.open_ensemble(tmp_path / "out.nc")), weights(posterior))
    with pytest.warns(xda.XdaWarning, match="unequal weights"):
        xda.write_restarts(posterior, tmp_path / "new")


@pytest.mark.parametrize(("value", "updated"), [(0.5, 12), (np.nan, 0)])
def test_new_weights_alone_update_every_point(value, updated):
    analysis = xda.analyze(ring(), single("u", value, 3.0, x=1), WEIGH, bounds={"u": (0, 1)})
    assert (analysis.counts.updated.item(), analysis.counts.clamped.item()) == (updated, 0)
