"""The time loop, in memory."""

from functools import partial

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import reference
from tests.builders import ensemble, letkf, ring, scattered, single

persistence = xda.FunctionModel(lambda state, start, end: state)
shifting = xda.FunctionModel(lambda state, start, end: 1.1 * state.roll(x=int(end - start)))


def ring_obs(times, seed=0):
    rng = np.random.default_rng(seed)
    return single("u", rng.normal(size=len(times)), x=rng.integers(0, 12, len(times)), time=times)


def names(run):
    return [xda.Status(code).name for code in run["observations"].status.values]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_run_equals_forecasts_and_analyses_by_hand(lazy):
    state, obs, method = (
        ring(),
        ring_obs([3, 1, 1, 2, 4, 4, 3, 1]),
        letkf(4, inflation=xda.RTPS(0.5)),
    )
    initial = state.chunk(x=5) if lazy else state
    run = xda.cycle(initial, shifting, obs, method, times=[0, 1, 2, 3, 4, 5], ensembles=True)
    for time in range(1, 6):
        prior = shifting.forecast(state, time - 1, time)
        analysis = xda.analyze(prior, obs.isel(obs=obs.time.values == time), method)
        state = analysis.posterior
        for group, expected in (("prior", prior.u), ("posterior", state.u)):
            moments = [expected.mean("member"), expected.std("member", ddof=1)]
            assert_allclose(run[group].u.sel(time=time), moments, atol=1e-13)
            assert_allclose(run[f"{group}_ensemble"].u.sel(time=time), expected, atol=1e-13)
        rows = run["observations"].to_dataset().query(obs=f"cycle_time == {time}")
        assert_allclose(rows.posterior_mean, analysis.observations.posterior_mean)
    xr.testing.assert_allclose(run["ensemble"].to_dataset(), state)
    assert (run["ensemble"].u.chunks is not None) == lazy
    assert run["posterior"].u.dims == ("time", "statistic", "x")
    assert run["cycles"].used.values.tolist() == [3, 1, 2, 2, 0]
    assert_array_equal(run["observations"].value, obs.value[run["observations"].input_row.values])


@pytest.mark.parametrize(
    ("times", "observed"),
    [
        (np.arange(31) * 0.1, np.cumsum([0] + [0.1] * 31)),
        (np.arange(31) * 0.1, np.float32(np.arange(32) * 0.1)),
        (np.arange(31).astype("M8[D]"), np.arange(32).astype("M8[D]").astype("M8[ns]")),
    ],
)
def test_observations_on_window_edges_are_each_used_once(times, observed):
    run = xda.cycle(ring(), persistence, ring_obs(observed), letkf(4), times=times)
    assert run["observations"].input_row.values.tolist() == list(range(1, 31))
    assert run["cycles"].used.values.tolist() == [1] * 30
    assert run.attrs["observations_outside_times"] == 2


@pytest.mark.parametrize(
    ("calendar", "flagged"), [("noleap", "2020-02-29T12"), ("360_day", "2020-03-31T12")]
)
def test_real_dates_match_a_model_calendar_by_date(calendar, flagged):
    times = [cftime.datetime(2020, month, 1, calendar=calendar) for month in (2, 3, 4, 5)]
    obs = ring_obs(["2020-02-28T12", "2020-03-01T00", "2020-03-01T01", flagged, "2020-04-02T00"])
    run = xda.cycle(ring(), persistence, obs, letkf(4), times=times)
    rows = run["observations"].to_dataset().sortby("input_row")
    assert rows.status.values.tolist() == [0, 0, 0, xda.Status.DATE_NOT_IN_CALENDAR, 0]
    assert [time.month for time in rows.cycle_time.values[[0, 1, 2, 4]]] == [3, 3, 4, 5]
    assert list(run["posterior"].time.values) == times[1:]


def growing(state, start, end, every=0.5):
    """Each member drifts at a rate of its own; linear, so that interpolation in time is exact."""
    times = xr.DataArray(np.arange(start + every, end + 1e-9, every), dims="time")
    return state.assign(u=state.u + state.rate * (times - start)).assign_coords(time=times)


@pytest.mark.parametrize("chunks", [None, {"x": 5}])
def test_observations_meet_the_forecast_at_their_own_times(chunks):
    state = ring().assign(rate=ring(seed=4).u)
    obs = ring_obs([0.2, 1.3, 2.0, 0.7])
    initial, model = state.chunk(chunks) if chunks else state, xda.FunctionModel(growing)
    method = letkf(5, inflation=xda.MultiplicativeInflation(1.2, everywhere=True))
    run = xda.cycle(initial, model, obs, method, times=[0, 2])
    state = state + 0.2 * (state - state.mean("member"))
    x, value = obs.x.values, obs.value.values
    hx = state.u.values[:, x] + state.rate.values[:, x] * obs.time.values

    def analysed(members, at):
        taper = reference.gaspari_cohn(np.minimum((x - at) % 12, (at - x) % 12), 5)
        return reference.update(members, hx, value, 0.5, taper)

    for i in range(12):
        expected = analysed((state.u + 2 * state.rate).values[:, i], i)
        assert_allclose(run["ensemble"].u[:, i], expected, atol=1e-12)
    expected = [analysed(hx[:, k], at).mean() for k, at in enumerate(x)]
    assert_allclose(run["observations"].posterior_mean, expected)
    assert run["ensemble"].u.dims == ("member", "x")
    assert run["cycles"].at_own_times.item() == 1
    assert run["observations"].at_own_time.all()
    at_end = xda.cycle(initial, persistence, obs, method, times=[0, 2])
    assert at_end["cycles"].at_own_times.item() == 0
    assert at_end["observations"].at_own_time.values.tolist() == [0, 0, 1, 0]


def test_localisation_in_time_weighs_the_error():
    times = np.array(["2020-01-01", "2020-01-02"], "M8[h]")
    obs = ring_obs(times[1] - np.array([0, 5, 13]))
    method = xda.LETKF(xda.Localization(xda.GaspariCohn(4), time=xda.GaspariCohn("12 h")))
    run = xda.cycle(ring(), persistence, obs, method, times=times)
    assert names(run) == ["USED", "USED", "OUT_OF_REACH"]
    near = obs.isel(obs=[0, 1])
    near["error"] = near.error / np.sqrt(reference.gaspari_cohn(np.array([0, 5]), 12))
    assert_allclose(run["ensemble"].u, xda.analyze(ring(), near, letkf(4)).posterior.u)


def test_a_parameter_is_estimated_with_the_state():
    rng, times = np.random.default_rng(0), np.arange(21)
    initial = ring(members=20).assign(source=("member", rng.normal(size=20)))
    model = xda.FunctionModel(lambda s, start, end: (0.5 * s.u + s.source).to_dataset(name="u"))
    obs = single("u", 3 + rng.normal(0, 0.1, 20), 0.1, x=np.arange(20) % 12, time=times[1:])
    source = xda.cycle(initial, model, obs, letkf(6), times=times)["posterior"].source
    assert source.sel(statistic="mean")[-1] == pytest.approx(1.5, abs=0.05)
    assert source.sel(statistic="spread")[-1] < 0.05


@pytest.mark.parametrize("inflation", [xda.MultiplicativeInflation(1.2), xda.RTPS(0.9)])
def test_what_no_observation_reaches_keeps_its_spread_and_the_graph_stays_flat(inflation):
    sizes = []

    def forecast(state, start, end):
        sizes.append(len(state.u.data.dask))
        return state

    initial = ring().assign(v=ring(seed=2).u).chunk(x=6)
    method = xda.LETKF(xda.Localization(xda.Boxcar(2), variables={"u": ["u"]}), inflation)
    obs = single("u", x=0, time=np.arange(1, 51))
    run = xda.cycle(initial, xda.FunctionModel(forecast), obs, method, times=np.arange(51))
    assert_array_equal(run["ensemble"].v, initial.v)
    assert_array_equal(run["ensemble"].u[:, 3:10], initial.u[:, 3:10])
    assert (run["ensemble"].u[:, 0] != initial.u[:, 0]).all()
    assert len(set(sizes[1:])) == 1


def test_a_free_run_scores_without_assimilating_and_takes_a_data_array():
    initial, obs = ensemble(units="K").sst, scattered(time=1)

    def in_place(state, start, end):
        state += 1
        return state

    run = xda.cycle(initial, xda.FunctionModel(in_place), obs, None, times=[0, 1, 2])
    assert_array_equal(initial, ensemble().sst)
    assert_allclose(run["ensemble"].sst, initial + 2)
    assert set(names(run)) == {"PASSIVE"}
    assert_allclose(run["observations"].prior_mean, xda.observe(initial, obs).mean("member") + 1)
    assert run["posterior"].sst.attrs == {"units": "K"}


def test_a_model_may_work_in_place_and_forget_metadata():
    class Careless:
        def forecast(self, state, start, end):
            state.u.values[:] *= 2
            return xr.Dataset({"u": (state.u.dims, state.u.values)}, {"x": state.x.values})

    initial = ring()
    run = xda.cycle(initial, Careless(), single("u", x=11.5, time=1), letkf(3), times=[0, 1])
    xr.testing.assert_identical(initial, ring())
    assert names(run) == ["USED"]  # the axis is still periodic


def test_a_grid_that_moves_is_resolved_again():
    moving = xda.FunctionModel(lambda state, start, end: state.assign_coords(lon=state.lon + 30))
    obs = single(lon=0, lat=0, error=1e9, time=[1, 2])
    with pytest.warns(xda.XdaWarning, match="At 2, the model has changed the coordinate 'lon'"):
        run = xda.cycle(ensemble(), moving, obs, letkf(), times=[0, 1, 2])
    expected = ensemble().sst.sel(lat=0, lon=[330, 300]).mean("member")
    assert_allclose(run["observations"].prior_mean, expected)


@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_without_the_forecast_check_missing_values_are_still_reported():
    cycle = partial(xda.cycle, forecast_check=False)
    model = xda.FunctionModel(lambda state, start, end: state.where(state.member != end))
    with pytest.warns(xda.XdaWarning, match="12 points were missing in some members"):
        cycle(ring(), model, ring_obs([1]), letkf(3), times=[0, 1])
    region = xda.FunctionModel(lambda state, start, end: state.where(state.x >= start))
    with pytest.warns(xda.XdaWarning, match="At 2, 1 more points were missing in every member"):
        cycle(ring(), region, ring_obs([1]), letkf(3), times=[0, 1, 2])
    everything = xda.FunctionModel(lambda state, start, end: state * (np.nan if end > 1 else 1))
    with pytest.raises(xda.XdaError, match="to 2 holds no point that is finite"):
        cycle(ring(), everything, ring_obs([1]), letkf(3), times=[0, 1, 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [0]}, "at least one window"),
        ({"times": ["2020-01-01", "2020-01-02"]}, "both as dates"),
        ({"obs": single("u", x=1)}, "need a `time`"),
        ({"model": lambda state, start, end: state}, "FunctionModel"),
        ({"model": xda.FunctionModel(lambda s, a, b: s.u.values)}, "is a ndarray"),
        ({"model": xda.FunctionModel(lambda s, a, b: s.isel(x=[0]))}, "1 along 'x'"),
        ({"model": xda.FunctionModel(lambda s, a, b: s.rename(u="w"))}, "lacks the variable 'u'"),
        ({"model": xda.FunctionModel(lambda s, a, b: s.expand_dims(time=[0.5]))}, "finish at its"),
        ({"variable": ["u"]}, "Did you mean 'variables'"),
    ],
)
def test_bad_runs_are_refused(change, message):
    call = {"model": persistence, "obs": ring_obs([1]), "method": letkf(3), "times": [0, 1]}
    with pytest.raises(xda.XdaError, match=message):
        xda.cycle(ring(), **call | change)


@pytest.mark.parametrize(("dim", "method"), [("x", xda.ETKF()), ("member", xda.UKF())])
def test_a_model_may_return_its_labels_in_another_order(dim, method):
    state = ring().assign_coords(member=np.arange(ring().sizes["member"]))
    flipping = xda.FunctionModel(lambda state, start, end: state.isel({dim: slice(None, None, -1)}))
    flipped, plain = (
        xda.cycle(state, model, ring_obs([1, 2]), method, times=[0, 1, 2])["posterior"].u
        for model in (flipping, persistence)
    )
    xr.testing.assert_allclose(flipped, plain)


@pytest.mark.parametrize("times", [np.arange(3), np.arange(3).astype("M8[D]").astype("M8[ns]")])
def test_a_time_dimension_of_one_moves_on_with_the_run(times):
    state = ring().expand_dims(time=times[:1])
    run = xda.cycle(state, persistence, ring_obs(times[1:]), xda.ETKF(), times=times)
    assert_array_equal(run["ensemble"].time, times[-1:])


def test_durations_and_a_state_along_statistic_are_refused():
    with pytest.raises(xda.XdaError, match="not durations"):
        xda.cycle(ring(), persistence, ring_obs([1]), None, times=np.arange(2).astype("m8[h]"))
    with pytest.raises(xda.XdaError, match="along `statistic`"):
        xda.cycle(ring().rename(u="statistic"), persistence, ring_obs([1]), None, times=[0, 1])


def test_a_run_may_start_from_the_mean_of_an_earlier_one():
    first = xda.cycle(ring(), persistence, ring_obs([1]), xda.ETKF(), times=[0, 1])
    mean = first["posterior"].to_dataset().isel(time=-1).sel(statistic="mean")
    run = xda.cycle(mean, persistence, ring_obs([2]), None, times=[1, 2])
    assert_allclose(run["prior"].u.sel(time=2, statistic="mean"), mean.u)
