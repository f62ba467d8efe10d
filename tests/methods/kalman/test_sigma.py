import tracemalloc
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, ring, scattered, single
from tests.methods.conformance import LinearProblem
from tests.methods.kalman.test_kalman import EXACT, Q, assert_exact, never
from tests.models.programs import calls, restarts, toy
from xda.cli.commands.run import run_cycles

BOTH = pytest.mark.parametrize("method", [xda.UKF, xda.CDKF])
NOISES = pytest.mark.parametrize("noise", ["additive", "augmented"])
STILL = xda.FunctionModel(lambda state, *_: state)


def through(function):
    return {"operators": {"y": xda.PointOperator(lambda s, obs: function(s.u), ["u"])}}


def covariance(run):
    root = run["covariance"]["root"].values
    return root.T @ root


@BOTH
@NOISES
@pytest.mark.parametrize("rank", [None, 5])
def test_equals_the_kalman_filter(method, noise, rank):
    problem = LinearProblem()
    expected, options = problem.kalman(Q), {}
    if method is xda.UKF:  # an operator of the user's takes the sigma points through H
        problem.obs["quantity"] = problem.obs.quantity.copy(data=np.full(12, "y"))
        options = through(lambda u: u)
    run = problem.run(method(model_error=Q, form=noise, rank=rank), **options)
    assert_allclose(run["posterior"].u, [(x, np.diag(p) ** 0.5) for x, p in expected], **EXACT)
    assert_allclose(covariance(run), expected[-1][1], **EXACT)


@BOTH
@NOISES
def test_exact_moments_of_a_quadratic(method, noise):
    state = xr.Dataset({"u": ("x", [3.0])}, {"x": [0.0]})
    mean, variance = 2 * (9 + 0.5) + 3, 13**2 * 0.5 + 2 * (2 * 0.5) ** 2  # of 2 u^2 + u
    obs, method = single("y", 20.0, 1.0, x=0.0, time=1), method(0.5, form=noise)
    operators = {"y": lambda s, obs: quadratic(s).u.drop_vars("x").rename(x="obs")}
    options = {"times": [0, 1], "operators": operators}

    def quadratic(s, *_):
        return 2 * s**2 + s

    run = xda.cycle(state, xda.FunctionModel(quadratic), obs, method, **options)
    assert_allclose(run["prior"].u[0, :, 0], [mean, variance**0.5], **EXACT)
    run = xda.cycle(state, STILL, obs, method, **options)
    seen, gain = run["observations"], 13 * 0.5 / (variance + 1)
    assert_allclose([seen.prior_mean[0], seen.prior_spread[0] ** 2], [mean, variance], **EXACT)
    expected = [3 + gain * (20 - mean), (0.5 - gain * 13 * 0.5) ** 0.5]
    assert_allclose(run["posterior"].u[0, :, 0], expected, **EXACT)


@pytest.mark.parametrize("additive", [True, False])
def test_the_augmented_filter_equals_the_weighted_sums(additive):
    """Equations 84 to 103 of Tang, Shen and Gao (2016). Additive R needs no points."""
    p, q, x = np.array([0.3, 0.2, 0.1]), np.array([0.03, 0.02, 0.01]), np.array([1.0, 2, 3])
    alpha, beta, kappa, size = 0.5, 0.1, 1.0, 7 - additive  # the central weight is negative
    square = alpha**2 * (size + kappa)
    moves = np.diag(np.sqrt(square * np.r_[p, q, 0.25]))[:size]
    u, eta, zeta = np.hsplit(np.r_[x, 0, 0, 0, 0] + np.vstack([np.zeros(7), moves, -moves]), [3, 6])
    ends = u * np.roll(u, 1, axis=1)
    ends = ends + eta if additive else ends * np.exp(eta)
    joint = np.c_[ends, np.sin(ends[:, [1]]) * np.exp(zeta)]
    weights = np.r_[1 - size / square, np.full(2 * size, 0.5 / square)]
    mean = weights @ joint
    weights[0] += 1 - alpha**2 + beta
    c = (joint - mean).T * weights @ (joint - mean)
    gain = c[:3, 3] / (c[3, 3] + 0.25 * additive)

    def forecast(s, *_):
        return s.assign(u=s.u * s.u.roll(x=1) * (1 if additive else np.exp(s.eta)))

    noise = {"model_error": np.diag(q)}
    if not additive:
        noise = {"model_noise": {"eta": xr.DataArray(q**0.5, dims="x")}}
        noise["observation_noise"] = {"y": lambda hx, noise: hx * np.exp(noise)}
    state, obs = xr.Dataset({"u": ("x", x)}, {"x": [0.0, 1, 2]}), single("y", x=1.0, time=1)
    method = xda.UKF(np.diag(p), form="augmented", alpha=alpha, beta=beta, kappa=kappa, **noise)
    run = xda.cycle(
        state, xda.FunctionModel(forecast), obs, method, times=[0, 1], **through(np.sin)
    )
    assert_allclose(run["posterior"].u[0, 0], mean[:3] + gain * (2 - mean[3]), **EXACT)
    assert_allclose(covariance(run), c[:3, :3] - np.outer(gain, c[3, :3]), **EXACT)


@NOISES
@pytest.mark.parametrize(
    "settings", [{}, {"alpha": 0.5}, {"rank": 5, "localization": xda.Boxcar(9)}]
)
def test_noise_that_is_passed_in_and_added_gives_the_kalman_filter(noise, settings):
    problem = LinearProblem()

    def forecast(state, start, end):
        return problem.model.forecast(state, start, end).pipe(lambda s: s.assign(u=s.u + s.eta))

    method = xda.UKF(
        model_noise={"eta": xr.DataArray(np.full(5, 0.5), dims="x")},
        observation_noise={"u": lambda hx, noise: hx + noise},
        form=noise,
        **settings,
    )
    model, expected = xda.FunctionModel(forecast), problem.kalman(0.25 * np.eye(5))
    run = xda.cycle(problem.initial, model, problem.obs, method, times=problem.times[:3])
    assert_allclose(run["posterior"].u, [(x, np.diag(p) ** 0.5) for x, p in expected[:2]], **EXACT)
    assert "eta" not in run["ensemble"]


@BOTH
@NOISES
def test_multiplicative_noise(method, noise):
    """x (1 + eta) lacks only the product of the variances, and x (1 + zeta) nothing."""
    state, obs = xr.Dataset({"u": ("x", [3.0])}, {"x": [0.0]}), single("u", 4.0, 0.2, x=0.0, time=1)
    model = xda.FunctionModel(lambda s, *_: s.assign(u=s.u * (1 + s.eta)))
    relative = {"u": lambda hx, noise: hx * (1 + noise)}
    method = method(0.5, form=noise, model_noise={"eta": 0.1}, observation_noise=relative)
    run = xda.cycle(state, model, obs, method, times=[0, 1])
    p = 0.5 + 3**2 * 0.1**2
    gain = p / (p + (3**2 + p) * 0.2**2)
    assert_allclose(run["prior"].u[0, :, 0], [3, p**0.5], **EXACT)
    assert_allclose(run["posterior"].u[0, :, 0], [3 + gain, (p - gain * p) ** 0.5], **EXACT)
    assert run["observations"].error == 0.2


@BOTH
@NOISES
def test_unrelated_values_change_nothing(method, noise):
    """Members mix all values in each mode, though their covariance here is 0.25 I."""
    model, found = xda.FunctionModel(lambda s, *_: s + 0.3 * s**2), []
    for size in (2, 30):
        draws = np.random.default_rng(size).normal(size=(41, size))
        u = 0.5 * 40**0.5 * np.linalg.qr(draws - draws.mean(0))[0]
        prior = xr.Dataset({"u": (("member", "x"), u)}, {"x": np.arange(size * 1.0)})
        obs, options = single("y", 2.0, 0.2, x=0.0, time=1), through(np.exp)
        run = xda.cycle(prior, model, obs, method(form=noise), times=[0, 1], **options)
        once = xda.analyze(prior, obs, method(form=noise), **options).posterior.u[:, 0]
        found.append([*run["posterior"].u.values[0, :, :2].ravel(), once.mean(), once.std()])
        assert_allclose(covariance(run)[0, 1:], 0, atol=1e-12)
    assert_allclose(*found, **EXACT)
    grid = np.linspace(-4, 4, 2001)
    density = np.exp(-2 * grid**2 - (2 - np.exp(grid)) ** 2 / 0.08)
    assert abs(found[0][-2] - density @ grid / density.sum()) < 0.04


@NOISES
@pytest.mark.parametrize("method", [xda.UKF, xda.CDKF, partial(xda.UKF, alpha=3.0)])
@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_points_outside_an_operators_domain_are_drawn_in(method, noise):
    state, obs = ring(3).isel(member=0) * 0 + 1, single("y", x=[0.0, 1.0], time=1)
    method, times = method(1.0, form=noise), [0, 1]
    whole, part = (
        xda.cycle(state, STILL, obs, method, times=times, **through(function))["posterior"].u
        for function in (np.square, lambda u: u.where(u > 0.7) ** 2)
    )
    assert_allclose(part, whole, **EXACT)
    with pytest.warns(xda.XdaWarning, match=r"leaves out 2 observation.*'y'"):
        run = xda.cycle(state, STILL, obs, method, times=times, **through(lambda u: (u - 1) ** 0.5))
    assert (run["observations"].status == xda.Status.OPERATOR_UNDEFINED).all()


def test_reported_spreads_are_those_of_all_the_members_modes():
    prior, obs = ring(members=8), single("u", x=[1.0, 4.0])
    analysis = xda.analyze(prior, obs, xda.UKF(rank=2))
    for name, state in (("prior", prior), ("posterior", analysis.posterior)):
        expected = state.u.sel(x=[1, 4]).std("member", ddof=1)
        assert_allclose(analysis.observations[f"{name}_spread"], expected)


@pytest.mark.parametrize("settings", [{}, {"rank": 4, "localization": xda.Boxcar(100)}])
def test_members_get_the_moments_of_a_quadratic_operator(settings):
    prior, pattern = ring(4, members=5), np.array([1.0, 2, -1, 0.5])
    prior["u"][:] = 3 + np.outer(np.arange(-2, 3), pattern)  # one mode, of variance 2.5
    method = xda.CDKF(inflation=xda.MultiplicativeInflation(2), **settings)
    obs = xr.concat([single("y", 12.0, 1.0, x=0.0), single("y", np.nan, 1.0, x=1.0)], "obs")
    u = xda.analyze(prior, obs, method, **through(np.square)).posterior.u.values
    gain = 60 / (36 * 10 + 2 * 10**2 + 1)
    assert_allclose(u.mean(0), 3 + gain * (12 - 19) * pattern, **EXACT)
    assert_allclose(np.cov(u.T), (10 - gain * 60) * np.outer(pattern, pattern), **EXACT)


@pytest.mark.parametrize("when", ["prior", "posterior"])
def test_the_local_update_is_the_letkf_when_nothing_is_truncated(when):
    prior, obs = ensemble(depth=[0, 10]).transpose("lon", ...), scattered(12, depth=3.0)
    prior["sst"][2:5, :, :, 3:6] = np.nan
    obs["value"][:2] = [np.nan, 40]
    settings = {"localization": xda.GaspariCohn("3000 km")}
    settings["inflation"] = xda.MultiplicativeInflation(1.1, when)
    expected = xda.analyze(prior, obs, xda.LETKF(**settings), background_check=4)
    found = xda.analyze(prior, obs, xda.UKF(rank=5, **settings), background_check=4)
    for part in ("posterior", "observations", "counts"):
        xr.testing.assert_allclose(getattr(found, part), getattr(expected, part), **EXACT)


def test_truncation_keeps_the_leading_modes():
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    values = 0.5 ** np.arange(30)
    method = xda.UKF(xda.MatrixCovariance(modes * values @ modes.T), rank=3)
    state, obs = ring(30).isel(member=0), single("u", np.nan, x=1.0)
    found = covariance(xda.analyze(state, obs, method).extras)
    assert_allclose(found, modes[:, :3] * values[:3] @ modes[:, :3].T, **EXACT)


def test_the_share_of_variance_kept_is_reported():
    method = xda.CDKF(np.diag([3.0, 0, 0]), np.diag([0, 1.0, 0]), rank=1)
    obs = single("u", np.nan, x=1.0, time=1)
    run = xda.cycle(ring(3).isel(member=0), STILL, obs, method, times=[0, 1])
    assert_allclose(run["cycles"].variance_kept, [0.75])
    assert_allclose(covariance(run), np.diag([3, 0, 0]), **EXACT)


def test_a_large_state_runs_few_points_in_little_memory():
    counts = []
    model = xda.FunctionModel(lambda s, *_: counts.append(s.sizes["member"]) or s)
    prior, obs = ring(20_000), single("u", 5.0, 0.01, x=10.0, time=1)
    method = xda.UKF(rank=3, localization=xda.GaspariCohn(5))
    xda.analyze(ring(), obs, method)  # compiles before memory is traced
    tracemalloc.start()
    run = xda.cycle(prior, model, obs, method, times=[0, 1, 2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts == [7, 7]
    assert peak < 50e6  # the matrix would take 3.2e9
    mean = run["posterior"].u[0, 0].values
    assert abs(mean[10] - 5) < 0.1
    assert_allclose(mean[15:], prior.u.mean("member")[15:], **EXACT)


def test_a_real_process_forecasts_the_points(tmp_path):
    initial, obs = restarts(tmp_path), single("u", 15.0, 10.0, x=1.0, time=2)
    run = xda.cycle(initial, toy(tmp_path), obs, xda.UKF(rank=1), times=[0, 1, 2])
    assert len(calls(tmp_path, "end")) == 6
    assert_allclose(run["posterior"].u[-1], [np.arange(4) + 13, [50**0.5] * 4], **EXACT)


@pytest.mark.parametrize("rank", ["", "rank = 5"])
def test_a_run_from_toml_resumes(tmp_path, rank):
    problem = LinearProblem()
    problem.initial.to_netcdf(tmp_path / "initial.nc")
    problem.obs.to_dataframe().to_csv(tmp_path / "obs.csv", index=False)
    matrix = f"import numpy\nM = numpy.array({problem.matrix.tolist()})\n"
    step = "def step(s, *_): return s.assign(u=s.u.copy(data=s.u.values @ M.T))"
    (tmp_path / "sigma_linear.py").write_text(matrix + step)
    for cycles in (2, 4):
        (tmp_path / "run.toml").write_text(f"""
            ensemble = {{ paths = "initial.nc" }}
            observations = {{ paths = "obs.csv" }}
            model = {{ name = "FunctionModel", function = "sigma_linear.py:step" }}
            run = {{ store = "run.zarr", start = 0, step = 1, cycles = {cycles} }}
            [method]
            name = "CDKF"
            model_error = 0.2
            form = "augmented"
            {rank}""")
        run_cycles(tmp_path / "run.toml")
    run, expected = xda.open_run(tmp_path / "run.zarr"), problem.kalman(0.2 * np.eye(5))
    assert_allclose(covariance(run), expected[-1][1], **EXACT)
    assert_allclose(run["posterior"].u[:, 0], [x for x, _ in expected], **EXACT)
    if not rank:
        assert_exact(run, expected)


@pytest.mark.parametrize(
    ("size", "settings", "message"),
    [
        (6000, {}, "6,000 values.*rank="),
        (5, {"rank": 0}, "rank must be"),
        (5, {"kappa": -2}, "kappa must be"),
        (5, {"model_noise": 0.1}, "model_noise must be"),
        (5, {"model_noise": {"u": 0.1}}, "state has already"),
        (5, {"model_noise": {"eta": xr.DataArray([1, 2], dims="x")}}, "differ along 'x'"),
        (5, {"observation_noise": {"u": 0.1}}, "observation_noise must be"),
        (5, {"form": "both"}, "form must be"),
        (5, {"localization": xda.Boxcar(1)}, "given with localization"),
        (5, {"rank": 2, "model_error": 0.1}, "no 2 leading modes"),
    ],
)
def test_refusals_come_before_any_forecast(size, settings, message):
    obs, model = single("u", x=1.0, time=1.0), xda.FunctionModel(never)
    with pytest.raises(xda.XdaError, match=message):
        xda.cycle(ring(size), model, obs, xda.UKF(**settings), times=[0.0, 1.0])


@BOTH
@pytest.mark.parametrize("error", [1e6, 0.7])
def test_squares_of_correlated_values_have_their_gaussian_moments(method, error):
    x = np.arange(5.0)
    p, errors = np.exp(-(((x[:, None] - x) / 5) ** 2)), np.where(x == 2, 0.5, error)
    state = xr.Dataset({"u": ("x", np.full(5, 0.5))}, {"x": x})
    obs = xda.observations(quantity="y", value=6.0, error=errors, x=x)
    found = xda.analyze(state, obs, method(p), **through(np.square)).posterior.u
    between = p + 2 * p**2 + np.diag(errors**2)  # by Isserlis' theorem, with a slope of 1
    assert_allclose(found, 0.5 + p @ np.linalg.solve(between, np.full(5, 6 - 1.25)), atol=1e-8)


@BOTH
@NOISES
def test_singular_and_tied_covariances_follow_neither_units_nor_order(method, noise):
    p, q = 0.5 * np.kron(np.eye(2), np.ones((2, 2))), 0.1 * np.eye(4) + 0.1
    obs, operator = single("y", 1.0, 0.5, x=0.0, time=1), lambda s, obs: s.u**2

    def analysis(unit, order):
        def forecast(s, *_):
            return s.assign(u=s.u + np.sin(s.w / unit + s.u), w=s.w * np.cos(s.u))

        state = xr.Dataset({"u": ("x", [0.5, 1]), "w": ("x", [unit, 0.0])}, {"x": [0.0, 1]})
        state = state[["u", "w"][::order]].isel(x=slice(None, None, order))
        scale = np.repeat([1, unit], 2)
        given = ((c * np.outer(scale, scale))[::order, ::order] for c in (p, q))
        options = {"times": [0, 1, 2], "operators": {"y": xda.PointOperator(operator, ["u"])}}
        run = xda.cycle(
            state, xda.FunctionModel(forecast), obs, method(*given, form=noise), **options
        )
        return run["posterior"].u.sel(x=0)

    assert_allclose(analysis(1e3, -1), analysis(1.0, 1), atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_noise_that_is_undefined_at_a_point_warns():
    method = xda.UKF(1.0, observation_noise={"u": lambda hx, noise: hx + np.sqrt(hx) * noise})
    state = xr.Dataset({"u": ("x", [0.5, 0.0])}, {"x": [0.0, 1]})
    with pytest.warns(xda.errors.XdaWarning, match="leaves out 1 observation"):
        xda.analyze(state, single("u", 3.0, 0.5, x=0.0), method)
