"""Analyses and runs that have gone wrong as a whole say so, with figures, and others do not."""

import warnings

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xda
from xda.cli.commands.status import status_report

DAYS = np.datetime64("2020-01-01") + np.arange(5)
LETKF = xda.LETKF(localization=xda.GaspariCohn("2000 km"))
MODEL = xda.FunctionModel(lambda state, start, end: state.roll(lon=1))


def prior(lazy=False):
    values = 0.1 * np.random.default_rng(0).normal(size=(6, 9, 18))
    coords = {"lat": np.arange(-40.0, 50, 10), "lon": np.arange(0.0, 180, 10), "time": DAYS[0]}
    state = xr.Dataset({"ssh": (("member", "lat", "lon"), values)}, coords)
    return state.chunk(lon=9) if lazy else state


def observed(count=60, **columns):
    random = np.random.default_rng(1)
    usual = {
        "lon": random.uniform(0, 170, count),
        "lat": random.uniform(-40, 40, count),
        "value": 0.1 * random.normal(size=count),
        "time": np.resize(DAYS[1:], count),
    }
    return xda.observations(quantity="ssh", error=0.05, **(usual | columns))


def said(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xda.XdaWarning)
        result = action()
    return result, [str(each.message) for each in caught if each.category is xda.XdaWarning]


IN_METRES = xda.LETKF(localization=xda.GaspariCohn("1000 m"))
TROUBLE = {
    "cutoff": (observed(), IN_METRES, {}, "unused", ["No observation", "out of reach"]),
    "elsewhere": (observed(lat=70.0), LETKF, {}, "unused", ["No observation", "outside domain"]),
    "all but one": (
        observed(lat=np.r_[0.0, np.full(59, 70.0)]), LETKF, {}, "unused", ["outside domain"]
    ),
    "centimetres": (observed(value=25.0), LETKF, {}, "misfit", ["'ssh'", "value 25,", "units"]),
}  # fmt: skip


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", TROUBLE)
def test_an_analysis_warns_once_though_only_its_posterior_is_computed(name, lazy):
    obs, method, options, _, words = TROUBLE[name]
    for finish in (lambda each: each.compute(), lambda each: each.posterior.compute()):
        _, (message,) = said(lambda f=finish: f(xda.analyze(prior(lazy), obs, method, **options)))
        assert all(each in message for each in words)


def test_the_misfit_is_quoted_as_the_median_over_what_is_allowed():
    analysis, (message,) = said(lambda: xda.analyze(prior(), observed(value=25.0), LETKF))
    hx = xda.observe(prior(), observed())
    ratio = np.median(abs(25 - hx.mean("member")) / np.hypot(hx.std("member", ddof=1), 0.05))
    assert f"{ratio:.0f} times" in message
    assert not analysis.observations.status.any()


def test_a_lazy_analysis_reads_nothing_to_warn_and_finds_the_rest_when_computed():
    with Callback(start=lambda graph: pytest.fail("It computed.")):
        _, (message,) = said(lambda: xda.analyze(prior(lazy=True), observed(), IN_METRES))
        analysis = xda.analyze(prior(lazy=True) * np.nan, observed(), LETKF)
    assert "1000 m" in message
    with pytest.warns(xda.XdaWarning, match="60 land or missing state"):
        analysis.summary()


@pytest.mark.parametrize("method", [xda.OI, xda.Var3D])
def test_a_single_state_is_judged_by_its_covariance(method):
    def analyse(std):
        covariance = xda.SpatialCovariance(std={"ssh": std}, length="500 km")
        return xda.analyze(prior().isel(member=0), observed(value=25.0), method(covariance))

    assert "times further" in said(lambda: analyse(0.1))[1][0]
    assert not said(lambda: analyse(20.0))[1]


@pytest.mark.parametrize("name", TROUBLE)
def test_a_run_warns_once_and_its_report_and_status_lead_with_it(name, tmp_path):
    obs, method, _, kind, words = TROUBLE[name]
    store = tmp_path / "run.zarr"
    run, (message,) = said(lambda: xda.cycle(prior(), MODEL, obs, method, times=DAYS, store=store))
    assert all(each in message for each in words)
    assert xda.diagnostics.findings(run)[0].kind == kind
    assert status_report(store).splitlines()[1].startswith("Warning: ")


def test_a_run_that_loses_its_observations_later_warns_then():
    obs = observed(value=np.resize([0.0, 0.0, 0.0, 1.0], 60))
    _, (message,) = said(
        lambda: xda.cycle(prior(), MODEL, obs, LETKF, times=DAYS, background_check=4)
    )
    assert "2020-01-05" in message
    assert "15 background check" in message


def test_one_bad_day_leads_the_report_and_the_status(tmp_path):
    obs, store = observed(value=np.resize([0.0, 0.0, 25.0, 0.0], 60)), tmp_path / "run.zarr"
    run, (message,) = said(lambda: xda.cycle(prior(), MODEL, obs, LETKF, times=DAYS, store=store))
    assert "In the cycle to 2020-01-04" in message
    assert str(xda.diagnostics.findings(run)[0]) == message
    assert status_report(store).splitlines()[1] == f"Warning: {message}"


def test_observations_that_stay_unusable_are_named():
    obs = observed(lat=np.resize([0.0, 70.0, 70.0, 70.0], 60))
    _, (message,) = said(lambda: xda.cycle(prior(), MODEL, obs, LETKF, times=DAYS))
    assert "45 outside domain" in message


def test_a_lazy_analysis_warns_once_however_often_it_is_computed():
    analysis = xda.analyze(prior(lazy=True), observed(value=25.0), LETKF)
    assert len(said(lambda: (analysis.posterior.compute(), analysis.summary()))[1]) == 1
    enoi = xda.EnOI(prior().drop_vars("time"), localization=xda.GaspariCohn("1000 m"))
    assert said(lambda: xda.analyze(prior(lazy=True).isel(member=0), observed(), enoi))[1]


def test_the_wrong_year_is_named():
    obs = observed(time=np.resize(DAYS[1:], 60) - 3653)
    run, (message,) = said(lambda: xda.cycle(prior(), MODEL, obs, LETKF, times=DAYS))
    assert "0 of 60 do, and they lie from 2010-01-01 to 2010-01-04" in message
    assert "within the run's times" in xda.diagnostics.findings(run)[0].title
    _, (message,) = said(lambda: xda.analyze(prior(), obs, LETKF))
    assert "The prior is for 2020-01-01, but 60 of 60 observations" in message


@pytest.mark.parametrize("as_dimension", [False, True])
def test_an_initial_state_of_another_date_is_named(as_dimension):
    initial = prior().assign_coords(time=np.datetime64("2019-08-01"))
    initial = initial.expand_dims("time") if as_dimension else initial
    run, (message,) = said(lambda: xda.cycle(initial, MODEL, observed(), LETKF, times=DAYS))
    assert "dated 2019-08-01, but times[0] is 2020-01-01" in message
    assert xda.diagnostics.findings(run)[0].kind == "initial_time"


def test_windows_past_all_observations_are_named_before_they_are_committed(tmp_path):
    obs, store = observed(time=DAYS[2]), tmp_path / "run.zarr"
    with pytest.raises(xda.XdaWarning, match=r"The last 2 windows .* end `times` at 2020-01-03"):
        xda.cycle(prior(), MODEL, obs, LETKF, times=DAYS, store=store)
    assert "cycles" not in xda.open_run(store).children


def test_usual_losses_and_a_few_gross_errors_are_no_trouble():
    cloudy = observed(2000, value=np.where(np.arange(2000) % 97, np.nan, 0.0))
    worldwide = observed(2000, lat=np.where(np.arange(2000) % 97, 70.0, 0.0))
    spiked = observed(value=np.where(np.arange(60) % 7, 0.0, 1e4))
    for obs in (cloudy, worldwide, spiked):
        assert not said(lambda o=obs: xda.analyze(prior(), o, LETKF, background_check=5))[1]
        options = {"times": DAYS, "background_check": 5}
        assert not said(lambda o=obs, k=options: xda.cycle(prior(), MODEL, o, LETKF, **k))[1]
