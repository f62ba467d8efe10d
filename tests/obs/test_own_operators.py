"""Operators that users write, and H(x) that they compute elsewhere."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import reference
from tests.builders import ensemble, letkf, no_computing, scattered, single, statuses


def winds():
    return ensemble(name="u").assign(v=ensemble(seed=2).sst)


def speed(state, obs):
    return np.hypot(state.u, state.v) * obs.gain


def whole_speed(state, obs):
    u, v = (xda.observe(state, obs.assign_coords(quantity=name)) for name in "uv")
    return np.hypot(u, v).drop_vars("quantity", errors="ignore") * obs.gain.variable


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("operator", [xda.PointOperator(speed, ["u", "v"]), whole_speed])
def test_a_nonlinear_operator_sees_the_inflated_prior(operator, lazy):
    prior, gain = winds(), np.linspace(1, 2, 30)
    obs = scattered(quantity="speed", gain=gain)
    method = letkf(inflation=xda.MultiplicativeInflation(1.2))
    with no_computing():
        given = prior.chunk(lon=5, member=4) if lazy else prior
        analysis = xda.analyze(given, obs, method, operators={"speed": operator})

    def h(state):
        return np.hypot(*(reference.bilinear(state[n], obs.lon, obs.lat) for n in "uv")) * gain

    inflated = prior + 0.2 * (prior - prior.mean("member"))
    expected = reference.letkf(
        inflated.u, h(inflated), obs, lambda r: reference.gaspari_cohn(r, 4000)
    )
    analysis = analysis.compute()
    assert_allclose(analysis.posterior.u, expected, atol=1e-10)
    assert_allclose(analysis.observations.posterior_mean, h(analysis.posterior).mean(0))


@pytest.mark.parametrize("chunks", [None, {"lon": 5}])
@pytest.mark.parametrize(
    "method", [letkf(inflation=[xda.MultiplicativeInflation(1.2), xda.RTPS(0.5)]), xda.ETKF()]
)
def test_precomputed_hx_equals_interpolation(method, chunks):
    prior = winds().chunk(chunks) if chunks else winds()
    # At grid points, analysing H(x) is the same as interpolating the analysis.
    obs = single(["u", "v", "u"], [1, 2, 3], lon=[30, 60, 30], lat=[0, 0, 20])
    expected, hx = xda.analyze(prior, obs, method), xda.observe(prior, obs)
    for given in (
        {"hx": hx.T},
        {"operators": {"u": hx.compute()}},
        {"operators": {"v": hx[:, 1:2]}},
    ):
        analysis = xda.analyze(prior, obs, method, **given)
        xr.testing.assert_allclose(analysis.posterior, expected.posterior)
        xr.testing.assert_allclose(analysis.observations, expected.observations)


@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_rows_that_an_operator_cannot_evaluate_are_flagged():
    prior = winds()
    obs = single("root", lon=[30, 30, np.nan], lat=0, shift=[100, -100, 100])
    root = xda.PointOperator(lambda state, obs: np.sqrt(state.u + obs["shift"]), ["u"])
    analysis = xda.analyze(prior, obs, letkf(), operators={"root": root})
    assert statuses(analysis) == ["USED", "OPERATOR_UNDEFINED", "MISSING_POSITION"]
    hx = xr.DataArray(np.arange(18.0).reshape(6, 3), dims=("member", "obs"))
    hx[2, 1] = np.nan
    assert statuses(xda.analyze(prior, obs, letkf(), hx=hx)) == statuses(analysis)


def test_an_operator_of_the_wrong_shape_is_refused():
    obs = scattered(quantity="a")
    mean = xda.PointOperator(lambda state, obs: state.u.mean("member"), ["u"])
    for operator, message in ((mean, "member: 6 and obs: 30"), (3, "must be an xda operator")):
        with pytest.raises(xda.XdaError, match=message):
            xda.analyze(winds(), obs, letkf(), operators={"a": operator})
    with pytest.raises(xda.XdaError, match="all of `obs`"):
        xda.analyze(winds(), obs, letkf(), hx=xr.DataArray(np.ones((6, 3)), dims=("member", "obs")))
