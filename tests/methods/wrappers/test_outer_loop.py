import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.methods.conformance import LinearProblem, assert_equals_the_kalman_filter

SETTINGS = pytest.mark.parametrize("settings", [{}, {"scale": 1.0}, {"rerun": "mean"}], ids=str)


@SETTINGS
def test_the_outer_loop_is_the_kalman_filter_on_a_linear_problem(settings):
    assert_equals_the_kalman_filter(xda.OuterLoop(xda.ETKF(), **settings))


@pytest.mark.parametrize("rerun", ["ensemble", "mean"])
def test_the_outer_loop_is_the_filter_with_inflation_and_observations_within_windows(rerun):
    problem = LinearProblem()
    step = problem.model.forecast

    def history(state, start, end):
        times = np.arange(start + 1, end + 1)
        return xr.concat([step(state, start, t) for t in times], "time").assign_coords(time=times)

    problem.model, problem.times = xda.FunctionModel(history), problem.times[::2]
    method = xda.ETKF(inflation=[xda.MultiplicativeInflation(1.2), xda.RTPS(0.4)], rotate=True)
    plain = problem.run(method)
    problem.initial = problem.initial.chunk()
    run = problem.run(xda.OuterLoop(method, iterations=1, rerun=rerun))
    assert run["cycles"].at_own_times.all()
    assert (run["cycles"].iterations == 1).all()
    assert_allclose(run["ensemble"].u, plain["ensemble"].u, atol=1e-9, rtol=0)


def test_the_outer_loop_finds_the_mode_of_a_nonlinear_problem():
    initial = xr.Dataset({"u": (("member", "x"), [[0.7, 0], [1, 0], [1.3, 0]])}, {"x": [0, 1]})
    obs = xda.observations(quantity="u", value=5.0, error=0.5, x=0, time=1)
    model = xda.FunctionModel(lambda state, start, end: state**3)
    method = xda.OuterLoop(xda.ETKF(inflation=xda.MultiplicativeInflation(1.5)), 8, scale=1e-3)
    run = xda.cycle(initial, model, obs, method, times=[0, 1])
    u = np.linspace(1, 2, 100_001)
    mode = u[np.argmin(((u - 1) / 0.45) ** 2 + ((u**3 - 5) / 0.5) ** 2)]
    assert_allclose(run["ensemble"].u.mean("member")[0], mode**3, atol=1e-3)


@SETTINGS
@pytest.mark.parametrize(
    "method",
    [
        xda.ETKF(xda.AdaptiveInflation(1.5)),
        xda.ETKF(xda.MultiplicativeInflation(1.5, capped=True)),
        xda.EnKF(inflation=xda.AdditiveInflation(0.2)),
    ],
)
def test_every_inflation_and_draw_is_that_of_the_filter(method, settings):
    problem = LinearProblem()
    looped = problem.run(xda.OuterLoop(method, **settings))
    assert_allclose(looped["ensemble"].u, problem.run(method)["ensemble"].u, atol=1e-9)


@SETTINGS
def test_each_variable_has_its_own_prior_inflation(settings):
    problem = LinearProblem()
    problem.initial["v"] = problem.initial.u.roll(x=2) + problem.initial.u
    problem.model = xda.FunctionModel(lambda state, start, end: 0.9 * state.roll(x=1))
    method = xda.ETKF({"u": xda.MultiplicativeInflation(1.4), "v": xda.RTPS(0.5)})
    looped = problem.run(xda.OuterLoop(method, **settings))
    xr.testing.assert_allclose(looped["ensemble"], problem.run(method)["ensemble"])


@SETTINGS
def test_a_power_is_linear_in_logarithms(settings):
    problem = LinearProblem()
    problem.initial = np.exp(problem.initial / 4)
    problem.obs = xda.observations(quantity="u", value=1.5, error=0.3, x=1, time=[1, 2])
    problem.model = xda.FunctionModel(lambda state, start, end: state.roll(x=1) ** 0.9)
    looped = problem.run(xda.OuterLoop(xda.ETKF(), **settings), log="u")
    assert_allclose(looped["ensemble"].u, problem.run(xda.ETKF(), log="u")["ensemble"].u)


def own_forcing(problem):
    forcing, model = problem.initial.roll(x=2) / 3, problem.model
    return xda.FunctionModel(lambda state, *span: model.forecast(state, *span) + forcing)


def noise(problem):
    return xda.AdditiveNoise(problem.model, xda.RandomField(0.5))


@pytest.mark.parametrize("model", [own_forcing, noise])
def test_what_the_model_gives_each_member_is_neither_magnified_nor_lost(model):
    problem = LinearProblem()
    problem.model = model(problem)
    looped = problem.run(xda.OuterLoop(xda.ETKF()))
    assert_allclose(looped["ensemble"].u, problem.run(xda.ETKF())["ensemble"].u, atol=1e-9)
    with pytest.warns(xda.XdaWarning, match=r"scale=0\.1 magnifies"):
        problem.run(xda.OuterLoop(xda.ETKF(), scale=0.1))
    with pytest.raises(xda.XdaError, match="mean alone cannot follow"):
        problem.run(xda.OuterLoop(xda.ETKF(), rerun="mean"))


def test_a_variable_that_is_not_analysed_is_like_a_members_own_forcing():
    problem = LinearProblem()
    problem.initial["wind"] = problem.initial.u.roll(x=2) / 3
    problem.model = xda.FunctionModel(lambda s, *span: s.assign(u=0.8 * s.u + s.wind))
    looped, plain = (problem.run(m, variables="u") for m in (xda.OuterLoop(xda.ETKF()), xda.ETKF()))
    xr.testing.assert_allclose(looped["ensemble"], plain["ensemble"])


@pytest.mark.parametrize(
    ("dtype", "offset", "options", "scale"),
    [
        (float, 1e4, {}, None),
        (np.float32, 10, {}, None),
        (np.float32, 1e4, {}, 1),
        (float, 10, {"bounds": {"u": (0, None)}}, 1),
        (float, 10, {"log": "u"}, 1),
    ],
)
def test_the_default_scale_is_the_analysis_narrowing_where_that_is_safe(
    dtype, offset, options, scale
):
    starts, initial = [], (LinearProblem().initial + offset).astype(dtype)
    model = xda.FunctionModel(lambda state, *span: starts.append(state.u.values) or state)
    obs = xda.observations(
        quantity="u", value=float(initial.u[:, 0].mean()), error=0.5, x=0, time=1
    )
    run = xda.cycle(initial, model, obs, xda.OuterLoop(xda.ETKF()), times=[0, 1], **options)
    scale = scale or 0.5 / np.hypot(0.5, initial.u[:, 0].std(ddof=1).item())
    assert_allclose(starts[-1].std(0) / starts[0].std(0), scale, rtol=0.05)
    assert run["cycles"].forecasts.item() == len(starts) == 4
    assert run["ensemble"].u.dtype == dtype


@SETTINGS
@pytest.mark.parametrize("decay", [None, 3.0])
def test_a_floor_on_the_spread_of_a_bias_leaves_it_the_plain_filter(decay, settings):
    problem = LinearProblem()
    problem.model = xda.BiasEstimated(problem.model, 1.0, floor=0.9, decay=decay)
    looped, plain = (problem.run(m) for m in (xda.OuterLoop(xda.ETKF(), **settings), xda.ETKF()))
    assert (looped["cycles"].iterations == 2).all()
    xr.testing.assert_allclose(looped["posterior"], plain["posterior"])


@pytest.mark.parametrize("settings", [{}, {"rerun": "mean"}], ids=str)
@pytest.mark.parametrize("option", ["mask", "variables"])
def test_what_is_not_analysed_keeps_its_first_forecast_though_the_model_evolves_it(
    option, settings
):
    problem = LinearProblem()
    options = {"variables": "u"} if option == "variables" else {"mask": problem.initial.x != 1}
    problem.initial["v"] = problem.initial.u.roll(x=2)
    problem.initial.u[:, 1] /= 4  # or a run of the mean is refused
    problem.model = xda.FunctionModel(
        lambda s, *span: s.assign(u=0.8 * s.u + 0.1 * s.u.roll(x=1), v=0.1 * s.u.roll(x=1))
    )
    methods = xda.OuterLoop(xda.ETKF(), **settings), xda.ETKF()
    looped, plain = (problem.run(method, **options) for method in methods)
    assert (looped["cycles"].iterations == 2).all()
    xr.testing.assert_allclose(looped["ensemble"], plain["ensemble"])


@pytest.mark.parametrize("first", [0, 1])
def test_the_run_of_the_mean_does_not_follow_the_first_members_forcing(first):
    problem = LinearProblem()
    labelled = problem.initial.assign_coords(member=np.arange(problem.initial.sizes["member"]))
    forcing, step = labelled.roll(x=2) / 20, problem.model.forecast
    problem.model = xda.FunctionModel(
        lambda s, *span: step(s, *span) + forcing.sel(member=s.member)
    )
    problem.initial = labelled.roll(member=-first, roll_coords=True)
    looped = problem.run(xda.OuterLoop(xda.ETKF(), rerun="mean"))
    assert (looped["cycles"].iterations == 2).all()
    assert_allclose(looped["ensemble"].u, problem.run(xda.ETKF())["ensemble"].u, atol=1e-9)


def scalar(function, value, method, members=(-1.0, 0.0, 1.0)):
    """One cycle of a model that acts on each of two points, of which the first is observed."""
    initial = xr.Dataset({"u": (("member", "x"), np.outer(members, [1, 0]))}, {"x": [0, 1]})
    obs = xda.observations(quantity="u", value=value, error=0.5, x=0, time=1)
    model = xda.FunctionModel(lambda state, *span: function(state))
    return xda.cycle(initial, model, obs, method, times=[0, 1])


@pytest.mark.parametrize("method", [xda.ETKF(xda.RTPS(1.0)), xda.ETKF(xda.RTPP(1.0))], ids=str)
def test_relaxation_goes_back_to_no_more_than_the_saturated_spread(method):
    run = scalar(lambda s: np.tanh(5 * s), 0.0, xda.OuterLoop(method, scale=0.1))
    assert run["cycles"].iterations.item() == 2
    assert_allclose(run["posterior"].u.sel(statistic="spread")[0, 0], np.tanh(5))


def test_a_run_of_the_mean_that_raises_the_cost_of_a_local_filter_is_discarded():
    letkf, function = xda.LETKF(xda.Boxcar(5)), lambda s: s - 2 * np.sin(np.pi * s)
    run = scalar(function, 0.5, xda.OuterLoop(letkf, rerun="mean"))
    assert run["cycles"].iterations.item() == 0
    assert_allclose(run["posterior"].u[0, :, 0], [0.4, 0.2**0.5])


@pytest.mark.filterwarnings("ignore:A repeated forecast")
@pytest.mark.parametrize("rerun", ["ensemble", "mean"])
@pytest.mark.parametrize("blown", [np.nan, np.inf, 1e9])
@pytest.mark.parametrize("where", ["there", "everywhere"])
def test_an_iteration_that_blows_up_is_discarded(where, blown, rerun):
    def function(state):
        stable = state.mean("member") < 2
        return state.where(stable if where == "there" else stable.all(), blown)

    run = scalar(function, 5.0, xda.OuterLoop(xda.ETKF(), rerun=rerun))
    assert run["cycles"].iterations.item() == 0
    assert_allclose(run["posterior"].u[0, :, 0], [4, 0.2**0.5])


def test_failed_iterations_give_one_warning():
    problem = LinearProblem()
    problem.model = xda.FunctionModel(lambda s, *span: s * (1 if s.sizes["member"] > 1 else np.nan))
    with pytest.warns(xda.XdaWarning, match="in cycle 1 is discarded") as caught:
        problem.run(xda.OuterLoop(xda.ETKF(), rerun="mean"))
    assert len(caught) == 1


def test_kalnays_loop_runs_one_state_and_keeps_the_perturbations():
    members, value, error, sizes = np.array([0.7, 1.0, 1.3]), 2.0, 0.5, []
    initial = xr.Dataset({"u": (("member", "x"), np.outer(members, [1, 0]))}, {"x": [0, 1]})
    obs = xda.observations(quantity="u", value=value, error=error, x=0, time=1)
    model = xda.FunctionModel(lambda s, *span: sizes.append(s.sizes["member"]) or s**3)
    run = xda.cycle(initial, model, obs, xda.OuterLoop(xda.ETKF(), rerun="mean"), times=[0, 1])
    (_, covariance), (_, variance) = np.cov(members, members**3)
    prior = (members**3).mean()
    for _ in range(2):
        weight = (value - prior) / (variance + error**2)
        prior = (members.mean() + covariance * weight) ** 3 - variance * weight
    gain = variance / (variance + error**2)
    expected = [prior + gain * (value - prior), np.sqrt((1 - gain) * variance)]
    assert_allclose(run["posterior"].u[0, :, 0], expected)
    assert sizes == [3, 3, 1, 1]  # the second is the trial


def test_a_store_from_when_the_default_scale_was_1_resumes(tmp_path):
    problem, store = LinearProblem(), tmp_path / "run.zarr"
    problem.times = problem.times[:3]
    problem.run(xda.OuterLoop(xda.ETKF()), store=store)
    settings = json.loads(xda.open_run(store).attrs["settings"])
    assert "scale" not in settings["method"]  # as that release recorded scale=1.0
    problem.times = range(5)
    assert problem.run(xda.OuterLoop(xda.ETKF(), scale=1.0), store=store)["cycles"].time.size == 4
