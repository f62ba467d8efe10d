"""No model process outlives its forecast, whatever ends that."""

import os
import signal
import subprocess
import sys
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from tests.models.programs import calls, restarts, toy
from tests.waiting import PATIENCE, wait_for
from xda.errors import ModelError
from xda.io.netcdf import open_netcdf, write_groups
from xda.models.external.process import run_command
from xda.models.workspace import Workspace

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="daemons are found through /proc")

DRIVER = """
import signal, sys
from pathlib import Path
from tests.models.programs import opened, toy
from xda.models.workspace import Workspace

signal.signal(signal.SIGINT, signal.default_int_handler)
folder = Path(sys.argv[1])
if sys.argv[2:]:
    from distributed import Client
    client = Client(sys.argv[2])
with Workspace(folder / "store", "run").cycle(1):
    toy(folder, ["ok", "hang"], concurrency=1).forecast(opened(folder), 0, 1)
"""


def survivors(folder):
    alive = []
    for _, pid, _ in calls(folder, "start", "daemon"):
        with suppress(OSError):
            if b"toy.py" in Path(f"/proc/{pid}/cmdline").read_bytes():
                alive.append(pid)
    return alive


def interrupt_driver(folder, number, *address):
    """Signal a driver's whole group, as a terminal or a batch system does, while a member hangs."""
    command = [sys.executable, "-c", DRIVER, folder, *address]
    with subprocess.Popen(command, cwd=Path(__file__).parents[3], start_new_session=True) as driver:
        try:
            wait_for(lambda: calls(folder, "daemon") or driver.poll() is not None)
            assert len(survivors(folder)) == 2
            os.killpg(driver.pid, number)
            assert driver.wait(PATIENCE) != 0
        finally:
            driver.kill()
    wait_for(lambda: not survivors(folder))


def test_a_timeout_ends_processes_that_ignore_sigterm(tmp_path):
    state, timeout = restarts(tmp_path).head(member=1), 0.25
    while not calls(tmp_path, "daemon"):  # until the model has had the time to start one
        assert timeout < PATIENCE
        with pytest.raises(ModelError, match=f"timeout of {timeout:g} s"):
            toy(tmp_path, ["stubborn"], timeout=timeout).forecast(state, 0, 1)
        assert not survivors(tmp_path)
        timeout *= 2


def test_success_or_another_members_failure_leaves_no_process(tmp_path):
    prior = restarts(tmp_path, 2)
    toy(tmp_path, ["daemon", "ok"]).forecast(prior, 0, 1)
    assert calls(tmp_path, "daemon")
    with pytest.raises(ModelError, match="Member 1"):
        toy(tmp_path, ["hang", "exit"], concurrency=2).forecast(prior, 0, 1)
    assert not survivors(tmp_path)


def test_a_killed_supervisor_is_a_failure_and_its_model_ends(tmp_path):
    killer = ["sh", "-c", 'sleep 1200 & echo $! >"$0"; kill -9 $PPID; wait', tmp_path / "pid"]
    model = xda.ExternalModel(killer, scratch=tmp_path, logs=tmp_path)
    with pytest.raises(ModelError, match="supervised it was killed"):
        model.forecast(restarts(tmp_path).head(member=1), 0, 1)
    command = Path("/proc", (tmp_path / "pid").read_text().strip(), "cmdline")
    with suppress(FileNotFoundError, ProcessLookupError):
        wait_for(lambda: b"sleep" not in command.read_bytes())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signalled_driver_leaves_no_process_and_resumes(tmp_path, number):
    prior = restarts(tmp_path, 2)
    interrupt_driver(tmp_path, number)
    (tmp_path / "calls.mended").touch()
    with Workspace(tmp_path / "store", "run").cycle(1):
        forecast = toy(tmp_path, ["ok", "hang"]).forecast(prior, 0, 1)
    np.testing.assert_array_equal(forecast.u, prior.u + 1)
    started = ["/".join(where.parts[-2:]) for *_, where in calls(tmp_path, "start")]
    assert started == ["member-000/try-1", "member-001/try-1", "member-001/try-2"]


@pytest.mark.end_to_end
def test_on_a_cluster_neither_a_killed_driver_nor_a_killed_worker_leaves_a_process(tmp_path):
    distributed = pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    import psutil

    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir()
    second.mkdir()
    restarts(first, 2)
    prior = restarts(second, 2)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        interrupt_driver(first, signal.SIGKILL, cluster.scheduler_address)

        running = pool.submit(
            toy(second, ["ok", "hang"], timeout=PATIENCE).forecast, prior + 1, 0, 1
        )
        wait_for(lambda: calls(second, "daemon") or running.done())
        (model,) = (pid for _, pid, where in calls(second, "start") if "member-001" in where.parts)
        worker = psutil.Process(model).parent().parent()
        assert worker.pid in client.run(os.getpid).values()
        (second / "calls.mended").touch()
        worker.kill()
        np.testing.assert_array_equal(running.result().u, prior.u + 2)
        wait_for(lambda: not survivors(second))


def test_starting_programs_does_not_lock_a_file_that_another_thread_writes(tmp_path):
    def start(number):
        for _ in range(12):
            run_command(["true"], tmp_path, {}, tmp_path / f"{number}.log", None, lambda: False)

    state, written = xr.Dataset({"u": ("x", [1.0, 2.0])}), 0
    with ThreadPoolExecutor(6) as pool:
        started = [pool.submit(start, number) for number in range(6)]
        while not all(each.done() for each in started):
            write_groups(path := tmp_path / f"{(written := written + 1)}.nc", {"/": state})
            assert open_netcdf(path).sizes == {"x": 2}
    assert [each.result() for each in started] == [None] * 6


@pytest.mark.parametrize(
    ("launcher", "ending"),
    [([], "kill $$"), ([], "kill $PPID; sleep 1200"), ([], "exit 143"), (["env"], "exit 255")],
)
def test_a_member_that_a_batch_system_ends_before_its_owner_has_not_failed(
    tmp_path, launcher, ending
):
    """Here the owner's turn comes as soon as the member's processes have all gone."""
    command = ["sh", "-c", f"echo $PPID >draft; mv draft guard; {ending}"]

    def cancelled():
        guard = tmp_path / "guard"
        return guard.exists() and not Path("/proc", guard.read_text().strip()).exists()

    with pytest.raises(CancelledError):
        run_command(command, tmp_path, {}, tmp_path / "log", None, cancelled, launcher)


def test_a_member_is_no_rank_of_the_step_that_started_its_owner(tmp_path, monkeypatch):
    for name in ("PMI_FD", "PMI_RANK", "PMI_SIZE", "PMI_DEBUG"):
        monkeypatch.setenv(name, "7")
    run_command(["env"], tmp_path, {"PMI_SIZE": "1"}, tmp_path / "log", None, lambda: False)
    lines = (tmp_path / "log").read_text().splitlines()
    assert {line for line in lines if line.startswith("PMI_")} == {"PMI_DEBUG=7", "PMI_SIZE=1"}
