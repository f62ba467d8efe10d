"""A model that starts in milliseconds: it adds to the four numbers that end a NetCDF3 file.

Arguments: input, output, increment, behaviour, and a file that gets a line for each call.
"""

import os
import signal
import struct
import sys
import time

FOR_EVER = 1200  # seconds, which is longer than any test waits

source, target, increment, behaviour, calls = sys.argv[1:]


def note(word):
    with open(calls, "a") as file:
        file.write(f"{word}\t{os.getpid()}\t{os.getcwd()}\n")


note("start")
print("toy is running", flush=True)
if behaviour == "flaky":
    behaviour = "ok" if os.getcwd().endswith("try-2") else "exit"
if behaviour in ("hang", "stubborn", "daemon") and not os.path.exists(calls + ".mended"):
    if behaviour == "stubborn":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    ready, tell = os.pipe()
    if os.fork() == 0:  # a grandchild that leaves its group, its session and its parent
        os.setsid()
        if os.fork() == 0:
            note("daemon")
            os.write(tell, b".")
            time.sleep(FOR_EVER)
        os._exit(0)
    os.read(ready, 1)
    time.sleep(0 if behaviour == "daemon" else FOR_EVER)
if behaviour == "slow":
    time.sleep(0.15)
with open(source, "rb") as file:
    old = file.read()
values = [value + float(increment) for value in struct.unpack(">4d", old[-32:])]
values[1] = {"nan": float("nan"), "unwritten": 9.969209968386869e36}.get(behaviour, values[1])
new = old[:-32] + struct.pack(">4d", *values)
if behaviour != "none":
    with open(target, "wb") as file:
        file.write({"short": new[:-12], "stale": old}.get(behaviour, new))
note("end")
if behaviour == "crash":
    os.kill(os.getpid(), signal.SIGKILL)
sys.exit(behaviour == "exit")
