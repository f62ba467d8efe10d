"""Members that blow up or go NaN are found before the analysis, and healthy ones never are."""

import sys

import numpy as np
import pytest
import xarray as xr

import xda

TIMES = np.arange(5)


def ensemble(mean=10.0, spread=1.0, members=6, **attrs):
    values = mean + spread * np.random.default_rng(0).normal(size=(members, 12))
    return xr.Dataset({"u": (("member", "x"), values, attrs)}, {"x": np.arange(12)})


def rolling(spoil, when=2):
    def forecast(state, start, end):
        state = state.roll(x=1)
        return spoil(state) if end == when else state

    return xda.FunctionModel(forecast)


def setting(value, member=2, x=3):
    def spoil(state):
        chosen = (state.member == member) if member is not None else True
        u = state.u.where(~(chosen & (state.x == x)), value)
        return state.assign(u=state.u.copy(data=u.transpose(*state.u.dims).data))

    return spoil


def run(initial, model, times=TIMES, **options):
    obs = xda.observations(quantity="u", value=10.0, error=1.0, x=0, time=times[1:])
    return xda.cycle(initial, model, obs, None, times=times, **options)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("value", "words"),
    [(1e15, "reaches 1e.15"), (-2e3, "reaches -2e.03"), (np.nan, "NaN.* 1 new"), (9.97e36, "NaN")],
)
def test_the_member_and_variable_are_named_and_nothing_is_committed(tmp_path, lazy, value, words):
    initial, store = ensemble().chunk(x=6) if lazy else ensemble(), tmp_path / "run.zarr"
    with pytest.raises(xda.XdaError, match=f"Member 2 failed .* from 1 to 2: .*'u' {words}"):
        run(initial, rolling(setting(value)), store=store)
    assert xda.open_run(store)["cycles"].sizes["time"] == 1
    mended = run(initial, rolling(setting(value), when=None), store=store)
    np.testing.assert_array_equal(mended["ensemble"].u, np.roll(initial.u, 4, axis=1))


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("members", "when"), [(2, 1), (6, 1), (6, 3)])
def test_it_does_not_depend_on_units(size, members, when):
    initial = ensemble(10 * size, size, members)
    with pytest.raises(xda.XdaError, match="Member 1 failed"):
        run(initial, rolling(setting(1e6 * size, member=1), when))


@pytest.mark.parametrize(("value", "when"), [(1e15, 1), (1e6, 1), (1e6, 3)])
@pytest.mark.parametrize("single", [False, True])
def test_members_that_blow_up_together_are_judged_by_the_past(value, when, single):
    initial = ensemble().isel(member=0) if single else ensemble()
    model = rolling(lambda state: state * value / 10, when)
    with pytest.raises(xda.XdaError, match="The state failed" if single else "5 more members"):
        run(initial, model)


def test_a_member_that_has_blown_up_before_the_run_is_found():
    with pytest.raises(xda.XdaError, match="Member 2 failed"):
        run(setting(1e15)(ensemble()), rolling(None, None))


def test_a_steady_humidity_gets_no_room_to_set_in():
    initial = (abs(ensemble(0, 0.01)) * (np.arange(12) > 0)).assign_coords(member=np.arange(6))
    with pytest.raises(xda.XdaError, match="Member 2 failed"):
        run(initial, rolling(setting(1e4), 3))


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_lorenz63_spins_up_from_rest_with_either_sign(noise):
    model, none = xda.Lorenz63(), np.zeros(0)
    obs = xda.observations(quantity="u", value=none, error=1.0, time=none)
    for seed in range(5):
        rest = 0 * model.initial_state().expand_dims(member=8)
        initial = rest + noise * np.random.default_rng(seed).normal(size=(8, 3))
        assert (
            xda.cycle(initial, model, obs, None, times=0.25 * np.arange(12))["ensemble"].u.max() > 5
        )


def test_the_past_outlasts_a_resume(tmp_path):
    model, store = rolling(lambda state: state * 1e5, 3), tmp_path / "run.zarr"
    run(ensemble(), model, TIMES[:3], store=store)
    with pytest.raises(xda.XdaError, match="blown up"):
        run(ensemble(), model, store=store)


def test_a_member_that_runs_away_slowly_does_not_widen_the_past():
    growth = xr.DataArray([1, 1, 5, 1, 1, 1], dims="member")
    with pytest.raises(xda.XdaError, match=r"Member 2 failed .* to 3"):
        run(ensemble(), xda.FunctionModel(lambda state, start, end: state * growth))


def test_a_failed_member_can_be_dropped_or_tried_again():
    dropping = xda.ForecastCheck(on_failure="drop")
    with pytest.warns(xda.XdaWarning, match=r"dropped.*Member 2"):
        done = run(ensemble(), rolling(setting(1e15)), forecast_check=dropping)
    assert done["cycles"].members.values.tolist() == [6, 5, 5, 5]
    assert done["cycles"].dropped.values[-1].tolist() == [0, 0, 1, 0, 0, 0]
    expected = np.roll(ensemble().u.values[[0, 1, 3, 4, 5]], 4, axis=1)
    np.testing.assert_array_equal(done["ensemble"].u, expected)

    faults = [setting(1e15), setting(np.nan), lambda state: state]
    model = rolling(lambda state: faults.pop(0)(state))
    done = run(ensemble(), model, forecast_check=xda.ForecastCheck(retries=2))
    np.testing.assert_array_equal(done["ensemble"].u, np.roll(ensemble().u, 4, axis=1))


def test_a_member_leaves_every_component_of_a_tree():
    tree = xr.DataTree.from_dict({"ocean": ensemble(), "air": ensemble().rename(u="v")})
    calm = xda.FunctionModel(lambda state, start, end: state)
    model = xda.CoupledModel({"ocean": rolling(setting(1e15)), "air": calm})
    with pytest.warns(xda.XdaWarning, match=r"Member 2 .*'ocean/u' reaches"):
        done = run(tree, model, forecast_check=xda.ForecastCheck(on_failure="drop"))
    assert done["ensemble/air"].member.values.tolist() == [0, 1, 3, 4, 5]


@pytest.mark.parametrize(
    "check", [False, xda.ForecastCheck(limit=1e200), xda.ForecastCheck(limit={"u": np.inf})]
)
def test_it_can_be_tuned_or_turned_off(check):
    assert run(ensemble(), rolling(setting(5e3)), forecast_check=check)["ensemble"].u.max() == 5e3


def test_wrong_settings_are_refused():
    with pytest.raises(xda.XdaError, match=r"no variable 'U'. Did you mean 'u'"):
        run(ensemble(), rolling(None, None), forecast_check=xda.ForecastCheck(limit={"U": 10}))
    with pytest.raises(xda.XdaError, match="forecast_check must be"):
        run(ensemble(), rolling(None, None), forecast_check=100)
    with pytest.raises(xda.XdaError, match="limit must be a number above 1"):
        xda.ForecastCheck(limit=np.nan)


PROGRAM = """
import pathlib, shutil, sys, netCDF4
source, target, member, tally, speed = sys.argv[1:]
shutil.copy(source, target)
with open(tally, "a") as file:
    file.write(member)
with netCDF4.Dataset(target, "r+") as file:
    first = pathlib.Path(tally).read_text().count("1") == 1
    file["u"][:] += 1e15 if member == "1" and first else float(speed)
"""


@pytest.mark.parametrize("policy", [{"retries": 1}, {"on_failure": "drop"}, {}])
def test_a_program_follows_its_own_policy_and_only_the_failed_member_runs_again(tmp_path, policy):
    tally, store = tmp_path / "tally", tmp_path / "run.zarr"
    command = [sys.executable, "-c", PROGRAM, "{input}", "{output}", "{member}", tally, "{speed}"]
    model = xda.ExternalModel(command, parameters={"speed": [1, 2, 3]}, **policy)
    initial = ensemble(members=3)
    if "on_failure" in policy:
        with pytest.warns(xda.XdaWarning, match=r"dropped.*Member 1"):
            done = run(initial, model, TIMES[:3], store=store)
        np.testing.assert_allclose(done["ensemble"].u, initial.u[[0, 2]] + [[2], [6]])
        return
    if not policy:
        with pytest.raises(xda.XdaError, match=r"(?s)Member 1 failed.*Log: .*member-001"):
            run(initial, model, TIMES[:2], store=store)
    done = run(initial, model, TIMES[:2], store=store)
    np.testing.assert_allclose(done["ensemble"].u, initial.u + np.c_[1:4])
    assert sorted(tally.read_text()) == ["0", "1", "1", "2"]


def spin_up(state, start, end):
    """Perturbations grow a thousandfold in a window, each at its own pace, until they saturate."""
    return np.tanh(state * 10 ** (3 + 0.2 * state.member))


def convection(state, start, end):
    """One member at a time sets off, from a background that is a floor."""
    return xr.zeros_like(state) + 1e-5 + 100.0 * ((state.member == end) & (state.x == 3))


HEALTHY = {
    "from small perturbations": (ensemble(0, 1e-9), spin_up),
    "from rest": (ensemble(0, 0), lambda state, start, end: state + 1e7 * np.sin(state.x + end)),
    "to large units": (ensemble(0, 1), lambda state, start, end: state + 1e7 * np.sin(state.x)),
    "convection": (ensemble(1e-5, 0), convection),
    "rain from nothing": (ensemble(0, 0), lambda *given: convection(*given) - 1e-5),
    "forcing that starts late": (ensemble(0, 1e-15), lambda state, start, end: state + (end > 2)),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_spinning_up_and_setting_in_are_healthy(name):
    initial, forecast = HEALTHY[name]
    initial = initial.assign_coords(member=np.arange(6))
    assert run(initial, xda.FunctionModel(forecast))["cycles"].sizes["time"] == 4


def test_lorenz96_spins_up_from_its_fixed_point():
    model = xda.Lorenz96()
    rest = xr.full_like(model.initial_state(), 8.0).expand_dims(member=3)
    initial = rest + 1e-8 * np.random.default_rng(1).normal(size=(3, 40))
    (name,) = initial.data_vars
    obs = xda.observations(quantity=name, value=np.zeros(0), error=1.0, time=np.zeros(0))
    assert xda.cycle(initial, model, obs, None, times=np.arange(9.0))["ensemble"][name].std() > 2


def test_a_model_may_write_nan_on_its_land():
    initial = ensemble().assign(mask=("x", (np.arange(12) < 9).astype(np.int8)))
    model = xda.FunctionModel(lambda state, start, end: state.assign(u=state.u.where(state.mask)))
    assert run(initial, model)["ensemble"].u.isnull().sum() == 18


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda state: state.assign(u=state.u.assign_attrs(units="1")), "'u' in '1', not 'K'"),
        (lambda state: state.assign(u=state.u.mean("x")), "'u' of shape"),
        (lambda state: state.assign(u=state.u[0], v=state.u), "'u' of shape"),
    ],
)
def test_a_function_may_not_change_units_or_shapes(spoil, words):
    with pytest.raises(xda.XdaError, match=f"The forecast to 2 has {words}"):
        run(ensemble(units="K"), rolling(spoil))


def test_a_function_must_reach_the_end_of_the_window():
    hour = np.timedelta64(1, "h")
    times = np.datetime64("2020-01-01T00") + 12 * hour * np.arange(3)
    initial = ensemble().assign_coords(time=times[0])

    def advancing(hours):
        return xda.FunctionModel(lambda s, *_: s.assign_coords(time=s.time + hours * hour))

    assert run(initial, advancing(12), times)["ensemble"].time == times[-1]
    with pytest.raises(xda.XdaError, match=r"is for the time 2020-01-01T06.*, not 2020-01-01T12"):
        run(initial, advancing(6), times)


def test_a_function_that_stands_still_is_refused_on_request():
    model = xda.FunctionModel(lambda state, start, end: state + (state.member != 4))
    with pytest.raises(xda.XdaError, match=r"Member 4 failed .* stale"):
        run(ensemble(), model, forecast_check=xda.ForecastCheck(advance=True))
