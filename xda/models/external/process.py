"""Running one command so that nothing it starts outlives it, or its caller."""

import marshal
import os
import select
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path

from xda.display import without_controls
from xda.errors import ModelError
from xda.io.netcdf import NETCDF_LOCK

_GUARD = Path(__file__).with_name("guard.py")


def run_command(
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    log: Path,
    timeout: float | None,
    cancelled: Callable[[], bool],
) -> None:
    """Run `command` in `folder`, with its output in `log`. A failure is a `ModelError`."""
    log.parent.mkdir(parents=True, exist_ok=True)
    # Until it has started, a child shares HDF5's lock on any file that another thread has open, and
    # that thread could not open the file again.
    with log.open("ab") as file, NETCDF_LOCK:
        file.write(os.fsencode(f"$ {shlex.join(command)}\n"))
        file.flush()
        # In its own session, so that a signal to the caller's group leaves it to clean up.
        guard = subprocess.Popen(
            [sys.executable, "-I", "-S", str(_GUARD)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=file,
            cwd=folder,
            start_new_session=True,
        )
    assert guard.stdin is not None
    assert guard.stdout is not None
    report, started = b"", time.monotonic()
    with guard:  # leaving closes its stdin, and waits until it has ended every process
        variables = {**os.environ, "PWD": str(folder), **environment}
        guard.stdin.write(marshal.dumps((os.getpid(), list(command), variables)))
        guard.stdin.flush()
        reports = select.poll()
        reports.register(guard.stdout, select.POLLIN)
        while True:
            if reports.poll(50):
                if not (more := os.read(guard.stdout.fileno(), 64)):
                    break
                report += more
            elif cancelled():
                raise CancelledError
            elif timeout is not None and time.monotonic() - started > timeout:
                raise ModelError(f"it was still running at the timeout of {timeout:g} s")
    numbers = [int(word) for word in report.split()]
    if len(numbers) < 2:
        for group in numbers:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(group, signal.SIGKILL)
        raise ModelError("the process that supervised it was killed")
    if (code := numbers[1]) < 0:
        raise ModelError(f"it was ended by signal {-code} ({signal.strsignal(-code)})")
    if code:
        raise ModelError(f"it exited with code {code}")


def last_lines(log: Path, count: int = 8) -> list[str]:
    """The end of a log, without the command that heads it."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - 2000))
            lines = file.read().decode(errors="replace").expandtabs().splitlines()[1:][-count:]
            return list(map(without_controls, lines))
    except OSError:
        return []
