"""Keep BLAS from starting threads of its own inside tasks that already run in parallel."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
_holders = 0
_original: list[int] = []  # the first holder notes the thread counts, and the last puts them back


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, count: int) -> None:
    if library.num_threads != count:
        library.set_num_threads(count)
        # threadpoolctl 3.8 ignores all threads but the one that last set OpenBLAS's limit, until
        # that one lets go. Here the last thread out is seldom the first one in.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold NumPy's and SciPy's BLAS to one thread for as long as any thread is inside.

    Re-entrant, and safe to enter from many threads at once. The earlier thread counts come back
    when the last one leaves; with a BLAS whose limit is per thread, only for that last thread.
    """
    global _holders
    with _LOCK:
        if _holders == 0:
            _original[:] = [library.num_threads for library in _blas_libraries()]
        # Every holder sets it, since MKL and OpenMP builds keep a limit per thread.
        for library in _blas_libraries():
            _set_threads(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if _holders == 0:
                for library, count in zip(_blas_libraries(), _original, strict=True):
                    _set_threads(library, count)
