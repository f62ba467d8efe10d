"""The run store, given records directly."""

import json
import os
import shutil
from dataclasses import replace

import cftime
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from xarray.testing import assert_equal, assert_identical

import xda
from tests.builders import no_computing, ring, single
from xda.errors import SettingsError, StoreError
from xda.grid.gather import only_reads, read_again
from xda.io.ensembles.origin import places_of
from xda.io.store import RunStore, run_status
from xda.io.store.memory import MemoryStore
from xda.io.store.record import Record, Series
from xda.obs.table import Table


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a {run} $(x) [1].zarr"


def record(time, state=None, obs=None, groups=("posterior",), **carried):
    state = ring() if state is None else state
    table = Table.of(single("u", [1.0, 2.0], x=0)) if obs is None else obs
    table = table if isinstance(table, Table) else Table.of(table)
    template = ring(state.sizes["x"]).drop_attrs()
    series = {name: Series(template, {"u": state.u.data}) for name in groups}
    series["cycles"] = Series(xr.Dataset({"used": 0}), {"used": len(table)})
    results = {"prior_mean": table["value"] * 2}
    return Record(time, series, table, results, {"ensemble": state, **carried}, {})


def committed(path, *records):
    for each in records:
        with RunStore.open(path, {}) as store:
            store.commit(each)
    return xda.open_run(path)


def assert_as_in_memory(path, *records):
    memory = MemoryStore({"settings": "{}"})
    for each in records:
        memory.commit(each)
    run = committed(path, *records)
    assert_identical(run.compute(), memory.tree().compute())
    for node in memory.tree().subtree:
        for name, variable in node.variables.items():
            assert run[node.path].variables[name].dtype == variable.dtype
    return run


@pytest.mark.parametrize(
    "times",
    [
        [1, 2**60 + 1],
        [0.1, 0.1 + 0.2],
        [1, 2.5],
        np.array(["1500-01-01", "2020-01-01T00:00:00.000001"], "M8[us]"),
        np.array(["2020-01-01", "2020-01-01T00:00:00.000000001"], "M8[ns]"),
        [cftime.Datetime360Day(1, 2, 30), cftime.Datetime360Day(9000, 2, 30, 1, 2, 3, 999999)],
        [cftime.DatetimeGregorian(1000, 1, 1), cftime.DatetimeGregorian(2000, 1, 1)],
    ],
)
def test_times_come_back_exactly(path, times):
    assert_as_in_memory(path, *map(record, times))
    assert run_status(path).times == list(times)


def awkward_state():
    state = ring().assign_coords(member=list("abcdéf"), day=cftime.DatetimeNoLeap(3, 1, 1), crs=0)
    state.u.attrs = {
        "float32": np.float32(0.1), "array": np.arange(4, dtype="i2").reshape(2, 2), "nan": np.nan,
        "bytes": b"\xff\0", "list": ["numpy", 1], "tuple": (1, 2), "flag": np.True_, "none": None,
        "_FillValue": np.float64(-1), "date": np.datetime64("2020-01-01"),
    }  # fmt: skip
    state.u.encoding = {"grid_mapping": "crs", "dtype": np.dtype("f4"), "chunksizes": (1, 2)}
    state.attrs, state.encoding = {"title": "ü"}, {"unlimited_dims": {"x"}}
    return state.assign(
        turned=(("x", "member"), state.u.values.T.astype("f4")),
        special=("four", [np.nan, -0.0, np.inf, 5e-324]),
        count=("four", np.array([0, 1, 2, 2**64 - 1], "u8")),
        wet=("four", [True, False, True, True]),
        raw=("four", np.array([b"a", b"\xff", b"", b"abc"])),
        names=("four", np.array(["a", "", "ß", "long"], object)),
        dates=("four", np.array(["2020-01-01", "NaT", "1970-01-01", "1900-01-01"], "M8[s]")),
        age=np.timedelta64(5, "ms"),
        title="text",
        wave=("four", np.arange(4) * 1j),
        nothing=("empty", np.zeros(0)),
    )


@pytest.mark.parametrize("chunks", [None, {"x": (2, 7, 3), "member": (1, 5), "four": 3}])
def test_a_checkpoint_comes_back_as_it_was(path, chunks):
    state = awkward_state().chunk(chunks) if chunks else awkward_state()
    with RunStore.open(path, {}) as store:
        store.commit(record(1, state))
        back = store.checkpoint()["ensemble"]
    assert_identical(back, state)
    assert back.encoding == state.encoding
    for name, old in state.variables.items():
        new = back.variables[name]
        assert (new.dtype, new.encoding) == (old.dtype, old.encoding), name
        assert new.chunks == old.chunks or not old.size
        assert repr(new.attrs) == repr(old.attrs)
        assert old.dtype.kind == "O" or new.values.tobytes() == old.values.tobytes()
    if chunks:
        assert only_reads(back.u.data)
        assert read_again(back.u.data).name != back.u.data.name
        assert len(back.u.data.dask) == back.u.data.npartitions


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_reads_the_groups(path, consolidated):
    obs = single("u", [1.0, 2.0], x=0, time=np.array(["2020-01-01", "NaT"], "M8[ns]"))
    days = [cftime.DatetimeNoLeap(2000, 1, day) for day in (1, 2)]
    run = committed(path, *(record(day, awkward_state().chunk(x=5), obs) for day in days))
    (path / "files/logs").mkdir()
    (path / "files/logs/0.log").write_text("finished")
    for group in ("posterior", "observations", "cycles"):
        plain = xr.open_zarr(path, group=group, consolidated=consolidated)
        assert_equal(plain, run[group].to_dataset())
    tree = xr.open_datatree(path, engine="zarr")
    assert (tree.xda_format_version, tree.xda_version) == (2, xda.__version__)
    ensemble = tree[f"{tree.checkpoint}/ensemble"]
    assert ensemble.u.grid_mapping == "crs"
    for name in ("u", "count", "wet", "names", "dates", "age", "title", "wave", "day"):
        assert_array_equal(ensemble[name], run["ensemble"][name])


def test_plain_xarray_opens_times_that_it_cannot_decode(path):
    day = cftime.DatetimeNoLeap(2000, 1, 1)
    state = ring().assign(age=("x", np.arange(12.0), {"units": "months since 2000-01-01"}))
    run = committed(path, record(1, state, single("u", x=0, sent=[day])), record(2, state))
    assert run["observations"].sent.values.tolist() == [day, None, None]
    plain = xr.open_datatree(path, engine="zarr").load()
    assert plain["observations"].sent.time_units.startswith("microseconds since")
    assert plain[plain.checkpoint]["ensemble"].age.time_units == run["ensemble"].age.units


def test_groups_come_late_or_skip_cycles_and_carried_shapes_change(path):
    groups = [("posterior",), ("posterior", "late/r"), ("posterior",), ("posterior", "late/r")]
    assert_as_in_memory(
        path,
        *(
            record(i, ring(seed=i), groups=names, lagged=ring(members=i + 1))
            for i, names in enumerate(groups)
        ),
    )
    assert len(list(path.glob("checkpoint-*"))) == 2


def test_observations_of_every_kind_and_windows_with_none(path):
    size = 9000  # several chunks
    table = Table.of(
        single(
            "u",
            np.arange(size, dtype=float),
            x=0,
            time=np.array([cftime.DatetimeNoLeap(2000, 1, 1 + i % 28) for i in range(size)]),
            station=np.array([f"bouée {i}" for i in range(size)], object),
            kernel=(("obs", "level"), np.arange(size * 3.0).reshape(size, 3)),
        ).assign_coords(level=[10, 20, 30], mission="A")
    )
    windows = [slice(0, 0), slice(0, 5), slice(5, 5), slice(5, 8990), slice(8990, size)]
    run = assert_as_in_memory(path, *(record(i, obs=table.take(w)) for i, w in enumerate(windows)))
    some = run["observations"].to_dataset().isel(obs=slice(None, 10, -1000))
    assert_array_equal(some.kernel, table["kernel"][:10:-1000])


def test_later_observations_bring_longer_text_wider_types_and_other_columns(path):
    first = single("u", [1.0], x=0, station="a", depth=5.0, flag=np.int8(1))
    second = single("longer", [2.0], x=0.5, station="a long name", serial=7, note="new", flag=300)
    obs = committed(path, record(1, obs=first), record(2, obs=second))["observations"]
    expected = {
        "station": ["a", "a long name"], "quantity": ["u", "longer"], "x": [0, 0.5],
        "depth": [5, np.nan], "serial": [np.nan, 7], "note": ["", "new"], "flag": [1, 300],
    }  # fmt: skip
    plain = xr.open_zarr(path, group="observations")
    for name, values in expected.items():
        assert_array_equal(obs[name], values)
        assert_array_equal(plain[name].values.tolist(), values)


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        (np.datetime64("2000-01-01"), "held float64"),
        (np.array([{}]), "all text"),
        ((("obs", "k"), [[1]]), "dimensions"),
    ],
)
def test_a_column_that_does_not_fit_is_refused_and_nothing_changes(path, column, reason):
    before = committed(path, record(1, obs=single("u", x=0, extra=1.5))).compute()
    with pytest.raises(StoreError, match=f"'extra'.*{reason}"):
        committed(path, record(2, obs=single("u", x=0.5, extra=column)))
    assert_identical(xda.open_run(path).compute(), before)
    assert len(list(path.glob("checkpoint-*"))) == 1


def test_chunks_of_3_written_to_chunks_of_5_lose_nothing(path):
    states = [ring(31, seed=i).chunk(x=size) for i, size in enumerate([5, 3, (1, 29, 1), 31])]
    assert_as_in_memory(path, *(record(i, state) for i, state in enumerate(states)))
    assert zarr.open_array(path / "posterior/u").chunks == (1, 6, 5)


def test_a_commit_computes_each_block_once_and_survives_running_twice(path):
    calls = []

    def analysis(block):
        calls.append(block.shape)
        return block + 1

    def twice(graph, keys, **options):
        dask.get(graph, keys)
        return dask.get(graph, keys)

    values = ring().u.chunk(x=4).data.map_blocks(analysis, meta=np.empty((0, 0)))
    lazy = replace(record(1, ring().copy(data={"u": values})), results={"r": values[0, :2]})
    committed(path, lazy)
    assert len(calls) == 3
    with dask.config.set(scheduler=twice):
        run = committed(path, replace(lazy, time=2))
    assert_array_equal(run["posterior"].u, [ring().u + 1] * 2)
    assert run["observations"].sizes["obs"] == 4


def test_a_failed_computation_leaves_the_cycle_before(path):
    before = committed(path, record(1, ring().chunk(x=4))).compute()
    broken = da.ones((6, 12), chunks=4).map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(ZeroDivisionError):
        committed(path, record(2, ring().copy(data={"u": broken})))
    assert_identical(xda.open_run(path).compute(), before)


@pytest.mark.parametrize("state", [ring(), ring().chunk(x=5)])
def test_a_replaced_ensemble_raises_and_the_rest_stays_valid(path, state):
    committed(path, record(1, state))
    with no_computing():
        stale = xda.open_run(path)
    committed(path, record(2, state + 1), record(3, state))
    with pytest.raises(StoreError, match="open the run again"):
        stale["ensemble"].u.load()
    assert_array_equal(stale["posterior"].u, [state.u])


def test_source_files_inside_the_store_move_with_it(path, tmp_path):
    files = [str(path / "files/work/0.nc")] * 5 + [str(tmp_path / "outside.nc")]
    committed(path, record(1, ring().assign_coords(source_file=("member", files))))
    moved = shutil.move(path, tmp_path / "a much longer name than it had before.zarr")
    found = xda.open_run(moved)["ensemble"].source_file.values.tolist()
    assert found == [str(moved / "files/work/0.nc")] * 5 + files[-1:]


def test_a_stored_ensemble_still_knows_its_places_in_files(path, tmp_path):
    ring().to_netcdf(tmp_path / "all.nc")
    state = xda.open_ensemble(tmp_path / "all.nc").isel(member=slice(None, None, -1))
    stored = committed(path, record(1, state))["ensemble"].to_dataset()
    assert places_of(stored) == places_of(state)
    assert [place.index for place in places_of(stored)] == [5, 4, 3, 2, 1, 0]


def test_paths_that_hold_something_else_are_refused_untouched(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder/files").mkdir(parents=True)
    (tmp_path / "folder/files/thesis").write_text("mine")
    zarr.create_group(tmp_path / "zarr")
    before = sorted(tmp_path.rglob("*"))
    for name in ("file", "folder", "zarr"):
        for use in (lambda p: committed(p, record(1)), xda.open_run, run_status):
            with pytest.raises(StoreError, match="something other than a run"):
                use(tmp_path / name)
    with pytest.raises(StoreError, match="does not exist"):
        xda.open_run(tmp_path / "absent")
    with pytest.raises(SettingsError, match="path on a file system"):
        xda.open_run(3)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_newer_format_and_a_short_chunk_are_refused(path):
    run = committed(path, record(1))
    os.truncate(path / "posterior/u/c.0.0.0", 8)
    with pytest.raises(StoreError, match="damaged"):
        run["posterior"].load()
    document = json.loads((path / "zarr.json").read_text())
    document["attributes"]["xda_format_version"] = 3
    (path / "zarr.json").write_text(json.dumps(document))
    for use in (lambda p: committed(p, record(2)), xda.open_run):
        with pytest.raises(StoreError, match=r"format version 3.*Upgrade"):
            use(path)


def test_status_follows_the_driver(path):
    with RunStore.open(path, {"a": 1}) as store:
        assert (run_status(path).running, run_status(path).cycles) == (True, 0)
        assert not xda.open_run(path).children
        store.commit(record(0.5))
    status = run_status(path)
    assert (status.running, status.times, status.settings) == (False, [0.5], {"a": 1})
