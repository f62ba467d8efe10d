import dask
import numpy as np
import pytest
import xarray as xr

import xda
from tests.models.programs import restarts, toy
from xda.cli.build import Builder
from xda.experiments.families import model_bias
from xda.models.protocol import Model

HOURS = np.timedelta64(6, "h")
PERSISTENCE = xda.FunctionModel(lambda state, start, end: state)


def forbidden(*args, **kwargs):
    raise AssertionError("It computed.")


def case(size, count=48, calendar="standard"):
    """Forecasts of two variables 1e6 apart in size, with a land point, and their exact errors."""
    random = np.random.default_rng(0)
    times = xr.date_range("2001-02-25", periods=count, freq="6h", calendar=calendar)
    sun = np.pi / 2 * np.arange(count)[:, None]
    # The forecasts have a daily cycle of their own, and few enough modes to be learnt exactly.
    f = (random.normal(size=(count, 3)) + np.sin(sun)) @ random.normal(size=(3, 2 * size)) + 5
    linear = random.normal(size=(2 * size, 2)) @ random.normal(size=(2, 2 * size)) / size
    e = random.normal(size=2 * size) + np.cos(sun) * random.normal(size=2 * size) + f @ linear

    def dataset(values):
        t, q = values[:, :size] * 1e3, values[:, size:] * 1e-3
        t[:, 1] = np.nan
        fields = {"t": (("time", "x"), t, {"units": "K"}), "q": (("x", "time"), q.T)}
        return xr.Dataset(fields, {"time": times, "x": np.arange(float(size))})

    return dataset(f), dataset(f - e)


@pytest.mark.parametrize(
    ("size", "lazy", "calendar"),
    [(5, False, "standard"), (40, False, "360_day"), (40, True, "noleap")],
)
def test_an_error_of_the_assumed_form_is_removed_from_unseen_forecasts(size, lazy, calendar):
    forecast, truth = case(size, calendar=calendar)
    training = forecast.isel(time=slice(41))
    bias = xda.fit_model_bias(training.chunk(time=15, x=20) if lazy else training, truth)
    assert (bias.sizes["state_mode"], bias.sizes["diurnal_mode"]) == (3, 1)
    np.testing.assert_allclose(bias.explained.sum("part"), 1)
    np.testing.assert_allclose(bias.explained.sel(part="residual"), 0, atol=1e-12)
    model, times = xda.BiasCorrected(PERSISTENCE, bias), forecast.time.values
    for n in (44, 45, 46):
        state = forecast.isel(time=[n, n - 4]).drop_vars("time").rename(time="member")
        with dask.config.set(scheduler=forbidden):
            result = model.forecast(state.chunk(x=20) if lazy else state, *times[n - 1 : n + 1])
        assert result.t.chunks == (((2,), (20, 20)) if lazy else None)
        expected = truth.isel(time=[n, n - 4]).drop_vars("time").rename(time="member")
        xr.testing.assert_allclose(result, expected, rtol=1e-7, atol=0)


def test_modes_are_those_of_the_dense_cross_covariance():
    f, e = np.random.default_rng(1).normal(size=(2, 60, 70))
    forecast = xr.DataArray(f, {"time": np.arange(60.0)}, ("time", "x"), "u")
    bias = xda.fit_model_bias(forecast, forecast - e, state_modes=3)
    f, e = f - f.mean(0), e - e.mean(0)
    patterns, expected = np.empty((70, 0)), np.zeros((70, 70))
    for value in bias.singular_value.values:
        u, s, _ = np.linalg.svd(f.T @ (e - f @ expected) / 59)
        assert value == pytest.approx(s[0] / f.std() / e.std())
        patterns = np.column_stack([patterns, u[:, 0]])
        expected = patterns @ np.linalg.pinv(f @ patterns) @ e
    assert patterns.shape[1] == 3
    learnt = bias.u_predictor.values.T @ bias.regression.values @ bias.u_response.values
    np.testing.assert_allclose(learnt, expected, atol=1e-10)


def test_each_planted_part_is_recovered_on_lorenz96():
    errors = model_bias.recovery(seed=1, count=1000)
    assert max(errors.values()) < 0.25


def test_masked_points_and_gaps_are_left_alone():
    forecast, truth = case(5)
    forecast["t"][3, 2] = np.nan
    with pytest.warns(xda.XdaWarning, match="1 points of 't' have gaps"):
        bias = xda.fit_model_bias(forecast, truth, mask=forecast.x < 4)
    state = forecast.isel(time=5, drop=True)
    result = xda.BiasCorrected(PERSISTENCE, bias).forecast(state, *forecast.time.values[4:6])
    assert (abs(result.t - state.t) > 0).values.tolist() == [True, False, False, True, False]


def constant(error, size=4):
    forecast = xr.DataArray(np.ones((3, size)), {"time": [1.0, 2, 3]}, ("time", "x"), "u")
    return xda.fit_model_bias(forecast.assign_coords(x=range(size)), forecast - error)


def test_trajectories_and_other_lengths_are_corrected_in_proportion():
    inner = xda.Advection(size=4, speed=0, dt=0.5, output_every=0.5)
    state = inner.initial_state(2).u
    result = xda.BiasCorrected(inner, constant(3), rescale=True).forecast(state, 1.0, 3.0)
    np.testing.assert_allclose(result, [state - error for error in (1.5, 3, 4.5, 6)])


def test_an_external_model_restarts_from_its_corrected_state(tmp_path):
    initial, model = restarts(tmp_path), xda.BiasCorrected(toy(tmp_path), constant(0.25))
    end = model.forecast(model.forecast(initial, 0.0, 1.0), 1.0, 2.0)
    np.testing.assert_allclose(end.u, initial.u + 1.5)


@pytest.mark.parametrize("name", ["bias.nc", "bias.zarr"])
def test_a_saved_bias_is_reached_from_toml(tmp_path, name):
    forecast, truth = case(5)
    bias, path = xda.fit_model_bias(forecast, truth), tmp_path / name
    bias.to_netcdf(path) if name.endswith("nc") else bias.to_zarr(path, consolidated=False)
    table = {"name": "BiasCorrected", "bias": name, "model": {"name": "Lorenz96"}}
    loaded = Builder(tmp_path).value(table, Model, "model").bias
    state, window = forecast.isel(time=5, drop=True), forecast.time.values[4:6]
    result = xda.BiasCorrected(PERSISTENCE, loaded).forecast(state, *window)
    xr.testing.assert_allclose(result, truth.isel(time=5, drop=True))


def test_a_resume_notices_a_changed_file(tmp_path):
    inner, path = xda.Advection(size=4), tmp_path / "bias.nc"
    obs = xda.observations(quantity="u", value=[0.0], error=1, x=0.0, time=1.0)

    def run(error, count):
        constant(error).to_netcdf(path)
        model, times = xda.BiasCorrected(inner, path), np.arange(count + 1.0)
        return xda.cycle(
            inner.initial_state(2), model, obs, None, times=times, store=tmp_path / "r"
        )

    run(1, 1)
    assert run(1, 2)["prior"].sizes["time"] == 2
    with pytest.raises(xda.XdaError, match="bias"):
        run(2, 3)


def test_what_does_not_fit_is_refused():
    forecast, truth = case(5)
    bias, state = xda.fit_model_bias(forecast, truth), forecast.isel(time=0, drop=True)
    run, now = xda.BiasCorrected(PERSISTENCE, bias).forecast, forecast.time.values[0]
    celsius = state.assign(t=state.t.assign_attrs(units="degC"))
    for message, call in {
        "rescale=True": lambda: run(state, now, now + 2 * HOURS),
        "learnt on dates": lambda: run(state, 0, 21600),
        "'x' differs": lambda: run(state.assign_coords(x=state.x + 1), now, now + HOURS),
        "'degC', not 'K'": lambda: run(celsius, now, now + HOURS),
        "forecast lacks": lambda: run(state[["t"]], now, now + HOURS),
        "format 2": lambda: xda.BiasCorrected(
            PERSISTENCE, bias.assign_attrs(xda_model_bias_format=2)
        ),
        "lacks q_response": lambda: xda.BiasCorrected(PERSISTENCE, bias.drop_vars("q_response")),
        "not a result": lambda: xda.BiasCorrected(PERSISTENCE, state),
        "no state at": lambda: xda.fit_model_bias(forecast, truth.isel(time=slice(9))),
        "another grid": lambda: xda.fit_model_bias(forecast, truth.isel(x=slice(None, None, -1))),
        "uneven": lambda: xda.fit_model_bias(forecast.drop_isel(time=3), truth),
        "too few": lambda: xda.fit_model_bias(forecast.isel(time=slice(5)), truth),
    }.items():
        with pytest.raises(xda.XdaError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_a_filter_that_draws_its_own_noise_finds_the_noise_inside():
    forecast, truth = case(5)
    bias, times = xda.fit_model_bias(forecast, truth), forecast.time.values[:2]
    initial = forecast.isel(time=[0, 4, 8]).drop_vars("time").rename(time="member")
    obs = xda.observations(quantity="q", value=0.0, error=1.0, x=0, time=times[1])
    inside, without = (
        xda.cycle(initial, xda.BiasCorrected(model, bias), obs, xda.WEnKF(1e-8), times=times)
        for model in (xda.AdditiveNoise(PERSISTENCE, xda.RandomField(1.0)), PERSISTENCE)
    )
    xr.testing.assert_identical(inside["ensemble"], without["ensemble"])
