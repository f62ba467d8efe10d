"""Resuming and extending a stored run."""

import gc
import shutil
from contextlib import nullcontext
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.testing import assert_identical

import xda
from tests.builders import letkf, ring, single
from tests.cycling import released_runs
from xda.cycling.resume import summarise
from xda.errors import StoreError
from xda.io.store.arrays import StoredArray
from xda.models.workspace import Workspace

FIXTURES = Path(__file__).parents[1] / "fixtures"


def shift(state, start, end):
    return 1.1 * state.roll(x=1)


def observed(count=60):
    number = np.arange(count)
    return single("u", np.sin(number), x=number * 5 % 12, time=1 + number + number // 3)


def run(store, cycles=4, **changes):
    arguments = {
        "initial": ring(),
        "model": xda.FunctionModel(shift),
        "obs": observed(),
        "method": letkf(4, inflation=xda.RTPS(0.5)),
        "times": np.arange(cycles + 1),
    }
    return xda.cycle(**arguments | changes, store=store)


@pytest.mark.parametrize("initial", [ring(), ring().chunk(x=(2, 7, 3))])
def test_an_extended_run_equals_one_long_run_and_one_in_memory(tmp_path, initial):
    options = {"initial": initial, "ensembles": True}
    expected = run(None, 5, **options).compute()
    run(tmp_path / "run", 2, obs=observed(2), **options)
    extended = run(tmp_path / "run", 5, **options)
    assert extended["ensemble"].u.chunks == initial.u.chunks
    assert_identical(extended.compute(), expected)
    assert_identical(run(tmp_path / "long", 5, **options).compute(), expected)
    assert_identical(run(tmp_path / "run", 3, **options).compute(), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": letkf(4, inflation=xda.RTPS(0.6))}, r"method.inflation.*alpha was 0.5 .* 0.6"),
        ({"ensembles": True}, "ensembles was false and is now true"),
        ({"model": xda.FunctionModel(lambda *a: a[0])}, 'model.function was "shift"'),
        ({"times": [0, 1, 2.5, 3]}, "must begin with those"),
        ({"times": [-1, 1, 2, 3]}, "must begin with those"),
        ({"times": np.arange(4).astype("M8[D]"), "obs": observed(0)}, "must begin with those"),
        ({"initial": -ring()}, "another initial state"),
        ({"initial": ring().roll(member=1)}, "another initial state"),
        ({"obs": observed().isel(obs=[0, 1, 1, 2])}, r"came late; .* row 2.*rewind.store, to=1\)"),
        ({"obs": observed().assign(error=observed().error * 2)}, "differ in 'error'"),
        ({"obs": observed().assign(status=("obs", np.ones(60, int)))}, "differ in 'status'"),
        ({"times": [1.5, 2, 3]}, "must begin with those"),
        ({"times": [2, 3], "initial": -ring()}, "another initial state"),
        ({"obs": observed().assign_coords(x=observed().x + 1)}, "differ in 'x'"),
        ({"obs": observed().assign_coords(time=observed().time - 0.5)}, "differ in 'time'"),
        ({"obs": observed().assign_coords(depth=5.0)}, "differ in 'depth'"),
    ],
)
def test_another_call_is_refused_and_the_store_stays_readable(tmp_path, changes, message):
    before = run(tmp_path, 2).compute()
    with pytest.raises(StoreError, match=message):
        run(tmp_path, 3, **changes)
    assert_identical(xda.open_run(tmp_path).compute(), before)


def test_an_extension_may_bring_further_columns(tmp_path):
    run(tmp_path, 2)
    richer = observed().assign_coords(serial=("obs", np.arange(60)))
    run(tmp_path, 3, obs=richer)
    serial = run(tmp_path, 5, obs=richer)["observations"].serial
    assert_allclose(serial, [np.nan, np.nan, 2, 3])


def test_the_initial_digest_sees_one_bit_and_ignores_chunks():
    state = ring().assign(scalar=2.0)
    nudged = state.copy(deep=True)
    nudged.u[3, 4] = np.nextafter(state.u[3, 4], 9)
    states = state, state.chunk(x=5, member=4), nudged
    whole, lazy, other = (summarise({"": each})[1] for each in states)
    assert whole == lazy != other


class Interrupted:
    """Leaves a finished forecast in cycle `at` and then fails. Notes whether one was there."""

    def __init__(self, at, scratch):
        self.at, self.scratch, self.found = at, scratch, None

    def forecast(self, state, start, end):
        if start + 1 < self.at:
            return state
        done = Workspace.current().folder(self.scratch) / "done"
        self.found = done.exists()
        done.touch()
        raise KeyboardInterrupt


@pytest.mark.parametrize("scratch", [False, True])
@pytest.mark.parametrize(
    ("at", "changes"),
    [
        (1, {}),
        (1, {"method": letkf(3)}),
        (1, {"initial": ring() * (1 + 1e-15)}),
        (2, {}),
        (2, {"times": [0, 1, 2.5]}),
    ],
)
def test_only_the_same_call_finds_uncommitted_forecasts(tmp_path, at, changes, scratch):
    model = Interrupted(at, tmp_path / "scratch" if scratch else None)
    for given, found in (({}, False), (changes, not changes), (changes, True)):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "run", model=model, **given)
        assert model.found == found


def test_fifty_cycles_stay_flat(tmp_path):
    tasks, alive, files, current = [], [], [], []

    def counting(graph, keys, **options):
        current.append(len(dict(graph.__dask_graph__())))
        return dask.get(graph, keys)

    def progress(done, total):
        tasks.append(tuple(current))
        current.clear()
        if done in (5, 50):
            gc.collect()
            alive.append(sum(type(each) in (xr.Variable, da.Array) for each in gc.get_objects()))
            files.append(len(list(tmp_path.glob("checkpoint-*/**/c.*"))))

    obs = single("u", 1.0, x=0, time=np.arange(1, 51))
    model = xda.FunctionModel(lambda state, start, end: state)
    with dask.config.set(scheduler=counting):
        result = run(tmp_path, 50, initial=ring().chunk(), model=model, obs=obs, progress=progress)
    assert len(set(tasks[3:])) == 1
    assert alive[1] <= alive[0]
    assert files[1] == files[0] > 0
    unreached = result["posterior"].u.sel(statistic="spread", x=6)
    assert_allclose(unreached, float(ring().u.sel(x=6).std(ddof=1)))


@pytest.mark.end_to_end
def test_a_cluster_writes_the_fields_itself(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    initial = ring().chunk(x=5)
    expected = run(None, 2, initial=initial).compute()
    written = []
    write = StoredArray.write

    def noting(array, corner, values, durable):  # in this process only
        written.extend([array.folder.name] * values.size)
        write(array, corner, values, durable)

    monkeypatch.setattr(StoredArray, "write", noting)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(host="127.0.0.1", **options):
        assert_identical(run(tmp_path, 2, initial=initial).compute(), expected)
    assert "time" in written
    assert "u" not in written


def fixture_run(store, cycles):
    """The call that made run-format-1.zip and -2.zip, with 3 cycles. None may change."""
    days = xr.date_range("2000-02-27", periods=6, calendar="noleap", use_cftime=True).values
    x = xr.Variable("x", np.arange(12.0), {"modulo": 12})
    values = np.sin(np.arange(48.0) ** 2).reshape(4, 12)
    initial = xr.Dataset({"u": (("member", "x"), values, {"units": "m s-1"})}, {"x": x})
    obs = xda.observations(
        quantity="u", value=[0.5, -1, 2, 0], error=0.5, x=[0.0, 4, 7, 9], time=days[[1, 1, 3, 5]],
        station=["a", "bouée", "c", "d"],
    )  # fmt: skip
    method = xda.LETKF(localization=xda.GaspariCohn(4), inflation=xda.RTPS(0.5))
    return xda.cycle(
        initial.chunk(x=(5, 3, 4)), xda.FunctionModel(shift), obs, method,
        times=days[: cycles + 1], store=store, ensembles=True,
    )  # fmt: skip


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_each_format_opens_and_resumes(tmp_path, version):
    shutil.unpack_archive(FIXTURES / f"run-format-{version}.zip", tmp_path)
    kept = xda.open_run(tmp_path).compute()
    assert len(kept.children) == 7
    assert kept["observations"].station.values.tolist() == ["a", "bouée", "c"]
    for old, cycles in ((kept, 3), (fixture_run(tmp_path, 5), 5)):
        new = fixture_run(None, cycles)
        for group in kept.children:
            names = list(kept[group].data_vars)
            xr.testing.assert_allclose(
                old[group].to_dataset()[names], new[group].to_dataset()[names]
            )


def test_a_coupled_store_of_format_1_resumes(tmp_path):
    shutil.unpack_archive(FIXTURES / "runs-format-1.zip", tmp_path)
    resumed, fresh = (
        released_runs.coupled(tmp_path / "coupled.zarr", 3),
        released_runs.coupled(None, 3),
    )
    assert set(resumed.groups) == set(fresh.groups)
    for group in fresh.groups:
        xr.testing.assert_allclose(resumed[group].to_dataset(), fresh[group].to_dataset())


@pytest.mark.parametrize("name", released_runs.METHODS)
def test_a_released_run_goes_on_though_its_method_has_been_corrected(name, tmp_path):
    shutil.unpack_archive(FIXTURES / "runs-format-1.zip", tmp_path)
    store = tmp_path / f"{name}.zarr"
    before = xda.open_run(store)["posterior"].u.values
    with pytest.warns(xda.XdaWarning, match="earlier") if name == "fitted" else nullcontext():
        after = released_runs.by_method(name, store, 3)["posterior"].u.values
    np.testing.assert_array_equal(after[:2], before)
    assert np.isfinite(after[2, 0]).all()


def test_a_store_resumes_whose_lorenz96_state_cannot_be_made_again(tmp_path):
    shutil.unpack_archive(FIXTURES / "runs-format-1.zip", tmp_path)
    checkpoint = xda.open_run(tmp_path / "lorenz96.zarr")["ensemble"].to_dataset().compute()
    with pytest.warns(xda.XdaWarning, match="goes on from its checkpoint"):
        run = released_runs.lorenz96(tmp_path / "lorenz96.zarr", 3)
    expected = xda.Lorenz96().forecast(checkpoint, 0.1, 0.15).u.mean("member")
    np.testing.assert_allclose(run["prior"].u.sel(statistic="mean")[-1], expected)

    released_runs.lorenz96(tmp_path / "new.zarr", 1)
    with pytest.raises(xda.XdaError, match="another initial state"):
        released_runs.lorenz96(tmp_path / "new.zarr", 2, seed=1)
