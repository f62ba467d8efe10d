from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import xda
from tests.builders import ring
from tests.methods.conformance import LinearProblem

LETKF = xda.LETKF(xda.GaspariCohn(14), xda.MultiplicativeInflation(1.04))


def twin(cycles, size=40, **settings):
    """A truth, and a function that gives a method's run and its squared errors."""
    model, times = xda.Lorenz96(size=size, **settings), 0.05 * np.arange(cycles + 1)
    truth = xda.truth_run(replace(model, output_every=None), model.initial_state(seed=101), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=101)

    def run(initial, method):
        result = xda.cycle(initial, model, obs, method, times=times)
        return result, (result["posterior"].u.sel(statistic="mean") - truth.u) ** 2

    return model, run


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
    method = xda.RunningInPlace(xda.ETKF(), threshold, iterations=200, spin_up=1, significance=1)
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
    run = problem.run(xda.RunningInPlace(xda.ETKF(), 0.0, noise=0.01, iterations=2, significance=1))
    first, second = np.diff(starts, axis=0)
    assert run["cycles"].iterations.item() == 2
    assert 0.005 < first.std() < 0.02
    assert abs(second - first).max() > 0.01
    assert_allclose(first.mean(0), 0, atol=1e-12)


@pytest.mark.parametrize("offset", [0, 3, 6, 12])
@pytest.mark.parametrize("shared", [0, 0.6])
def test_it_iterates_while_the_innovations_fail_the_chi_squared_test(offset, shared):
    problem, c = LinearProblem(), shared + (1 - shared) * np.eye(3)
    problem.obs = problem.obs.isel(obs=slice(3))
    problem.times, problem.obs["value"] = [0, 1], problem.obs.value + offset
    h, value, error = problem.observed(1)
    x = problem.initial.u.values @ problem.matrix.T
    mean, p, count = x.mean(0), np.cov(x.T), 0
    while True:
        d, inverse = value - h @ mean, np.linalg.inv(h @ p @ h.T + np.outer(error, error) * c)
        mean, p = mean + p @ h.T @ inverse @ d, p - p @ h.T @ inverse @ h @ p
        if chi2.sf(d @ inverse @ d, 3) > 0.01:
            break
        count += 1
    method = xda.RunningInPlace(xda.ETKF(), threshold=0, iterations=99)
    run = problem.run(method, error_correlation=xda.ErrorCorrelation(c) if shared else None)
    assert run["cycles"].iterations.item() == count
    assert bool(count) == (offset > 0)
    assert_allclose(run["posterior"].u[0], [mean, np.sqrt(np.diag(p))], atol=1e-9)


@pytest.mark.parametrize(("power", "iterations"), [(1, 0), (3, 1)])
def test_a_wide_forecast_is_run_again_only_if_the_model_is_nonlinear(power, iterations):
    initial = ring(4) / 3 + 1
    obs = xda.observations(quantity="u", value=1.2, error=0.02, x=0, time=1)
    model = xda.FunctionModel(lambda state, start, end: state**power)
    model = xda.AdditiveNoise(model, xda.RandomField(0.05))
    run = xda.cycle(initial, model, obs, xda.RunningInPlace(xda.ETKF()), times=[0, 1])
    assert run["cycles"].iterations.item() == iterations


@pytest.mark.parametrize(
    "inflation", [LETKF.inflation, xda.RTPS(0.5), xda.AdditiveInflation(0.1)], ids=str
)
def test_a_filter_that_works_is_left_alone(inflation):
    (model, run), letkf = twin(60), replace(LETKF, inflation=inflation)
    initial = model.initial_state(10, seed=101, spread=0.5)
    (_, plain), (result, errors) = (run(initial, m) for m in (letkf, xda.RunningInPlace(letkf)))
    assert result["cycles"].iterations.mean() < 0.3
    assert errors.mean() < 1.3 * plain.mean()


def departures(*cycles):
    """The re-runs for each cycle's departures from a narrow forecast, which is always the same."""
    size, times = len(cycles[0]), np.arange(len(cycles) + 1)
    initial = xr.Dataset({"u": (("member", "x"), np.outer([-0.1, 0.1], np.ones(size)))})
    initial["x"] = np.arange(size)
    time, x = np.repeat(times[1:], size), np.tile(initial.x, len(cycles))
    obs = xda.observations(quantity="u", value=np.ravel(cycles), error=1.0, x=x, time=time)
    model = xda.FunctionModel(lambda state, *span: initial)
    run = xda.cycle(initial, model, obs, xda.RunningInPlace(xda.ETKF()), times=times)
    return (run["cycles"].forecasts.values - 1).tolist()


SIGNS = np.tile([1.0, -1.0], 50)  # which the ensemble cannot explain, so chi-squared is 1 for each


def test_outliers_and_errors_that_are_too_small_are_no_lost_truth():
    outliers = np.where(np.arange(100) < 8, 50, 1) * SIGNS
    assert departures(outliers, SIGNS / 0.8, SIGNS / 0.6, SIGNS / 0.5) == [0, 0, 0, 1]


def test_a_smaller_excess_counts_only_while_recovering_from_a_lost_truth():
    lost, excess = 2 * SIGNS, SIGNS / 0.7
    assert departures(lost, excess, SIGNS, excess) == [1, 1, 0, 0]
    assert departures(lost, *[excess] * 11) == [1] * 10 + [0, 0]


@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_each_iteration_perturbs_the_observations_afresh():
    """Using an observation k times leaves a variance of 1 / (1 + k)."""
    values = np.random.default_rng(0).normal(size=(400, 1)) * [1, 0]
    initial = xr.Dataset({"u": (("member", "x"), values / values[:, 0].std())}, {"x": [0, 1]})
    obs = xda.observations(quantity="u", value=50.0, error=1.0, x=0, time=1)
    method = xda.RunningInPlace(xda.EnKF(), iterations=5)
    run = xda.cycle(initial, xda.FunctionModel(lambda s, *_: s), obs, method, times=[0, 1])
    assert run["cycles"].iterations.item() == 5
    assert_allclose(run["ensemble"].u[:, 0].var(), 1 / 7, rtol=0.25)


def half_cold(model):
    warm, cold = (model.initial_state(10, seed=101, spread=spread) for spread in (0.3, None))
    return warm.where(warm.x < model.size / 2, cold)


@pytest.mark.parametrize("rotate", [False, True])
def test_only_the_cold_half_runs_in_place(rotate):
    (model, run), letkf = twin(1, size=200), replace(LETKF, rotate=rotate)
    methods = letkf, xda.RunningInPlace(letkf), xda.RunningInPlace(letkf, local=True)
    (plain, before), (whole, _), (local, after) = (run(half_cold(model), m) for m in methods)
    warm, cold = {"x": slice(20, 80)}, {"x": slice(100, None)}
    assert after.isel(cold).mean() < 0.85 * before.isel(cold).mean()
    assert_allclose(local["posterior"].u.isel(warm), plain["posterior"].u.isel(warm), atol=1e-12)
    assert abs(whole["posterior"].u - plain["posterior"].u).isel(warm).max() > 0.05
    for row, statistic in enumerate(("mean", "spread")):
        reported = local["observations"][f"posterior_{statistic}"]
        assert_allclose(reported, local["posterior"].u[0, row])
    if not rotate:
        assert_array_equal(local["ensemble"].u.isel(warm), plain["ensemble"].u.isel(warm))


@pytest.mark.parametrize("within", [False, True], ids=["at the end", "within the window"])
def test_regions_do_not_depend_on_chunks(within):
    model = xda.Lorenz96(size=80, output_every=0.05)
    truth = xda.truth_run(xda.Lorenz96(size=80), model.initial_state(seed=101), [0, 0.05, 0.1])
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=101)
    obs = obs if within else obs.isel(obs=obs.time.values == 0.1)
    letkf, initial = xda.LETKF(xda.GaspariCohn(8)), half_cold(model)
    method = xda.RunningInPlace(letkf, noise=0.05, iterations=2, local=True)
    plain, eager, lazy = (
        xda.cycle(state, model, obs, m, times=[0, 0.1])
        for state, m in ((initial, letkf), (initial, method), (initial.chunk(x=27), method))
    )
    assert eager["cycles"].iterations.item() > 0
    for group in ("ensemble", "observations"):
        xr.testing.assert_allclose(lazy[group].to_dataset(), eager[group].to_dataset())
    change = abs(eager["observations"].posterior_mean - plain["observations"].posterior_mean)
    x = eager["observations"].x
    assert change[(x > 14) & (x < 26)].max() < 1e-12 < 0.1 < change.max()


def test_regions_need_a_localisation():
    with pytest.raises(xda.XdaError, match="unless the filter has a localisation"):
        xda.RunningInPlace(xda.ETKF(), local=True)
