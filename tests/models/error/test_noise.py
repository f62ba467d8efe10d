import pickle

import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble, ring

STILL = xda.FunctionModel(lambda state, start, end: state)
DRIFT = xda.FunctionModel(lambda state, start, end: state + (end - start))


def path(state, start, end):
    times = np.linspace(start, end, 3)
    return state + xr.DataArray(times - start, {"time": times})


@pytest.mark.parametrize(("every", "variance"), [(None, 4), (1.0, 10), (5.0, 2)])
def test_variance_grows_with_the_number_of_steps(every, variance):
    model = xda.AdditiveNoise(STILL, xda.RandomField(2.0), every=every)
    values = model.forecast(ring(100, 200) * 0, 0.0, 2.5).u.values
    assert values.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / values.size))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_noise_coheres_in_time(calendar):
    times = xr.date_range("2020-01-01", periods=5, freq="3h", calendar=calendar).values
    model, state = xda.AdditiveNoise(STILL, xda.RandomField(1.0, time_scale="6 h")), ring(100, 200)
    values = np.stack([model.forecast(state * 0, times[0], t).u.values.ravel() for t in times[1:]])
    lag = np.arange(4)[:, None] - np.arange(4)
    np.testing.assert_allclose(np.cov(values), np.exp(-((lag / 2) ** 2)), atol=4 * 0.01)


@pytest.mark.parametrize("wrapper", [xda.AdditiveNoise, xda.PerturbedTendencies])
def test_restarts_chunks_and_trajectories_give_the_same_state(wrapper):
    noise, state = xda.RandomField(0.3, 2, time_scale=2), ring()
    model = wrapper(DRIFT, noise, seed=4, every=1.0)
    whole = model.forecast(state, 0.0, 3.0)
    resumed = pickle.loads(pickle.dumps(wrapper(xda.FunctionModel(path), noise, 4, 1.0)))
    trajectory = resumed.forecast(model.forecast(state, 0.0, 1.0), 1.0, 3.0)
    assert list(trajectory.time) == [1, 1.5, 2, 2.5, 3]
    xr.testing.assert_equal(trajectory.isel(time=-1, drop=True), whole)
    xr.testing.assert_equal(model.forecast(state.chunk(x=5), 0.0, 3.0).compute(), whole)
    xr.testing.assert_equal(model.forecast(state.u, 0.0, 3.0), whole.u)
    assert model.forecast(state.u.isel(member=0), 0.0, 3.0).equals(whole.u.isel(member=0))


def test_tendencies_share_one_clipped_pattern():
    state = ensemble(depth=[0, 10]).assign_coords(source_file=("member", list("abcdef")))
    state["ssh"] = state.sst.isel(depth=0, drop=True) * 2
    model = xda.PerturbedTendencies(DRIFT, xda.RandomField(0.5, "2000 km"), clip=0.6)
    result = model.forecast(state, 0.0, 2.0)
    factor = (result - state) / 2
    assert abs(factor.sst - factor.ssh).max() < 1e-12
    assert [factor.ssh.min(), factor.ssh.max()] == pytest.approx([0.4, 1.6])
    assert result.source_file.equals(state.source_file)


def test_noise_keeps_a_cycled_filter_from_collapsing():
    obs = xda.observations(quantity="u", value=0.0, error=0.1, x=0.0, time=np.arange(1.0, 21))
    model = xda.AdditiveNoise(STILL, xda.RandomField(1.0, 2))
    run = xda.cycle(ring(members=30), model, obs, xda.ETKF(), times=np.arange(21.0))
    assert run["prior"].u.sel(statistic="spread", x=0).mean() == pytest.approx(1, abs=0.15)


def test_each_component_of_a_tree_gets_noise_of_its_own():
    zeros = xr.DataTree.from_dict(dict.fromkeys(("ocean", "air"), ring(100, 200) * 0))
    both = xda.AdditiveNoise(STILL, xda.RandomField(2.0), every=1.0).forecast(zeros, 0.0, 2.0)
    values = [both[name].u.values.ravel() for name in both.children]
    np.testing.assert_allclose(np.cov(values), 8 * np.eye(2), atol=4 * 8 * 0.01)
    model = xda.AdditiveNoise(STILL, xda.RandomField({"air/u": 2.0}), every=1.0)
    one = model.forecast(zeros, 0.0, 2.0)
    assert one["air"].equals(both["air"])
    assert not one["ocean/u"].any()
    with pytest.raises(xda.XdaError, match="as in 'ocean/temp', not 'u'"):
        xda.AdditiveNoise(STILL, xda.RandomField({"u": 2.0})).forecast(zeros, 0.0, 1.0)


def test_tendencies_of_a_model_that_works_in_place_are_perturbed():
    class InPlace:
        def forecast(self, state, start, end):
            state.u.values += end - start
            return state

    ours, theirs = (xda.PerturbedTendencies(m, xda.RandomField(0.3)) for m in (InPlace(), DRIFT))
    xr.testing.assert_equal(ours.forecast(ring(), 0.0, 1.0), theirs.forecast(ring(), 0.0, 1.0))
