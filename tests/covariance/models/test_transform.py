import numpy as np
import pytest
import xarray as xr

import xda

U = np.random.default_rng(0).normal(size=(8, 3)) * np.repeat([1e5, 1e-6], 4)[:, None]
STATE = xr.Dataset({"p": ("x", np.zeros(4)), "q": ("x", [0, 0, 0, np.nan])}, {"x": np.arange(4.0)})
OBS = xda.observations(quantity=["p", "q"], value=[1e5, 1e-6], error=[1e5, 1e-6], x=[1.0, 2.0])


def transform(state, v):
    return xr.Dataset({"p": ("x", U[:4] @ v), "q": state.q + U[4:] @ v})


def adjoint(state, increment):
    return U[:4].T @ increment.p.values + U[4:].T @ increment.q.values


@pytest.mark.parametrize("method", [xda.Var3D, xda.OI, lambda b: xda.KF(covariance=b)])
def test_a_transform_gives_the_kalman_update_of_its_square(method):
    b, seen = U @ U.T, [1, 6]
    gain = np.linalg.solve(b[np.ix_(seen, seen)] + np.diag(OBS.error**2), OBS.value.values)
    got = xda.analyze(STATE, OBS, method(xda.TransformCovariance(transform, adjoint, 3))).posterior
    np.testing.assert_allclose([*got.p, *got.q[:3]], (b[:, seen] @ gain)[:7], rtol=1e-5)


def test_a_balance_of_ones_own_sees_the_ensembles_mean():
    members = xr.DataArray([1.0, 3.0], dims="member")
    prior = xr.Dataset({"p": STATE.p + members, "q": STATE.p + 0 * members}).chunk(x=2)
    own = xda.TransformCovariance(
        lambda x, dx: dx.assign(q=dx.q + x.p * dx.p),
        lambda x, dx: dx.assign(p=dx.p + x.p * dx.q),
        xda.SpatialCovariance(1.0),
    )
    got = xda.single_observation(prior, xda.Var3D(own), quantity="p", x=1.0)
    np.testing.assert_allclose([got.p[1], got.q[1]], [0.5, 1.0])


@pytest.mark.parametrize(
    ("forward", "back", "message"),
    [
        (transform, lambda x, dx: adjoint(x, dx.assign(q=1.01 * dx.q)), "not that of .* in 'q'"),
        (lambda x, v: transform(x, v) + 1e-6, adjoint, "not linear in 'q'"),
        (lambda x, v: transform(x, v)[["p"]], adjoint, "must return 'q'"),
        (lambda x, v: transform(x, v).isel(x=slice(None, None, -1)), adjoint, "labels of 'x'"),
        (lambda x, v: transform(x, v) * np.nan, adjoint, "NaN"),
        (transform, lambda x, dx: dx, "3 finite numbers"),
    ],
)
def test_a_wrong_transform_is_refused_by_name(forward, back, message):
    with pytest.raises(xda.XdaError, match=message):
        xda.analyze(STATE, OBS, xda.Var3D(xda.TransformCovariance(forward, back, 3)))


def test_local_oi_refuses_it():
    method = xda.OI(xda.TransformCovariance(transform, adjoint, 3), xda.GaspariCohn(2))
    with pytest.raises(xda.XdaError, match="Use Var3D"):
        xda.analyze(STATE, OBS, method)
