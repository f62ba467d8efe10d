"""Each check of `check_model` catches a model that is broken in its way."""

from types import SimpleNamespace

import numpy as np
import pytest

import xda

GOOD = xda.Lorenz96(size=8)
run = GOOD.forecast


def in_place(state, start, end):
    state["u"].values[:] = run(state, start, end).u.values
    return state


def noisy(state, start, end):
    return run(state, start, end) + np.random.default_rng().normal(0, 1e-6)


def packed(state, start, end):
    return run(state.round(3), start, end)


def stale_restart(state, start, end):
    return run(state.assign(u=GOOD.initial_state(3).u), start, end)


def default_forcing(state, start, end):
    return run(state.drop_vars("forcing"), start, end)


def coupled(state, start, end):
    return run(state.assign(forcing=state.forcing.mean()), start, end).assign(forcing=state.forcing)


def leapfrog(state, start, end):
    old = now = state.u
    for _ in range(round((end - start) / 0.05)):
        old, now = now, old + 0.1 * (state.forcing - now)
    return state.assign(u=now)


@pytest.fixture(scope="module")
def state():
    return GOOD.initial_state(3).assign(forcing=("member", [7.0, 8.0, 9.0]))


@pytest.mark.parametrize(
    ("forecast", "check", "variable"),
    [
        (lambda *a: run(*a).drop_vars("u"), "output", "u"),
        (lambda *a: run(*a).isel(x=slice(1, None)), "output", "x"),
        (lambda *a: run(*a).assign_coords(member=[7, 8, 9]), "output", "member"),
        (lambda s, *a: run(s, *a).assign(u=s.u.where(s.x > 0)), "output", "u"),
        (in_place, "input", "u"),
        (noisy, "determinism", "u"),
        (packed, "round_trip", "u"),
        (stale_restart, "edits", "u"),
        (default_forcing, "edits", "forcing"),
        (coupled, "members", "u"),
        (leapfrog, "restart", "u"),
    ],
)
def test_a_broken_model_is_caught(state, forecast, check, variable):
    with pytest.raises(xda.XdaError, match=f"fails the check '{check}'.*'{variable}'"):
        xda.testing.check_model(SimpleNamespace(forecast=forecast), state, 0, 0.2)


def test_checks_can_be_relaxed_or_skipped(state):
    check = xda.testing.check_model
    assert "determinism" in check(xda.FunctionModel(noisy), state, 0, 0.2, tolerance=1e-5)
    assert "restart" not in check(xda.FunctionModel(leapfrog), state, 0, 0.2, skip=["restart"])
    assert "members" not in check(GOOD, state.u.isel(member=0), 0, 0.15, middle=0.05)
    with pytest.raises(xda.XdaError, match="`middle`"):
        check(GOOD, state, 0, 0.15)
    with pytest.raises(xda.XdaError, match="Did you mean 'restart'"):
        check(GOOD, state, 0, 0.2, skip=["restarts"])
