import tomllib

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import xda
from tests.methods.variational.test_var3d import PROBLEM, STATE, TIGHT, B
from xda.cli.build import Builder
from xda.engine.method import Method
from xda.errors import SettingsError, XdaWarning
from xda.obs.status import Status

COVARIANCE, Q = xda.MatrixCovariance(B), 0.2 * np.eye(5) + 0.05


def _power(start, end):
    return np.linalg.matrix_power(PROBLEM.matrix, round(end - start))


def _tangent(state, dx, start, end):
    return dx.copy(data={"u": dx.u.values @ _power(start, end).T})


def _adjoint(state, dy, start, end):
    return dy.copy(data={"u": dy.u.values @ _power(start, end)})


MODEL = xda.FunctionModel(PROBLEM.model.function, _tangent, _adjoint)


@pytest.fixture(params=["jacobian", "conjugate gradients", "jacobian by adjoints", "L-BFGS"])
def either_way(request, monkeypatch):
    """A function that gives a model the derivatives for one way of minimising."""
    if "jacobian" not in request.param:
        monkeypatch.setattr("xda.methods.variational.var4d.MOST_DENSE_CONTROLS", 0)
    if request.param in ("jacobian", "conjugate gradients"):
        return lambda model: model
    return lambda model: xda.FunctionModel(model.forecast, adjoint=model.adjoint)


@pytest.mark.parametrize("weak", [False, True])
def test_it_equals_the_kalman_filter_at_the_end_of_the_window(weak, either_way):
    error = {"model_error": xda.MatrixCovariance(2 * Q), "model_error_per": 2} if weak else {}
    correlation = 0.6 * np.eye(3) + 0.4
    run = xda.cycle(
        PROBLEM.initial,
        either_way(MODEL),
        PROBLEM.obs.assign_coords(place=("obs", np.arange(12) % 3)),
        xda.Var4D(COVARIANCE, **error, time_step=1, accuracy=1e-9, **TIGHT),
        times=[0, 4],
        error_correlation=xda.ErrorCorrelation(matrix=correlation, index="place", by="time"),
    )
    assert_allclose(run["ensemble"].u, PROBLEM.kalman(weak * Q, correlation)[-1][0], atol=1e-8)
    assert_allclose(run["prior"].u[0, 0], _power(0, 4) @ STATE.u.values)
    assert ("Jq" in run["minimisation"]) == weak
    assert not weak or run["cycles"].Jq.item() > 0


@pytest.mark.parametrize("kind", [xda.Var4D, xda.KF, xda.UKF, xda.CDKF])
def test_model_error_is_added_in_every_step_whatever_is_observed(kind):
    """Against the Kalman filter, step by step. Only 4D-Var meets an observation inside a window."""
    inside = kind is xda.Var4D
    method = kind(COVARIANCE, xda.MatrixCovariance(2 * Q), model_error_per=2, time_step=1)
    obs = xda.observations(
        quantity="u", value=[np.nan, 1.0, -2.0], error=0.5, x=[0, 1, 3], time=[1, 4 - inside, 4]
    )
    x, p = STATE.u.values, B
    for time in range(1, 5):
        x, p = PROBLEM.matrix @ x, PROBLEM.matrix @ p @ PROBLEM.matrix.T + Q
        for row in np.flatnonzero((obs.time == time) & obs.value.notnull()):
            j = int(obs.x[row])
            gain = p[j] / (p[j, j] + 0.25)
            x, p = x + gain * (obs.value.values[row] - x[j]), p - np.outer(gain, p[j])
    assert_allclose(xda.cycle(STATE, MODEL, obs, method, times=[0, 4])["ensemble"].u, x, atol=1e-6)


def test_a_built_in_model_gives_its_step_to_the_model_error():
    model, b = xda.Lorenz63(), xda.MatrixCovariance(np.eye(3))
    state, options = model.initial_state(seed=1), {"positions": ["component"]}
    value = model.forecast(state, 0, 0.1).u.values[0] + 1e-3
    obs = xda.observations(quantity="u", value=value, error=1, component=0, time=0.1)
    weak, whole, stepwise = (
        xda.cycle(state, model, obs, kind(b, b, model_error_per=0.02), times=times, **options)
        for kind, times in (
            (xda.Var4D, [0, 0.1]),
            (xda.EKF, [0, 0.1]),
            (xda.EKF, np.arange(11) / 100),
        )
    )
    for run in (weak, whole):
        assert_allclose(run["ensemble"].u, stepwise["ensemble"].u, atol=1e-7, rtol=0)


def test_without_a_step_model_error_comes_at_the_end_whatever_is_observed():
    settings = COVARIANCE, xda.MatrixCovariance(Q)
    obs = xda.observations(quantity="u", error=[1e6, 1.0], value=1.0, x=[2, 3], time=[1, 4])

    def analysis(kind, rows):
        return xda.cycle(STATE, MODEL, obs.isel(obs=rows), kind(*settings), times=[0, 4])[
            "ensemble"
        ]

    p, x = _power(0, 4) @ B @ _power(0, 4).T + Q, _power(0, 4) @ STATE.u.values
    expected = x + p[3] * (1 - x[3]) / (p[3, 3] + 1)
    for kind in (xda.Var4D, xda.KF):
        assert_allclose(analysis(kind, [1]).u, expected)
    with pytest.warns(XdaWarning, match=r"1 observation.*time_step="):
        assert_allclose(analysis(xda.Var4D, [0, 1]).u, expected, atol=1e-8)


@pytest.mark.parametrize("factor", [0.0, 0.9])
def test_a_wrong_derivative_is_not_called_converged(factor, either_way):
    def scaled(function):
        return lambda *given: factor * function(*given)

    model = either_way(xda.FunctionModel(MODEL.function, scaled(_tangent), scaled(_adjoint)))
    obs = PROBLEM.obs.isel(obs=PROBLEM.obs.time == 1)
    with pytest.warns(XdaWarning, match=f"adjoint or tangent gives {factor:g} times"):
        run = xda.cycle(STATE, model, obs, xda.Var4D(COVARIANCE), times=[0, 1])
    assert run["cycles"].converged.item() == 0


def test_an_adjoint_that_returns_nothing_is_named():
    model = xda.FunctionModel(MODEL.function, adjoint=lambda *_: None)
    with pytest.raises(xda.XdaError, match=r"model's adjoint.*not NoneType"):
        xda.cycle(STATE, model, PROBLEM.obs, xda.Var4D(COVARIANCE), times=[0, 1])


def test_single_precision_raises_no_false_alarm(either_way):
    size, error = 30, 0.01
    m = 0.7 * np.roll(np.eye(size), 1, 0) + 0.3 * np.eye(size)
    model = xda.FunctionModel(
        lambda s, *_: s.copy(data={"u": s.u.values.astype("f4") @ m.T.astype("f4")}),
        lambda s, dx, *_: dx.copy(data={"u": dx.u.values @ m.T}),
        lambda s, dy, *_: dy.copy(data={"u": dy.u.values @ m}),
    )
    x = np.arange(size, dtype=float)
    state = xr.Dataset({"u": ("x", np.full(size, 288, "f4"))}, {"x": x})
    obs = xda.observations(quantity="u", value=288 + np.sin(x), error=error, x=x, time=1)
    method = xda.Var4D(xda.MatrixCovariance(np.eye(size)))
    run = xda.cycle(state, either_way(model), obs, method, times=[0, 1])
    exact = 288 + m @ m.T @ np.linalg.solve(m @ m.T + error**2 * np.eye(size), np.sin(x))
    assert_allclose(run["ensemble"].u, exact, atol=0.01 * error, rtol=0)
    assert run["cycles"].converged.item() == 1
    assert run["cycles"].outer_loops.item() < 8


def test_lorenz63_reaches_the_minimum_at_the_nearest_steps(either_way):
    model = xda.Lorenz63()
    state, times = model.initial_state(seed=1), np.array([0.004, 0.1, 0.207, 0.3])
    met, component = np.array([0, 0.1, 0.21, 0.3]), [0, 1, 2, 0]

    def observed(x):
        start = state.copy(data={"u": x})
        return np.array([model.forecast(start, 0, t).u.values for t in met])[range(4), component]

    value = observed(state.u.values + np.array([1.5, -1, 2]))

    def cost(dx):
        return dx @ dx / 2 + ((value - observed(state.u.values + dx)) ** 2).sum()

    best = state.u.values + minimize(cost, np.zeros(3), jac="3-point", tol=1e-8).x
    obs = xda.observations(quantity="u", value=value, error=1, component=component, time=times)
    method = xda.Var4D(xda.MatrixCovariance(2 * np.eye(3)), time_step=0.01, **TIGHT)
    run = xda.cycle(state, either_way(model), obs, method, times=[0, 0.3], positions=["component"])
    found = run["observations"]
    assert_allclose(found.posterior_mean, observed(best), atol=1e-5)
    assert_allclose(run["ensemble"].u[0], observed(best)[-1], atol=1e-5)
    assert_allclose(found.time_offset, met - times, atol=1e-12)
    assert run["cycles"].moved_in_time.item() == 2


@pytest.mark.filterwarnings("ignore:.*past all observations")
def test_a_sliding_window_from_toml_through_a_resumed_run(tmp_path):
    text = 'name = "Var4D"\nlag = 3\ncovariance.name = "MatrixCovariance"\n'
    text += f"covariance.matrix = {B.tolist()}"
    method = Builder(tmp_path).value(tomllib.loads(text), Method, "method")
    for times in (range(3), range(6)):  # the last window has no observations
        run = xda.cycle(STATE, MODEL, PROBLEM.obs, method, times=times, store=tmp_path / "run.zarr")
    x = STATE.u.values
    for time, found in enumerate(run["posterior"].u.sel(statistic="mean").values, 1):
        x, m = PROBLEM.matrix @ x, _power(0, min(time, 3))
        if time < 5:
            (h, value, error), p = PROBLEM.observed(time), m @ B @ m.T
            x = x + p @ h.T @ np.linalg.solve(h @ p @ h.T + np.diag(error**2), value - h @ x)
        assert_allclose(found, x, atol=1e-8)


def test_dates_outliers_and_bounds():
    model, day = xda.Lorenz96(time_unit="5 days"), np.datetime64("2020-01-01T00")
    state, hours = model.initial_state(), np.array([6, 11, 12, 12], "m8[h]")
    state = state - state.u.mean()  # so that many points are below the bound
    value = [0.0, 0.0, 500.0, np.nan]
    obs = xda.observations(quantity="u", value=value, error=5, x=np.arange(4), time=day + hours)
    method, times = xda.Var4D(xda.SpatialCovariance(1.0, 2)), [day, day + hours[-1]]
    options = {"background_check": 4, "bounds": {"u": (0, None)}}
    run = xda.cycle(state.chunk(), model, obs, method, times=times, **options)
    found = run["observations"]
    assert list(found.status) == [0, 0, Status.BACKGROUND_CHECK, Status.MISSING_VALUE]
    assert list(found.time_offset) == [0, 3600, 0, 0]
    assert run["ensemble"].u.min() == 0 < run["cycles"].clamped.item()


def test_a_parameter_is_estimated_through_variables_that_are_not_analysed(either_way):
    model = xda.Lorenz96()
    state = model.initial_state()
    truth = xda.truth_run(model, state, [0, 0.1, 0.2])
    obs = xda.observations(quantity="u", value=truth.u[-1], error=0.01, x=state.x, time=0.2)
    method, first = xda.Var4D(xda.MatrixCovariance([[4.0]])), state.assign(forcing=6.0)
    run = xda.cycle(first, either_way(model), obs, method, times=[0, 0.2], variables=["forcing"])
    assert_allclose(run["ensemble"].forcing, 8, atol=1e-2)
    xr.testing.assert_allclose(run["ensemble"].u, truth.u.isel(time=-1, drop=True), atol=1e-2)


def test_refusals():
    method, never = xda.Var4D(COVARIANCE), xda.FunctionModel(lambda *_: pytest.fail("It ran."))
    with pytest.raises(SettingsError, match=r"adjoint.*EnVar"):
        xda.cycle(STATE, never, PROBLEM.obs, method, times=[0, 1])
    with pytest.raises(SettingsError, match=r"xda\.cycle"):
        xda.analyze(STATE, PROBLEM.obs, method)
    for settings in (
        {"lag": 0},
        {"lag": 2, "model_error": COVARIANCE},
        {"model_error": 0.1},
        {"model_error_per": 1},
        {"time_step": 0},
        {"tolerance": 1},
        {"outer_loops": 0},
    ):
        with pytest.raises(SettingsError, match=next(iter(settings))):
            xda.Var4D(COVARIANCE, **settings)
