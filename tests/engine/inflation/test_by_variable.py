"""Inflation by variable, of what is only observed, with a cap and with a floor."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import reference
from tests.builders import ring, single

PRIOR = ring(members=9).assign(
    v=ring(members=9, seed=1).u, p=ring(members=9, seed=2).u[:, 0].variable
)
OBS = single("u", [1.0, -1, 0.5], 0.5, x=[2, 3, 8], time=1)
STILL = xda.FunctionModel(lambda state, start, end: state)
TAPER = xda.GaspariCohn(5)


def scaled(x, factor):
    return x.mean(0) + factor * (x - x.mean(0))


def etkf(x, observed):
    return reference.update(x, observed[:, [2, 3, 8]], OBS.value.values, 0.5)


def std(x):
    return np.std(np.asarray(x), axis=0, ddof=1)


@pytest.mark.parametrize(
    "inflation",
    [
        [xda.MultiplicativeInflation({"u": 1.5, "default": 1.1}), xda.RTPS({"p": 1})],
        {
            "u": xda.MultiplicativeInflation(1.5),
            "p": [xda.MultiplicativeInflation(1.1), xda.RTPS(1)],
            "default": xda.MultiplicativeInflation(1.1),
        },
    ],
)
@pytest.mark.parametrize("supplied", [False, True])
def test_each_variable_gets_its_own(inflation, supplied):
    options = {"hx": xda.observe(PRIOR, OBS)} if supplied else {}
    analysis = xda.analyze(PRIOR, OBS, xda.ETKF(inflation, weights=True), **options)
    posterior, u = analysis.posterior, scaled(PRIOR.u.values, 1.5)
    assert_allclose(posterior.u, etkf(u, u))
    assert_allclose(posterior.v, etkf(scaled(PRIOR.v.values, 1.1), u))
    assert_allclose(std(posterior.p), 1.1 * std(PRIOR.p))
    reused = xda.apply_weights(analysis.weights, PRIOR)
    xr.testing.assert_allclose(reused[["u", "v"]], posterior[["u", "v"]])
    assert_allclose(analysis.observations.posterior_spread, std(posterior.u)[[2, 3, 8]])


def test_a_key_may_name_its_component_and_must_name_something():
    tree = xr.DataTree.from_dict({"a": PRIOR[["u"]], "b": PRIOR[["u", "v"]]})
    obs = OBS.isel(obs=[])
    method = xda.ETKF(xda.MultiplicativeInflation({"u": 2, "b/u": 3, "v": 4}))
    posterior = xda.analyze(tree, obs, method).posterior
    for path, factor in {"a/u": 2, "b/u": 3, "b/v": 4}.items():
        assert_allclose(std(posterior[path]), factor * std(tree[path]))
    with pytest.raises(xda.XdaError, match=r"'vv' is not analysed\. Did you mean 'v'"):
        xda.analyze(PRIOR, OBS, xda.ETKF(xda.RTPP({"vv": 0.5})))
    with pytest.raises(xda.XdaError, match="alpha must be"):
        xda.RTPP({"v": 1.5})
    with pytest.raises(xda.XdaError, match="one factor"):
        xda.EKF(inflation=xda.MultiplicativeInflation({"u": 1.1}))


def test_adaptive_and_additive_inflations_by_variable():
    slow, fast = xda.AdaptiveInflation(1.2), xda.AdaptiveInflation(1.2, uncertainty=1)
    by_variable = {"u": slow, "v": fast, "p": xda.AdditiveInflation(0.5, when="posterior")}
    mixed = xda.analyze(PRIOR, OBS, xda.LETKF(TAPER, by_variable))
    assert set(mixed.extras["inflation"]) == {"u", "v"}
    for name, alone in (("u", slow), ("v", fast)):
        expected = xda.analyze(PRIOR, OBS, xda.LETKF(TAPER, alone))
        assert_allclose(mixed.extras["inflation"][name], expected.extras["inflation"][name])
        assert_allclose(mixed.posterior[name], expected.posterior[name])


@pytest.mark.parametrize(
    "inflation",
    [xda.MultiplicativeInflation(1.5), xda.AdditiveInflation(0.4), xda.AdaptiveInflation(1.3)],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize("operators", [None, {"u": lambda state, obs: state.u.interp(x=obs.x)}])
def test_leaving_out_the_observed_variable_changes_no_other(inflation, operators):
    obs = xr.concat([OBS.assign_coords(time=OBS.time + k) for k in range(3)], "obs")
    model = xda.FunctionModel(lambda state, start, end: state.assign(u=state.v + PRIOR.u))
    method, options = xda.LETKF(TAPER, inflation), {"times": range(4), "operators": operators}
    whole = xda.cycle(PRIOR, model, obs, method, **options)["ensemble"]
    part = xda.cycle(PRIOR, model, obs, method, variables=["v"], **options)["ensemble"]
    assert_allclose(part.v, whole.v, atol=1e-12)


@pytest.mark.parametrize("idle", [False, True])
def test_a_component_that_is_only_observed_is_inflated_too(idle):
    tree, own = (
        xr.DataTree.from_dict({"a": PRIOR[["u"]], "b": PRIOR[["v"]]}),
        xda.ETKF(xda.MultiplicativeInflation(1.5)),
    )
    method = xda.Coupled({"a": own if idle else None, "b": own}, strong=True)
    posterior = xda.analyze(tree, OBS, method, variables=["v"] if idle else None).posterior
    assert_allclose(
        posterior["b"].v, etkf(scaled(PRIOR.v.values, 1.5), scaled(PRIOR.u.values, 1.5))
    )
    assert posterior["a"].u.equals(PRIOR.u)


def test_a_cap_is_the_spread_that_the_analysis_removed():
    analysed = etkf(PRIOR.v.values, PRIOR.u.values)
    factor = np.minimum(1.1, std(PRIOR.v) / std(analysed))
    assert 0 < (factor < 1.1).sum() < factor.size
    method = xda.ETKF(xda.MultiplicativeInflation(1.1, "posterior", capped=True))
    assert_allclose(xda.analyze(PRIOR, OBS, method).posterior.v, scaled(analysed, factor))

    before = etkf(scaled(PRIOR.v.values, 1.1), scaled(PRIOR.u.values, 1.1))
    expected = scaled(before, np.minimum(1, std(PRIOR.v) / std(before)))
    for inflation in (xda.MultiplicativeInflation(1.1, capped=True), xda.AdaptiveInflation(1.1)):
        assert_allclose(xda.analyze(PRIOR, OBS, xda.ETKF(inflation)).posterior.v, expected)


def test_a_cap_leaves_room_for_the_other_inflations():
    inflations = [xda.AdaptiveInflation(2), xda.MultiplicativeInflation(1.2), xda.RTPS(1)]
    posterior = xda.analyze(PRIOR, OBS, xda.ETKF(inflations)).posterior
    assert_allclose(std(posterior.v), 1.2 * std(PRIOR.v))


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EnKF])
def test_adaptive_inflation_never_grows_what_nothing_observes(kind):
    values = np.cumsum(np.random.default_rng(0).normal(0, 0.3, 150))
    obs = single("u", values, 0.5, x=4.0, time=np.arange(1, 151))
    capped, free = (
        xda.cycle(PRIOR, STILL, obs, kind(TAPER, inflation), times=range(151))["ensemble"].v
        for inflation in (xda.AdaptiveInflation(1.05), xda.AdaptiveInflation(1.05, capped=False))
    )
    assert (std(free) > 10 * std(PRIOR.v)).any()
    assert (std(capped) <= std(PRIOR.v) * (1 + 1e-9)).all()


def test_a_floor_holds_a_spread_up_and_keeps_the_mean():
    plain = xda.analyze(PRIOR, OBS, xda.ETKF()).posterior
    floored = xda.analyze(PRIOR, OBS, xda.ETKF(xda.MinimumSpread({"u": 0.7, "p": 3}))).posterior
    assert_allclose(std(floored.u), np.maximum(std(plain.u), 0.7))
    assert_allclose(floored.p, scaled(plain.p.values, 3 / std(plain.p)))
    assert floored.v.equals(plain.v)


@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (
            xda.LETKF(TAPER, xda.MultiplicativeInflation(1.5, capped=True)),
            {"bounds": {"u": (0, 9)}},
        ),
        (xda.LETKF(TAPER, xda.MultiplicativeInflation(1.5)), {"variables": ["v"]}),
        (xda.LETKF(xda.Localization(TAPER, variables={"u": ["v"]})), {}),
    ],
)
def test_the_reported_posterior_is_that_of_the_state(method, options, supplied):
    def passing(state, start, end):
        return state.assign(u=state.u.expand_dims(time=[0.5, 1]))

    if supplied:
        analysis = xda.analyze(PRIOR, OBS, method, hx=xda.observe(PRIOR, OBS), **options)
        state, table = analysis.posterior, analysis.observations
    else:
        obs = OBS.assign_coords(time=("obs", [0.5, 0.7, 1]))
        run = xda.cycle(PRIOR, xda.FunctionModel(passing), obs, method, times=[0, 1], **options)
        state, table = run["ensemble"], run["observations"]
        assert table.at_own_time.all()
    assert_allclose(table.posterior_mean, state.u.values.mean(0)[[2, 3, 8]])
    assert_allclose(table.posterior_spread, std(state.u)[[2, 3, 8]])


def test_bounds_and_floors_meet_supplied_hx_in_the_variables_units():
    prior = PRIOR.assign(u=(PRIOR.u + 273.15).assign_attrs(units="K"))
    obs, method = OBS.assign_coords(units=("obs", ["degC"] * 3)), xda.ETKF(xda.MinimumSpread(0.6))
    options = {"hx": xda.observe(prior, obs), "bounds": {"u": (273, None)}}
    analysis = xda.analyze(prior, obs, method, **options)
    celsius = analysis.posterior.u.values[:, [2, 3, 8]] - 273.15
    assert_allclose(analysis.observations.posterior_mean, celsius.mean(0))


def test_supplied_hx_of_a_component_is_inflated_as_its_variable():
    tree = xr.DataTree.from_dict({"a": PRIOR[["u"]], "b": PRIOR[["u"]]})
    obs, u = OBS.assign_coords(quantity=("obs", ["a/u"] * 3)), scaled(PRIOR.u.values, 1.5)
    method = xda.ETKF(xda.MultiplicativeInflation({"a/u": 1.5}))
    posterior = xda.analyze(tree, obs, method, hx=xda.observe(tree, obs)).posterior
    assert_allclose(posterior["a"].u, etkf(u, u))


def test_a_hybrid_gain_smooths_a_trajectory_with_every_inflation():
    still = xda.FunctionModel(lambda state, start, end: state.expand_dims(time=[0.5, 1]))
    static = xda.Var3D(xda.MatrixCovariance(np.eye(12)))
    method = xda.HybridGain(static, xda.ETKF(xda.AdaptiveInflation(1.4)))
    obs = OBS.assign_coords(time=("obs", [0.5] * 3))
    along, at_end = (
        xda.cycle(PRIOR[["u"]], model, obs, method, times=[0, 1])["ensemble"].u
        for model in (still, STILL)
    )
    assert_allclose(along, at_end, atol=1e-6)
