"""The local particle filter, against a dense version and the bootstrap filter."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import xda
from tests.builders import draw_keys, ensemble, ring, scattered, single
from tests.methods import conformance
from tests.methods.ensemble.test_serial import DEEP, WIDE, flat, observed, tapers
from xda.cli.build import Builder
from xda.engine.blocks import pairs
from xda.engine.method import Method
from xda.kernels import random
from xda.kernels.particle.local_pf import tempering
from xda.kernels.particle.resampling import resample
from xda.methods.particle.likelihood import Likelihood, StudentLikelihood


def shares(logs):
    weights = np.exp(logs - logs.max(axis=0))
    return weights / weights.sum(axis=0)


def moments(x, w):
    mean = (w * x).sum(0)
    return mean, (w * (x - mean) ** 2).sum(0) / (1 - (w**2).sum(0))


def dense(x, hx, obs, to_state, to_obs, method, state):
    """The filter on the joint state [x | hx], with the coefficients r1 and r2 of the papers."""
    z, taper, (n, size) = np.hstack([x, hx]), np.hstack([to_state, to_obs]), x.shape
    keys, left = draw_keys(state, obs, method.seed, "local resampling"), np.ones(len(taper))

    def logs(z):
        return stats.norm.logpdf(obs.value.values, z[:, size:], obs.error.values)

    for stage in range(method.passes):
        prior, w = z.copy(), np.ones(z.shape)
        nearby = np.ascontiguousarray((logs(prior) * left @ to_obs).T)
        power = left * tempering(nearby, n / 2)
        left = left - power
        for i in np.flatnonzero(power):
            rng = random.generator(keys[i], stage)
            order = rng.permutation(n)
            k = order[resample(shares(power * logs(z))[order, i], method.resampling, rng)]
            k = k[order.argsort()]
            near = taper[i] > 1e-14
            w = w * (1 + np.outer(n * shares(power * logs(prior))[:, i] - 1, taper[i]))
            mean, variance = moments(prior[:, near], (w / w.sum(0))[:, near])
            c, a = (1 - taper[i, near]) / taper[i, near], z[:, near] - mean
            r1 = np.sqrt(variance * (n - 1) / ((a[k] + c * a) ** 2).sum(0))
            g, mixing, h = n * shares(power * logs(prior))[:, i], method.mixing, 0.0
            if mixing is None:  # the default for so few particles, as is n / 2 above
                dominant = (min(g.var(), 1) / to_obs[:, i].sum()) ** 2
                mixing, h = 0.3 + 0.7 * dominant, 1.2 * np.sqrt(dominant * np.abs(g - 1).mean() / 2)
            r1, r2 = mixing * r1, mixing * (c * r1 - 1) + 1
            new = r1 * a[k] + r2 * a
            new[k != np.arange(n)] *= (r1 + r2) / np.hypot(r1, r2)
            j = rng.permutation(k)
            new += min(h, 0.4) * taper[i, near] * (r1 + r2) * (a[j] - a[np.roll(j, 1)]) / 2**0.5
            z[:, near] = mean + stats.zscore(new, ddof=1) * np.sqrt(variance)
    return z[:, :size], z[:, size:]


@pytest.mark.parametrize("at_once", [200, 10**6])
def test_tapers_by_quantity_level_and_variable_match_the_dense_filter(monkeypatch, at_once):
    monkeypatch.setattr(pairs, "_PAIRS_AT_ONCE", at_once)
    prior = ensemble(depth=[0, 10]).assign(salt=ensemble(depth=[0, 10], seed=4).sst)
    salt = np.arange(40) % 3 == 0
    obs = scattered(40, quantity=np.where(salt, "salt", "sst"), depth=np.linspace(0, 10, 40))
    horizontal = {"salt": xda.GaspariCohn("5000 km"), "default": WIDE}
    rules = xda.Localization(horizontal, DEEP.vertical, variables={"salt": ["salt"]})
    method = xda.LocalPF(rules, seed=3)
    posterior = xda.analyze(prior, obs, method).posterior
    to_state, to_obs = tapers(prior.sst, obs, np.where(salt, 5000, 7000)[:, None], 15)
    to_obs[np.ix_(salt, ~salt)] = 0
    for name, taper in (("salt", to_state), ("sst", to_state * ~salt[:, None])):
        hx = observed(prior, obs)
        expected, _ = dense(flat(prior[name]), hx, obs, taper, to_obs, method, prior)
        assert_allclose(flat(posterior[name]), expected, atol=1e-8)


def test_a_nonlinear_hx_is_updated_as_part_of_the_state():
    prior, obs = ensemble(), scattered()
    method = xda.LocalPF(WIDE, mixing=0.8, resampling="stratified")
    hx = np.log(np.abs(observed(prior, obs)))
    analysis = xda.analyze(prior, obs, method, hx=xr.DataArray(hx, dims=("member", "obs")))
    x, after = dense(flat(prior.sst), hx, obs, *tapers(prior.sst, obs), method, prior)
    assert_allclose(flat(analysis.posterior.sst), x, atol=1e-8)
    assert_allclose(analysis.observations.posterior_mean, after.mean(0), atol=1e-8)


@pytest.mark.parametrize("taper", [None, xda.Boxcar(99)])
@pytest.mark.parametrize("heavy", [False, True])
def test_one_observation_gives_the_moments_of_the_bootstrap_filter(taper, heavy):
    prior, obs = ring(members=30), xda.observations(quantity="u", value=0.7, error=0.5, x=3)
    settings = {"likelihood": StudentLikelihood(3)} if heavy else {}
    u = xda.analyze(prior, obs, xda.LocalPF(taper, effective_size=0, **settings)).posterior.u
    x = prior.u.values
    w = (stats.t(3) if heavy else stats.norm).pdf((0.7 - x[:, 3]) / 0.5)
    assert_allclose(u.mean("member"), np.average(x, 0, w), atol=1e-12)
    assert_allclose(u.var("member", ddof=1), np.diag(np.cov(x.T, aweights=w)), atol=1e-12)


@pytest.mark.parametrize("taper", [None, xda.Boxcar(99)])
def test_tempering_keeps_the_effective_size_and_mixing_keeps_particles_apart(taper):
    prior, obs = ring(members=30), xda.observations(quantity="u", value=0.7, error=1e-4, x=3)
    with pytest.warns(xda.XdaWarning, match="could not assimilate the whole likelihood"):
        analysis = xda.analyze(prior, obs, xda.LocalPF(taper, effective_size=0.4, passes=1))
    u = analysis.posterior.u
    logs = -((0.7 - prior.u.values[:, 3:4]) ** 2)
    power = optimize.brentq(lambda b: 1 / (shares(b * logs) ** 2).sum() - 12, 0, 1e4)
    mean, variance = moments(prior.u.values, shares(power * logs))
    assert_allclose(u.mean("member"), mean, atol=2e-3)
    assert_allclose(u.var("member", ddof=1), variance, rtol=2e-3)
    assert len(np.unique(u[:, 3].round(9))) == 30
    figures = {"passes": 1, "effective_sample_size": 12, "likelihood_used": power * 2e-8}
    assert analysis.diagnostics == pytest.approx(figures, rel=2e-3)


def test_a_run_warns_once_of_what_was_left_and_records_it():
    method = xda.LocalPF(xda.GaspariCohn(2), effective_size=0.95, passes=1)
    with pytest.warns(xda.XdaWarning, match="whole likelihood") as caught:
        run = conformance.LinearProblem().run(method)
    assert len(caught) == 1
    assert (run["cycles"].likelihood_used < 1).all()


@pytest.mark.parametrize("taper", [None, xda.GaspariCohn(5)])
@pytest.mark.parametrize(
    ("shape", "value", "error"), [(np.asarray, 2, 0.2), (np.exp, 3, 0.5), (np.asarray, 1, 0.01)]
)
def test_the_defaults_converge_to_bayes(taper, shape, value, error):
    x = shape(np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(4000) + 0.5) / 4000)))
    prior = xr.Dataset({"u": (("member", "x"), np.c_[x, x])}, {"x": [0.0, 1.0]})
    obs = xda.observations(quantity="u", value=value, error=error, x=0)
    analysis = xda.analyze(prior, obs, xda.LocalPF(taper))
    u, w = analysis.posterior.u.values[:, 0], shares(stats.norm.logpdf(value, x, error))
    mean, variance = moments(x, w)
    assert_allclose([u.mean(), u.std()], [mean, variance**0.5], atol=0.05 * variance**0.5)
    assert analysis.diagnostics["likelihood_used"] == 1


@pytest.mark.parametrize("taper", [None, xda.Boxcar(9)])
def test_the_defaults_keep_the_joint_distribution_in_a_run(taper):
    times, values = np.arange(41.0), np.random.default_rng(1).normal(0.3, 0.5, 40)
    obs = xda.observations(quantity="u", value=values, error=0.5, x=0.5, time=times[1:])
    x = np.random.default_rng(0).normal(size=(4000, 2))
    prior = xr.Dataset({"u": (("member", "x"), x)}, {"x": [0.0, 1.0]})
    still = xda.FunctionModel(lambda state, start, end: state)
    u = xda.cycle(prior, still, obs, xda.LocalPF(taper), times=times)["ensemble"].u.values
    assert u.mean(1).std() == pytest.approx((2 + 40 / 0.25) ** -0.5, rel=0.1)
    assert np.diff(u).std() == pytest.approx(2**0.5, rel=0.15)


@pytest.mark.parametrize("taper", [None, xda.Boxcar(9)])
@pytest.mark.parametrize(("members", "runs"), [(100, 20), (5000, 1)])
def test_a_sharp_observation_gives_the_right_correlation_and_logarithms(taper, members, runs):
    correlations, spreads = [], []
    for seed in range(runs):
        x = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], members)
        prior = xr.Dataset({"u": (("member", "x"), x)}, {"x": [0.0, 1.0]})
        method = xda.LocalPF(taper, seed=seed)
        u = xda.analyze(prior, single("u", 0.0, 0.3, x=0), method).posterior.u
        correlations.append(np.corrcoef(u.values.T)[0, 1])
        u = xda.analyze(np.exp(prior), single("u", 3.0, 0.5, x=0), method, log=["u"]).posterior.u
        spreads.append(u.values[:, 0].std())
    explained = 0.8**2 / (1 + 0.3**-2)
    assert np.mean(correlations) == pytest.approx((explained / (explained + 0.36)) ** 0.5, abs=0.08)
    assert np.mean(spreads) == pytest.approx(0.51, rel=0.25)  # by quadrature


def test_the_default_mixing_takes_more_of_the_posteriors_shape_as_particles_grow():
    errors = []
    for members in (100, 100_000):
        x = np.random.default_rng(0).normal(0.3, 1, members)
        hx, w = xr.DataArray([x**2], dims=("obs", "member")), shares(-2 * (2 - x**2) ** 2)
        prior, obs = xr.Dataset({"u": ("member", x)}), single("square", 2.0, 0.5)
        u = xda.analyze(prior, obs, xda.LocalPF(), hx=hx).posterior.u.values
        errors.append(abs(np.mean(abs(u) < 0.7) - w @ (abs(x) < 0.7)))  # between the two modes
    assert errors[1] < min(0.01, errors[0] / 5)


def test_blending_does_not_widen_what_is_not_observed_while_the_ensemble_follows_a_trend():
    prior, times = ring(size=20, members=1000), np.arange(101.0)
    prior["u"][:, 0] *= 0.1
    obs = xda.observations(quantity="u", value=0.04 * times[1:], error=1.0, x=0, time=times[1:])
    still = xda.FunctionModel(lambda state, start, end: state)
    blended, resampled = (
        xda.cycle(prior, still, obs, xda.LocalPF(mixing=mixing), times=times)["ensemble"].u.values
        for mixing in (0.3, None)
    )
    assert blended[:, 1:].std(0).mean() == pytest.approx(1, abs=0.1)
    assert resampled[:, 1:].std(0).mean() < 1.1  # as any particle filter, it loses some


def test_the_defaults_come_near_the_kalman_filter_on_a_densely_observed_field():
    rng, x = np.random.default_rng(0), np.arange(60.0)
    p = np.exp(-((np.subtract.outer(x, x) / 5) ** 2)) + 1e-8 * np.eye(60)
    truth, *members = rng.normal(size=(201, 60)) @ np.linalg.cholesky(p).T
    y, gain = truth + 0.1 * rng.normal(size=60), p @ np.linalg.inv(p + 0.01 * np.eye(60))
    prior = xr.Dataset({"u": (("member", "x"), np.array(members))}, {"x": x})
    obs = xda.observations(quantity="u", value=y, error=0.1, x=x)
    u = xda.analyze(prior, obs, xda.LocalPF(xda.GaspariCohn(15))).posterior.u
    spread = np.sqrt(0.01 * gain.diagonal().mean())
    assert np.sqrt(np.mean((u.mean("member") - gain @ y) ** 2)) < 0.7 * spread
    assert u.std("member").mean() == pytest.approx(spread, rel=0.35)


@pytest.mark.parametrize("method", [xda.LocalPF(DEEP, xda.RTPS(0.5)), xda.LocalPF()])
def test_lazy_and_independent_of_chunks(method):
    conformance.assert_lazy_and_independent_of_chunks(method)


def test_ostia_improves():
    conformance.assert_improves_ostia(xda.LocalPF(xda.GaspariCohn("1500 km")))


@pytest.mark.parametrize("taper", [None, WIDE])
def test_unused_observations_and_missing_or_constant_points(taper):
    prior, obs = ensemble().assign(drag=("member", np.arange(6.0))), scattered()
    prior.sst[:, 1, 1], prior.sst[2, 3, 3], obs["value"][:5] = 0.1, np.nan, np.nan
    posterior = xda.analyze(prior, obs, xda.LocalPF(taper)).posterior
    rest = xda.analyze(prior, obs.isel(obs=slice(5, None)), xda.LocalPF(taper)).posterior
    xr.testing.assert_allclose(posterior, rest)
    for i in (1, 3):
        xr.testing.assert_identical(posterior.sst[:, i, i], prior.sst[:, i, i])
    assert np.isfinite(posterior.drag).all()
    assert (posterior.drag != prior.drag).all()
    xr.testing.assert_identical(
        xda.analyze(prior, scattered(0), xda.LocalPF(taper)).posterior, prior
    )


def test_a_run_from_toml_resumes_and_depends_on_the_seed(tmp_path):
    table = {"name": "LocalPF", "localization": {"name": "GaspariCohn", "cutoff": 2}, "seed": 1}
    method, problem = Builder(tmp_path).value(table, Method, "method"), conformance.LinearProblem()
    whole, store = problem.run(method)["ensemble"].u, tmp_path / "run.zarr"
    other = problem.run(xda.LocalPF(xda.GaspariCohn(2)))["ensemble"].u
    assert not np.allclose(whole, other)
    first = problem.times[:3]
    xda.cycle(problem.initial, problem.model, problem.obs, method, times=first, store=store)
    assert_allclose(problem.run(method, store=store)["ensemble"].u, whole, atol=1e-12)


def test_what_cannot_be_honoured_is_refused():
    class Uniform(Likelihood):
        def __call__(self, residuals):
            return np.where(np.abs(residuals) < 1, 0, -np.inf)

    for name, value in {"effective_size": 1, "mixing": 0, "passes": 0, "likelihood": abs}.items():
        with pytest.raises(xda.XdaError, match=f"LocalPF: {name} must be"):
            xda.LocalPF(**{name: value})
    with pytest.raises(xda.XdaError, match="LocalPF cannot honour max_observations"):
        xda.LocalPF(xda.Localization(WIDE, max_observations=5))
    with pytest.raises(xda.XdaError, match="ensemble filter"):
        conformance.LinearProblem().run(xda.Smoother(xda.LocalPF(), lag=1))
    prior, obs, heavy = ensemble(), scattered(2), xda.LocalPF(likelihood=StudentLikelihood())
    with pytest.raises(xda.XdaError, match="error_correlation"):
        xda.analyze(prior, obs, heavy, error_correlation=xda.ErrorCorrelation(np.eye(2)))
    with pytest.raises(xda.XdaError, match="not finite"):
        xda.analyze(prior, obs, xda.LocalPF(likelihood=Uniform()))
    with pytest.raises(xda.XdaError, match="LocalPF needs at least 2"):
        xda.analyze(prior.isel(member=[0]), obs, heavy)
