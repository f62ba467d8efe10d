import sys
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from tests import builders, reference
from xda.cli.commands.analyze import run_analysis
from xda.cli.commands.run import run_cycles

# Adds `step` to u in each group or file, and counts its runs in a variable outside the state.
PROGRAM = """
import os, shutil, sys, netCDF4
given, output, step = sys.argv[1:]
if os.path.isdir(given):
    shutil.copytree(given, output)
    roots = parts = [netCDF4.Dataset(f"{output}/{name}", "a") for name in os.listdir(output)]
else:
    roots = [netCDF4.Dataset(shutil.copy(given, output), "a")]
    parts = list(roots[0].groups.values()) or roots
for part in parts:
    part["u"][:] += float(step)
    if "runs" in part.variables:
        part["runs"][...] += 1
for root in roots:
    root.close()
"""


def rings(members=5):
    air = builders.ring(12, members, seed=1)
    return xr.DataTree.from_dict(
        {"ocean": builders.ring(12, members).isel(x=slice(0, None, 3)), "air": air}
    )


def exchange(tree, start, end):
    tree["ocean/u"] = tree["ocean/u"] + (end - start) * tree["air/u"].values[:, ::3]
    return tree


def rolled(state, start, end):
    return state.roll(x=1)


MODEL = xda.CoupledModel(
    {"ocean": xda.FunctionModel(lambda s, a, b: s * 0.9), "air": xda.FunctionModel(rolled)},
    exchange=exchange,
    every=0.5,
)
FILTER = builders.letkf(5)
STRONG = xda.Coupled({"ocean": FILTER, "air": FILTER}, strong=True)
OBS = builders.single(["air/u", "ocean/u", "air/u", "air/u"], x=[3, 6, 4, 5], time=[1, 1, 2, 4])


def test_a_run_is_forecasts_and_analyses_in_turn():
    run, state = xda.cycle(rings(), MODEL, OBS, STRONG, times=range(5)), rings()
    for end in range(1, 5):
        ocean, air = state["ocean/u"].values, state["air/u"].values
        for _ in range(2):
            ocean, air = 0.9 * (ocean + 0.5 * air[:, ::3]), np.roll(air, 1, axis=1)
        state["ocean/u"].values[:], state["air/u"].values[:] = ocean, air
        state = xda.analyze(state, OBS.isel(obs=OBS.time == end), STRONG).posterior
    xr.testing.assert_allclose(run["ensemble/ocean/u"], state["ocean/u"])
    mean = run["posterior/air"].u.sel(statistic="mean", time=4)
    np.testing.assert_allclose(mean, state["air/u"].mean("member"))
    assert run["cycles"].used.values.tolist() == [2, 1, 0, 1]
    assert run["cycles"]["variable"].values.tolist() == ["ocean/u", "air/u"]


@pytest.mark.parametrize("lazy", [False, True])
def test_resuming_is_bit_identical(tmp_path, lazy):
    adaptive = builders.letkf(5, inflation=xda.AdaptiveInflation())
    method = xda.Coupled({"ocean": FILTER, "air": adaptive}, strong={"air": ["ocean"]})
    initial, store = rings().chunk(x=6) if lazy else rings(), tmp_path / "run.zarr"
    whole = xda.cycle(initial, MODEL, OBS, method, times=range(3))
    xda.cycle(initial, MODEL, OBS, method, times=range(2), store=store)
    run = xda.cycle(initial, MODEL, OBS, method, times=range(3), store=store)
    for group in ("ensemble/ocean", "posterior/air", "inflation/air", "observations", "cycles"):
        xr.testing.assert_equal(run[group].to_dataset(), whole[group].to_dataset())
    plain = xr.open_datatree(store, engine="zarr")
    np.testing.assert_array_equal(plain["prior/ocean/u"], whole["prior/ocean/u"])
    with pytest.raises(xda.XdaError, match="another initial state"):
        xda.cycle(initial * 2, MODEL, OBS, method, times=range(4), store=store)


def test_observations_of_another_component_meet_it_at_their_own_times():
    model = xda.CoupledModel(MODEL.models, exchange, every=0.5, trajectory=True)
    obs = builders.single(["air/u", "ocean/u"], x=[4, 3], time=[0.5, 0.5])
    method = xda.Coupled({"ocean": xda.ETKF(), "air": xda.ETKF()}, strong=True)
    run = xda.cycle(rings(), model, obs, method, times=[0, 1])
    half, end = MODEL.forecast(rings(), 0, 0.5), MODEL.forecast(rings(), 0, 1)
    hx = np.stack([half["air/u"].sel(x=4), half["ocean/u"].sel(x=3)], axis=1)
    for name in ("ocean", "air"):
        expected = reference.update(end[name].u.values, hx, 2.0, 0.5)
        np.testing.assert_allclose(run["ensemble"][name].u, expected, atol=1e-12)
    assert run["observations"].at_own_time.all()
    assert not xda.cycle(rings(), MODEL, obs, method, times=[0, 1])[
        "observations"
    ].at_own_time.any()


def test_a_member_that_one_model_drops_leaves_every_component():
    initial = rings()
    initial.coords["member"] = np.arange(5)
    losing = xda.FunctionModel(lambda state, a, b: state.drop_sel(member=[1], errors="ignore"))
    model = xda.CoupledModel({**MODEL.models, "ocean": losing}, exchange, every=0.5)
    run = xda.cycle(initial, model, OBS, STRONG, times=[0, 1])
    assert run["ensemble/air"].member.values.tolist() == [0, 2, 3, 4]
    assert run["cycles"].dropped.values.tolist() == [[0, 1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [
        (xda.FunctionModel(lambda tree, a, b: tree["air"]), FILTER, "must be a DataTree of"),
        (xda.CoupledModel(MODEL.models, every=0.3), FILTER, "whole number of steps"),
        (MODEL, xda.EKF(), "EKF cannot cycle a tree of several components, since its one cov"),
    ],
)
def test_faults_are_named(model, method, words):
    with pytest.raises(xda.XdaError, match=words):
        xda.cycle(rings(), model, OBS, method, times=range(3))


@pytest.fixture
def files(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    for name, part in rings(2).children.items():
        for member in range(2):
            state = part.to_dataset().isel(member=member).assign(runs=0)
            state.to_netcdf(tmp_path / f"{name}_{member}.nc")
    return tmp_path


def program(folder, step, **options):
    command = [sys.executable, str(folder / "program.py"), "{input}", "{output}", str(step)]
    return xda.ExternalModel(command, **options)


@pytest.mark.parametrize("layout", ["groups", "folder", "programs"])
def test_real_programs_keep_their_restarts(files, layout):
    parts = {n: xda.open_ensemble(files / f"{n}_*.nc", variables="u") for n in ("ocean", "air")}
    model = {
        "groups": program(files, 1),
        "folder": program(files, 1, input="in", output="out"),
        "programs": xda.CoupledModel(dict.fromkeys(parts, program(files, 1))),
    }[layout]
    initial, store = xr.DataTree.from_dict(parts), files / "run.zarr"
    for last in (1, 2) if layout == "groups" else (1,):  # processes are slow; one layout resumes
        run = xda.cycle(initial, model, OBS, STRONG, times=range(last + 1), store=store)
    adding = xda.FunctionModel(lambda tree, start, end: tree + 1)
    expected = xda.cycle(rings(2), adding, OBS, STRONG, times=range(last + 1))
    for name in parts:
        np.testing.assert_allclose(run["ensemble"][name].u, expected["ensemble"][name].u)
        with netCDF4.Dataset(run["ensemble"][name].source_file.values[0]) as restart:
            assert restart.groups.get(name, restart)["runs"][...] == last


TOML = """
ensemble.ocean = { paths = "ocean_*.nc", variables = ["u"] }
ensemble.air = { paths = "air_*.nc", variables = ["u"] }
observations.paths = "obs.nc"
analysis.ocean.bounds.u = [-0.5, 0.5]

[method]
name = "Coupled"
strong = { air = ["ocean"] }
methods.ocean = { name = "LETKF", localization = { name = "GaspariCohn", cutoff = 5 } }
methods.air = false
"""
RUN = """
[model]
name = "CoupledModel"
models.ocean = { name = "FunctionModel", function = "mine.py:rolled" }
models.air = { name = "FunctionModel", function = "mine.py:rolled" }

[run]
store = "run.zarr"
start = 0
step = 1
cycles = 1
"""


def test_toml(files):
    OBS.to_netcdf(files / "obs.nc")
    (files / "mine.py").write_text("def rolled(state, start, end):\n    return state.roll(x=1)\n")
    (files / "run.toml").write_text(TOML + RUN)
    (files / "once.toml").write_text(TOML + '[output]\nanalysis = "a.nc"\nrestarts = "new"\n')
    method = xda.Coupled({"ocean": FILTER, "air": None}, strong={"air": ["ocean"]})
    bounds = {"ocean/u": (-0.5, 0.5)}

    assert "ocean/u: 4 points updated" in run_analysis(files / "once.toml")
    expected = xda.analyze(rings(2), OBS, method, bounds=bounds).posterior
    for name in ("ocean", "air"):
        np.testing.assert_allclose(xr.load_dataset(files / f"a_{name}.nc").u, expected[name].u)
        restart = xr.load_dataset(files / "new" / name / f"{name}_1.nc")
        np.testing.assert_allclose(restart.u, expected[name].u[1])

    assert "Ran 1 cycle." in run_cycles(files / "run.toml")
    model = xda.CoupledModel(dict.fromkeys(("ocean", "air"), xda.FunctionModel(rolled)))
    run = xda.cycle(rings(2), model, OBS, method, times=[0, 1], bounds=bounds)
    found = xda.open_run(files / "run.zarr")["ensemble/ocean/u"]
    np.testing.assert_allclose(found, run["ensemble/ocean/u"])


def test_the_two_scale_model_follows_its_equations():
    model = xda.TwoScaleLorenz96(size=4, ratio=3, coupling=0.7, speed=4, amplitude=6, dt=0.01)
    initial = model.initial_state(seed=1)
    x, y, link = initial["slow/u"].values, initial["fast/u"].values, 0.7 * 4 / 6
    slow = [
        x[k - 1] * (x[(k + 1) % 4] - x[k - 2]) - x[k] + 10 - link * y[3 * k : 3 * k + 3].sum()
        for k in range(4)
    ]
    fast = [
        24 * y[(j + 1) % 12] * (y[j - 1] - y[(j + 2) % 12]) - 4 * y[j] + link * x[j // 3]
        for j in range(12)
    ]
    truth = xda.truth_run(replace(model, dt=1e-8), initial, [0, 1e-8])
    for name, expected in (("slow", slow), ("fast", fast)):
        np.testing.assert_allclose(truth[name].u.diff("time")[0] / 1e-8, expected, atol=1e-4)
