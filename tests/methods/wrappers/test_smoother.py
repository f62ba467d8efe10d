import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import letkf, ring, single
from tests.cycling import driver
from tests.methods.conformance import LinearProblem


def rauch_tung_striebel(problem, time, last):
    """The mean and covariance at `time`, given the observations up to `last`."""
    x, m = problem.initial.u.values, problem.matrix
    filtered = [(x.mean(0), np.cov(x.T)), *problem.kalman()]
    mean, p = filtered[last]
    for own, own_p in reversed(filtered[time:last]):
        ahead = m @ own_p @ m.T
        gain = np.linalg.solve(ahead, m @ own_p).T
        mean, p = own + gain @ (mean - m @ own), own_p + gain @ (p - ahead) @ gain.T
    return mean, p


@pytest.mark.parametrize(
    ("method", "lag"), [(xda.ETKF(), 1), (xda.LETKF(rotate=True), 3), (xda.EnSRF(), 2)]
)
def test_equals_the_kalman_smoother(method, lag):
    problem = LinearProblem()
    run = problem.run(xda.Smoother(method, lag), ensembles=True)
    assert list(run["smoothed"].time) == list(range(5 - lag))
    found = [(t, t + lag, run["smoothed_ensemble"].u.sel(time=t)) for t in range(5 - lag)]
    found += [(4 - back, 4, run[f"lagged_{back}"].u) for back in range(1, lag)]
    for time, last, members in found:
        mean, covariance = rauch_tung_striebel(problem, time, last)
        assert_allclose(members.mean("member"), mean, atol=1e-9, rtol=0)
        assert_allclose(np.cov(members.T), covariance, atol=1e-9, rtol=0)


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EAKF])
def test_the_filter_is_unchanged_and_earlier_states_are_not_inflated(kind):
    problem, after = LinearProblem(), xda.MultiplicativeInflation(1.5, when="posterior")
    problem.model = xda.FunctionModel(lambda state, start, end: state)
    method = kind(localization=xda.GaspariCohn(2), inflation=after, rotate=True)
    run = problem.run(xda.Smoother(method))
    xr.testing.assert_allclose(run["posterior"].u, problem.run(method)["posterior"].u)
    assert_allclose(run["smoothed"].u * np.array([[1], [1.5]]), run["posterior"].u, atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        xda.Smoother(letkf(4), lag=2),
        xda.RunningInPlace(letkf(4), noise=0.01, iterations=1, significance=1),
        xda.OuterLoop(letkf(4), iterations=1),
        xda.OuterLoop(letkf(4), iterations=1, rerun="mean"),
    ],
)
def test_an_external_model_resumes_and_equals_a_function(tmp_path, method):
    program = driver.PROGRAM.replace("{", "{{").replace("}", "}}")
    command = [sys.executable, "-ISc", program, "{input}", "{output}", "{member}", "{start}"]
    command.append(str(tmp_path / "ledger"))
    model = xda.ExternalModel(command, "in.bin", "out.bin", read=driver.read, write=driver.write)
    obs = single("u", [1.0, -1, 2, 0], x=[0, 3, 6, 9], time=[1, 1, 2, 2])
    initial, store = ring(members=3), tmp_path / "run.zarr"
    same = xda.FunctionModel(lambda state, start, end: 1.1 * state.roll(x=-1))
    expected = xda.cycle(initial, same, obs, method, times=range(3))
    for count in (2, 3):
        run = xda.cycle(initial, model, obs, method, times=range(count), store=store)
    for group in {"posterior", "smoothed"} & set(expected):
        xr.testing.assert_equal(run[group].u, expected[group].u)
    assert len(list(store.glob("*/work/cycle-*"))) == 2  # one for each checkpoint


def test_a_lazy_run_with_dates_resumes(tmp_path):
    times = np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(1, "D")
    obs = single("u", [1.0, -1, 2], x=[0, 3, 6], time=times[[1, 1, 3]])
    given = xda.FunctionModel(driver.shift), obs, xda.Smoother(letkf(4), lag=2)
    for count in (3, 4):
        run = xda.cycle(ring().chunk(x=7), *given, times=times[:count], store=tmp_path / "r.zarr")
    assert (run["smoothed"].time == times[:2]).all()
    expected = xda.cycle(ring(), *given, times=times)
    xr.testing.assert_allclose(run["smoothed"].u, expected["smoothed"].u)


def test_a_dropped_member_leaves_the_earlier_states_too():
    problem = LinearProblem()
    problem.initial = problem.initial.assign_coords(member=range(6))
    problem.model = xda.FunctionModel(lambda x, start, end: x.drop_sel(member=[2] * int(end == 3)))
    run = problem.run(xda.Smoother(letkf(3, weights=True), lag=2), ensembles=True)
    assert run["smoothed_ensemble"].u.isel(x=0).count("member").values.tolist() == [6, 5, 5]
    assert run["weights"].mean_weights.isel(x=0).count("prior_member").values.tolist() == [
        6,
        6,
        5,
        5,
    ]


@pytest.mark.parametrize("kind", [xda.Smoother, xda.RunningInPlace, xda.OuterLoop])
def test_wrappers_refuse_analyze_and_other_methods(kind):
    with pytest.raises(xda.XdaError, match=r"xda\.cycle"):
        xda.analyze(ring(), single("u", x=1), kind(xda.ETKF()))
    with pytest.raises(xda.XdaError, match="ensemble filter"):
        kind(kind(xda.ETKF()))
