"""The built-in models' labels, times, parameters and commands."""

from dataclasses import replace

import cftime
import numpy as np
import pytest
import xarray as xr

import xda
from xda.models.__main__ import main

MODELS = [
    (xda.Lorenz63(), "rho", [20.0, 28.0, 30.0]),
    (xda.Lorenz96(size=8), "forcing", [6.0, 8.0, 9.0]),
    (xda.Advection(size=12, speed=0.3), "speed", [0.2, 1.0, -2.5]),
    (xda.QuasiGeostrophic(size=12), "shear", [0.5, 1.0, 1.2]),
]
each_model = pytest.mark.parametrize(("model", "name", "values"), MODELS)


@each_model
def test_conforms_and_restarts_exactly(model, name, values):
    state, dt = model.initial_state(3).assign({name: ("member", values)}), model.dt
    checks = 9 if hasattr(model, "tangent") else 7  # the tangent and the adjoint add two
    assert len(xda.testing.check_model(model, state, 0, 4 * dt)) == checks
    if not isinstance(model, xda.Advection):
        twice = model.forecast(model.forecast(state, 0, dt), dt, 4 * dt)
        xr.testing.assert_identical(twice, model.forecast(state, 0, 4 * dt))


@each_model
def test_each_member_runs_with_its_own_parameter(model, name, values):
    state = model.initial_state(3)
    together = model.forecast(state.assign({name: ("member", values)}), 0, 5 * model.dt)
    for index, value in enumerate(values):
        alone = replace(model, **{name: value}).forecast(state.isel(member=index), 0, 5 * model.dt)
        xr.testing.assert_identical(together.drop_vars(name).isel(member=index), alone)


@each_model
@pytest.mark.parametrize("inner", [False, True])
def test_order_and_chunks_do_not_matter(model, name, values, inner):
    model = replace(model, output_every=2 * model.dt if inner else None)
    state = model.initial_state(3).assign({name: ("member", values)}).astype("f4")
    expected = model.forecast(state, 0, 3 * model.dt)
    turned = state.transpose(*np.roll(state[model.variable].dims, -1).tolist())
    for given in (turned, turned.chunk(dict.fromkeys(list(state.dims)[:2], 2))):
        result = model.forecast(given, 0, 3 * model.dt)
        field = result[model.variable]
        assert field.dtype == "f4"
        assert field.dims[inner:] == given[model.variable].dims
        assert (field.chunks or ())[inner:] == (given[model.variable].chunks or ())
        xr.testing.assert_identical(result.transpose(*expected[model.variable].dims), expected)


def test_output_inside_the_window_on_any_calendar():
    model = xda.Lorenz96(output_every=0.1, time_unit="5 days")
    state = model.initial_state()
    start, end = (cftime.Datetime360Day(2000, 2, *time) for time in ((29, 0), (30, 6)))
    path = model.forecast(state, start, end)
    assert [(t.day, t.hour) for t in path.time.values] == [(29, 12), (30, 0), (30, 6)]
    for index, span in enumerate((0.1, 0.2, 0.25)):
        np.testing.assert_array_equal(path.u[index], xda.Lorenz96().forecast(state, 0, span).u)


def test_initial_states_are_seeded():
    model = xda.Lorenz96()
    xr.testing.assert_identical(model.initial_state(5).isel(member=[0, 1]), model.initial_state(2))
    wide = xda.Lorenz96(size=400)  # so that no two independent states are alike by chance
    assert (wide.initial_state(seed=1).u - wide.initial_state().u).std() > 3
    near = model.initial_state(50, seed=3, spread=0.1).u - model.initial_state(seed=3).u
    assert float(np.sqrt((near**2).mean())) == pytest.approx(0.1, rel=0.06)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m, s: m.forecast(s, 0, 0.07), "1.4 steps"),
        (lambda m, s: m.forecast(s, 1, 0), "forward"),
        (lambda m, s: m.forecast(s, np.datetime64("2000"), np.datetime64("2001")), "time_unit"),
        (lambda m, s: m.forecast(s.rename(u="v"), 0, 1), "variable 'u'"),
        (lambda m, s: m.forecast(s.isel(x=slice(None, None, -1)), 0, 1), "along 'x'"),
        (lambda m, s: m.forecast(s.assign(forcing=s.x), 0, 1), "parameter 'forcing'"),
        (lambda m, s: replace(m, output_every=0.07), "multiple of dt"),
        (lambda m, s: replace(m, dt=1).initial_state(), "smaller dt"),
        (lambda m, s: m.initial_state(0), "members"),
        (lambda m, s: m.initial_state(spread=1), "spread"),
    ],
)
def test_refusals(attempt, message):
    model = xda.Lorenz96()
    with pytest.raises(xda.XdaError, match=message):
        attempt(model, model.initial_state(2))


@each_model
def test_command_equals_the_model(model, name, values, tmp_path):
    state = model.initial_state(3).assign({name: ("member", values)})
    state.to_netcdf(tmp_path / "in.nc")
    paths = {"input": tmp_path / "in.nc", "output": tmp_path / "out.zarr"}
    main([word.format(**paths, start=1, end=2) for word in model.external().command[3:]])
    written = xr.open_zarr(paths["output"], consolidated=False)
    xr.testing.assert_identical(written, model.forecast(state, 1, 2))


def test_command_reports_a_missing_file(tmp_path):
    with pytest.raises(SystemExit, match="does not exist"):
        main(["Lorenz96", str(tmp_path / "in.nc"), str(tmp_path / "out.nc"), "0", "1"])


@pytest.mark.end_to_end
def test_external_run_equals_the_run_in_process():
    model, times = xda.Lorenz96(size=8, output_every=0.05), [0, 0.1, 0.2]
    truth = xda.truth_run(model, model.initial_state(), np.arange(5) * 0.05)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1), seed=0)
    initial = model.initial_state(2, spread=1).assign(forcing=("member", [7.0, 9.0]))
    method = xda.LETKF(localization=xda.GaspariCohn(3))
    inside, outside = (
        xda.cycle(initial, m, obs, method, times=times) for m in (model, model.external())
    )
    assert outside["observations"].at_own_time.all()
    for group in ("prior", "posterior", "ensemble"):
        for name in ("u", "forcing"):
            np.testing.assert_array_equal(outside[group][name], inside[group][name])
