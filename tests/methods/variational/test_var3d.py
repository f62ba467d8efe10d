import tomllib

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar

import xda
from tests.builders import ensemble, scattered
from tests.covariance.models.test_models import resolved
from tests.methods.conformance import LinearProblem, assert_improves_ostia, ostia
from xda.cli.build import Builder
from xda.engine.method import Method
from xda.errors import XdaWarning
from xda.obs.status import Status

TIGHT = {"tolerance": 1e-12, "outer_tolerance": 1e-7, "outer_loops": 40}
PROBLEM = LinearProblem()
STATE, B = PROBLEM.initial.mean("member"), np.cov(PROBLEM.initial.u.values.T)
METHOD = xda.Var3D(xda.MatrixCovariance(B), **TIGHT)
H = np.vstack([PROBLEM.observed(time)[0] for time in (1, 2, 3, 4)])
Y, ERROR = PROBLEM.obs.value.values, PROBLEM.obs.error.values


def test_it_is_the_closed_form_and_records_the_cost():
    spatial = xda.SpatialCovariance(1.0, "2500 km", "20 m")
    prior, obs = ensemble(depth=[0, 10], members=3), scattered(depth=np.linspace(0, 10, 30))
    b, r = resolved(spatial, prior).dense(), np.diag(obs.error.values**2)
    units = prior.isel(member=[0] * 216).copy(data={"sst": np.eye(216).reshape(216, 2, 9, 12)})
    h, x = xda.observe(units, obs).values.T, prior.sst.values.reshape(3, -1)
    d = obs.value.values - h @ x.mean(0)
    z = np.linalg.solve(h @ b @ h.T + r, d)
    for state in (prior, prior.chunk(lon=5)):
        analysis = xda.analyze(state, obs, xda.Var3D(spatial, **TIGHT))
        assert analysis.posterior.chunks == state.chunks
        assert_allclose(analysis.posterior.sst.values.reshape(3, -1), x + b @ h.T @ z, atol=1e-9)
        assert_allclose(analysis.observations.posterior_mean, obs.value - r @ z, atol=1e-9)
    history = analysis.extras["minimisation"].sel(outer_loop=1)
    assert_allclose(history.Jo[[0, -1]], [d @ np.linalg.solve(r, d) / 2, z @ r @ z / 2])
    assert_allclose(history.Jb[[0, -1]], [0, z @ h @ b @ h.T @ z / 2])
    assert ((history.Jb + history.Jo).diff("iteration") < 1e-12).all()


def test_a_single_observation_gives_a_column_of_b():
    obs = xda.observations(quantity="u", value=STATE.u.values[2] + 1.5, error=0.5, x=2.0)
    increment = xda.analyze(STATE, obs, METHOD).posterior.u - STATE.u
    assert_allclose(increment, B[:, 2] * 1.5 / (0.25 + B[2, 2]), atol=1e-12)


def _cubic(u):
    return u + 0.1 * u**3


@pytest.mark.parametrize("drift", [0, 0.8])
def test_a_nonlinear_operator_reaches_the_minimum_along_a_trajectory(drift):
    def forecast(state, start, end):
        time = xr.DataArray([2.0, 4.0], dims="time", attrs={"axis": "T"})
        return (state + drift * time).assign_coords(time=time) if drift else state

    def cost(dx):
        misfit = (Y - _cubic(H @ (STATE.u.values + dx) + drift * PROBLEM.obs.time.values)) / ERROR
        return (dx @ np.linalg.solve(B, dx) + misfit @ misfit) / 2

    best = minimize(cost, np.zeros(5), jac="3-point", tol=1e-9)
    operators = {"u": xda.PointOperator(lambda state, obs: _cubic(state.u), ["u"])}
    model = xda.FunctionModel(forecast)
    run = xda.cycle(STATE, model, PROBLEM.obs, METHOD, times=[0.0, 4.0], operators=operators)
    assert_allclose(run["ensemble"].u, STATE.u + 4 * drift + best.x, atol=1e-5)
    cycles, found = run["cycles"], run["observations"]
    assert cycles.outer_loops.item() > 1
    assert_allclose(cycles.Jb + cycles.Jo, best.fun)
    assert_allclose(
        (((found.value - found.posterior_mean) / found.error) ** 2).sum() / 2, cycles.Jo
    )


def test_options_and_statuses_are_those_of_oi():
    obs = PROBLEM.obs.copy(deep=True).assign_coords(place=("obs", np.arange(12)))
    obs["value"].values[[0, 3, 2]] = np.nan, 40.0, H[2] @ STATE.u.values + 2.1 * ERROR[2]
    correlation = xda.ErrorCorrelation(matrix=0.7 * np.eye(12) + 0.3, index="place")
    options = {"background_check": 2, "error_correlation": correlation, "bounds": {"u": (0, None)}}
    options["mask"] = STATE.x != 4
    found, oi = (xda.analyze(STATE, obs, m, **options) for m in (METHOD, xda.OI(METHOD.covariance)))
    xr.testing.assert_allclose(found.posterior, oi.posterior)
    xr.testing.assert_equal(found.counts, oi.counts)
    columns = ["status", "prior_mean", "posterior_mean"]
    xr.testing.assert_allclose(found.observations[columns], oi.observations[columns])
    assert Status.BACKGROUND_CHECK in found.observations.status
    assert found.counts.clamped.item()
    assert found.counts.masked.item()


@pytest.mark.filterwarnings("ignore:.*times further from the prior")
@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_many_suspects_are_checked_against_draws_of_b(monkeypatch):
    monkeypatch.setattr("xda.methods.variational.base._EXACT_WORK", 0)
    obs = xda.observations(quantity="u", value=np.full(300, 50.0), error=1, x=np.arange(300) % 5)
    analysis = xda.analyze(STATE, obs, METHOD, background_check=3)
    assert_allclose(analysis.observations.prior_spread[:5], np.sqrt(np.diag(B)), rtol=0.15)
    xr.testing.assert_equal(analysis.posterior, STATE)


def test_failure_to_converge_is_reported():
    method = xda.Var3D(METHOD.covariance, iterations=1)
    with pytest.warns(XdaWarning, match=r"Var3D did not converge.*\d of its.*iterations=1") as said:
        run = PROBLEM.run(method)
    assert len(said) == 1
    assert not run["cycles"].converged.any()
    assert run["minimisation"].Jo.dims == ("time", "outer_loop", "iteration")


@pytest.mark.parametrize("smallest", [1e-2, 1e-8])
def test_precise_observations_hide_no_others(smallest):
    rng, state = (
        np.random.default_rng(0),
        xr.Dataset({"u": ("x", np.zeros(120))}, {"x": range(120)}),
    )
    error, value = np.geomspace(smallest, 1, 30), rng.normal(size=30)
    obs = xda.observations(quantity="u", value=value, error=error, x=np.arange(0, 120, 4))
    b = np.exp(-np.abs(np.subtract.outer(range(120), range(120))) / 3)
    gain = b[:, ::4] @ np.linalg.inv(b[::4, ::4] + np.diag(error**2))
    analysis = xda.analyze(state, obs, xda.Var3D(xda.MatrixCovariance(b)))
    spread = np.sqrt(np.diag(b - gain @ b[::4]).clip(0))
    assert analysis.diagnostics["converged"]
    assert (np.abs(analysis.posterior.u - gain @ value) < 0.01 * spread + 1e-12).all()


@pytest.mark.parametrize("error", [0.005, 1e-8])
def test_a_precise_observation_does_not_end_the_outer_loops(error):
    state = xr.Dataset({"u": ("x", np.zeros(2))}, {"x": [0.0, 1]})
    obs = xda.observations(quantity=["u", "c"], value=[1, 4], error=[error, 0.5], x=[0, 1])
    operators = {"c": xda.PointOperator(lambda state, obs: np.exp(state.u), ["u"])}
    analysis = xda.analyze(
        state, obs, xda.Var3D(xda.MatrixCovariance(np.eye(2))), operators=operators
    )
    best = minimize_scalar(lambda u: u**2 + (4 - np.exp(u)) ** 2 / 0.25, (0, 2)).x
    assert analysis.diagnostics["converged"]
    assert_allclose(analysis.posterior.u, [1 / (1 + error**2), best], atol=1e-3)


def test_it_improves_ostia():
    method = xda.Var3D(xda.SpatialCovariance(1.0, "800 km"))
    assert_improves_ostia(method, ostia().prior.mean("member", keep_attrs=True))


def test_from_toml_through_a_resumed_run(tmp_path):
    text = f'name = "Var3D"\ncovariance = {{name = "MatrixCovariance", matrix = {B.tolist()}}}'
    method = Builder(tmp_path).value(tomllib.loads(text), Method, "method")
    case, store = (STATE, PROBLEM.model, PROBLEM.obs), tmp_path / "run.zarr"
    for times in ([0, 1], [0, 1, 2]):
        run = xda.cycle(*case, method, times=times, store=store)
    expected = xda.cycle(*case, xda.OI(method.covariance), times=times)
    assert_allclose(run["ensemble"].u, expected["ensemble"].u, atol=1e-9)
    assert (run["minimisation"].gradient_norm.min(["outer_loop", "iteration"]) < 1e-5).all()


def test_the_best_result_stands_beside_all_but_exact_observations():
    x = np.arange(60.0)
    b, places = np.exp(-np.abs(x[:, None] - x) / 3), np.r_[0, 40:60]
    value, error = np.cos(places**2), np.where(places, 1e-11, 1.0)
    obs = xda.observations(quantity="u", value=288 + value, error=error, x=x[places])
    state = xr.Dataset({"u": ("x", np.full(60, 288.0))}, {"x": x})
    found = xda.analyze(state, obs, xda.Var3D(xda.MatrixCovariance(b))).posterior.u
    between = b[np.ix_(places, places)] + np.diag(error**2)
    assert_allclose(found - 288, b[:, places] @ np.linalg.solve(between, value), atol=1e-3)
