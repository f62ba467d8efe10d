"""A run that is used every day: extended, rewound, branched, moved and copied."""

import itertools
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import xda
from tests.builders import letkf, ring, single
from tests.cycling.test_resume import FIXTURES, fixture_run, observed, run
from xda.errors import SettingsError, StoreError
from xda.io.store import RunStore, run_status
from xda.io.store.history import clear
from xda.io.store.moving import is_moved

pytestmark = pytest.mark.filterwarnings("ignore:.*past all observations")

OBS = single("u", np.sin(np.arange(12)), x=np.arange(12) * 5 % 12, time=np.arange(1, 13) / 2)


def assert_same_run(found, expected):
    """But for what counts the rows of each call, and for paths."""
    assert set(found.groups) == set(expected.groups)
    for group in expected.groups[1:]:
        pair = (tree[group].to_dataset() for tree in (found, expected))
        own = ["input_row", "source_file"]
        assert_identical(*(each.drop_vars(own, errors="ignore").compute() for each in pair))


def between(low, high):
    return OBS.isel(obs=((OBS.time > low) & (OBS.time <= high)).values)


def test_a_run_is_extended_with_what_is_new_or_with_a_rolling_file(tmp_path):
    run(tmp_path, 2, obs=between(0, 2))
    run(tmp_path, 3, obs=between(2, 3))
    so_far = run(tmp_path, obs=between(2.5, 4.5), times=[3, 4], checkpoints=1)
    assert so_far.attrs["observations_outside_times"] == 1
    assert so_far["observations"].input_row.values.tolist() == [0, 1, 2, 3, 0, 1, 1, 2]
    own = so_far["ensemble"].to_dataset()
    last = run(tmp_path, obs=between(3, 6), times=[4, 5, 6], initial=own)
    assert_same_run(last, run(None, 6, obs=OBS))


def test_late_and_withdrawn_observations_are_noticed(tmp_path):
    early = OBS.drop_isel(obs=4)
    run(tmp_path, 3, obs=early)
    with pytest.raises(
        StoreError, match=r"1 of the .* came late.*rewind\(store, to=2\) or .* --to 2`"
    ):
        run(tmp_path, obs=OBS, times=[3, 4])
    with pytest.warns(xda.XdaWarning, match="are skipped"):
        run(tmp_path, 3, obs=OBS, on_late="skip")
    with pytest.warns(xda.XdaWarning, match=r"1 of the .* withdrawn.*to the start.*to=0\)"):
        run(tmp_path, 3, obs=early.drop_isel(obs=2))
    deep = between(3, 4).assign_coords(depth=("obs", [1.0, 2.0], {"units": "km"}))
    run(tmp_path, 4, obs=deep)
    with pytest.raises(StoreError, match=r"'depth' is in m, but .* km"):
        run(tmp_path, 5, obs=between(4, 5).assign_coords(depth=("obs", [1, 2], {"units": "m"})))


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (["KLM", 41001, np.nan], ["KLM", "41001", ""]),
        ([41001, 0.1, "KLM"], ["41001", "0.1", "KLM"]),
        ([np.nan, "KLM", np.array([7], object)], ["", "KLM", "7"]),
        (["", 7, ""], [np.nan, 7, np.nan]),
    ],
)
def test_a_column_may_change_its_type_and_a_rewind_undoes_that(tmp_path, days, expected):
    seen = []
    for day, station in enumerate(days, 1):
        obs = single("u", [1.0], x=0, time=day, station=station)
        found = run(tmp_path, day, obs=obs, method=None, checkpoints=3)
        seen.append(found["observations"].station.compute())
    np.testing.assert_array_equal(seen[-1], expected)
    for day in (2, 1):
        assert_identical(xda.rewind(tmp_path, day)["observations"].station, seen[day - 1])


def test_what_a_commit_would_refuse_is_refused_before_the_forecast(tmp_path):
    starts = []
    model = xda.FunctionModel(lambda state, start, end: starts.append(start) or state.roll(x=1))
    with pytest.raises(StoreError, match="Cannot add 'a'"):
        run(tmp_path, 1, obs=single("u", x=0, time=1, a=np.array([{}])), model=model)
    run(tmp_path, 1, obs=single("u", x=0, time=1, a=1).assign(ship="A"), model=model)
    later = single("u", x=0, time=2)
    for change in ({"ship": "B"}, {"a": ("obs", np.zeros(1, "M8[s]"))}, {"b": ("obs", ["\udc80"])}):
        with pytest.raises(StoreError, match="Cannot add"):
            run(tmp_path, 2, obs=later.assign(change), model=model)
    assert starts == [0]


def test_a_call_from_the_runs_own_ensemble_can_be_repeated(tmp_path):
    own = run(tmp_path, 1, checkpoints=1)["ensemble"].to_dataset().compute()
    first = run(tmp_path, initial=own, times=[1, 2]).compute()
    assert_identical(run(tmp_path, initial=own, times=[1, 2]).compute(), first)
    with pytest.raises(StoreError, match="another initial state"):
        run(tmp_path, initial=own, times=[2, 3])


@pytest.mark.parametrize(
    "step", [xda.Passive(fraction=0.5), xda.Thinning(12, axes="x"), xda.Superobs(12, axes="x")]
)
def test_a_rolling_file_may_be_selected_from_in_another_way(tmp_path, step):
    obs = single("u", np.arange(9.0), x=[6, *range(8)], time=[1] * 8 + [2])
    before = run(tmp_path, 1, obs=xda.quality_control(obs, step))["observations"].status.values
    rolling = obs.isel(obs=[1, 2, 3, 4, 5, 6, 8])
    with pytest.warns(xda.XdaWarning, match="depend on a table's other rows"):
        after = run(tmp_path, 2, obs=xda.quality_control(rolling, step))
    assert after["observations"].status.values[:-1].tolist() == before.tolist()
    if not isinstance(step, xda.Passive):
        better = xr.concat([obs, single("u", [1.0], x=3, time=1, error=0.01)], "obs")
        with pytest.raises(StoreError, match="To assimilate them"):
            run(tmp_path, 2, obs=xda.quality_control(better, step))


@pytest.mark.filterwarnings("error::xda.XdaWarning")
def test_only_a_late_row_that_would_change_an_analysis_stops_the_run(tmp_path):
    run(tmp_path, 1, obs=OBS)
    late = xr.concat([single("u", [99.0, np.nan], x=3, time=1), OBS[{"obs": [0]}], OBS], "obs")
    run(tmp_path, 2, obs=xda.quality_control(late, [xda.RangeCheck(-9, 9), xda.DuplicateCheck()]))
    with pytest.raises(StoreError, match="differ in 'value'"):
        run(tmp_path, 2, obs=OBS.assign(value=OBS.value.where(OBS.time != 0.5)))


def test_a_missed_day_and_another_beginning_are_noticed(tmp_path):
    run(tmp_path, 1, obs=between(0, 1))
    with pytest.warns(xda.XdaWarning, match="1 new window lies before all .* from 1 to 2"):
        run(tmp_path, 3, obs=between(2, 3))
    xda.branch(tmp_path, other := tmp_path.with_name(tmp_path.name + "b"), at=0)
    with pytest.warns(xda.XdaWarning, match="get no observation, but had 2; the first ends at 1"):
        run(other, 2, obs=between(1, 2), method=xda.ETKF())
    xda.rewind(tmp_path, 0)
    with pytest.warns(xda.XdaWarning, match="rewound to its start, 0, but `times` begin at 3"):
        run(tmp_path, obs=between(3, 4), times=[3, 4])


@pytest.mark.filterwarnings("ignore:A member is dropped")
def test_a_resumed_run_labels_its_members_as_a_straight_one_does(tmp_path):
    def forecast(state, start, end):
        return state.roll(x=1).where((state.member != 2) | (end != 2), 1e15)

    options = {"model": xda.FunctionModel(forecast), "ensembles": True}
    options["initial"] = ring().drop_vars("member", errors="ignore")
    options["forecast_check"] = xda.ForecastCheck(on_failure="drop")
    run(tmp_path, 1, **options)
    assert_same_run(run(tmp_path, 2, **options), run(None, 2, **options))


@pytest.mark.parametrize("kind", ["numbers", "dates", "noleap"])
def test_times_that_differ_by_rounding_are_the_same(tmp_path, kind):
    exact, nudge = 0.1 * np.arange(4), 1e-16
    if kind != "numbers":
        calendar = {"calendar": "noleap"} if kind == "noleap" else {}
        days = xr.date_range("2000-02-27", periods=4, **calendar)
        exact, nudge = days.values, (days[1] - days[0]) / 86400 / 50_000
    for times, cycles in ((exact, 2), (np.array([time + nudge for time in exact]), 3)):
        obs = single("u", [1.0, 2, 3], x=0, time=times[1:])
        obs = obs.assign_coords(time=("obs", [*times[1:3], exact[3]]))
        used = run(tmp_path, obs=obs, times=times[: cycles + 1])["cycles"].used
    assert used.values.tolist() == [1, 1, 1]
    assert xda.rewind(tmp_path, str(exact[2] - nudge))["cycles"].sizes["time"] == 2


@pytest.mark.parametrize(
    "method",
    [xda.Smoother(letkf(4, inflation=xda.AdaptiveInflation()), 3), xda.ObservationImpact(letkf(4))],
)
def test_a_rewound_run_and_a_branch_go_on_bit_for_bit(tmp_path, method):
    options = {"method": method, "obs": OBS, "ensembles": True}
    short = run(None, 1, **options)
    whole = run(tmp_path / "a", checkpoints=4, **options).compute()
    assert_same_run(xda.branch(tmp_path / "a", tmp_path / "b", at=1), short)
    assert_same_run(xda.rewind(tmp_path / "a", to=1.5), short)
    for name in "ab":
        assert_identical(run(tmp_path / name, **options).compute(), whole)
        assert run_status(tmp_path / name).checkpoints == [1, 2, 3, 4]
        xr.open_datatree(tmp_path / name, engine="zarr").load()


def test_going_back_undoes_wider_columns_and_refuses_what_it_cannot_do(tmp_path):
    store, first = tmp_path / "a", between(0, 2).assign_coords(n=("obs", [1, 2, 3, 4]))
    before = run(store, 2, obs=first).compute()
    run(store, 3, obs=between(2, 3).assign_coords(note=("obs", ["a", "b"])))
    with pytest.raises(StoreError, match=r"no checkpoint for 1.* any cycle from 2 on"):
        xda.rewind(store, 1)
    with pytest.raises(SettingsError, match="not a time of the kind"):
        xda.rewind(store, "2020-01-01")
    for new, reason in ((tmp_path, "exists"), (store / "b", "inside")):
        with pytest.raises(StoreError, match=reason):
            xda.branch(store, new)
    with RunStore.open(store, run_status(store).settings):
        for change in (lambda: xda.rewind(store, 2), lambda: clear(store)):
            with pytest.raises(StoreError, match="in use"):
                change()
        branch = xda.branch(store, tmp_path / "b", 2)
    for tree in (branch, xda.rewind(store, 2)):
        assert_identical(tree.compute(), before)
        assert tree["observations"].n.dtype == int
    with pytest.warns(xda.XdaWarning, match="get no observation, but had 2; the first ends at 3"):
        run(store, obs=between(3, 4))
    assert not xda.rewind(store, 0).children
    assert sorted(path.name for path in store.iterdir()) == ["files", "zarr.json"]


def test_a_branch_takes_other_settings_until_it_has_a_cycle_of_its_own(tmp_path):
    initial = ring().assign(a=ring(seed=1).u)
    options = {"initial": initial, "obs": OBS}
    start = run(tmp_path / "a", 2, method=xda.Smoother(letkf(4), 2), variables="u", **options)
    xda.branch(tmp_path / "a", new := tmp_path / "b")
    method = xda.ObservationImpact(letkf(3), norm={"u": 1.0})
    with pytest.warns(xda.XdaWarning, match="afresh at 2.*lagged_1"):
        trial = run(new, 4, method=method, **options)
    own = start["ensemble"].to_dataset()
    chained = run(None, method=method, initial=own, obs=OBS, times=[2, 3, 4])
    assert_identical(trial["ensemble"].compute(), chained["ensemble"])
    assert trial["cycles"].updated.sel(variable="a").values.astype(bool).tolist() == [0, 0, 1, 1]
    with pytest.raises(StoreError, match="other settings"):
        run(new, 5, **options)


def killed(count, action):
    """Whether `action` got as far as `count` changes to the disk, after which it is killed."""
    if (pid := os.fork()) == 0:
        left = iter(range(count))

        def hook(event, arguments):
            if event in ("os.rename", "os.remove", "shutil.copyfile") and next(left, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(hook)
        try:
            action()
            os._exit(0)
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return bool(code)


forks = pytest.mark.skipif(sys.platform != "linux", reason="forks a process that holds BLAS")


@forks
@pytest.mark.parametrize("count", [1, 2])
def test_a_kill_in_a_rewind_or_a_branch_loses_nothing(tmp_path, count):
    store, new = tmp_path / "a", tmp_path / "b"
    whole = run(store, 2).compute()
    assert killed(count, lambda: xda.branch(store, new))
    assert not new.exists()
    assert killed(count, lambda: xda.rewind(store, 1))
    assert xda.branch(store, new).compute()["cycles"].sizes["time"] == (2 if count < 2 else 1)
    assert_identical(run(store, 2).compute(), whole)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


@forks
def test_a_store_of_format_1_is_branched_and_migrated_through_kills(tmp_path):
    store = tmp_path / "old"
    shutil.unpack_archive(FIXTURES / "run-format-1.zip", store)
    before = xda.open_run(store).compute()
    with pytest.raises(StoreError, match="no checkpoint"):
        xda.rewind(store, before["cycles"].time[1])
    xda.branch(store, tmp_path / "new")
    with dask.config.set(scheduler="sync"):
        for count in itertools.count():
            assert killed(count, lambda: fixture_run(store, 4))
            if run_status(store).cycles == 4:
                break
            assert_identical(xda.open_run(store).compute(), before)
        assert count > 2
        assert_same_run(fixture_run(store, 4), fixture_run(tmp_path / "new", 4))
    assert json.loads((store / "zarr.json").read_text())["attributes"]["xda_format_version"] == 2
    assert_same_run(xda.rewind(store, before["cycles"].time[2]), before)


def test_a_copy_made_of_hard_links_and_its_original_go_their_own_ways(tmp_path):
    run(tmp_path / "a", 2, obs=OBS)
    shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=os.link)
    first = run(tmp_path / "a", 3, obs=OBS).compute()
    xda.rewind(tmp_path / "b", 1)
    run(tmp_path / "b", 3, obs=OBS.assign(value=OBS.value + (OBS.time > 1)))
    assert_identical(xda.open_run(tmp_path / "a").compute(), first)
    with RunStore.open(tmp_path / "b", run_status(tmp_path / "b").settings):
        assert not run_status(tmp_path / "a").running


@pytest.mark.parametrize(
    ("array", "damage"),
    [
        ("posterior/u", os.remove),
        ("prior/u", lambda path: os.truncate(path, 9)),
        ("observations/quantity", lambda path: os.truncate(path, 9)),
        ("checkpoint-*2-*/*/u", os.remove),
    ],
)
def test_damage_is_reported(tmp_path, array, damage):
    run(tmp_path / "a", 2, method=None)
    damage(next(tmp_path.glob(f"a/{array}/c.*")))
    for use in (lambda s: run(s, method=None), lambda s: xda.branch(s, tmp_path / "b")):
        with pytest.raises(StoreError, match="damaged"):
            use(tmp_path / "a")
    if array.startswith("checkpoint"):
        xda.rewind(tmp_path / "a", 1)
        assert_same_run(run(tmp_path / "a", 2, method=None), run(None, 2, method=None))


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_a_group_that_xarray_adds_stays_and_harms_nothing(tmp_path):
    run(tmp_path, 1)
    stale = {path: path.read_bytes() for path in tmp_path.glob("[op]*/**/zarr.json")}
    before = run(tmp_path, 2).compute()
    for path, content in stale.items():  # as a kill leaves them
        path.write_bytes(content)
    scores = xr.Dataset({"rmse": ("k", [1.0, 2.0])})
    scores.to_zarr(tmp_path, group="scores", mode="a")
    assert_identical(xda.open_run(tmp_path).compute(), before)
    xr.DataTree.from_dict({"more": scores}).to_zarr(tmp_path, mode="a")  # and the root's attributes
    assert_identical(xda.open_run(tmp_path).compute(), before)
    assert_same_run(run(tmp_path, 3), run(None, 3))
    xda.rewind(tmp_path, 2)
    assert_identical(xr.open_zarr(tmp_path, group="scores").compute(), scores)


SCRIPT = 'echo "$3" >>"$4"; test ! -e "$5$3" && cp "$1" "$2"\n'


def read(path):
    return ring().isel(member=0).copy(data={"u": np.fromfile(path)})


def external(store, cycles, **options):
    """In the current folder, which has model.sh, namelist, data/ and extra. It notes its starts."""

    def write(state, path):
        path.write_bytes(state.u.values.tobytes())

    here = Path.cwd()
    command = ["sh", "model.sh", "{input}", "{output}", "{member}", here / "starts", here / "fail"]
    model = xda.ExternalModel(
        command, "in.bin", "out.bin", read=read, write=write, check_advance=False, concurrency=1,
        templates={"nml": "namelist"}, links=["data"], environment={"A": str(here / "extra")},
        **options,
    )  # fmt: skip
    return run(store, cycles, initial=ring(members=2), model=model, obs=observed(), method=None)


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    (tmp_path / "old/data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "old")
    for name in ("model.sh", "namelist", "data/forcing", "extra"):
        Path(name).write_text(SCRIPT if name == "model.sh" else "1")
    return tmp_path


def starts_of_member_0(store, cycles, **options):
    """In a call in which member 1 fails."""
    Path("fail1").touch()
    Path("starts").write_text("")
    with pytest.raises(xda.XdaError, match="Member 1 failed"):
        external(store, cycles, **options)
    Path("fail1").unlink()
    return Path("starts").read_text().split().count("0")


def test_a_finished_member_runs_again_if_anything_that_it_read_has_changed(experiment):
    assert [starts_of_member_0("run", 1) for _ in range(2)] == [1, 0]
    for name in ("model.sh", "namelist", "data/forcing", "data/new", "extra"):
        with open(name, "a") as file:
            file.write("\n")
        assert starts_of_member_0("run", 1) == 1, name


@pytest.mark.parametrize("run", [{}, {"location": "/old/run", "directory": "/old"}])
def test_only_a_path_that_has_moved_with_the_store_is_the_same(run):
    root = Path("/new/place/run")
    assert is_moved("--grid=/old/data/a.nc", "--grid=/new/place/data/a.nc", run, root)
    assert not is_moved("/old/data/a.nc", "/new/place/data/b.nc", run, root)
    assert not is_moved("/old/v1/a.nc", "/new/place/v2/a.nc", run, root)
    assert not is_moved("/new/place/v1/a.nc", "/new/place/a.nc", run, root)


def test_a_restart_that_is_cut_or_lost_is_damage(experiment):
    restart = external("run", 2)["ensemble"].source_file.values[1]
    for damage in (lambda: os.truncate(restart, 8), lambda: os.remove(restart)):
        damage()
        with pytest.raises(StoreError, match=r"damaged: the restart .* back a cycle"):
            external("run", 3)
    assert xda.rewind("run", 1)["cycles"].sizes["time"] == 1


def test_migration_takes_in_the_restarts_that_format_1_left_in_scratch(experiment, monkeypatch):
    with monkeypatch.context() as format_1:
        format_1.setattr(RunStore, "_in_scratch", lambda *_: [])
        external("run", 1, scratch="scratch")
    shutil.copytree("run", "stranded")
    next(Path("run").glob("checkpoint-*/commit.json")).unlink()
    external("stranded", 2, scratch="scratch")
    expected = external("run", 2, scratch="scratch").compute()
    shutil.rmtree("scratch")
    for back in (lambda: xda.rewind("stranded", 1), lambda: xda.branch("stranded", "b", 1)):
        with pytest.raises(StoreError, match="gone from its scratch folder"):
            back()
    assert run_status("stranded").cycles == 2
    xda.rewind("run", 1)
    assert_same_run(external("run", 2), expected)


def test_an_external_run_is_moved_copied_and_branched(experiment):
    scratch = "scratch"
    external("run", 2, scratch=scratch)
    starts_of_member_0("run", 3, scratch=scratch)
    os.chdir((experiment / "old").rename(experiment / "new"))
    assert starts_of_member_0("run", 3, scratch=scratch) == 0
    shutil.copytree("run", "copy", symlinks=True)
    xda.branch("run", "branch", at=1)
    expected = external("copy", 3, scratch=scratch).compute()
    xda.rewind("run", 1)
    assert_same_run(external("run", 3), expected)
    assert len(list(Path("run/files/work").iterdir())) == 2
    clear("run")
    assert_same_run(external("branch", 3, scratch=scratch), expected)
