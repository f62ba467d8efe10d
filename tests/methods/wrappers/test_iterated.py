import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.methods.conformance import LinearProblem, assert_equals_the_kalman_filter


@pytest.mark.parametrize("scale", [1.0, 0.1])
def test_the_outer_loop_is_the_kalman_filter_on_a_linear_problem(scale):
    assert_equals_the_kalman_filter(xda.OuterLoop(xda.ETKF(), scale=scale))


def test_the_outer_loop_is_the_filter_with_inflation_and_observations_within_windows():
    problem = LinearProblem()
    step = problem.model.forecast

    def history(state, start, end):
        times = np.arange(start + 1, end + 1)
        return xr.concat([step(state, start, t) for t in times], "time").assign_coords(time=times)

    problem.model, problem.times = xda.FunctionModel(history), problem.times[::2]
    method = xda.ETKF(inflation=[xda.MultiplicativeInflation(1.2), xda.RTPS(0.4)], rotate=True)
    plain = problem.run(method)
    problem.initial = problem.initial.chunk()
    run = problem.run(xda.OuterLoop(method, iterations=1, scale=0.5))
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


@pytest.mark.parametrize("threshold", [0.02, 0.1, 1.0])
def test_running_in_place_keeps_the_last_iteration_that_improved_enough(threshold):
    problem = LinearProblem()
    h, value, error = problem.observed(1)
    x = problem.initial.u.values @ problem.matrix.T
    mean, p, misfits = x.mean(0), np.cov(x.T), []
    while True:
        misfits.append((((value - h @ mean) / error) ** 2).sum())
        if len(misfits) > 1 and 1 - misfits[-1] / misfits[-2] <= threshold:
            break
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(error**2))
        mean, p = mean + gain @ (value - h @ mean), p - gain @ h @ p
    method = xda.RunningInPlace(xda.ETKF(), threshold, iterations=200, spin_up=1)
    run = problem.run(method)
    assert run["cycles"].iterations.values.tolist() == [len(misfits) - 2, 0, 0, 0]
    assert run["cycles"].forecasts.values.tolist() == [len(misfits), 1, 1, 1]
    assert_allclose(run["posterior"].u[0], [mean, np.sqrt(np.diag(p))], atol=1e-9)
    assert_allclose(run["observations"].prior_mean[:3], h @ x.mean(0), atol=1e-12)


def test_noise_is_new_in_each_iteration_and_the_cap_holds():
    problem, starts = LinearProblem(), []
    problem.times = [0, 1]

    def forget_second_half(state, start, end):
        starts.append(state.u.values[:, 2:].copy())
        return state

    problem.initial.u[:, 2:] = 0.0
    problem.obs = xda.observations(quantity="u", value=9.0, error=3.0, x=0, time=1)
    problem.model = xda.FunctionModel(forget_second_half)
    run = problem.run(xda.RunningInPlace(xda.ETKF(), 0.0, noise=0.01, iterations=2))
    first, second = np.diff(starts, axis=0)
    assert run["cycles"].iterations.item() == 2
    assert 0.005 < first.std() < 0.02
    assert abs(second - first).max() > 0.01
    assert_allclose(first.mean(0), 0, atol=1e-12)
