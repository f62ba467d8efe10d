import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from tests.waiting import PATIENCE
from xda.kernels.threads import single_threaded_blas


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads():
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no adjustable thread pool")
        yield


def test_nests_and_restores_after_an_error():
    with single_threaded_blas():
        with single_threaded_blas():
            assert blas_threads() == {1}
        assert blas_threads() == {1}
    with pytest.raises(KeyError), single_threaded_blas():
        raise KeyError
    assert blas_threads() == {2}


def test_holds_until_the_last_thread_leaves():
    entered, release = threading.Event(), threading.Event()

    def hold():
        with single_threaded_blas():
            entered.set()
            release.wait(PATIENCE)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with single_threaded_blas():
            seen = pool.submit(hold)
            entered.wait(PATIENCE)
        release.set()
    assert seen.result() == {1}
    assert blas_threads() == {2}
