import sys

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


@pytest.mark.parametrize("lazy", [False, True])
def test_closed_form_on_advection(lazy):
    initial = INITIAL.chunk(x=3) if lazy else INITIAL
    result = run(xda.Advection(size=6), initial=initial, times=TIMES[:2])
    prior, analysis = (result[f"{g}_ensemble"].u.values[0] for g in ("prior", "analysis"))
    direct = run(xda.Advection(size=6), xda.ETKF(), times=TIMES[:2])
    np.testing.assert_allclose(analysis, direct["ensemble"].u)
    # The trapezoidal rule for the integral of M(end - t) d / T over the window.
    carried = [np.roll(analysis - prior, steps, axis=1) for steps in range(5)]
    expected = prior + np.tensordot([0.5, 1, 1, 1, 0.5], carried, 1) / 4
    np.testing.assert_allclose(result["ensemble"].u, expected, atol=1e-12)
    np.testing.assert_allclose(result["posterior_ensemble"].u[0], expected, atol=1e-12)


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
