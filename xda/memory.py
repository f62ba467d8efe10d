"""Refusing at once what could never fit in memory."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from xda.errors import SettingsError

_SMALL = 2**28  # bytes, for which nobody need ask


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse `what` if its `size` in bytes is more than this process could ever have."""
    if size > _SMALL and size > (limit := _limit()):
        raise SettingsError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and this process can have at most "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )


def _limit() -> float:
    limits = [_installed()]
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap)
    return min(limits)


@cache
def _installed() -> float:
    """The machine's memory, or that of the container."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
