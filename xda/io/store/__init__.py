"""The run store: a Zarr hierarchy that takes a run one whole cycle at a time."""

from xda.io.store.history import branch, rewind
from xda.io.store.reader import RunStatus, open_run, run_status
from xda.io.store.writer import RunStore

__all__ = ["RunStatus", "RunStore", "branch", "open_run", "rewind", "run_status"]
