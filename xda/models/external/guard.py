"""A script that runs one model process, and ends all its descendants when its owner goes.

The owner sends the job down stdin and holds that pipe open. The system closes it however the
owner dies, SIGKILL included. On stdout go the model's process id and then its exit code.
Only the standard library is used, so that the script starts in milliseconds.
"""

import ctypes
import marshal
import os
import select
import signal
import sys
import time

GRACE = 2.0  # seconds from SIGTERM to SIGKILL, for srun and mpirun to end their remote ranks
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def main() -> None:
    owner, command, environment = marshal.load(sys.stdin.buffer)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # so that daemons are adopted by this process, not by init
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    stopped: list[int] = []
    signal.signal(signal.SIGCHLD, lambda *_: None)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: stopped.append(number))
    model = os.fork()
    if model == 0:
        _become(command, environment)
    codes: dict[int, int] = {}
    try:
        # A fork of the owner may hold the pipe open, so the parent is watched as well.
        while _reap(codes) and model not in codes and not stopped and os.getppid() == owner:
            ready = select.select([0, woken], [], [], 0.5)[0]
            if 0 in ready:
                break
            if ready:
                os.read(woken, 512)
        # A model that is told to stop may well exit with 0.
        code = codes.get(model, -signal.SIGTERM)
    finally:
        _end_all(model)
    print(code, flush=True)


def _become(command: list[str], environment: dict[str, str]) -> None:
    try:
        os.setpgid(0, 0)
        print(os.getpid(), flush=True)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these
            signal.signal(number, signal.SIG_DFL)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        os.execvpe(command[0], command, environment)
    except (OSError, ValueError) as error:
        print(f"Cannot start {command[0]}: {error}", file=sys.stderr, flush=True)
    finally:
        os._exit(127)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _reap(codes: dict[int, int]) -> bool:
    """Collect the children that have ended. Returns whether any is left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return False
    return True


def _end_all(model: int) -> None:
    if _reap({}):
        _signal_all(model, signal.SIGTERM)
    deadline = time.monotonic() + GRACE
    while _reap({}):
        if time.monotonic() > deadline:
            _signal_all(model, signal.SIGKILL)
        time.sleep(0.01)
    if sys.platform != "linux":  # where orphans are not adopted
        _signal_all(model, signal.SIGKILL)


def _signal_all(model: int, number: int) -> None:
    for target in _descendants() or [-model]:
        try:
            os.kill(target, number)
        except (ProcessLookupError, PermissionError):
            continue


def _descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc") if sys.platform == "linux" else ()):
        try:
            with open(f"/proc/{name}/stat", "rb") as file:
                parent = int(file.read().rpartition(b")")[2].split()[1])
        except (OSError, IndexError):
            continue
        children.setdefault(parent, []).append(int(name))
    found = [os.getpid()]
    for process in found:
        found.extend(children.pop(process, ()))
    return found[1:]


if __name__ == "__main__":
    try:
        main()
    except (BrokenPipeError, EOFError):  # the owner has gone
        os._exit(1)
