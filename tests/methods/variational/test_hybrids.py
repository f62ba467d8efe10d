import tomllib
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import xda
from tests.builders import ensemble, letkf, ring, scattered, statuses
from tests.methods.conformance import LinearProblem, assert_improves_ostia
from xda.cli.build import Builder
from xda.covariance.models import ensemble as ensemble_model
from xda.engine.method import Method

TIGHT = {"tolerance": 1e-12}
PRIOR, TAPER = ring(), xda.GaspariCohn(5)
DISTANCE = np.minimum(*(np.subtract.outer(*2 * [np.arange(12)]) * s % 12 for s in (1, -1)))
B = 0.8 * np.exp(-DISTANCE / 2)
STATIC = xda.MatrixCovariance(B)
OBS = xda.observations(quantity="u", value=[1, -2, 0.5, 2], error=0.7, x=[0, 3, 4, 10])
H = np.eye(12)[[0, 3, 4, 10]]
MEAN, P = PRIOR.u.values.mean(0), np.cov(PRIOR.u.values.T)
VAR = xda.Var3D(STATIC, **TIGHT)


def blue(x, b):
    return x + b @ H.T @ np.linalg.solve(H @ b @ H.T + 0.49 * np.eye(4), OBS.value.values - H @ x)


def mean_of(method):
    return xda.analyze(PRIOR, OBS, method).posterior.u.values.mean(0)


def along_a_trajectory(**options):
    """One window of a linear model, observed at four times. It has no adjoint."""
    problem = LinearProblem()

    def forecast(state, start, end):
        times = np.arange(start + 1, end + 1)
        path = [problem.model.forecast(state, start, time) for time in times]
        return xr.concat(path, "time").assign_coords(time=times)

    def run(method):
        model = xda.FunctionModel(forecast)
        return xda.cycle(problem.initial, model, problem.obs, method, times=[0, 4], **options)

    return problem, run


def test_the_extreme_weights_are_3dvar_and_the_etkf():
    assert_allclose(mean_of(xda.EnVar(STATIC, 0, TAPER, **TIGHT)), mean_of(VAR), atol=1e-10)
    pure = xda.analyze(PRIOR, OBS, xda.EnVar(STATIC, 1, **TIGHT))
    etkf = xda.analyze(PRIOR, OBS, xda.ETKF())
    xr.testing.assert_allclose(pure.posterior, etkf.posterior, atol=1e-10)
    xr.testing.assert_allclose(pure.observations, etkf.observations, atol=1e-10)


@pytest.mark.parametrize(("weight", "factor"), [(1, 1), (0.3, 1), (0.7, 1.5)])
def test_the_mean_is_the_dense_solution_and_the_perturbations_the_filters(weight, factor):
    inner = xda.LETKF(TAPER, xda.MultiplicativeInflation(factor))
    analysis = xda.analyze(PRIOR, OBS, xda.EnVar(STATIC, weight, method=inner, **TIGHT))
    mean = blue(MEAN, (1 - weight) * B + weight * factor**2 * P * TAPER(DISTANCE))
    members = xda.analyze(PRIOR, OBS, inner).posterior.u.values
    assert_allclose(analysis.posterior.u, members - members.mean(0) + mean, atol=1e-9)
    assert_allclose(analysis.observations.posterior_mean, H @ mean, atol=1e-9)
    assert analysis.extras["minimisation"].gradient_norm[0, -1] < 1e-9


@pytest.mark.parametrize(
    "method",
    [xda.EnVar(**TIGHT), xda.HybridGain(xda.Var3D(xda.MatrixCovariance(np.eye(5))), xda.ETKF(), 1)],
)
def test_along_a_linear_trajectory_the_ensemble_part_is_the_4d_etkf(method):
    problem, run = along_a_trajectory()
    ours, etkf = run(method), run(xda.ETKF())
    assert_allclose(ours["ensemble"].u, etkf["ensemble"].u, atol=1e-9)
    assert_allclose(ours["ensemble"].u.mean("member"), problem.kalman()[-1][0], atol=1e-9)
    assert_allclose(*(r["observations"].posterior_mean for r in (ours, etkf)), atol=1e-9)


def test_the_localised_4d_hybrid_is_the_dense_solution():
    problem, run = along_a_trajectory()
    taper, b = xda.GaspariCohn(2.5), np.eye(5) + 0.2
    gaps = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    steps = [np.linalg.matrix_power(problem.matrix, time) for time in range(1, 5)]
    members = np.vstack(steps) @ problem.initial.u.values.T
    local = np.cov(members) * np.tile(taper(np.minimum(gaps, 5 - gaps)), (4, 4))
    full, x = 0.4 * np.tile(b, (4, 4)) + 0.6 * local, members.mean(1)
    h = np.vstack([np.kron(np.eye(4)[t - 1], problem.observed(t)[0]) for t in range(1, 5)])
    r, y = np.diag(problem.obs.error**2), problem.obs.value.values
    x = x + full @ h.T @ np.linalg.solve(h @ full @ h.T + r, y - h @ x)
    found = run(xda.EnVar(xda.MatrixCovariance(b), 0.6, taper, **TIGHT))
    assert_allclose(found["ensemble"].u.mean("member"), x[-5:], atol=1e-8)
    assert_allclose(found["observations"].posterior_mean, h @ x, atol=1e-8)


def test_a_steady_trajectory_with_levels_gives_the_3d_analysis():
    prior = ensemble(depth=[0, 10, 30], members=4)
    prior["top"] = prior.sst.isel(depth=0, drop=True) ** 2
    obs = scattered(8, depth=np.linspace(0, 30, 8), time=np.tile([1, 2], 4))
    tapers = xda.Localization(xda.GaspariCohn("6000 km"), xda.GaspariCohn("25 m"))
    method = xda.EnVar(localization=tapers, **TIGHT)
    model = xda.FunctionModel(lambda state, start, end: state.expand_dims(time=[1, 2]))
    run = xda.cycle(prior, model, obs, method, times=[0, 2])
    assert run["cycles"].at_own_times == 1
    for name, expected in xda.analyze(prior, obs, method).posterior.items():
        assert_allclose(run["ensemble"][name], expected, atol=1e-8)


@pytest.mark.parametrize("weight", [0, 0.3, 1])
def test_the_hybrid_gain_blends_its_parents(weight):
    inner = xda.LETKF(TAPER)
    members = xda.analyze(PRIOR, OBS, inner).posterior.u.values
    filtered = members.mean(0)
    for background, start in (("analysis", filtered), ("forecast", MEAN)):
        analysis = xda.analyze(PRIOR, OBS, xda.HybridGain(VAR, inner, weight, background))
        mean = weight * filtered + (1 - weight) * blue(start, B)
        assert_allclose(analysis.posterior.u, members - filtered + mean, atol=1e-9)
        assert_allclose(analysis.observations.prior_mean, H @ MEAN)
        assert "minimisation" in analysis.extras


def test_the_hybrid_gain_starts_4dvar_from_the_smoothed_ensemble():
    model = xda.Lorenz96(size=12)
    initial = model.initial_state(6, spread=0.5)
    obs = OBS.assign_coords(time=("obs", [0.1] * 4))

    def run(start, method):
        return xda.cycle(start, model, obs, method, times=[0, 0.1], ensembles=True)

    start = run(initial, xda.Smoother(xda.ETKF()))["smoothed_ensemble"].to_dataset()
    start = initial.copy(data={"u": start.u.values[0]})
    expected = run(start, xda.Var4D(STATIC))["ensemble"].u
    found = run(initial, xda.HybridGain(xda.Var4D(STATIC), xda.ETKF(), 0))["ensemble"].u
    assert_allclose(found.mean("member"), expected, atol=1e-8)


@pytest.mark.parametrize(
    "method", [xda.EnVar(STATIC, localization=TAPER), xda.HybridGain(VAR, xda.LETKF(TAPER))]
)
@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_masks_bounds_statuses_and_chunks(method):
    prior = PRIOR.copy(deep=True).astype("float32")
    prior.u[2, 6] = np.nan
    obs = xda.observations(quantity="u", value=[2, 50, np.nan, 1], error=0.3, x=[0, 3, 4, 9])
    options = {"mask": prior.x != 9, "bounds": {"u": (None, 1.5)}, "background_check": 5}
    analysis = xda.analyze(prior, obs, method, **options)
    assert statuses(analysis) == [
        "USED",
        "BACKGROUND_CHECK",
        "MISSING_VALUE",
        "LAND_OR_MISSING_STATE",
    ]
    after = analysis.posterior.u
    xr.testing.assert_identical(after[:, [6, 9]], prior.u[:, [6, 9]])
    assert after[:, 0].max() == 1.5
    assert [int(analysis.counts[key][0]) for key in ("updated", "skipped", "masked")] == [10, 1, 1]
    assert analysis.counts.clamped > 0
    lazy = xda.analyze(prior.chunk(x=5), obs.isel(obs=[0]), method, **options).posterior
    assert lazy.chunks == prior.chunk(x=5).chunks
    assert lazy.u.dtype == "float32"
    assert_allclose(lazy.u, after, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        'name = "EnVar"\ncovariance',
        'name = "HybridGain"\nvariational.name = "Var3D"\nvariational.covariance',
    ],
)
def test_from_toml_through_a_resumed_run(name, tmp_path):
    text = f"""{name} = {{name = "SpatialCovariance", std = 1, length = 1}}
    weight = 0.7
    [method]
    name = "LETKF"
    localization = {{name = "GaspariCohn", cutoff = 2.5}}
    inflation = {{name = "AdaptiveInflation"}}"""
    method, problem = (
        Builder(tmp_path).value(tomllib.loads(text), Method, "method"),
        LinearProblem(),
    )
    problem.times = problem.times[:3]
    whole = problem.run(method)
    for times in (problem.times[:2], problem.times):
        run = xda.cycle(
            problem.initial, problem.model, problem.obs, method, times=times, store=tmp_path / "run"
        )
    for group in ("ensemble", "inflation", "minimisation"):
        xr.testing.assert_allclose(run[group].to_dataset(), whole[group].to_dataset())


def test_the_root_of_the_taper_is_found_once_in_a_run(monkeypatch):
    calls, root = [], ensemble_model.taper_root
    monkeypatch.setattr(ensemble_model, "taper_root", lambda *a: calls.append(a) or root(*a))
    LinearProblem().run(xda.EnVar(localization=xda.GaspariCohn(2.5)))
    assert len(calls) == 1


def test_the_hybrid_improves_ostia():
    static = xda.SpatialCovariance(0.7, "1000 km")
    assert_improves_ostia(xda.EnVar(static, method=letkf("3000 km"), tolerance=1e-2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xda.EnVar(weight=0.5), "static covariance"),
        (lambda: xda.EnVar(STATIC, 1.5), "at most 1"),
        (lambda: xda.EnVar(localization=xda.Boxcar(3)), "GaspariCohn"),
        (lambda: xda.EnVar(method=VAR), "ensemble filter"),
        (lambda: xda.HybridGain(xda.ETKF(), VAR), "Var3D"),
        (lambda: xda.HybridGain(VAR, replace(xda.ETKF(), weights=True)), "weights=True"),
        (lambda: xda.analyze(PRIOR.isel(member=0), OBS, xda.EnVar()), "EnVar needs an ensemble"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(xda.XdaError, match=message):
        make()


def test_a_nonlinear_operator_is_relinearised_to_the_minimum():
    operators = {"u": xda.PointOperator(lambda s, obs: s.u + 0.1 * s.u**3, ["u"])}
    method = xda.EnVar(STATIC, 0.5, TAPER, outer_loops=30, outer_tolerance=1e-6, **TIGHT)
    inverse = np.linalg.inv((B + P * TAPER(DISTANCE)) / 2)

    def cost(x):
        misfit = (OBS.value.values - H @ (x + 0.1 * x**3)) / 0.7
        return (x - MEAN) @ inverse @ (x - MEAN) + misfit @ misfit

    found = xda.analyze(PRIOR, OBS, method, operators=operators).posterior.u.mean("member")
    assert_allclose(found, minimize(cost, MEAN).x, atol=1e-4)


@pytest.mark.parametrize("gain", [False, True])
def test_reports_are_of_the_members_after_bounds(gain):
    prior, b = ring(members=8).clip(min=0.1), xda.SpatialCovariance(1.0, 2)
    obs = xda.observations(quantity="u", value=-0.5, error=0.5, x=[1.0, 4.0])
    method = xda.HybridGain(xda.Var3D(b), xda.ETKF()) if gain else xda.EnVar(b)
    analysis = xda.analyze(prior, obs, method, bounds={"u": (0, None)})
    u = analysis.posterior.u
    assert analysis.counts.clamped.item() == (u == 0).sum() > 0
    assert_allclose(analysis.observations.posterior_spread, u.sel(x=[1, 4]).std("member", ddof=1))
