import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

L96 = xda.Lorenz96(size=8)


@pytest.mark.parametrize(
    ("model", "end"),
    [(xda.Lorenz63(), 0.2), (L96, 0.2), (xda.Advection(size=8, speed=0.3, length=1), 4.0)],
)
def test_the_matrices_are_those_of_the_discrete_model(model, end):
    state = model.initial_state().assign({n: getattr(model, n) for n in model.parameters})
    n, dim = state.u.size, state.u.dims[0]
    eye = np.eye(n + len(model.parameters))
    units = xr.Dataset({"u": ((dim, "member"), eye[:n])}, state.coords)
    units = units.assign({name: ("member", eye[n + i]) for i, name in enumerate(model.parameters)})

    def matrix(out):
        return np.vstack([out.u.transpose(dim, "member"), *(out[p] for p in model.parameters)])

    up, down = (matrix(model.forecast(state + h * units, 0.0, end)) for h in (1e-5, -1e-5))
    tangent = matrix(model.tangent(state, units, 0.0, end))
    assert_allclose(tangent, (up - down) / 2e-5, atol=1e-8)
    assert_allclose(matrix(model.adjoint(state, units, 0.0, end)), tangent.T, atol=1e-13)
    assert xda.testing.check_model(model, state, 0.0, end)[-2:] == ["tangent", "adjoint"]


@pytest.mark.parametrize(
    ("parts", "check"),
    [
        ({"tangent": lambda *a: 1.001 * L96.tangent(*a)}, "tangent"),
        ({"tangent": L96.tangent, "adjoint": L96.tangent}, "adjoint"),
        ({"adjoint": lambda *a: 1.001 * L96.adjoint(*a)}, "adjoint"),
    ],
)
def test_check_model_catches_a_wrong_one(parts, check):
    model = xda.FunctionModel(L96.forecast, **parts)
    with pytest.raises(xda.XdaError, match=f"fails the check '{check}'"):
        xda.testing.check_model(model, L96.initial_state(2), 0.0, 0.1)


def test_an_adjoint_alone_is_checked_against_differences():
    model = xda.FunctionModel(L96.forecast, adjoint=L96.adjoint)
    assert xda.testing.check_model(model, L96.initial_state().u, 0.0, 0.1)[-1] == "adjoint"


def test_they_are_seen_through_noise():
    noise, state = xda.RandomField(std=0.1), L96.initial_state()
    assert "adjoint" in xda.testing.check_model(
        xda.AdditiveNoise(L96, noise), state, 0.0, 0.1, skip=["round_trip", "restart"]
    )
    assert xda.AdditiveNoise(xda.FunctionModel(L96.forecast), noise).tangent is None


def test_an_ensemble_is_no_state_to_linearise_about():
    with pytest.raises(xda.XdaError, match="about one state"):
        L96.tangent(L96.initial_state(2), L96.initial_state(2), 0.0, 0.1)
