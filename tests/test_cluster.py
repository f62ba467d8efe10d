"""xda on dask.distributed, with real worker processes on loopback."""

import multiprocessing.forkserver
import os
import signal
import socket
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from tests import builders
from tests.models.external.test_process import survivors
from tests.models.programs import TOY, calls, restarts, toy
from tests.waiting import PATIENCE, wait_for
from xda.cli.cluster import following
from xda.cli.commands.analyze import run_analysis
from xda.cli.commands.run import run_cycles
from xda.errors import ClusterError, FileError, SettingsError, warn
from xda.io.store.arrays import StoredArray
from xda.io.store.values import Kind
from xda.io.writing import write_datasets

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.end_to_end,
    pytest.mark.skipif(sys.platform != "linux", reason="processes are watched in /proc"),
]

ANALYSIS = """
ensemble = { paths = "m*.nc", chunks = { lon = 6 } }
observations = { paths = "obs.nc" }
method = { name = "LETKF", localization = { name = "GaspariCohn", cutoff = "4000 km" } }
output = { analysis = "out/analysis.nc", restarts = "out/restarts" }
[cluster]
"""
RUN = """
ensemble = { paths = "m*.nc", chunks = { lon = 6 } }
observations = { paths = "obs.nc" }
model = { name = "FunctionModel", function = "mine.py:forecast" }
run = { store = "run.zarr", start = 0, step = 1, cycles = 2 }
[cluster]
"""
MODEL = """
import beside_mine

def step(block):
    return block + beside_mine.increment()

def forecast(state, start, end):
    return state.copy(data={"sst": state.sst.data.map_blocks(step)})
"""


@pytest.fixture(scope="module")
def cluster():
    # Libraries are imported once, not again by the successor of every killed worker.
    libraries = ["distributed", "netCDF4", "zarr", "xda.cycling.loop", __name__]
    multiprocessing.set_forkserver_preload(libraries)
    multiprocessing.forkserver.ensure_running()
    leases = {"lease-timeout": f"{PATIENCE}s", "lease-validation-interval": "200ms"}
    with (
        dask.config.set({f"distributed.scheduler.locks.{k}": v for k, v in leases.items()}),
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "allowed_failures": 10},
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=PATIENCE)
        yield client


def locally():
    return dask.config.set(scheduler="threads")


def members(folder, count=4, **grid):
    whole = builders.ensemble(members=count, **grid)
    for member in range(count):
        whole.isel(member=member).to_netcdf(folder / f"m{member}.nc", encoding={"sst": {"zlib": 1}})
    return xda.open_ensemble(folder / "m*.nc", chunks={"lon": 6})


def timed():
    return builders.scattered(time=np.arange(30) % 2 + 1)


def configured(folder, text):
    timed().to_netcdf(folder / "obs.nc")
    (folder / "config.toml").write_text(text)
    return folder / "config.toml"


def assert_same_run(run, expected):
    assert set(run.children) == set(expected.children)
    for name in run.children:
        ours, theirs = (
            tree[name].to_dataset().drop_vars("source_file", errors="ignore").compute()
            for tree in (run, expected)
        )
        xr.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)


def age_lease(name, dask_scheduler):
    """Let a dying worker's lock lapse at once. With short leases, so would a slow worker's."""
    leases = dask_scheduler.extensions["semaphores"].leases[name]
    leases.update(dict.fromkeys(leases, 0.0))


def die_in(owner, name, once):
    """On a worker: the first call of a method on any worker does half its job and is killed."""
    import importlib

    module, _, kind = owner.rpartition(".")
    owner = getattr(importlib.import_module(module), kind)
    method = getattr(owner, name)

    def dying(self, *arguments):
        try:
            once.touch(exist_ok=False)
        except FileExistsError:
            setattr(owner, name, method)
            return method(self, *arguments)
        if name == "_write_numbers":
            arguments[0].write_bytes(b"torn")
        else:
            self.file_lock.__enter__()
            os.truncate(self.path, self.path.stat().st_size // 2)
            distributed.get_client().run_on_scheduler(age_lease, self.file_lock.lock.name)
        os.kill(os.getpid(), signal.SIGKILL)

    setattr(owner, name, dying)


def test_xda_analyze_equals_the_local_one_though_a_worker_dies_in_a_file(cluster, tmp_path):
    prior = members(tmp_path)
    expected = xda.analyze(prior.compute(), timed(), builders.letkf()).posterior.sst.values
    config = configured(
        tmp_path, f'{ANALYSIS}timeout = {PATIENCE}\nscheduler = "{cluster.scheduler_address}"'
    )
    with distributed.Client(cluster, set_as_default=False) as client:
        client.run(die_in, "xda.io.writing._NetcdfTarget", "__setitem__", tmp_path / "died")
    run_analysis(config)
    assert (tmp_path / "died").exists()
    for written in ("out/analysis.nc", "out/restarts/m*.nc"):
        np.testing.assert_allclose(xda.open_ensemble(tmp_path / written).sst, expected, atol=1e-12)
    assert not list((tmp_path / "out").rglob(".*"))


@pytest.mark.parametrize(
    "method",
    [
        builders.letkf(inflation=xda.RTPS(0.5)),
        xda.EnKF(localization=xda.GaspariCohn("4000 km"), inflation=xda.RTPP(0.5), seed=1),
    ],
    ids=["LETKF", "EnKF"],
)
def test_an_analysis_to_zarr_equals_the_local_one(client, tmp_path, method):
    prior = members(tmp_path)
    expected = xda.analyze(prior.compute(), timed(), method)
    analysis = xda.analyze(prior, timed(), method)
    (table,) = write_datasets([(analysis.posterior, tmp_path / "a.zarr")], [analysis.observations])
    written = xda.open_ensemble(tmp_path / "a.zarr")
    np.testing.assert_allclose(written.sst, expected.posterior.sst, atol=1e-12)
    xr.testing.assert_allclose(table, expected.observations)


def test_a_stored_smoother_equals_the_local_one_though_a_worker_dies_in_a_commit(client, tmp_path):
    prior, method = members(tmp_path), xda.Smoother(builders.letkf())
    model = xda.FunctionModel(lambda state, start, end: 0.9 * state + 1)
    expected = xda.cycle(prior.compute(), model, timed(), method, times=range(3))
    client.run(die_in, "xda.io.store.arrays.StoredArray", "_write_numbers", tmp_path / "died")
    run = xda.cycle(prior, model, timed(), method, times=range(3), store=tmp_path / "run.zarr")
    assert (tmp_path / "died").exists()
    assert_same_run(run, expected)


def test_an_external_run_equals_the_local_one_though_a_worker_dies_in_a_forecast(client, tmp_path):
    import psutil

    prior, model = restarts(tmp_path), toy(tmp_path, ["ok", "hang", "ok"], timeout=PATIENCE)
    obs = builders.single("u", x=1.5, time=[1, 2])

    def run(store):
        return xda.cycle(prior, model, obs, xda.ETKF(), times=range(3), store=tmp_path / store)

    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, "cluster.zarr")
        wait_for(lambda: calls(tmp_path, "daemon") or running.done())
        (pid,) = (pid for _, pid, where in calls(tmp_path, "start") if "member-001" in where.parts)
        worker = psutil.Process(pid).parent().parent()
        assert worker.pid in client.run(os.getpid).values()
        (tmp_path / "calls.mended").touch()
        worker.kill()
        result = running.result()
    wait_for(lambda: not survivors(tmp_path))
    assert len(calls(tmp_path, "end")) == 6  # no member's forecast was finished twice
    with locally():
        assert_same_run(result, run("local.zarr"))


def test_a_worker_that_dies_writing_a_models_input_costs_only_time(client, tmp_path):
    prior = restarts(tmp_path)
    client.run(die_in, "xda.io.restarts.patching.Patch", "write", tmp_path / "died")
    np.testing.assert_array_equal(toy(tmp_path).forecast(prior + 1, 0, 1).u, prior.u + 2)

    def write(state, path):
        if state.u[0] == 1 and not (tmp_path / "died in the hook").exists():
            (tmp_path / "died in the hook").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        with netCDF4.Dataset(path, "r+") as file:
            file["u"][:] = state.u.values

    forecast = toy(tmp_path, write=write).forecast(prior + 1, 0, 1)
    np.testing.assert_array_equal(forecast.u, prior.u + 2)
    assert len(list(tmp_path.glob("died*"))) == 2


@contextmanager
def traffic(monkeypatch):
    """Bytes through this process, which holds the scheduler too: by sockets, and from files."""
    counts = {"sockets": 0, "opening": 0}

    def counted(method):
        def call(self, *arguments):
            counts["sockets"] += (size := method(self, *arguments))
            return size

        return call

    def read():  # this thread's, since the process's include those of children that have ended
        return int(Path("/proc/thread-self/io").read_text().split()[1])

    real = netCDF4.Dataset

    # It must not be a subclass. When one is collected together with its instances, netCDF4 raises
    # an error that refers to the freed instance, and the process crashes some tests later.
    class Opening:
        """The library reads up to 4 MiB of any file that it opens, however large the file."""

        def __new__(cls, *arguments, **options):
            before = read()
            handle = real(*arguments, **options)
            counts["opening"] += read() - before
            return handle

    before = read()
    with monkeypatch.context() as patch:
        patch.setattr(netCDF4, "Dataset", Opening)
        for name in ("send", "recv_into"):
            patch.setattr(socket.socket, name, counted(getattr(socket.socket, name)))
        yield counts
    counts["files"] = read() - before - counts["opening"]


def test_fields_do_not_pass_through_the_client(client, tmp_path, monkeypatch):
    whole = builders.ensemble(depth=np.arange(10_000), members=4)
    for member in range(4):
        state = xr.Dataset(coords=whole.coords).assign(sst=whole.sst[member])
        state.to_netcdf(tmp_path / f"m{member}.nc", format="NETCDF3_64BIT", engine="netcdf4")
    model = xda.ExternalModel([*TOY, "{input}", "{output}", "1", "ok", tmp_path / "calls"])
    obs, store = timed().assign_coords(depth=5.0), tmp_path / "run.zarr"
    with traffic(monkeypatch) as moved:
        prior = xda.open_ensemble(tmp_path / "m*.nc", chunks={"lon": 6})
        run = xda.cycle(prior, model, obs, builders.letkf(), times=range(2), store=store)
    with traffic(monkeypatch) as fetched:
        run["ensemble"].sst.compute()
    with traffic(monkeypatch) as read, dask.config.set(scheduler="sync"):
        run["ensemble"].sst.compute()
    size = whole.sst.nbytes
    print(f"ensemble: {size}, cycle: {moved}")
    assert min(fetched["sockets"], read["files"]) >= size  # both meters do see fields
    assert run["cycles"].used.values.all()
    assert max(moved["sockets"], moved["files"]) < size / 4  # one member, or one statistic


def test_a_lazy_trajectory_that_starts_from_a_stored_checkpoint(client, tmp_path):
    model = xda.Lorenz96(output_every=0.05)
    initial, obs = model.initial_state(4), builders.single("u", x=3, time=[0.05, 0.15])
    arguments, times = (model, obs, builders.letkf(3)), [0, 0.1, 0.2]
    run = xda.cycle(initial.chunk(x=20), *arguments, times=times, store=tmp_path / "run.zarr")
    expected = xda.cycle(initial, *arguments, times=times)
    np.testing.assert_allclose(run["posterior"].u, expected["posterior"].u)


def test_xda_run_sends_the_users_files_to_the_workers(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    prior = members(tmp_path).compute()
    (tmp_path / "mine.py").write_text(MODEL)
    (tmp_path / "beside_mine.py").write_text(
        "import distributed\ndef increment():\n    return 1.5\n"
    )
    (tmp_path / "scheduler.json").write_text(f'{{"address": "{cluster.scheduler_address}"}}')
    before = cluster.scheduler.n_tasks
    run_cycles(
        configured(tmp_path, f'{RUN}timeout = {PATIENCE}\nscheduler_file = "scheduler.json"')
    )
    assert cluster.scheduler.n_tasks > before
    np.testing.assert_allclose(xda.open_run(tmp_path / "run.zarr")["ensemble"].sst, prior.sst + 3)


def test_workers_that_cannot_see_the_files_say_so(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    private = Path("/proc/self/cwd")  # another folder in each process, like a node's own disk
    prior, refused = members(tmp_path), "A worker on .* cannot see"
    write_datasets([(prior.compute(), tmp_path / "all.zarr")])
    for name in ("m*.nc", "all.zarr"):
        with pytest.raises(FileError, match=refused):
            xda.open_ensemble(private / name).compute()
    for name in ("out.nc", "out.zarr"):
        with pytest.raises(FileError, match=refused):
            write_datasets([(prior, private / name)])
    for state in (prior, prior.compute().drop_vars("source_file")):
        with pytest.raises(FileError, match=refused):
            toy(private, ["ok"] * 4).forecast(state, 0, 1)
    array = StoredArray(private / "all.zarr", (1,), (1,), Kind.of(np.ones(1)))
    for future in (client.submit(array.write, (0,), np.ones(1), False), client.submit(array.read)):
        with pytest.raises(FileError, match=refused):
            future.result()


def test_a_warning_in_a_task_reaches_the_client(client):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        client.submit(warn, "from afar").result()
        wait_for(lambda: any(one.category is xda.XdaWarning for one in caught))
    assert "from afar" in [str(one.message) for one in caught]


def test_progress_follows_the_scheduler(client):
    shown, gate = [], distributed.Event()
    with following(client, lambda *counts: shown.append(counts)):
        futures = client.map(lambda _: gate.wait(), range(3))
        wait_for(lambda: (0, 3) in shown)
        gate.set()
        wait_for(lambda: (3, 3) in shown)
    assert all(client.gather(futures))


def test_a_scheduler_that_is_not_there_is_an_error(tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        config = configured(tmp_path, f'{ANALYSIS}timeout = 0.3\nscheduler = "{address}"')
        # In a process of its own, since a Client that fails to connect never stops its event loop.
        command = [sys.executable, "-m", "xda", "analyze", config]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode
        assert f"No dask scheduler answered at {address}" in done.stderr
        assert "Traceback" not in done.stderr
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(ClusterError, match="pip install distributed"):
            run_analysis(config)


@pytest.mark.parametrize(
    ("table", "error", "words"),
    [
        ("", SettingsError, "exactly one"),
        ('workers = 2\nscheduler_file = "s.json"', SettingsError, "exactly one"),
        ("workers = 0", SettingsError, "above zero"),
        ("wokers = 2", SettingsError, "Did you mean 'workers'"),
        ('scheduler_file = "s.json"\ntimeout = 0.01', ClusterError, "s.json does not exist"),
        ('scheduler_file = "obs.nc"\ntimeout = 0.01', ClusterError, "no scheduler's address"),
    ],
)
def test_a_faulty_cluster_table_is_refused(tmp_path, table, error, words):
    with pytest.raises(error, match=words):
        run_analysis(configured(tmp_path, ANALYSIS + table))
