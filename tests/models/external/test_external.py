import sys
import time
from pathlib import Path
from threading import Thread

import cftime
import numpy as np
import pytest
import xarray as xr

import xda
from tests.models.programs import calls, restarts, toy
from xda.cli.build import Builder
from xda.errors import FileError, ModelError, SettingsError
from xda.models.external.templates import fill, window_values
from xda.models.workspace import Workspace
from xda.settings import describe

DAY, HOUR = np.datetime64("2000-01-01", "ns"), np.timedelta64(1, "h")


def field(values, **coords):
    dims = ("time", "x") if np.ndim(values) == 2 else ("x",)
    return xr.Dataset({"u": (dims, np.array(values, float))}, {"x": [0.0, 1.0], **coords})


def pair(**coords):
    return xr.concat([field([1, 2]), field([3, 4])], "member").assign_coords(coords)


def replaying(folder, output, /, **options):
    """A model whose output is prepared, and which leaves its input in `seen`."""
    (output.to_zarr if "zarr" in options.get("output", "") else output.to_netcdf)(folder / "made")
    script = 'cp -r "$1" "$2" && cp -r "$3" "$4"'
    files = ["./made", "{output}", "{input}", folder / "seen{member}"]
    return xda.ExternalModel(["sh", "-c", script, "sh", *files], directory=folder, **options)


def test_restarts_are_patched_and_resampled_members_take_their_parents(tmp_path):
    prior, model = restarts(tmp_path), toy(tmp_path)
    first = model.forecast(prior, 0, 1.5)
    assert first.u.chunks is not None
    np.testing.assert_array_equal(first.u, prior.u + 1.5)
    resampled = first.isel(member=[2, 0, 2]).assign_coords(member=[0, 1, 2])
    changed = resampled + resampled.member
    second = model.forecast(changed, 1.5, 2)
    np.testing.assert_array_equal(second.u, changed.u + 0.5)
    assert [int(xr.load_dataset(f).counter) for f in second.source_file.values] == [102, 100, 102]
    assert len({where for *_, where in calls(tmp_path, "start")}) == 6


@pytest.mark.parametrize(
    ("behaviour", "reason"),
    [
        ("exit", "exited with code 1"),
        ("crash", "signal 9"),
        ("none", "did not write output.nc"),
        ("short", "truncated"),
        ("stale", "stale"),
        ("nan", "'u' NaN"),
        ("unwritten", "unwritten at 1 new"),
    ],
)
def test_a_failure_is_retried_and_then_named(tmp_path, behaviour, reason):
    model = toy(tmp_path, [behaviour], retries=1, output_wait=0.1)
    with pytest.raises(ModelError, match=f"Member 0 failed 2 times.*{reason}") as caught:
        model.forecast(restarts(tmp_path, 2).head(member=1), 0, 1)
    lines = dict(line.split(": ", 1) for line in str(caught.value).splitlines()[1:4])
    assert "toy.py" in lines["Command"]
    assert "toy is running" in Path(lines["Log"]).read_text()
    assert [where.name for *_, where in calls(tmp_path, "start")] == ["try-1", "try-2"]


def test_dropped_members_leave_the_others_their_labels_and_parameters(tmp_path):
    prior = restarts(tmp_path).assign_coords(member=[5, 6, 7])
    model = toy(tmp_path, ["ok", "exit", "flaky"], retries=1, on_failure="drop")
    with pytest.warns(xda.XdaWarning, match="dropped.*Member 6"):
        first = model.forecast(prior, 0, 1)
    second = model.forecast(first, 1, 2)
    np.testing.assert_array_equal(second.u, prior.u.sel(member=[5, 7]) + 2)
    assert second.member.values.tolist() == [5, 7]
    with pytest.raises(ModelError, match="Too few members"):
        toy(tmp_path, ["exit", "exit", "ok"], on_failure="drop").forecast(prior, 0, 1)


def test_finished_members_are_reused_only_for_the_same_forecast(tmp_path):
    prior = restarts(tmp_path, 2)

    def starts(state, end):
        before = len(calls(tmp_path, "start"))
        with Workspace(tmp_path / "store", "run").cycle(1):
            forecast = toy(tmp_path, ["ok"] * 2).forecast(state, 0, end)
        np.testing.assert_array_equal(forecast.u, state.u + end)
        return len(calls(tmp_path, "start")) - before, forecast

    assert starts(prior, 1)[0] == 2
    count, forecast = starts(prior, 1)
    assert count == 0
    Path(forecast.source_file.values[0]).write_bytes(b"")
    assert starts(prior, 1)[0] == 1
    assert starts(prior + prior.member, 1)[0] == 1
    assert starts(prior + prior.member, 2)[0] == 2


def test_concurrency_is_limited(tmp_path):
    toy(tmp_path, ["slow"] * 2, concurrency=1).forecast(restarts(tmp_path, 2), 0, 1)
    assert [word for word, *_ in calls(tmp_path, "start", "end")] == ["start", "end"] * 2


def test_a_cycle_equals_one_in_process_and_estimates_a_parameter(tmp_path):
    prior = restarts(tmp_path).assign(rate=("member", [1.0, 2.5, 2.0]))
    obs = xda.observations(quantity="u", value=[12.0, 15], error=1, x=1.0, time=[1.0, 2.0])
    twin = xda.FunctionModel(lambda state, *_: state.assign(u=state.u + state.rate))
    models = toy(tmp_path, increment="{rate}"), twin
    ours, theirs = (xda.cycle(prior, m, obs, xda.ETKF(), times=[0.0, 1, 2, 3]) for m in models)
    xr.testing.assert_allclose(ours["posterior"].to_dataset(), theirs["posterior"].to_dataset())
    assert not np.allclose(ours["ensemble"].rate, prior.rate)
    assert [path.name for path in tmp_path.glob("scratch/*/*")] == ["cycle-000003-1"]
    assert len(list(tmp_path.glob("logs/*/*.log"))) == 9


def test_awkward_paths_templates_links_and_environment(tmp_path, monkeypatch):
    home = tmp_path / "a 'b' \"c\" {member} {x} $(touch d)"
    home.mkdir()
    monkeypatch.chdir(home)
    field([5, 6]).to_netcdf("made.nc")
    for name in ("wet", "dry", "grid"):
        Path(name).write_text(name + "\n")
    Path("run.nml").write_text("&run n={member:03d} t='{start:%Y%m%d}' s={seconds} {{end}} {a}/\n")
    Path("ocean").write_text(
        '#!/bin/sh\ncp "$1" "$2"\n{ cat nml data/forcing grid; printf "%s\\n" "$A$B" "$3"; } >seen'
    )
    Path("ocean").chmod(0o755)
    literal = "x 'y' {z} $(touch e) ${member}"
    model = xda.ExternalModel(
        ["./ocean", "./made.nc", "{output}", literal],
        output="out_{end:%H}.nc",
        templates={"nml": "run.nml"},
        links={"data/forcing": "{forcing}", "grid": "grid"},
        parameters={"forcing": ["wet", Path("dry")], "note": ["", "{input}"]},
        environment={"A": "{note}"},
        launcher=["env", "B={member}"],
        scratch="scratch",
    )
    monkeypatch.chdir(tmp_path)
    output = Path(model.forecast(pair(), DAY, DAY + 2 * HOUR).source_file.values[1])
    assert output.name == "out_02.nc"
    assert output.with_name("seen").read_text().splitlines() == [
        "&run n=001 t='20000101' s=7200 {end} {a}/", "dry", "grid", "{input}1", literal,
    ]  # fmt: skip


def test_placeholders_of_times_and_misspellings():
    start, end = cftime.Datetime360Day(2000, 2, 30), cftime.Datetime360Day(2000, 3, 1)
    text = "{start} {end:%m%d} {seconds}"
    assert fill(text, window_values(start, end), "") == "2000-02-30T00:00:00 0301 86400"
    assert fill("{start} {seconds}", window_values(np.float64(1), 1.25), "") == "1.0 0.25"
    with pytest.raises(SettingsError, match="Did you mean 'output'"):
        xda.ExternalModel(["true", "{ouput}"]).forecast(pair(), 0, 1)
    with pytest.raises(SettingsError, match="cannot format"):
        fill("{seconds:d}", {"seconds": 0.5}, "")


@pytest.mark.parametrize(
    "options",
    [
        {"command": "./ocean {input}"},
        {"timeout": 0},
        {"output": "../out.nc"},
        {"links": ["data/output.nc"]},
        {"links": ["data"], "output": "data/out.nc"},
        {"parameters": {"input": [1]}},
        {"parameters": {"drag": 1.0}},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(SettingsError):
        xda.ExternalModel(**{"command": ["true"]} | options)


def test_faults_of_the_set_up_are_named(tmp_path):
    with pytest.raises(SettingsError, match="3 values, for 2 members"):
        toy(tmp_path).forecast(pair(), 0, 1)
    with pytest.raises(FileError, match="absent"):
        xda.ExternalModel(["true"], links=["absent"]).forecast(pair(), 0, 1)
    with pytest.raises(FileError, match="has gone"):
        xda.ExternalModel(["true"]).forecast(pair(source_file="absent.nc"), 0, 1)
    model = xda.ExternalModel(["./absent"], scratch=tmp_path, logs=tmp_path)
    with pytest.raises(ModelError, match=r"Cannot start .*absent"):
        model.forecast(pair(), 0, 1)


def test_toml_values_reach_the_model(tmp_path):
    table = {"name": "ExternalModel", "command": ["true"], "links": ["grid"], "timeout": 5}
    table |= {"templates": {"nml": "run.nml"}, "parameters": {"scheme": ["a", 2]}}
    model = Builder(tmp_path).value(table, xda.ExternalModel, "model")
    assert (model.links, model.parameters) == ({"grid": tmp_path / "grid"}, {"scheme": ["a", 2]})
    assert model.templates == {"nml": tmp_path / "run.nml"}


def test_a_resumed_run_may_change_only_operational_settings():
    plain = describe(xda.ExternalModel(["a"]))
    assert describe(xda.ExternalModel(["a"], timeout=1, launcher=["srun"], scratch="b")) == plain
    assert describe(xda.ExternalModel(["a"], environment={"B": 1})) != plain


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        (field([5, 6]).rename(u="v"), "lacks 'u'"),
        (field([5, 6]).isel(x=[0]).drop_vars("x"), "shape"),
        (field([5, 6], x=[0.0, 7.0]), "'x' differs"),
        (field([5, 6], time=DAY), "is for the time"),
        (field([[5, 6], [7, 8]], time=[DAY + HOUR, DAY]), "do not rise"),
    ],
)
def test_output_that_does_not_fit_is_refused(tmp_path, output, reason):
    model = replaying(tmp_path, output, scratch=tmp_path, logs=tmp_path)
    with pytest.raises(ModelError, match=reason):
        model.forecast(field([1, 2]), DAY, DAY + HOUR)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_state_without_restarts_is_written_whole_and_computed_once(tmp_path, suffix):
    computed = []
    state = pair(time=DAY).where(lambda s: s.x > 0).rename(member="number").chunk(x=1)
    state["u"].data = state.u.data.map_blocks(lambda b: computed.append(1) or b, meta=np.ones(0))
    output = field([np.nan, 6], time=DAY + HOUR).isel(x=[1, 0])
    model = replaying(tmp_path, output, input=f"in.{suffix}", output=f"out.{suffix}")
    forecast = model.forecast(state.u, DAY, DAY + HOUR)
    assert len(computed) == 2
    assert (forecast.dims, forecast.time) == (("number", "x"), DAY + HOUR)
    np.testing.assert_array_equal(forecast, [[np.nan, 6]] * 2)
    engine = "zarr" if suffix == "zarr" else "netcdf4"
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "seen1", engine=engine).u, [np.nan, 4])


@pytest.mark.parametrize("has_time_dimension", [False, True])
def test_output_at_several_times_and_a_restart_from_its_last(tmp_path, has_time_dimension):
    times = DAY + np.arange(3) * HOUR
    model = replaying(tmp_path, field([[0, 0], [5, 6], [7, 8]], time=times), check_advance=False)
    state = pair().expand_dims(time=[DAY]) if has_time_dimension else pair()
    forecast = model.forecast(state, DAY, times[-1])
    np.testing.assert_array_equal(forecast.time, times[1:])
    np.testing.assert_array_equal(forecast.u.isel(member=0), [[5, 6], [7, 8]])
    last = forecast.isel(time=[-1] if has_time_dimension else -1, drop=True)
    model.forecast(last + 1, times[-1], times[-1] + HOUR)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "seen0").u, [[0, 0], [5, 6], [8, 9]])


def test_observations_meet_a_history_at_their_own_times(tmp_path):
    field([[5, 6]], time=[DAY + HOUR]).to_netcdf(tmp_path / "history")
    field([7, 8]).to_netcdf(tmp_path / "final")
    command = ["sh", "-c", "cp final output.nc; cp history path.nc"]
    links = [tmp_path / "history", tmp_path / "final"]
    model = xda.ExternalModel(command, history="path.nc", links=links)
    when = DAY + np.array([60, 90, 120]).astype("m8[m]")
    obs = xda.observations(quantity="u", value=[0.0] * 3, error=1, x=0.0, time=when)
    run = xda.cycle(pair(), model, obs, None, times=[DAY, DAY + 2 * HOUR])
    np.testing.assert_allclose(run["observations"].prior_mean, [5, 6, 7])


def read_text(path):
    return field(np.loadtxt(path)[1:])


def write_text(state, path):
    np.savetxt(path, [np.loadtxt(path)[0], *state.u.values])


def test_hooks_serve_another_format(tmp_path):
    for member in range(2):
        np.savetxt(tmp_path / f"{member}.txt", [100 + member, 1, 2 + member])
    command = ["sh", "-c", "awk '{print $1 * 2}' state >new; mv new state"]
    model = xda.ExternalModel(command, "state", "state", read=read_text, write=write_text)
    forecast = model.forecast(model.open(tmp_path / "*.txt", chunks={"x": 1}) + 1, 0, 1)
    np.testing.assert_array_equal(forecast.u, [[4, 6], [4, 8]])
    assert np.loadtxt(forecast.source_file.values[1])[0] == 202
    single = model.forecast(model.open(tmp_path / "1.txt"), 0, 1)
    assert single.u.values.tolist() == [2, 6]
    assert "member" not in single.variables
    with pytest.raises(ModelError, match="write hook failed"):
        model.forecast(pair(), 0, 1)


@pytest.mark.parametrize("records", [1, 2])
def test_cycling_restarts_with_a_time_dimension_in_a_model_calendar(tmp_path, records):
    times = xr.date_range("2000-02-29", periods=5, freq="12h", calendar="360_day").values
    for member in range(2):
        field([[member, 1]], time=times[:1]).to_netcdf(tmp_path / f"start{member}.nc")
        for last in (2, 4):
            rows = np.arange(last + 1)[-records:]
            output = field(np.outer(rows + member, [1, 2]), time=times[rows])
            output.to_netcdf(tmp_path / f"{times[last]:%d}-{member}.nc")
    command = ["cp", "./{end:%d}-{member}.nc", "{output}"]
    model = xda.ExternalModel(command, directory=tmp_path)
    obs = xda.observations(quantity="u", value=[0.0] * 2, error=1, x=0.0, time=times[[1, 4]])
    prior = xda.open_ensemble(tmp_path / "start*.nc")
    run = xda.cycle(prior, model, obs, xda.ETKF(), times=times[::2])
    np.testing.assert_allclose(run["observations"].prior_mean, [2.5 if records == 1 else 1.5, 4.5])


def test_a_run_goes_on_without_a_dropped_member(tmp_path):
    obs = xda.observations(quantity="u", value=[12.0, 13], error=1, x=1.0, time=[1.0, 2.0])
    model = toy(tmp_path, ["ok", "nan", "ok"], on_failure="drop")
    with pytest.warns(xda.XdaWarning, match="dropped"):
        run = xda.cycle(restarts(tmp_path), model, obs, xda.ETKF(), times=[0.0, 1, 2])
    assert run["ensemble"].member.values.tolist() == [0, 2]
    assert len(calls(tmp_path, "start")) == 5


def test_a_script_is_found_by_its_plain_name(tmp_path):
    field([5, 6]).to_netcdf(tmp_path / "made")
    (tmp_path / "model.sh").write_text('cp "$1" "$2"')
    model = xda.ExternalModel(["sh", "model.sh", "./made", "{output}"], directory=tmp_path)
    np.testing.assert_array_equal(model.forecast(pair(), 0, 1).u, [[5, 6], [5, 6]])


def test_a_field_that_is_taken_for_a_constant_is_not_lost_in_silence():
    state = xr.Dataset({"u": ("x", [1.0, 2]), "h": ("x", [3.0, np.nan])})
    script = (
        "import netCDF4, shutil, sys\n"
        "with netCDF4.Dataset(shutil.copy('input.nc', 'output.nc'), 'a') as nc:\n"
        "    for name in sys.argv[1]: nc[name][:] += 1"
    )
    only_u, both = (xda.ExternalModel([sys.executable, "-c", script, v]) for v in ("u", "uh"))
    assert only_u.forecast(state, 0, 1).u.values.tolist() == [2, 3]
    with pytest.warns(xda.XdaWarning, match="changed 'h'"):
        both.forecast(state, 0, 1)
    assert both.forecast(state.expand_dims("member"), 0, 1).h[0, 0] == 4


def test_output_that_appears_late_is_waited_for(tmp_path):
    def reveal():
        for _ in range(2000):
            for hidden in tmp_path.rglob("hidden"):
                time.sleep(0.4)
                return hidden.rename(hidden.with_name("output.nc"))
            time.sleep(0.01)

    state = xr.Dataset({"u": (("member", "x"), [[1.0, 2.0]])})
    model = xda.ExternalModel(["cp", "{input}", "hidden"], check_advance=False, scratch=tmp_path)
    (thread := Thread(target=reveal)).start()
    np.testing.assert_array_equal(model.forecast(state, 0, 1).u, state.u)
    thread.join()
