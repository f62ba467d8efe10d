from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, letkf, no_computing, ring, scattered
from tests.methods.conformance import LinearProblem
from tests.models.programs import restarts, toy
from xda.cli.build import Builder
from xda.engine.method import Method

EXACT = {"atol": 1e-9, "rtol": 0}
AFTER = xda.MultiplicativeInflation(1.3, when="posterior")
BEFORE, NOISE = xda.MultiplicativeInflation(1.2), xda.AdditiveInflation(0.1, when="posterior")
C = xr.DataArray(np.linspace(0, 2, 12), dims="x")


def impact_of(prior, obs, method, model, truth, norm=None, area=False, **options):
    analysis = xda.analyze(prior, obs, method, **options)
    states = {"forecast": model(analysis.posterior), "background_forecast": model(prior)}
    return xda.observation_impact(
        analysis, method, **states, verification=truth, norm=norm, area=area, **options
    )


def on_ring(count=9):
    rng = np.random.default_rng(3)
    x, value, error = rng.uniform(0, 12, count), rng.normal(size=count), rng.uniform(0.5, 1, count)
    value[2] = error[2] = np.nan
    return xda.observations(quantity="u", x=x, value=value, error=error)


def shift(state):
    return state + 0.5 * state.roll({"x" if "x" in state.dims else "lon": 1})


def dense_impacts(prior, obs, truth, factor=1.0):
    """Those of the Kalman gain under `shift`, with the norm C; and the change in J."""
    used = obs.dropna("obs")
    h = np.array([np.interp(used.x, np.arange(12), row, period=12) for row in np.eye(12)]).T
    m = np.eye(12) + 0.5 * np.roll(np.eye(12), 1, axis=0)
    mean, p = prior.mean(0), np.cov(prior.T) * factor**2
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(used.error.values**2))
    d = used.value.values - h @ mean
    before, after = m @ mean - truth, m @ (mean + gain @ d) - truth
    expected = d * (gain.T @ m.T @ (C.values * (before + after))) / 2
    return np.insert(expected, 2, 0), C.values @ (after**2 - before**2) / 2


def members(count):
    values = np.random.default_rng(count).normal(size=(count, 12))
    return ring().isel(member=0, drop=True).assign(u=(("member", "x"), values))


def both_ways(prior, obs, method):
    """The impacts from one analysis and from a run, each with the state that verified them."""
    truth = ring(seed=5).isel(member=0)
    yield impact_of(prior, obs, method, shift, truth, {"u": C}), truth.u.values
    model = xda.FunctionModel(lambda state, start, end: shift(state) if start else state)
    timed = obs.assign_coords(time=("obs", np.ones(obs.sizes["obs"], int)))
    run = xda.cycle(prior, model, timed, xda.ObservationImpact(method, 1, {"u": C}), times=range(3))
    sums = run["cycles"].to_dataset()[["error_change", "estimated_change"]].isel(time=1, drop=True)
    found = xda.observations_with_impact(run).assign_coords(sums)
    yield found, run["posterior"].u.sel(statistic="mean").values[1]


# With 6 members these leave combinations of the prior's. With 14, any ensemble spans the state.
@pytest.mark.parametrize(
    ("count", "method"),
    [
        (6, xda.ETKF(rotate=True)),
        (6, xda.EnSRF()),
        (6, xda.ETKF([BEFORE, AFTER])),
        (6, xda.ETKF([BEFORE, xda.RTPP(0.9)], rotate=True)),
        (6, xda.EAKF(inflation=[xda.RTPP(0.5), AFTER])),
        (6, xda.DEnKF()),
        (6, xda.EnKF(inflation=xda.RTPP(0.5))),
        (14, xda.EnKF()),
        (14, xda.ETKF(replace(BEFORE, capped=True))),
        (14, xda.ETKF({"u": [xda.MinimumSpread(0.8), AFTER]})),
        (14, xda.ETKF(xda.RTPS(0.9))),
        (14, xda.DEnKF(inflation=[BEFORE, xda.RTPS(0.5), NOISE], rotate=True)),
    ],
)
def test_each_impact_is_the_kalman_gains_and_they_sum_to_the_change(count, method):
    prior, obs = members(count), on_ring()
    factor = 1.2 if any(each.acts_on_prior for each in method.inflations) else 1.0
    for found, truth in both_ways(prior, obs, method):
        expected, change = dense_impacts(prior.u.values, obs, truth, factor)
        assert_allclose(found.impact, expected, **EXACT)
        sums = [found.impact.sum(), found.error_change, found.estimated_change]
        assert_allclose(sums, change, **EXACT)


@pytest.mark.parametrize("inflation", [xda.RTPS(0.9), NOISE])
def test_where_the_forecasts_cannot_hold_the_gain_impacts_are_near_and_sum_to_the_change(inflation):
    prior, obs = members(6), on_ring()
    for found, truth in both_ways(prior, obs, xda.ETKF(inflation)):
        expected, change = dense_impacts(prior.u.values, obs, truth)
        assert np.linalg.norm(found.impact - expected) < 0.3 * np.linalg.norm(expected)
        assert_allclose(found.impact.sum(), change, **EXACT)
        assert abs(found.estimated_change - change) > 1e-6


def leaving_out_each(prior, obs, method, truth, name, **options):
    """Under persistence, each impact from an analysis in which that innovation is zero."""

    def mean(value):
        analysis = xda.analyze(prior, obs.assign(value=value), method, **options)
        return analysis.posterior[name].mean("member")

    innovation = obs.value - xda.analyze(prior, obs, method, **options).observations.prior_mean
    whole = mean(obs.value)
    errors = whole + prior[name].mean("member") - 2 * truth[name]
    without = (mean(obs.value - innovation * row) for row in np.eye(obs.sizes["obs"]))
    return np.array([((whole - each) * errors).sum() / 2 for each in without])


@pytest.mark.parametrize(
    ("inflation", "name"),
    [(xda.RTPS(0.9), "u"), (xda.RTPP(0.9), "u"), (None, "rate"), (xda.RTPS(0.9), "rate")],
)
def test_localised_impacts_are_near_those_of_the_local_gains(inflation, name):
    prior, truth = members(10), ring(seed=5).isel(member=0).assign(rate=1.0)
    prior["rate"] = prior.u[:, ::3].sum("x")
    obs = on_ring(12).assign_coords(x=("obs", np.arange(12.0)))
    method = xda.LETKF(xda.GaspariCohn(5), inflation)
    expected = leaving_out_each(prior, obs, method, truth, name)
    found = impact_of(prior, obs, method, lambda x: x, truth, {name: 1})
    print(
        np.linalg.norm(found.impact - expected) / np.linalg.norm(expected),
        float(found.estimated_change / found.error_change),
    )
    assert np.linalg.norm(found.impact - expected) < 0.3 * np.linalg.norm(expected)
    assert_allclose(found.impact.sum(), expected.sum(), **EXACT)


def test_an_observed_variable_that_is_not_analysed():
    prior, obs, method = ring().assign(v=ring(seed=1).u), on_ring(), xda.ETKF(BEFORE)
    truth = prior.isel(member=0)
    expected = leaving_out_each(prior, obs, method, truth, "v", variables=["v"])
    found = impact_of(prior, obs, method, lambda x: x, truth, variables=["v"])
    assert_allclose(found.impact, expected, **EXACT)


def test_with_logarithms_relaxation_hardly_changes_the_impacts():
    prior, obs, truth = np.exp(0.2 * members(14)), on_ring(), np.exp(ring(seed=5).isel(member=0))
    obs = obs.assign(value=3 + obs.value / 4, error=obs.error / 4)
    plain, relaxed = (
        impact_of(prior, obs, xda.ETKF(each), shift, truth, log=["u"]).impact
        for each in (xda.RTPS(0.0), xda.RTPS(0.5))
    )
    assert np.linalg.norm(relaxed - plain) < 0.2 * np.linalg.norm(plain)


@pytest.mark.parametrize("taper", [None, xda.GaspariCohn(5)])
def test_with_relaxation_the_way_that_hx_is_given_does_not_matter(taper):
    prior, obs, truth = ring(), on_ring(), ring(seed=5).isel(member=0)
    obs = obs.assign_coords(x=obs.x.round() % 12)  # where H commutes with local weights
    obs.value[0] = 40
    method = xda.LETKF(taper, [BEFORE, xda.RTPS(0.8)], rotate=True)
    expected = impact_of(prior, obs, method, shift, truth, background_check=4)
    assert expected.impact[0] == 0
    for supplied in (lambda hx: {"hx": hx}, lambda hx: {"operators": {"u": hx}}):
        before = supplied(xda.observe(prior, obs))
        analysis = xda.analyze(prior, obs, method, background_check=4, **before)
        states = {"forecast": shift(analysis.posterior), "background_forecast": shift(prior)}
        after = supplied(xda.observe(analysis.posterior, obs))
        found = xda.observation_impact(analysis, method, **states, verification=truth, **after)
        assert_allclose(found.impact, expected.impact, **EXACT)


def test_an_analysis_keeps_its_prior_unread_and_notices_another():
    prior, obs, method = ring().chunk(x=6), on_ring(), xda.ETKF(xda.RTPS(0.5))
    analysis = xda.analyze(prior, obs, method).compute()
    assert analysis.prior is prior
    states = {"forecast": analysis.posterior, "background_forecast": ring()}
    states["verification"] = ring(seed=5)
    assert not xda.observation_impact(analysis, method, **states).chunks
    for other, message in ((prior + 1, "no longer gives"), (None, "has none")):
        with pytest.raises(xda.XdaError, match=message):
            xda.observation_impact(replace(analysis, prior=other), method, **states)


def test_localised_impacts_equal_a_dense_version_with_a_mask_and_a_region():
    prior = ensemble(depth=[0, 10, 20])
    prior["salt"] = ensemble(depth=[0, 10, 20], seed=2).sst
    truth = prior.isel(member=0) * 0.3
    truth.sst[0, 4, 4] = np.nan
    obs, sea = scattered(25, depth=np.linspace(0, 20, 25)), prior.lon != 60
    norm = {"sst": 2.0, "salt": prior.lat > 0}
    method = xda.LETKF(xda.Localization(xda.Boxcar("5000 km"), vertical=xda.GaspariCohn("15 m")))
    found = impact_of(prior, obs, method, shift, truth, norm, True, mask=sea)

    posterior = xda.analyze(prior, obs, method, mask=sea).posterior
    y, x = xda.observe(posterior, obs, mask=sea), shift(posterior)
    lat, lat_o, apart = map(np.radians, (prior.lat, obs.lat.variable, prior.lon - obs.lon.variable))
    lat_o = xr.DataArray(lat_o)
    cosine = np.sin(lat) * np.sin(lat_o) + np.cos(lat) * np.cos(lat_o) * np.cos(apart)
    r = abs(prior.depth - xr.DataArray(obs.depth.variable)) / 7.5
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / 3 / r.clip(1)
    taper = (6371 * np.arccos(cosine) <= 5000) * near.where(r < 1, far).where(r < 2, 0)
    errors = x.mean("member") + shift(prior).mean("member") - 2 * truth
    area = np.cos(lat) / np.cos(lat).sum() / 12
    y = xr.DataArray((y - y.mean("member")).variable)
    total = 0
    for name, c in norm.items():
        covariance = xr.dot(y, x[name] - x[name].mean("member"), dim="member") / 5
        terms = taper * covariance * c * area * sea * errors[name]
        total += terms.sum(["depth", "lat", "lon"]).values
    expected = ((found.value - found.prior_mean) / found.error**2 * total / 2).fillna(0)
    assert 10 < (found.status == 0).sum() < 25
    assert_allclose(found.impact, expected, **EXACT)


@pytest.mark.parametrize(
    "method",
    [letkf(), xda.ETKF(), replace(letkf(), inflation=xda.RTPS(0.8)), xda.EnKF(inflation=NOISE)],
)
def test_it_is_lazy_and_independent_of_chunks(method):
    prior, obs = ensemble(), scattered()
    prior["rate"] = ("member", np.arange(6.0))
    truth, norm = prior.isel(member=0), {"sst": 1.0, "rate": 0.1}

    def model(state):
        return state * 2

    expected = impact_of(prior, obs, method, model, truth, norm)
    with no_computing():
        lazy = impact_of(prior.chunk(lon=4, member=3), obs, method, model, truth, norm)
    xr.testing.assert_allclose(lazy.compute(), expected, **EXACT)
    assert expected.impact.all()


def test_what_would_give_wrong_impacts_is_refused():
    prior, obs, method = ring(), on_ring(), xda.ETKF()
    truth, hx = prior.isel(member=0), xda.observe(prior, obs)
    cases = [
        ("cannot be added", {"prior": prior.assign(v=prior.u)}),
        ("no analysed variable", {"norm": {"U": 1}}),
        ("negative", {"norm": {"u": -prior.x}}),
        ("differs from the state", {"truth": truth.isel(x=slice(None, None, -1))}),
        ("along 'time'", {"truth": truth.expand_dims(time=2)}),
        ("6 members", {"model": lambda state: state.mean("member")}),
        ("H of the posterior", {"hx": hx}),
    ]
    for message, change in cases:
        given = {"prior": prior, "obs": obs, "method": method, "model": shift, "truth": truth}
        with pytest.raises(xda.XdaError, match=message):
            impact_of(**given | change)
    with pytest.raises(xda.XdaError, match="ensemble Kalman filter"):
        xda.ObservationImpact(xda.KF())


@pytest.mark.parametrize(
    ("lead", "within", "inflation"),
    [(1, False, AFTER), (2, False, xda.RTPS(0.9)), (1, True, None), (1, True, xda.RTPS(0.9))],
)
def test_cycled_impacts_sum_to_the_change_against_the_later_analysis(lead, within, inflation):
    problem, method = LinearProblem(), xda.ETKF(inflation, rotate=True)
    m, stepping = problem.matrix, problem.model
    if within:
        problem.times, m = np.array([0, 2, 4]), m @ m

        def path(state, start, end):
            times = [start + 1, end]
            states = [stepping.forecast(state, start, time) for time in times]
            return xr.concat(states, "time").assign_coords(time=times)

        problem.model = xda.FunctionModel(path)
    run = problem.run(xda.ObservationImpact(method, lead))
    xr.testing.assert_equal(run["posterior"].u, problem.run(method)["posterior"].u)
    assert run["cycles"].at_own_times.values.all() == within
    b, a = (run[group].u.sel(statistic="mean").values for group in ("prior", "posterior"))
    m = np.linalg.matrix_power(m, lead)
    change = ((a[:-lead] @ m.T - a[lead:]) ** 2 - (b[:-lead] @ m.T - a[lead:]) ** 2).sum(1) / 2
    obs = xda.observations_with_impact(run)
    sums = obs.impact.groupby(obs.cycle_time).sum(skipna=False)
    assert_allclose(sums, [*change, *[np.nan] * lead], **EXACT)
    assert_allclose(run["cycles"].error_change[lead:], change, **EXACT)
    assert_allclose(run["cycles"].estimated_change[lead:], change, **EXACT)


@pytest.mark.filterwarnings("ignore:.*past all observations")
def test_a_lazy_run_from_toml_resumes_through_windows_of_any_size(tmp_path):
    inner = {"name": "LETKF", "localization": {"name": "GaspariCohn", "cutoff": 4}}
    inner["inflation"] = {"name": "RTPS", "alpha": 0.7}
    table = {"name": "ObservationImpact", "method": inner, "lead": 2, "norm": {"u": 2}}
    method = Builder(tmp_path).value(table, Method, "method")
    obs = on_ring(80).assign_coords(time=("obs", np.repeat([2, 1, 3], [70, 6, 4])))
    model = xda.FunctionModel(lambda state, start, end: state.roll(x=1))
    expected = xda.cycle(ring(), model, obs, method, times=np.arange(5))
    for stop in (3, 5):
        store = tmp_path / "run.zarr"
        xda.cycle(ring().chunk(x=6), model, obs, method, times=np.arange(stop), store=store)
    found = xda.observations_with_impact(xda.open_run(store))
    assert_allclose(found.impact, xda.observations_with_impact(expected).impact, **EXACT)
    assert (found.impact.isnull() == (found.time == 3)).all()
    assert ((found.impact == 0) == (found.status != 0)).all()


def test_an_external_model(tmp_path):
    obs = xda.observations(quantity="u", value=[3.0, 9, 7], error=4.0, x=1.0, time=[1, 2, 3])
    model, method = toy(tmp_path, ("ok",) * 2), xda.ObservationImpact(xda.ETKF(), lead=1)
    initial = restarts(tmp_path, 2)
    for stop in (2, 3):
        store = tmp_path / "run.zarr"
        run = xda.cycle(initial, model, obs, method, times=np.arange(stop), store=store)
    b, a = (run[group].u.sel(statistic="mean").values for group in ("prior", "posterior"))
    change = ((a[:-1] + 1 - a[1:]) ** 2 - (b[:-1] + 1 - a[1:]) ** 2).sum(1) / 2
    assert_allclose(xda.observations_with_impact(run).impact[:-1], change, **EXACT)


def test_empty_windows_and_dropped_members():
    obs = on_ring().assign_coords(time=("obs", np.full(9, 2)))
    model = xda.FunctionModel(
        lambda state, start, end: state.drop_sel(member=2) if end == 3 else state
    )
    initial = ring().assign_coords(member=range(6))
    method = xda.ObservationImpact(xda.ETKF(), lead=1)
    run = xda.cycle(initial, model, obs, method, times=np.arange(4))
    assert run["cycles"].total_impact[1] == 0
    analysis = xda.analyze(initial, obs, xda.ETKF())
    kept = analysis.posterior.drop_sel(member=2)
    expected = xda.observation_impact(
        replace(analysis, posterior=kept),
        xda.ETKF(),
        forecast=kept,
        background_forecast=initial.drop_sel(member=2),
        verification=kept,
    )
    assert_allclose(xda.observations_with_impact(run).impact, expected.impact, **EXACT)
