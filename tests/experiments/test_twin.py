import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xda

MODEL = xda.Lorenz96()
TIMES = np.arange(201) * 0.05


@pytest.fixture(scope="module")
def truth():
    return xda.truth_run(MODEL, MODEL.initial_state(), TIMES)


@pytest.fixture(scope="module")
def obs(truth):
    return xda.synthetic_observations(truth, xda.grid_network(truth, error=0.5), seed=1)


def test_truth_holds_the_state_at_each_time(truth):
    state = MODEL.initial_state()
    for index in (0, 1, 200):
        expected = MODEL.forecast(state, 0, TIMES[index]).assign_coords(time=TIMES[index])
        xr.testing.assert_identical(truth.isel(time=index), expected)
    inner = xda.truth_run(xda.Lorenz96(output_every=0.05), state, TIMES[:9:4])
    xr.testing.assert_identical(inner, truth.isel(time=slice(0, 9, 4)))


def test_noise_is_white_and_gaussian(truth, obs):
    np.testing.assert_array_equal(obs.truth, truth.u.sel(time=obs.time, x=obs.x))
    noise = ((obs.value - obs.truth) / 0.5).values.reshape(200, 40)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    other = xda.synthetic_observations(truth, xda.grid_network(truth, error=1), seed=2)
    others = (other.value - other.truth).values.reshape(200, 40)
    for second in (np.roll(noise, 1, 0), np.roll(noise, 1, 1), others):
        assert abs((noise * second).mean()) < 4 / np.sqrt(noise.size)


def test_noise_does_not_depend_on_the_other_observations(truth, obs):
    sparse = xda.grid_network(truth, error=0.5, every=4)
    few = xda.synthetic_observations(truth, sparse, seed=1, times=[0.15, 0.3])
    np.testing.assert_array_equal(few.value, obs.value.values.reshape(200, 40)[[2, 5], ::4].ravel())
    shuffled = obs.isel(obs=np.random.default_rng(0).permutation(8000)[:50])
    again = xda.synthetic_observations(truth, shuffled, seed=1)
    np.testing.assert_allclose(again.value, shuffled.value, atol=1e-12)


def test_operators_repeats_and_points_outside(truth):
    network = xda.observations(quantity="square", value=0, error=1, x=3, time=[0.1, 0.1, 99])
    operators = {"square": xda.PointOperator(lambda state, obs: state.u**2, ["u"])}
    with pytest.warns(xda.XdaWarning, match="1 observations lie outside"):
        made = xda.synthetic_observations(truth, network, seed=0, operators=operators)
    np.testing.assert_allclose(made.truth, [float(truth.u[2, 3]) ** 2] * 2 + [np.nan])
    assert made.value[0] != made.value[1]


def test_refusals(truth):
    network = xda.grid_network(truth, error=1)
    with pytest.raises(xda.XdaError, match=r"no state at 0\.07"):
        xda.synthetic_observations(truth, network, seed=0, times=[0.07])
    with pytest.raises(xda.XdaError, match="one state along `time`"):
        xda.synthetic_observations(MODEL.initial_state(), network, seed=0)
    with pytest.raises(xda.XdaError, match="'y' is no dimension"):
        xda.grid_network(truth, error=1, every={"y": 2})


@pytest.mark.parametrize(
    ("model", "window", "every", "method"),
    [
        (xda.Lorenz63(), 0.08, 1, xda.ETKF(inflation=xda.MultiplicativeInflation(1.05))),
        (xda.Advection(size=30), 1, 5, xda.ETKF()),
        (xda.QuasiGeostrophic(size=16), 1, {"x": 2, "y": 2}, xda.LETKF(xda.GaspariCohn(6))),
    ],
)
def test_each_model_is_tracked_from_a_cold_start(model, window, every, method):
    times, name = np.arange(41) * window, model.variable
    truth = xda.truth_run(model, model.initial_state(), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=0.5, every=every), seed=0)
    run = xda.cycle(model.initial_state(20), model, obs, method, times=times)
    error = (run["posterior"][name].sel(statistic="mean") - truth[name])[-10:]
    assert (run["observations"].status == 0).all()
    assert np.sqrt((error**2).mean()) < 0.5


def test_forcing_is_estimated(obs):
    initial = MODEL.initial_state(30, spread=1).assign(forcing=("member", np.linspace(4, 9, 30)))
    method = xda.ETKF(inflation=xda.MultiplicativeInflation(1.04))
    run = xda.cycle(initial, MODEL, obs, method, times=TIMES)
    assert float(run["ensemble"].forcing.mean()) == pytest.approx(8, abs=0.25)


def test_a_network_keeps_the_units_of_levels_that_its_first_variable_lacks():
    state = xr.Dataset(
        {"ssh": ("x", [1.0, 2.0]), "t": (("depth", "x"), np.ones((2, 2)))},
        {"x": [0.0, 1.0], "depth": ("depth", [0.5, 1.0], {"units": "km"})},
    )
    network = xda.grid_network(state, error=1.0)
    assert network["depth"].attrs["units"] == "km"
    np.testing.assert_array_equal(network["depth"], [np.nan, np.nan, 0.5, 0.5, 1.0, 1.0])
