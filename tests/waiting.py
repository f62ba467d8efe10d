"""Waiting for what another thread or process does, however busy the machine."""

import time

# Seconds after which a test is taken to hang. Whatever must not end by itself sleeps for longer.
PATIENCE = 600


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
