"""Every particle method against each kind of operator, and against a spoilt member."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.builders import ring, single

RESAMPLING = [
    xda.ParticleFilter(threshold=1, jitter=1),
    xda.EnKPF(0.1),
    xda.WEnKF(0.01, threshold=1),
    xda.ImplicitPF(0.01, threshold=1),
    xda.EWPF(0.01),
]

DEPTHS = [0.0, 100, 200, 400]
OPERATORS = {
    "layer": (xda.LayerAverage("t", top=100, bottom=400), [0, 1 / 6, 1 / 2, 1 / 3]),
    "kernel": (xda.AveragingKernel("t"), [0, 0.15, 0.15, 0.7]),
    "function": (
        lambda state, obs: (state.t[:, 3, 0] - state.t[:, 1, 0]).drop_vars("x").expand_dims(obs=1),
        [0, -1, 0, 1],
    ),
}


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize(
    "method",
    [
        xda.ParticleFilter(),
        xda.EnKPF(),
        xda.LocalPF(xda.Localization(xda.GaspariCohn(5), xda.GaspariCohn("50 m"))),
        xda.WEnKF(0.5),
        xda.ImplicitPF(0.5),
        xda.EWPF(0.5),
    ],
    ids=lambda method: type(method).__name__,
)
def test_an_operator_over_levels_gives_the_kalman_increment(method, operator):
    operator, h = OPERATORS[operator][0], np.array(OPERATORS[operator][1])
    p = 1 + getattr(method, "model_error", 0)
    values = np.random.default_rng(0).normal(size=(4000, 4, 2))
    coords = {"depth": ("depth", DEPTHS, {"units": "m"}), "x": [0.0, 1]}
    prior = xr.Dataset({"t": (("member", "depth", "x"), values)}, coords)
    obs = single("y", 1.0, 0.7, x=0).assign(
        kernel=(("obs", "layer"), [[0.3, 0.7]]),
        levels=(("obs", "layer"), [[150, 400]], {"units": "m"}),
    )
    posterior = xda.analyze(prior, obs, method, operators={"y": operator}).posterior
    weights = np.exp(posterior.log_weight.values) if "log_weight" in posterior.coords else None
    found, exact = np.average(posterior.t[..., 0], 0, weights), p * h / (p * h @ h + 0.49)
    if isinstance(method, xda.EWPF):  # whose step has the right direction, but not length
        found, exact = found / np.linalg.norm(found), exact / np.linalg.norm(exact)
    assert_allclose(found, exact, atol=0.1)


@pytest.mark.parametrize("method", [*RESAMPLING, xda.LocalPF()], ids=repr)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_gap_in_the_best_member_stays_in_that_member(method, lazy):
    prior = ring(members=30)
    prior["u"][abs(prior.u[:, 1] - 1).values.argmin(), 7] = np.nan
    given = prior.chunk(x=5, member=10) if lazy else prior
    analysis = xda.analyze(given, single("u", 1.0, 0.5, x=1), method).compute()
    assert_array_equal(analysis.posterior.u[:, 7], prior.u[:, 7])
    assert analysis.posterior.u.isnull().sum() == analysis.counts.skipped.sum() == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_a_gap_that_is_inherited_with_a_variable_that_is_not_analysed_is_named(lazy):
    prior = ring(members=30).assign(ice=lambda state: state.u.where(abs(state.u - 1) > 0.3))
    prior, obs = prior.chunk(x=5) if lazy else prior, single("u", 1.0, 0.5, x=1)
    with pytest.warns(xda.XdaWarning, match="'ice' is missing at points of some particles"):
        xda.analyze(prior, obs, RESAMPLING[0], variables=["u"]).compute()
