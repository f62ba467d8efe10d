"""Checks that every method of a kind must pass."""

from functools import cache

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, no_computing, scattered
from xda.experiments.ostia import ostia_case

ostia = cache(ostia_case)


def assert_lazy_and_independent_of_chunks(method, prior=None, **options):
    prior = ensemble(depth=[0, 10], members=7) if prior is None else prior
    obs = scattered(40, depth=np.linspace(0, 11, 40))
    obs["value"][3] = np.nan
    expected = xda.analyze(prior, obs, method, **options)
    assert (expected.posterior.sst != prior.sst).mean() > 0.5
    cases = (({"lon": 3, "lat": 3}, 4), ({"lon": 1, "depth": 1, "member": 3}, 1), ({}, 4))
    for chunks, workers in cases:
        lazy = prior.chunk({dim: size for dim, size in chunks.items() if dim in prior.dims})
        with no_computing():
            analysis = xda.analyze(lazy, obs, method, **options)
        assert analysis.posterior.chunks == lazy.chunks
        analysis = analysis.compute(scheduler="threads", num_workers=workers)
        xr.testing.assert_allclose(analysis.posterior, expected.posterior, atol=1e-10, rtol=0)
        xr.testing.assert_allclose(analysis.observations, expected.observations, atol=1e-10, rtol=0)


def assert_improves_ostia(method, prior=None):
    """It must at least halve the error at the points that were not observed."""
    case = ostia()
    prior = case.prior if prior is None else prior
    posterior = xda.analyze(prior, case.observations, method).posterior
    assert case.rmse(posterior) < 0.5 * case.rmse(prior)


class LinearProblem:
    """Five variables on a ring, a linear model, four cycles, and the exact Kalman filter."""

    def __init__(self, members=6, seed=0):
        rng = np.random.default_rng(seed)
        self.matrix = np.eye(5) * 0.7 + rng.normal(0, 0.3, (5, 5))
        x = xr.Variable("x", np.arange(5.0), {"modulo": 5})
        self.initial = xr.Dataset({"u": (("member", "x"), rng.normal(size=(members, 5)))}, {"x": x})
        self.times = np.arange(5)
        self.obs = xda.observations(
            quantity="u",
            value=rng.normal(size=12),
            error=rng.uniform(0.5, 1.5, 12),
            x=rng.uniform(0, 5, 12),
            time=np.repeat(self.times[1:], 3),
        )
        self.model = xda.FunctionModel(self._forecast)

    def _forecast(self, state, start, end):
        u = state.u.transpose(..., "x")
        steps = np.linalg.matrix_power(self.matrix, round(end - start))
        return state.assign(u=u.copy(data=u.data @ steps.T))

    def observed(self, time):
        """H, the values and their errors at one time."""
        rows = self.obs.isel(obs=self.obs.time.values == time)
        h = np.array([np.interp(rows.x, np.arange(5), row, period=5) for row in np.eye(5)]).T
        return h, rows.value.values, rows.error.values

    def kalman(self, q=0.0, correlation=None):
        """The posterior mean and covariance at each time, starting from those of `initial`."""
        mean, p, found = self.initial.u.values.mean(0), np.cov(self.initial.u.values.T), []
        for time in self.times[1:]:
            mean, p = self.matrix @ mean, self.matrix @ p @ self.matrix.T + q
            h, value, error = self.observed(time)
            r = np.outer(error, error) * (np.eye(3) if correlation is None else correlation)
            gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
            mean, p = mean + gain @ (value - h @ mean), p - gain @ h @ p
            found.append((mean, p))
        return found

    def run(self, method, **options):
        return xda.cycle(self.initial, self.model, self.obs, method, times=self.times, **options)


def assert_equals_the_kalman_filter(method, correlation=None, **options):
    problem = LinearProblem()
    members = problem.run(method, ensembles=True, **options)["posterior_ensemble"].u.values
    for x, (mean, covariance) in zip(members, problem.kalman(0, correlation), strict=True):
        assert_allclose(x.mean(0), mean, atol=1e-9, rtol=0)
        assert_allclose(np.cov(x.T), covariance, atol=1e-9, rtol=0)
