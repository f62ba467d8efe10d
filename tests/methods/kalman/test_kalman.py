import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, no_computing, ring, scattered, single
from tests.methods.conformance import LinearProblem

Q = 0.1 * np.eye(5) + 0.05
EXACT = {"atol": 1e-9, "rtol": 0}


def assert_exact(run, expected):
    posterior = run["posterior"].u.values
    for (mean, spread), (x, p) in zip(posterior, expected, strict=True):
        assert_allclose(mean, x, **EXACT)
        assert_allclose(spread**2, np.diag(p), **EXACT)
    assert_allclose(run["covariance"]["matrix"], expected[-1][1], **EXACT)


@pytest.mark.parametrize("tangent", [False, True])
@pytest.mark.parametrize("method", [xda.KF, xda.EKF])
@pytest.mark.parametrize(("given", "q"), [(None, 0), (0.2, 0.2 * np.eye(5)), (Q, Q)])
def test_equals_the_exact_filter(method, given, q, tangent):
    problem = LinearProblem()
    if tangent:
        run = problem.model.forecast
        problem.model = xda.FunctionModel(run, tangent=lambda _, *rest: run(*rest))
    assert_exact(problem.run(method(model_error=given)), problem.kalman(q))


def test_a_single_state_with_covariances_resumes(tmp_path):
    problem = LinearProblem()
    expected, p = problem.kalman(Q), np.cov(problem.initial.u.values.T)
    method = xda.KF(p, xda.MatrixCovariance(2 * Q), model_error_per=2)
    given = problem.initial.u.mean("member").to_dataset().chunk(), problem.model, problem.obs
    for times in (problem.times[:3], problem.times):
        run = xda.cycle(*given, method, times=times, store=tmp_path / "run.zarr")
    assert_exact(run, expected)
    prior = problem.matrix @ p @ problem.matrix.T + Q
    assert_allclose(run["prior"].u[0, 1] ** 2, np.diag(prior), **EXACT)


def test_land_and_a_model_that_reorders_its_output():
    state = ring(4, members=3).assign(v=lambda s: s.u**2)
    state["u"][:, 0] = np.nan
    model = xda.FunctionModel(lambda s, *_: (s[["v", "u"]] / 2).transpose())
    obs = single("v", time=1.0, x=2.0)
    run = xda.cycle(state, model, obs, xda.KF(model_error=0.1), times=[0.0, 1.0, 2.0])
    q = np.diag([0] + [0.1] * 7)
    p = np.cov(np.hstack([state.u.fillna(0), state.v]).T) / 4 + q
    p -= np.outer(p[6], p[6]) / (p[6, 6] + 0.25)
    assert_allclose(run["covariance"]["matrix"], p / 4 + q, **EXACT)
    assert run["posterior"].u.isnull().all(["time", "statistic"]).values.tolist() == [1, 0, 0, 0]
    assert run["cycles"].masked.sum() == 2


def test_correlated_errors():
    problem, c = LinearProblem(), 0.5 * np.eye(3) + 0.5
    correlation = xda.ErrorCorrelation(matrix=np.kron(np.eye(4), c))
    assert_exact(problem.run(xda.KF(), error_correlation=correlation), problem.kalman(0, c))


@pytest.mark.parametrize("when", ["prior", "posterior"])
def test_an_ensemble_is_analysed_flagged_and_counted_as_by_the_etkf(when):
    prior, obs = ensemble(depth=[0, 10]).transpose("lon", ...), scattered(40, depth=3.0)
    prior["sst"][2:5, :, :, 3:6] = np.nan
    prior["sst"][8, 0, 0, 0] = np.nan
    obs["value"][:2] = [np.nan, 40]
    inflation = xda.MultiplicativeInflation(1.1, when)
    options = {"background_check": 4, "bounds": {"sst": (-50, 50)}}
    expected = xda.analyze(prior, obs, xda.ETKF(inflation=inflation), **options)
    found = xda.analyze(prior.chunk(lon=5), obs, xda.KF(inflation=inflation), **options)
    assert found.posterior.chunks == prior.chunk(lon=5).chunks
    for part in ("posterior", "observations", "counts"):
        xr.testing.assert_allclose(getattr(found, part), getattr(expected, part), **EXACT)


def test_a_nonlinear_operator_on_a_single_state():
    state = ring(4).isel(member=0) * 0 + 3
    options = {"operators": {"y": xda.PointOperator(lambda s, obs: s.u**2, ["u"])}}
    obs = single("y", 10.0, 1.0, x=1.0)
    analysis = xda.analyze(state, obs, xda.EKF(2.0), **options)
    assert_allclose(analysis.posterior.u, [3, 3 + 12 / 73, 3, 3], **EXACT)
    assert_allclose(analysis.extras["covariance"]["matrix"], np.diag([2, 2 / 73, 2, 2]), **EXACT)
    with pytest.raises(xda.XdaError, match=r"'y' is not linear.*EKF"):
        xda.analyze(state, obs, xda.KF(2.0), **options)


def twin(model, times, error):
    truth = xda.truth_run(model, model.initial_state(), times)
    return truth, xda.synthetic_observations(truth, xda.grid_network(truth, error=error), seed=0)


def test_differences_agree_with_the_tangent_and_kf_refuses_both():
    model, times = xda.Lorenz96(size=8, output_every=0.05), np.arange(6) * 0.1
    _, obs = twin(xda.Lorenz96(size=8), np.arange(11) * 0.05, 1.0)
    initial = model.initial_state().assign(forcing=7.0)
    runs = []
    for each in (model, xda.FunctionModel(model.forecast)):
        runs.append(xda.cycle(initial, each, obs, xda.EKF(1.0), times=times))
        with pytest.raises(xda.XdaError, match=r"linear model.*EKF"):
            xda.cycle(initial, each, obs, xda.KF(1e-12), times=times)
    xr.testing.assert_allclose(*(run["posterior"].dataset for run in runs), atol=1e-7)
    assert runs[0]["posterior"].forcing[-1, 1] < 0.9
    assert runs[0]["observations"].at_own_time.mean() == 0.5


def test_tiny_errors_leave_the_covariance_positive():
    model, times = xda.Lorenz63(), np.arange(501) * 0.05
    truth, obs = twin(model, times, 1e-9)
    run = xda.cycle(model.initial_state(), model, obs, xda.EKF(1e4, 1e-22), times=times)
    p = run["covariance"]["matrix"].values
    assert (p == p.T).all()
    assert np.linalg.eigvalsh(p)[0] > 0
    assert abs(run["posterior"].u.sel(statistic="mean") - truth.u).max() < 1e-8


def never(*args):
    raise AssertionError("the model ran")


@pytest.mark.parametrize(
    ("initial", "settings", "message"),
    [
        (ring(6000).chunk(), {}, "6,000 values.*LETKF"),
        (ring(5), {"covariance": 1.0}, "Leave out covariance"),
        (ring(5).isel(member=0), {}, "give covariance="),
        (ring(5), {"model_error": np.eye(4)}, "4 by 4.*5 values"),
        (ring(5), {"model_error": 2 - np.eye(5)}, "positive semi-definite"),
        (ring(5), {"model_error": -1}, "variance of at least 0"),
        (ring(5), {"inflation": xda.RTPS(0.5)}, "MultiplicativeInflation"),
    ],
)
def test_refusals_come_before_any_forecast(initial, settings, message):
    obs, model = single("u", x=1.0, time=1.0), xda.FunctionModel(never)
    with no_computing(), pytest.raises(xda.XdaError, match=message):
        xda.cycle(initial, model, obs, xda.EKF(**settings), times=[0.0, 1.0])


def test_noise_in_the_model_is_stated_as_model_error():
    problem = LinearProblem()
    problem.model = xda.AdditiveNoise(problem.model, xda.RandomField(std=0.5))
    assert_exact(problem.run(xda.KF(model_error=0.25)), problem.kalman(0.25 * np.eye(5)))
    with pytest.raises(xda.XdaError, match="model_error="):
        problem.run(xda.KF())


@pytest.mark.parametrize(("low", "high"), [(-9, 0.5), (-0.5, 9), (-9, 3)])
def test_kf_refuses_an_operator_that_saturates_within_reach(low, high):
    state = xr.Dataset({"u": ("x", [0.0, 0.0])}, {"x": [0.0, 1]})
    obs = xda.observations(quantity="y", value=4.0, error=0.1, x=0.0)
    operator = xda.PointOperator(lambda s, obs: s.u.clip(low, high), ["u"])
    with pytest.raises(xda.XdaError, match="linear operators"):
        xda.analyze(state, obs, xda.KF(1.0), operators={"y": operator})


def test_clamped_members_are_reported_as_they_are():
    prior = xr.Dataset({"u": (("member", "x"), [[0.0, 1], [1, 0], [3, 2]])}, {"x": [0.0, 1]})
    obs = xda.observations(quantity="u", value=0.0, error=2.0, x=0.0)
    found = xda.analyze(prior, obs, xda.KF(), bounds={"u": (0.5, None)})
    members, seen = found.posterior.u[:, 0], found.observations
    assert_allclose(seen.posterior_mean, members.mean())
    assert_allclose(seen.posterior_spread, members.std(ddof=1))
