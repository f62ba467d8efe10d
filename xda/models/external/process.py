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
# How srun or mpirun tells a process that it is a rank. A member that inherited these from a worker
# would call on a descriptor that it does not have, and the launcher would then end every worker.
_RANK_VARIABLES = {"PMI_FD", "PMI_PORT", "PMI_ID", "PMI_JOBID", "PMI_RANK", "PMI_SIZE"}
# The exit codes of a process that got SIGTERM or SIGKILL, and of a shell whose child did.
_STOPPED = {-15, -9, 128 + 15, 128 + 9}
_OWN_TURN = 2.0  # seconds to wait for the signal that ended a member to reach its owner


def run_command(
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    log: Path,
    timeout: float | None,
    cancelled: Callable[[], bool],
    launcher: Sequence[str] = (),
) -> None:
    """Run `command` in `folder`, with its output in `log`. A failure is a `ModelError`."""
    command = [*launcher, *command]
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
        inherited = {k: v for k, v in os.environ.items() if k not in _RANK_VARIABLES}
        variables = {**inherited, "PWD": str(folder), **environment}
        guard.stdin.write(marshal.dumps((os.getpid(), command, variables)))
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
        _await_own_turn(cancelled)
        raise ModelError("the process that supervised it was killed")
    code = numbers[1]
    if code in _STOPPED or (code and launcher):  # each launcher has its own code for lost ranks
        _await_own_turn(cancelled)
    if code < 0:
        raise ModelError(f"it was ended by signal {-code} ({signal.strsignal(-code)})")
    if code:
        raise ModelError(f"it exited with code {code}")


def _await_own_turn(cancelled: Callable[[], bool]) -> None:
    """A batch system ends a job's processes one by one, and may reach a member before its owner.

    That is no failure of the member, which would be dropped or stop the run. It is to run again.
    """
    deadline = time.monotonic() + _OWN_TURN
    while time.monotonic() < deadline:
        if cancelled():
            raise CancelledError
        time.sleep(0.05)


def last_lines(log: Path, count: int = 8) -> list[str]:
    """The end of a log, without the command that heads it."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - 2000))
            lines = file.read().decode(errors="replace").expandtabs().splitlines()[1:][-count:]
            return list(map(without_controls, lines))
    except OSError:
        return []
