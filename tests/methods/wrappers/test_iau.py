import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xda
from tests.models.programs import restarts
from xda.cli.build import Builder
from xda.engine.method import Method

IAU, TIMES = xda.IAU(xda.ETKF()), [0.0, 4.0, 8.0]
OBS = xda.observations(quantity="u", value=[1.0, -2.0], error=0.5, x=[1.0, 2.0], time=TIMES[1:])
INITIAL = xda.Advection(size=6, length=1).initial_state(3)
# Adds 1 in each window, and the increment.
PROGRAM = """
import shutil, sys, netCDF4
shutil.copy(sys.argv[1], sys.argv[2])
with netCDF4.Dataset(sys.argv[2], "a") as out, netCDF4.Dataset(sys.argv[3]) as increment:
    out["u"][:] += 1 + increment["u"][:]
    out["counter"][:] += 1
"""


def run(model, method=IAU, initial=INITIAL, times=TIMES, **options):
    return xda.cycle(initial, model, OBS, method, times=times, ensembles=True, **options)


@pytest.mark.parametrize(
    "model",
    [
        xda.Advection(size=6, speed=0),
        xda.Advection(size=6, speed=0, output_every=2),
        xda.FunctionModel(lambda s, a, b: s, forced=lambda s, increment, a, b: s + increment),
        xda.AdditiveNoise(xda.Advection(size=6, speed=0), xda.RandomField(0.3), every=3),
    ],
)
def test_persistence_receives_exactly_the_whole_increment(model):
    forced, direct = run(model), run(model, xda.ETKF())
    assert abs(direct["posterior"].u - direct["prior"].u).max() > 0.1
    xr.testing.assert_allclose(forced["posterior_ensemble"].u, direct["posterior_ensemble"].u)


def rolled(state, start, end):
    return state.roll(x=round(end - start))


ADVECTION = xda.Advection(size=6)
OPAQUE = xda.FunctionModel(rolled, forced=ADVECTION.forced)  # xda cannot know its time step


@pytest.mark.parametrize(
    ("model", "increment", "length", "valid_at"),
    [
        (ADVECTION, "auto", 4, [2]),
        (ADVECTION, "auto", 3, [1, 2]),
        (ADVECTION, "auto", 1, [0, 1]),
        (ADVECTION, "mean", 4, [0, 4]),
        (ADVECTION, "end", 4, [4]),
        (xda.Advection(size=6, output_every=2), "auto", 4, [2]),
        (xda.Advection(size=6, output_every=1), "auto", 3, [1, 2]),
        (OPAQUE, "auto", 4, [0, 4]),
        (OPAQUE, "middle", 4, [2]),
        (OPAQUE, "middle", 3, [1, 2]),
    ],
)
def test_closed_form_on_advection(model, increment, length, valid_at):
    obs = OBS.isel(obs=[0]).assign_coords(time=("obs", [length]))
    options = {"times": [0, length], "ensembles": True}
    direct = xda.cycle(INITIAL, ADVECTION, obs, xda.ETKF(), **options)
    prior, analysis = (direct[f"{g}_ensemble"].u.values[0] for g in ("prior", "posterior"))
    forcing = np.mean([np.roll(analysis - prior, t - length, axis=1) for t in valid_at], axis=0)
    # The trapezoidal rule for the integral of M(end - t) d / T over the window.
    carried = np.array([np.roll(forcing, steps, axis=1) for steps in range(length + 1)])
    expected = prior + np.trapezoid(carried, axis=0) / length
    for initial in (INITIAL, INITIAL.chunk(x=3)):
        result = xda.cycle(initial, model, obs, xda.IAU(xda.ETKF(), increment), **options)
        np.testing.assert_allclose(result["analysis_ensemble"].u[0], analysis)
        np.testing.assert_allclose(result["ensemble"].u, expected, atol=1e-12)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_the_middle_is_found_on_dates(calendar):
    times = xr.date_range("2001-02-27", periods=3, freq="4D", calendar=calendar).values
    obs, model = OBS.assign_coords(time=("obs", times[1:])), replace(ADVECTION, time_unit="1 day")
    dated = xda.cycle(INITIAL, model, obs, IAU, times=times)
    np.testing.assert_allclose(dated["ensemble"].u, run(ADVECTION)["ensemble"].u)


TAPER, B = xda.GaspariCohn(3), xda.SpatialCovariance(1.0, 1.0)
INFLATED = xda.LETKF(TAPER, xda.MultiplicativeInflation(1.2))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (xda.LETKF(TAPER, [xda.RTPS(0.8), xda.RTPP(0.3)]), {}),
        (xda.EnKF(TAPER, [xda.AdditiveInflation(0.3), xda.AdditiveInflation(1, "posterior")]), {}),
        (xda.EAKF(TAPER, xda.AdaptiveInflation(1.4), rotate=True), {}),
        (xda.DEnKF(TAPER, xda.RTPS(0.5), localize="covariance"), {"log": "u"}),
        (xda.LETKF(TAPER, {"u": xda.MinimumSpread(1.0), "default": xda.RTPS(0.5)}), {}),
        (xda.Smoother(INFLATED), {}),
        (xda.OuterLoop(INFLATED), {}),
        (xda.RunningInPlace(INFLATED, significance=1, iterations=2), {}),
        (xda.HybridGain(xda.Var3D(B), replace(INFLATED, rotate=True)), {}),
        (xda.EnVar(B, method=INFLATED), {}),
    ],
)
def test_all_that_the_analysis_does_reaches_a_forced_run_of_persistence(method, options):
    model, initial = xda.Advection(size=6, speed=0), np.exp(INITIAL / 2)
    obs = OBS.assign(value=abs(OBS.value))
    forced, direct = (
        xda.cycle(initial, model, obs, m, times=TIMES, **options) for m in (xda.IAU(method), method)
    )
    xr.testing.assert_allclose(forced["ensemble"].u, direct["ensemble"].u)


@pytest.mark.parametrize("wrap", [xda.Smoother, lambda m: xda.HybridGain(xda.Var3D(B), m, 1.0)])
def test_a_filter_inside_another_method_is_centred(wrap):
    wrapped, alone = (run(ADVECTION, xda.IAU(m)) for m in (wrap(INFLATED), INFLATED))
    xr.testing.assert_allclose(wrapped["ensemble"].u, alone["ensemble"].u)


def test_a_rotation_mixes_the_members_that_arrive():
    rotated, plain = (
        run(ADVECTION, xda.IAU(xda.ETKF(rotate=rotate)), times=TIMES[:2])["ensemble"].u.values
        for rotate in (True, False)
    )
    assert abs(rotated - plain).max() > 0.01
    np.testing.assert_allclose(np.cov(rotated.T), np.cov(plain.T), atol=1e-12)


def test_noise_and_bias_are_added_once():
    """On a linear model without localisation, the forcing is that of the noiseless middle."""
    forecast = INITIAL.rename(member="time").assign_coords(time=[4.0, 8.0, 12.0])
    bias = xda.fit_model_bias(forecast + 0.7, forecast, state_modes=0)
    model = xda.AdditiveNoise(xda.BiasCorrected(ADVECTION, bias), xda.RandomField(0.3))
    result = run(model, xda.IAU(xda.ETKF(weights=True)), times=TIMES[:2])
    prior, start = result["prior_ensemble"].u.values[0], INITIAL.u.values
    middle = np.roll(start, 2, axis=1) + prior - np.roll(start, 4, axis=1)
    forcing = result["weights"].weights.values[0].T @ middle - middle
    carried = np.array([np.roll(forcing, steps, axis=1) for steps in range(5)])
    np.testing.assert_allclose(result["ensemble"].u, prior + np.trapezoid(carried, axis=0) / 4)


def test_a_parameter_acts_as_in_the_filter():
    def drifting(state, increment, start, end):
        return state.assign(u=state.u + state.rate * (end - start) + increment.get("u", 0))

    model = xda.FunctionModel(lambda s, *span: drifting(s, {}, *span), forced=drifting)
    initial = INITIAL.assign(rate=("member", [0.1, 0.2, 0.4]))
    forced, direct = (run(model, m, initial)["ensemble"] for m in (IAU, xda.ETKF()))
    xr.testing.assert_allclose(forced, direct)


@pytest.mark.parametrize("call", [1, 2, 3], ids=["forecast", "middle", "forced"])
def test_a_member_may_be_dropped_in_any_run(call):
    calls, initial = [], xda.Advection(size=6, length=1).initial_state(4)

    def dropping(state, increment, start, end):
        calls.append(end)
        return (state + increment).drop_sel(member=[1] * (len(calls) == call))

    model = xda.FunctionModel(lambda s, *span: dropping(s, 0, *span), forced=dropping)
    result = run(model, xda.IAU(xda.ETKF(), "middle"), initial, TIMES[:2])
    kept = result["ensemble"].u
    assert kept.member.values.tolist() == ([0, 1, 2, 3] if call == 2 else [0, 2, 3])
    np.testing.assert_allclose(kept, result["analysis_ensemble"].u[0].sel(member=kept.member))


def test_a_long_window_is_as_accurate_as_without_forcing():
    letkf = xda.LETKF(xda.GaspariCohn(10), xda.MultiplicativeInflation(1.15))
    direct, centred, late = (
        xda.twin_scores("lorenz96-every4", method=m, members=10, seeds=[101], cycles=40, burn_in=20)
        for m in (letkf, xda.IAU(letkf), xda.IAU(letkf, "end"))
    )
    assert centred.rmse.item() < 1.2 * direct.rmse.item() < late.rmse.item()


def test_a_kalman_filter_keeps_its_spread():
    model, method = xda.Advection(size=6, speed=0), xda.KF(covariance=1.0)
    forced, direct = (
        run(model, m, INITIAL.isel(member=0, drop=True)) for m in (xda.IAU(method), method)
    )
    for group in ("posterior", "analysis"):
        xr.testing.assert_allclose(forced[group].u, direct["posterior"].u)


def test_parameters_take_their_analysed_values():
    initial = INITIAL.assign(speed=("member", [0.1, 0.2, 0.4]))
    result = run(xda.Advection(size=6), initial=initial, times=TIMES[:2])
    assert abs(result["ensemble"].speed - initial.speed).max() > 0.01
    np.testing.assert_array_equal(result["ensemble"].speed, result["analysis_ensemble"].speed[0])


def test_a_method_from_toml_resumes(tmp_path):
    method = Builder(tmp_path).value({"name": "IAU", "method": {"name": "ETKF"}}, Method, "method")
    model = xda.Advection(size=6)
    run(model, method, times=TIMES[:2], store=tmp_path / "run.zarr")
    resumed = run(model, method, store=tmp_path / "run.zarr")
    for group in ("posterior", "analysis"):
        np.testing.assert_allclose(resumed[group].u, run(model)[group].u)


def test_an_external_program_gets_each_members_increment(tmp_path):
    (tmp_path / "model.py").write_text(PROGRAM)
    command = [sys.executable, tmp_path / "model.py", "{input}", "{output}", "{increment}"]
    initial, model = restarts(tmp_path, 2), xda.ExternalModel(command, scratch=tmp_path)
    result = run(model, initial=initial, times=TIMES[:2])
    direct = xda.analyze(initial + 1, OBS.isel(obs=[0]).drop_vars("time"), xda.ETKF())
    np.testing.assert_allclose(result["ensemble"].u, direct.posterior.u)
    with xr.open_dataset(result["ensemble"].source_file.values[1]) as restart:
        assert restart.counter == 102  # one window on: the second run began where the first did
        np.testing.assert_allclose(restart.u, direct.posterior.u[1])


def test_what_cannot_be_forced_is_refused_before_anything_runs():
    function = xda.FunctionModel(lambda *_: pytest.fail("It ran."))
    external = xda.ExternalModel(["false", "{{increment}}"])
    for model in (function, external, xda.AdditiveNoise(function, xda.RandomField(1))):
        with pytest.raises(xda.XdaError, match="takes an increment as forcing"):
            run(model)
    with pytest.raises(xda.XdaError, match="does not support bounds"):
        run(xda.Advection(size=6), bounds={"u": (0, None)})
    with pytest.raises(xda.XdaError, match=r"needs xda\.cycle"):
        xda.analyze(INITIAL, OBS, IAU)
    with pytest.raises(xda.XdaError, match="for a method without weights"):
        xda.IAU(xda.Var3D(B), "middle")
