"""Drivers for crash tests. Each is a fork of one warm process, since imports take seconds.

It reads a JSON request per line, answers with the driver's process id, and then with its exit code.
"""

import itertools
import json
import os
import resource
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import dask
import numpy as np

import xda
from tests.builders import letkf, ring, single
from tests.waiting import PATIENCE

CYCLES = 3

# A model that starts in milliseconds, and notes each forecast that it makes in a ledger.
PROGRAM = """
import array, sys
source, target, member, start, ledger = sys.argv[1:]
values = array.array("d", open(source, "rb").read())
open(target, "wb").write(array.array("d", [1.1 * v for v in values[1:] + values[:1]]).tobytes())
open(ledger, "a").write(f"{member} {start}\\n")
"""


def read(path):
    return ring().isel(member=0).copy(data={"u": np.fromfile(path)})


def write(state, path):
    state.u.values.tofile(path)


def shift(state, start, end):
    return 1.1 * state.roll(x=1)


def drive(store, kind, progress=None):
    initial, model = ring(members=3), xda.FunctionModel(shift)
    if kind == "chunked":
        initial = initial.chunk(x=(7, 5))
    if kind == "external":
        command = [sys.executable, "-ISc", PROGRAM.replace("{", "{{").replace("}", "}}")]
        command += ["{input}", "{output}", "{member}", "{start}", f"{store}.ledger"]
        model = xda.ExternalModel(
            command, "in.bin", "out.bin", read=read, write=write, concurrency=1
        )
    obs = single("u", [1.0, -1, 2, 0], x=[0, 3, 6, 9], time=[1, 1, 3, 3], name=list("abcd"))
    method = letkf(4, inflation=xda.RTPS(0.5))
    return xda.cycle(
        initial, model, obs, method, times=range(CYCLES + 1), store=store, progress=progress
    )


def die_at(store, event, pattern, count):
    """SIGKILL this process as it is about to touch a matching path for the `count`th time."""
    seen = itertools.count(1)

    def hook(name, arguments):
        if name == event:
            path = arguments[1 if name == "os.rename" else 0]
            if str(path).startswith(store) and Path(path).match(pattern) and next(seen) == count:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def child(store, kind, die=None, hold=None, limit=None):
    def progress(done, total):
        if done == hold:
            time.sleep(2 * PATIENCE)
        if done == 1 and limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    if die:
        die_at(store, *die)
    try:
        drive(store, kind, progress)
    except xda.XdaError as error:
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        Path(f"{store}.error").write_text(str(error))
        return 2
    return 0


def serve():
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        drive(f"{folder}/warm", "memory")
    for line in sys.stdin:
        if (pid := os.fork()) == 0:
            try:
                os._exit(child(**json.loads(line)))
            finally:
                traceback.print_exc()
                os._exit(1)
        print(pid, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)


if __name__ == "__main__":
    serve()
