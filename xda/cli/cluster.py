"""The [cluster] table: the dask.distributed cluster that a command computes on."""

import json
import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xda.errors import ClusterError, SettingsError
from xda.progress import Report


@dataclass(frozen=True)
class Cluster:
    """A running `scheduler`, one that a `scheduler_file` names, or so many local `workers`."""

    scheduler: str | None = None
    scheduler_file: Path | None = None
    workers: int | None = None
    threads: int | None = None  # of each local worker
    timeout: float = 10.0  # seconds to wait for the scheduler, and for its file

    def __post_init__(self) -> None:
        if sum(x is not None for x in (self.scheduler, self.scheduler_file, self.workers)) != 1:
            raise SettingsError(
                "[cluster] needs exactly one of 'scheduler', 'scheduler_file' and 'workers'."
            )
        if self.threads is not None and self.workers is None:
            raise SettingsError("cluster.threads is for local workers. Remove it.")
        if self.scheduler is not None and not self.scheduler.strip():
            raise SettingsError('cluster.scheduler is empty. Give "tcp://host:port".')
        for key in ("workers", "threads", "timeout"):
            if (value := getattr(self, key)) is not None and not 0 < value < math.inf:
                raise SettingsError(f"cluster.{key} must be above zero and finite, not {value}.")


@contextmanager
def computing_on(cluster: Cluster | None) -> Iterator[None]:
    """Make the cluster dask's scheduler. One that was already running is left running."""
    if cluster is None:
        yield
        return
    try:
        import distributed
        from distributed.comm import CommClosedError
    except ImportError:
        raise ClusterError(
            "[cluster] needs the package `distributed`. Run: pip install distributed"
        ) from None
    with ExitStack() as stack:
        if cluster.workers is None:
            client = stack.enter_context(_connect(cluster))
        else:
            local = distributed.LocalCluster(
                n_workers=cluster.workers,
                threads_per_worker=cluster.threads or 1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(local)))
        address = client.scheduler.address
        if not client.nthreads():
            print(f"Waiting for workers to join {address}", file=sys.stderr)
        try:
            yield
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"Every worker that tried the task {error.task} died. They may lack memory: see "
                "their logs, and try smaller chunks."
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError(
                f"The scheduler at {address} has gone or dropped the work. Repeat the command."
            ) from error


def _connect(cluster: Cluster) -> Any:
    from distributed import Client

    address = cluster.scheduler or _address_in(Path(cluster.scheduler_file or ""), cluster.timeout)
    try:
        return Client(address, timeout=cluster.timeout)
    except OSError as error:
        raise ClusterError(
            f"No dask scheduler answered at {address} within {cluster.timeout:g} s. Check that it "
            "is running and can be reached from here, or raise cluster.timeout."
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f'Cannot use the scheduler {address!r}: {error}. An address is like "tcp://host:8786".'
        ) from error


def _address_in(path: Path, timeout: float) -> str:
    """The scheduler may still be starting. Dask itself would wait for its file for ever."""
    deadline = time.monotonic() + timeout
    while True:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if isinstance(address := json.loads(path.read_bytes())["address"], str) and address:
                return address
        if time.monotonic() > deadline:
            problem = "holds no scheduler's address" if path.exists() else "does not exist"
            raise ClusterError(
                f"After {timeout:g} s, {path} {problem}. Start `dask scheduler --scheduler-file` "
                "with that path, or raise cluster.timeout."
            )
        time.sleep(0.05)


@contextmanager
def following(client: Any, show: Report) -> Iterator[None]:
    """Keep calling `show` with the scheduler's tasks done, and their total so far."""
    stop = threading.Event()

    def poll() -> None:
        done = before = 0
        with suppress(Exception):  # the computation itself reports a scheduler that has gone
            while not stop.wait(0.2):
                left = client.run_on_scheduler(_tasks_left)
                done, before = done + max(before - left, 0), left
                if done + left:
                    show(done, done + left)

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(1)


def _tasks_left(dask_scheduler: Any) -> int:
    stages = ("waiting", "queued", "no-worker", "processing")
    return sum(g.states[stage] for g in dask_scheduler.task_groups.values() for stage in stages)
