"""Running members side by side: on the active dask cluster, or else on local cores."""

import itertools
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent import futures
from typing import Any

import dask
from dask.system import CPU_COUNT

from xda.errors import ModelError
from xda.io.cluster import active_client
from xda.models.external.member import Failure, MemberJob
from xda.models.external.outputs import Output

Results = Generator[tuple[int, Output | Failure], None, None]


def run_members(jobs: Sequence[MemberJob], limit: int | None) -> Results:
    """Each job's position and result, as it ends. Closing the generator stops the others."""
    if (client := active_client()) is not None:
        return _on_cluster(client, jobs, limit or len(jobs))
    return _locally(jobs, limit or dask.config.get("num_workers", None) or CPU_COUNT)


def _locally(jobs: Sequence[MemberJob], limit: int) -> Results:
    stop, pool = threading.Event(), futures.ThreadPoolExecutor(limit)
    try:
        rows = {pool.submit(job.run, stop.is_set): row for row, job in enumerate(jobs)}
        for future in futures.as_completed(rows):
            yield rows[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def _on_cluster(client: Any, jobs: Sequence[MemberJob], limit: int) -> Results:
    from distributed import KilledWorker, as_completed

    waiting, running, ended = enumerate(jobs), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for row, job in itertools.islice(waiting, count):
            key = f"xda-forecast-{uuid.uuid4().hex}"
            future = client.submit(_Task(job, key), key=key)
            running[future] = row
            ended.add(future)

    try:
        submit(limit)
        for future in ended:
            try:
                result = future.result()
            except KilledWorker as error:
                member = jobs[running[future]].values["member"]
                raise ModelError(f"Every worker that ran member {member} died. {error}") from None
            yield running.pop(future), result
            submit(1)
    finally:
        if running:
            client.cancel(list(running))


class _Task:
    """A job on a worker. Dask cannot interrupt a task, so it asks whether it is still wanted."""

    def __init__(self, job: MemberJob, key: str) -> None:
        self.job, self.key = job, key

    def __call__(self) -> Output | Failure:
        from distributed import get_worker

        worker = get_worker()

        def cancelled() -> bool:
            task = worker.state.tasks.get(self.key)
            closing = worker.status.name in ("closing", "closed", "failed")
            return closing or task is None or task.state == "cancelled"

        try:
            return self.job.run(cancelled)
        except futures.CancelledError:
            from distributed import Reschedule

            raise Reschedule from None  # if only this worker is going, another takes the member
