"""Each method with an explicit covariance honours each kind of operator, or refuses it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import no_computing, statuses
from xda.covariance.models.base import Covariance

DEPTH, X, SHAPE = np.array([0.0, 100, 300, 700]), np.arange(3.0), (2, 4, 2, 3)
STD = np.array([2.0, 1, 0.5, 0.3])


def state_of(values):
    """From vectors (..., 48) of t and then u."""
    dims = ("member",) * (values.ndim - 1) + ("depth", "y", "x")
    t, u = np.moveaxis(values.reshape(*values.shape[:-1], *SHAPE), -4, 0)
    coords = {"depth": DEPTH, "y": [0.0, 1], "x": X, "angle": (("y", "x"), np.full((2, 3), 0.5))}
    return xr.Dataset({"t": (dims, t), "u": (dims, u)}, coords)


def vector_of(state):
    state = state.mean("member") if "member" in state.dims else state
    return np.r_[state.t.values.ravel(), state.u.values.ravel()]


RANDOM = np.random.default_rng(0)
MEAN, DRAWS = RANDOM.normal(5, 1, 48), RANDOM.normal(size=(6, 48))
STATE, MEMBERS = state_of(MEAN), state_of(MEAN + DRAWS - DRAWS.mean(0))
SAMPLED, ALL = xda.EnsembleCovariance(MEMBERS), xda.Boxcar(99)
SPATIAL = xda.SpatialCovariance(xr.DataArray(STD, {"depth": DEPTH}), 1.0, "200 m")
PLACES = np.stack(np.meshgrid([0, 1], X, indexing="ij"), -1).reshape(6, 2)
ACROSS = np.exp(-((PLACES[:, None] - PLACES) ** 2).sum(-1))
DOWN = np.outer(STD, STD) * np.exp(-np.abs(DEPTH[:, None] - DEPTH) / 200)
B_SPATIAL, B_SAMPLED = np.kron(np.eye(2), np.kron(DOWN, ACROSS)), np.cov(DRAWS.T)

OBS = xda.observations(
    quantity="q",
    value=[4.0, 6.0],
    error=0.3,
    x=[0.0, 1],
    y=0.0,
    time=1.0,
    kernel=(("obs", "level"), [[0.2, 0.7], [-0.5, 1]]),
    levels=(("obs", "level"), [[50.0, 500], [200, 700]]),
)


def column(state, obs):
    return state.sel(x=obs.x, y=obs.y).drop_vars(["x", "y", "angle"])


OPERATORS = {
    "interpolation": "t",
    "layer": xda.LayerAverage("t", top=200, bottom=600),
    "kernel": xda.AveragingKernel("t"),
    "point": xda.PointOperator(lambda s, obs: s.t - 2 * s.u, ["t", "u"]),
    "profile": xda.PointOperator(lambda s, obs: s.t.diff("depth").sum("depth"), ["t"], None, True),
    "vector": xda.RotatedVector("t", "u", "eastward", angle="angle"),
    "function": lambda s, obs: column(s.isel(depth=3) - s.isel(depth=1), obs).t,
}
AT_DEPTH = ("interpolation", "point", "vector")
MIXED = xda.HybridCovariance([SPATIAL, SAMPLED], [0.5, 0.5])
METHODS = {
    "OI": (xda.OI(SAMPLED), STATE, B_SAMPLED),
    "local OI": (xda.OI(SPATIAL, ALL), STATE, B_SPATIAL),
    "local OI, hybrid": (xda.OI(MIXED, ALL), STATE, (B_SPATIAL + B_SAMPLED) / 2),
    "EnOI": (xda.EnOI(MEMBERS, localization=ALL), STATE, B_SAMPLED),
    "Var3D": (xda.Var3D(SAMPLED), STATE, B_SAMPLED),
    "Var4D": (xda.Var4D(SAMPLED), STATE, B_SAMPLED),
    "EnVar": (xda.EnVar(SAMPLED), MEMBERS, B_SAMPLED),
    "HybridGain": (
        xda.HybridGain(xda.Var3D(SAMPLED), xda.ETKF(), background="forecast"),
        MEMBERS,
        B_SAMPLED,
    ),
    "KF": (xda.KF(B_SPATIAL), STATE, B_SPATIAL),
    "UKF": (xda.UKF(B_SPATIAL), STATE, B_SPATIAL),
    "CDKF, local": (xda.CDKF(rank=5, localization=ALL), MEMBERS, B_SAMPLED),
}


def analysed(method, prior, obs, **options):
    if not isinstance(method, xda.Var4D):
        analysis = xda.analyze(prior, obs, method, **options)
        return analysis.posterior, analysis.observations
    still = xda.FunctionModel(lambda state, *_: state, adjoint=lambda state, dy, *_: dy)
    run = xda.cycle(prior, still, obs, method, times=[0, 1], **options)
    return run["ensemble"].to_dataset(), run["observations"]


def observations(name):
    return OBS.assign_coords(depth=("obs", [200.0, 600])) if name in AT_DEPTH else OBS


@cache
def matrix(name):
    return xda.observe(state_of(np.eye(48)), observations(name), operators={"q": OPERATORS[name]})


def best(b, h, innovation):
    return MEAN + b @ h.T @ np.linalg.solve(h @ b @ h.T + 0.09 * np.eye(len(h)), innovation)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", METHODS)
def test_a_linear_operator_gives_the_best_linear_estimate(name, operator):
    (method, prior, b), h = METHODS[name], matrix(operator).transpose("obs", ...).values
    options = {"operators": {"q": OPERATORS[operator]}}
    posterior, found = analysed(method, prior, observations(operator), **options)
    expected = best(b, h, OBS.value.values - h @ MEAN)
    assert_allclose(vector_of(posterior), expected, atol=1e-5)
    assert_allclose(found.posterior_mean, h @ expected, atol=1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_hx_from_elsewhere_is_refused(name):
    method, prior, _ = METHODS[name]
    hx = xda.observe(prior, OBS, operators={"q": OPERATORS["layer"]})
    for options in ({"hx": hx}, {"operators": {"q": hx}}):
        with pytest.raises(xda.XdaError, match=r"hx=|'hx'|computed elsewhere"):
            analysed(method, prior, OBS, **options)


@pytest.mark.parametrize("operator", ["layer", "function"])
def test_local_oi_stays_lazy(operator):
    method, options = METHODS["local OI, hybrid"][0], {"operators": {"q": OPERATORS[operator]}}
    with no_computing():
        lazy = xda.analyze(STATE.chunk(x=2, depth=3), OBS, method, **options).posterior
    xr.testing.assert_allclose(lazy, xda.analyze(STATE, OBS, method, **options).posterior)


def test_local_oi_takes_the_tangent_of_a_nonlinear_operator():
    obs, h = observations("point"), matrix("interpolation").transpose("obs", ...).values
    room = (h @ MEAN).max() + 0.01  # far less than an error
    operator = xda.PointOperator(lambda s, obs: s.t.where(s.t < room) ** 2, ["t"])
    found = xda.analyze(STATE, obs, xda.OI(SPATIAL, ALL), operators={"q": operator}).posterior
    expected = best(B_SPATIAL, 2 * (h @ MEAN)[:, None] * h, OBS.value.values - (h @ MEAN) ** 2)
    assert_allclose(vector_of(found), expected, atol=1e-8)


def test_local_oi_refuses_what_it_cannot_place():
    def mean(state, obs):
        return state.t.mean(["depth", "y", "x"]) + 0 * obs.value

    with pytest.raises(xda.XdaError, match="reads columns away"):
        xda.analyze(STATE, OBS, xda.OI(SPATIAL, ALL), operators={"q": mean})

    @dataclass(frozen=True)
    class Unknown(Covariance):
        pass

    with pytest.raises(xda.XdaError, match=r"Unknown.*Var3D"):
        xda.analyze(STATE, OBS, xda.OI(Unknown(), ALL), operators={"q": mean})


@pytest.mark.parametrize(
    "method",
    [xda.OI(SPATIAL), xda.OI(SPATIAL, ALL), xda.Var3D(SPATIAL), xda.Var4D(SPATIAL), xda.UKF(1.0)],
)
def test_an_observation_of_what_is_not_analysed_is_flagged(method):
    obs = xda.observations(quantity=["t", "u"], value=4.0, error=1, x=0, y=0, depth=0, time=1)
    status = analysed(method, STATE, obs, variables=["t"])[1].status
    assert list(status) == [xda.Status.USED, xda.Status.OUT_OF_REACH]


def test_envar_regresses_on_what_is_only_observed():
    obs = xda.observations(quantity="u", value=4.0, error=0.3, x=0, y=0, depth=0)
    analysis, h = xda.analyze(MEMBERS, obs, xda.EnVar(SPATIAL), variables=["t"]), np.eye(1, 48, 24)
    expected = best(B_SAMPLED / 2, h, 4 - h @ MEAN)
    assert statuses(analysis) == ["USED"]
    assert_allclose(vector_of(analysis.posterior), np.r_[expected[:24], MEAN[24:]], atol=1e-6)
