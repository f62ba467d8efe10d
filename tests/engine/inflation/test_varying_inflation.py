import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.builders import ensemble, letkf, ring, scattered, single
from tests.methods.conformance import LinearProblem, assert_lazy_and_independent_of_chunks
from xda.cli.build import Builder
from xda.covariance.inflation import Inflations

STILL = xda.FunctionModel(lambda state, start, end: state)


def on_ring(value, x, error=0.5, **columns):
    return xda.observations(quantity="u", value=value, error=error, x=x, **columns)


@pytest.mark.parametrize("localised", [True, False])
def test_adaptive_equals_a_naive_estimator(localised):
    prior, x, y = ring(20), np.array([0, 1, 2, 4, 19]), np.array([3, -2, 2.5, 0.1, np.nan])
    inflation = xda.AdaptiveInflation(1.2, uncertainty=0.5, minimum=0.5)
    taper = xda.GaspariCohn(4)
    method = xda.LETKF(taper if localised else None, inflation)
    analysis = xda.analyze(prior, on_ring(y, x), method)
    hx, expected = prior.u.values[:, x[:4]], []
    for point in range(20):
        gap = abs(x[:4] - point)
        rho = taper(np.minimum(gap, 20 - gap)) if localised else np.ones(4)
        p, b = rho.sum(), rho @ hx.var(0, ddof=1) / 0.25
        a = (1.2 - 0.02 * max(1 - p, 0)) ** 2
        if p > 0:
            seen = (rho @ (y[:4] - hx.mean(0)) ** 2 / 0.25 - p) / b
            a += 0.25 / (0.25 + 2 / p * ((a * b + p) / b) ** 2) * (seen - a)
        expected.append(a**0.5)
    factor = analysis.extras["inflation"].u
    assert factor.dims == (("x",) if localised else ())
    assert_allclose(factor, expected if localised else expected[0], rtol=1e-12)
    fixed = xda.LETKF(method.localization, xda.MultiplicativeInflation(1.2, capped=True))
    assert_allclose(analysis.posterior.u, xda.analyze(prior, on_ring(y, x), fixed).posterior.u)


def test_adaptive_recovers_two_deficits_and_forgets_when_observations_cease():
    prior, rng = ring(60, 20), np.random.default_rng(0)
    prior = (prior - prior.mean("member")) / prior.std("member", ddof=1)
    x, time = np.tile(np.arange(60), 150), np.repeat(np.arange(1, 151), 60)
    obs = on_ring(rng.normal(0, np.hypot(np.where(x < 30, 1.3, 2), 0.5)), x, time=time)
    method = xda.LETKF(xda.GaspariCohn(6), xda.AdaptiveInflation(uncertainty=0.3))
    model = xda.FunctionModel(lambda state, start, end: prior)
    run = xda.cycle(prior, model, obs, method, times=np.arange(191))
    factor = run["inflation"].u.values
    assert_allclose(
        [factor[90:150, 6:24].mean(), factor[90:150, 36:54].mean()], [1.3, 2], rtol=0.06
    )
    assert_allclose(factor[-1] - 1, (factor[149] - 1) * 0.9**40)
    assert_array_equal(run["ensemble"].u, prior.u)


def test_adaptive_follows_variable_and_vertical_localisation():
    prior = ensemble(depth=[0, 100]).assign(other=lambda d: d.sst * 2)
    local = xda.Localization(
        xda.GaspariCohn("4000 km"), vertical=xda.GaspariCohn("50 m"), variables={"sst": ["sst"]}
    )
    obs, method = single(value=9, lon=30, lat=0, depth=0), xda.LETKF(local, xda.AdaptiveInflation())
    factor = xda.analyze(prior, obs, method).extras["inflation"]
    assert factor.sst.sel(lon=30, lat=0, depth=0) > 1
    assert (factor.sst.sel(depth=100) == 1).all()
    assert (factor.other == 1).all()
    lazy = xda.analyze(prior.chunk(lon=5), obs, method).compute()
    xr.testing.assert_allclose(lazy.extras["inflation"], factor)
    again = xda.analyze(prior, obs, xda.LETKF(local, xda.AdaptiveInflation(factor)))
    assert again.extras["inflation"].sst.max() > factor.sst.max()


@pytest.mark.parametrize(
    "noise", [0.5, xda.RandomField(0.5, "3000 km"), ensemble(members=9, seed=4)]
)
def test_additive_is_centred_and_seen_by_h(noise):
    prior, obs, method = ensemble(), scattered(), letkf(inflation=xda.AdditiveInflation(noise))
    perturbed = xda.analyze(prior, obs.isel(obs=[]), method).posterior
    added = (perturbed - prior).sst
    assert_allclose(added.mean("member"), 0, atol=1e-14)
    std = 1 if isinstance(noise, xr.Dataset) else 0.5
    assert_allclose(added.var("member", ddof=1).mean() ** 0.5, std, rtol=0.15)
    expected = xda.analyze(perturbed, obs, letkf()).posterior
    xr.testing.assert_allclose(xda.analyze(prior, obs, method).posterior, expected)


def test_a_list_is_lazy_and_independent_of_chunks():
    history = ensemble(depth=[0, 10], members=9, seed=3).chunk(lon=5).rename(member="time")
    history["time"] = np.datetime64("2000-01-01", "ns") + np.arange(9) * np.timedelta64(1, "D")
    inflation = [
        xda.AdditiveInflation(0.2),
        xda.AdaptiveInflation(1.1),
        xda.RTPS(0.5),
        xda.AdditiveInflation(history.isel(lon=[0, 3, 6, 9]), "posterior", scale=0.1),
    ]
    prior = ensemble(lon=[0, 90, 180, 270], depth=[0, 10], members=7)
    assert_lazy_and_independent_of_chunks(letkf("8000 km", inflation=inflation), prior)


def test_logarithms_bounds_and_masks():
    prior, method = np.exp(ensemble()), letkf(inflation=xda.AdditiveInflation(3.0, "posterior"))
    mask = prior.lon > 0
    options = {"log": ["sst"], "bounds": {"sst": (None, 9)}, "mask": mask}
    posterior = xda.analyze(prior, scattered(), method, **options).posterior.sst
    assert posterior.min() > 0
    assert posterior.where(mask).max() == 9
    assert_array_equal(posterior.sel(lon=0), prior.sst.sel(lon=0))


def test_unobserved_places_are_left_alone_while_cycling():
    prior, times = ring(), np.arange(51)
    obs = on_ring(np.tile([5.0, -5.0], 25), 0.0, time=times[1:])
    method = xda.LETKF(xda.GaspariCohn(2), [xda.AdditiveInflation(0.3), xda.AdaptiveInflation()])
    run = xda.cycle(prior, STILL, obs, method, times=times)
    assert_array_equal(run["ensemble"].u[:, 3:10], prior.u[:, 3:10])
    assert (run["inflation"].u[:, 3:10] == 1).all()
    assert run["inflation"].u[-1, 0] > 1


@pytest.mark.parametrize(("taper", "lazy"), [(xda.GaspariCohn(2), False), (None, True)])
def test_a_resumed_run_is_identical(tmp_path, taper, lazy):
    problem = LinearProblem()
    problem.initial = problem.initial.chunk() if lazy else problem.initial
    problem.times = problem.times[:3]
    method = xda.EnKF(taper, [xda.AdditiveInflation(0.2), xda.AdaptiveInflation(1.1, 0.5)])
    whole, times = problem.run(method), problem.times
    for problem.times in (times[:2], times):
        resumed = problem.run(method, store=tmp_path / "run.zarr")
    for group in ("inflation", "ensemble"):
        assert_array_equal(resumed[group].u, whole[group].u)


def test_a_still_trajectory_gives_the_analysis_at_the_end():
    path = xda.FunctionModel(lambda state, start, end: state.expand_dims(time=[end - 0.5, end]))
    obs = on_ring([3.0, -3.0, 2.0], [1.0, 2.5, 4.0], time=[0.3, 0.8, 1.5])
    method = xda.LETKF(xda.GaspariCohn(4), [xda.AdaptiveInflation(1.2), xda.AdditiveInflation(0.3)])
    timed, plain = (xda.cycle(ring(), m, obs, method, times=[0, 1, 2]) for m in (path, STILL))
    assert timed["cycles"].at_own_times.all()
    for group in ("inflation", "ensemble"):
        assert_allclose(timed[group].u, plain[group].u)


def test_from_toml():
    text = """inflation = [{name = "AdaptiveInflation", initial = 1.1},
    {name = "AdditiveInflation", noise = {name = "RandomField", std = 1.0}},
    {name = "AdditiveInflation", noise = {u = 0.1}}, {name = "AdditiveInflation", noise = 0.1}]"""
    built = Builder(Path()).value(tomllib.loads(text)["inflation"], Inflations, "inflation")
    noises = xda.RandomField(1.0), {"u": 0.1}, 0.1
    assert built == [xda.AdaptiveInflation(1.1), *map(xda.AdditiveInflation, noises)]


def test_refusals():
    prior, obs = ring(), on_ring([1.0], [1.0])
    for inflation, options, message in [
        (xda.AdditiveInflation(0.1), {"hx": xda.observe(prior, obs)}, "cannot follow"),
        (xda.AdditiveInflation({"v": 0.1}), {}, "not analysed"),
        (xda.AdditiveInflation(ring(5)), {}, "along 'x'"),
        (xda.AdditiveInflation(prior.isel(member=0)), {}, "several members"),
        ([xda.AdaptiveInflation()] * 2, {}, "only one"),
        (xda.AdaptiveInflation(prior.x * 0 + 1), {}, "one number"),
    ]:
        with pytest.raises(xda.XdaError, match=message):
            xda.analyze(prior, obs, xda.ETKF(inflation), **options)
    with pytest.raises(xda.XdaError, match="noise must be"):
        xda.AdditiveInflation(-1)


def test_inflation_tracks_lorenz96_with_a_wrong_forcing():
    model, times = xda.Lorenz96(), np.arange(301) * 0.05
    truth = xda.truth_run(model, model.initial_state(seed=0), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=0)
    initial, errors = model.initial_state(10, seed=0, spread=1.0), []
    for inflation in (None, xda.AdaptiveInflation(), xda.AdditiveInflation(0.2)):
        method = letkf(12, inflation=inflation)
        run = xda.cycle(initial, xda.Lorenz96(forcing=7.0), obs, method, times=times)
        errors.append((run["posterior"].u.sel(statistic="mean") - truth.u)[200:].std())
    assert errors[0] > 1 > 0.6 > max(errors[1:])  # the observations' error is 1
