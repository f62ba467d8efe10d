import signal
import subprocess
import sys

import cftime
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import xda
from tests import builders
from tests.waiting import PATIENCE
from xda.cli.commands.run import run_cycles
from xda.cli.commands.status import status_report
from xda.cli.config import load_run_config
from xda.cli.main import app
from xda.cli.times import run_times
from xda.errors import FileError, SettingsError

METHOD = '[method]\nname = "ETKF"\n'
CONFIG = f"""
ensemble = {{ paths = "m*.nc", select = {{ Time = -1 }} }}
observations = {{ paths = "obs.csv" }}
model = {{ name = "FunctionModel", function = "mine.py:forecast" }}
run = {{ store = "run.zarr", start = 0, step = 1, cycles = 2 }}
{METHOD}"""
MODEL = """
import os, time

def forecast(state, start, end):
    while end == 2 and os.path.exists("hold"):
        time.sleep(0.01)
    return state.roll(x=1)

def loses_one(state, start, end):
    return state.sel(member=[0, 1, 3]) if end == 2 else state
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    folder = tmp_path / "a [bold] case"
    folder.mkdir()
    for member, u in enumerate(np.random.default_rng(0).normal(size=(4, 2, 6))):
        state = xr.Dataset({"u": (("Time", "x"), u)}, {"x": np.arange(6.0)})
        state.to_netcdf(folder / f"m{member}.nc")
    rows = ["u,1,0.5,2,1", "u,2,0.5,99,1", "u,-1,0.5,3,3"]
    (folder / "obs.csv").write_text("\n".join(["quantity,value,error,x,time", *rows]))
    (folder / "mine.py").write_text(MODEL)

    def write(old="", new=""):
        assert old in CONFIG
        (folder / "run.toml").write_text(CONFIG.replace(old, new))
        return folder / "run.toml"

    return write


def test_a_run_extended_from_elsewhere_equals_one_in_python(case, monkeypatch, capsys):
    folder = case().parent
    assert "outside the run's times: 1" in run_cycles(case())
    monkeypatch.chdir(folder.parent)
    assert "Ran 1 cycle." in run_cycles(case("cycles = 2", "end = 3").relative_to(folder.parent))
    assert "Resuming after cycle 2 of 3\nCycle 3 of 3: 3 (" in capsys.readouterr().err
    assert "Nothing to do" in run_cycles(folder / "run.toml")

    initial = xda.open_ensemble(folder / "m*.nc").isel(Time=1).compute()
    model = xda.FunctionModel(lambda state, start, end: state.roll(x=1))
    obs = xda.open_observations(folder / "obs.csv")
    expected = xda.cycle(initial, model, obs, xda.ETKF(), times=range(4))
    run = xda.open_run(folder / "run.zarr")
    np.testing.assert_allclose(run["posterior"].u, expected["posterior"].u, atol=1e-12)

    with builders.no_computing():
        arguments = ["status", str(folder / "run.zarr"), "--last", "2"]
        report = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
    for words in ("3 of 3 cycles", "not running", '"ETKF"', "Dropped members: none"):
        assert words in report
    rows = [line.split()[:5] for line in report.splitlines()[-3:-1]]
    misfit = abs(-1 - expected["observations"].prior_mean.values[-1])
    assert rows == [["2", "-", "0", "0", "-"], ["3", "u", "1", "1", f"{misfit:.3g}"]]


def test_a_free_run_reports_misfits_and_dropped_members(case):
    path = case(METHOD, "")
    # Under a name of its own, since the folders of other tests stay on the import path.
    path.with_name("losing.py").write_text(MODEL)
    path.write_text(path.read_text().replace("mine.py:forecast", "losing:loses_one"))
    summary = run_cycles(path)
    run = xda.open_run(path.parent / "run.zarr")
    np.testing.assert_array_equal(run["prior"].u, run["posterior"].u)
    assert f"{abs(1 - run['observations'].prior_mean.values[0]):.3g}" in summary
    assert "Dropped members: 2 (at 2)" in summary


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly(case, stop):
    path = case()
    (path.parent / "hold").touch()
    with subprocess.Popen(
        [sys.executable, "-m", "xda", "run", path],
        stderr=subprocess.PIPE,
        text=True,
        # A background job inherits SIGINT as ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        try:
            assert driver.stderr.readline().startswith("Cycle 1 of 2")
            assert "Driver: running" in status_report(path.parent / "run.zarr")
            driver.send_signal(stop)
            assert driver.wait(PATIENCE) == 128 + stop
        finally:
            driver.kill()
        assert driver.stderr.read().endswith(f"kept. To resume: xda run '{path}'\n")
    (path.parent / "hold").unlink()
    assert "Ran 1 cycle." in run_cycles(path)


@pytest.mark.parametrize(
    ("old", "new", "error", "words"),
    [
        ('"run.zarr"', '"m0.nc"', FileError, "same file as the input"),
        ('"run.zarr"', '"."', FileError, "contains the input"),
        (":forecast", ":forcast", SettingsError, "Did you mean 'forecast'"),
        ("mine.py", "yours.py", SettingsError, "yours.py does not exist"),
        ("mine.py", "mine.nothing", SettingsError, "raised ModuleNotFoundError"),
        (":forecast", "", SettingsError, "file.py:function"),
        ("FunctionModel", "ETKF", SettingsError, "model.name cannot be"),
        ("Time = -1", "Time = 2", SettingsError, "from -2 to 1"),
        ("Time = -1", "time = 0", SettingsError, "Did you mean 'Time'"),
        ("cycles = 2", "end = 2.5", SettingsError, "run.toml: run.end .* whole number of steps"),
    ],
)
def test_faults_are_named_and_nothing_is_written(case, old, new, error, words):
    path = case(old, new)
    with pytest.raises(error, match=words):
        run_cycles(path)
    assert not (path.parent / "run.zarr").exists()


def test_times():
    def days(*dates):
        return np.array(dates, "M8[us]").tolist()

    assert run_times({"start": 0, "end": 0.3, "step": 0.1}) == pytest.approx([0, 0.1, 0.2, 0.3])
    daily = {"start": "2020-02-28", "step": "1 day", "cycles": 2}
    assert run_times(daily).tolist() == days("2020-02-28", "2020-02-29", "2020-03-01")
    assert run_times(daily, "noleap")[-1] == cftime.DatetimeNoLeap(2020, 3, 2)
    assert run_times(daily | {"calendar": "360_day"})[-1] == cftime.Datetime360Day(2020, 2, 30)
    monthly = {"start": "2020-12-15", "end": "2021-02-15", "step": "1 month"}
    assert run_times(monthly).tolist() == days("2020-12-15", "2021-01-15", "2021-02-15")
    for wrong in (
        daily | {"step": 6},
        daily | {"step": "6"},
        daily | {"step": "-6 h"},
        daily | {"end": "2021-01-01"},
        daily | {"cycles": 0},
        daily | {"calendar": "lunar"},
        daily | {"start": "2020-02-30"},
        monthly | {"end": "2021-02-16"},
        {"times": [0, "2020-01-01"]},
        {"times": [0, 1], "calendar": "noleap"},
    ):
        with pytest.raises(SettingsError):
            run_times(wrong)


def test_a_wrapped_built_in_model(case):
    plain = '{ name = "FunctionModel", function = "mine.py:forecast" }'
    noise = '{ name = "RandomField", std = 0.1 }'
    path = case(plain, f'{{ name = "AdditiveNoise", model = "Lorenz96", noise = {noise} }}')
    model = load_run_config(path).model
    assert (model.model, model.noise.std) == (xda.Lorenz96(), 0.1)


def test_a_terminal_gets_a_bar_with_the_time_reached_in_place_of_lines(case, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    run_cycles(case("step = 1", "step = 1.125"))
    shown = capsys.readouterr().err
    assert "2.25" in shown
    assert "2/2" in shown
    assert "Cycl" not in shown


def test_a_run_is_rewound_branched_and_overwritten(case):
    def invoke(*words):
        return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout

    config = case("cycles = 2", "cycles = 3, checkpoints = 3")
    store = config.with_name("run.zarr")
    invoke("run", config)
    assert "holds 2 cycles" in invoke("branch", store, store.with_name("b.zarr"), "--at", 2)
    assert "holds 1 cycle, up to 1" in invoke("rewind", store, "--to", 1)
    assert "Ran 2 cycles" in invoke("run", case("start = 0", "start = 1"))
    with pytest.raises(xda.XdaError, match="nothing"):
        invoke("run", case(METHOD, METHOD + '[analysis]\nvariables = ["nothing"]'), "--overwrite")
    assert "Checkpoints: 3, from 1" in status_report(store)
    assert "Ran 2 cycles" in invoke("run", case("ETKF", "EnKF"), "--overwrite")
    (mine := store.with_name("mine")).mkdir()
    (mine / "thesis").touch()
    with pytest.raises(xda.XdaError, match="something other than a run"):
        invoke("run", case("run.zarr", "mine"), "--overwrite")
    assert [path.name for path in mine.iterdir()] == ["thesis"]
