"""The one way kernels are compiled, and the cache that keeps them between processes.

There is no fast-math. It lets the compiler choose the order of a sum, and the code that a process
has just compiled is optimised differently from what the next one loads. Kernels that need speed
spell out their order, with `arithmetic`.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any] | None = None, *, signature: str | None = None) -> Any:
    """Compile `function` free of the GIL, and cache it on disk where possible.

    Compilation waits for the first call, unless there is a `signature`. Give one to a function
    that other kernels call with constants, or Numba compiles it again for each of their values.
    """
    if function is None:
        return partial(kernel, signature=signature)
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # Numba found no directory it may write to
        compiled._cache = _Cache(function)
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


def plain(array: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """`array` as contiguous and writeable `dtype`, so that one compiled version serves all."""
    array = np.asarray(array, dtype=dtype, order="C")
    return array if array.flags.writeable else array.copy()


class _Cache(FunctionCache):
    """Numba's cache, in Numba's folder, with `_Entries` in place of its index and data files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), function)


class _Entries:
    """One file for each signature and processor, which says itself what it was compiled from.

    Numba's own index watches only the kernel's file, and not those of the kernels that it calls.
    It also numbers its data files, so that two processes which compile at once can leave one
    signature pointing at the code of another.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._name = folder, f"{function.__module__}.{function.__qualname__}"

    def load(self, key: tuple) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        seal, code = content[:32], content[32:]
        return pickle.loads(code) if seal == _seal(key, code) else None

    def save(self, key: tuple, data: Any) -> None:
        path, code = self._path(key), dumps(data)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
        try:
            draft.write_bytes(_seal(key, code) + code)
            os.replace(draft, path)
        except OSError:  # a full disk costs only the next process's time
            with suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: tuple) -> Path:
        signature, processor = key[:2]
        target = repr((signature, processor, sys.implementation.cache_tag)).encode()
        return self._folder / f"{self._name}.{hashlib.sha256(target).hexdigest()[:16]}.nbc"


def _seal(key: tuple, code: bytes) -> bytes:
    """32 bytes that match only if the code is whole, and compiling again would give the same."""
    return hashlib.sha256(_sources() + repr(key).encode() + code).digest()


@cache
def _sources() -> bytes:
    """A digest of every kernel's source, and of the compiler."""
    tools = numba.__version__, llvmlite.__version__, np.__version__, numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    digest = hashlib.sha256(repr(tools).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


_sources()  # now, so that an edit while this process runs is not taken for what it has imported
