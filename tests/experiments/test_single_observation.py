import numpy as np
import pytest
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, letkf, ring
from tests.methods.conformance import LinearProblem

PRIOR = ring() + 5
P = np.cov(PRIOR.u.values.T)


@pytest.mark.parametrize("method", [xda.ETKF(), xda.Var3D(xda.MatrixCovariance(P)), xda.EnVar()])
def test_it_is_a_column_of_the_covariance(method):
    found = xda.single_observation(PRIOR.u, method, quantity="u", innovation=2, error=0.5, x=3)
    assert_allclose(found, P[3] * 2 / (0.25 + P[3, 3]), atol=1e-9)
    assert found.dims == ("x",)
    assert found.long_name == "increment of u"


def test_a_lazy_method_gives_a_lazy_increment():
    prior, where = ensemble(units="K"), {"quantity": "sst", "lon": 40, "lat": 10}
    lazy = xda.single_observation(prior.chunk(lon=4), letkf(), **where).sst
    assert lazy.chunks
    assert lazy.units == "K"
    assert_allclose(lazy, xda.single_observation(prior, letkf(), **where).sst, atol=1e-12)


def test_with_a_model_the_increment_is_followed_in_time():
    problem = LinearProblem()
    m, method = problem.matrix, xda.OuterLoop(xda.ETKF())
    p = m @ np.cov(problem.initial.u.values.T) @ m.T
    first = p[2] / (1 + p[2, 2])
    for times, expected in (([0, 1], first), ([0, 1, 2], [first, m @ first])):
        found = xda.single_observation(
            problem.initial, method, quantity="u", x=2, model=problem.model, times=times
        )
        assert_allclose(found.u, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": 3, "mask": PRIOR.x != 3}, "Move the observation"),
        ({"x": [1, 2]}, "one position"),
        ({"x": 3, "inovation": 2}, "no position and no option"),
        ({"x": 3, "times": [0, 1]}, "together"),
        ({"x": 3, "innovation": 99, "background_check": 3}, "not used: background check"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_refusals(arguments, message):
    with pytest.raises(xda.XdaError, match=message):
        xda.single_observation(PRIOR, xda.ETKF(), quantity="u", **arguments)
