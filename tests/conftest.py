import os
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "xda",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("xda")

# What dask, Zarr and multiprocessing start once, and keep for as long as the process lives.
SHARED_THREADS = ("ThreadPoolExecutor", "Dask-Offload", "zarr_io", "asyncio_")
SHARED_PROCESSES = ("multiprocessing.resource_tracker", "multiprocessing.forkserver")


def pytest_configure(config):
    # An error in a finaliser or a thread fails a test: one such was all the warning of a crash.
    for warning in ("PytestUnraisableExceptionWarning", "PytestUnhandledThreadExceptionWarning"):
        config.addinivalue_line("filterwarnings", f"error::pytest.{warning}")


def still_open(folder):
    """This process's threads, its children, and its open files that are NetCDF or in `folder`."""
    process = psutil.Process()
    found = {t for t in threading.enumerate() if not t.name.startswith(SHARED_THREADS)}
    for child in process.children():
        with suppress(psutil.Error):
            if not any(name in " ".join(child.cmdline()) for name in SHARED_PROCESSES):
                found.add(child)
    paths = [Path(file.path) for file in process.open_files()]
    return found | {path for path in paths if path.suffix == ".nc" or path.is_relative_to(folder)}


@pytest.fixture(scope="module", autouse=True)
def nothing_is_left_open(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    before = still_open(folder)
    yield
    for _ in range(1200):  # what has been closed may still be ending
        if not (left := still_open(folder) - before):
            return
        time.sleep(0.05)
    pytest.fail(f"The tests of this module left open: {left}")


@pytest.fixture(scope="session")
def sample_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("XDA_SAMPLE_DATA", default))
    if not folder.is_dir():
        pytest.skip("the sample data are absent; XDA_SAMPLE_DATA names their folder")
    return folder.resolve()
