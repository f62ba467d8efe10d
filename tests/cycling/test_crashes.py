"""Real drivers that are killed, meet each other, or cannot write."""

import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from functools import cache
from pathlib import Path

import pytest
import xarray as xr
from xarray.testing import assert_equal, assert_identical

import xda
from tests.cycling.driver import CYCLES, drive
from tests.waiting import wait_for
from xda.errors import StoreError
from xda.io.store import run_status

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks a process that holds BLAS")


class Drivers:
    def __init__(self, process):
        self.process = process

    def start(self, store, kind, **request):
        print(json.dumps({"store": str(store), "kind": kind} | request), file=self.process.stdin)
        self.process.stdin.flush()
        return int(self.process.stdout.readline())

    def wait(self):
        return int(self.process.stdout.readline())

    def run(self, store, kind, **request):
        self.start(store, kind, **request)
        return self.wait()


@pytest.fixture(scope="module")
def drivers():
    command, pipe = [sys.executable, "-m", "tests.cycling.driver"], subprocess.PIPE
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=root) as process:
        yield Drivers(process)


@cache
def uninterrupted(kind):
    return drive(None, kind).compute()


def assert_whole_cycles(store, kind):
    """Both xda and plain xarray see the first cycles of the uninterrupted run."""
    run, done = xda.open_run(store).compute(), run_status(store).cycles
    plain = xr.open_datatree(store, engine="zarr")
    for group in ("prior", "posterior", "cycles") if done else ():
        expected = uninterrupted(kind)[group].to_dataset().isel(time=slice(done))
        assert_identical(run[group].to_dataset(), expected)
        assert_equal(plain[group].to_dataset(), expected)
    if done:
        assert run["observations"].sizes["obs"] == run["cycles"].observations.sum()
        mean = run["posterior"].u.isel(time=-1, statistic=0, drop=True)
        xr.testing.assert_allclose(run["ensemble"].u.mean("member"), mean)
    return done


@pytest.mark.parametrize(
    ("kind", "event", "pattern", "count", "done"),
    [
        ("memory", "os.rename", "run/zarr.json", 1, None),  # creating the store
        ("memory", "open", "posterior/u/c.*", 1, 0),
        ("memory", "os.rename", "posterior/u/zarr.json", 1, 1),
        ("memory", "open", "ensemble/u/c.*", 3, 1),
        ("memory", "os.rename", "run/zarr.json", 3, 1),  # all is written but the commit itself
        ("memory", "shutil.rmtree", "checkpoint-*", 1, 3),
        ("memory", "os.rename", "observations/name/c.*", 2, 2),
        ("chunked", "open", "posterior/u/c.1.*", 2, 1),
    ],
)
def test_a_killed_driver_resumes_bit_for_bit(drivers, tmp_path, kind, event, pattern, count, done):
    store = tmp_path / "run"
    assert drivers.run(store, kind, die=[event, pattern, count]) == -signal.SIGKILL
    if done is not None:
        assert assert_whole_cycles(store, kind) == done
    assert_identical(drive(store, kind).compute(), uninterrupted(kind))
    assert len(list(store.glob("checkpoint-*"))) == 2
    assert not list(store.rglob("*.partial"))


def test_kills_by_the_clock(drivers, tmp_path):
    for delay in (0.0, 0.008, 0.02, 0.035):
        store = tmp_path / str(delay)
        pid = drivers.start(store, "memory", hold=CYCLES)
        wait_for(lambda store=store: (store / "zarr.json").exists())
        time.sleep(delay)
        os.kill(pid, signal.SIGKILL)
        assert drivers.wait() == -signal.SIGKILL
        assert_whole_cycles(store, "memory")
        assert_identical(drive(store, "memory").compute(), uninterrupted("memory"))


def test_finished_external_forecasts_are_not_repeated(drivers, tmp_path):
    store = tmp_path / "run"
    moments = [
        ("open", "posterior/u/c.*", 1),  # inside the first commit
        ("shutil.rmtree", "work/cycle-000002-1/inputs-*", 1),  # between forecast and analysis
        ("os.rename", "posterior/u/zarr.json", 1),  # just after a commit
    ]
    for die in moments:
        assert drivers.run(store, "external", die=die) == -signal.SIGKILL
    resumed, whole = drive(store, "external"), drive(tmp_path / "whole", "external")
    for group in whole.children:
        trees = (run[group].to_dataset() for run in (resumed, whole))
        assert_identical(*(tree.drop_vars("source_file", errors="ignore") for tree in trees))
    forecasts = Counter(Path(f"{store}.ledger").read_text().splitlines())
    assert list(forecasts.values()) == [1] * 3 * CYCLES
    assert all(Path(name).is_relative_to(store) for name in resumed["ensemble"].source_file.values)
    assert len(list(store.glob("files/work/*"))) == 2
    xr.open_datatree(store, engine="zarr")


def test_a_second_driver_is_refused_until_the_first_is_killed(drivers, tmp_path):
    store = tmp_path / "run"
    pid = drivers.start(store, "memory", hold=1)
    try:
        wait_for(lambda: (store / "zarr.json").exists() and run_status(store).cycles)
        with pytest.raises(StoreError, match="in use by another driver"):
            drive(store, "memory")
        assert run_status(store).running
        assert assert_whole_cycles(store, "memory") == 1
    finally:
        os.kill(pid, signal.SIGKILL)
        drivers.wait()
    assert not run_status(store).running
    assert_identical(drive(store, "memory").compute(), uninterrupted("memory"))


@pytest.mark.parametrize(("kind", "limit"), [("memory", 5), ("memory", 9000), ("chunked", 9000)])
def test_a_disk_that_takes_no_more_stops_the_run_and_loses_nothing(drivers, tmp_path, kind, limit):
    store = tmp_path / "run"
    assert drivers.run(store, kind, limit=limit) == 2
    assert "Check the free space" in Path(f"{store}.error").read_text()
    assert assert_whole_cycles(store, kind) == 1
    assert_identical(drive(store, kind).compute(), uninterrupted(kind))
